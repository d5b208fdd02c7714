"""The interfaces of a mesh as faces, each of which knows where its nodes go when the scene changes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.deform.surface_maps import carried, slopes
from geometry.mesh.mesh import Mesh, group_rows
from geometry.scene.scene import Scene
from geometry.simplex.reference_cell import lattice

Normal = Callable[[RealArray, RealArray], RealArray]
"""h(points, normals): how far the bodies' surfaces move outward."""
Change = Scene | Normal


def in_space(mesh: Mesh, points: RealArray, vectors: bool = False) -> RealArray:
    """Points or vectors of a mesh as (x, y, z). The half plane lies along x."""
    if mesh.dimension == 3:
        return points
    return np.insert(points, 1, 0, axis=-1) + np.multiply(mesh.domain.center, (1, 1, 0)) * (not vectors)


def in_mesh(mesh: Mesh, vectors: RealArray) -> RealArray:
    return vectors if mesh.dimension == 3 else vectors[..., ::2]


class Spots(NamedTuple):
    """Points on facets."""

    cells: IntArray
    opposite: IntArray
    local: RealArray

    def part(self, which: IntArray | BoolArray) -> "Spots":
        return Spots(*(array[which] for array in self))


def facet_nodes(mesh: Mesh, opposite: IntArray) -> IntArray:
    """Which of a cell's nodes lie on the facet opposite each of these vertices."""
    return np.array([np.flatnonzero(column == 0) for column in lattice(mesh.dimension, mesh.degree).T])[
        opposite
    ]


class Face(ABC):
    """Facets of one body's surface, each seen from the cell inside it."""

    def __init__(self, mesh: Mesh, numbers: IntArray, body: int, cells: IntArray, opposite: IntArray) -> None:
        self.mesh, self.body, self.cells, self.opposite = mesh, body, cells, opposite
        own = facet_nodes(mesh, opposite)
        self.nodes, first, inverse = np.unique(numbers[cells[:, None], own], True, True)
        self.facets = inverse.reshape(own.shape)
        """Each facet's entries of `nodes`."""
        facet, node = first // own.shape[1], own.ravel()[first]
        self.points = mesh.nodes[cells[facet], node]
        self.spots = Spots(
            cells[facet], opposite[facet], lattice(mesh.dimension, mesh.degree)[node, 1:] / mesh.degree
        )

    def between_nodes(self) -> Spots:
        """Points of each facet that are no nodes."""
        d = self.mesh.dimension
        weights = np.array(
            [[0.09, 0.91], [0.58, 0.42]] if d == 2 else [[0.12, 0.13, 0.75], [0.37, 0.33, 0.3]]
        )
        corners = np.array([np.delete(np.eye(d + 1), i, axis=0)[:, 1:] for i in range(d + 1)])
        local = (weights @ corners)[self.opposite].reshape(-1, d)
        return Spots(np.repeat(self.cells, 2), np.repeat(self.opposite, 2), local)

    @abstractmethod
    def motion(self, change: Change) -> tuple[RealArray, BoolArray]:
        """How far each node moves if nothing else holds it, and which nodes lie on a seam of the shape."""

    @abstractmethod
    def gap(self, change: Change, spots: Spots, points: RealArray) -> tuple[RealArray, RealArray]:
        """How far outside the new face these points lie, which started at `spots`, and its normals there."""


class ShapeFace(Face):
    """All that shows of a shape, which becomes the same shape of another scene."""

    scene: Scene

    def motion(self, change: Change) -> tuple[RealArray, BoolArray]:
        assert isinstance(change, Scene)
        points = in_space(self.mesh, self.points)
        moved, seams = carried(self.scene.shapes[self.body], change.shapes[self.body], points)
        return in_mesh(self.mesh, moved - points), seams

    def gap(self, change: Change, spots: Spots, points: RealArray) -> tuple[RealArray, RealArray]:
        assert isinstance(change, Scene)
        shape, points = change.shapes[self.body], in_space(self.mesh, points)
        return shape.level(points), in_mesh(self.mesh, slopes(shape, points))


class ShiftedFace(Face):
    """A smooth part of a surface, which moves by h along its normals, and goes on beyond its edges."""

    def _shifted(self, h: Change, spots: Spots) -> tuple[RealArray, RealArray, RealArray]:
        assert not isinstance(h, Scene)
        points, jacobian = self.mesh.map_each(spots.cells, spots.local)
        normals = self.mesh.normals(*spots)
        shift = h(in_space(self.mesh, points), in_space(self.mesh, normals, vectors=True))
        return points + shift[:, None] * normals, normals, jacobian

    def motion(self, change: Change) -> tuple[RealArray, BoolArray]:
        motion = self._shifted(change, self.spots)[0] - self.points
        # The normal of a curved facet is not quite that of the surface, which a mirror would cut squarely.
        for axis, height in self.mesh.domain.planes(self.mesh.dimension).items():
            on_plane = np.abs(self.points[:, axis] - height) <= 1e-10 * self.mesh.domain.radius
            motion[on_plane & (np.abs(motion[:, axis]) < 0.03 * np.linalg.norm(motion, axis=1)), axis] = 0
        return motion, np.zeros(len(motion), dtype=bool)

    def gap(self, change: Change, spots: Spots, points: RealArray) -> tuple[RealArray, RealArray]:
        d = self.mesh.dimension
        corners = np.array([np.delete(np.eye(d + 1), i, axis=0)[:, 1:] for i in range(d + 1)])
        sides = (corners[:, 1:] - corners[:, :1])[spots.opposite]
        for _ in range(6):
            shifted, normals, jacobian = self._shifted(change, spots)
            slide = np.linalg.pinv(jacobian @ sides.transpose(0, 2, 1)) @ (points - shifted)[..., None]
            spots = spots._replace(local=spots.local + (slide * sides).sum(axis=1))
        return ((points - shifted) * normals).sum(axis=1), normals


def body_faces(mesh: Mesh, numbers: IntArray, scene: Scene, by_normals: bool) -> list[Face]:
    """The faces of all bodies. An interface between two of them belongs to each whose surface it lies on."""
    vertices, cells, opposite = mesh.facets
    regions = mesh.regions[cells]
    faces: list[Face] = []
    for body, shape in enumerate(scene.shapes):
        own = np.flatnonzero((cells[:, 1] >= 0) & ((regions == body).sum(axis=1) == 1))
        side = (regions[own, 1] == body).astype(int)
        inner, facing, other = cells[own, side], opposite[own, side], regions[own, 1 - side]
        keep = (other < body) | (other >= len(scene.shapes))
        if not by_normals and not keep.all():
            points = in_space(mesh, mesh.nodes[inner[:, None], facet_nodes(mesh, facing)])
            level = shape.level(points.reshape(-1, 3)).reshape(len(own), -1)
            keep |= np.abs(level).max(axis=1) < 1e-7 * scene.size
        own, inner, facing = own[keep], inner[keep], facing[keep]
        if len(own) and by_normals:
            labels = _smooth_parts(mesh, vertices[own], inner, facing)
            parts = (labels == label for label in np.unique(labels))
            faces += [ShiftedFace(mesh, numbers, body, inner[part], facing[part]) for part in parts]
        elif len(own):
            faces.append(face := ShapeFace(mesh, numbers, body, inner, facing))
            face.scene = scene
    return faces


def _smooth_parts(mesh: Mesh, vertices: IntArray, cells: IntArray, opposite: IntArray) -> IntArray:
    """A number for each facet, shared by those that join with no kink."""
    d, count = mesh.dimension, len(cells)
    ridges = np.concatenate([np.delete(vertices, i, axis=1) for i in range(d)])
    cells, opposite = np.tile(cells, d), np.tile(opposite, d)
    normals = mesh.normals(
        cells, opposite, (mesh.cells[cells][:, :, None] == ridges[:, None]).mean(axis=2)[:, 1:]
    )
    numbers, first = group_rows(ridges)
    smooth = np.flatnonzero((normals * normals[first[numbers]]).sum(axis=1) > np.cos(np.radians(4)))
    links = np.ones(len(smooth)), (smooth % count, first[numbers[smooth]] % count)
    return connected_components(sparse.coo_array(links, shape=(count, count)), directed=False)[1]
