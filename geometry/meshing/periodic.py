"""Build one cell of a lattice in Gmsh, and make the meshes of its opposite walls alike."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import BoolArray, RealArray
from geometry.cad.gmsh_model import Entities, Frame
from geometry.cad.solids import face
from geometry.errors import MeshError
from geometry.mesh.mesh import Mesh
from geometry.scene.lattice import ROUNDING
from geometry.scene.scene import Scene
from geometry.scene.unit_cell import UnitCell, fractions_of
from geometry.shapes.outline import polygon
from geometry.shapes.shape import Shape

_NEAR = 1e-6
"""Ten times OpenCASCADE's tolerance: what lies this near to a wall, in periods, lies on it."""
_ALIKE = 1e-3
"""How far the centres and the sizes of like faces may differ. OpenCASCADE integrates curved rims roughly."""
_MOST_SLIDE = 0.02
"""How far Gmsh may have put a curved node from its image's place, over the shortest period. A choice."""
_UNLIKE = (
    "Gmsh cut opposite walls of the cell differently. Look for a body that just touches its own copy, "
    "and overlap the two or part them a little."
)


def _ends(scene: Scene, cell: UnitCell) -> RealArray:
    """Where each shape begins and ends along each edge, as `UnitCell.fractions`: (edges, shapes, 2)."""
    ends = np.array([[x[:2] for x in fractions_of(scene, edge)] for edge in range(len(cell.lattice))])
    return ends + cell.fractions(scene.center)[:, None, None]


def crossed_walls(scene: Scene, cell: UnitCell) -> BoolArray:
    """For each edge, whether a body reaches its walls."""
    return np.abs(_ends(scene, cell)).max(axis=(1, 2)) > 0.5 - _NEAR


def images_in(scene: Scene, cell: UnitCell) -> list[tuple[int, Shape]]:
    """The copies of the shapes that reach into the cell, each with the number of its shape."""
    ends, images = _ends(scene, cell), []
    for index, shape in enumerate(scene.shapes):
        first, last = (
            np.ceil(-0.5 - ends[:, index, 1] + ROUNDING),
            np.floor(0.5 - ends[:, index, 0] - ROUNDING),
        )
        for steps in product(*map(np.arange, first, last + 1)):
            images.append((index, shape.moved(steps @ cell.grid.edges)))
    return images


def cell_entities(occ: Any, cell: UnitCell, frame: Frame) -> Entities:
    """The part of the cell that lies above its mirror planes. A chain's is cut at its open ones later."""
    edges = cell.grid.edges.copy()
    corner = -edges.sum(axis=0) / 2

    def placed(vector: RealArray) -> RealArray:
        own = cell.coordinates.vectors_from_space(vector)
        return frame.length(np.pad(own, (0, 3 - len(own))))

    if cell.open_dimensions == 2:
        x, z = cell.radius, cell.radius + cell.half_length
        rim = polygon([(-x, -z), (x, -z), (x, z), (-x, z)], cell.radius)
        section = face(occ, rim, lambda p: placed(corner + p @ cell.open_axes))
        return [entity for entity in occ.extrude(section, *placed(edges[0])) if entity[0] == 3]
    edges = np.vstack([edges, 2 * (cell.radius + cell.half_length) * cell.open_axes])
    corner = -edges.sum(axis=0) / 2
    for axis in cell.mirrors:
        edge = np.abs(edges[:, axis]).argmax()
        edges[edge], corner[axis] = np.abs(edges[edge]) / 2, 0.0
    entities = [(0, occ.addPoint(*placed(corner)))]
    for dimension, edge in enumerate(edges, start=1):
        entities = [entity for entity in occ.extrude(entities, *placed(edge)) if entity[0] == dimension]
    return entities


def tie_walls(gmsh: Any, cell: UnitCell, frame: Frame) -> None:
    """Tell Gmsh to copy the mesh of each face of a lower wall to its image on the upper one."""
    model, dimension = gmsh.model, cell.coordinates.dimension - 1
    faces = np.array(
        [tag for d, tag in model.getEntities(dimension) if len(model.getAdjacencies(d, tag)[0]) == 1]
    )
    centres = np.array([model.occ.getCenterOfMass(dimension, tag) for tag in faces])[:, : dimension + 1]
    sizes = np.array([model.occ.getMass(dimension, tag) for tag in faces]) ** (1 / dimension)
    fractions = cell.fractions(centres * frame.scale + cell.coordinates.origin)
    for edge in cell.tied_edges:
        lower, upper = (np.flatnonzero(np.abs(fractions[:, edge] - x) < _NEAR) for x in (-0.5, 0.5))
        way = frame.length(cell.coordinates.vectors_from_space(cell.grid.edges[edge]))
        if len(lower) != len(upper) or not len(lower):
            raise MeshError(_UNLIKE)
        known = cKDTree(np.column_stack([centres[lower] + way, sizes[lower]]))
        misses, nearest = known.query(np.column_stack([centres[upper], sizes[upper]]))
        if misses.max() > _ALIKE or len(set(nearest)) < len(upper):
            raise MeshError(_UNLIKE)
        translation = np.eye(4)
        translation[: len(way), 3] = way
        model.mesh.setPeriodic(dimension, faces[upper], faces[lower[nearest]], translation.ravel())


def with_like_walls(mesh: Mesh) -> Mesh:
    """With the nodes of each upper wall at the very images of the lower one's, and numbered alike."""
    if not isinstance(cell := mesh.domain, UnitCell):
        return mesh
    nodes = mesh.nodes.reshape(-1, mesh.dimension).copy()
    for edge in cell.tied_edges:
        way = cell.coordinates.vectors_from_space(cell.grid.edges[edge])
        fractions = cell.fractions(nodes)[:, edge]
        lower, upper = (np.flatnonzero(np.abs(fractions - x) < _NEAR) for x in (-0.5, 0.5))
        nodes[lower] -= np.outer(fractions[lower] + 0.5, way)
        misses, nearest = cKDTree(nodes[lower] + way).query(nodes[upper])
        if misses.max() > _MOST_SLIDE * cell.grid.lengths.min():
            raise MeshError(_UNLIKE)
        nodes[upper] = nodes[lower[nearest]] + way
    mesh = replace(mesh, nodes=nodes.reshape(mesh.nodes.shape))
    assert mesh.ties is not None
    return Mesh.sorted(mesh.ties.ranks[mesh.cells], mesh.nodes, mesh.regions, mesh.degree, cell)
