"""Decide how far to refine each star, from its share of the error."""

from collections.abc import Iterator

import numpy as np

from geometry.arrays import IntArray, RealArray

_GAIN_PER_STEP = 10.0
"""By how much one more order, or one more layer at an edge, lowers a star's error. The reference cases
show 5 at a metal edge, 7 to 25 elsewhere in 3D, and more in the plane."""
_MOST_STEPS = 2
"""A star's error says little of what more than two further orders would leave."""
_LARGEST_GAIN = 30.0
"""What one refinement aims for at most: a third of what two steps in every star would give."""
_LEAST_GAIN = 2.0
"""A refinement costs a factorisation however little it adds, so it should not fall short."""
_LEFT_UNREFINED = 0.01
"""Of the error, where the next change is to be its estimate. That estimate is 30 times as large."""
_AIM = 0.85
"""Of the allowed error. The gains are only expected ones."""


def gain_for(excess: float) -> float:
    """By how much the next refinement should lower an error that is `excess` times too large."""
    needed = excess / _AIM
    if needed > _LARGEST_GAIN:
        # The last space is the dearest, and is the same on any way there. So keep this one small.
        needed = min(max(needed / _LARGEST_GAIN, _GAIN_PER_STEP), _LARGEST_GAIN)
    return max(needed, _LEAST_GAIN)


def steps_for(shares: RealArray, costs: RealArray, gain: float) -> IntArray:
    """The cheapest steps that lower the sum of the shares by `gain`: those that gain most for their cost."""
    savings = np.outer(_GAIN_PER_STEP ** -np.arange(_MOST_STEPS), shares) * (1 - 1 / _GAIN_PER_STEP)
    best_first = np.argsort(-(savings / costs), axis=None)
    enough = np.searchsorted(np.cumsum(savings.flat[best_first]), shares.sum() * (1 - 1 / gain)) + 1
    return np.bincount(best_first[:enough] % len(shares), minlength=len(shares))


def nearly_all(shares: RealArray) -> IntArray:
    """One step for the stars that hold nearly all of the sum of any column."""
    rising = np.sort(shares, axis=0)
    is_left = np.cumsum(rising, axis=0) <= _LEFT_UNREFINED * rising.sum(axis=0)
    return (shares > (rising * is_left).max(axis=0)).any(axis=1).astype(int)


def ever_fewer(steps: IntArray, shares: RealArray) -> Iterator[IntArray]:
    """These steps, and then ever smaller parts of them, for a space that would grow too much."""
    yield steps
    if steps.max(initial=0) > 1:
        yield np.where((steps > 1) & (shares < np.quantile(shares[steps > 1], 0.75)), 1, steps)
        yield np.minimum(steps, 1)
    for dropped in (0.5, 0.75) if steps.any() else ():
        yield np.minimum(steps, shares >= np.quantile(shares[steps > 0], dropped))
