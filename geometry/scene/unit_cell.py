"""One cell of a lattice, which is the domain of a periodic resonator. Only its open sides get a PML."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geometry.arrays import IntArray, RealArray
from geometry.scene.boundaries import FlatSide
from geometry.scene.domain import Domain
from geometry.scene.lattice import Lattice
from geometry.scene.scene import Scene
from geometry.shapes.primitives import Box
from geometry.shapes.shape import Shape

# All are choices: they decide only how well the cells next to a wall are shaped.
_WALL_PLACES = 240
"""How many places are tried for a pair of walls."""
_LEAST_CLEARANCE = 1e-3
"""Over a period. Bodies that leave this much on each side stay whole, in the middle of the cell."""
_CORNER_WEIGHT = 5.0
"""A wall may pass this many times nearer to any point of a body than to its ends and its middle."""


@dataclass(frozen=True)
class UnitCell(Domain):
    """A parallelepiped about `center`, which reaches `radius` from its core in the open directions.

    The core is spanned by the lattice, and by `half_length` up and down. A mirror plane normal to an edge
    leaves half a cell, whose far wall is a mirror plane too.
    """

    @classmethod
    def around(
        cls,
        scene: Scene,
        padding: float,
        below: float = 0.0,
        *,
        mirrors: tuple[int, ...] = (),
        meshed_in: str = "space",
    ) -> "UnitCell":
        """The cell that clears all shapes and layers by `padding`, and `below` more under the layers."""
        assert scene.lattice is not None
        points, center = np.concatenate(scene.surface_points), scene.center.copy()
        cell = cls(tuple(center.tolist()), 1.0, 0.0, mirrors, meshed_in, lattice=tuple(scene.lattice.vectors))
        for edge in cell.tied_edges:
            center += _wall_offset(scene, edge) * scene.lattice.edges[edge]
        half_length = 0.0
        if scene.interfaces:
            top = scene.interfaces[0] + (below if 2 in mirrors else 0.0)
            low, high = scene.interfaces[-1] - below, top
            if cell.open_dimensions == 1:
                low, high = min(low, scene.bounds[0, 2]), max(high, scene.bounds[1, 2])
                points = np.vstack([points, [[0.0, 0.0, low], [0.0, 0.0, high]]])
            else:
                # Layers leave a chain's cell sideways, through the straight part of its surface.
                low, high = min(low - padding, center[2]), max(high + padding, center[2])
                half_length = float(high - low) / 2
            center[2] = (low + high) / 2
        cell = replace(cell, center=tuple(center.tolist()), half_length=half_length)
        if cell.open_dimensions == 0:
            return replace(cell, radius=float(scene.lattice.lengths.max() / 2))
        return replace(cell, radius=float(np.linalg.norm(cell.outward(points), axis=1).max() + padding))

    @cached_property
    def grid(self) -> Lattice:
        return Lattice(vectors=self.lattice)

    @property
    def open_dimensions(self) -> int:
        """0 for a crystal, 1 for a grating or a metasurface, and 2 for a chain."""
        return self.coordinates.dimension - len(self.lattice)

    @cached_property
    def open_axes(self) -> RealArray:
        """Unit vectors of space at right angles to the lattice, as rows. The last is upward if any is."""
        axes = list(np.eye(3)[[1]] if self.coordinates.dimension == 2 else [])
        projector = np.eye(3) - self.grid.across.T @ self.grid.edges - sum(np.outer(x, x) for x in axes)
        found = []
        for _ in range(self.open_dimensions):
            shares = np.diag(projector)
            column = projector[:, np.flatnonzero(shares > shares.max() / 2)[-1]]
            found.append(column / np.linalg.norm(column))
            projector = projector - np.outer(found[-1], found[-1])
        return np.reshape(found[::-1], (-1, 3))

    @cached_property
    def tied_edges(self) -> list[int]:
        """The edges whose two walls are periodic images, and no mirror planes."""
        halved = {self.grid.edge_along(axis) for axis in self.mirrors}
        return [edge for edge in range(len(self.lattice)) if edge not in halved]

    @property
    def half_core(self) -> RealArray:
        return np.abs(self.grid.edges).sum(axis=0) / 2 + (0.0, 0.0, self.half_length)

    @property
    def shape(self) -> Shape:
        """The box around it."""
        half = self.half_core + self.radius * np.abs(self.open_axes).sum(axis=0)
        return Box(tuple((2 * np.where(half > 0, half, self.radius)).tolist()), center=self.center)

    def _offsets(self, points: RealArray) -> RealArray:
        """From the centre to points of space or of a mesh, in space."""
        if points.shape[-1] == 3:
            return points - self.center
        return self.coordinates.vectors_to_space(points - self.coordinates.origin)

    def _like(self, points: RealArray, vectors: RealArray) -> RealArray:
        return vectors if points.shape[-1] == 3 else self.coordinates.vectors_from_space(vectors)

    def outward(self, points: RealArray) -> RealArray:
        offsets = self._offsets(points)
        offsets[..., 2] -= np.clip(offsets[..., 2], -self.half_length, self.half_length)
        return self._like(points, offsets @ self.open_axes.T @ self.open_axes / self.radius)

    def fractions(self, points: RealArray) -> RealArray:
        """The coordinates of points along the edges, which are ±1/2 on the walls."""
        return (self._offsets(points) @ self.grid.across.T).real

    def wrapped(self, points: RealArray) -> tuple[RealArray, IntArray]:
        """Points of space or of a mesh as points of this cell plus whole multiples of the `lattice`."""
        steps = np.round(self.fractions(points)).astype(int)
        return points - self._like(points, steps @ self.grid.edges), steps @ self.grid.steps

    @property
    def flat_sides(self) -> list[FlatSide]:
        sides = self.coordinates.flat_sides(self.mirrors)
        far = []
        for axis, side in zip(self.mirrors, sides, strict=True):
            if (edge := self.grid.edge_along(axis)) is not None:
                far.append(side._replace(position=side.position + self.grid.lengths[edge] / 2))
        return sides + far


def fractions_of(scene: Scene, edge: int) -> list[RealArray]:
    """For each shape, where its two ends and then its surface points lie along an edge, from the centre."""
    assert scene.lattice is not None
    across = scene.lattice.across[edge]
    length = np.linalg.norm(across)
    found = []
    for shape, points in zip(scene.shapes, scene.surface_points, strict=True):
        ends = [sign * length * shape.reach(sign * across / length) for sign in (-1, 1)]
        found.append(np.concatenate([ends, points @ across]) - scene.center @ across)
    return found


def _wall_offset(scene: Scene, edge: int) -> float:
    """How far to shift the cell along an edge, so that no wall grazes a body or lies in one of its faces."""
    fractions = fractions_of(scene, edge)
    ends = np.array([x[:2] for x in fractions])
    if np.ptp(ends) < 1 - 2 * _LEAST_CLEARANCE:
        return float(ends.min() + ends.max()) / 2
    offsets = np.arange(_WALL_PLACES) / _WALL_PLACES - 0.5

    def clearance(places: RealArray) -> RealArray:
        places = np.unique(np.round(places % 1, 4))
        return np.abs((places - offsets[:, None]) % 1 - 0.5).min(axis=1)

    marks = np.concatenate([ends.ravel(), ends.mean(axis=1)])
    scores = np.minimum(clearance(marks), _CORNER_WEIGHT * clearance(np.concatenate(fractions)))
    return float(offsets[np.round(scores, 6).argmax()])
