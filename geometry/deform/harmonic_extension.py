"""Extend the motion of some nodes of a mesh to all, and hand it on to the cells that were cut from it."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.errors import MeshError
from geometry.mesh.locate import locate
from geometry.mesh.mesh import Mesh
from geometry.simplex.reference_cell import (
    barycentric,
    determinant,
    inverse_transpose,
    lattice,
    quadrature,
    shape_functions,
    vertex_nodes,
)
from geometry.simplex.row_groups import group_rows

_STRAIN_DEGREE, _INSET = 4, 0.02
"""Strain is sampled by a rule of this degree, and near the corners and the middles of the edges.

Both are choices. The samples keep this far inside, because the Jacobian vanishes at a cusp.
"""
_UNCUT = 1e-6
"""A cell whose nodes lie this near its parent's is that parent: ten times the last step of `locate`."""


def shared_nodes(mesh: Mesh) -> IntArray:
    """A number for each node of each cell, which neighbours share."""
    weights = lattice(mesh.dimension, mesh.degree)
    keys = np.sort(np.where(weights > 0, mesh.cells[:, None] * (mesh.degree + 1) + weights, -1))
    return group_rows(keys.reshape(-1, keys.shape[2]))[0].reshape(keys.shape[:2])


@cache
def _hierarchy(dimension: int, degree: int) -> RealArray:
    """Polynomials of the least degree, one for each node, that vanish on the sides which do not hold it."""
    weights = lattice(dimension, degree)
    coordinates, columns = weights / degree, []
    for node in weights:
        first, *others = np.flatnonzero(node)
        across = (coordinates[:, others] - coordinates[:, [first]]) ** (node[others] - 1)
        columns.append(coordinates[:, node > 0].prod(axis=1) * across.prod(axis=1))
    return np.stack(columns, axis=1)


class Extension:
    """Vertices follow a weighted Laplace equation. A curved side bends its own cells, as little as it can.

    So the motion is as smooth in each cell as the cell's own shape, and has no singular slope at an edge.
    """

    def __init__(self, mesh: Mesh, numbers: IntArray, fixed: BoolArray, stiffness: RealArray) -> None:
        """`fixed` (nodes, dimension) marks the components that are given. `stiffness` is for each cell."""
        self.mesh, self.numbers, self.fixed = mesh, numbers, fixed
        d, corners = mesh.dimension, mesh.vertices[mesh.cells]
        sides = corners[:, 1:] - corners[:, :1]
        gradients = inverse_transpose(sides.transpose(0, 2, 1)) @ np.column_stack([-np.ones(d), np.eye(d)])
        weights = stiffness * np.abs(determinant(sides))
        local = gradients.transpose(0, 2, 1) @ gradients * weights[:, None, None]
        # Vertices on opposite walls of a lattice's cell move as one.
        self._cells = mesh.cells
        if mesh.ties is not None:
            self._cells = np.unique(mesh.ties.original, return_inverse=True)[1][mesh.cells]
        rows, columns = np.repeat(self._cells, d + 1, axis=1), np.tile(self._cells, d + 1)
        matrix = sparse.coo_array((local.ravel(), (rows.ravel(), columns.ravel()))).tocsr()
        self._vertices = np.empty(self._cells.max() + 1, dtype=int)
        # Of such images, one that is given speaks for all.
        own = numbers[:, vertex_nodes(d, mesh.degree)].ravel()
        rising = np.argsort(fixed[own].sum(axis=1), kind="stable")
        self._vertices[self._cells.ravel()[rising]] = own[rising]
        self._systems = []
        for free in ~fixed[self._vertices].T:
            solve = splu(matrix[free][:, free].tocsc()).solve if free.any() else np.asarray
            self._systems.append((free, matrix[free], solve))

    def __call__(self, values: RealArray) -> RealArray:
        """The motion (nodes, dimension) that has these `values` where they are fixed."""
        d, degree = self.mesh.dimension, self.mesh.degree
        values = np.where(self.fixed, values, 0)
        at_vertices = values[self._vertices]
        for column, (free, rows, solve) in zip(at_vertices.T, self._systems, strict=True):
            column[free] = solve(-(rows @ column))
        shapes = _hierarchy(d, degree)
        terms = np.where(self.fixed[self.numbers], np.linalg.inv(shapes) @ values[self.numbers], 0)
        terms[:, vertex_nodes(d, degree)] = at_vertices[self._cells]
        motion = np.empty_like(values)
        motion[self.numbers] = shapes @ terms
        return np.where(self.fixed, values, motion)


def strains(mesh: Mesh, motion: RealArray) -> RealArray:
    """The gradient of a motion (cells, nodes, d) at points all over each cell: (cells, points, d, d)."""
    d = mesh.dimension
    near_rim = (1 - _INSET) * lattice(d, 2)[:, 1:] / 2 + _INSET / (d + 1)
    points = np.vstack([quadrature(d, _STRAIN_DEGREE)[0], near_rim])
    moving = Mesh(mesh.cells, motion, mesh.regions, mesh.degree, mesh.domain)
    return moving.map_all(points)[1] @ inverse_transpose(mesh.map_all(points)[1]).swapaxes(-1, -2)


def handing_on(coarse: Mesh, fine: Mesh) -> Callable[[RealArray], RealArray]:
    """The map from a motion of `coarse`'s nodes to the same motion of `fine`, which was cut from it."""
    if fine.nodes.shape == coarse.nodes.shape:
        return lambda motion: motion
    d = fine.dimension
    # A cut cell is a simplex in its parent's coordinates. Its own corners would lie in several parents.
    inner = 0.5 * np.eye(d + 1) + 0.5 / (d + 1)
    parents, local = locate(coarse, fine.map_all(inner[:, 1:])[0].reshape(-1, d))
    parents = parents.reshape(-1, d + 1)
    if (parents < 0).any() or np.ptp(parents, axis=1).any():
        raise MeshError('The cells at an edge are too small to be moved. Use "full-wave".')
    uncut = lattice(d, fine.degree) / fine.degree
    nodes = uncut @ np.linalg.inv(inner) @ local.reshape(-1, d + 1, d)
    cut = np.abs(barycentric(nodes) - uncut).max(axis=(1, 2)) > _UNCUT
    table = shape_functions(coarse.degree, nodes[cut].reshape(-1, d))[0].reshape(*nodes[cut].shape[:2], -1)

    def hand_on(motion: RealArray) -> RealArray:
        moved = motion[parents[:, 0]]
        moved[cut] = moved[cut, :1] + table @ (moved[cut] - moved[cut, :1])
        return moved

    return hand_on
