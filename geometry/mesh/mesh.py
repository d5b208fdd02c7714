"""Curved triangles or tetrahedra as plain arrays. Their domain says how they relate to space."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geometry.arrays import TINY, BoolArray, IntArray, RealArray
from geometry.mesh.ties import Ties, on_walls, ties_of
from geometry.scene.boundaries import OUTER, PERIODIC, FlatSide
from geometry.scene.domain import Domain
from geometry.scene.unit_cell import UnitCell
from geometry.simplex.reference_cell import (
    cofactors,
    determinant,
    lattice,
    node_numbers,
    quadrature,
    shape_functions,
    vertex_nodes,
)
from geometry.simplex.row_groups import group_rows

_ON_SIDE = 1e-10
"""How near to a flat side a point on it lies, over the domain's radius. Chosen to allow only rounding."""
_QUALITY_DEGREE = 12
"""Of the rule at whose points `quality` looks. Chosen dense, since a cell may fold in one small corner."""


class Facets(NamedTuple):
    """Each facet once. On the boundary its second cell is −1."""

    vertices: IntArray
    cells: IntArray
    opposite: IntArray
    """Which of each cell's vertices the facet leaves out, shape (n, 2)."""


@dataclass(frozen=True, eq=False)
class Mesh:
    cells: IntArray
    """Vertex numbers, rising along each row. Neighbours then agree on every orientation."""
    nodes: Any
    """Each cell's points at `lattice(dimension, degree)`: (cells, nodes, dimension). Complex in a PML."""
    regions: IntArray
    degree: int
    domain: Domain

    def __post_init__(self) -> None:
        if self.dimension != self.domain.coordinates.dimension:
            raise ValueError(
                f'Nodes with {self.dimension} coordinates do not fit meshed_in="{self.domain.meshed_in}". '
                "Give the domain the coordinates of its mesh."
            )

    @classmethod
    def sorted(cls, cells: IntArray, nodes: Any, regions: IntArray, degree: int, domain: Domain) -> "Mesh":
        """The mesh of cells whose vertices come in any order, with any numbers."""
        cells = np.unique(cells, return_inverse=True)[1].reshape(cells.shape)
        place = np.argsort(np.argsort(cells, axis=1), axis=1)
        source = node_numbers(lattice(nodes.shape[2], degree)[:, place].transpose(1, 0, 2), degree)
        return cls(np.sort(cells), np.take_along_axis(nodes, source[..., None], 1), regions, degree, domain)

    @property
    def dimension(self) -> int:
        return self.nodes.shape[2]

    @cached_property
    def vertices(self) -> Any:
        points = np.empty((self.cells.max() + 1, self.dimension), dtype=self.nodes.dtype)
        points[self.cells] = self.nodes[:, vertex_nodes(self.dimension, self.degree)]
        return points

    @cached_property
    def facets(self) -> Facets:
        corners = self.dimension + 1
        by_cell = np.stack([np.delete(self.cells, i, axis=1) for i in range(corners)], axis=1)
        rows = by_cell.reshape(-1, corners - 1)
        numbers, first = group_rows(rows)
        sides = np.stack([first, np.full_like(first, -1)], axis=1)
        second = np.flatnonzero(first[numbers] != np.arange(len(rows)))
        sides[numbers[second], 1] = second
        return Facets(rows[first], sides // corners, sides % corners)

    def on_side(self, points: Any, side: FlatSide) -> BoolArray:
        """Which of the points (..., dimension) lie on a flat side of the domain."""
        return np.abs(points[..., side.axis] - side.position) <= _ON_SIDE * self.domain.radius

    @cached_property
    def boundaries(self) -> dict[str, BoolArray]:
        """Which of `facets` lie on each boundary, by name. Each facet with one cell is on exactly one."""
        named: dict[str, BoolArray] = {}
        rest = self.facets.cells[:, 1] < 0
        for side in self.domain.flat_sides:
            on_side = rest & self.on_side(self.vertices, side)[self.facets.vertices].all(axis=1)
            named[side.name], rest = on_side | named.get(side.name, False), rest & ~on_side
        if isinstance(self.domain, UnitCell):
            named[PERIODIC] = rest & on_walls(self.domain, self.vertices, self.facets.vertices).any(
                axis=(0, 1)
            )
            rest = rest & ~named[PERIODIC]
        return {OUTER: rest, **named}

    @cached_property
    def ties(self) -> Ties | None:
        """Which vertices are periodic images of which. None without a lattice."""
        if not isinstance(self.domain, UnitCell):
            return None
        return ties_of(self.domain, self.vertices, self.facets.vertices[self.boundaries[PERIODIC]])

    def keys(self, rows: IntArray) -> IntArray:
        """For rows of rising vertex numbers: rows that are equal for one simplex and its periodic images."""
        return rows if self.ties is None else self.ties.keys(rows)

    def spread(self, values: Any, combine: np.ufunc = np.maximum) -> Any:
        """Values at the vertices, made the same at all periodic images."""
        return values if self.ties is None else self.ties.spread(values, combine)

    def boundary(self, *names: str) -> BoolArray:
        """Which of `facets` lie on any of these boundaries."""
        chosen = np.zeros(len(self.facets.cells), dtype=bool)
        for name in names:
            if name not in self.boundaries:
                raise KeyError(f'The mesh has no boundary "{name}". It has: {", ".join(self.boundaries)}.')
            chosen |= self.boundaries[name]
        return chosen

    @property
    def outer(self) -> BoolArray:
        return self.boundaries[OUTER]

    @property
    def region_borders(self) -> BoolArray:
        """Which of `facets` lie between two regions or on a boundary."""
        sides = self.regions[self.facets.cells]
        return (self.facets.cells[:, 1] < 0) | (sides[:, 0] != sides[:, 1])

    def map_all(self, points: RealArray, cells: Any = slice(None)) -> tuple[Any, Any]:
        """Positions (cells, n, d) and Jacobians (cells, n, d, d) at the same n reference points of each."""
        nodes, table = self.nodes[cells], shape_functions(self.degree, points, 1)
        # Relative to a vertex, so that tiny cells far from the origin keep their digits.
        offsets = (nodes - nodes[:, :1]).transpose(2, 0, 1).reshape(-1, nodes.shape[1])
        values = offsets @ table.reshape(-1, nodes.shape[1]).T
        values = values.reshape(self.dimension, len(nodes), *table.shape[:2])
        positions = np.moveaxis(values[:, :, 0], 0, -1) + nodes[:, :1]
        return positions, values[:, :, 1:].transpose(1, 3, 0, 2)

    def map_each(self, cells: IntArray, points: RealArray) -> tuple[Any, Any]:
        """Positions (n, d) and Jacobians (n, d, d) at one reference point in each of n cells."""
        nodes = self.nodes[cells]
        values = shape_functions(self.degree, points, 1).transpose(1, 0, 2) @ (nodes - nodes[:, :1])
        return values[:, 0] + nodes[:, 0], values[:, 1:].transpose(0, 2, 1)

    def normals(self, cells: IntArray, opposite: IntArray, points: RealArray) -> RealArray:
        """The unit normals out of cells, at reference points on the facets opposite those vertices."""
        reference = np.vstack([np.ones(self.dimension), -np.eye(self.dimension)])[opposite]
        normals = np.einsum("nij,nj->ni", cofactors(self.map_each(cells, points)[1]), reference)
        normals *= self.orientation[cells, None]
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def ridge_normals(
        self, vertices: IntArray, cells: IntArray, opposite: IntArray
    ) -> tuple[IntArray, RealArray]:
        """The ridges (ends or edges) of facets, and the normal out of each facet's cell in their middles.

        Row i belongs to facet i modulo the number of facets.
        """
        d = self.dimension
        ridges = np.concatenate([np.delete(vertices, i, axis=1) for i in range(d)])
        cells, opposite = np.tile(cells, d), np.tile(opposite, d)
        middles = (self.cells[cells][:, :, None] == ridges[:, None]).mean(axis=2)
        return ridges, self.normals(cells, opposite, middles[:, 1:])

    def blunted(self) -> "Mesh":
        """With cells shaped by polynomials of one degree less. What that changes bounds the shapes' error."""
        less = max(self.degree - 1, 1)
        own, lower = (lattice(self.dimension, k)[:, 1:] / k for k in (self.degree, less))
        through = shape_functions(less, own)[0] @ shape_functions(self.degree, lower)[0]
        origin = self.nodes[:, :1]
        return replace(self, nodes=origin + through @ (self.nodes - origin))

    @cached_property
    def orientation(self) -> IntArray:
        """The sign that each cell's Jacobian must have, for neighbours to lie on both sides of a facet."""
        count, inner = len(self.cells), self.facets.cells[:, 1] >= 0
        first, second = self.facets.cells[inner].T
        alike = self.facets.opposite[inner].sum(axis=1) % 2 == 1
        # A node for each cell with each sign. The two consistent choices are two components.
        ends = [np.r_[first, first + count], np.r_[second + count * ~alike, second + count * alike]]
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), (2 * count, 2 * count))
        labels = connected_components(graph, directed=False)[1]
        corners = self.vertices[self.cells].real
        signs = np.sign(determinant(corners[:, 1:] - corners[:, :1]))
        votes = np.bincount(labels, np.r_[signs, -signs])
        return np.where(votes[labels[:count]] > 0, 1, -1)

    def quality(self) -> RealArray:
        """Each cell's least Jacobian over its greatest. Negative where a cell folds or is inside out."""
        points, _ = quadrature(self.dimension, _QUALITY_DEGREE)
        jacobians = determinant(self.map_all(points)[1]) * self.orientation[:, None]
        return jacobians.min(axis=1) / np.maximum(np.abs(jacobians).max(axis=1), TINY)
