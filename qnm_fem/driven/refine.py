"""Sum a driven solve over the symmetry classes, and refine the worst of them until the tolerance holds."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError, suggestion
from qnm_fem.driven.direct import Solution, solve_at
from qnm_fem.driven.levels import DrivenPlan
from qnm_fem.driven.plane_wave import checked_tolerance
from qnm_fem.driven.source import Allowance, Channel, Drive, Source
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.space import Space
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.materials.builtin import remedy_beyond_range
from qnm_fem.models.choice import for_driving
from qnm_fem.models.size_checks import check_size
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.estimate import has_stalled, share_after
from qnm_fem.refinement.levels import Level
from qnm_fem.refinement.local_error import Residuals, centres_of
from qnm_fem.refinement.loop import ClassRefinement, refine
from qnm_fem.solvers.backend import Backend
from qnm_fem.solvers.select import open_backend
from qnm_fem.surface.impedance_error import driven_error

log = logging.getLogger("qnm_fem")
Solver = Callable[[Operator, Backend, Drive, RealArray, Allowance], Solution]
SETTINGS = ("model", "symmetry", "backend", "assembly", "numerics")
_SPARE_ORDERS = 60
"""How far the sum over m may run beyond the orders that can resonate."""
_TOO_WEAK = 1e-13
"""Of the source's intensity. So little could matter only on a line with a Q above 1e10."""
_WATCHED_ENERGIES = 4
"""A choice. The change between spaces, at every energy, checks the outcome."""
_WORTH_REFINING = 0.2
"""Of the mean share of the error. It is no use to refine a class that holds less."""
_OFF_THE_LINE = 0.3
"""Larger changes mean that a sharp line is still moving past the frequencies, which more levels will end."""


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
    request = for_driving(resonator, request)
    try:
        check_size(resonator, request)
    except InputError as error:
        raise InputError(str(error).replace("window spans", "the spectrum spans")) from None
    return request


def driven_residuals(
    rich: Drive, channels: list[Channel], energies: RealArray, picked: IntArray, vectors: ComplexArray
) -> Residuals:
    """`vectors` has a row for each channel at each picked energy. `rich` drives the next order's space."""
    own = [rich.channels.index(channel) for channel in channels]
    loads = rich.loads @ np.concatenate(rich.mix[picked][:, own]).T
    at = np.repeat(energies[picked], len(own)).astype(complex)
    return Residuals(at, np.ascontiguousarray(vectors.T), centres_of(at), loads)


class DrivenClass(ClassRefinement):
    """One class's part of the sum."""

    def __init__(self, run: "Refinement", formulation: Formulation, levels: Sequence[Level] = ()) -> None:
        super().__init__(run.plan, formulation, run.backend, levels)
        self.run = run
        self.solutions: list[Solution] = []
        """On the last two levels."""
        self.changes: list[RealArray] = []
        self.strength, self.factorizations = 0.0, 0

    @property
    def values(self) -> RealArray:
        return self.solutions[-1].values

    def solve(self, level: Level, space: Space) -> bool:
        run, resonator = self.run, self.plan.resonator
        drive = run.source.drive(space)
        if not drive.channels:
            return False
        log.info("%s: order %d, %d unknowns", self.formulation.symmetry, level.order, space.size)
        operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, self.backend.ranks)
        others = self.others()

        def allowed(values: RealArray) -> RealArray:
            errors = np.full(values.shape, np.inf)
            scales = run.source.scales((others + values)[:, run.asked], run.tolerance)
            errors[:, run.asked] = np.maximum(run.tolerance * scales, 1e-300)
            return errors

        self.keep(run.solver(operator, self.backend, drive, run.source.energies, allowed), drive.strength)
        return True

    def others(self) -> Any:
        """The sum of the other classes so far, or 0."""
        return sum(other.values for other in self.run.classes if other is not self)

    def keep(self, solution: Solution, strength: float) -> None:
        run = self.run
        self.factorizations += solution.factorizations
        if self.solutions:
            self.changes.append(np.abs(solution.values - self.values)[:, run.asked])
        else:
            run.classes.append(self)
        self.solutions, self.strength = [*self.solutions[-1:], solution], strength

    def watched(self) -> IntArray:
        """The energies whose fields steer the refinement: a few across the range, and that of most error."""
        run, energies = self.run, self.run.source.energies
        rising = np.argsort(energies[run.asked])
        picked = rising[np.linspace(0, len(rising) - 1, _WATCHED_ENERGIES).round().astype(int)]
        weights = run.relative(self.changes[-1] if self.changes else np.abs(self.values[:, run.asked]))
        return np.union1d(picked, weights.max(axis=0).argmax())

    def residuals(self, rich: Space) -> Residuals:
        run, solution, energies = self.run, self.solutions[-1], self.run.source.energies
        picked = self.watched()
        if solution.basis is not None and solution.coefficients is not None:
            vectors = np.concatenate(solution.coefficients[picked] @ solution.basis.T)
        else:
            resonator, drive = self.plan.resonator, run.source.drive(self.space)
            operator = Operator(
                self.space, resonator.materials, resonator.wavenumber_per_ev, self.backend.ranks
            )
            vectors = np.concatenate(
                [solve_at(operator, self.backend, drive, i, energies[i]) for i in picked]
            )
            self.factorizations += len(picked)
            self.backend.close()
        return driven_residuals(run.source.drive(rich), solution.channels, energies, picked, vectors)

    def harm(self, errors: ComplexArray) -> RealArray:
        """A dipole's power is an imaginary part. The infinite real one would draw all the refinement."""
        return np.abs(errors if self.run.source.position is None else errors.imag)

    def _sizes(self) -> list[float]:
        """Of the last changes, against the sum as it now stands."""
        return [float(self.run.relative(change).max()) for change in self.changes[-3:]]

    @property
    def share(self) -> float:
        """Of the last change, that which is left as the error."""
        return share_after(self._sizes(), self.plan.least_share)

    def errors(self) -> RealArray:
        source, asked, left = self.run.source, self.run.asked, self.share * self.changes[-1]
        return (
            np.maximum(left, source.least_errors(self.values[:, asked])) + self.solutions[-1].errors[:, asked]
        )

    def excess(self) -> float:
        return float(self.run.relative(self.errors()).max()) / self.run.tolerance

    def is_stalled(self) -> bool:
        sizes = self._sizes()
        return has_stalled(sizes) and sizes[-1] < _OFF_THE_LINE


class Refinement:
    """Runs on construction. `values` and `errors` are of the observables, shape (quantities, energies)."""

    kind: type[DrivenClass] = DrivenClass

    def __init__(
        self,
        source: Source,
        request: Request,
        tolerance: float,
        solver: Solver,
        asked: int | None = None,
        plan: Callable[[Ranks], DrivenPlan] | None = None,
    ) -> None:
        """Only the first `asked` energies of the source must hold the tolerance."""
        self.source, self.tolerance, self.solver, self.asked = source, tolerance, solver, slice(asked)
        self.backend = open_backend(request.backend)
        ranks = self.backend.ranks
        self.plan = plan(ranks) if plan else DrivenPlan(source.resonator, request, ranks, source.position)
        self.classes: list[DrivenClass] = []
        self.tail = np.zeros(1)
        """The error of ending the sum over m."""
        try:
            with one_blas_thread():
                self._start()
                refine(self.classes, self._worst)
        finally:
            self.backend.close()
        self.values = self._total()
        self.errors = sum((each.errors() for each in self.classes), self.tail)
        self.converged = bool(self.relative(self.errors).max() <= tolerance)

    def _total(self) -> RealArray:
        return np.sum([each.values[:, self.asked] for each in self.classes], axis=0)

    def relative(self, errors: RealArray) -> RealArray:
        return errors / np.maximum(self.source.scales(self._total(), self.tolerance), 1e-300)

    def _start(self) -> None:
        plan = self.plan
        groups = plan.model.driven_classes(plan.mirrors)
        if plan.model.orders(plan.request) is None:
            self._add(next(groups))
            return
        strong, last = self.source.orders()
        trapped = self.trapped_order()
        sizes = [math.inf]
        for m, formulations in enumerate(groups):
            added = self._add(formulations)
            if m >= last or (m > strong and not added):
                self.tail = np.zeros(1)
                return
            if m >= strong:
                term = np.abs(sum(each.values[:, self.asked] for each in added))
                sizes.append(self.relative(term).max() if added else 0.0)
                # The terms that are left out fall at least as fast as the last ones did.
                ratio = min(sizes[-1] / max(sizes[-2], 1e-300), 0.98) if len(sizes) > 2 else 0.5
                self.tail = term * max(ratio / (1 - ratio), 0.3)
                quiet = m >= trapped or sum(each.strength for each in added) < _TOO_WEAK
                small = added and self.relative(self.tail).max() < 0.1 * self.tolerance
                if (quiet and small) or m > max(strong, trapped) + _SPARE_ORDERS:
                    return

    def trapped_order(self) -> float:
        """No mode of a higher m can resonate."""
        scene, scales = self.plan.resonator.scene, self.plan.scales
        wavenumber = max(scales.wave[: len(scene.shapes)].max(), scales.surface_wave.max())
        return wavenumber * np.ptp(scene.bounds[:, 0]) / 2

    def _add(self, formulations: list[Formulation]) -> list[DrivenClass]:
        """Solve classes on the fewest levels that give an error, unless the source leaves them dark."""
        new = [self.kind(self, formulation) for formulation in formulations]
        refine(new, lambda _: None)
        return [each for each in new if each.solutions]

    def _worst(self, classes: Sequence[DrivenClass]) -> DrivenClass | None:
        """The class that adds most to the largest error, while that is too large."""
        errors = [self.relative(each.errors()) for each in classes]
        total = sum(errors, self.relative(self.tail))
        where = np.unravel_index(total.argmax(), total.shape)
        candidates = [(x[where], i) for i, x in enumerate(errors) if not classes[i].end]
        share, index = max(candidates, default=(0, 0))
        is_worth_it = share >= _WORTH_REFINING * total[where] / len(errors)
        return classes[index] if total[where] > self.tolerance and is_worth_it else None

    @property
    def factorizations(self) -> int:
        return sum(each.factorizations for each in self.classes)

    def verdict(self, error: float, sensitivity: float) -> tuple[float, bool, list[str]]:
        """The error with that of the shapes, whether it holds the tolerance, and the warnings.

        `sensitivity` is about how much the result changes with the logarithm of the bodies' size.
        """
        energies, notes = self.source.energies[self.asked], [*self.source.resonator.notes]
        misfit, remedy = self.plan.misfit()
        if (uncertain := misfit * sensitivity) > self.tolerance:
            notes.append(f"A body's surface is uncertain by enough for an error of {uncertain:.1e}. {remedy}")
        space = self.classes[0].solutions[-1].space
        of_walls, remarks = driven_error(self.source.resonator, space, energies, sensitivity, self.tolerance)
        uncertain, notes = max(uncertain, of_walls), notes + remarks
        if not self.converged:
            where = self.place(int(self.relative(self.errors).max(axis=0).argmax()))
            causes = list(dict.fromkeys(each.end for each in self.classes if each.end))
            if self.relative(self.tail).max() > 0.3 * self.tolerance:
                causes.append("The sum over m converges too slowly.")
            if self.plan.has_edges and self.plan.scales.contrast > -4:
                causes.append(
                    "At a sharp metal edge no solution converges while ε lies between about −3 and −1/3 "
                    "times its neighbour's. Round the edge."
                )
            fault = f"The error is {error:.1e}, above the tolerance of {self.tolerance:g}, and is largest at"
            fault = fault if not error <= self.tolerance else "A sharp resonance is not resolved near"
            notes.append(" ".join([f"{fault} {where}.", *causes]))
        notes += self.beyond_ranges()
        return max(error, uncertain), self.converged and uncertain <= self.tolerance, notes

    def place(self, column: int) -> str:
        """How a message names a column of `values`."""
        return f"{self.source.energies[column]:.6g} eV"

    def beyond_ranges(self) -> list[str]:
        """A warning for each material that is used where its model does not hold."""
        energies, notes = self.source.energies[self.asked], []
        for material in dict.fromkeys(self.source.resonator.materials):
            low, high = material.valid_ev or (0, math.inf)
            if energies.min() < low * (1 - 1e-9) or energies.max() > high * (1 + 1e-9):
                notes.append(
                    f"The model of {material.name or 'a material'} follows its data from {low:.4g} to "
                    f"{high:.4g} eV only, and some frequencies lie outside. {remedy_beyond_range(material)}"
                )
        return notes

    @property
    def unknowns(self) -> int:
        return max(each.solutions[-1].space.size for each in self.classes)


class HowSolved:
    """What a result tells of the driven solve behind it."""

    refinement: Refinement

    @property
    def model(self) -> str:
        return self.refinement.plan.model.name

    @property
    def backend(self) -> str:
        return self.refinement.backend.name

    @property
    def unknowns(self) -> int:
        """Of the largest matrix that was factored."""
        return self.refinement.unknowns

    @property
    def factorizations(self) -> int:
        return self.refinement.factorizations
