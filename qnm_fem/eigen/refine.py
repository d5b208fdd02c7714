"""Search one symmetry class for its QNMs, then refine around those that are wanted until they hold."""

import logging
from collections.abc import Callable

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from qnm_fem.bloch.condition import is_standing
from qnm_fem.eigen.bound_states import highest_q, protected
from qnm_fem.eigen.class_result import ClassResult, wishes_of
from qnm_fem.eigen.classify import first_look, of_kind, settled, without_strays
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.eigen.mode_errors import ModeErrors
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import SymmetryClass
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.problem.request import Request
from qnm_fem.refinement.estimate import LOSS_TOLERANCE
from qnm_fem.refinement.levels import Level, Plan
from qnm_fem.refinement.loop import ClassRefinement, Deadline, Wishes
from qnm_fem.refinement.unsearched import Unsearched
from qnm_fem.solvers.backend import KRYLOV_TOLERANCE, Backend
from qnm_fem.solvers.window_search import FrequencyRegion, regions_around, search

log = logging.getLogger("qnm_fem")
_MOST_STEPS = 10
"""A choice. The devices of the benchmark take at most four."""
_ROUGH_ORDER, _ROUGH_KRYLOV = 2, 1e-4
"""The fields of this order err by 10%, so a closer eigenvector gains nothing."""
_DIELECTRIC_MARGIN = 0.3
"""Of the search's margin. A first space places the modes of a dielectric that much better than plasmons."""
_EDGE_MARGIN = 2.0
"""The same at a metal's sharp edges. With no layers of cells there, a split ring's modes are 5% too low."""
_LARGE_SPACE, _LOOSEST_LOSS = 100_000, 10
"""Choices. Beyond this size a step takes minutes. Q is never asked to less than a tenth."""
_LEAST_MARGIN = 1e-4
"""Around a known mode. A smaller disc would put the shift too near to its pole."""
_LOSS_MARGIN = 4.0
"""Times the error of a loss. A plasmon's is far below that of its frequency, so one flat region holds a row
of them. A choice: a mode that leaves its region only costs a search of the whole window."""
_LARGEST_RESIDUAL = 1e-2
"""About the error of a field whose ω holds the default tolerance. A usual residual is 1e-9."""

Wanted = Callable[[ComplexArray, RealArray], BoolArray]
"""Which energies, with these relative errors, the request may ask for."""


class ModeRefinement(ClassRefinement):
    fewest_levels = 1
    result: ClassResult

    def __init__(
        self, plan: Plan, group: SymmetryClass, window: FrequencyRegion, backend: Backend, deadline: Deadline
    ) -> None:
        """`window` is the plan's region, or one band of it."""
        band = None if window == plan.region else window
        levels = [level._replace(band=band) for level in plan.levels]
        levels = levels[-1:] if plan.request.numerics.order not in (None, 1) else levels
        super().__init__(plan, group.formulation, backend, levels, deadline)
        if not self.is_fixed:
            self.levels = [*levels, *levels[-1:] * (_MOST_STEPS - len(levels))]
        self.group, self.window = group, window
        self.is_wanted: Wanted = self.in_window
        self.unsearched = Unsearched(plan, group.formulation, window)
        self._thorough = plan.rules.has_multiplets
        # A grating has multiplets only at the centre and the edge of its zone, and its mirror parts them.
        if plan.resonator.scene.is_planar and (lattice := plan.resonator.lattice) and len(lattice) == 1:
            is_still = is_standing(plan.bloch.fixed) and not any(plan.bloch.per_ev)
            self._thorough = is_still and not (lattice.is_level and 0 in plan.mirrors)
        self._margin = plan.rules.search_margin * _DIELECTRIC_MARGIN
        if plan.scales.plasmon_order or any(plan.walls):
            self._margin = plan.rules.search_margin * (_EDGE_MARGIN if plan.has_edges else 1)

    def in_window(self, energies: ComplexArray, errors: RealArray) -> BoolArray:
        margins = np.minimum(errors, max(self.plan.rules.search_margin, self._margin)) * np.abs(energies)
        return np.array([self.window.distance(x) for x in energies.tolist()]) <= margins

    def first(self) -> tuple[Level, Space]:
        """The best of the first two levels that is cheap, or else the first with no layers at its edges."""
        if self.is_fixed:
            return super().first()
        plan, level = self.plan, self.plan.adaptable(self.levels[0]._replace(edge_layers=0))
        space = plan.space(self.formulation, level)
        for finer in map(plan.adaptable, self.levels[:2]):
            if finer != level and plan.is_cheap(space):
                other = plan.space(self.formulation, finer)
                level, space = (finer, other) if plan.is_cheap(other) else (level, space)
        return level, space

    @property
    def wanted(self) -> BoolArray:
        """The pairs that may be QNMs, and that the request may ask for."""
        result = self.result
        energies, estimate = result.pairs.energies, result.estimate
        # A mode whose Q is known to be too low needs no better frequency.
        least_losses = -energies.imag - estimate.losses * np.abs(energies)
        is_too_broad = least_losses > self.window.most_loss * energies.real
        is_candidate = of_kind(result.kinds, "qnm", "undecided") & ~is_too_broad
        return is_candidate & self.is_wanted(energies, estimate.errors)

    def _regions(self) -> list[FrequencyRegion]:
        """All of the window until nothing in it is in doubt, and then only where the wanted modes are."""
        whole = self.unsearched.widened(self._margin)
        if not self.solved or self.is_fixed:
            return [whole]
        result, wanted = self.result, self.wanted
        errors = result.estimate.errors[wanted]
        if self.solved == 1 and errors.max(initial=0) > 2 * self._margin:
            return [whole]  # The first space may have put other modes beyond the margin.
        if self.unsearched.missed or (wanted & of_kind(result.kinds, "undecided")).any() or len(result.lost):
            return [whole]
        margins = 1.5 * errors + _LEAST_MARGIN
        of_loss = np.clip(_LOSS_MARGIN * result.estimate.losses[wanted], margins / _LOSS_MARGIN, margins)
        return regions_around(result.pairs.energies[wanted], margins, self.unsearched.pile_ups, of_loss)

    def solve(self, level: Level, space: Space) -> bool:
        plan, resonator, backend = self.plan, self.plan.resonator, self.backend
        name = self.formulation.symmetry
        log.info("%s: solving for %d unknowns, of order up to %d", name, space.size, space.order)
        operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, backend.ranks)
        regions, pile_ups = self._regions(), self.unsearched.pile_ups
        found = search(
            operator,
            backend,
            regions,
            pile_ups,
            self._thorough,
            self.deadline.check,
            self._krylov_tolerance(space),
        )
        backend.close()
        pairs = Eigenpairs.of(operator, found.energies, found.vectors, found.left)
        del operator
        space.numbering.forget_patterns()

        kinds = first_look(pairs, self.unsearched.flat_limits, in_doubt=not self.solved and not self.is_fixed)
        estimate = ModeErrors.of(plan, pairs, of_kind(kinds, "qnm", "undecided"), [x.limit for x in pile_ups])
        kinds = settled(kinds, estimate.errors)
        limits = self.unsearched.limits_with_strays(is_refined=self.solved > 0 and not self.is_fixed)
        kinds = without_strays(kinds, pairs, estimate.errors, limits)
        samples, sums = plan.probe(space, pairs.vectors), estimate.loss_shares.sum(axis=0)
        lost = np.empty(0, dtype=complex)
        bound = protected(plan, space, pairs.energies, pairs.vectors, estimate.errors), highest_q(plan)
        result = ClassResult(pairs, samples, kinds, estimate, sums, self._loss_tolerance(space), lost, *bound)
        if self.solved:
            result = result.after(
                self.result, self.wanted & of_kind(self.result.kinds, "qnm"), self._may_go_home()
            )
        self.result = result
        self._thorough = found.repeated
        self.unsearched.update(found)
        self._report()
        return True

    def _may_go_home(self) -> BoolArray:
        """The last space's pairs whose errors reach into the range of a series. Those may vanish there."""
        energies, errors = self.result.pairs.energies.tolist(), self.result.estimate.errors
        ranges = [pile_up.region for pile_up in self.unsearched.pile_ups]
        gaps = [
            min((x.distance(energy) for x in ranges), default=np.inf) / abs(energy) for energy in energies
        ]
        return np.array(gaps) < errors

    def _loss_tolerance(self, space: Space) -> float:
        """A high Q can cost far more than ω. On a large space, a loose tolerance loosens it in proportion."""
        looser = self.plan.request.tolerance / Request.tolerance if space.size > _LARGE_SPACE else 1
        return LOSS_TOLERANCE * float(np.clip(looser, 1, _LOOSEST_LOSS))

    def _krylov_tolerance(self, space: Space) -> float:
        """A first space of low order only locates the modes. The stars count its eigenvectors' error too."""
        is_rough = not self.solved and not self.is_fixed and space.order <= _ROUGH_ORDER
        return _ROUGH_KRYLOV if is_rough else KRYLOV_TOLERANCE

    def _report(self) -> None:
        result, wanted = self.result, self.wanted
        pairs, estimate = result.pairs, result.estimate
        shown = [
            f"{x:.6g} eV ± {e:.0e}"
            for x, e in zip(pairs.energies[wanted], estimate.errors[wanted], strict=True)
        ]
        listed = ", ".join(shown) if len(shown) <= 2 else f"errors up to {estimate.errors[wanted].max():.0e}"
        log.info("%s: %d modes%s", self.formulation.symmetry, len(shown), f", {listed}" if shown else "")
        text = "    %s %-9s drift %.0e, roughness %.0e, shape %.0e, error %.0e, of the loss %.0e"
        for i, kind in enumerate(result.kinds):
            measures = pairs.drift[i], pairs.roughness[i], pairs.shape_errors[i], estimate.errors[i]
            log.debug(
                text,
                f"{pairs.energies[i]:.8f}",
                kind,
                *measures,
                estimate.losses[i] / max(abs(result.losses[i]), 1e-300),
            )

    def _excesses(self) -> RealArray:
        """Of ω and of the loss, shape (2, pairs)."""
        estimate = self.result.estimate
        return np.array(
            [estimate.errors / self.plan.request.tolerance, estimate.losses / self.result.allowed_losses]
        )

    def excess(self) -> float:
        return float(self._excesses()[:, self.wanted].max(initial=0))

    @property
    def holds(self) -> bool:
        return not self._misses()

    def wishes(self) -> Wishes:
        return wishes_of(self.result, self.wanted, self.plan, is_first=self.solved == 1)

    def _misses(self) -> list[str]:
        result, (of_energy, of_loss), misses = self.result, self._excesses(), []
        for i in np.flatnonzero(self.wanted):
            mode = f"The mode at {result.pairs.energies[i]:.6g} eV"
            if result.kinds[i] == "undecided":
                misses.append(f"{mode} changes with every refinement. It is left out, but may be a QNM.")
            elif of_energy[i] > 1:
                misses.append(f"{mode} has an error of {result.estimate.errors[i]:.1e}, above the tolerance.")
            elif result.pairs.residuals[i] > _LARGEST_RESIDUAL:
                residual = result.pairs.residuals[i]
                misses.append(f"{mode} has a residual of {residual:.0e}, so its field is less sure than ω.")
            elif of_loss[i] > 1:
                goal = f"{result.loss_tolerance:.0%}"
                misses.append(f"{mode} holds the tolerance, but its loss and Q are not right to {goal}.")
        for energy in result.lost[self.window.holds(result.lost)]:
            misses.append(f"The mode at {energy:.6g} eV vanished in the last refinement. It may be a QNM.")
        return misses

    def faults(self) -> list[str]:
        """Why the result does not hold the tolerance, if it does not."""
        misses = self._misses()
        return [*misses, self.end] if misses and self.end and not self.is_fixed else misses
