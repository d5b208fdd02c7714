"""Whether a sum of poles has gain. A pole with a phase may, so the sum must be checked."""

from collections.abc import Sequence

import numpy as np

from geometry.arrays import RealArray
from qnm_fem.materials.law import Law, Part
from qnm_fem.materials.poles import Oscillator

# Im ε varies on the scale of the distance to the nearest pole. These grids take some 100 steps over that
# distance, and reach where only its leading power is left.
_ACROSS_LINE = np.sinh(np.linspace(-12, 12, 2401)) / 2
_BEYOND, _POINTS, _CLOSER_POINTS = 1e5, 4000, 201


def trial_energies(oscillators: Sequence[Oscillator]) -> RealArray:
    """Ascending real energies that resolve the loss of these oscillators."""
    scales = [x for each in oscillators for x in (each.square**0.5, each.damping) if x] or [1.0]
    lines = [each.square**0.5 + each.damping * _ACROSS_LINE for each in oscillators if each.damping]
    energy = np.concatenate([np.geomspace(min(scales) / _BEYOND, max(scales) * _BEYOND, _POINTS), *lines])
    return np.unique(energy[energy > 0])


def gain_at(law: Law) -> float | None:
    """An energy at which the poles' loss along a principal axis is negative, or None if it never is."""
    for axis in law.along_axes:
        lossy = tuple(each for each in axis.oscillators if each.damping or each.rate)
        if all(each.strength >= 0 and not each.rate for each in lossy):
            continue
        energy, total = trial_energies(lossy), Part(1.0, lossy)
        loss = total.at(energy).imag
        # A fit touches zero loss, so each dip is looked at more closely.
        for index in np.flatnonzero((loss[1:-1] <= loss[:-2]) & (loss[1:-1] <= loss[2:])):
            closer = np.linspace(energy[index], energy[index + 2], _CLOSER_POINTS)
            loss[index + 1] = total.at(closer).imag.min()
        if loss.min() < 0:
            return float(energy[loss.argmin()])
    return None
