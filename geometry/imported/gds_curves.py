"""Find the lines, circles, ellipses and arcs for which a layout's polygons stand.

GDSII has no curves. A layout program puts vertices on the curve and rounds them to its grid, which is the
unit of length here.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geometry.arrays import RealArray
from geometry.shapes.outline import Arc, Line, Outline, Segment, polygon
from geometry.shapes.primitives import QUARTER

_OFF_CURVE = 1.0
"""How far a vertex may lie from its curve. Rounding moves it by up to 0.71, and the fit errs a little."""
# These are choices.
_SAME_SIZE = 0.4
"""Radii that differ by less are one radius."""
_WIDEST_STEP = np.radians(23.9)
"""The most that a curve turns from one vertex to the next: a circle has at least 16 sides."""
_FEWEST_SIDES = 4
"""Of an arc. With fewer, its vertices hardly test the circle."""
_LEAST_BULGE = 3.0
"""Of an arc over its chord. A flatter one cannot be told from rounding."""
_STRAIGHT = 2.0
"""A side this many times as long as its neighbour is no part of the same curve."""
_WIDEST_ARC = np.radians(125)


class _Ellipse(NamedTuple):
    centre: RealArray
    axes: RealArray
    sense: float
    """+1 if it runs anticlockwise, and −1 if clockwise."""


def _cross(u: RealArray, v: RealArray) -> RealArray:
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]


def _without_idle_corners(corners: RealArray) -> RealArray:
    into, out = corners - np.roll(corners, 1, axis=0), np.roll(corners, -1, axis=0) - corners
    return corners[_cross(into, out) != 0]


def as_drawn(corners: RealArray) -> Outline:
    return polygon(_without_idle_corners(corners))


def with_curves(loops: list[RealArray]) -> list[Outline]:
    """Closed loops, as ellipses or with arcs where their vertices lie on those."""
    fits = [_ellipse(corners) for corners in loops]
    sizes = np.array([fit.axes for fit in fits if fit])
    is_whole = np.array([_is_whole(x, fit) for x, fit in zip(loops, fits, strict=True) if fit])
    outlines = []
    for corners, fit in zip(loops, fits, strict=True):
        if fit is None:
            outlines.append(_with_arcs(corners))
            continue
        # Holes that rounding alone tells apart are made equal, which keeps their mirror planes exact.
        alike = np.abs(sizes - fit.axes).max(axis=1) < _SAME_SIZE
        a, b = np.rint(sizes[alike].mean(axis=0)) if is_whole[alike].all() else sizes[alike].mean(axis=0)
        ends = fit.sense * QUARTER * np.arange(5)
        outlines.append(tuple(Arc(tuple(np.rint(fit.centre)), a, b, *pair) for pair in pairwise(ends)))
    return outlines


def _with_arcs(corners: RealArray) -> Outline:
    corners = _without_idle_corners(corners)
    out = np.roll(corners, -1, axis=0) - corners
    into, lengths = np.roll(out, 1, axis=0), np.linalg.norm(out, axis=1)
    before = np.roll(lengths, 1)
    turns = np.abs(np.arctan2(_cross(into, out), (into * out).sum(axis=1)))
    shorter, longer = np.minimum(before, lengths), np.maximum(before, lengths)
    is_sharp = turns > _WIDEST_STEP + np.minimum(2 * _OFF_CURVE / shorter, _WIDEST_STEP)
    breaks = np.flatnonzero(is_sharp | (longer > _STRAIGHT * (shorter + _OFF_CURVE))).tolist()
    if not breaks:
        return polygon(corners)
    segments: list[Segment] = []
    for first, last in pairwise([*breaks, breaks[0] + len(corners)]):
        run = corners[np.arange(first, last + 1) % len(corners)]
        segments += _arcs(run) or [Line(tuple(a), tuple(b)) for a, b in pairwise(run)]
    return tuple(segments)


def _steps(offsets: RealArray) -> RealArray | None:
    """The angles between points near the unit circle, if they go round it as those of a curve do."""
    steps = np.diff(np.unwrap(np.arctan2(offsets[:, 1], offsets[:, 0])))
    return steps if np.abs(steps).max() < _WIDEST_STEP and np.ptp(np.sign(steps)) < 2 else None


def _ellipse(corners: RealArray) -> _Ellipse | None:
    """The circle, or the ellipse along x and y, on which all corners lie."""
    if len(corners) < 2 * np.pi / _WIDEST_STEP or np.ptp(corners, axis=0).min() < 4 * _LEAST_BULGE:
        return None
    middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
    x, y = (corners - middle).T
    for squares in ([x**2 + y**2], [x**2, y**2]):
        *curvatures, dx, dy = np.linalg.lstsq(np.column_stack([*squares, x, y]), np.ones(len(x)), None)[0]
        if min(curvatures) <= 0:
            continue
        shift = -np.array([dx, dy]) / (2 * np.array(curvatures))
        axes = np.sqrt((1 + (curvatures * shift**2).sum()) / np.resize(curvatures, 2))
        offsets = (corners - middle - shift) / axes
        radii, slopes = np.linalg.norm(offsets, axis=1), np.linalg.norm(offsets / axes, axis=1)
        if (np.abs(radii - 1) > _OFF_CURVE * slopes).any():
            continue
        if (steps := _steps(np.vstack([offsets, offsets[:1]]))) is not None:
            return _Ellipse(middle + shift, axes, np.sign(steps.sum()))
    return None


def _is_whole(corners: RealArray, fit: _Ellipse) -> bool:
    """Whether the corners may be rounded points of the ellipse whose centre and axes are whole numbers."""
    axes = np.rint(fit.axes)
    offsets = (corners - np.rint(fit.centre)) / axes
    # Rounding moves a point by up to a half along x and along y.
    return bool((np.abs(np.linalg.norm(offsets, axis=1) - 1) <= np.abs(offsets / axes).sum(axis=1) / 2).all())


def _arcs(run: RealArray) -> list[Segment]:
    """The arcs of one circle from the first point to the last, if all points lie on it."""
    middle, chord = (run[0] + run[-1]) / 2, run[-1] - run[0]
    if len(run) <= _FEWEST_SIDES or not chord.any():
        return []
    normal = chord[::-1] * (-1, 1) / np.linalg.norm(chord)
    heights = (run - middle) @ normal
    if np.abs(heights).max() < _LEAST_BULGE:
        return []
    # A point p lies on the circle about middle + s · normal if |p − middle|² − |chord|² / 4 = 2 s · height.
    powers = ((run - middle) ** 2).sum(axis=1) - chord @ chord / 4
    centre = middle + normal * (powers @ heights) / (2 * heights @ heights)
    radius = float(np.linalg.norm(run[0] - centre))
    # The circle passes through two rounded points, which adds their error.
    if np.abs(np.linalg.norm(run - centre, axis=1) - radius).max() > 1.5 * _OFF_CURVE:
        return []
    if (steps := _steps(run - centre)) is None:
        return []
    start, span = np.arctan2(*(run[0] - centre)[::-1]), steps.sum()
    ends = start + np.linspace(0, span, int(abs(span) / _WIDEST_ARC) + 2)
    return [Arc(tuple(centre), radius, radius, first, last) for first, last in pairwise(ends)]
