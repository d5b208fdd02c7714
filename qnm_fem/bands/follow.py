"""One symmetry class at many Bloch vectors: full searches at a few, and a reduced model between them."""

import copy
import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from qnm_fem.bands.loss_errors import ROUGH_LOSS, bounds_on_q, carried_over, losses_of
from qnm_fem.bands.radiation import Radiator
from qnm_fem.bands.reduced import ReducedBands, Ritz, Snapshot
from qnm_fem.bands.result import BandMode
from qnm_fem.eigen.bound_states import highest_q, kind_of_bound, protected
from qnm_fem.eigen.classify import of_kind
from qnm_fem.eigen.refine import ClassResult, ModeRefinement
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import SymmetryClass
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fields.fem_field import FemField, sample
from qnm_fem.fields.pattern import ModePattern
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.modes.series import Series
from qnm_fem.problem.bloch_vector import BlochVector
from qnm_fem.problem.diffraction import wavevector_of
from qnm_fem.refinement.levels import Level, Plan
from qnm_fem.refinement.loop import Deadline, refine
from qnm_fem.solvers.backend import Backend
from qnm_fem.solvers.window_search import FrequencyRegion

log = logging.getLogger("qnm_fem")
# These numbers are choices.
MARGIN = 0.08
"""How far a search reaches beyond the window, over the window's top."""
SOLVED_SHARE = 0.7
"""Of the tolerance, that a solved point may take. The rest is for the reduced model."""
_NEAREST = 3, 6, 12, 20
"""How many solved points a reduced model needs, and takes on a line, on a surface and in a volume."""
_LEAST_OVERLAP = 0.3
"""The least share of one mode of a neighbour in a field that continues it. A multiplet may split it."""


def _held_q(plan: Plan, is_rough: bool) -> float:
    """Up to this Q, the loss is refined until it holds. In 3D that is while it exceeds the error of ω.

    A path to a bound state has ever smaller losses, and to hold each would take the finest mesh for all.
    """
    if is_rough or plan.resonator.scene.is_planar:
        return highest_q(plan)
    return min(0.5 * SOLVED_SHARE / plan.request.tolerance, highest_q(plan))


class _Search(ModeRefinement):
    """At one Bloch vector. It starts from the space of the one before, and always searches the margin too."""

    start: tuple[Level, Space] | None = None
    is_rough = False

    def first(self) -> tuple[Level, Space]:
        if self.start is None:
            return super().first()
        return self.start[0], self.start[1].changed(bloch=self.plan.bloch.fixed)

    def _regions(self) -> list[FrequencyRegion]:
        return [self.plan.region]

    def _loss_tolerance(self, space: Space) -> float:
        return ROUGH_LOSS if self.is_rough else super()._loss_tolerance(space)

    def solve(self, level: Level, space: Space) -> bool:
        super().solve(level, space)
        self.result = replace(self.result, highest_q=_held_q(self.plan, self.is_rough))
        return True


class _Solved(NamedTuple):
    """The QNMs of a search, with the relative errors of ω and of the loss."""

    snapshot: Snapshot
    errors: RealArray
    losses: RealArray
    loss_errors: RealArray


def _periodic_part(plan: Plan, space: Space, vectors: ComplexArray) -> ComplexArray:
    """Of E at the probe points. With ky, it is that of the wave which travels along the wires."""
    points, values = probe_points(plan.resonator.scene), plan.probe(space, vectors)
    if plan.request.ky:
        values = values + 1j * sample(space, "field", vectors, points, turned=True)
    wavevector = wavevector_of(plan.resonator, plan.request)(np.ones(1, dtype=complex))[0]
    return np.nan_to_num(values) * np.exp(-1j * points @ wavevector)[:, None, None]


class Follower:
    def __init__(
        self,
        plan: Plan,
        group: SymmetryClass,
        window: FrequencyRegion,
        bloch: RealArray,
        backend: Backend,
        deadline: Deadline,
        is_rough: bool = False,
    ) -> None:
        """`bloch` has distinct rows. The plan's region is the window with its margin.

        If it `is_rough`, only the polarisations are wanted, and Q need not hold 1%.
        """
        assert plan.resonator.lattice is not None
        self.plan, self.group, self.window, self.bloch = plan, group, window, bloch
        self.backend, self.deadline, self.radiator = backend, deadline, Radiator(plan.resonator)
        self.is_rough = is_rough
        self.wavevectors = bloch @ plan.resonator.lattice.reciprocal
        self.modes: dict[int, list[BandMode]] = {}
        self.faults: list[str] = []
        self.series: list[Series] = []
        self.solves, self._loss_tolerance = 0, 0.0
        self.start: tuple[Level, Space] | None = None
        self._solved: dict[int, _Solved] = {}
        self._count = _NEAREST[max(int(np.linalg.matrix_rank(bloch - bloch[0], 1e-9)), 1)]
        # No mode is faster than light in vacuum, so one that lies in the window lies in the margin this near.
        self._reach = MARGIN * window.high * plan.resonator.wavenumber_per_ev

    def run(self) -> None:
        """Solve the point that is farthest from all solved ones, until the reduced model serves the rest."""
        while left := [i for i in range(len(self.bloch)) if i not in self.modes]:
            gaps = self._distances(left).min(axis=1, initial=np.inf)
            if len(self._solved) >= _NEAREST[0] and gaps.max() <= self._reach:
                is_left = np.array([not self._reduce(i) for i in left])
                if not is_left.any():
                    return
                gaps = np.where(is_left, gaps, -1)
            self._solve(left[int(gaps.argmax())] if self._solved else left[-1])

    def _distances(self, points: list[int]) -> RealArray:
        return np.linalg.norm(self.wavevectors[points, None] - self.wavevectors[list(self._solved)], axis=2)

    def _plan_at(self, point: int) -> Plan:
        """It shares its meshes with the plan of all points."""
        plan, bloch = copy.copy(self.plan), tuple(self.bloch[point].tolist())
        plan.request, plan.bloch = replace(plan.request, bloch=bloch), BlochVector(bloch)
        return plan

    def _solve(self, point: int) -> None:
        plan = self._plan_at(point)
        where = f"At bloch = {', '.join(f'{x:.4g}' for x in plan.bloch.fixed)}"
        log.info("%s, with %d of %d points done:", where, len(self.modes), len(self.bloch))
        search = _Search(plan, self.group, self.window, self.backend, self.deadline)
        search.start, search.is_rough = self.start, self.is_rough
        refine([search])
        self.solves += 1
        result, space = search.result, search.space
        pairs, estimate, self._loss_tolerance = result.pairs, result.estimate, result.loss_tolerance
        if self.start is None or space.numbering is not self.start[1].numbering:
            resonator, self._solved = plan.resonator, {}
            operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, self.backend.ranks)
            self._reduced, self.start = ReducedBands(operator), (search.level, space)
        own = of_kind(result.kinds, "qnm")
        left = pairs.vectors if pairs.left is None else pairs.left
        snapshot = self._reduced.add(pairs.energies[own], pairs.vectors[:, own], left[:, own])
        self._solved[point] = _Solved(
            snapshot, estimate.errors[own], result.losses[own], estimate.losses[own]
        )
        self.modes[point] = self._listed(plan, result, np.flatnonzero(own & search.wanted))
        faults = search.faults() if search.excess() * SOLVED_SHARE > 1 or search.excess() <= 1 else []
        faults += ["Modes may be lacking: eigenvalues lie too densely."] * bool(search.unsearched.missed)
        self.faults += [f"{where}, {self.group.formulation.symmetry}: {fault}" for fault in faults]
        self.series = search.unsearched.series

    def _listed(self, plan: Plan, result: ClassResult, which: IntArray) -> list[BandMode]:
        pairs, estimate = result.pairs, result.estimate
        least_q = result.is_lossless * bounds_on_q(result.is_protected, result.losses, estimate.losses)
        energies = np.where(result.is_protected, pairs.energies.real, pairs.energies)
        every = energies, pairs.vectors, estimate.errors, result.loss_errors, least_q
        facts = (x[..., which] for x in every)
        return self._described(plan, "solved", *facts)

    def _described(
        self,
        plan: Plan,
        method: str,
        energies: ComplexArray,
        vectors: ComplexArray,
        errors: RealArray,
        of_loss: RealArray,
        least_q: RealArray,
    ) -> list[BandMode]:
        assert self.start is not None
        space, modes = self.start[1].changed(bloch=plan.bloch.fixed), []
        samples = _periodic_part(plan, space, vectors)
        for i, energy in enumerate(energies.tolist()):
            bound, error, field = float(least_q[i]) or None, float(errors[i]), samples[..., i].ravel()
            q_error, pattern = None if bound else float(of_loss[i]) + error, None
            if method == "solved":  # The others are too many to keep their vectors.
                fields = FemField(space, vectors[:, i].copy(), energy, plan.resonator)
                pattern = ModePattern(energy, error, fields, q_error, bound)
            modes.append(
                BandMode(
                    energy,
                    space.formulation.symmetry,
                    error,
                    q_error,
                    bound,
                    kind_of_bound(plan, energy.real) if least_q[i] >= highest_q(plan) else "",
                    () if bound else self.radiator(space, vectors[:, i], energy),
                    method,
                    field / max(np.linalg.norm(field), 1e-300),
                    pattern=pattern,
                )
            )
        return modes

    def _is_near(self, energies: ComplexArray, margin: float | RealArray) -> BoolArray:
        return np.array([self.window.distance(x) for x in energies.tolist()]) <= margin * np.abs(energies)

    def _reduce(self, point: int) -> bool:
        """Take a point's modes from the reduced model, if that holds the tolerance there."""
        self.deadline.check()
        solved, bloch, reduced = list(self._solved.values()), self.bloch[point], self._reduced
        nearest = [solved[i] for i in np.argsort(self._distances([point])[0], kind="stable")[: self._count]]
        snapshots = [x.snapshot for x in nearest]
        ritz = reduced.modes(bloch, snapshots)
        if not all(
            reduced.continues(x, ritz)[self._is_near(x.energies, MARGIN / 4)].all() for x in snapshots[:2]
        ):
            return False
        # The model without its third point is the worse one, and its distance bounds the error of this one.
        other = reduced.modes(bloch, [*snapshots[:2], *snapshots[3:]]).energies
        changes = np.abs(np.append(other, 0) / ritz.energies[:, None] - 1).min(axis=1)
        listed = self._is_near(ritz.energies, np.minimum(changes, MARGIN))
        ritz, changes = Ritz(ritz.energies[listed], ritz.coordinates[:, listed]), changes[listed]
        if (known := self._errors_nearby(ritz, nearest[:2])) is None:
            return False
        assert self.start is not None
        (errors, loss_errors), own, plan = known + changes, losses_of(ritz.energies), self._plan_at(point)
        space = self.start[1].changed(bloch=plan.bloch.fixed)
        vectors = reduced.vectors(bloch, ritz.coordinates)
        of_loss = loss_errors / np.maximum(np.abs(own), 1e-300)
        is_bound = protected(plan, space, ritz.energies, vectors, errors)
        is_small = np.abs(own) + loss_errors < 0.5 / _held_q(plan, self.is_rough)
        is_sure = is_bound | is_small | (of_loss <= self._loss_tolerance)
        if not (is_sure & (errors * SOLVED_SHARE <= plan.request.tolerance)).all():
            return False
        energies = np.where(is_bound, ritz.energies.real, ritz.energies)
        least_q = bounds_on_q(is_bound, own, loss_errors)
        self.modes[point] = self._described(plan, "reduced", energies, vectors, errors, of_loss, least_q)
        return True

    def _errors_nearby(self, ritz: Ritz, neighbours: list[_Solved]) -> RealArray | None:
        """The errors of ω and of the loss of each mode, from those of the modes that it continues."""
        known = np.zeros((2, len(ritz.energies)))
        lengths, own = np.linalg.norm(ritz.coordinates, axis=0), np.abs(losses_of(ritz.energies))
        for snapshot, errors, losses, loss_errors in (x for x in neighbours if len(x.errors)):
            overlaps = np.abs(snapshot.right.conj().T @ ritz.coordinates[: len(snapshot.right)]) / lengths
            best = overlaps.argmax(axis=0)
            facts = np.array([errors[best], carried_over(np.abs(losses[best]), loss_errors[best], own)])
            known = np.maximum(known, facts * (overlaps.max(axis=0) ** 2 > _LEAST_OVERLAP))
        return known if known[0].all() else None
