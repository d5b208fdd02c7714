"""Closed plane curves of lines, elliptic arcs and splines: profiles, and the sections of prisms."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from geometry.arrays import TINY, RealArray
from geometry.errors import InputError
from geometry.simplex.row_groups import loops

Point = tuple[float, float]

# All are choices.
NEGLIGIBLE = 1e-9
"""A relative length or area that counts as none: above rounding, and below anything that can be meshed."""
ROUNDING, _COORDINATE_ROUNDING = 1e-12, 1e-14
"""The relative errors that are allowed a computed length, and a coordinate."""
_NEWTON_STEPS = 8
"""For the nearest point of a curve. The search starts close by."""
_SPLINE_SAMPLES = 2001
"""In the search for a spline's farthest point, which is then right to about 1e-7 of its length."""
_LEAST_SLOPE = 0.05
"""Near a centre of curvature Newton's divisor vanishes. It is kept above this share of a straight line's."""


@dataclass(frozen=True)
class Line:
    start: Point
    end: Point

    def at(self, t: RealArray) -> RealArray:
        """The points at parameters t in [0, 1], shape (n, 2)."""
        return np.add(self.start, np.multiply.outer(t, np.subtract(self.end, self.start)))

    def tangent(self, t: RealArray) -> RealArray:
        """The derivative of `at`."""
        return np.multiply.outer(np.ones_like(t), np.subtract(self.end, self.start))

    def nearest(self, points: RealArray) -> RealArray:
        """The parameter of the closest point to each of `points`."""
        along = np.subtract(self.end, self.start)
        return np.clip((points - self.start) @ along / (along @ along), 0, 1)


@dataclass(frozen=True)
class Arc:
    """centre + (a cos θ, b sin θ), for θ from `first` to `last`, less than half a turn apart."""

    centre: Point
    a: float
    b: float
    first: float
    last: float

    def _angle(self, t: RealArray) -> RealArray:
        return self.first + np.asarray(t) * (self.last - self.first)

    def at(self, t: RealArray) -> RealArray:
        angle = self._angle(t)
        return np.stack([self.a * np.cos(angle), self.b * np.sin(angle)], axis=-1) + self.centre

    def tangent(self, t: RealArray) -> RealArray:
        angle = self._angle(t)
        return (self.last - self.first) * np.stack([-self.a * np.sin(angle), self.b * np.cos(angle)], axis=-1)

    def nearest(self, points: RealArray) -> RealArray:
        offset, span = points - self.centre, self.last - self.first
        if self.a == self.b:
            turn = np.arctan2(offset[:, 1], offset[:, 0]) - (self.first + span / 2)
            return np.clip(0.5 + ((turn + np.pi) % (2 * np.pi) - np.pi) / span, 0, 1)
        return _nearest(self, points, 33, lambda t: span**2 * (self.centre - self.at(t)))


@dataclass(frozen=True, eq=False)
class Spline:
    curve: Any
    """A SciPy BSpline from [0, 1] into the plane."""

    def at(self, t: RealArray) -> RealArray:
        return self.curve(t)

    def tangent(self, t: RealArray) -> RealArray:
        return self.curve(t, 1)

    def nearest(self, points: RealArray) -> RealArray:
        return _nearest(self, points, 4 * len(self.curve.c), lambda t: self.curve(t, 2))


Segment = Line | Arc | Spline
Outline = tuple[Segment, ...]
"""Segments end to end, anticlockwise. A profile leaves out its part on the axis."""


def _nearest(segment: Segment, points: RealArray, count: int, bend: Callable[..., RealArray]) -> RealArray:
    """By Newton's method from the best of `count` points. `bend` is the derivative of the tangent."""
    from scipy.spatial import cKDTree

    grid = np.linspace(0, 1, count)
    t = grid[cKDTree(segment.at(grid)).query(points)[1]]
    for _ in range(_NEWTON_STEPS):
        offset, along = points - segment.at(t), segment.tangent(t)
        speed = (along**2).sum(axis=1)
        slope = speed - (offset * bend(t)).sum(axis=1)
        step = (offset * along).sum(axis=1) / np.maximum(slope, _LEAST_SLOPE * speed)
        t = np.clip(t + np.clip(step, -grid[1], grid[1]), 0, 1)
    return t


def _cross(u: RealArray, v: RealArray) -> RealArray:
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]


def signed_distance(outline: Outline, points: RealArray) -> RealArray:
    """The distance of points (n, 2) from the outline, negative inside."""
    distances, sides = [], []
    for segment in outline:
        t = segment.nearest(points)
        offset, along = points - segment.at(t), segment.tangent(t)
        distances.append(np.linalg.norm(offset, axis=1))
        sides.append(_cross(offset, along) / np.linalg.norm(along, axis=1))
    distance = np.min(distances, axis=0)
    # Next to a corner two segments are equally near, and only the sum of their normals tells the side.
    nearest = np.array(distances) <= distance * (1 + ROUNDING) + _COORDINATE_ROUNDING * np.abs(points).max(
        initial=0
    )
    return distance * np.sign((np.array(sides) * nearest).sum(axis=0))


def simple_polygon(name: str, corners: Sequence[Point]) -> RealArray:
    """The corners anticlockwise, with no repeats. Refuses a polygon that crosses or touches itself."""
    points = np.array(corners, dtype=float).reshape(-1, 2)
    slack = NEGLIGIBLE * np.ptp(points, axis=0).max() if len(points) else 0
    points = points[np.abs(points - np.roll(points, -1, axis=0)).max(axis=1) > slack]
    if len(points) < 3:
        raise InputError(f"{name} needs at least three different points.")
    along = np.roll(points, -1, axis=0) - points
    to_start = _cross(along[:, None], points[None] - points[:, None])
    straddles = to_start * np.roll(to_start, -1, axis=1) < 0
    if (crossing := np.argwhere(straddles & straddles.T)).size:
        first, second = (points[i].tolist() for i in crossing[0])
        raise InputError(
            f"{name} crosses itself, on the sides that start at {first} and {second}. "
            "List the points in order around the shape."
        )
    area = _cross(points, along).sum() / 2
    if abs(area) <= NEGLIGIBLE * np.ptp(points, axis=0).max() ** 2:
        raise InputError(f"{name} encloses no area. Give points that do not lie on one line.")
    for i, (start, end) in enumerate(zip(points, np.roll(points, -1, axis=0), strict=True)):
        others, side = np.roll(points, -i, axis=0)[2:], Line(tuple(start), tuple(end))
        touching = np.linalg.norm(side.at(side.nearest(others)) - others, axis=1) <= slack
        # A profile may touch its own side on the axis, as two cones do tip to tip.
        if touching.any() and not (name == "profile" and start[0] == end[0] == 0):
            raise InputError(
                f"{name} touches itself at {others[touching.argmax()].tolist()}. Leave a gap there. "
                "For a hole, use minus."
            )
    return points if area > 0 else points[::-1]


def polygon(corners: Sequence[Point] | RealArray, rounding: float | Sequence[float] = 0.0) -> Outline:
    """The outline through anticlockwise corners, each rounded by its radius."""
    points = np.array(corners, dtype=float)
    radii = np.broadcast_to(rounding, len(points))
    distinct = (points != np.roll(points, 1, axis=0)).any(axis=1)
    points, radii = points[distinct], radii[distinct]
    out = np.roll(points, -1, axis=0) - points
    lengths = np.linalg.norm(out, axis=1)
    out /= lengths[:, None]
    into = np.roll(out, 1, axis=0)
    turns = np.arctan2(_cross(into, out), (into * out).sum(axis=1))
    cuts = radii * np.tan(np.abs(turns) / 2)
    left = lengths - cuts - np.roll(cuts, -1)
    if (left < -NEGLIGIBLE * lengths).any():
        most = (radii.max() * lengths / np.maximum(lengths - left, TINY)).min()
        raise InputError(f"rounding is {radii.max():g}, but at most {most:g} fits this shape.")
    segments: list[Segment] = []
    for i, corner in enumerate(points):
        if cuts[i] > NEGLIGIBLE * lengths[i]:
            inward = np.sign(turns[i]) * np.array([-into[i, 1], into[i, 0]])
            centre = corner - cuts[i] * into[i] + radii[i] * inward
            first, radius = float(np.arctan2(-inward[1], -inward[0])), float(radii[i])
            segments.append(Arc((centre[0], centre[1]), radius, radius, first, first + turns[i]))
        if left[i] > NEGLIGIBLE * lengths[i]:
            start, end = corner + cuts[i] * out[i], corner + (cuts[i] + left[i]) * out[i]
            segments.append(Line((start[0], start[1]), (end[0], end[1])))
    return tuple(segments)


def profile(corners: Sequence[Point] | RealArray, rounding: float | Sequence[float] = 0.0) -> Outline:
    """A polygon in the (r, z) half plane, without its sides on the axis."""
    sliver = ROUNDING * np.max(np.array(corners)[:, 0])
    return tuple(s for s in polygon(corners, rounding) if s.at(np.array([0.5]))[0, 0] > sliver)


def closed_parts(outline: Outline) -> list[Outline]:
    """The outline with its gaps closed by lines, in parts that have an area and do not touch themselves."""
    ends = np.array([segment.at(np.array([0.0, 1.0])) for segment in outline])
    points, slack = ends.reshape(-1, 2), NEGLIGIBLE * np.abs(ends).max()
    same = np.array([(np.abs(points - point).max(axis=1) <= slack).argmax() for point in points])
    joins = list(zip(same[::2].tolist(), same[1::2].tolist(), strict=True))
    curved = {pair: x for pair, x in zip(joins, outline, strict=True) if not isinstance(x, Line)}
    lines = [pair for pair, x in zip(joins, outline, strict=True) if isinstance(x, Line)]
    # The gaps lie on the axis, where loose starts and loose ends alternate with height.
    starts, stops = Counter(same[::2].tolist()), Counter(same[1::2].tolist())
    loose = (sorted(x.elements(), key=lambda i: points[i, 1]) for x in (stops - starts, starts - stops))
    vertices, straight = np.unique(same), set[tuple[int, int]]()
    for start, end in [*lines, *zip(*loose, strict=True)]:
        if start != end:
            line = Line(tuple(points[start]), tuple(points[end]))
            t = line.nearest(points[vertices])
            on = np.linalg.norm(line.at(t) - points[vertices], axis=1) <= 2 * slack
            straight.update(pairwise(vertices[on][np.argsort(t[on])].tolist()))
    # A line that comes back along itself encloses nothing.
    sides = {(i, j): Line(tuple(points[i]), tuple(points[j])) for i, j in straight if (j, i) not in straight}
    known: dict[tuple[int, int], Segment] = {**sides, **curved}
    return [tuple(known[pair] for pair in pairwise(x + x[:1])) for x in loops(np.array(sorted(known)))]


def area(loop: Outline) -> float:
    """Roughly that inside a closed outline. It is negative for a hole, which runs clockwise."""
    points = sample(loop, 9)
    return float(_cross(points, np.roll(points, -1, axis=0)).sum() / 2)


def reach(outline: Outline, direction: Any) -> float:
    """The greatest product of a point of the outline with `direction`."""
    points = []
    for segment in outline:
        t = np.linspace(0, 1, _SPLINE_SAMPLES if isinstance(segment, Spline) else 2)
        if isinstance(segment, Arc):
            angle = np.arctan2(segment.b * direction[1], segment.a * direction[0])
            turn = (angle - (segment.first + segment.last) / 2 + np.pi) % (2 * np.pi) - np.pi
            t = np.append(t, np.clip(0.5 + turn / (segment.last - segment.first), 0, 1))
        points.append(segment.at(t))
    return float((np.concatenate(points) @ direction).max())


def sample(outline: Outline, per_segment: int) -> RealArray:
    """Points on every segment, ends included."""
    return np.concatenate([segment.at(np.linspace(0, 1, per_segment)) for segment in outline])
