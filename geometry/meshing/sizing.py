"""How large cells may be: limits for each region, and smaller sizes near curvature, gaps and small parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import Frame
from geometry.imported.base import Imported
from geometry.scene.scene import Scene
from geometry.shapes.freeform import Freeform
from geometry.shapes.primitives import Shape


@dataclass(frozen=True)
class Sizing:
    """Each tuple has an entry for each region of the scene."""

    volume: tuple[float, ...]
    """The largest cell in the region."""
    surface: tuple[float, ...]
    """The largest cell on its interfaces."""
    angle: float
    """The largest cell on a body over its local length: radius of curvature, thickness, gap mode's width."""
    outer_angle: float
    """The largest cell over the radius of the domain."""
    growth: float
    """How fast the size grows with distance."""
    degree: int
    """Of the polynomials that shape the cells."""
    misfit: float = 1e-4
    """How far cells may stray from a free-form surface, over the size of its body."""
    spots: tuple[tuple[float, ...], ...] = ()
    """Points in the mesh's coordinates, each followed by the cell size there."""
    turning: float = 0.0
    """In the (r, z) plane, the radius inside which waves of high m decay, over the region's largest cell."""


def _curve_samples(gmsh: Any, tag: int) -> tuple[RealArray, RealArray]:
    (low,), (high,) = gmsh.model.getParametrizationBounds(1, tag)
    where = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 41))) / 2
    return gmsh.model.getValue(1, tag, where).reshape(-1, 3), gmsh.model.getCurvature(1, tag, where)


def _surface_samples(gmsh: Any, tag: int) -> tuple[RealArray, RealArray]:
    curves = [
        curve for curve in gmsh.model.getAdjacencies(2, tag)[1] if gmsh.model.occ.getMass(1, curve) > 1e-9
    ]
    rims = [_curve_samples(gmsh, curve) for curve in curves]
    points = np.concatenate([rim[0][::2] for rim in rims]) if rims else np.empty((0, 3))
    low, high = gmsh.model.getParametrizationBounds(2, tag)
    steps = (np.arange(7) + 0.5) / 7
    grid = low + (high - low) * np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    grid = grid[[bool(gmsh.model.isInside(2, tag, uv, parametric=True)) for uv in grid]].ravel()
    if len(grid) == 0:
        return points, np.zeros(len(points))
    inside = gmsh.model.getValue(2, tag, grid).reshape(-1, 3)
    flatter, sharper = np.sort(np.abs(gmsh.model.getPrincipalCurvatures(tag, grid)[:2]), axis=0)
    # Cells on a fillet may be long, since it is straight one way.
    bends = 0.65 * sharper + 0.35 * flatter
    points = np.concatenate([points, inside])
    return points, bends[cKDTree(inside).query(points)[1]]


class SizeField:
    """The cell size in a Gmsh model: the least of a limit for the entity and of cones around sources."""

    def __init__(
        self, gmsh: Any, regions: dict[int, int], scene: Scene, sizing: Sizing, frame: Frame, dimension: int
    ) -> None:
        """`regions` has the region of each of the model's pieces. The frame's unit is the domain's radius."""
        self.growth = sizing.growth
        self.limits: dict[tuple[int, int], float] = {}
        for tag, region in regions.items():
            limit = min(_rounded(sizing.volume[region] / frame.scale), sizing.outer_angle)
            for entity in _closure(gmsh, dimension, tag):
                self.limits[entity] = min(limit, self.limits.get(entity, np.inf))

        self._turning, self._largest = sizing.turning, sizing.outer_angle
        self._waves = {(dimension, tag): sizing.volume[x] / frame.scale for tag, x in regions.items()}
        self._hollow = 0.85 * sizing.turning * min(*sizing.volume, *sizing.surface) / frame.scale
        parts = []
        for _, tag in gmsh.model.getEntities(dimension - 1):
            sides = sorted({regions[piece] for piece in gmsh.model.getAdjacencies(dimension - 1, tag)[0]})
            if len(sides) < 2:
                continue
            limit = min(_rounded(sizing.surface[side] / frame.scale) for side in sides)
            closure = _closure(gmsh, dimension - 1, tag)
            for entity in closure:
                self.limits[entity] = min(limit, self.limits[entity])
            if sides[0] < len(scene.shapes) and not _is_facet(gmsh, tag, scene.shapes[sides[0]], frame):
                points, bends = (_curve_samples if dimension == 2 else _surface_samples)(gmsh, tag)
                extent = np.sqrt(np.prod(np.sort(scene.shapes[sides[0]].half_size)[::2]))
                length = 1 / np.maximum(bends, frame.scale / extent)
                parts.append((points, length, closure, self.limits[dimension - 1, tag]))

        levels = frame.length(np.subtract(scene.interfaces, frame.origin[2]))
        trees = [cKDTree(points) for points, *_ in parts]
        self.points, self.sizes = np.empty((0, 3)), np.empty(0)
        for points, length, closure, limit in parts:
            gap = np.full(len(points), np.inf)
            for tree, (_, _, other, _) in zip(trees, parts, strict=True):
                if closure.isdisjoint(other):
                    gap = np.minimum(gap, tree.query(points)[0])
            for level in levels:
                if (distance := np.abs(points[:, dimension - 1] - level)).min() > 1e-9:
                    gap = np.minimum(gap, distance)
            # A gap g between surfaces of radius R confines fields, and straight cells, to a width √(gR).
            local = np.minimum(length, 1.4 * np.sqrt(gap * length))
            self.add(points, np.minimum(sizing.angle * local, limit + self._slack(points[:, 0])))
        for shape in scene.shapes:
            if isinstance(shape, Freeform):
                points, sizes = shape.cell_sizes(1.5 * sizing.angle, sizing.misfit, sizing.degree)
                points = frame.point(points)
                if dimension == 2:
                    points = np.column_stack([np.hypot(*points[:, :2].T), points[:, 2], 0 * sizes])
                self.add(points, sizes / frame.scale)
        for *where, size in sizing.spots:
            local = np.subtract(where, frame.origin if dimension == 3 else (0, frame.origin[2]))
            self.add(np.append(local, 0)[None, :3] / frame.scale, np.array([size / frame.scale]))

    def add(self, points: RealArray, sizes: RealArray) -> None:
        self.points, self.sizes = np.vstack([self.points, points]), np.concatenate([self.sizes, sizes])
        self._columns, self._squares = -2 * self.points.T, (self.points**2).sum(axis=1) + 1e-14

    def __call__(self, dimension: int, tag: int, x: float, y: float, z: float, default: float) -> float:
        squares = self._squares + (x, y, z) @ self._columns + (x * x + y * y + z * z)
        nearby = (self.sizes + self.growth * np.sqrt(np.abs(squares))).min(initial=np.inf)
        limit = self.limits.get((dimension, tag), np.inf)
        if self._turning:
            # What the wave spends on going round the axis, it lacks in the plane.
            around = self._turning * self._waves.get((dimension, tag), 0.0) / max(x, 1e-9)
            limit = min(limit / max(1 - min(around, 1) ** 2, 0.2) ** 0.5 + self._slack(x), self._largest)
        return _rounded(min(nearby, limit))

    def _slack(self, r: Any) -> Any:
        return self.growth * np.maximum(self._hollow - r, 0) if self._turning else 0.0


def _is_facet(gmsh: Any, tag: int, shape: Shape, frame: Frame) -> bool:
    """A file may hold thousands of small faces. Their shape says what cells they need."""
    small = 0.1 * min(shape.half_size) * max(shape.half_size) / frame.scale**2
    return isinstance(shape, Imported) and gmsh.model.occ.getMass(2, tag) < small


def _rounded(size: float) -> float:
    return float(f"{size:.4g}")


def _closure(gmsh: Any, dimension: int, tag: int) -> set[tuple[int, int]]:
    below = gmsh.model.getAdjacencies(dimension, tag)[1] if dimension else ()
    return {(dimension, tag)}.union(*(_closure(gmsh, dimension - 1, int(part)) for part in below))
