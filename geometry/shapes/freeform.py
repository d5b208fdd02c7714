"""Shapes that no formula describes. A shell of curved triangles answers for them."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from geometry.arrays import IntArray, RealArray, Vector
from geometry.shapes.curved_surface import Shell
from geometry.shapes.shape import Shape
from geometry.simplex.reference_cell import lattice

_FINEST = 0.04
"""The smallest cell that a shape asks for, over its size. What is finer still enters the error estimate."""
# That and these are choices.
_SLOPE = 0.5
"""How fast the size may grow along the surface."""
_FAR = 0.2
"""Beyond this share of the least half size outside the bounding box, `level` is only a lower bound."""
_GENERIC_POINT, _GENERIC_OFFSET = (0.31, 0.27), 0.123
"""A point of a triangle on no line of symmetry, and a shift that keeps round numbers off a box's side."""
_REACH_STEPS = 24
"""Along each side of a triangle, in the search for the farthest point of a turned shape."""
_SHELL_ERROR = 2e-7
"""How far a shell's bounds may be off, over its size: twice OpenCASCADE's tolerance."""


@dataclass(frozen=True)
class Freeform(Shape):
    precision: ClassVar[float] = 1e-6

    @property
    @abstractmethod
    def shell(self) -> Shell:
        """The surface, about `center`."""

    @cached_property
    def half_size(self) -> Vector:
        x, y, z = (np.ptp(self.shell.bounds, axis=0) / 2).tolist()
        return x, y, z

    def _level(self, local: RealArray) -> RealArray:
        level = (np.abs(local) - self.half_size).max(axis=1)
        far = level > _FAR * min(self.half_size)
        # Most points of a plot lie well outside the bounding box, where a rough distance will do.
        level[far] = np.maximum(level[far], self.shell.clearance(local[far]))
        level[~far] = self.shell.feet(local[~far]).level
        return level

    def _surface_points(self) -> RealArray:
        middles = self.shell.everywhere(np.array([_GENERIC_POINT]))[0][:, 0]
        return np.vstack([np.unique(self.shell.corners.reshape(-1, 3), axis=0), middles])

    def _reach(self, direction: RealArray) -> float:
        points = self.shell.everywhere(lattice(2, _REACH_STEPS)[:, 1:] / _REACH_STEPS)[0]
        return float((points @ direction).max())

    def cell_sizes(self, turn: float, misfit: float, degree: int) -> tuple[RealArray, RealArray]:
        """Points, and the size there of a cell that bends by `turn` and strays by `misfit` of the size."""
        size = float(np.sqrt(min(self.half_size) * max(self.half_size)))
        points, sizes = self.shell.cell_sizes(turn, misfit * size, degree)
        largest = turn * max(self.half_size)
        sizes = np.clip(sizes, _FINEST * turn * size, largest)
        kept = _thinned(points, np.sqrt(sizes * sizes.min()), size)
        points, sizes = points[kept], sizes[kept]
        # Gmsh looks at the size only where it has points, and would step over a narrow valley.
        for i in _thinned(points, sizes, size):
            sizes = np.minimum(sizes, sizes[i] + _SLOPE * np.linalg.norm(points - points[i], axis=1))
        kept = _thinned(points, sizes, size)
        kept = kept[sizes[kept] < largest]
        return points[kept] + self.center, sizes[kept]

    def misfit(self, points: RealArray) -> RealArray:
        """How far the body that the user means may lie from these points of a mesh's surface."""
        return np.abs(self.level(points))

    @property
    def why_not_cut(self) -> str:
        """Why it can be neither turned nor cut, if so."""
        return ""

    @property
    def remedy(self) -> str:
        """What makes the `misfit` smaller."""
        return "Lower mesh_scale, and smooth out any kink or fine detail."


def _thinned(points: RealArray, sizes: RealArray, scale: float) -> IntArray:
    """The point with the smallest size in each box of about a third of that size."""
    order = np.argsort(np.round(sizes / scale, 6), kind="stable")
    octaves = np.floor(np.log2(sizes[order] / scale) + _GENERIC_OFFSET)[:, None]
    boxes = np.hstack([octaves, np.floor(2 * points[order] / (scale * 2**octaves) + _GENERIC_OFFSET)])
    return order[np.unique(boxes, axis=0, return_index=True)[1]]


def tidy(values: RealArray, size: float) -> RealArray:
    """Lengths that are round numbers but for the error of a shell, made round, so that planes coincide."""
    rounded = np.round(values, 4 - int(np.floor(np.log10(size))))
    return np.where(np.abs(rounded - values) < _SHELL_ERROR * size, rounded, values) + 0.0
