"""Search one symmetry class for its QNMs, then refine around those that are wanted until they hold."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from qnm_fem.eigen.bound_states import HIGHEST_Q, highest_q, protected
from qnm_fem.eigen.classify import first_look, of_kind, settled
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.eigen.mode_errors import LOSS_ROUNDING, ModeErrors
from qnm_fem.eigen.unsearched import Unsearched
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import SymmetryClass
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.modes.mode import Kind
from qnm_fem.modes.tracking import predecessors
from qnm_fem.problem.request import Request
from qnm_fem.refinement.adapt import star_costs
from qnm_fem.refinement.estimate import LOSS_TOLERANCE
from qnm_fem.refinement.levels import Level, Plan
from qnm_fem.refinement.loop import ClassRefinement, Deadline, Wishes
from qnm_fem.refinement.marking import gain_for, steps_for
from qnm_fem.solvers.backend import KRYLOV_TOLERANCE, Backend
from qnm_fem.solvers.window_search import FrequencyRegion, regions_around, search

log = logging.getLogger("qnm_fem")
_MOST_STEPS = 10
_ROUGH_ORDER, _ROUGH_KRYLOV = 2, 1e-4
"""The fields of this order err by 10%, so a closer eigenvector gains nothing."""
_DIELECTRIC_MARGIN = 0.3
"""Of the search's margin. A first space places the modes of a dielectric that much better than plasmons."""
_LOSS_SAFETY, _LEAST_UNCANCELLED = 4.0, 0.1
"""Choices. One change may be small by chance, so it is taken several times over, and never as nothing."""
_LARGE_SPACE, _LOOSEST_LOSS = 100_000, 10
"""Choices. Beyond this size a step takes minutes. Q is never asked to less than a tenth."""
_EDGE_MARGIN = 2.0
"""The same at a metal's sharp edges. With no layers of cells there, a split ring's modes are 5% too low."""
_LEAST_MARGIN = 1e-4
"""Around a known mode. A smaller disc would put the shift too near to its pole."""
_GAIN_IN_DOUBT = 4.0
"""For an undecided mode. A choice: enough to show what it is, and cheap where it is one of the mesh."""
_LARGEST_RESIDUAL = 1e-2
"""About the error of a field whose ω holds the default tolerance. A usual residual is 1e-9."""
_UNSEEN_SHARE = 0.4
"""Of the tolerance, that the PML's depth or the cells' shape may take before they are mended."""

Wanted = Callable[[ComplexArray, RealArray], BoolArray]
"""Which energies, with these relative errors, the request may ask for."""


@dataclass(frozen=True, eq=False)
class ClassResult:
    """What one space gave. Each array ends with an entry for each pair."""

    pairs: Eigenpairs
    samples: ComplexArray
    """E at the probe points, shape (points, 3, pairs)."""
    kinds: list[Kind]
    estimate: ModeErrors
    loss_sums: RealArray
    """Of the stars' shares in the error of the loss, with no cancellation."""
    loss_tolerance: float
    lost: ComplexArray
    """The wanted QNMs of the space before that have no successor."""
    is_protected: BoolArray
    """Whether the loss is zero by symmetry."""
    highest_q: float

    @property
    def losses(self) -> RealArray:
        return -self.pairs.energies.imag / np.abs(self.pairs.energies)

    @property
    def is_lossless(self) -> BoolArray:
        """Whether Q is surely above `highest_q`, and is known no better."""
        is_unresolved = (self.highest_q == HIGHEST_Q) | (
            self.estimate.losses > self.loss_tolerance * self.losses
        )
        return self.is_protected | ((self.least_q > self.highest_q) & is_unresolved)

    @property
    def least_q(self) -> RealArray:
        return np.where(self.is_protected, np.inf, 0.5 / (np.abs(self.losses) + self.estimate.losses))

    @property
    def allowed_losses(self) -> RealArray:
        allowed = np.maximum(self.loss_tolerance * np.abs(self.losses), 3 * LOSS_ROUNDING)
        if self.highest_q < HIGHEST_Q:
            allowed = np.maximum(allowed, 0.5 / self.highest_q - np.abs(self.losses))
        return np.where(self.is_lossless, np.inf, allowed)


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
            if (
                plan.is_cheap(space)
                and finer != level
                and plan.is_cheap(other := plan.space(self.formulation, finer))
            ):
                level, space = finer, other
        return level, space

    @property
    def wanted(self) -> BoolArray:
        """The pairs that may be QNMs, and that the request may ask for."""
        result = self.result
        energies, estimate = result.pairs.energies, result.estimate
        # A mode whose Q is known to be too low needs no better frequency.
        is_too_broad = (
            -energies.imag - estimate.losses * np.abs(energies)
        ) > self.window.most_loss * energies.real
        return (
            of_kind(result.kinds, "qnm", "undecided")
            & self.is_wanted(energies, estimate.errors)
            & ~is_too_broad
        )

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
        return regions_around(result.pairs.energies[wanted], 1.5 * errors + _LEAST_MARGIN)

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
        samples, sums = plan.probe(space, pairs.vectors), estimate.loss_shares.sum(axis=0)
        lost = np.empty(0, dtype=complex)
        bound = protected(plan, self.formulation, pairs.energies, estimate.errors), highest_q(plan)
        result = ClassResult(pairs, samples, kinds, estimate, sums, self._loss_tolerance(space), lost, *bound)
        self.result = self._compared(result) if self.solved else result
        self._thorough = found.repeated
        self.unsearched.update(found)
        self._report()
        return True

    def _loss_tolerance(self, space: Space) -> float:
        """A high Q can cost far more than ω. On a large space, a loose tolerance loosens it in proportion."""
        looser = self.plan.request.tolerance / Request.tolerance if space.size > _LARGE_SPACE else 1
        return LOSS_TOLERANCE * float(np.clip(looser, 1, _LOOSEST_LOSS))

    def _krylov_tolerance(self, space: Space) -> float:
        """A first space of low order only locates the modes. The stars count its eigenvectors' error too."""
        is_rough = not self.solved and not self.is_fixed and space.order <= _ROUGH_ORDER
        return _ROUGH_KRYLOV if is_rough else KRYLOV_TOLERANCE

    def _compared(self, new: ClassResult) -> ClassResult:
        """Hold the estimates of the space before to the moves that followed, and notice what is lost."""
        old, energies = self.result, new.pairs.energies
        was = self.wanted & of_kind(old.kinds, "qnm")
        before, samples = old.pairs.energies[was], old.samples[..., was]
        lost = before[predecessors(before, samples, energies, new.samples) < 0]
        if not len(before):
            return new
        match = predecessors(energies, new.samples, before, samples)
        moves = np.abs(energies / before[match] - 1)
        shortfall = np.where(match >= 0, np.maximum(moves / old.estimate.errors[was][match], 1), 1)
        # The stars' shares of a small loss mostly cancel. The last change of that loss shows how far.
        earlier, summed = old.loss_sums[was][match], new.loss_sums
        change = np.abs(new.losses - old.losses[was][match])
        is_telling = (match >= 0) & (summed < earlier / 2)
        seen = change / np.maximum(earlier - summed, 1e-300)
        uncancelled = np.where(is_telling, np.clip(_LOSS_SAFETY * seen, _LEAST_UNCANCELLED, 1), 1)
        estimate = new.estimate._replace(
            shares=new.estimate.shares * shortfall,
            errors=new.estimate.errors * shortfall,
            loss_shares=new.estimate.loss_shares * uncancelled,
            losses=new.estimate.losses - summed * (1 - uncancelled),
        )
        return replace(new, estimate=estimate, lost=lost)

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
        result, tolerance = self.result, self.plan.request.tolerance
        pairs, estimate, wanted = result.pairs, result.estimate, self.wanted
        costs, steps = star_costs(self.space, estimate.stars), np.zeros(len(estimate.shares), dtype=int)
        is_qnm = wanted & of_kind(result.kinds, "qnm")
        for i in np.flatnonzero(wanted):
            goals = (
                (estimate.shares[:, i], tolerance, pairs.unseen_errors[i]),
                (estimate.loss_shares[:, i], result.allowed_losses[i], pairs.unseen_losses[i]),
            )
            # Until one change has shown how far its shares cancel, the loss waits for ω.
            is_early = self.solved == 1 and estimate.errors[i] > tolerance
            for shares, allowed, unseen in goals if is_qnm[i] and not is_early else goals[:1]:
                excess = shares.sum() / max(allowed - unseen, (1 - _UNSEEN_SHARE) * allowed)
                if excess > 1 or not is_qnm[i]:
                    gain = gain_for(excess) if is_qnm[i] else _GAIN_IN_DOUBT
                    steps = np.maximum(steps, steps_for(shares, costs, gain))
        # The drift holds the error of the PML's elements too, which the stars see and will mend.
        in_pml = np.unique(estimate.stars.of_cells[len(self.space.mesh.cells) :])
        allowed = _UNSEEN_SHARE * np.minimum(tolerance, result.allowed_losses)
        is_shallow = pairs.pml_errors > np.maximum(allowed / 2, estimate.shares[in_pml].sum(axis=0))
        is_shallow |= (pairs.pml_errors > allowed / 2) & (not steps.any())
        # A bound state's drift is that of its evanescent orders in the PML's elements. No depth mends it.
        for i in np.flatnonzero(is_qnm & (pairs.pml_errors > allowed)) if self.plan.resonator.lattice else ():
            gain = gain_for(pairs.pml_errors[i] / allowed[i])
            steps[in_pml] = np.maximum(
                steps[in_pml], steps_for(estimate.shares[in_pml, i], costs[in_pml], gain)
            )
        is_misshapen = pairs.shape_errors > np.maximum(
            2 * _UNSEEN_SHARE * tolerance, estimate.shares.sum(axis=0)
        )
        is_misshapen |= (pairs.shape_errors > _UNSEEN_SHARE * tolerance) & (not steps.any())
        shares = estimate.shares[:, wanted].sum(axis=1)
        return Wishes(
            estimate.stars,
            steps,
            shares,
            bool((is_shallow & is_qnm).any()),
            bool((is_misshapen & is_qnm).any()),
        )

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
