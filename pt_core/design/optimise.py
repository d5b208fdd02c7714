"""The best point of a box, by SciPy's optimisers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.stats import qmc

from geometry.arrays import RealArray
from geometry.errors import InputError, QnmError
from pt_core.design.goals import Goal
from pt_core.morph.continuation import Lost

_SCAN = 16
"""Points of the scan, for each parameter."""
# Further choices. They steer the cheap model's search, whose answer a full solve checks.
_ZERO = 1e-3  # a cost that has fallen to this share needs no scan
_PROBE = 0.1  # of the box: the step that tells whether a parameter can move
_LEAST_STEP = 1e-4  # of a finite difference, to stay above the model's noise
_FIT_PRECISION = 0.1  # of the precision that is asked for, like the next
_SEARCH_PRECISION = 0.3
_FIT_EVALUATIONS = 60
_SEARCH_EVALUATIONS = 300  # for each parameter


class Optimum(NamedTuple):
    x: RealArray
    cost: float
    refusals: list[QnmError]
    """Why some points of the box had no value."""


def search(
    goal: Goal,
    values: Callable[[RealArray], RealArray],
    x: RealArray,
    low: RealArray,
    high: RealArray,
    precision: float,
) -> Optimum:
    """The best point of a box: a scan, then a local search from x or from the scan's best.

    `values` may raise InputError where there is no shape, but not for every change of a parameter.
    """
    first = values(x)
    known = {x.tobytes(): first}
    size = max(np.abs(first).max(), 1e-300)
    refused: dict[bytes, QnmError] = {}

    def scaled(point: RealArray) -> RealArray:
        if (key := np.clip(point, low, high).tobytes()) not in known:
            try:
                known[key] = values(np.frombuffer(key))
            except (InputError, Lost) as error:
                refused[key] = error
                known[key] = first + (np.sign(first) if goal.least_squares else 1) * size
        return known[key] / size

    def cost(point: RealArray) -> float:
        return goal.cost(size * scaled(point))

    local = _fitted if goal.least_squares else _lowered
    best = x
    if goal.least_squares:
        # The nearest zero is the one to take, if there is one.
        best = local(scaled, x, low, high, precision)
        if cost(best) <= _ZERO * cost(x):
            return Optimum(best, cost(best), [])
    scan = min(low + (high - low) * qmc.Halton(len(x), scramble=False).random(_SCAN * len(x)), key=cost)
    if cost(scan) < cost(best) or not goal.least_squares:
        best = local(scaled, min(best, scan, key=cost), low, high, precision)
    # A parameter that the model cannot move at all would look as if it were at its optimum.
    for axis in np.eye(len(x)) if refused else ():
        sides = [
            y
            for y in np.clip(x + _PROBE * np.outer([-1, 1], axis * (high - low)), low, high)
            if (y != x).any()
        ]
        for y in sides:
            scaled(y)
        if all(y.tobytes() in refused for y in sides):
            raise refused[sides[0].tobytes()]
    return Optimum(best, cost(best), list(refused.values()))


def _fitted(
    residuals: Callable[[RealArray], RealArray],
    x: RealArray,
    low: RealArray,
    high: RealArray,
    precision: float,
) -> RealArray:
    # From 1, so that the optimiser's relative steps are steps of the parameters' own scales.
    fit = least_squares(
        lambda y: residuals(x + (y - 1)),
        np.ones(len(x)),
        bounds=(np.minimum(low - x + 1, 1), np.maximum(high - x + 1, 1)),
        method="dogbox",
        diff_step=max(precision, _LEAST_STEP),
        xtol=_FIT_PRECISION * precision,
        gtol=None,
        max_nfev=_FIT_EVALUATIONS,
    )
    return np.clip(x + (fit.x - 1), low, high)


def _lowered(
    cost: Callable[[RealArray], RealArray], x: RealArray, low: RealArray, high: RealArray, precision: float
) -> RealArray:
    first = (high - low).min() / _SCAN
    options = {
        "initial_tr_radius": first,
        "final_tr_radius": min(_SEARCH_PRECISION * precision, first),
        "maxfev": _SEARCH_EVALUATIONS * len(x),
    }
    found = minimize(lambda y: cost(y)[0], x, method="COBYQA", bounds=np.c_[low, high], options=options)
    # COBYQA moves a start that is near a bound, and so may miss that it was the best point.
    return min(x, np.clip(found.x, low, high), key=lambda y: cost(y)[0])
