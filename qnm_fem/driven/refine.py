"""Sum a driven solve over the symmetry classes, and refine the worst of them until the tolerance holds."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count, product
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError, SolverError, suggestion
from qnm_fem.driven.direct import Solution
from qnm_fem.driven.levels import DrivenPlan
from qnm_fem.driven.plane_wave import checked_tolerance
from qnm_fem.driven.source import Allowance, Drive, Source
from qnm_fem.eigen.refine import class_name
from qnm_fem.fem.formulations import Cartesian, Formulation
from qnm_fem.fem.symmetry_classes import azimuthal_classes
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.problem.size_checks import check_size
from qnm_fem.solvers.backend import Backend, open_backend
from qnm_fem.solvers.memory_estimate import TooLarge, check_memory

log = logging.getLogger("qnm_fem")
Solver = Callable[[Operator, Backend, Drive, RealArray, Allowance], Solution]
SETTINGS = ("model", "symmetry", "backend", "numerics")
_SPARE_ORDERS = 60
"""How far the sum over m may run beyond the orders that can resonate."""
_TOO_WEAK = 1e-13
"""Of the source's intensity. So little could matter only on a line with a Q above 1e10."""


def settings_of(request: Request) -> dict[str, Any]:
    """The choices of a search for modes that hold for a driven solve too."""
    return {name: getattr(request, name) for name in SETTINGS}


def request_for(
    resonator: Resonator, energies: RealArray, tolerance: float, settings: dict[str, Any]
) -> Request:
    """A request whose discretisations suit these energies."""
    for key in settings.keys() - SETTINGS:
        raise InputError(f"{key} is not a setting of a driven solve. {suggestion(key, SETTINGS)}")
    window = float(energies.min()) * (1 - 1e-6), float(energies.max())
    # On the flank of a line, an error of its frequency counts Q times.
    request = Request(window=window, tolerance=checked_tolerance(tolerance) / 30, **settings)
    try:
        check_size(resonator, request)
    except InputError as error:
        raise InputError(str(error).replace("window spans", "the spectrum spans")) from None
    return request


@dataclass
class ClassRefinement:
    """One class's way up the ladder."""

    formulation: Formulation
    solutions: list[Solution] = field(default_factory=list)
    """On the last two levels."""
    changes: list[RealArray] = field(default_factory=list)
    strength: float = 0.0
    end: str = ""
    """Why it can go no further."""

    @property
    def values(self) -> RealArray:
        return self.solutions[-1].values


class Refinement:
    """Runs on construction. `values` and `errors` are of the observables, shape (quantities, energies)."""

    def __init__(
        self, source: Source, request: Request, tolerance: float, solver: Solver, asked: int | None = None
    ) -> None:
        """Only the first `asked` energies of the source must hold the tolerance."""
        self.source, self.tolerance, self._solver, self._asked = source, tolerance, solver, slice(asked)
        self.backend = open_backend(request.backend)
        self.plan = DrivenPlan(source.resonator, request, self.backend.ranks, source.position)
        self.climbs: list[ClassRefinement] = []
        self.factorizations, self._tail = 0, np.zeros(1)
        try:
            with one_blas_thread():
                self._start()
                self._refine()
        finally:
            self.backend.close()
        self.values = self._total()
        self.errors = sum((self._errors(climb) for climb in self.climbs), self._tail)
        self.converged = bool(self._relative(self.errors).max() <= tolerance)

    def _total(self) -> RealArray:
        return np.sum([climb.values[:, self._asked] for climb in self.climbs], axis=0)

    def _relative(self, errors: RealArray) -> RealArray:
        return errors / np.maximum(self.source.scales(self._total(), self.tolerance), 1e-300)

    def _start(self) -> None:
        plan = self.plan
        if plan.dimension == 3:
            for parities in product(*((1, -1) if axis in plan.mirrors else (0,) for axis in range(3))):
                self._add(Cartesian(parities))
            return
        strong, last = self.source.orders()
        scene, scales = plan.resonator.scene, plan.scales
        trapped = (
            max(scales.wave[: len(scene.shapes)].max(), scales.surface_wave.max())
            * np.ptp(scene.bounds[:, 0])
            / 2
        )
        sizes = [math.inf]
        for m in count():
            added = [climb for group in azimuthal_classes([m]) if (climb := self._add(group.formulation))]
            if m >= last or (m > strong and not added):
                self._tail = np.zeros(1)
                return
            if m >= strong:
                term = np.abs(sum(climb.values[:, self._asked] for climb in added))
                sizes.append(self._relative(term).max() if added else 0.0)
                # The terms that are left out fall at least as fast as the last ones did.
                ratio = min(sizes[-1] / max(sizes[-2], 1e-300), 0.98) if len(sizes) > 2 else 0.5
                self._tail = term * max(ratio / (1 - ratio), 0.3)
                quiet = m >= trapped or sum(climb.strength for climb in added) < _TOO_WEAK
                small = added and self._relative(self._tail).max() < 0.1 * self.tolerance
                if (quiet and small) or m > max(strong, trapped) + _SPARE_ORDERS:
                    return

    def _add(self, formulation: Formulation) -> ClassRefinement | None:
        """Solve a class on two levels, the fewest that give an error, unless the source leaves it dark."""
        climb = ClassRefinement(formulation)
        if not self._step(climb):
            return None
        self._step(climb)
        while self.plan.request.numerics.order is not None and not climb.end:
            self._step(climb)
        self.climbs.append(climb)
        return climb

    def _step(self, climb: ClassRefinement) -> bool:
        plan, index = self.plan, len(climb.changes) + bool(climb.solutions)
        level, resonator = plan.levels[index], plan.resonator
        space = plan.space(climb.formulation, level)
        try:
            check_memory(
                space if index else plan.space(climb.formulation, plan.levels[1]), self.backend, plan.request
            )
        except TooLarge as error:
            if index < 2:
                raise
            climb.end = f"The next refinement does not fit. {error}"
            return False
        drive = self.source.drive(space)
        if not drive.channels:
            return False
        log.info("%s: order %d, %d unknowns", class_name(climb.formulation), level.order, space.size)
        operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, self.backend.ranks)
        others = sum(other.values for other in self.climbs if other is not climb)

        def allowed(values: RealArray) -> RealArray:
            errors = np.full(values.shape, np.inf)
            scales = self.source.scales((others + values)[:, self._asked], self.tolerance)
            errors[:, self._asked] = np.maximum(self.tolerance * scales, 1e-300)
            return errors

        try:
            solution = self._solver(operator, self.backend, drive, self.source.energies, allowed)
        except SolverError as error:
            if index < 2:
                raise
            climb.end = f"The next refinement failed. {error}"
            return False
        finally:
            self.backend.close()
            space.numbering.forget_patterns()
        self.factorizations += solution.factorizations
        if climb.solutions:
            climb.changes.append(np.abs(solution.values - climb.values)[:, self._asked])
        climb.solutions, climb.strength = [*climb.solutions[-1:], solution], drive.strength
        if index + 1 == len(plan.levels):
            fixed = plan.request.numerics.order is not None
            climb.end = "Raise order, or leave it out." if fixed else "The finest discretisation is reached."
        return True

    def _errors(self, climb: ClassRefinement) -> RealArray:
        """The last change. In 3D, where one more level is dear, less if the changes are falling fast."""
        change, gain = climb.changes[-1], 1.0
        if self.plan.dimension == 3 and len(climb.changes) > 1:
            last, earlier = (self._relative(x).max() for x in (change, climb.changes[-2]))
            gain = float(np.clip(2 * last / max(earlier, 1e-300), 0.6 if self.plan.has_edges else 0.3, 1))
        own = climb.solutions[-1].errors[:, self._asked]
        return np.maximum(gain * change, self.source.least_errors(climb.values[:, self._asked])) + own

    def _refine(self) -> None:
        while True:
            errors = [self._relative(self._errors(climb)) for climb in self.climbs]
            total = sum(errors, self._relative(self._tail))
            worst = np.unravel_index(total.argmax(), total.shape)
            candidates = [(x[worst], i) for i, x in enumerate(errors) if not self.climbs[i].end]
            share, index = max(candidates, default=(0, 0))
            # It is no use to refine the classes that hold little of the error.
            if not total[worst] > self.tolerance or share < 0.2 * total[worst] / len(errors):
                return
            self._step(climb := self.climbs[index])
            sizes = [self._relative(change).max() for change in climb.changes[-3:]]
            if len(sizes) == 3 and sizes[2] > 0.5 * sizes[0] and sizes[2] < 0.3:
                climb.end = climb.end or "Refinement has stopped helping."

    def verdict(self, error: float, sensitivity: float) -> tuple[float, bool, list[str]]:
        """The error with that of the shapes, whether it holds the tolerance, and the warnings.

        `sensitivity` is about how much the result changes with the logarithm of the bodies' size.
        """
        energies, notes = self.source.energies[self._asked], []
        misfit, remedy = self.plan.misfit()
        if (uncertain := misfit * sensitivity) > self.tolerance:
            notes.append(f"A body's surface is uncertain by enough for an error of {uncertain:.1e}. {remedy}")
        if not self.converged:
            where = energies[self._relative(self.errors).max(axis=0).argmax()]
            causes = list(dict.fromkeys(climb.end for climb in self.climbs if climb.end))
            if self._relative(self._tail).max() > 0.3 * self.tolerance:
                causes.append("The sum over m converges too slowly.")
            if self.plan.has_edges and self.plan.scales.contrast > -4:
                causes.append(
                    "At a sharp metal edge no solution converges while ε lies between about −3 and −1/3 "
                    "times its neighbour's. Round the edge."
                )
            fault = f"The error is {error:.1e}, above the tolerance of {self.tolerance:g}, and is largest at"
            fault = fault if not error <= self.tolerance else "A sharp resonance is not resolved near"
            notes.append(" ".join([f"{fault} {where:.6g} eV.", *causes]))
        for material in dict.fromkeys(self.source.resonator.materials):
            low, high = material.valid_ev or (0, math.inf)
            if energies.min() < low * (1 - 1e-9) or energies.max() > high * (1 + 1e-9):
                notes.append(
                    f"The model of {material.name or 'a material'} follows its data from {low:.4g} to "
                    f"{high:.4g} eV only, and some frequencies lie outside. Fit a wider range."
                )
        return max(error, uncertain), self.converged and uncertain <= self.tolerance, notes

    @property
    def unknowns(self) -> int:
        return max(climb.solutions[-1].space.size for climb in self.climbs)
