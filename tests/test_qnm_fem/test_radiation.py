"""A mode's field beyond the mesh, its far field and its multipoles."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

from geometry import Cone, InputError, Sphere
from pt_core import FirstOrder
from qnm_fem import (
    SILICON,
    Background,
    Material,
    Resonator,
    far_field,
    find_modes,
    multipole_content,
    sphere_modes,
)
from qnm_fem.fields.multipoles import Multipoles, multipole_label

BALL = Resonator(Sphere(200, center=(40, -10, 70)), SILICON, background=Material(eps=1.3))
DIRECTIONS = np.array([[0, 0, 1], [1, 2, -2], [-3, 0, 4], [1, 1, 0]]) / np.array([[1], [3], [5], [2**0.5]])


@cache
def pairs():
    """Each finite element mode with the exact one."""
    exact = sphere_modes(BALL, window=(0.7, 1.3), min_q=3)
    return [(mode, exact.nearest(mode.energy_ev, mode.m)) for mode in find_modes(BALL, exact.request)]


def same_but_for_sign(values, wanted, error):
    return min(np.abs(values - sign * wanted).max() for sign in (1, -1)) < error * np.abs(wanted).max()


def test_beyond_the_mesh_the_field_is_the_exact_one():
    for mode, exact in pairs():
        points = BALL.scene.center + DIRECTIONS * mode.fields.space.mesh.domain.radius * [
            [1.05],
            [1.05],
            [2],
            [5],
        ]
        for own, other in [(mode, exact)] + ([(mode.partner(), exact.partner())] if mode.m else []):
            fields = [np.array([x.electric(points), x.magnetic(points)]) for x in (own, other)]
            assert same_but_for_sign(*fields, 3e-4)


def test_the_far_field_is_the_limit_of_the_exact_field():
    ball = Resonator(Sphere(400, center=(0, 30, 0)), SILICON)
    mode = max(sphere_modes(ball, window=(1.05, 1.15), m=2), key=lambda mode: mode.q).partner()
    k, r = mode.energy_ev * ball.wavenumber_per_ev, 2e7
    limit = mode.electric(ball.scene.center + r * DIRECTIONS) * r * np.exp(-1j * k * r)
    assert far_field(mode, 7 * DIRECTIONS) == approx(limit, abs=1e-3 * np.abs(limit).max())
    assert all(same_but_for_sign(*(far_field(x, DIRECTIONS) for x in pair), 3e-4) for pair in pairs())


def test_the_modes_of_a_sphere_are_pure_multipoles():
    names = {"TE l=1": "magnetic dipole", "TM l=1": "electric dipole", "TE l=2": "magnetic quadrupole"}
    assert {exact.label for _, exact in pairs()} == names.keys()
    for mode, exact in pairs():
        content = multipole_content(mode)
        assert np.max(content) > 1 - 1e-7 and content.label == names[exact.label] == multipole_label(exact)


def test_a_whispering_gallery_mode_is_pure_too():
    ring = Resonator(Sphere(3000), Material(n=1.6))
    mode = max(sphere_modes(ring, window=(1.2, 1.3), m=24, degrees=[25]), key=lambda mode: mode.q)
    assert np.max(multipole_content(mode)) > 1 - 1e-6 and multipole_label(mode).endswith("l=25")


def test_the_multipoles_of_a_cone_account_for_its_lopsided_pattern():
    cone = Resonator(Cone(260, 60, 400), SILICON)
    mode = find_modes(cone, near=0.9, m=1, tolerance=1e-2)[0]
    content, (up, down) = multipole_content(mode), np.abs(far_field(mode, [[0, 0, 1], [0, 0, -1]])[:, 0])
    # Of all multipoles, only the electric dipole has a mean F over directions, and the magnetic a mean n × F.
    cosines, weights = np.polynomial.legendre.leggauss(10)
    z, phi = (x.ravel() for x in np.meshgrid(cosines, np.arange(6) * np.pi / 3))
    normals = np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], axis=1)
    weights, far = np.tile(weights, 6) / 12, far_field(mode, normals)
    power = weights @ (np.abs(far) ** 2).sum(axis=1)
    dipoles = [1.5 * np.linalg.norm(weights @ x) ** 2 / power for x in (far, np.cross(normals, far))]
    assert [content.electric[0], content.magnetic[0]] == approx(dipoles, rel=1e-3) and min(dipoles) > 1e-3
    assert abs(up / down - 1) > 0.05


def test_a_label_names_two_multipoles_or_none_when_no_one_dominates():
    assert (
        Multipoles(np.array([0.3, 0.1]), np.array([0.1, 0.5])).label
        == "magnetic quadrupole + electric dipole"
    )
    assert Multipoles(np.array([0.3, 0.2]), np.array([0.3, 0.2])).label == "mixed"


def test_where_there_are_no_multipoles_there_is_no_label():
    on_glass = Resonator(
        Sphere(200, center=(0, 0, 300)), SILICON, background=Background(substrate=Material(2.25))
    )
    mode = find_modes(on_glass, window=(0.8, 0.85), m=0, min_q=5, tolerance=1e-2)[0]
    predicted = FirstOrder(sphere_modes(BALL, window=(0.7, 0.9))).modes_of({"body.radius": 201})[0]
    assert multipole_label(mode) == multipole_label(predicted) == ""
    with pytest.raises(InputError, match="uniform"):
        multipole_content(mode)
    with pytest.raises(InputError, match="zero vector"):
        far_field(pairs()[0][0], (0, 0, 0))
