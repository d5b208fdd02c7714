"""Polynomial interpolation over a box, of as high a degree along each side and diagonal as it needs.

The points are Leja's, so each new term takes one new value, and its size tells what is left.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray

MAX_DEGREE = 24
MAX_TERMS = 200
"""Both are choices. An interpolant that reaches either is not complete, and says so."""
_FASTEST_DECAY = 0.02
"""From one degree to the next. A choice: a term that is smaller still has most likely vanished by chance."""
_HUGE = 1e12
"""Stands in for an infinite size, so that it can decay."""


@cache
def _leja(first: float) -> RealArray:
    grid, points = 2 * np.cos(np.linspace(0, np.pi, 1001)), [first]
    while len(points) <= MAX_DEGREE:
        points.append(grid[np.abs(grid[:, None] - points).prod(axis=1).argmax()])
    return np.array(points)


def _least_size(degrees: IntArray, before: float) -> float:
    """What a term along one axis counts at least, since it may vanish by symmetry or by chance."""
    total = degrees.sum()
    if degrees.max() < total or total == 2:
        return 0.0
    return np.inf if total == 1 else _FASTEST_DECAY * min(before, _HUGE)


class Interpolant:
    """Of an array-valued function on a box around the origin, where it is exact."""

    def __init__(
        self,
        function: Callable[[RealArray], ComplexArray],
        low: RealArray,
        high: RealArray,
        size: Callable[[ComplexArray], float],
    ) -> None:
        """Terms are added until their `size` falls below 1."""
        self._middle, self._scale, count = (low + high) / 2, 4 / (high - low), len(low)
        self._points = np.array([_leja(float(x)) for x in -self._middle * self._scale]).reshape(
            count, MAX_DEGREE + 1
        )
        self._axes = np.arange(count)
        first = function(np.zeros(count))
        self._shape, self._terms = first.shape, first.reshape(1, -1)
        self._degrees = np.zeros((1, count), dtype=int)
        sizes = {(0,) * count: np.inf}
        closed: set[tuple[int, ...]] = set()
        while len(closed) < len(sizes) < MAX_TERMS:
            open_ = {x: value for x, value in sizes.items() if x not in closed}
            worst = max(open_, key=open_.__getitem__)
            if open_[worst] < 1:
                break
            closed.add(worst)
            for degrees in worst + np.eye(count, dtype=int):
                below = [tuple(x) for x in degrees - np.eye(count, dtype=int) if x.min() >= 0]
                is_new = tuple(degrees) not in sizes and degrees.max() <= MAX_DEGREE
                if is_new and all(x in sizes for x in below):
                    found = size(self._add(function, degrees))
                    sizes[tuple(degrees)] = max(found, _least_size(degrees, open_[worst]))
        self.is_complete = len(sizes) < MAX_TERMS and not (self._degrees == MAX_DEGREE).any()
        self.remainder = sum(value for x, value in sizes.items() if x not in closed) if count else 0.0
        """The `size` of the terms that were not looked beyond."""

    def __len__(self) -> int:
        return len(self._terms)

    def _products(self, s: RealArray) -> RealArray:
        factors = np.ones(self._points.shape)
        factors[:, 1:] = ((s - self._middle) * self._scale)[:, None] - self._points[:, :-1]
        return factors.cumprod(axis=1)

    def _add(self, function: Callable[[RealArray], ComplexArray], degrees: RealArray) -> ComplexArray:
        s = self._middle + self._points[self._axes, degrees] / self._scale
        s = np.where(degrees > 0, s, 0)
        surplus = function(s) - self(s)
        self._terms = np.vstack(
            [self._terms, surplus.ravel() / self._products(s)[self._axes, degrees].prod()]
        )
        self._degrees = np.vstack([self._degrees, degrees])
        return surplus

    def __call__(self, s: RealArray) -> ComplexArray:
        weights = self._products(s)[self._axes, self._degrees].prod(axis=1)
        return (weights @ self._terms.view(float)).view(complex).reshape(self._shape)
