"""Shapes in a stack of flat slabs: everything that a mesh must follow."""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import IntArray, RealArray
from geometry.shapes.primitives import Shape

_COAXIAL = 1e-12
"""How far the axes of coaxial shapes may lie apart, over the scene's size. Chosen to allow only rounding."""


@dataclass(frozen=True)
class Scene:
    """Regions are numbered: first the shapes, then the slabs from the top down. A later shape wins."""

    shapes: tuple[Shape, ...]
    interfaces: tuple[float, ...] = ()
    """The heights of the planes between slabs, from the top down."""

    @property
    def bounds(self) -> RealArray:
        """The lowest and the highest corner of the box around all shapes, shape (2, 3)."""
        corners = np.concatenate([shape.bounds for shape in self.shapes])
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @property
    def center(self) -> RealArray:
        return self.bounds.mean(axis=0)

    @property
    def size(self) -> float:
        """Half the longest side of `bounds`."""
        return float(np.ptp(self.bounds, axis=0).max() / 2)

    @property
    def is_axisymmetric(self) -> bool:
        """Whether all shapes are bodies of revolution about one vertical axis."""
        offsets = np.ptp([shape.center[:2] for shape in self.shapes], axis=0)
        revolved = all(shape.outline is not None for shape in self.shapes)
        return revolved and bool(offsets.max() <= _COAXIAL * self.size)

    @property
    def crease(self) -> float:
        return max(shape.crease for shape in self.shapes)

    def slab_at(self, z: RealArray) -> IntArray:
        """The region of the slab at each height, whatever shape lies there."""
        return len(self.shapes) + (np.asarray(z)[..., None] < np.array(self.interfaces)).sum(axis=-1)

    def region_at(self, points: RealArray) -> IntArray:
        """The region of each point (n, 3)."""
        regions = self.slab_at(points[:, 2])
        for index, shape in enumerate(self.shapes):
            regions[shape.level(points) < 0] = index
        return regions
