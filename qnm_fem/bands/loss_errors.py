"""What is known of a mode's loss, −Im ω / |ω|, on the way to a bound state."""

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from qnm_fem.eigen.bound_states import HIGHEST_Q

ROUGH_LOSS = 0.3
"""A choice: the relative error of a loss that still shows its polarisation, to about ten degrees."""


def losses_of(energies: ComplexArray) -> RealArray:
    return -energies.imag / np.abs(energies)


def carried_over(losses: RealArray, errors: RealArray, new_losses: RealArray) -> RealArray:
    """The errors of a branch's losses at another Bloch vector, on the same mesh.

    A loss is the square of an amplitude, whose error may grow with it, but does not fall with it.
    """
    losses = np.maximum(losses, 1e-150)
    ratios = new_losses / losses
    scaled = errors * np.maximum(ratios, np.sqrt(ratios)) + errors**2 / (4 * losses)
    return np.where(errors < ROUGH_LOSS * losses, scaled, errors)


def bounds_on_q(is_protected: BoolArray, losses: RealArray, loss_errors: RealArray) -> RealArray:
    """Where a loss is zero or lost in its error, the least that Q can be. Elsewhere 0."""
    least = np.minimum(0.5 / (np.abs(losses) + loss_errors), HIGHEST_Q)
    return np.where(is_protected, HIGHEST_Q, least * (loss_errors > ROUGH_LOSS * np.abs(losses)))
