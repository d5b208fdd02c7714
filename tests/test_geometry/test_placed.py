"""Turned, cut and repeated shapes have their exact volumes, extents and symmetry."""

import numpy as np
import pytest
from gmsh_files import meshed
from numpy import pi

from geometry import (
    Box,
    Capsule,
    CircularArray,
    Clip,
    Concentric,
    Cone,
    Cylinder,
    Ellipsoid,
    Grid,
    Hexagonal,
    Placed,
    Prism,
    Ring,
    Rotation,
    Row,
    Shift,
    Sphere,
    Torus,
)
from qnm_fem import SILICON, Body, Layer, Resonator, Stack


def ball(radius):
    return 4 / 3 * pi * radius**3


def cap(radius, height):
    return pi * height**2 * (radius - height / 3)


ROUND = {
    "ring": (Ring(100, 200, 50), pi * 3e4 * 50),
    "capsule": (Capsule(50, 300), ball(50) + pi * 50**2 * 200),
    "shell": (Placed(Sphere(200), minus=Sphere(150)), ball(200) - ball(150)),
    "bowl": (Placed(Sphere(200), minus=Sphere(150), clip=Clip(z_max=0)), (ball(200) - ball(150)) / 2),
    "lens": (Placed(Sphere(200), intersect=Sphere(200, center=(0, 0, 260))), 2 * cap(200, 70)),
    "tube, cut flush": (Placed(Cylinder(200, 100), minus=Cylinder(80, 100)), pi * (200**2 - 80**2) * 100),
    "closed channel": (Placed(Cylinder(200, 100), minus=Torus(120, 30)), pi * 4e6 - 2 * pi**2 * 120 * 900),
    "cut in two": (Placed(Sphere(200), minus=Cylinder(300, 100)), 2 * cap(200, 150)),
    "cone on its tip": (Placed(Cone(200, 0, 300), rotate=Rotation("x", 180), clip=Clip(z_max=0)), pi * 5e5),
}
SOLID = {
    "rod on its side": (Placed(Cylinder(100, 400), rotate=Rotation("y", 90)), pi * 4e6, (0, 1, 2)),
    "tilted box": (Placed(Box((100, 200, 300)), rotate=Rotation("y", 25)), 6e6, (1,)),
    "ball with a facet": (Placed(Sphere(200), clip=Clip(x_min=-120)), ball(200) - cap(200, 80), (1, 2)),
    "drilled box": (Placed(Box((300, 200, 100)), minus=Cylinder(40, 100)), 6e6 - pi * 16e4, (0, 1, 2)),
    "crossed rods": (
        Placed(Cylinder(100, 400), intersect=Box((400, 100, 100))),
        100 * (100 * np.sqrt(7500) + 2e4 * np.arcsin(0.5)),
        (0, 1, 2),
    ),
}


@pytest.mark.parametrize("name", ROUND)
def test_cuts_about_the_axis_keep_the_axisymmetric_model(name):
    shape, volume = ROUND[name]
    mesh, found = meshed(shape)
    assert mesh.dimension == 2 and found == pytest.approx(volume, rel=1e-5)


@pytest.mark.parametrize("name", SOLID)
def test_turned_and_cut_solids_keep_their_mirrors(name):
    shape, volume, mirrors = SOLID[name]
    mesh, found = meshed(shape)
    assert mesh.domain.mirrors == mirrors and found == pytest.approx(volume, rel=3e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_slice_of_a_ball_has_the_volume_between_two_caps(seed):
    low, high = np.sort(np.random.default_rng(seed).uniform(-190, 190, 2))
    found = meshed(Placed(Sphere(200), clip=Clip(z_min=low, z_max=high)))[1]
    assert found == pytest.approx(cap(200, 200 - low) - cap(200, 200 - high), rel=1e-5)


@pytest.mark.parametrize(
    "base",
    [
        Cone(80, 20, 100),
        Torus(90, 20),
        Ellipsoid((30, 60, 90)),
        Box((50, 80, 120), 10),
        Prism([(0, 0), (150, 0), (30, 120)], 60, 8),
    ],
    ids=lambda shape: type(shape).__name__,
)
def test_a_turned_shape_touches_its_bottom_and_does_not_pass_it(base):
    from scipy.optimize import minimize

    rng = np.random.default_rng(1)
    shape = Placed(base, rotate=Rotation(tuple(rng.normal(size=3)), rng.uniform(0, 360)), bottom=7)
    points = shape.surface_points()
    start = points[points[:, 2].argmin(), :2]
    nearest = minimize(lambda xy: shape.level(np.array([[*xy, 7.0]]))[0], start, method="Nelder-Mead")
    assert shape.bounds[0, 2] == pytest.approx(7) and nearest.fun == pytest.approx(0, abs=1e-5)


def test_rotations_are_anticlockwise():
    assert np.array_equal(Rotation("z", 90).matrix @ (1, 0, 0), (0, 1, 0))
    assert Rotation((1, 1, 1), 120).matrix @ (1, 0, 0) == pytest.approx((0, 1, 0))


def places(pattern):
    resonator = Resonator({"a": Body(Sphere(1, center=(0, 0, 5)), SILICON, repeat=pattern)})
    return np.array([shape.center for shape in resonator.scene.shapes]) - (0, 0, 5)


def test_patterns_put_their_copies_where_they_say():
    assert places(Row(3, (10, 0), omit=[1])).tolist() == [[-10, 0, 0], [10, 0, 0]]
    assert places(Grid((2, 1), (10, 20), shift=[Shift((1, 0), (0, 3))])).tolist() == [[-5, 0, 0], [5, 3, 0]]
    assert places(CircularArray(4, 10)).tolist() == [[10, 0, 0], [0, 10, 0], [-10, 0, 0], [0, -10, 0]]
    radii = np.sort(np.linalg.norm(places(Hexagonal(10, rings=2)), axis=1))
    assert radii == pytest.approx([0] + [10] * 6 + [10 * np.sqrt(3)] * 6 + [20] * 6)


def test_copies_in_a_circle_turn_with_their_sites():
    tip = Prism([(-20, 0), (20, -10), (20, 10)], 10)
    scene = Resonator({"a": Body(tip, SILICON, repeat=CircularArray(3, 30))}).scene
    for shape, angle in zip(scene.shapes, np.radians([0, 120, 240]), strict=True):
        assert shape.level(10 * np.array([[np.cos(angle), np.sin(angle), 0]])) == pytest.approx(0, abs=1e-9)


def test_concentric_rings_and_layers_have_their_volumes():
    rings = Resonator({"a": Body(Ring(100, 150, 40), SILICON, repeat=Concentric(3, 100))})
    assert meshed(list(rings.scene.shapes))[1] == pytest.approx(pi * 2000 * np.array([250, 450, 650]))
    layered = Resonator({"a": Body(Sphere(200), SILICON, layers=[Stack([Layer(SILICON, 90)], 2)])})
    volumes = np.diff([0, cap(200, 90), cap(200, 180), ball(200)])
    assert meshed(list(layered.scene.shapes))[1] == pytest.approx(volumes, rel=1e-5)
