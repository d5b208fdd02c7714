"""The exact profile of a body of revolution that others about the same axis have cut."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, permutations, product

import numpy as np

from geometry.arrays import BoolArray, RealArray
from geometry.shapes.outline import NEGLIGIBLE, Arc, Line, Outline, sample, signed_distance

Curve = Line | Arc
Profile = tuple[Curve, ...]

# All are choices.
_SAMPLES = 65
"""Along a segment, in the search for crossings. Each pair is searched along both of its segments."""
_HALVINGS = 50
"""Narrow a crossing from one of those steps down to rounding."""
_BESIDE = 1e-7
"""How far from a piece its two sides are looked at, over the size: OpenCASCADE's tolerance."""
_MIDDLE = np.array([0.5])


def as_profile(outline: Outline | None) -> Profile | None:
    """The outline, if it has only lines and arcs."""
    curves = tuple(x for x in outline or () if isinstance(x, Line | Arc))
    return curves if outline and len(curves) == len(outline) else None


def raised(profile: Profile, dz: float) -> Profile:
    return tuple(
        Line((x.start[0], x.start[1] + dz), (x.end[0], x.end[1] + dz))
        if isinstance(x, Line)
        else replace(x, centre=(x.centre[0], x.centre[1] + dz))
        for x in profile
    )


def upside_down(profile: Profile) -> Profile:
    return tuple(
        Line((x.end[0], -x.end[1]), (x.start[0], -x.start[1]))
        if isinstance(x, Line)
        else Arc((x.centre[0], -x.centre[1]), x.a, x.b, -x.last, -x.first)
        for x in reversed(profile)
    )


def _piece(curve: Curve, first: float, last: float) -> Curve:
    if isinstance(curve, Line):
        start, end = curve.at(np.array([first, last])).tolist()
        return Line((start[0], start[1]), (end[0], end[1]))
    span = curve.last - curve.first
    return replace(curve, first=curve.first + first * span, last=curve.first + last * span)


def side_of(curve: Curve, points: RealArray) -> RealArray:
    """About the signed distance from the whole line or ellipse of which the curve is a part."""
    if isinstance(curve, Line):
        dx, dy = np.subtract(curve.end, curve.start)
        return (points - curve.start) @ (dy, -dx) / np.hypot(dx, dy)
    return (np.linalg.norm((points - curve.centre) / (curve.a, curve.b), axis=1) - 1) * min(curve.a, curve.b)


def _on(curve: Curve, points: RealArray, slack: float) -> BoolArray:
    return np.linalg.norm(curve.at(curve.nearest(points)) - points, axis=1) <= slack


def _crossings(curve: Curve, other: Curve, slack: float) -> RealArray:
    t = np.linspace(0, 1, _SAMPLES)
    sides = side_of(other, curve.at(t))
    t, signs = t[np.abs(sides) > slack], np.sign(sides[np.abs(sides) > slack])
    changes = np.flatnonzero(signs[1:] != signs[:-1])
    low, high = t[changes], t[changes + 1]
    for _ in range(_HALVINGS if len(changes) else 0):
        middle = (low + high) / 2
        before = np.sign(side_of(other, curve.at(middle))) == signs[changes]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    points = curve.at(high)
    return points[_on(other, points, slack)] if len(points) else points


def common_profile(operands: Sequence[tuple[Profile, int]]) -> Profile:
    """The profile of what lies inside each operand with the sign +1, and outside each with −1."""
    size = np.ptp(sample(operands[0][0], 3), axis=0).max()
    slack = NEGLIGIBLE * size
    corners = [sample(profile, 2) for profile, _ in operands]
    for (one, _), (other, _) in permutations(operands, 2):
        corners += [_crossings(a, b, slack) for a, b in product(one, other)]
    stops = np.concatenate(corners)

    pieces = []
    for profile, sign in operands:
        for curve in profile:
            least = slack / np.linalg.norm(curve.tangent(_MIDDLE))
            t = np.sort(curve.nearest(stops[_on(curve, stops, slack)]))
            inner = t[(np.diff(t, prepend=0) > least) & (t < 1 - least)]
            pieces += [_piece(curve, a, b) for a, b in pairwise([0.0, *inner.tolist(), 1.0][::sign])]

    middles = np.concatenate([piece.at(_MIDDLE) for piece in pieces])
    outward = np.concatenate([piece.tangent(_MIDDLE) for piece in pieces])[:, ::-1] * (1, -1)
    step = _BESIDE * size * outward / np.linalg.norm(outward, axis=1, keepdims=True)

    def inside(points: RealArray) -> BoolArray:
        return np.all([sign * signed_distance(profile, points) < 0 for profile, sign in operands], axis=0)

    kept: list[int] = []
    for index in np.flatnonzero(inside(middles - step) & ~inside(middles + step)).tolist():
        # A face that two operands share counts once.
        if not (np.abs(middles[kept] - middles[index]).max(axis=1) <= slack).any():
            kept.append(index)
    return tuple(pieces[index] for index in kept)
