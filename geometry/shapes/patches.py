"""The surface of a built-in shape as a grid of smooth patches.

Rows run along the profile from the bottom up, with s. Columns run anticlockwise about z, with t.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError
from geometry.shapes.curved_surface import unit
from geometry.shapes.outline import NEGLIGIBLE, Arc, Outline, Segment, polygon, sample
from geometry.shapes.primitives import QUARTER, Box, Cylinder, Ellipsoid, Prism, Sphere
from geometry.shapes.shape import Shape

Patch = Callable[[RealArray, RealArray], tuple[RealArray, RealArray]]
"""From s and t in [0, 1] to points about the shape's centre, and outward normals: each (s, t, 3)."""

_AROUND = tuple(Arc((0, 0), 1, 1, i * QUARTER, (i + 1) * QUARTER) for i in range(4))


def _with_normals(segment: Segment, t: RealArray) -> tuple[RealArray, RealArray]:
    return segment.at(t), unit(segment.tangent(t)[:, ::-1] * (1, -1))


def _lifted(flat: RealArray, heights: RealArray) -> RealArray:
    return np.dstack([flat, np.broadcast_to(heights[:, None], flat.shape[:2])])


def _swept(
    rim: Segment, path: Segment, radius: float, s: RealArray, t: RealArray
) -> tuple[RealArray, RealArray]:
    """`rim` carried along `path`, which passes through its points with r = `radius`."""
    (section, normal), (track, outward) = _with_normals(rim, s), _with_normals(path, t)
    flat = track + (section[:, :1, None] - radius) * outward
    return _lifted(flat, section[:, 1]), _lifted(normal[:, :1, None] * outward, normal[:, 1])


def _stretched(patch: Patch, axes: RealArray, s: RealArray, t: RealArray) -> tuple[RealArray, RealArray]:
    points, normals = patch(s, t)
    return points * axes, unit(normals / axes)


def _fan(wall: Patch, hub: RealArray, top: bool, s: RealArray, t: RealArray) -> tuple[RealArray, RealArray]:
    """The flat sector from a point to the upper or lower rim of a wall."""
    rim = wall(np.array([float(top)]), t)[0]
    points = rim + (s if top else 1 - s)[:, None, None] * (np.append(hub, rim[0, 0, 2]) - rim)
    return points, np.broadcast_to((0.0, 0.0, 2 * top - 1.0), points.shape)


def _hub(section: Outline, rounding: float) -> RealArray:
    """A point of the flat top from which all of its rim is in sight."""
    from scipy.optimize import linprog

    parts = [_with_normals(segment, np.linspace(0, 1, 5)) for segment in section]
    points, normals = map(np.concatenate, zip(*parts, strict=True))
    size = np.abs(sample(section, 2)).max()
    room = ((points * normals).sum(axis=1) - rounding) / size
    best = linprog([0, 0, -1], np.column_stack([normals, np.ones(len(room))]), room, bounds=(None, None)).x
    if best[2] < -NEGLIGIBLE:
        raise InputError(
            "base is a prism with no point from which its whole polygon is in sight. "
            "Build it from overlapping prisms that have one, and displace those."
        )
    return np.zeros(2) if room.min() >= 0.5 * best[2] - NEGLIGIBLE else best[:2] * size


def patches(shape: Shape) -> list[list[Patch]]:
    if shape.outline is not None:
        return [[partial(_swept, rim, path, 1.0) for path in _AROUND] for rim in _in_order(shape.outline)]
    if isinstance(shape, Ellipsoid):
        axes = np.array(shape.semi_axes)
        return [[partial(_stretched, patch, axes) for patch in row] for row in patches(Sphere(1))]
    if not isinstance(shape, Box | Prism):
        raise InputError(
            f"base is a {type(shape).__name__}, whose surface cannot be displaced. "
            "Give the new section of a wire as a Polygon."
        )
    (x, y, z), rounding = shape.half_size, shape.rounding
    box = [(-x, -y), (x, -y), (x, y), (-x, y)]
    section = shape.section if isinstance(shape, Prism) else polygon(box, rounding)
    # The profile of a wider cylinder, less its flat ends.
    rims = _in_order(Cylinder(rounding + z, 2 * z, rounding).outline)[1:-1]
    walls: list[list[Patch]] = [[partial(_swept, r, path, rounding + z) for path in section] for r in rims]
    hub = _hub(section, rounding)
    bottom: list[Patch] = [partial(_fan, wall, hub, False) for wall in walls[0]]
    return [bottom, *walls, [partial(_fan, wall, hub, True) for wall in walls[-1]]]


def _in_order(outline: Outline) -> Outline:
    """The profile from the axis to the axis, or as it is if it is a loop."""
    ends = np.array([segment.at(np.array([0.0, 1.0])) for segment in outline])
    gaps = (
        np.linalg.norm(ends[:, 0] - np.roll(ends[:, 1], 1, axis=0), axis=1) > NEGLIGIBLE * np.abs(ends).max()
    )
    if gaps.sum() > 1:
        raise InputError("base has a closed cavity. Displace a solid body, and put a second one inside it.")
    return outline[gaps.argmax() :] + outline[: gaps.argmax()]
