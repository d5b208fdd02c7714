"""A mesh follows a change of its scene: exactly on the interfaces, and smoothly between them."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from geometry import Box, Cone, Cylinder, Ellipsoid, InputError, Prism, Revolved, Sphere, Spheroid, Torus
from geometry.deform.harmonic_extension import handing_on
from geometry.deform.mesh_motion import Motion
from geometry.deform.surface_maps import alike, carried, has_edges
from geometry.mesh.grading import grade_towards, sharp_vertices
from geometry.meshing.mesher import mesh_scene
from geometry.meshing.sizing import Sizing
from geometry.scene.capsule import Capsule
from geometry.scene.scene import Scene
from geometry.simplex.reference_cell import determinant, quadrature

TRIANGLE, TALLER = ([(-2, 0), (2, 0), (0, y)] for y in (3, 3.5))


def meshed(scene, dimension=2, mirrors=()):
    domain = Capsule.around(scene, scene.size, below=0.5 * scene.size)
    domain = replace(domain, mirrors=mirrors, meshed_in="meridian" if dimension == 2 else "space")
    sizes = (np.inf,) * (len(scene.shapes) + len(scene.interfaces) + 1)
    return mesh_scene(scene, domain, Sizing(sizes, sizes, 0.6, 0.7, 0.8, 6 if dimension == 2 else 4))


def moved(old, change, dimension=2, mirrors=()):
    mesh = meshed(old, dimension, mirrors)
    motion = Motion(mesh, old, [change], "ab")
    return mesh, motion, replace(mesh, nodes=mesh.nodes + motion(change))


def volume(mesh, region):
    points, weights = quadrature(mesh.dimension, 16 if mesh.dimension == 2 else 9)
    x, jacobian = mesh.map_all(points, mesh.regions == region)
    measure = 2 * np.pi * x[..., 0] if mesh.dimension == 2 else 2 ** len(mesh.domain.mirrors)
    return (np.abs(determinant(jacobian)) * weights * measure).sum()


@pytest.mark.parametrize(
    "old, new",
    [
        (Sphere(2), Ellipsoid((2.5, 1.5, 2), center=(1, 0, 0))),
        (Cylinder(2, 4, 0.5), Cylinder(2.4, 3, 0.9)),
        (Cone(2, 2, 4), Cone(2, 1, 5)),
        (Torus(3, 1), Torus(2.5, 1.3)),
        (Revolved([(0, 0), (2, 0), (1, 3), (0, 3)]), Revolved([(0, 0), (2, 0.5), (1.5, 3), (0, 3)])),
        (Box((4, 4, 4), 1.6), Box((4, 5, 4), 1.2)),
        (Prism(TRIANGLE, 2, 0.3), Prism(TALLER, 2.2, 0.4)),
        (Box((4, 4, 4), 2), Box((4, 4, 4), 1)),
    ],
)
def test_points_of_a_surface_are_carried_onto_the_new_one(old, new):
    assert np.abs(new.level(carried(old, new, old.surface_points())[0])).max() < 1e-9


def test_shapes_are_alike_only_with_the_same_faces():
    assert alike(Cone(2, 2, 4), Cone(2, 1, 4)) and alike(Sphere(1), Spheroid(1, 2))
    assert not alike(Cone(2, 1, 4), Cone(2, 0, 4)) and not alike(Cylinder(2, 4), Cylinder(2, 4, 0.1))
    assert all(map(has_edges, [Cone(2, 0, 4), Cylinder(2, 4), Box((1, 2, 3))]))
    assert not any(map(has_edges, [Sphere(1), Torus(2, 1), Cylinder(2, 4, 0.1), Box((1, 2, 3), 0.1)]))


def cap(height):
    return np.pi * height**2 * (3 * 2 - height) / 3


@pytest.mark.parametrize(
    "old, new, expected",
    [
        (Scene((Sphere(2),)), Scene((Spheroid(2, 2.8),)), 4 / 3 * np.pi * 4 * 2.8),
        (Scene((Cylinder(2, 4),)), Scene((Cylinder(2.4, 3.5),)), np.pi * 2.4**2 * 3.5),
        # The later sphere wins, so the first is a sphere less a lens, whose rim slides along both.
        (
            Scene((Sphere(2, center=(0, 0, 1.2)), Sphere(2, center=(0, 0, -1.2)))),
            Scene((Sphere(2, center=(0, 0, 1.4)), Sphere(2, center=(0, 0, -1.4)))),
            cap(4) - 2 * cap(0.6),
        ),
    ],
)
def test_a_moved_body_has_the_new_volume(old, new, expected):
    mesh, motion, after = moved(old, new)
    assert volume(after, 0) == approx(expected, rel=1e-6)
    assert motion.distortions(after.nodes - mesh.nodes).max() < 3


def test_layers_stay_flat_and_the_boundary_stays_still():
    old, new = (Scene((Sphere(2, center=(0, 0, z)),), (0.0, -t)) for z, t in ((1.2, 1.5), (0.9, 1.8)))
    mesh, _, after = moved(old, new)
    for before, height in zip(old.interfaces, new.interfaces, strict=True):
        on_plane = (np.abs(mesh.nodes[..., 1] - before) < 1e-9) & (mesh.regions > 0)[:, None]
        assert after.nodes[on_plane, 1] == approx(height, abs=1e-12)
    rim = np.unique(mesh.facets.vertices[mesh.outer])
    assert after.vertices[rim, 0] == approx(mesh.vertices[rim, 0], abs=1e-12)
    assert np.linalg.norm(mesh.domain.outward(after.vertices[rim]), axis=1) == approx(1)
    assert volume(after, 0) == approx(cap(4), rel=1e-6)


def test_mirrors_are_kept_as_a_box_changes_its_rounding():
    mesh, _, after = moved(Scene((Box((4, 4, 4), 1.6),)), Scene((Box((4, 4, 4), 1.3),)), 3, (0, 1, 2))
    assert after.nodes[np.abs(mesh.nodes) < 1e-12] == approx(0, abs=1e-14)
    core, r = 4 - 2 * 1.3, 1.3
    assert volume(after, 0) == approx(
        core**3 + 6 * core**2 * r + 3 * np.pi * core * r**2 + 4 / 3 * np.pi * r**3, rel=1e-4
    )


def test_faces_that_a_function_moves_go_on_until_they_meet():
    def h(points, normals):
        return 0.2 + 0.1 * points[:, 0] ** 2 * np.abs(normals[:, 2])

    mesh, motion, after = moved(Scene((Cylinder(2, 4),)), h)
    assert volume(after, 0) == approx(np.pi * 2.2**2 * 4.4 + np.pi * 0.1 * 2.2**4, rel=1e-8)
    assert motion.misfit(h, after.nodes - mesh.nodes) < 1e-8


def test_the_tiniest_cells_at_an_edge_strain_no_more_than_their_parents():
    old, new = Scene((Cone(2, 2, 4),)), Scene((Cone(2, 1.3, 4),))
    mesh, motion, _ = moved(old, new)
    graded = grade_towards(mesh, sharp_vertices(mesh, (0, 1)), 10)
    after = replace(graded, nodes=graded.nodes + handing_on(mesh, graded)(motion(new)))
    points, most = quadrature(2, 4)[0], motion.distortions(motion(new)).max()
    ratios = determinant(after.map_all(points)[1]) / determinant(graded.map_all(points)[1])
    assert most**-2 < ratios.min() and ratios.max() < most**2
    levels = new.shapes[0].level(
        after.domain.coordinates.to_space(after.nodes[after.regions == 0].reshape(-1, 2))
    )
    assert levels.max() < 1e-12


def test_inverted_cells_are_detected():
    old, new = Scene((Sphere(2),)), Scene((Spheroid(2, 4.5),))
    mesh, motion, after = moved(old, new)
    assert np.isinf(motion.distortions(after.nodes - mesh.nodes)).any()


def test_a_body_cannot_leave_the_layer_on_which_it_stands():
    old, new = (Scene((Cylinder(2, 4, center=(0, 0, z)),), (0.0,)) for z in (2, 2.1))
    with pytest.raises(InputError, match='body "a" parts from a surface'):
        moved(old, new)
