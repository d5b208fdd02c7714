"""The error of each eigenpair on one space, from its stars, its PML and the shape of its cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, RealArray
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.refinement.levels import Plan
from qnm_fem.refinement.local_error import Residuals, Stars, centres_of, star_errors

ROUNDING = 1e-12
"""No estimate of ω is smaller."""
LOSS_ROUNDING = 1e-14
"""The same for Im ω over |ω|, which rounding spoils less, since the matrices are real but for the loss."""


class ModeErrors(NamedTuple):
    """Each array ends with an entry for each pair. Errors are infinite where they were not estimated."""

    stars: Stars
    shares: RealArray
    """Of each star in the error of ω over |ω|."""
    loss_shares: RealArray
    """The same for Im ω over |ω|."""
    errors: RealArray
    losses: RealArray
    """The error of Im ω over |ω|."""

    @classmethod
    def of(cls, plan: Plan, pairs: Eigenpairs, which: BoolArray, limits: Sequence[complex]) -> "ModeErrors":
        space, resonator, stars = pairs.space, plan.resonator, Stars.of(pairs.space)
        energies = pairs.energies[which]
        shifts = np.zeros((len(stars.vertices), len(which)), dtype=complex)
        if which.any():
            centres = centres_of(energies, limits)
            is_real = not any(material.is_dispersive for material in resonator.materials)
            fields = Residuals(energies, pairs.vectors[:, which], centres.real if is_real else centres)
            if pairs.left is not None:
                fields = fields._replace(left=pairs.left[:, which])
            rich = space.with_orders(space.cell_orders + 1)
            # Each star would move ω by sᵀT⁻¹r / vᵀT′u, and the norm makes vᵀT′u = −ω/c².
            moves = star_errors(space, rich, stars, resonator, fields, plan.ranks)
            shifts[:, which] = -moves / (energies * np.abs(energies) * resonator.wavenumber_per_ev**2)
        shares, loss_shares = (plan.rules.star_safety * np.abs(x) for x in (shifts, shifts.imag))
        errors = shares.sum(axis=0) + pairs.unseen_errors + ROUNDING
        losses = loss_shares.sum(axis=0) + pairs.unseen_losses + LOSS_ROUNDING
        return cls(
            stars, shares, loss_shares, np.where(which, errors, np.inf), np.where(which, losses, np.inf)
        )
