"""Move the patches of a surface along their normals, and sample the result until splines follow it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np

from geometry.arrays import RealArray
from geometry.displaced.spline_grid import SplineGrid, through
from geometry.errors import InputError
from geometry.shapes.curved_surface import dot, unit
from geometry.shapes.outline import NEGLIGIBLE, ROUNDING
from geometry.shapes.patches import Patch

Height = Callable[[RealArray, RealArray], RealArray]
"""From points and outward unit normals, each (n, 3), to the shift along each normal."""

# All are choices.
_COUNTS = (2, 12, 18, 27, 40, 60, 90, 135, 200)
"""The numbers of samples that are tried along a patch: a straight line, then half as many more each time."""
_AIM, _AIM_WITH_MANY, _MANY = 1e-9, 1e-7, 40
"""The error of the splines, over the size, that is good enough. Less is asked of many samples, for speed."""
_PARALLEL = 1e-6
"""Normals that differ by less are those of one smooth face."""
_TORN_POLE = 1e-2
"""A pole is torn open if the width that h gives it, times this, is not negligible."""
_MAX_STEPS, _STEP, _SINGULAR = 30, 1e-6, 1e-7
"""Of Newton's method where faces meet: its steps, its difference over the size, and its cut-off of rank."""
_ROUGHEST = 1e-3
"""The error of the splines, over the size, up to which h is taken though it has a kink."""
_ENDS = np.array([0.0, 1.0])
# Unevenly spaced, so that no ripple has its nodes on all of them.
_TESTS = np.concatenate([[0], np.sort(np.arange(1, 145) * (np.sqrt(5) - 1) / 2 % 1), [1]])


def _spanning(normals: RealArray) -> RealArray:
    """For normals (n, k, 3), orthonormal rows with the same span, and zero rows for the rest."""
    _, strengths, rows = np.linalg.svd(normals, full_matrices=False)
    return rows * (strengths > _PARALLEL)[..., None]


@dataclass(frozen=True)
class Displacement:
    """Each face moves along its own normal. At a sharp edge the faces go on, or end, where they meet."""

    patches: list[list[Patch]]
    height: Height
    """Of points about the centre."""
    center: RealArray
    size: float

    def grid(self) -> SplineGrid:
        counts = np.full((len(self.patches), len(self.patches[0]), 2), 2)
        error = 0.0
        for i, j in np.ndindex(counts.shape[:2]):
            moved = partial(self._moved, i, j, self._corner_shifts(i, j))
            exact = moved(_TESTS, _TESTS)
            self._check(self.patches[i][j](_TESTS, _TESTS)[0], exact)
            for axis in (0, 1):
                for count in _COUNTS:
                    even = np.linspace(0, 1, count)
                    samples = moved(_TESTS, even).swapaxes(0, 1) if axis else moved(even, _TESTS)
                    misses = np.linalg.norm(through(samples)(_TESTS).swapaxes(0, axis) - exact, axis=2)
                    if misses.max() < (_AIM if count < _MANY else _AIM_WITH_MANY) * self.size:
                        break
                if misses.max() > _ROUGHEST * self.size:
                    self._refuse(
                        exact.reshape(-1, 3)[misses.argmax()],
                        "h jumps, or varies too fast, near {}. Make it smooth on each face, up to its rim. "
                        "To leave a face alone, tell it by its normal and not by position.",
                    )
                counts[i, j, axis], error = count, max(error, misses.max())
        # Neighbours share their samples along a common side, and so their curve.
        rows, columns = counts[..., 0].max(axis=1).tolist(), counts[..., 1].max(axis=0).tolist()
        blocks = [
            [
                self._moved(i, j, self._corner_shifts(i, j), np.linspace(0, 1, m), np.linspace(0, 1, n))
                for j, n in enumerate(columns)
            ]
            for i, m in enumerate(rows)
        ]
        return SplineGrid(np.vstack([np.hstack(row) for row in blocks]), tuple(rows), tuple(columns), error)

    def _refuse(self, point: RealArray, message: str) -> NoReturn:
        where = np.round((point + self.center) / self.size, 6) * self.size + 0.0
        raise InputError(message.format(f"({', '.join(f'{x:.4g}' for x in where)})"))

    def _check(self, before: RealArray, after: RealArray) -> None:
        for end in (0, -1):
            if (
                np.ptp(before[end], axis=0).max()
                < NEGLIGIBLE * self.size
                < _TORN_POLE * np.ptp(after[end], axis=0).max()
            ):
                self._refuse(before[end, 0], "h has no single value at {}. Let its ripples fade out there.")
        old, new = (np.cross(x[1:, 1:] - x[:-1, :-1], x[1:, :-1] - x[:-1, 1:]) for x in (before, after))
        folded = (dot(old, new) <= 0) & (np.linalg.norm(old, axis=2) > ROUNDING * self.size**2)
        if folded.any():
            message = "h folds the surface over near {}: it passes a centre of curvature, or uses up a face. "
            self._refuse(before[:-1, :-1][folded][0], message + "Make it smaller there.")

    def _across(self, i: int, j: int, end: int, t: RealArray) -> tuple[RealArray, bool]:
        """The normals beyond the lower or upper end of a row, and whether a face is there or the axis."""
        rim = self.patches[i][j](_ENDS[[end]], t)[0][0]
        points, normals = self.patches[(i + 2 * end - 1) % len(self.patches)][j](_ENDS[[1 - end]], t)
        if np.abs(points[0] - rim).max() < NEGLIGIBLE * self.size:
            return normals[0], True
        return unit((self.patches[i][j](np.array([0.5]), t)[0][0] - rim) * (1, 1, 0)), False

    def _corner_shifts(self, i: int, j: int) -> RealArray:
        """Of a patch's corners, shape (s, t, 3). Four patches meet in each."""
        shifts = np.empty((2, 2, 3))
        for end, side in np.ndindex(2, 2):
            faces = []
            for column, t in ((j, side), ((j + 2 * side - 1) % len(self.patches[0]), 1 - side)):
                point, normal = self.patches[i][column](_ENDS[[end]], _ENDS[[t]])
                faces += [(normal[0], True), self._across(i, column, end, _ENDS[[t]])]
            shifts[end, side] = self._meet(point[0], faces, np.zeros((1, 3)))[0]
        return shifts

    def _meet(self, points: RealArray, faces: list[tuple[RealArray, bool]], start: RealArray) -> RealArray:
        """The shifts, from `start` along the faces' normals, that take points onto all the moved faces.

        Sharp edges join only planes and cones, which are straight in the plane of those normals.
        """

        def gaps(shift: RealArray) -> RealArray:
            lifts = [dot(shift, normal) for normal, _ in faces]
            heights = [
                self.height(points + shift - lift[:, None] * normal, normal) if moves else 0 * lift
                for lift, (normal, moves) in zip(lifts, faces, strict=True)
            ]
            return (np.array(lifts) - heights).T

        axes, step = _spanning(np.stack([normal for normal, _ in faces], axis=1)), _STEP * self.size
        shift = start
        for _ in range(_MAX_STEPS):
            gap = gaps(shift)
            if np.abs(gap).max() < ROUNDING * self.size:
                return shift
            slopes = np.dstack([gaps(shift + step * axis) - gap for axis in axes.swapaxes(0, 1)]) / step
            shift = shift - np.einsum("nak,nk,nax->nx", np.linalg.pinv(slopes, _SINGULAR), gap, axes)
        return self._refuse(
            points[np.abs(gap).max(axis=1).argmax()],
            "the moved faces do not meet at the edge near {}. Make h smaller there, and smooth past it.",
        )

    def _moved(self, i: int, j: int, corners: RealArray, s: RealArray, t: RealArray) -> RealArray:
        """The moved patch, at parameters that include 0 and 1."""
        points, normals = self.patches[i][j](s, t)

        def slide(where: tuple, beyond: tuple[RealArray, bool], ends: RealArray, x: RealArray) -> RealArray:
            """How far the feet of a side's points move within the face."""
            own = normals[where]
            axes = _spanning(np.stack([own[[0, -1]], beyond[0][[0, -1]]], axis=1))
            first, last = ends - np.einsum("nax,nay,ny->nx", axes, axes, ends)
            shift = self._meet(points[where], [(own, True), beyond], first + np.outer(x, last - first))
            return shift - dot(shift, own)[:, None] * own

        low, high = (slide((-end,), self._across(i, j, end, t), corners[end], t) for end in (0, 1))
        feet = points + low + s[:, None, None] * (high - low)
        for side in (0, 1):
            beyond = self.patches[i][(j + 2 * side - 1) % len(self.patches[0])](s, _ENDS[[1 - side]])[1][:, 0]
            shift = slide((slice(None), -side), (beyond, True), corners[:, side], s)
            bow = shift - shift[0] - np.outer(s, shift[-1] - shift[0])
            feet += bow[:, None] * (t if side else 1 - t)[:, None]
        heights = self.height(feet.reshape(-1, 3), normals.reshape(-1, 3))
        return feet + heights.reshape(len(s), len(t), 1) * normals
