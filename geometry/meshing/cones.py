"""The lower envelope of many cones, at a cost per point that hardly grows with their number."""

import math

import numpy as np

from geometry.arrays import TINY, RealArray

# Both are choices of speed only: the values do not depend on them.
_FEW = 1000
"""So many cones are compared in about the time that one NumPy call takes to start."""
_DEEPEST = 7
"""How often a cube may be halved."""


class _Cube:
    """A cube of an octree, with the cones that can be the lowest somewhere in it."""

    def __init__(self, centre: tuple[float, ...], half: float, depth: int, cones: RealArray) -> None:
        self.centre, self.half, self.depth, self.cones = centre, half, depth, cones
        self.is_leaf = cones.shape[1] <= _FEW or depth == _DEEPEST
        # |p − x|² = |p|² − 2 p·x + |x|², which is quick for the one x of each call.
        points = cones[:3]
        self.terms = np.vstack([-2 * points, np.ones_like(cones[3]), (points**2).sum(axis=0)])
        self._children: dict[tuple[bool, ...], _Cube] = {}

    def child(self, sides: tuple[bool, ...], slope: float) -> "_Cube":
        if sides not in self._children:
            half = self.half / 2
            centre = tuple(x + (half if up else -half) for x, up in zip(self.centre, sides, strict=True))
            offsets, tips = np.abs(self.cones[:3] - np.array(centre)[:, None]), self.cones[3]
            lowest = tips + slope * np.linalg.norm(np.maximum(offsets - half, 0), axis=0)
            highest = tips + slope * np.linalg.norm(offsets + half, axis=0)
            kept = np.ascontiguousarray(self.cones[:, lowest <= highest.min()])
            self._children[sides] = _Cube(centre, half, self.depth + 1, kept)
        return self._children[sides]


class Cones:
    """Each cone has a size at its tip, and grows by `slope` with the distance from there."""

    def __init__(self, slope: float, reach: float, stride: float = 0.0) -> None:
        """`least` may be asked within `reach` of the origin along each axis.

        It repeats its last answer at a point that lies within `stride` times that answer of the last one.
        """
        self._slope, self._reach, self._stride = slope, reach, stride
        self._last = (0.0, 0.0, 0.0), 0.0
        self._added = [np.empty((4, 0))]
        self._root: _Cube | None = None

    def add(self, points: RealArray, sizes: RealArray) -> None:
        self._added.append(np.vstack([points.T, sizes]))
        self._root, self._last = None, ((0.0, 0.0, 0.0), 0.0)

    def least(self, x: float, y: float, z: float) -> float:
        where, size = self._last
        if not math.dist(where, (x, y, z)) < self._stride * size:
            size = self._least(x, y, z)
            self._last = (x, y, z), size
        return size

    def _distinct(self) -> RealArray:
        """Each cone once. With a stride, the lowest of those whose tips lie about two strides apart."""
        cones = np.hstack(self._added)
        if not self._stride:
            return np.unique(cones, axis=1)
        cones = cones[:, np.argsort(cones[3], kind="stable")]
        octaves = np.ceil(np.log2(np.maximum(cones[3], TINY)))
        boxes = np.vstack([octaves, np.round(cones[:3] / (2 * self._stride * 2**octaves))])
        return cones[:, np.unique(boxes, axis=1, return_index=True)[1]]

    def _least(self, x: float, y: float, z: float) -> float:
        if self._root is None:
            self._root = _Cube((0.0, 0.0, 0.0), self._reach, 0, self._distinct())
        cube = self._root
        while not cube.is_leaf:
            a, b, c = cube.centre
            cube = cube.child((x > a, y > b, z > c), self._slope)
        squares = np.dot((x, y, z, x * x + y * y + z * z, 1.0), cube.terms)
        heights = cube.cones[3] + self._slope * np.sqrt(np.abs(squares))
        return float(heights[heights.argmin()]) if len(heights) else np.inf
