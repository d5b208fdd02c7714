"""Periodic meshes hold one cell of each medium, and their opposite walls stay alike under every cut."""

import numpy as np
import pytest
from pytest import approx

from geometry import Box, Circle, Cylinder, InputError, Polygon, Rectangle, Sphere
from geometry.mesh.grading import grade_skin, grade_towards, line_surfaces, sharp_vertices, split_edges
from geometry.mesh.pml_cells import extrude
from geometry.meshing.mesher import mesh_scene
from geometry.meshing.sizing import Sizing
from geometry.scene.boundaries import PERIODIC
from geometry.scene.lattice import Lattice
from geometry.scene.scene import Scene
from geometry.scene.unit_cell import UnitCell
from geometry.simplex.reference_cell import determinant, lattice, quadrature
from geometry.simplex.row_groups import group_rows

HEXAGONAL = Lattice(vectors=[[1, 0, 0], [0.5, 0.75**0.5, 0]])
BALL = 4 / 3 * np.pi * 0.3**3
CELLS = {
    "grating": (Scene((Circle(0.3),), (-0.4,), lattice=Lattice(1)), (), np.pi * 0.09),
    "half grating": (Scene((Circle(0.3),), lattice=Lattice(1)), (0, 2), np.pi * 0.09 / 4),
    "filled": (Scene((Rectangle((1, 0.2)),), lattice=Lattice(1)), (), 0.2),
    "slanted": (
        Scene((Polygon([(0, 0), (0.4, 0), (1.9, 1), (1.5, 1)]),), (0.0,), lattice=Lattice(1)),
        (),
        0.4,
    ),
    "oblique crystal": (
        Scene((Circle(0.47),), lattice=Lattice(vectors=[[1, 0, 0], [2.5, 0, 0.75**0.5]])),
        (),
        np.pi * 0.47**2,
    ),
    "holes across walls": (Scene((Cylinder(0.46, 0.3),), lattice=HEXAGONAL), (2,), np.pi * 0.46**2 * 0.15),
    "quarter": (Scene((Sphere(0.3),), (-0.4,), lattice=Lattice((1, 0.8))), (0, 1), BALL / 4),
    "ridge": (Scene((Box((1, 0.4, 0.3)),), (-0.15,), lattice=Lattice((1, 1))), (), 0.12),
    "chain": (Scene((Sphere(0.3),), lattice=Lattice(vectors=[[0.6, 0.3, 0.5]])), (), BALL),
    "chain on a layer": (Scene((Sphere(0.3),), (-0.4,), lattice=Lattice(1)), (1,), BALL / 2),
    "crystal": (Scene((Sphere(0.3),), lattice=Lattice(vectors=0.6 * (1 - np.eye(3)))), (), BALL),
}


def meshed(scene, mirrors=()):
    cell = UnitCell.around(scene, 0.25, mirrors=mirrors, meshed_in="plane" if scene.is_planar else "space")
    sizes = (0.6,) * (len(scene.shapes) + len(scene.interfaces) + 1)
    return mesh_scene(scene, cell, Sizing(sizes, sizes, 0.8, 0.8, 0.9, 4))


def volume(mesh, region):
    points, weights = quadrature(mesh.dimension, 12)
    return (np.abs(determinant(mesh.map_all(points, mesh.regions == region)[1])) * weights).sum()


def assert_like_walls(mesh):
    """Each facet of a wall has one image, with the same nodes in the same order."""
    vertices, cells, opposite = (part[mesh.boundaries[PERIODIC]] for part in mesh.facets)
    numbers = group_rows(mesh.keys(vertices))[0]
    assert (np.bincount(numbers) == 2).all()
    weights = lattice(mesh.dimension, mesh.degree)
    on_facet = []
    for i in range(mesh.dimension + 1):
        own = np.flatnonzero(weights[:, i] == 0)
        on_facet.append(own[np.lexsort(np.delete(weights[own], i, axis=1).T)])
    nodes = mesh.nodes[cells[:, :1], np.array(on_facet)[opposite[:, 0]]]
    ways = mesh.domain.coordinates.vectors_from_space(mesh.ties.shifts[vertices[:, 0]] @ mesh.domain.lattice)
    pairs = (nodes - ways[:, None])[np.argsort(numbers)]
    assert np.abs(pairs[::2] - pairs[1::2]).max(initial=0) < 1e-11


@pytest.mark.parametrize("name", CELLS)
def test_a_cell_holds_its_bodies_once_and_has_like_walls(name):
    scene, mirrors, exact = CELLS[name]
    mesh = meshed(scene, mirrors)
    assert volume(mesh, 0) == approx(exact, rel=2e-4)
    media = range(mesh.regions.max() + 1)
    mesh = line_surfaces(mesh, media, [1] * len(media))
    if scene.is_planar:
        mesh = grade_skin(mesh, media, [0.01, *[np.inf] * (len(media) - 1)])
    mesh = grade_towards(mesh, sharp_vertices(mesh, media), 1)
    chosen = mesh.facets.vertices[mesh.facets.cells[:, 1] < 0][::7, :2]
    mesh = split_edges(mesh, np.unique(chosen, axis=0)[:, ::-1], np.full(len(chosen), 0.4))
    assert_like_walls(extrude(mesh, np.array([0.3, 0.6 + 0.4j])))


def test_a_wall_makes_no_edge_in_a_surface_that_crosses_it():
    for name, count in (("filled", 0), ("slanted", 4)):
        mesh = meshed(CELLS[name][0])
        sharp = sharp_vertices(mesh, range(mesh.regions.max() + 1))
        assert len(sharp) == count


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "must be given"),
        ({"period": 1, "vectors": [[1, 0, 0]]}, "not both"),
        ({"period": 0}, "positive"),
        ({"period": [1, 1, 1, 1]}, "one to three"),
        ({"period": [1, 1e5]}, "as long as it is wide"),
        ({"vectors": [[1, 0, 0], [2, 0, 0]]}, "parallel"),
        ({"vectors": [[1, 0, 0], [0, 1, 0], [1, 1, 0]]}, "one plane"),
        ({"vectors": [[0, 0, 0]]}, "no length"),
        ({"vectors": [1, 0, 0]}, "list of 3"),
    ],
)
def test_a_degenerate_lattice_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        Lattice(**keys)
