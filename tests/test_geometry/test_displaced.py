"""Shapes whose surface is moved by a function."""

import numpy as np
import pytest
from gmsh_files import meshed
from numpy import pi

from geometry import Box, Cone, Cylinder, Displaced, InputError, Prism, Sphere
from qnm_fem import SILICON, Background, Material, Resonator, find_modes, sphere_modes
from qnm_fem.fem.symmetry_classes import mirrors, symmetries_of
from studies.case.lengths import Lengths
from studies.case.shapes import read_shape, shape_document

ROD = Cylinder(200, 400)
U = Prism([(0, 0), (300, 0), (300, 300), (200, 300), (200, 100), (100, 100), (100, 300), (0, 300)], 100)


def ripple(m):
    return lambda p, n: np.cos(m * np.arctan2(p[:, 1], p[:, 0])) * (np.abs(n[:, 2]) < 0.5)


def shifted(way):
    """Takes a sphere of radius 200 to the same sphere in another place."""
    return lambda p, n: n @ way + np.sqrt(200**2 - np.dot(way, way) + (n @ way) ** 2) - 200


@pytest.fixture(scope="module")
def trefoil():
    return Displaced(ROD, ripple(3), 40)


def test_a_rippled_rod_has_its_formula_flat_ends_and_two_mirrors(trefoil):
    phi, z = np.random.default_rng(0).uniform((0, -200), (2 * pi, 200), (200, 2)).T
    r = 200 + 40 * np.cos(3 * phi)
    wall = np.column_stack([r * np.cos(phi), r * np.sin(phi), z])
    assert np.abs(trefoil.level(wall)).max() < 1e-4
    assert trefoil.level(wall * (0.99, 0.99, 0) + (0, 0, 201)) == pytest.approx(1)
    assert (trefoil.level(0.99 * wall) < 0).all() and (trefoil.level(1.01 * wall) > 0).all()
    assert mirrors(symmetries_of(Resonator(trefoil, SILICON))) == (1, 2)


def test_its_mesh_has_its_volume(trefoil):
    assert meshed(trefoil)[1] == pytest.approx(pi * 400 * (200**2 + 40**2 / 2), rel=2e-5)


@pytest.mark.regression
@pytest.mark.parametrize(("m", "b", "z"), [(3, 40, 200), (4, 30, 100)])
def test_a_rippled_rod_on_and_through_a_substrate(m, b, z):
    shape = Displaced(Cylinder(200, 400, center=(0, 0, z)), ripple(m), b)
    volume = meshed(shape, Background(substrate=Material(2.25)))[1]
    assert volume == pytest.approx(pi * 400 * (200**2 + b**2 / 2), rel=2e-5)


@pytest.mark.regression
def test_a_fillet_whose_edges_run_straight_through_a_vertex_is_meshed():
    def h(p, n):
        return np.cos(3 * np.arctan2(p[:, 1], p[:, 0])) * np.hypot(n[:, 0], n[:, 1])

    assert meshed(Displaced(Cylinder(200, 400, 40), h, 18), tolerance=3e-4)[0].quality().min() > 0.1


def test_faces_go_on_to_meet_at_sharp_edges():
    points = np.random.default_rng(1).uniform(-250, 250, (200, 3))
    grown = Displaced(Box((200, 300, 400)), lambda p, n: 10 + 20 * (n[:, 0] > 0.5))
    exact = Box((240, 320, 420), center=(10, 0, 0)).level(points)
    assert np.minimum(grown.level(points), 20) == pytest.approx(np.minimum(exact, 20))
    cone = Displaced(Cone(200, 0, 200), lambda p, n: 10)
    assert meshed(cone)[1] == pytest.approx(pi / 3 * (210 + 10 * 2**0.5) ** 3)


def test_a_sphere_moved_along_its_axis_keeps_the_mie_pole_in_the_axisymmetric_model():
    keys = {"window": (0.8, 0.85), "m": 1}
    modes = find_modes(
        Resonator(Displaced(Sphere(200), shifted([0, 0, 60])), SILICON), tolerance=1e-6, **keys
    )
    exact = sphere_modes(Resonator(Sphere(200), SILICON), **keys)[0].energy_ev
    assert modes.model == "axisymmetric" and modes.converged
    assert abs(modes[0].energy_ev / exact - 1) < modes[0].error_estimate < 1e-6


@pytest.mark.regression
def test_what_the_splines_miss_of_a_kink_is_in_the_error():
    roof = Displaced(ROD, lambda p, n: -0.3 * np.abs(p[:, 2] - 37) * (np.abs(n[:, 2]) < 0.5))
    modes = find_modes(Resonator(roof, SILICON), window=(0.75, 0.95), m=0, min_q=5, tolerance=1e-5)
    assert not modes.converged and "kink" in modes.warnings[-1] and modes[0].error_estimate > 1e-5


def test_it_is_stored_as_data(trefoil, tmp_path):
    stored = read_shape(shape_document(trefoil, str), Lengths("nm", {}, {}), tmp_path)
    assert stored.center == trefoil.center and np.array_equal(stored.shell.nodes, trefoil.shell.nodes)
    with pytest.raises(InputError, match="do not make a surface"):
        read_shape(shape_document(trefoil, str) | {"rows": [2, 3]}, Lengths("nm", {}, {}), tmp_path)


def test_its_amplitude_and_its_base_are_parameters():
    ball = Resonator(Displaced(Sphere(100), lambda p, n: 1.0), SILICON)
    changed = ball.with_parameters({"body.amplitude": 20, "body.base.radius": 50})
    assert changed.scene.size == pytest.approx(70)


@pytest.mark.parametrize(
    ("base", "h", "cause"),
    [
        (ROD, 5, "h must be a function"),
        ("rod", ripple(3), "base must be a built-in shape"),
        (U, ripple(3), "whole polygon is in sight"),
        (ROD, lambda p, n: n, "one real number for each point"),
        (ROD, lambda p, n: np.where(p[:, 2] > 0, np.nan, 0), "not finite at"),
        (ROD, lambda p, n: -250 * (np.abs(n[:, 2]) < 0.5), "folds the surface"),
        (ROD, lambda p, n: 20 * (np.abs(p[:, 2]) < 70), "h jumps"),
        (Sphere(200), lambda p, n: 20 * (n[:, 2] > 0.5), "h jumps"),
        (
            Sphere(200),
            lambda p, n: 20 * np.cos(2 * np.arctan2(p[:, 1], p[:, 0])),
            "no single value|jumps|meet",
        ),
    ],
)
def test_a_function_that_makes_no_body_is_refused(base, h, cause):
    with pytest.raises(InputError, match=cause):
        Displaced(base, h)
