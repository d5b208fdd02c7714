"""Carry the points of one shape's surface to another's, face to face and edge to edge."""

from dataclasses import fields
from functools import lru_cache
from typing import Any

import numpy as np

from geometry.arrays import TINY, BoolArray, RealArray
from geometry.shapes.outline import Outline, Segment
from geometry.shapes.placed import Placed, cut_pattern, is_cut, parts_of, unturned
from geometry.shapes.placed import slopes as slopes
from geometry.shapes.primitives import Box, Ellipsoid, Prism, Sphere, Spheroid
from geometry.shapes.shape import Shape
from geometry.shapes.wires import Circle, Ellipse, Polygon, Rectangle, Wire

_ROUND = Sphere | Spheroid | Ellipsoid | Circle | Ellipse
_ENDS, _MIDDLE = np.array([0.0, 1.0]), np.array([0.5])
_ON = 1e-7
"""How near to a seam a point on it lies, relative to the size of its shape: OpenCASCADE's tolerance."""
# These are choices.
_ON_AXIS, _NO_FLAT, _KINK = 1e-12, 1e-9, 1e-6
"""Only rounding lies below them: a relative radius, a flat part's relative length, a turn in radians."""
_BLENDS, _STEPS_EACH, _STEPS_LAST = 6, 2, 6
"""The blends between unlike shapes, and Newton's steps on each. Only on the last need they converge."""
_LEAST_SQUARED_SLOPE = 1e-2
"""Keeps a step short where the normals of the two shapes cancel."""


def _same_segments(old: Outline, new: Outline) -> bool:
    def same(a: Segment, b: Segment) -> bool:
        on_axis = (np.abs(x.at(_ENDS)[:, 0]) <= _ON_AXIS * np.abs(x.at(_ENDS)).max() for x in (a, b))
        forward = (a.tangent(_MIDDLE) * b.tangent(_MIDDLE)).sum() > 0
        return type(a) is type(b) and forward and (plane or np.array_equal(*on_axis))

    plane = min(segment.at(_MIDDLE)[0, 0] for segment in old) < 0
    return len(old) == len(new) and all(map(same, old, new))


def _flat_parts(shape: Box | Prism) -> list[bool]:
    """Whether the shape is rounded, and along which axes it has a straight part."""
    return [shape.rounding > 0, *(half > shape.rounding * (1 + _NO_FLAT) for half in shape.half_size)]


@lru_cache(maxsize=64)
def alike(old: Shape, new: Shape) -> bool:
    """Whether the two have the same faces and edges, so that a mesh of one can follow the other exactly."""
    if is_cut(old) or is_cut(new):
        pairs = zip(parts_of(old), parts_of(new), strict=False)
        return cut_pattern(old) == cut_pattern(new) and all(alike(a.shape, b.shape) for a, b in pairs)
    old, new = unturned(old), unturned(new)
    if _is_shifted(old, new) or (isinstance(old, _ROUND) and isinstance(new, _ROUND)):
        return True
    if isinstance(old, Box) and isinstance(new, Box):
        return _flat_parts(old) == _flat_parts(new)
    if isinstance(old, Prism) and isinstance(new, Prism):
        return _flat_parts(old)[::3] == _flat_parts(new)[::3] and _same_segments(old.section, new.section)
    if isinstance(old, Wire) and isinstance(new, Wire):
        return _same_segments(old.section, new.section)
    return old.outline is not None and new.outline is not None and _same_segments(old.outline, new.outline)


def _is_shifted(old: Shape, new: Shape) -> bool:
    if type(old) is not type(new):
        return False
    return all(
        getattr(old, x.name) == getattr(new, x.name) for x in fields(old) if x.compare and x.name != "center"
    )


def has_edges(shape: Shape) -> bool:
    """Whether the surface has a sharp edge or a tip. That of an imported shape is taken to have one."""
    if is_cut(shape):
        return True
    if isinstance(shape, Box | Prism | Rectangle | Polygon):
        return not shape.rounding
    if isinstance(base := getattr(shape, "base", None), Shape):
        return has_edges(base)
    if shape.outline is None:
        return not isinstance(shape, _ROUND)
    tangents = np.array([segment.tangent(_ENDS) for segment in shape.outline])
    tangents /= np.linalg.norm(tangents, axis=2, keepdims=True)
    before, after = np.roll(tangents[:, 1], 1, axis=0), tangents[:, 0].copy()
    # On the axis a profile meets its own mirror image.
    on_axis = np.array([x.at(_ENDS)[0, 0] for x in shape.outline]) <= _ON_AXIS * shape.half_size[0]
    kinks = np.where(on_axis, np.abs(before[:, 1]) + np.abs(after[:, 1]), np.abs(before - after).sum(axis=1))
    return bool((kinks > _KINK).any())


def carried(old: Shape, new: Shape, points: RealArray) -> tuple[RealArray, BoolArray]:
    """Where points (n, 3) of the old surface lie on the new one, and which are on a seam between faces.

    Between shapes that are `alike` the result is a smooth function of the new shape's sizes.
    Neither may be cut: each part of a cut shape carries its own faces.
    """
    # A turn about its own axis does not move a body of revolution.
    spun = isinstance(old, Placed) and isinstance(new, Placed) and old.matrix[2, 2] == new.matrix[2, 2] == 1
    if isinstance(old, Placed) and isinstance(new, Placed) and spun and old.outline and new.outline:
        old, new = (x.base.moved(x.anchor - x.base.center) for x in (old, new))
    if isinstance(old, Placed):
        return carried(old.base, new, old.to_base(points))
    if isinstance(new, Placed):
        moved, seams = carried(old, new.base, points)
        return new.from_base(moved), seams
    local, seams = points - old.center, np.zeros(len(points), dtype=bool)
    if not alike(old, new):
        return _flowed(old, new, points), seams
    if isinstance(old, _ROUND) and isinstance(new, _ROUND):
        local = local * np.divide(new.half_size, old.half_size)
    elif isinstance(old, Box) and isinstance(new, Box):
        local, ends = _rounded(old, new, local, slice(None))
        seams = ends.sum(axis=1) > (0 if old.rounding else 1)
    elif isinstance(old, Prism) and isinstance(new, Prism):
        scale = new.rounding / old.rounding if old.rounding else 1.0
        across, seams = _along(old.section, new.section, local[:, :2], scale)
        height, ends = _rounded(old, new, local[:, 2:], slice(2, None))
        local, seams = np.hstack([across, height]), seams | ends[:, 0]
    elif isinstance(old, Wire) and isinstance(new, Wire):
        local[:, ::2], seams = _along(old.section, new.section, local[:, ::2], 1.0)
    elif old.outline is not None and new.outline is not None:
        r = np.hypot(*local[:, :2].T)
        moved, seams = _along(old.outline, new.outline, np.stack([r, local[:, 2]], axis=1), 1.0)
        widening = moved[:, 0] / np.maximum(r, TINY)
        local = np.column_stack([local[:, :2] * widening[:, None], moved[:, 1]])
        local[r <= _ON_AXIS * old.half_size[0], :2] = 0
    return local + new.center, seams


def _rounded(old: Box | Prism, new: Box | Prism, local: RealArray, axes: slice) -> tuple[RealArray, Any]:
    """A rounded solid is a core plus a ball, and each is scaled by itself."""
    before, after = (np.maximum(np.subtract(x.half_size, x.rounding), 0)[axes] for x in (old, new))
    core, near = np.clip(local, -before, before), _ON * max(old.half_size)
    rim = (local - core) * (new.rounding / old.rounding if old.rounding else 1.0)
    at_ends = np.abs(np.abs(local) - before) <= near
    return core * (after / np.maximum(before, near)) + rim, at_ends


def _along(old: Outline, new: Outline, points: RealArray, scale: float) -> tuple[RealArray, BoolArray]:
    """Each point keeps its parameter on its segment. Its offset from there turns with it, times `scale`."""
    where = np.array([segment.nearest(points) for segment in old])
    offsets = np.array([points - segment.at(t) for segment, t in zip(old, where, strict=True)])
    nearest = (offsets**2).sum(axis=2).argmin(axis=0)
    moved, seams = np.empty_like(points), np.zeros(len(points), dtype=bool)
    for index in np.unique(nearest):
        own, (a, b) = nearest == index, (old[index], new[index])
        t = where[index, own]
        turn = (b.tangent(t) @ [1, 1j]) / (a.tangent(t) @ [1, 1j])
        offset = scale * (offsets[index, own] @ [1, 1j]) * turn / np.abs(turn)
        moved[own] = b.at(t) + np.stack([offset.real, offset.imag], axis=1)
        seams[own] = np.minimum(t, 1 - t) < _ON
    return moved, seams


def _flowed(old: Shape, new: Shape, points: RealArray) -> RealArray:
    """Stretch the old box onto the new one, then follow the normals of a blend of the two levels."""
    stretch = np.divide(new.half_size, old.half_size)
    points = new.center + (points - old.center) * stretch
    shares = np.arange(1, _BLENDS + 1) / _BLENDS
    for share in np.repeat(shares, [_STEPS_EACH] * (_BLENDS - 1) + [_STEPS_LAST]):
        before = old.center + (points - new.center) / stretch
        level = (1 - share) * old.level(before) + share * new.level(points)
        slope = (1 - share) * slopes(old, before) / stretch + share * slopes(new, points)
        squares = np.maximum((slope**2).sum(axis=1), _LEAST_SQUARED_SLOPE)
        points = points - slope * (level / squares)[:, None]
    return points
