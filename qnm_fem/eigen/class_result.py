"""What one space gave for one symmetry class, and how the next space should differ."""

from dataclasses import dataclass, replace

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from qnm_fem.eigen.bound_states import HIGHEST_Q
from qnm_fem.eigen.classify import of_kind
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.eigen.mode_errors import LOSS_ROUNDING, ModeErrors
from qnm_fem.modes.mode import Kind
from qnm_fem.modes.tracking import predecessors
from qnm_fem.refinement.adapt import star_costs
from qnm_fem.refinement.levels import Plan
from qnm_fem.refinement.loop import Wishes
from qnm_fem.refinement.marking import gain_for, steps_for

_GAIN_IN_DOUBT = 4.0
"""For an undecided mode. A choice: enough to show what it is, and cheap where it is one of the mesh."""
_UNSEEN_SHARE = 0.4
"""Of the tolerance, that the PML's depth or the cells' shape may take before they are mended."""
_LOSS_SAFETY, _LEAST_UNCANCELLED = 4.0, 0.1
"""Choices. One change may be small by chance, so it is taken several times over, and never as nothing."""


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
    def loss_errors(self) -> RealArray:
        """Over each loss, as a result states them.

        In 3D one change has overrated threefold how far the stars' shares cancel. So there it may show that
        a loss holds its goal, and no more.
        """
        sizes = np.maximum(np.abs(self.losses), 1e-300)
        errors = self.estimate.losses / sizes
        if self.pairs.space.mesh.dimension < 3:
            return errors
        uncancelled = (self.loss_sums + self.pairs.unseen_losses) / sizes
        return np.maximum(errors, np.minimum(uncancelled, self.loss_tolerance - self.estimate.errors))

    @property
    def allowed_losses(self) -> RealArray:
        allowed = np.maximum(self.loss_tolerance * np.abs(self.losses), 3 * LOSS_ROUNDING)
        if self.highest_q < HIGHEST_Q:
            allowed = np.maximum(allowed, 0.5 / self.highest_q - np.abs(self.losses))
        return np.where(self.is_lossless, np.inf, allowed)

    def after(self, old: "ClassResult", was: BoolArray, may_vanish: BoolArray) -> "ClassResult":
        """With the estimates held to the moves of the old QNMs that `was` marks, and with those lost."""
        energies, before, samples = self.pairs.energies, old.pairs.energies[was], old.samples[..., was]
        if not len(before):
            return self
        lost = before[(predecessors(before, samples, energies, self.samples) < 0) & ~may_vanish[was]]
        match = predecessors(energies, self.samples, before, samples)
        moves = np.abs(energies / before[match] - 1)
        shortfall = np.where(match >= 0, np.maximum(moves / old.estimate.errors[was][match], 1), 1)
        # The stars' shares of a small loss mostly cancel. The last change of that loss shows how far.
        earlier, summed = old.loss_sums[was][match], self.loss_sums
        change = np.abs(self.losses - old.losses[was][match])
        is_telling = (match >= 0) & (summed < earlier / 2)
        seen = change / np.maximum(earlier - summed, 1e-300)
        uncancelled = np.where(is_telling, np.clip(_LOSS_SAFETY * seen, _LEAST_UNCANCELLED, 1), 1)
        estimate = self.estimate._replace(
            shares=self.estimate.shares * shortfall,
            errors=self.estimate.errors * shortfall,
            loss_shares=self.estimate.loss_shares * uncancelled,
            losses=self.estimate.losses - summed * (1 - uncancelled),
        )
        return replace(self, estimate=estimate, lost=lost)


def _steps(result: ClassResult, wanted: BoolArray, tolerance: float, is_first: bool) -> IntArray:
    """For each star, the most that any wanted mode asks for its frequency or its loss."""
    pairs, estimate = result.pairs, result.estimate
    costs, steps = star_costs(pairs.space, estimate.stars), np.zeros(len(estimate.shares), dtype=int)
    for i in np.flatnonzero(wanted):
        if result.kinds[i] == "undecided":
            steps = np.maximum(steps, steps_for(estimate.shares[:, i], costs, _GAIN_IN_DOUBT))
            continue
        goals = [(estimate.shares[:, i], tolerance, pairs.unseen_errors[i])]
        # Until one change has shown how far its shares cancel, the loss waits for ω.
        if not (is_first and estimate.errors[i] > tolerance):
            goals.append((estimate.loss_shares[:, i], result.allowed_losses[i], pairs.unseen_losses[i]))
        for shares, allowed, unseen in goals:
            excess = shares.sum() / max(allowed - unseen, (1 - _UNSEEN_SHARE) * allowed)
            if excess > 1:
                steps = np.maximum(steps, steps_for(shares, costs, gain_for(excess)))
    return steps


def wishes_of(result: ClassResult, wanted: BoolArray, plan: Plan, is_first: bool) -> Wishes:
    pairs, estimate, tolerance = result.pairs, result.estimate, plan.request.tolerance
    steps, is_qnm = _steps(result, wanted, tolerance, is_first), wanted & of_kind(result.kinds, "qnm")

    # The drift holds the error of the PML's elements too, which the stars see and will mend.
    in_pml = np.unique(estimate.stars.of_cells[len(pairs.space.mesh.cells) :])
    allowed = _UNSEEN_SHARE * np.minimum(tolerance, result.allowed_losses)
    of_elements = estimate.shares[in_pml].sum(axis=0) if steps.any() else 0
    is_shallow = is_qnm & (pairs.pml_errors > np.maximum(allowed / 2, of_elements))
    # A bound state's drift is that of its evanescent orders in the PML's elements. No depth mends it.
    for i in np.flatnonzero(is_qnm & (pairs.pml_errors > allowed)) if plan.resonator.lattice else ():
        costs, gain = star_costs(pairs.space, estimate.stars), gain_for(pairs.pml_errors[i] / allowed[i])
        steps[in_pml] = np.maximum(steps[in_pml], steps_for(estimate.shares[in_pml, i], costs[in_pml], gain))

    # A new mesh loses all the refinement so far. It waits until the cells' shape is what holds a mode back.
    bearable: float | RealArray = _UNSEEN_SHARE * tolerance
    if steps.any():
        bearable = np.maximum(2 * bearable, estimate.shares.sum(axis=0))
    is_misshapen = is_qnm & (pairs.shape_errors > bearable)
    shares = estimate.shares[:, wanted].sum(axis=1)
    return Wishes(estimate.stars, steps, shares, bool(is_shallow.any()), bool(is_misshapen.any()))
