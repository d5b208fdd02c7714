"""The surface of an uncut shape as flat triangles, near enough for a picture.

They run anticlockwise from outside. Where those of a flat face overlap, their signs cancel.
"""

from functools import singledispatch
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.shapes.curved_surface import unit
from geometry.shapes.freeform import Freeform
from geometry.shapes.outline import Line, Outline, polygon
from geometry.shapes.placed import Placed, slopes
from geometry.shapes.primitives import Box, Cylinder, Ellipsoid, Prism, Sphere
from geometry.shapes.shape import Shape
from geometry.simplex.reference_cell import lattice

_VOXELS = 40
"""Along each side of a shape that is known only by its level. A choice."""


def _from_grid(points: RealArray) -> RealArray:
    """Points (..., rows, columns, 3), whose rows rise and whose columns run anticlockwise."""
    a, b = points[..., :-1, :-1, :], points[..., :-1, 1:, :]
    c, d = points[..., 1:, 1:, :], points[..., 1:, :-1, :]
    return np.stack([a, b, c, a, c, d], axis=-2).reshape(-1, 3, 3)


def _along(outline: Outline, steps: int) -> list[tuple[RealArray, RealArray]]:
    """Points and outward normals on each segment."""
    stations = [np.linspace(0, 1, 2 if isinstance(x, Line) else steps + 1) for x in outline]
    return [(x.at(t), unit(x.tangent(t)[:, ::-1] * (1, -1))) for x, t in zip(outline, stations, strict=True)]


def _revolved(outline: Outline, steps: int) -> RealArray:
    angles = 2 * np.pi * (np.arange(4 * steps + 1) % (4 * steps)) / (4 * steps)
    around = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    rims = [points[:, None] for points, _ in _along(outline, steps)]
    return np.vstack([_from_grid(x[..., :1] * around + x[..., 1:] * (0, 0, 1)) for x in rims])


def _from_level(shape: Shape) -> RealArray:
    """The faces between voxels inside and outside, with their corners drawn onto the surface."""
    step = 2 * np.array(shape.half_size) / _VOXELS
    cells = np.moveaxis(np.indices([_VOXELS] * 3), 0, -1)
    inside = shape.level(shape.bounds[0] + step * (cells.reshape(-1, 3) + 0.5)) < 0
    inside, faces = np.pad(inside.reshape(cells.shape[:3]), 1).astype(int), []
    for axis in range(3):
        u, v = np.roll(np.eye(3), -axis - 1, axis=0)[:2]
        for sign, square in ((-1, [[0 * u, u], [v, u + v]]), (1, [[0 * u, v], [u, u + v]])):
            first = np.argwhere(np.diff(inside, axis=axis) == sign) - u - v
            faces.append(_from_grid(first[:, None, None] + np.array(square)))
    points = shape.bounds[0] + step * np.vstack(faces).reshape(-1, 3)
    return (points - shape.level(points)[:, None] * slopes(shape, points)).reshape(-1, 3, 3)


@singledispatch
def triangles(shape: Shape, steps: int) -> RealArray:
    """Shape (n, 3, 3), with `steps` to a quarter circle. A shape with no rule is drawn from its level."""
    return _from_level(shape) if shape.outline is None else _revolved(shape.outline, steps) + shape.center


@triangles.register
def _ellipsoid(shape: Ellipsoid, steps: int) -> RealArray:
    return _revolved(Sphere(1).outline, steps) * shape.semi_axes + shape.center


@triangles.register(Box)
@triangles.register(Prism)
def _extruded(shape: Any, steps: int) -> RealArray:
    (x, y, z), rounding, steps = shape.half_size, shape.rounding, steps // 3 + 1
    box = [(-x, -y), (x, -y), (x, y), (-x, y)]
    section = shape.section if isinstance(shape, Prism) else polygon(box, rounding)
    track, outward = map(np.vstack, zip(*_along(section, steps), strict=True))
    # The profile of a wider cylinder, less its flat ends.
    rim = np.vstack([x for x, _ in _along(Cylinder(rounding + z, 2 * z, rounding).outline, steps)])[1:-1]
    flat = track + (rim[:, :1, None] - rounding - z) * outward
    wall = np.dstack([flat, np.broadcast_to(rim[:, 1:], flat.shape[:2])])
    hubs = np.broadcast_to((0, 0, z), wall[:1].shape)
    return _from_grid(np.vstack([-hubs, wall, hubs])) + shape.center


@triangles.register
def _freeform(shape: Freeform, steps: int) -> RealArray:
    if shape.outline is not None:
        return triangles.dispatch(Shape)(shape, steps)
    if shape.shell.degree == 1:
        return shape.shell.corners + shape.center
    cuts = steps // 8 + 2
    own = lattice(2, cuts)[:, 1:]
    number = {(i, j): index for index, (i, j) in enumerate(own.tolist())}
    pieces = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in number]
    pieces += [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in number]
    table = [[number[x] for x in piece] for piece in pieces if set(piece) <= number.keys()]
    return shape.shell.everywhere(own / cuts)[0][:, table].reshape(-1, 3, 3) + shape.center


@triangles.register
def _placed(shape: Placed, steps: int) -> RealArray:
    return shape.from_base(triangles(shape.base, steps))
