"""The interfaces of a mesh as faces, each of which knows where its nodes go when the scene changes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.deform.copies import copy_of, on_own_copy
from geometry.deform.sides import Side, sides
from geometry.deform.surface_maps import carried, slopes
from geometry.mesh.grading import SMOOTH_ANGLE
from geometry.mesh.mesh import Mesh
from geometry.scene.scene import Scene
from geometry.shapes.placed import Placed, parts_of
from geometry.shapes.shape import Shape
from geometry.simplex.reference_cell import facet_corners, lattice
from geometry.simplex.row_groups import group_rows

Normal = Callable[[RealArray, RealArray], RealArray]
"""h(points, normals): how far the bodies' surfaces move outward."""
Change = Scene | Normal

_SQUARE_TO_SIDE = 0.03
"""A motion that leaves a flat side by a lesser share of its length stays in it. A choice: about 2°."""
_FOOT_STEPS = 6
"""Of the search for the nearest point of a moved face. A choice: it starts close by."""
_ON_SURFACE = 1e-7
"""How near to a shape a node on it lies, over the scene's size: OpenCASCADE's tolerance."""
_BETWEEN_NODES = {
    2: [[x, 1 - x] for x in (np.arange(11) + 0.5) / 11],
    3: [[0.12, 0.13, 0.75], [0.37, 0.33, 0.3]],
}
"""Barycentric points on a facet, by its number of vertices. Choices: a section may have only a few facets,
and then needs many points on each."""


class Spots(NamedTuple):
    """Points on facets."""

    cells: IntArray
    opposite: IntArray
    local: RealArray

    def part(self, which: IntArray | BoolArray) -> "Spots":
        return Spots(*(array[which] for array in self))


def facet_nodes(mesh: Mesh, opposite: IntArray) -> IntArray:
    """Which of a cell's nodes lie on the facet opposite each of these vertices."""
    weights = lattice(mesh.dimension, mesh.degree)
    by_vertex = np.array([np.flatnonzero(column == 0) for column in weights.T])
    return by_vertex[opposite]


class Face(ABC):
    """Facets of one body's surface, each seen from the cell inside it."""

    def __init__(
        self, mesh: Mesh, numbers: IntArray, body: int, cells: IntArray, opposite: IntArray, scene: Scene
    ) -> None:
        self.mesh, self.body, self.cells, self.opposite, self.scene = mesh, body, cells, opposite, scene
        self.copy = _copies(mesh, body, cells[:1], opposite[:1], scene)[0]
        """The lattice's steps to the copy of the body that holds the facets."""
        self.coordinates = mesh.domain.coordinates
        own = facet_nodes(mesh, opposite)
        self.nodes, first, inverse = np.unique(
            numbers[cells[:, None], own], return_index=True, return_inverse=True
        )
        self.facets = inverse.reshape(own.shape)
        """Each facet's entries of `nodes`."""
        facet, node = first // own.shape[1], own.ravel()[first]
        self.points = mesh.nodes[cells[facet], node]
        local = lattice(mesh.dimension, mesh.degree)[node, 1:] / mesh.degree
        self.spots = Spots(cells[facet], opposite[facet], local)

    def _way(self, scene: Change) -> RealArray:
        """From the body's shape to that copy."""
        assert isinstance(scene, Scene)
        return np.zeros(3) if scene.lattice is None else self.copy @ scene.lattice.matrix

    def between_nodes(self) -> Spots:
        """Points of each facet that are no nodes."""
        d = self.mesh.dimension
        local = (np.array(_BETWEEN_NODES[d]) @ facet_corners(d))[self.opposite].reshape(-1, d)
        count = len(_BETWEEN_NODES[d])
        return Spots(np.repeat(self.cells, count), np.repeat(self.opposite, count), local)

    @abstractmethod
    def motion(self, change: Change) -> tuple[RealArray, BoolArray]:
        """How far each node moves if nothing else holds it, and which nodes lie on a seam of the shape."""

    @abstractmethod
    def gap(self, change: Change, spots: Spots, points: RealArray) -> tuple[RealArray, RealArray]:
        """How far outside the new face these points lie, which started at `spots`, and its normals there."""


class ShapeFace(Face):
    """All that shows of a shape, or of one side of one of its parts. It becomes the same of another scene."""

    def __init__(
        self,
        mesh: Mesh,
        numbers: IntArray,
        body: int,
        cells: IntArray,
        opposite: IntArray,
        scene: Scene,
        place: tuple[int, int | None] = (0, None),
    ) -> None:
        super().__init__(mesh, numbers, body, cells, opposite, scene)
        self.part, self.side = place

    def _shape(self, change: Change) -> Shape:
        assert isinstance(change, Scene)
        return parts_of(change.shapes[self.body])[self.part].shape

    def motion(self, change: Change) -> tuple[RealArray, BoolArray]:
        points = self.coordinates.to_space(self.points)
        moved, seams = carried(self._shape(self.scene), self._shape(change), points - self._way(self.scene))
        moved = moved + self._way(change)
        # The two sides of an edge hold its nodes, which may then slide along it.
        return self.coordinates.vectors_from_space(moved - points), seams & (self.side is None)

    def gap(self, change: Change, spots: Spots, points: RealArray) -> tuple[RealArray, RealArray]:
        side, points = (
            Side(self._shape(change), self.side),
            self.coordinates.to_space(points) - self._way(change),
        )
        return side.level(points), self.coordinates.vectors_from_space(slopes(side, points))


class ShiftedFace(Face):
    """A smooth part of a surface, which moves by h along its normals, and goes on beyond its edges."""

    def _shifted(self, h: Change, spots: Spots) -> tuple[RealArray, RealArray, RealArray]:
        assert not isinstance(h, Scene)
        points, jacobian = self.mesh.map_each(spots.cells, spots.local)
        normals = self.mesh.normals(*spots)
        shift = h(
            self.coordinates.to_space(points) - self._way(self.scene),
            self.coordinates.vectors_to_space(normals),
        )
        return points + shift[:, None] * normals, normals, jacobian

    def motion(self, change: Change) -> tuple[RealArray, BoolArray]:
        motion = self._shifted(change, self.spots)[0] - self.points
        # The normal of a curved facet is not quite that of the surface, which a mirror would cut squarely.
        for side in self.mesh.domain.flat_sides:
            slight = np.abs(motion[:, side.axis]) < _SQUARE_TO_SIDE * np.linalg.norm(motion, axis=1)
            motion[self.mesh.on_side(self.points, side) & slight, side.axis] = 0
        return motion, np.zeros(len(motion), dtype=bool)

    def gap(self, change: Change, spots: Spots, points: RealArray) -> tuple[RealArray, RealArray]:
        corners = facet_corners(self.mesh.dimension)
        sides = (corners[:, 1:] - corners[:, :1])[spots.opposite]
        for _ in range(_FOOT_STEPS):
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
            nodes = mesh.nodes[inner[:, None], facet_nodes(mesh, facing)]
            points = mesh.domain.coordinates.to_space(nodes)
            level = shape.level(on_own_copy(scene, body, points.reshape(-1, 3))).reshape(len(own), -1)
            keep |= np.abs(level).max(axis=1) < _ON_SURFACE * scene.size
        own, inner, facing = own[keep], inner[keep], facing[keep]
        copies = _copies(mesh, body, inner, facing, scene)
        for copy in {tuple(x): x for x in copies}.values():
            of_copy = (copies == copy).all(axis=1)
            on = inner[of_copy], facing[of_copy]
            if by_normals:
                labels = _smooth_parts(mesh, vertices[own[of_copy]], *on)
                parts = (labels == label for label in np.unique(labels))
                faces += [ShiftedFace(mesh, numbers, body, on[0][x], on[1][x], scene) for x in parts]
            elif isinstance(shape, Placed):
                faces += _placed_faces(mesh, numbers, body, *on, scene)
            else:
                faces.append(ShapeFace(mesh, numbers, body, *on, scene))
    return faces


def _copies(mesh: Mesh, body: int, cells: IntArray, opposite: IntArray, scene: Scene) -> IntArray:
    """The lattice's steps to the copy of a body on which each facet lies."""
    if scene.lattice is None or not len(cells):
        return np.zeros((len(cells), 0), dtype=int)
    nodes = mesh.nodes[cells[:, None], facet_nodes(mesh, opposite)]
    return copy_of(scene, body, mesh.domain.coordinates.to_space(nodes))


def _placed_faces(
    mesh: Mesh, numbers: IntArray, body: int, cells: IntArray, opposite: IntArray, scene: Scene
) -> list[Face]:
    """A face for each side of each part, with the facets that lie on it."""
    parts = parts_of(scene.shapes[body])
    known = [(index, side) for index, part in enumerate(parts) for side in sides(part.shape)]
    nodes = mesh.domain.coordinates.to_space(mesh.nodes[cells[:, None], facet_nodes(mesh, opposite)])
    if scene.lattice:
        nodes = nodes - _copies(mesh, body, cells[:1], opposite[:1], scene) @ scene.lattice.matrix
    points = nodes.reshape(-1, 3)
    off = [np.abs(part.shape.level(points)) for part in parts]
    distances = [
        (side.distance(points) + off[index]).reshape(len(cells), -1).max(axis=1) for index, side in known
    ]
    # Where a cut is flush with a face, the face is the body's own.
    nearest = np.maximum(distances, _ON_SURFACE * scene.size).argmin(axis=0)
    return [
        ShapeFace(mesh, numbers, body, cells[nearest == i], opposite[nearest == i], scene, (part, side.index))
        for i, (part, side) in enumerate(known)
        if (nearest == i).any()
    ]


def _smooth_parts(mesh: Mesh, vertices: IntArray, cells: IntArray, opposite: IntArray) -> IntArray:
    """A number for each facet, shared by those that join with no kink."""
    count = len(cells)
    ridges, normals = mesh.ridge_normals(vertices, cells, opposite)
    numbers, first = group_rows(ridges)
    cosines = (normals * normals[first[numbers]]).sum(axis=1)
    smooth = np.flatnonzero(cosines > np.cos(SMOOTH_ANGLE))
    links = np.ones(len(smooth)), (smooth % count, first[numbers[smooth]] % count)
    return connected_components(sparse.coo_array(links, shape=(count, count)), directed=False)[1]
