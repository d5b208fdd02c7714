"""What the built-in shapes refuse, and what their distances and boxes promise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geometry import (
    Box,
    Cone,
    Cylinder,
    Dumbbell,
    Ellipsoid,
    InputError,
    Prism,
    Revolved,
    Sphere,
    Spheroid,
    Torus,
)

SQUARE = [(0, 0), (100, 0), (100, 100), (0, 100)]
WAISTED = [(0, 0), (300, 95), (600, 0), (600, 200), (300, 105), (0, 200)]
SHAPES = [
    Sphere(3, center=(1, 2, 3)),
    Spheroid(3, 1),
    Cylinder(2, 3, 0.5),
    Cone(2, 0, 3),
    Dumbbell(4, 2, 6),
    Torus(3, 1),
    Revolved([(1, 5), (2, 5), (1, 7)]),
    Ellipsoid((1, 2, 3)),
    Box((2, 3, 4), 0.5),
    Prism([(0, 0), (0, 4), (1, 4), (1, 1), (4, 1), (4, 0)], 2, 0.3),
]


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        (Sphere, [0], "radius must be positive"),
        (Sphere, [float("nan")], "radius must be a finite real number"),
        (Sphere, ["200"], "radius must be a finite real number"),
        (Sphere, [True], "radius must be a finite real number"),
        (Spheroid, [1, -1], "polar_radius must be positive"),
        (Cylinder, [200, 100, 51], "rounding is 51, but at most 50 fits"),
        (Cone, [0, 0, 1], "both zero"),
        (Torus, [100, 100], "closes the hole"),
        (Box, [(1, 2)], "size must be a list of 3 numbers"),
        (Ellipsoid, [(1, 0, 2)], "semi_axes must be positive"),
        (Revolved, [[(-1, 0), (1, 0), (0, 1)]], "only the half with r ≥ 0"),
        (Revolved, [[(0, 0), (1, 1), (2, 2)]], "encloses no area"),
        (Prism, [[], 1], "at least three different points"),
        (Prism, [[(0, 0), (1, 0), (0, 1, 2)], 1], r"polygon\[2\] must be a list of 2"),
        (Prism, [[(0, 0), (2, 1), (2, 0), (0, 2)], 1], "crosses itself"),
        (Prism, [[(0, 0), (4, 0), (4, 2), (2, 0), (0, 2)], 1], r"touches itself at \[2.0, 0.0\]"),
        (Prism, [[(0, 0), (400, 0), (0, 300)], 400, 120], "at most 100 fits"),
        (Prism, [WAISTED, 100, 20], "neck narrower"),
        (Prism, [SQUARE * 501, 1], "at most 2000 points"),
    ],
)
def test_an_impossible_shape_names_its_cause(kind, arguments, cause):
    with pytest.raises(InputError, match=cause):
        kind(*arguments)


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: type(shape).__name__)
def test_the_level_vanishes_on_the_surface_and_is_negative_only_within_the_bounds(shape):
    assert np.abs(shape.level(shape.surface_points())).max() < 1e-12
    points = shape.center + np.random.default_rng(0).uniform(-1.2, 1.2, (4000, 3)) * shape.half_size
    inside = (points[shape.level(points) < 0] - shape.center) / shape.half_size
    assert np.abs(inside).max() <= 1 and (np.abs(inside).max(axis=0) > 0.75).all()


def test_a_polygon_may_run_either_way_and_be_closed():
    points = np.random.default_rng(0).uniform(-80, 80, (100, 3))
    for corners in (SQUARE, SQUARE[::-1], [*SQUARE, (1e-14, 0)]):
        assert Prism(corners, 60, 10).level(points) == pytest.approx(Box((100, 100, 60), 10).level(points))


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), max_size=7), st.sampled_from([0, 0.2, 0.5]))
def test_any_corners_give_a_prism_or_our_own_error(corners, rounding):
    try:
        prism = Prism(corners, 2, rounding)
    except InputError:
        return
    assert np.abs(prism.level(prism.surface_points())).max() < 1e-9
    assert (prism.level(9 * np.eye(3)) > 0).all()
