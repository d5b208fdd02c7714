"""The smooth sides of a shape with sharp edges, each of which goes on beyond its edges.

Where a cut or a layer crosses an edge, three surfaces meet, and the point is found from their three levels.
"""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import RealArray, Vector
from geometry.shapes.cut_outline import side_of
from geometry.shapes.outline import Line, Outline, polygon
from geometry.shapes.placed import Placed, unturned
from geometry.shapes.primitives import Box, Prism
from geometry.shapes.shape import Shape
from geometry.shapes.wires import Wire


def _lines(shape: Shape) -> list[Line]:
    """The section of a box, a prism or a wire, or else the profile, if that is all straight."""
    outline: Outline | None = shape.outline
    if isinstance(shape, Box):
        x, y, _ = shape.half_size
        outline = polygon([(-x, -y), (x, -y), (x, y), (-x, y)], shape.rounding)
    elif isinstance(shape, Prism | Wire):
        outline = shape.section
    lines = [x for x in outline or () if isinstance(x, Line)]
    return lines if len(lines) == len(outline or ()) else []


@dataclass(frozen=True)
class Side:
    """One line of an uncut shape's profile or section. After those come a prism's bottom and top."""

    shape: Shape
    index: int | None
    """None for all of a surface that is not split."""

    @property
    def half_size(self) -> Vector:
        return self.shape.half_size

    def level(self, points: RealArray) -> RealArray:
        return self._levels(points)[0]

    def distance(self, points: RealArray) -> RealArray:
        """From the part between its edges, for points on the shape."""
        return self._levels(points)[1]

    def _levels(self, points: RealArray) -> tuple[RealArray, RealArray]:
        shape = self.shape
        if self.index is None:
            return (level := shape.level(points)), np.abs(level)
        while isinstance(shape, Placed):
            points = shape.to_base(points)
            shape = shape.base
        local, lines = points - shape.center, _lines(shape)
        if self.index >= len(lines):
            level = (1 if self.index > len(lines) else -1) * local[:, 2] - shape.half_size[2]
            return level, np.abs(level)
        line, flat = lines[self.index], local[:, :2]
        if isinstance(shape, Wire):
            flat = local[:, ::2]
        elif not isinstance(shape, Box | Prism):
            flat = np.stack([np.hypot(*flat.T), local[:, 2]], axis=1)
        return side_of(line, flat), np.linalg.norm(line.at(line.nearest(flat)) - flat, axis=1)


def sides(shape: Shape) -> list[Side]:
    plain = unturned(shape)
    count = len(_lines(plain))
    if not count:
        return [Side(shape, None)]
    return [Side(shape, index) for index in range(count + 2 * isinstance(plain, Box | Prism))]
