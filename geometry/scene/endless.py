"""Bodies that run on for ever from a flat end, and so out through the PML, as a waveguide does."""

from collections.abc import Sequence

import numpy as np

from geometry.errors import InputError
from geometry.shapes.shape import Shape
from geometry.shapes.wires import is_wire

ENDS = ("-x", "+x", "-y", "+y", "-z", "+z")
_DEPTH = 1e-4
"""How far behind an end its side walls are sought, over the least half size. Chosen far below any fillet."""
_MOST_FLARE = 0.9
"""The sine of the angle by which a wall may lean away from an end. On a rounded rim it is 1."""


def axis_and_sign(end: str) -> tuple[int, int]:
    axis, upper = divmod(ENDS.index(end), 2)
    return axis, 2 * upper - 1


def is_flat_end(shape: Shape, end: str) -> bool:
    """Whether the shape has a flat face on that side of its bounding box."""
    axis, sign = axis_and_sign(end)
    points = _end_points(shape, axis, sign)
    if len(points) < 3:
        return False
    return bool(np.linalg.matrix_rank(points - points[0], tol=_DEPTH * min(shape.half_size)) == 2)


def _end_points(shape: Shape, axis: int, sign: int) -> np.ndarray:
    points = shape.surface_points()
    misses = np.abs(points[:, axis] - shape.bounds[int(sign > 0), axis])
    return points[misses <= shape.precision * max(shape.half_size)]


def endless_ends(shape: Shape, asked: str | Sequence[str]) -> tuple[str, ...]:
    """The members of `ENDS` that a user's words name. "x" stands for both "-x" and "+x"."""
    words = asked if isinstance(asked, list | tuple) else [asked]
    named: set[str] = set()
    for word in words:
        text = word.strip().lower().replace("−", "-") if isinstance(word, str) else ""
        if not (ends := {end for end in ENDS if text in (end, end[1], end[::-1])}):
            raise InputError(
                f'endless cannot be {word!r}. Name an axis, as in "x", or one way along it, as in "-z".'
            )
        named |= ends
    if named and is_wire(shape):
        raise InputError("endless is for finite shapes. A wire has no end along y: for a sheet, use a layer.")
    if len({end[1] for end in named}) > 1:
        raise InputError("endless names two axes. A body runs along one: for a sheet, use a layer.")
    for end in sorted(named):
        axis, sign = axis_and_sign(end)
        depth = _DEPTH * min(shape.half_size)
        behind = _end_points(shape, axis, sign) - sign * depth * np.eye(3)[axis]
        if not is_flat_end(shape, end) or shape.level(behind).max() < -_MOST_FLARE * depth:
            raise InputError(
                f'endless has "{end}", but the body has no flat end with a sharp rim on that side. '
                "That face is what runs on: use a box, a cylinder or a prism without rounding."
            )
    return tuple(end for end in ENDS if end in named)
