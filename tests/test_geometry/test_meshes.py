"""Every shape is meshed with its exact volume: alone, on and through layers, and among others."""

import numpy as np
import pytest
from gmsh_files import meshed
from numpy import pi

from geometry import Box, Cone, Cylinder, Dumbbell, Ellipsoid, Prism, Revolved, Sphere, Spheroid, Torus
from qnm_fem import Background, Layer, Material

STACK = Background(layers=[Layer(Material(2.25), 50)], substrate=Material(3.0))
ELL = [(0, 0), (400, 0), (400, 120), (120, 120), (120, 400), (0, 400)]
slow = pytest.mark.regression


def ball(radius):
    return 4 / 3 * pi * radius**3


def rounded(area, perimeter, height, r):
    """Steiner's formula, for a flat core of this area and perimeter in a body of this height."""
    return (
        area * height + perimeter * (r * (height - 2 * r) + pi * r**2 / 2) + pi * r**2 * (height - 2 * r / 3)
    )


def at(shape, x=0.0, z=0.0):
    return type(shape)(**{key: getattr(shape, key) for key in shape.__match_args__}, center=(x, 0, z))


ROUND = {
    "sphere": (Sphere(200), ball(200)),
    "needle": (Spheroid(30, 200), 4 / 3 * pi * 30**2 * 200),
    "disc": (Cylinder(200, 10), pi * 200**2 * 10),
    "puck": (Cylinder(200, 100, 50), rounded(pi * 150**2, 2 * pi * 150, 100, 50)),
    "pill": (Cylinder(50, 400, 50), rounded(0, 0, 400, 50)),
    "cone": (Cone(200, 0, 400), pi * 200**2 * 400 / 3),
    "dumbbell": (Dumbbell(400, 200, 600), pi * 200 * (2 * 200**2 + 100**2)),
    "torus": (Torus(200, 60), 2 * pi**2 * 200 * 60**2),
    "ring": (Revolved([(100, 0), (200, 0), (200, 100), (100, 100)]), pi * 3e6),
    "hourglass": (Revolved([(0, 0), (200, 0), (0, 150), (200, 300), (0, 300)]), pi * 4e6),
    "cavity": (
        Revolved([(0, 0), (200, 0), (200, 300), (0, 300), (0, 200), (100, 200), (100, 100), (0, 100)]),
        pi * 11e6,
    ),
}
SOLID = {
    "ellipsoid": (Ellipsoid((200, 150, 100)), 4 / 3 * pi * 3e6),
    "box": (Box((200, 300, 400)), 24e6),
    "box rounded to a ridge": (Box((200, 300, 400), 100), rounded(0, 200, 400, 100)),
    "box rounded to a pill": (Box((400, 100, 100), 50), rounded(0, 600, 100, 50)),
    "concave prism": (Prism(ELL, 100), 120 * 680 * 100),
    # Its core is a triangle like it, with an inscribed radius of 50 in place of 100.
    "prism with no wall": (Prism([(0, 0), (400, 0), (0, 300)], 100, 50), rounded(15000, 600, 100, 50)),
}
PAIRS = {
    "core and shell": ([Sphere(200), Sphere(120)], [ball(200) - ball(120), ball(120)]),
    "thin shell": ([Sphere(200), Sphere(195)], [ball(200) - ball(195), ball(195)]),
    "touching": ([at(Sphere(100), z=100), at(Sphere(100), z=-100)], [ball(100)] * 2),
    "overlapping": ([at(Sphere(100), z=50), at(Sphere(100), z=-50)], [ball(100) * 11 / 16, ball(100)]),
    "flush": ([Cylinder(200, 100), Cylinder(100, 100)], [pi * 3e6, pi * 1e6]),
    "hidden": ([Sphere(100), Sphere(200)], [0, ball(200)]),
}


@pytest.mark.parametrize("name", ROUND)
def test_a_profile_alone_on_and_through_layers(name):
    shape, volume = ROUND[name]
    assert meshed(shape)[1] == pytest.approx(volume, rel=1e-5)
    for z in np.array([1, -0.37]) * shape.half_size[2]:
        mesh, found = meshed(at(shape, z=z), STACK)
        assert mesh.dimension == 2 and found == pytest.approx(volume, rel=1e-5)


@pytest.mark.parametrize("model", ["axisymmetric", pytest.param("3d", marks=slow)])
@pytest.mark.parametrize("name", PAIRS)
def test_the_later_of_two_bodies_wins(name, model):
    shapes, volumes = PAIRS[name]
    assert meshed(shapes, model=model)[1] == pytest.approx(volumes, rel=3e-5)


@pytest.mark.parametrize("name", ["puck", "cone", "torus", "hourglass", "cavity", *SOLID])
def test_a_solid_with_its_mirrors(name):
    shape, volume = (ROUND | SOLID)[name]
    mesh, found = meshed(shape, model="3d")
    assert mesh.domain.mirrors and mesh.quality().min() > 0 and found == pytest.approx(volume, rel=3e-5)


@slow
@pytest.mark.parametrize("name", ["pill", "dumbbell", "ellipsoid", "box rounded to a ridge"])
def test_a_solid_on_and_through_layers_and_with_no_mirrors(name):
    shape, volume = (ROUND | SOLID)[name]
    for z in np.array([1, -0.37]) * shape.half_size[2]:
        assert meshed(at(shape, z=z), STACK, model="3d")[1] == pytest.approx(volume, rel=3e-5)
    assert meshed(shape, model="3d", symmetry="none")[1] == pytest.approx(volume, rel=3e-5)
