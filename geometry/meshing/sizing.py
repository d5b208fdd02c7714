"""How large cells may be: limits for each region, and smaller sizes near curvature, gaps and small parts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import Frame
from geometry.imported.base import Imported
from geometry.meshing.cones import Cones
from geometry.meshing.periodic import crossed_walls
from geometry.meshing.pieces import frame_of, is_crowded, layer_heights, padded
from geometry.scene.domain import Domain
from geometry.scene.scene import Scene
from geometry.scene.unit_cell import UnitCell
from geometry.shapes.freeform import Freeform
from geometry.shapes.placed import free_forms
from geometry.shapes.shape import Shape

# These are choices that trade cells for accuracy. None is derived, and refinement checks what they give.
_CURVE_SAMPLES, _FACE_SAMPLES = 41, 7
"""At how many points the curvature is read: along a curve, and each way across a face."""
_CROWDED_FACE_SAMPLES = 3
"""Among many bodies, whose thousands of faces would take seconds."""
_SHARPER_WEIGHT, _FLATTER_WEIGHT = 0.65, 0.35
"""Of a face's two principal curvatures. Cells on a fillet may be long, since it is straight one way."""
_MOST_DOME_ANGLE = 1.0
"""Caps `Sizing.angle` where a face curves both ways. One cell of degree 4 misses a ball's octant by 1%."""
_GAP_WIDTH = 1.4
"""A gap g between surfaces of radius R confines fields, and straight cells, to this many √(gR)."""
_FREEFORM_TURN = 1.5
"""How far the normal of a free-form surface may turn in a cell, over `Sizing.angle`."""
_HOLLOW_SHARE = 0.85
"""Cells grow towards the axis inside this share of the turning radius, where the wave has begun to decay."""
_LEAST_IN_PLANE = 0.2
"""The least share of k² that is taken to lie in the (r, z) plane, which bounds how far cells grow."""
_STRIDE = 0.1
"""Among many bodies, a size holds within this share of itself. Gmsh asks at about 70 points of each curve."""
_FACET_AREA = 0.1
"""An imported face is a mere facet below this share of its body's least half size times its greatest."""

_NEGLIGIBLE = 1e-9
"""A length that counts as none, over the domain's radius: well below OpenCASCADE's tolerance of 1e-7."""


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
    """The largest cell over the radius of the domain, or over half the shortest period."""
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


class _Interface(NamedTuple):
    """Samples of one face, or curve, of a body."""

    points: RealArray
    lengths: RealArray
    """The radius of curvature at each, or the body's extent if that is less."""
    closure: set[tuple[int, int]]
    limit: float


def _curve_samples(gmsh: Any, tag: int) -> tuple[RealArray, RealArray]:
    """Points that crowd towards the ends of a curve, and its curvature there."""
    (low,), (high,) = gmsh.model.getParametrizationBounds(1, tag)
    angles = np.linspace(0, np.pi, _CURVE_SAMPLES)
    where = low + (high - low) * (1 - np.cos(angles)) / 2
    return gmsh.model.getValue(1, tag, where).reshape(-1, 3), gmsh.model.getCurvature(1, tag, where)


def _rim_samples(gmsh: Any, tag: int) -> RealArray:
    is_pole = gmsh.model.occ.getMass(1, tag) <= _NEGLIGIBLE
    return np.empty((0, 3)) if is_pole else _curve_samples(gmsh, tag)[0][::2]


def _surface_samples(
    gmsh: Any, tag: int, rim: Callable[[int], RealArray], count: int, angle: float
) -> tuple[RealArray, RealArray]:
    """Points on a face and its rim, and a blend of its principal curvatures there."""
    _, curves = gmsh.model.getAdjacencies(2, tag)
    points = np.concatenate([np.empty((0, 3)), *map(rim, curves)])
    low, high = gmsh.model.getParametrizationBounds(2, tag)
    steps = (np.arange(count) + 0.5) / count
    grid = low + (high - low) * np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    on_face = [bool(gmsh.model.isInside(2, tag, uv, parametric=True)) for uv in grid]
    grid = grid[on_face].ravel()
    if len(grid) == 0:
        return points, np.zeros(len(points))
    inside = gmsh.model.getValue(2, tag, grid).reshape(-1, 3)
    curvatures = gmsh.model.getPrincipalCurvatures(tag, grid)[:2]
    flatter, sharper = np.sort(np.abs(curvatures), axis=0)
    bends = _SHARPER_WEIGHT * sharper + _FLATTER_WEIGHT * flatter
    bends = np.maximum(bends, flatter * angle / _MOST_DOME_ANGLE)
    points = np.concatenate([points, inside])
    _, nearest = cKDTree(inside).query(points)
    return points, bends[nearest]


class SizeField:
    """The cell size in a Gmsh model: the least of a limit for the entity and of cones around sources."""

    def __init__(
        self, gmsh: Any, regions: dict[int, int], scene: Scene, sizing: Sizing, domain: Domain
    ) -> None:
        """`regions` has the region of each of the model's pieces. Lengths are over the domain's radius."""
        self._cell = domain if isinstance(domain, UnitCell) else None
        if self._cell:
            half_period = self._cell.grid.lengths.min() / 2
            reach = min(half_period, domain.radius) if self._cell.open_dimensions == 2 else half_period
            sizing = replace(sizing, outer_angle=sizing.outer_angle * reach / domain.radius)
        self._sizing, self._frame, self._coordinates = sizing, frame_of(domain), domain.coordinates
        dimension, scale = self._coordinates.dimension, self._frame.scale
        self._waves = {(dimension, tag): sizing.volume[region] / scale for tag, region in regions.items()}
        self._hollow = _HOLLOW_SHARE * sizing.turning * min(*sizing.volume, *sizing.surface) / scale
        self.limits: dict[tuple[int, int], float] = {}
        stride = _STRIDE if is_crowded(scene) else 0.0
        self._cones = Cones(sizing.growth, 1 + domain.half_core.max() / scale, stride)

        for piece, size in self._waves.items():
            self._limit(_closure(gmsh, *piece), min(_rounded(size), sizing.outer_angle))
        interfaces = self._limit_interfaces(gmsh, regions, scene)
        self._is_crossed = np.tile(crossed_walls(scene, self._cell), 2) if self._cell else np.empty(0, bool)
        self._add_curvature_and_gaps(interfaces, layer_heights(scene, self._frame))
        for shape in scene.shapes:
            for form in free_forms(shape):
                self._add_freeform(form)
        for *where, size in sizing.spots:
            offset = np.subtract([where], self._coordinates.origin)
            self.add(padded(offset) / scale, np.array([size / scale]))

    def _limit(self, entities: set[tuple[int, int]], size: float) -> None:
        for entity in entities:
            self.limits[entity] = min(size, self.limits.get(entity, np.inf))

    def _limit_interfaces(self, gmsh: Any, regions: dict[int, int], scene: Scene) -> list[_Interface]:
        """Set the limit on every interface, and return samples of those that belong to a body."""
        dimension, scale = self._coordinates.dimension - 1, self._frame.scale
        count = _CROWDED_FACE_SAMPLES if is_crowded(scene) else _FACE_SAMPLES
        rim = cache(partial(_rim_samples, gmsh))
        on_face = partial(_surface_samples, rim=rim, count=count, angle=self._sizing.angle)
        samples = _curve_samples if dimension == 1 else on_face
        interfaces = []
        for _, tag in gmsh.model.getEntities(dimension):
            pieces, _ = gmsh.model.getAdjacencies(dimension, tag)
            sides = sorted({regions[piece] for piece in pieces})
            if len(sides) < 2:
                continue
            closure = _closure(gmsh, dimension, tag)
            self._limit(closure, min(_rounded(self._sizing.surface[side] / scale) for side in sides))
            if sides[0] >= len(scene.shapes):
                continue
            shape = scene.shapes[sides[0]]
            if not _is_facet(gmsh, tag, shape, self._frame):
                points, bends = samples(gmsh, tag)
                extent = np.sqrt(min(shape.half_size) * max(shape.half_size))
                lengths = 1 / np.maximum(bends, scale / extent)
                interfaces.append(_Interface(points, lengths, closure, self.limits[dimension, tag]))
        return interfaces

    def _add_curvature_and_gaps(self, interfaces: list[_Interface], layers: RealArray) -> None:
        trees = [cKDTree(interface.points) for interface in interfaces]
        lows, highs = np.array([[x.mins for x in trees], [x.maxes for x in trees]]).reshape(2, -1, 3)
        for (points, lengths, closure, limit), low, high in zip(interfaces, lows, highs, strict=True):
            gap = np.full(len(points), np.inf)
            # A wider gap asks for no smaller cells than the surface does by itself.
            widest = lengths.max() / _GAP_WIDTH**2
            apart = np.linalg.norm(np.maximum(np.maximum(lows - high, low - highs), 0), axis=1)
            for other in np.flatnonzero(apart < widest):
                if closure.isdisjoint(interfaces[other].closure):
                    gap = np.minimum(gap, trees[other].query(points, distance_upper_bound=widest)[0])
            for height in layers:
                distance = np.abs(points[:, self._coordinates.dimension - 1] - height)
                if distance.min() > _NEGLIGIBLE:
                    gap = np.minimum(gap, distance)
            gap = np.minimum(gap, self._gap_at_walls(points))
            local = np.minimum(lengths, _GAP_WIDTH * np.sqrt(gap * lengths))
            self.add(points, np.minimum(self._sizing.angle * local, limit + self._slack(points[:, 0])))

    def _gap_at_walls(self, points: RealArray) -> Any:
        """Between a face and what lies behind the walls of a unit cell, taken as its mirror image."""
        if self._cell is None:
            return np.inf
        scale, origin = self._frame.scale, self._coordinates.origin
        fractions = self._cell.fractions(points[:, : len(origin)] * scale + origin)
        gaps = np.hstack([1 - 2 * fractions, 1 + 2 * fractions])
        gaps /= scale * np.tile(np.linalg.norm(self._cell.grid.across, axis=1), 2)
        # A body that crosses a wall faces no gap there.
        return gaps.min(axis=1, where=~self._is_crossed, initial=np.inf)

    def _add_freeform(self, shape: Freeform) -> None:
        sizing = self._sizing
        points, sizes = shape.cell_sizes(_FREEFORM_TURN * sizing.angle, sizing.misfit, sizing.degree)
        centred = replace(self._coordinates, center=(0.0, 0.0, 0.0))
        points = centred.from_space(self._frame.point(points))
        self.add(padded(points), sizes / self._frame.scale)

    def add(self, points: RealArray, sizes: RealArray) -> None:
        self._cones.add(points, sizes)
        if self._cell is None:
            return
        # The cones of the cells around reach into this one.
        ways = self._coordinates.vectors_from_space(self._cell.grid.neighbours) / self._frame.scale
        half = padded(self._coordinates.vectors_from_space(self._cell.shape.bounds[1:] - self._cell.center))
        for way in padded(ways):
            away = np.linalg.norm(np.maximum(np.abs(points + way) - half / self._frame.scale, 0), axis=1)
            matters = sizes + self._sizing.growth * away < self._sizing.outer_angle
            self._cones.add(points[matters] + way, sizes[matters])

    def __call__(self, dimension: int, tag: int, x: float, y: float, z: float, default: float) -> float:
        sizing, nearby = self._sizing, self._cones.least(x, y, z)
        limit = self.limits.get((dimension, tag), np.inf)
        if sizing.turning:
            # What the wave spends on going round the axis, it lacks in the plane.
            around = sizing.turning * self._waves.get((dimension, tag), 0.0) / max(x, _NEGLIGIBLE)
            in_plane = max(1 - min(around, 1) ** 2, _LEAST_IN_PLANE)
            limit = min(limit / in_plane**0.5 + self._slack(x), sizing.outer_angle)
        return _rounded(min(nearby, limit))

    def _slack(self, r: Any) -> Any:
        """What a cell may gain near the axis, where waves of high m do not reach."""
        return self._sizing.growth * np.maximum(self._hollow - r, 0) if self._sizing.turning else 0.0


def _is_facet(gmsh: Any, tag: int, shape: Shape, frame: Frame) -> bool:
    """A file may hold thousands of small faces. Their shape says what cells they need."""
    small = _FACET_AREA * min(shape.half_size) * max(shape.half_size) / frame.scale**2
    return isinstance(shape, Imported) and shape.outline is None and gmsh.model.occ.getMass(2, tag) < small


def _rounded(size: float) -> float:
    """So that the mesh does not depend on the length unit."""
    return float(f"{size:.4g}")


def _closure(gmsh: Any, dimension: int, tag: int) -> set[tuple[int, int]]:
    below = gmsh.model.getAdjacencies(dimension, tag)[1] if dimension else ()
    return {(dimension, tag)}.union(*(_closure(gmsh, dimension - 1, int(part)) for part in below))
