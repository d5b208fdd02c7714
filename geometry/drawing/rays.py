"""What is seen of a scene along parallel rays, one for each pixel.

All rays lie end to end on one number line: a number's whole part is the pixel, and the rest is the depth.
A solid is then a set of stretches of that line, and cuts and overlaps are a matter of counting.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.drawing.triangles import triangles
from geometry.scene.scene import Scene
from geometry.shapes.curved_surface import unit
from geometry.shapes.placed import Placed, is_cut
from geometry.shapes.primitives import Box
from geometry.shapes.shape import Shape

NOTHING = -1
# These are choices.
_OFF_CENTRE = np.array([0.5037, 0.4911])
"""Where a ray passes through its pixel: not in the middle, where it would run along edges."""
_SLIVER = 1e-8
"""A shorter stretch, over the depth of the view, lies between faces that coincide."""
_BEYOND = 0.1
"""How far the box that cuts a quarter away reaches out of the view, over its size."""
_MOST_STEPS, _FEWEST_STEPS = 24, 4
"""Of a quarter circle."""
_MOST_CROSSINGS = 1_500_000
"""With more, a picture gets fewer pixels. This many take about a second."""


def corners_of(bounds: RealArray) -> RealArray:
    return np.array(list(product(*bounds.T)))


@dataclass(frozen=True, eq=False)
class Camera:
    bounds: RealArray
    """The box that is in view."""
    pixels: int
    """Along the longer side of the picture."""
    azimuth: float = np.radians(-58)
    elevation: float = np.radians(27)

    @cached_property
    def axes(self) -> RealArray:
        """Rightward, upward and away from the eye."""
        flat = np.array([np.cos(self.azimuth), np.sin(self.azimuth), 0])
        away = -np.cos(self.elevation) * flat - (0, 0, np.sin(self.elevation))
        right = np.cross((0, 0, 1), flat)
        return np.array([right, np.cross(right, away), away])

    @cached_property
    def _frame(self) -> tuple[RealArray, RealArray]:
        """The origin and the units of `project`. Depths stay clear of 0 and 1."""
        seen = corners_of(self.bounds) @ self.axes.T
        width, height, depth = np.ptp(seen, axis=0)
        pixel = max(width, height) / self.pixels
        return seen.min(axis=0) - (pixel, pixel, depth), np.array([pixel, pixel, 3 * depth])

    @property
    def pixel(self) -> float:
        return float(self._frame[1][0])

    @cached_property
    def size(self) -> tuple[int, int]:
        """The columns and the rows."""
        columns, rows, _ = self.project(corners_of(self.bounds)).max(axis=0).astype(int) + 2
        return int(columns), int(rows)

    def project(self, points: RealArray) -> RealArray:
        """The column, the row and the depth."""
        return (points @ self.axes.T - self._frame[0]) / self._frame[1]

    def point(self, places: RealArray) -> RealArray:
        """Where places on the rays lie in space."""
        rows, columns = np.divmod(np.floor(places), self.size[0])
        seen = np.column_stack([columns + _OFF_CENTRE[0], rows + _OFF_CENTRE[1], places % 1])
        return (seen * self._frame[1] + self._frame[0]) @ self.axes


class Crossings(NamedTuple):
    places: RealArray
    steps: IntArray
    """+1 into a solid, and −1 out of it."""
    normals: RealArray


class Picture(NamedTuple):
    """Each array has a row for each row of pixels, from the bottom up."""

    camera: Camera
    regions: IntArray
    normals: RealArray
    """Towards the eye."""
    points: RealArray
    is_cut_open: bool


def _ranges(low: RealArray, high: RealArray, count: int) -> tuple[IntArray, IntArray]:
    """The whole numbers in each [low, high) within [0, count), and the range that each is from."""
    first, last = (np.clip(np.ceil(x), 0, count).astype(int) for x in (low, high))
    lengths = np.maximum(last - first, 0)
    owners = np.repeat(np.arange(len(first)), lengths)
    return np.arange(len(owners)) + (first - np.cumsum(lengths) + lengths)[owners], owners


def _through(corners: RealArray, camera: Camera) -> Crossings:
    """Where the rays pass through triangles, found row by row."""
    normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    seen = camera.project(corners) - (*_OFF_CENTRE, 0)
    seen = np.take_along_axis(seen, np.argsort(seen[:, :, 1])[..., None], axis=1)
    rows, own = _ranges(seen[:, 0, 1], seen[:, 2, 1], camera.size[1])
    low, middle, high = seen[own].swapaxes(0, 1)
    is_lower = (rows < middle[:, 1])[:, None]
    sides = (low, high), (np.where(is_lower, low, middle), np.where(is_lower, middle, high))
    one, other = (a + (b - a) * ((rows - a[:, 1]) / (b[:, 1] - a[:, 1]))[:, None] for a, b in sides)
    columns, span = _ranges(np.minimum(one, other)[:, 0], np.maximum(one, other)[:, 0], camera.size[0])
    share = (columns - one[span, 0]) / (other - one)[span, 0]
    depths = np.clip(one[span, 2] + share * (other - one)[span, 2], 0.01, 0.99)
    steps, own = np.where(normals @ camera.axes[2] < 0, 1, -1), own[span]
    return Crossings(rows[span] * camera.size[0] + columns + depths, steps[own], normals.astype("f4")[own])


def _solid(parts: Sequence[Crossings], least: int = 1) -> Crossings:
    """The crossings, in order, into and out of where the steps add up to `least` or more."""
    places, steps, normals = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(places, kind="stable")
    pixels, totals = places[order].astype(int), np.cumsum(steps[order])
    # A ray that slips between two triangles must not spoil those after it.
    is_last = np.diff(pixels, append=-1) != 0
    before = np.append(0, totals[is_last])[np.cumsum(is_last) - is_last]
    changes = np.diff(((totals - before >= least) & ~is_last).astype(int), prepend=0)
    kept = np.flatnonzero(changes)
    return Crossings(places[order[kept]], changes[kept], normals[order[kept]])


def _crossings(shape: Shape, camera: Camera, reach: RealArray | None = None) -> Crossings:
    """`reach` is a box to whose sides an endless body's ends are drawn out."""
    if isinstance(shape, Placed) and is_cut(shape):
        # A cut body that is then turned has its cuts in `parts`.
        operands = [(shape.whole, 1), *shape.tools] if shape.is_cut else list(shape.parts)
        parts = [(_crossings(x, camera), sign) for x, sign in operands]
        signed = [x._replace(steps=sign * x.steps) for x, sign in parts]
        return _solid(signed, sum(sign > 0 for _, sign in parts))
    steps = int(np.clip(max(shape.half_size) / camera.pixel / 3, _FEWEST_STEPS, _MOST_STEPS))
    corners = triangles(shape, steps)
    if reach is not None:
        for end, far in zip(shape.bounds, reach, strict=True):
            corners = np.where(np.abs(corners - end) < shape.precision * max(shape.half_size), far, corners)
    return _solid([_through(corners, camera)])


def _box(low: RealArray, high: RealArray) -> Box:
    return Box(tuple(high - low), center=tuple((low + high) / 2))


def _first_seen(solids: Sequence[tuple[int, Crossings]], size: int) -> tuple[IntArray, RealArray, RealArray]:
    """The label, place and normal at which each ray first meets a label but `NOTHING`. A later solid wins."""
    places = np.concatenate([x.places for _, x in solids])
    order = np.argsort(places, kind="stable")
    places, labels = places[order], np.full(len(order), NOTHING)
    for label, own in solids:
        ends = np.searchsorted(places, own.places)
        labels[_ranges(ends[::2], ends[1::2], len(places))[0]] = label
    hits = np.flatnonzero((labels[:-1] != NOTHING) & (np.diff(places) > _SLIVER))
    hits = hits[np.diff(places[hits].astype(int), prepend=-1) != 0]
    pixels = places[hits].astype(int)
    seen, where, normals = np.full(size, NOTHING), np.arange(size) + 0.5, np.zeros((size, 3))
    seen[pixels], where[pixels] = labels[hits], places[hits]
    normals[pixels] = np.concatenate([x.normals for _, x in solids])[order[hits]]
    return seen, where, normals


def _is_met(body: Crossings, ends: RealArray) -> bool:
    """Whether a ray ends on the body's surface. The `ends` are in order."""
    after = np.append(ends, np.inf)[np.searchsorted(ends, body.places - _SLIVER)]
    return bool((after < body.places + _SLIVER).any())


def picture(scene: Scene, bounds: RealArray, is_clear: BoolArray, pixels: int) -> Picture:
    """The scene within `bounds`, seen through the regions that are clear.

    The quarter towards the eye is cut away if that shows a body which is hidden otherwise.
    """
    camera, count = Camera(bounds, pixels), len(scene.shapes)
    areas = sum(np.ptp(camera.project(corners_of(box))[:, :2], axis=0).prod() for box in scene.boxes)
    camera = Camera(bounds, int(pixels * min(1, np.sqrt(_MOST_CROSSINGS / areas))))
    heights = np.clip([np.inf, *scene.interfaces, -np.inf], *bounds[:, 2])
    solids = []
    # Slabs that touch are one block, whose layers are told apart by height afterwards.
    for clear, group in groupby(range(len(heights) - 1), lambda slab: is_clear[count + slab]):
        slabs, (low, high) = list(group), bounds.copy()
        low[2], high[2] = heights[slabs[-1] + 1], heights[slabs[0]]
        if not clear and high[2] > low[2]:
            solids.append((count, _crossings(_box(low, high), camera)))
    reaches = np.clip(scene.whole_boxes, *bounds)
    bodies = [_crossings(x, camera, reach) for x, reach in zip(scene.shapes, reaches, strict=True)]
    solids += [(NOTHING if is_clear[index] else index, x) for index, x in enumerate(bodies)]
    columns, rows = camera.size
    regions, places, normals = _first_seen(solids, columns * rows)
    hidden, is_cut_open = [x for x in bodies if not _is_met(x, places[regions != NOTHING])], False
    if hidden:
        low, high = bounds + _BEYOND * np.ptp(bounds, axis=0) * [[-1], [1]]
        low[0], high[1] = scene.center[:2]
        opened = _first_seen([*solids, (NOTHING, _crossings(_box(low, high), camera))], columns * rows)
        met = opened[1][opened[0] != NOTHING]
        # On the cut faces, a ray ends within a body.
        if is_cut_open := any(_is_met(x, met) or (np.searchsorted(x.places, met) % 2).any() for x in hidden):
            regions, places, normals = opened
    normals *= -np.sign(normals @ camera.axes[2])[:, None]
    points, in_slab = camera.point(places + _SLIVER), regions == count
    regions[in_slab] = scene.slab_at(points[in_slab, 2])
    grids = (
        regions.reshape(rows, columns),
        normals.reshape(rows, columns, 3),
        points.reshape(rows, columns, 3),
    )
    return Picture(camera, *grids, is_cut_open)
