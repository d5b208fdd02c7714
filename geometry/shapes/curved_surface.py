"""A closed surface of curved triangles: the distance from it, its extent, and the cells that resolve it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geometry.arrays import TINY, IntArray, RealArray
from geometry.simplex.reference_cell import barycentric, lattice, shape_functions, vertex_nodes

CORNERS = np.eye(3)[:, 1:]
SIDES = ((0, 1), (1, 2), (2, 0))
_PAIRS = 1_000_000
"""How many pairs of a point and a triangle are compared at once."""
# That and all these are choices.
_CANDIDATES, _ZOOMS = 12, 16
"""On how many triangles an extreme is sought, and how often the grid around it is halved."""
_HALF_BOX = 0.51
"""A little over a half, since a triangle bulges between its samples."""
_TIE, _ROUNDING = 1.001, 1e-11
"""Distances are equal within this factor. A relative length or a step below the second is rounding."""
_AT_CORNER = 1e-9
"""A foot is at a corner if its weight there is this near to 1."""
_SLIGHT = 1e-6
"""The size of a nudge off a pole, of the angle given to one, and of the area by which one is known."""
_OFF_POLE = 0.1
"""A search on a triangle with a pole starts this share of the way from a node to the middle."""
_MAX_STEPS, _SETTLED = 20, 2e-3
"""A search ends once the foot moves by this share of the distance, which then errs by about its square."""
_SIDE_SAMPLES = 9
"""At how many points of a side its bend and its misfit are read."""
_SHORT_SIDE = 1e-3
"""A side shorter than this share of its triangle's longest is a pole, and asks for no size."""
_SIZES_PER_SIDE = 3, 40
"""The fewest and the most points of a side at which a size is given."""
_NO_MISFIT = 1e-100
"""A floor for a misfit that is divided by."""


class Feet(NamedTuple):
    """The closest point of a surface to each of some points."""

    triangles: IntArray
    local: RealArray
    level: RealArray
    """The distance, negative inside."""


def dot(a: RealArray, b: RealArray) -> RealArray:
    return np.einsum("...i,...i->...", a, b)


def unit(vectors: RealArray) -> RealArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), TINY)


def angle(a: RealArray, b: RealArray) -> RealArray:
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), dot(a, b))


def _closest_flat(offset: RealArray, u: RealArray, v: RealArray) -> RealArray:
    """The reference coordinates of the point closest to `offset` in the triangle with corners 0, u and v."""
    normal = np.cross(u, v)
    inside = np.stack([dot(np.cross(offset, v), normal), dot(np.cross(u, offset), normal)], axis=1)
    inside /= np.maximum(dot(normal, normal), TINY)[:, None]
    corners, least, best = (0 * u, u, v), np.inf, inside
    for i, j in SIDES:
        side, rest = corners[j] - corners[i], offset - corners[i]
        t = np.clip(dot(rest, side) / np.maximum(dot(side, side), TINY), 0, 1)[:, None]
        distance = np.linalg.norm(rest - t * side, axis=1)
        best = np.where((distance < least)[:, None], CORNERS[i] + t * (CORNERS[j] - CORNERS[i]), best)
        least = np.minimum(distance, least)
    return np.where((barycentric(inside) > 0).all(axis=1, keepdims=True), inside, best)


@dataclass(frozen=True, eq=False)
class Shell:
    nodes: RealArray
    """Each triangle's points at `lattice(2, degree)`, anticlockwise from outside: (triangles, nodes, 3)."""
    degree: int

    @cached_property
    def corners(self) -> RealArray:
        return self.nodes[:, vertex_nodes(2, self.degree)]

    def placed(self, scale: float, shift: RealArray) -> "Shell":
        return Shell(self.nodes * scale + shift, self.degree)

    def at(self, triangles: IntArray, local: RealArray) -> RealArray:
        """Positions and their two derivatives, shape (3, n, 3), at one reference point in each triangle."""
        return (shape_functions(self.degree, local, 1).swapaxes(0, 1) @ self.nodes[triangles]).swapaxes(0, 1)

    def everywhere(self, local: RealArray) -> tuple[RealArray, RealArray]:
        """Positions and outward area elements (triangles, n, 3) at the same reference points in each."""
        x, u, v = shape_functions(self.degree, local, 1)[:, None] @ self.nodes
        return x, np.cross(u, v)

    def along_sides(self, count: int) -> tuple[RealArray, RealArray]:
        """Points and unit normals (triangles, 3, count, 3), evenly along each side."""
        t = np.linspace(0, 1, count)[:, None]
        local = np.concatenate([CORNERS[i] + t * (CORNERS[j] - CORNERS[i]) for i, j in SIDES])
        shape = (len(self.nodes), 3, count, 3)
        normals = unit(self.everywhere(_inward(local))[1])
        return self.everywhere(local)[0].reshape(shape), normals.reshape(shape)

    @cached_property
    def bounds(self) -> RealArray:
        """The lowest and the highest corner of the bounding box, by zooming in on each extreme."""
        grid = lattice(2, 2 * self.degree)[:, 1:] / (2 * self.degree)
        samples = self.everywhere(grid)[0]
        steps = np.stack(np.meshgrid(*[np.arange(-2, 3)] * 2), axis=-1).reshape(-1, 2) / (4 * self.degree)
        bounds = np.empty((2, 3))
        for side, axis in np.ndindex(2, 3):
            sign = 2 * side - 1
            heights = sign * samples[..., axis]
            best = np.argsort(-heights.max(axis=1))[:_CANDIDATES]
            local = grid[heights[best].argmax(axis=1)]
            for zoom in 0.5 ** np.arange(_ZOOMS):
                weights = np.maximum(barycentric(local[:, None] + zoom * steps), 0)
                trial = (weights / weights.sum(axis=2, keepdims=True))[..., 1:]
                heights = sign * self.at(np.repeat(best, len(steps)), trial.reshape(-1, 2))[0, :, axis]
                local = trial[np.arange(len(best)), heights.reshape(len(best), -1).argmax(axis=1)]
            bounds[side, axis] = sign * heights.max()
        return bounds

    @cached_property
    def _boxes(self) -> tuple[RealArray, RealArray, RealArray]:
        """A box around each triangle: its axes (3, triangles, 3), and its middle and half sides on them."""
        points, areas = self.everywhere(lattice(2, 2 * self.degree)[:, 1:] / (2 * self.degree))
        normal, sides = unit(areas.sum(axis=1)), self.corners - np.roll(self.corners, 1, axis=1)
        across = unit(np.cross(normal, sides[np.arange(len(sides)), dot(sides, sides).argmax(axis=1)]))
        axes = np.array([normal, across, np.cross(normal, across)])
        reach = np.einsum("atx,tnx->atn", axes, points)
        return axes, (reach.max(axis=2) + reach.min(axis=2)) / 2, _HALF_BOX * np.ptp(reach, axis=2)

    @cached_property
    def _spans(self) -> RealArray:
        """The square of each triangle's size."""
        return (np.ptp(self.nodes, axis=1) ** 2).sum(axis=1)

    def _chunks(self, points: RealArray) -> list[RealArray]:
        return np.array_split(points, len(points) * len(self.nodes) // _PAIRS + 1)

    def _box_squares(self, points: RealArray) -> RealArray:
        """The square of each point's distance from each triangle's box."""
        squares = np.zeros((len(points), len(self.nodes)))
        for axes, middle, half in zip(*self._boxes, strict=True):
            squares += np.maximum(np.abs(points @ axes.T - middle) - half, 0) ** 2
        return squares

    def clearance(self, points: RealArray) -> RealArray:
        """A quick lower bound of the distance, off by about the bulge of a triangle."""
        return np.sqrt(np.concatenate([self._box_squares(x).min(axis=1) for x in self._chunks(points)]))

    def feet(self, points: RealArray) -> Feet:
        parts = [self._feet(chunk) for chunk in self._chunks(points)]
        return Feet(*map(np.concatenate, zip(*parts, strict=True)))

    def _feet(self, points: RealArray) -> Feet:
        if len(points) == 0:
            return Feet(np.empty(0, dtype=int), np.empty((0, 2)), np.empty(0))
        squares, slack = self._box_squares(points), _ROUNDING * np.abs(self.corners).max()
        reach = _TIE * np.linalg.norm(self._descend(points, squares.argmin(axis=1))[1], axis=1) + slack
        point, triangle = np.nonzero(squares <= np.maximum(reach**2, squares.min(axis=1))[:, None])
        local, offset = self._descend(points[point], triangle)
        distance = np.linalg.norm(offset, axis=1)
        order = np.lexsort((distance, point))
        best = order[np.searchsorted(point[order], np.arange(len(points)))]

        # At an edge or a corner only the sum of the normals, each times its angle there, tells the side.
        _, u, v = self.at(triangle, _inward(local))
        weights, corners = barycentric(local), self.corners[triangle]
        here, left, right = (corners[np.arange(len(local)), weights.argmax(axis=1) - i] for i in range(3))
        share = np.where(
            weights.max(axis=1) > 1 - _AT_CORNER, angle(left - here, right - here) + _SLIGHT, np.pi
        )
        tied = distance <= _TIE * distance[best][point] + slack
        side = np.bincount(point, tied * share * dot(offset, unit(np.cross(u, v))))
        return Feet(triangle[best], local[best], np.where(side < 0, -1, 1) * distance[best])

    def _descend(self, points: RealArray, triangles: IntArray) -> tuple[RealArray, RealArray]:
        """The closest point of one triangle to each point, and the way from there: by tangent triangles."""
        a, b, c = self.corners[triangles].transpose(1, 0, 2)
        local = _closest_flat(points - a, b - a, c - a)
        if self.degree > 1:
            # A triangle that has shrunk a side to a pole gives no such hint, and traps a start on that side.
            areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
            thin = np.flatnonzero(areas < _SLIGHT * self._spans[triangles])
            squares = ((self.nodes[triangles[thin]] - points[thin, None]) ** 2).sum(axis=2)
            nearest = lattice(2, self.degree)[squares.argmin(axis=1), 1:] / self.degree
            local[thin] = nearest + _OFF_POLE * (1 / 3 - nearest)
        x, u, v = self.at(triangles, local)
        stride, active = np.ones((len(points), 1)), np.arange(len(points) * (self.degree > 1))
        for _ in range(_MAX_STEPS):
            if len(active) == 0:
                break
            here, offset = local[active], points[active] - x[active]
            origin = here[:, :1] * u[active] + here[:, 1:] * v[active]
            step = stride[active] * (_closest_flat(offset + origin, u[active], v[active]) - here)
            trial = self.at(triangles[active], here + step)
            before, after = np.linalg.norm(offset, axis=1), np.linalg.norm(points[active] - trial[0], axis=1)
            moved = np.linalg.norm(trial[0] - x[active], axis=1)
            # Far from a convex surface a whole step overshoots.
            stride[active[before**2 - after**2 < 0.5 * moved**2]] /= 2
            better = active[after < before]
            local[better] += step[after < before]
            x[better], u[better], v[better] = trial[:, after < before]
            active = active[(moved > _SETTLED * after) & (np.abs(step).max(axis=1) > _ROUNDING)]
        return local, points - x

    def cell_sizes(self, turn: float, misfit: float, degree: int) -> tuple[RealArray, RealArray]:
        """Points, and the size there of a cell of `degree` that bends by `turn` and strays by `misfit`."""
        points, normals = self.along_sides(_SIDE_SAMPLES)
        steps = np.linalg.norm(np.diff(points, axis=2), axis=3)
        lengths = steps.sum(axis=2)
        bends = (angle(normals[:, :, 1:], normals[:, :, :-1]) / np.maximum(steps, TINY)).max(axis=2)
        sizes = turn / np.maximum(bends, TINY)
        # The shell shows what a lower degree misses, and no higher one misses more.
        degree = min(degree, self.degree - 1)
        ends = np.linspace(0, 1, degree + 1)
        table = np.vander(np.linspace(0, 1, _SIDE_SAMPLES), degree + 1) @ np.linalg.inv(np.vander(ends))
        errors = np.abs(dot(table @ self.along_sides(degree + 1)[0] - points, normals)).max(axis=2)
        sizes = np.minimum(sizes, lengths * (misfit / np.maximum(errors, _NO_MISFIT)) ** (1 / (degree + 1)))
        longest = lengths.max(axis=1)
        sizes = np.where(lengths > _SHORT_SIDE * longest[:, None], sizes, np.inf).min(axis=1)
        count = int(np.clip(2 * (longest / sizes).max(), *_SIZES_PER_SIDE))
        return self.along_sides(count)[0].reshape(-1, 3), np.repeat(sizes, 3 * count)


def _inward(local: RealArray) -> RealArray:
    """A triangle at a pole has no normal on its rim."""
    return local + _SLIGHT * (1 / 3 - local)
