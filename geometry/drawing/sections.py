"""Plane sections of a scene's shapes, and the places where a section shows most."""

from typing import NamedTuple

import numpy as np

from geometry.arrays import RealArray
from geometry.scene.scene import Scene
from geometry.shapes.curved_surface import unit
from geometry.shapes.placed import slopes
from geometry.shapes.primitives import Prism
from geometry.shapes.shape import Shape

# These are choices.
_COARSEST, _MOST_HALVINGS = 12, 5
"""The cells along each side of a body's first grid, and how often they may be halved."""
_CELLS_IN_VIEW = 250
"""A body's grid is made about as fine as this many cells across the picture."""
_INSIDE = 1e-5
"""How far within a body's box its section is read, over its size, so that a face in the plane counts."""
_MOST_PAIRS, _GAP_STEPS = 12, 4
"""How many pairs of bodies, from the centre on, are searched for a gap, and the steps of each search."""
_TIE = 1.001
"""Distances are equal within this factor."""
_TOUCHING = 1e-6
"""A gap below this share of the scene's size is a contact."""


class Detail(NamedTuple):
    kind: str
    """A gap, a layer or a body."""
    width: float
    point: RealArray
    across: RealArray


def section(
    scene: Scene, index: int, normal: int, offset: float, view: RealArray
) -> tuple[RealArray, RealArray, RealArray] | None:
    """Grid lines along a plane's two axes, and a shape's level (second, first) on them, if it may lie there.

    `view` is the box of the picture. Each shape has a grid of its own, so that a small one stays sharp.
    """
    shape, whole, axes = scene.shapes[index], scene.whole_boxes[index], [x for x in range(3) if x != normal]
    inset = _INSIDE * np.array(shape.half_size)
    low, high = np.clip(whole, *view)[:, axes]
    if (
        not whole[0, normal] - inset[normal] <= offset <= whole[1, normal] + inset[normal]
        or (high <= low).any()
    ):
        return None
    inner = scene.boxes[index] + inset * [[1], [-1]]
    cells = _CELLS_IN_VIEW * (high - low).max() / np.ptp(view, axis=0)[axes].max()
    halvings = int(np.clip(np.ceil(np.log2(cells / _COARSEST)), 1, _MOST_HALVINGS))
    lines = np.linspace(low, high, _COARSEST * 2**halvings + 1).T

    def level(rows: RealArray, columns: RealArray, stride: int) -> RealArray:
        points = np.full((len(rows), 3), offset)
        points[:, axes] = np.column_stack([lines[0, stride * columns], lines[1, stride * rows]])
        return shape.level(np.clip(points, *inner))

    every = np.indices((_COARSEST + 1,) * 2).reshape(2, -1)
    levels = level(every[0], every[1], 2**halvings).reshape(_COARSEST + 1, -1)
    for stride in 2 ** np.arange(halvings)[::-1]:
        # A level changes no faster than the distance, so only points near the surface need a new value.
        for _ in range(2):
            levels = ((np.repeat(levels, 2, axis=0)[1:] + np.repeat(levels, 2, axis=0)[:-1]) / 2).T
        is_near = np.abs(levels) < 1.5 * stride * np.linalg.norm(lines[:, 1] - lines[:, 0])
        is_near[::2, ::2] = False
        if is_near.any():
            rows, columns = np.nonzero(is_near)
            levels[is_near] = level(rows, columns, stride)
    return lines[0], lines[1], levels


def tight_box(shape: Shape) -> RealArray:
    """Its `bounds`, but those of a prism are from before its corners were rounded."""
    if not isinstance(shape, Prism):
        return shape.bounds
    return np.array([[side * shape.reach(side * axis) for axis in np.eye(3)] for side in (-1, 1)])


def best_plane(scene: Scene, normal: int) -> float:
    """Through the centre, unless a plane through a body's centre meets more than twice as many bodies."""
    low, high = scene.boxes[:, :, normal].T
    offsets = np.append(scene.center[normal], (low + high) / 2)
    counts = ((low < offsets[:, None]) & (offsets[:, None] < high)).sum(axis=1)
    enough = offsets[2 * counts >= counts.max()]
    return float(enough[np.abs(enough - offsets[0]).argmin()])


def _gap(scene: Scene, first: int, second: int) -> Detail | None:
    """Between two surfaces that do not cross, side by side or one within the other."""
    one, other, points = scene.shapes[first], scene.shapes[second], scene.surface_points[first]
    if np.ptp(np.sign(levels := other.level(points))) > 0:
        return None
    # Between parallel faces many points are equally near, and their mean lies clear of the rims.
    here = there = points[np.abs(levels) <= _TIE * np.abs(levels).min()].mean(axis=0)[None]
    if abs(one.level(here)[0]) > np.abs(levels).min():
        here = there = points[np.abs(levels).argmin()][None]
    for _ in range(_GAP_STEPS):
        here = there - one.level(there)[:, None] * unit(slopes(one, there))
        there = here - other.level(here)[:, None] * unit(slopes(other, here))
    if np.linalg.norm(there - here) > 2 * np.abs(levels).min():
        return None  # the search strayed
    return Detail("gap", float(np.linalg.norm(there - here)), (here + there)[0] / 2, unit(there - here)[0])


def finest_detail(scene: Scene, widest: float) -> Detail | None:
    """The narrowest gap, layer or body that is found below this width."""
    up, details = np.eye(3)[2], []
    lowest = scene.boxes[:, 0, 2].argmin()
    foot = np.array(scene.shapes[lowest].center)
    for top, bottom in zip(scene.interfaces, scene.interfaces[1:], strict=False):
        details.append(Detail("layer", top - bottom, np.append(foot[:2], (top + bottom) / 2), up))
    for shape, box, points in zip(scene.shapes, scene.boxes, scene.surface_points, strict=True):
        axis = int(np.argmin(shape.half_size))
        details.append(Detail("body", 2 * shape.half_size[axis], np.array(shape.center), np.eye(3)[axis]))
        for side, end in zip((-1, 1), box[:, 2], strict=True):
            gaps = side * (np.array(scene.interfaces) - end)
            if len(gaps) and 0 < (gap := gaps[np.abs(gaps).argmin()]) < widest:
                tip = points[np.abs(points[:, 2] - points[(side * points[:, 2]).argmax(), 2]) < gap / 10]
                details.append(
                    Detail("gap", gap, np.append(tip[:, :2].mean(axis=0), end + side * gap / 2), up)
                )
    pairs = scene.pairs_within(widest)
    distances = np.linalg.norm(scene.boxes[pairs].mean(axis=(1, 2)) - scene.center, axis=1)
    for first, second in pairs[np.argsort(distances, kind="stable")[:_MOST_PAIRS]].tolist():
        details += filter(None, [_gap(scene, first, second)])
    fine = [x for x in details if _TOUCHING * scene.size < x.width < widest]
    return min(
        fine, key=lambda x: (float(f"{x.width:.6g}"), np.linalg.norm(x.point - scene.center)), default=None
    )
