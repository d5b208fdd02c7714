"""The one rule by which the changes between levels become an error estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

LOSS_TOLERANCE = 0.01
"""How well Im ω, and so Q, must be known, whatever the tolerance on ω."""
_SAFETY = 2.0
"""Errors fall only roughly in a geometric series. With this factor the reference cases are all covered."""
_SLOWEST = 0.75
"""A ratio of changes nearer to 1 would turn noise into an endless sum."""
_STALLED = 0.5
"""Two more levels that do not even halve the error are taken to show that none will."""


def share_left(last: Any, earlier: Any, least: float) -> Any:
    """The error of the finest level, over the size `last` of the change that led to it.

    If errors fall by a ratio ρ each level, ρ / (1 − ρ) of the last change is left. `earlier` is the size
    of the change before, or infinite if there was none. `least` is the model's floor on the result.
    """
    known = np.isfinite(earlier)
    ratio = np.minimum(np.where(known, last, 0) / np.maximum(earlier, 1e-300), _SLOWEST)
    extrapolated = np.maximum(_SAFETY * ratio / (1 - ratio), least)
    return np.where(known, extrapolated, min(_SAFETY * least, 1.0))


def share_after(changes: Sequence[float], least: float) -> float:
    """`share_left`, from the sizes of all the changes so far."""
    return float(share_left(changes[-1], changes[-2] if len(changes) > 1 else np.inf, least))


def has_stalled(errors: Sequence[float]) -> bool:
    """From the errors of the levels so far."""
    return len(errors) >= 3 and not errors[-1] < _STALLED * errors[-3]
