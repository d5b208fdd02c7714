"""Shapes in a stack of flat slabs: everything that a mesh must follow."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.scene.endless import axis_and_sign
from geometry.scene.lattice import Lattice
from geometry.shapes.shape import Shape
from geometry.shapes.wires import is_wire

_COAXIAL = 1e-12
"""How far the axes of coaxial shapes may lie apart, over the scene's size. Chosen to allow only rounding."""
_EXTENDED_ASPECT = 2.0
"""A scene is flat or long if its longest side is this many times its shortest. A choice."""
_INSIDE_END = 1e-5
"""How far behind its end an endless body's section is read, over its length. Chosen above any precision."""


@dataclass(frozen=True)
class Scene:
    """Regions are numbered: first the shapes, then the slabs from the top down. A later shape wins."""

    shapes: tuple[Shape, ...]
    interfaces: tuple[float, ...] = ()
    """The heights of the planes between slabs, from the top down."""
    endless: tuple[tuple[int, str], ...] = ()
    """The shapes that run on for ever, each with the end from which it does, such as (0, "+x")."""
    lattice: Lattice | None = None
    """If there is one, the shapes are those of one cell. Their copies belong to the same regions."""

    @cached_property
    def boxes(self) -> RealArray:
        """The `bounds` of each shape, as drawn: (shapes, 2, 3)."""
        return np.array([shape.bounds for shape in self.shapes])

    @cached_property
    def surface_points(self) -> tuple[RealArray, ...]:
        return tuple(shape.surface_points() for shape in self.shapes)

    @cached_property
    def precision(self) -> float:
        return max(shape.precision for shape in self.shapes)

    @property
    def bounds(self) -> RealArray:
        """The lowest and the highest corner of the box around all shapes, shape (2, 3)."""
        return np.array([self.boxes[:, 0].min(axis=0), self.boxes[:, 1].max(axis=0)])

    @property
    def center(self) -> RealArray:
        return self.bounds.mean(axis=0)

    @cached_property
    def size(self) -> float:
        """Half the longest side of `bounds`."""
        return float(np.ptp(self.bounds, axis=0).max() / 2)

    def is_extended(self, wavelength: float) -> bool:
        """Whether a ball around it would be mostly empty, and that space would take many cells."""
        if self.lattice:
            return False
        sides = np.ptp(self.bounds, axis=0)
        is_slender = sides.max() > _EXTENDED_ASPECT * sides.min()
        return bool(self.endless or (is_slender and self.size > wavelength))

    @cached_property
    def is_axisymmetric(self) -> bool:
        """Whether all shapes are bodies of revolution about one vertical axis."""
        offsets = np.ptp([shape.center[:2] for shape in self.shapes], axis=0)
        revolved = all(shape.outline is not None for shape in self.shapes)
        upright = all(axis_and_sign(end)[0] == 2 for _, end in self.endless)
        return revolved and upright and not self.lattice and bool(offsets.max() <= _COAXIAL * self.size)

    @cached_property
    def is_planar(self) -> bool:
        """Whether all shapes are wires, so that nothing depends on y."""
        return all(map(is_wire, self.shapes))

    @property
    def crease(self) -> float:
        return max(shape.crease for shape in self.shapes)

    def slab_at(self, z: RealArray) -> IntArray:
        """The region of the slab at each height, whatever shape lies there."""
        return len(self.shapes) + (np.asarray(z)[..., None] < np.array(self.interfaces)).sum(axis=-1)

    def region_at(self, points: RealArray) -> IntArray:
        """The region of each point (n, 3)."""
        regions = self.slab_at(points[:, 2])
        if self.is_planar:
            points = points * (1, 0, 1)
        if self.lattice:
            for index in range(len(self.shapes)):
                regions[self._in_copy_of(index, points)] = index
            return regions
        for index, (shape, (low, high)) in enumerate(zip(self.shapes, self.whole_boxes, strict=True)):
            slack = shape.precision * self.size
            near = np.flatnonzero(((low - slack <= points) & (points <= high + slack)).all(axis=1))
            if len(near):
                # Beyond an endless end, the section just behind it decides.
                drawn = self.boxes[index]
                inset = _INSIDE_END * np.ptp(drawn, axis=0) * [[1], [-1]]
                limits = np.where(np.isinf([low, high]), drawn + inset, [[-np.inf], [np.inf]])
                regions[near[shape.level(np.clip(points[near], *limits)) < 0]] = index
        return regions

    def _in_copy_of(self, index: int, points: RealArray) -> BoolArray:
        assert self.lattice is not None
        shape, edges, across = self.shapes[index], self.lattice.edges, self.lattice.across
        nearest = points - np.round((points - shape.center) @ across.T) @ edges
        most = np.floor(np.abs(across) @ shape.half_size + 0.5).astype(int)
        inside = np.zeros(len(points), dtype=bool)
        for steps in product(*(range(-x, x + 1) for x in most)):
            moved = nearest + steps @ edges
            near = np.flatnonzero((np.abs(moved - shape.center) <= shape.half_size).all(axis=1))
            if len(near):
                inside[near] |= shape.level(moved[near]) < 0
        return inside

    @cached_property
    def whole_boxes(self) -> RealArray:
        """`boxes`, infinite at the endless ends."""
        boxes = self.boxes.copy()
        for index, end in self.endless:
            axis, sign = axis_and_sign(end)
            boxes[index, int(sign > 0), axis] = sign * np.inf
        return boxes

    def pairs_within(self, gap: float, slabs: bool = False) -> IntArray:
        """The pairs (i < j) of shapes, and if asked of slabs, whose boxes lie at most `gap` apart.

        In a lattice, a copy of one may be what is near the other.
        """
        boxes = self.whole_boxes
        if slabs:
            heights = [np.inf, *self.interfaces, -np.inf]
            layers = np.tile([[-np.inf], [np.inf]], (len(heights) - 1, 1, 3))
            layers[:, 0, 2], layers[:, 1, 2] = heights[1:], heights[:-1]
            boxes = np.concatenate([boxes, layers])
        low, high = boxes.transpose(1, 0, 2)
        pairs = []
        for i in range(len(boxes)):
            near = ((low[i] <= high[i + 1 :] + gap) & (low[i + 1 :] <= high[i] + gap)).all(axis=1)
            if self.lattice and i < len(self.shapes):
                near[: len(self.shapes) - i - 1] |= self._copies_near(i, gap)[i + 1 :]
            pairs += [(i, i + 1 + j) for j in np.flatnonzero(near)]
        return np.array(pairs, dtype=int).reshape(-1, 2)

    def _copies_near(self, index: int, gap: float) -> BoolArray:
        assert self.lattice is not None
        middles, halves = self.boxes.mean(axis=1), np.ptp(self.boxes, axis=1) / 2
        apart = middles - middles[index]
        apart -= np.round(apart @ self.lattice.across.T) @ self.lattice.edges
        ways = np.vstack([np.zeros(3), self.lattice.neighbours])[:, None]
        return np.asarray((np.abs(apart + ways) <= halves + halves[index] + gap).all(axis=2).any(axis=0))
