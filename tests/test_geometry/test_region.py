"""The meshed region fits flat, long and endless bodies, and many bodies keep their symmetry and volume."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from geometry import Box, Cylinder, Sphere
from geometry.errors import InputError
from geometry.mesh.pml_cells import extrude
from geometry.meshing.cones import Cones
from geometry.meshing.mesher import mesh_scene
from geometry.meshing.sizing import Sizing
from geometry.scene.capsule import Capsule
from geometry.scene.endless import endless_ends
from geometry.scene.joining import joined
from geometry.scene.scene import Scene
from geometry.scene.symmetry import is_symmetry
from geometry.simplex.reference_cell import determinant, quadrature

HOLES = tuple(Cylinder(1, 2, center=(4 * i, 4 * j, -1)) for i in range(-2, 3) for j in (-0.5, 0.5))
MEMBRANE = Scene(HOLES, (0.0, -2.0))
FLIPS = [np.diag(1.0 - 2 * row) for row in np.eye(3)]


def coarse(scene, domain):
    sizes = (np.inf,) * (len(scene.shapes) + len(scene.interfaces) + 1)
    return mesh_scene(scene, domain, Sizing(sizes, sizes, 1.7, 0.8, 0.9, 4))


def measures(mesh):
    points, weights = quadrature(mesh.dimension, 10)
    return np.bincount(mesh.regions, np.abs(determinant(mesh.map_all(points)[1])) @ weights)


def test_a_membrane_with_holes_fills_an_octant_and_stays_flat_in_the_pml():
    domain = Capsule.around(MEMBRANE, 3, mirrors=(0, 1, 2), fitted=True)
    mesh = coarse(MEMBRANE, domain)
    (a, b, c), r, found = domain.half_core, domain.radius, measures(mesh)
    octant = a * b * c + r * (a * b + b * c + c * a) + np.pi * r**2 * (a + b + c) / 4 + np.pi * r**3 / 6
    assert found.sum() == approx(octant, rel=1e-3)
    assert found[: len(HOLES)].sum() == approx(len(HOLES) * 2 * np.pi / 8, rel=1e-3)
    whole = extrude(mesh, np.array([1 + 2j, 3 + 7j]))
    heights = whole.nodes[whole.regions == len(HOLES) + 1][..., 2]
    assert np.abs(heights.imag).max() < 1e-6 and heights.real.max() < 1e-6


@pytest.mark.parametrize("meshed_in", ["space", "meridian"])
@pytest.mark.parametrize("radius, height", [(40, 1), (2, 60)])
def test_a_fitted_region_clears_the_body_by_the_padding_whatever_its_length(meshed_in, radius, height):
    scene = Scene((Cylinder(radius, height, center=(3, -2, height / 2)),), (0.0,))
    domain = Capsule.around(scene, 2, meshed_in=meshed_in, fitted=True)
    assert domain.shape.level(scene.surface_points[0]).max() == approx(-2)
    assert domain.radius < 4


@pytest.mark.parametrize("shape, volume", [(Sphere(1), 4 * np.pi / 3), (Box((2, 2, 1)), 4)])
def test_a_row_of_many_bodies_is_cut_by_its_mirrors(shape, volume):
    scene = Scene(tuple(shape.moved((3 * i, 0, 0)) for i in range(-4, 5)))
    mesh = coarse(scene, Capsule.around(scene, 2, mirrors=(0, 1, 2), fitted=True))
    assert 8 * measures(mesh)[:-1].sum() == approx(9 * volume, rel=5e-3)


def test_a_membrane_is_mirrored_only_if_its_stack_and_its_holes_are():
    media = [0] * len(HOLES)
    assert all(is_symmetry(MEMBRANE, [*media, 0, 1, 0], flip) for flip in FLIPS)
    assert not is_symmetry(MEMBRANE, [*media, 0, 1, 2], FLIPS[2])
    assert not is_symmetry(Scene(HOLES, (0.0, -3.0)), [*media, 0, 1, 0], FLIPS[2])
    one_smaller = Scene((*HOLES[:2], replace(HOLES[2], radius=0.99), *HOLES[3:]), MEMBRANE.interfaces)
    assert [is_symmetry(one_smaller, [*media, 0, 1, 0], flip) for flip in FLIPS] == [False, False, True]


def test_a_beam_runs_on_straight_through_the_pml():
    scene = Scene((Box((6, 2, 1), center=(0, 0, 0.5)),), (0.0,), ((0, "+x"),))
    assert [is_symmetry(scene, [0, 1, 2], flip) for flip in FLIPS] == [False, True, False]
    domain = Capsule.around(scene, 2, mirrors=(1,))
    whole = extrude(coarse(scene, domain), np.array([5.0]))
    assert measures(whole)[0] == approx(3 + domain.half_core[0] + domain.radius + 5)


@pytest.mark.parametrize(
    "shape, asked, cause",
    [
        (Sphere(1), "z", "no flat end"),
        (Box((4, 2, 2), 0.2), "x", "no flat end"),
        (Cylinder(1, 2), "x", "no flat end"),
        (Box((4, 2, 2)), ["x", "y"], "two axes"),
        (Box((4, 2, 2)), True, "Name an axis"),
    ],
)
def test_an_end_that_cannot_run_on_is_refused(shape, asked, cause):
    with pytest.raises(InputError, match=cause):
        endless_ends(shape, asked)


def test_a_rounded_stack_is_joined_to_itself_and_to_its_substrate():
    edges = np.cumsum([0, *np.random.default_rng(0).uniform(60, 90, 12)])
    spans = zip(edges, edges[1:], strict=False)
    stack = [Cylinder(300, round(b - a, 2), center=(0, 0, round((a + b) / 2, 2))) for a, b in spans]
    shapes, joints = joined(Scene(tuple(stack), (0.0,)), 0.06)
    low, high = Scene(shapes).boxes[:, :, 2].T
    assert joints and low == approx([0, *high[:-1]], abs=1e-9) and high == approx(edges[1:], abs=0.02)


@pytest.mark.parametrize(
    "shape", [Box((50, 50, 50), center=(0, 0, 25.3)), Sphere(25, center=(0, 0, 25.01)), HOLES[0]]
)
def test_a_real_gap_a_round_face_and_an_exact_contact_stay(shape):
    assert joined(Scene((shape,), (0.0,)), 0.06) == ((shape,), [])


def test_the_tree_of_cones_gives_the_least_of_all():
    random = np.random.default_rng(1)
    tips, sizes = random.uniform(-2, 2, (6000, 3)), random.uniform(0.01, 0.5, 6000)
    cones = Cones(0.7, 3)
    cones.add(tips, sizes)
    for x in random.uniform(-3, 3, (100, 3)):
        assert cones.least(*x) == approx((sizes + 0.7 * np.linalg.norm(tips - x, axis=1)).min())
