"""The error estimates of first and second order, and their fields, against exact modes and full solves."""

import logging
import pickle
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from exact_spheres import GROWING, exact_mode, log_slope
from pytest import approx

from geometry import Cylinder, Ellipse, Ellipsoid, Rectangle, Sphere, Spheroid
from geometry.scene.lattice import Lattice
from pt_core import FirstOrder, FullWave, SecondOrder
from qnm_fem import PEC, Background, Material, Pole, Resonator, find_modes, sphere_modes
from qnm_fem.materials.builtin import SILICON

WAY = np.array([0.48, 0.36, 0.8])
ROUGH = partial(FirstOrder, next_order=False)


def errors(mode, true):
    return np.abs([mode.energy_ev / true.energy_ev - 1, mode.q / true.q - 1])


@pytest.mark.parametrize("name", GROWING)
@pytest.mark.parametrize(("kind", "most"), [(FirstOrder, 3), (ROUGH, 20), (SecondOrder, 30)])
def test_the_estimates_cover_the_errors_of_a_growing_sphere(name, kind, most):
    theory = kind(exact_mode(name))
    for scale in 0.97, 1.01:
        (mode,) = theory.modes_of(Sphere(GROWING[name][1] * scale))
        of_energy, of_q = errors(mode, exact_mode(name, scale)[0])
        assert of_energy < mode.error_estimate < most * of_energy and of_q < mode.q_error


def test_a_q_that_is_far_off_comes_with_a_warning():
    """Without dispersion a sphere's Q does not depend on its radius, but Eq. (2) mixes in its broad modes."""
    modes = sphere_modes(Resonator(Sphere(200), SILICON), window=(0.7, 3.5), min_q=0.5, m=0, degrees=[3])
    theory, sharpest = FirstOrder(modes), max(modes, key=lambda mode: mode.q)
    assert not theory.modes_of(Sphere(200.5)).warnings
    predicted = theory.modes_of(Sphere(216))
    mode = predicted.nearest(sharpest.energy_ev / 1.08)
    assert 0.1 < abs(mode.q / sharpest.q - 1) < mode.q_error
    assert "the Q of" in predicted.warnings[0] and 'Use "morph"' in predicted.warnings[0]


def test_a_shift_that_first_order_misses_is_its_estimate():
    def ripple(points, normals):
        return 4 * np.cos(5 * np.arccos(normals[:, 2]))

    modes = exact_mode("silicon TE")
    first, second = (kind(modes).modes_of(ripple) for kind in (FirstOrder, SecondOrder))
    assert first[0].energy_ev == approx(modes[0].energy_ev, rel=1e-10)
    assert 1 < first[0].error_estimate / errors(first[0], second[0])[0] < 2
    assert "may be off" in first.warnings[0] and not second.warnings


def test_a_sphere_that_lacks_some_orders_of_a_multiplet_says_so():
    bead, keys = Resonator(Sphere(200), SILICON), {"window": (1.18, 1.2), "min_q": 20}
    target = Ellipsoid((201, 199, 200))
    whole = FirstOrder(sphere_modes(bead, **keys)).modes_of(target)
    part = FirstOrder(sphere_modes(bead, m=0, **keys)).modes_of(target)
    missed = min(abs(x.energy_ev / part[0].energy_ev - 1) for x in (whole[0], whole[-1]))
    assert max(x.error_estimate for x in whole) < missed < part[0].error_estimate


@pytest.mark.parametrize(
    ("old", "new", "material", "most"),
    [(Sphere(200), Spheroid(200, 210), SILICON, 3), (Cylinder(200, 400), Cylinder(206, 400), SILICON, 30)],
)
def test_the_estimates_cover_the_distance_to_a_full_solve(old, new, material, most):
    modes = find_modes(Resonator(old, material), window=(0.7, 0.85), m=1, min_q=5, tolerance=1e-5)
    (mode,), (true,) = (kind(modes).modes_of(new) for kind in (FirstOrder, FullWave))
    of_energy, of_q = errors(mode, true)
    assert of_energy < mode.error_estimate < most * of_energy and of_q < mode.q_error


def test_a_bound_state_keeps_a_bound_on_its_q():
    def row(width):
        return Resonator(Rectangle((width, 300)), SILICON, lattice=Lattice(800))

    modes = find_modes(row(400), window=(0.6, 0.7), min_q=10, parity="Ey")
    (mode,) = FirstOrder(modes).modes_of(row(404))
    assert mode.q_error is None and 1e3 < mode.q_at_least < modes[0].q_at_least


def test_no_change_leaves_the_error_of_the_solve():
    modes = meshed("silver TM")
    (mode,) = FirstOrder(modes).modes_of(Sphere(50))
    assert mode.error_estimate == approx(modes[0].error_estimate, rel=1e-3)


def test_a_prediction_can_go_to_another_process():
    (mode,) = FirstOrder(meshed("silver TM")).modes_of(Sphere(51))
    assert pickle.loads(pickle.dumps(mode)).volume(30 * WAY) == approx(mode.volume(30 * WAY))


@cache
def meshed(name):
    material, radius, window = GROWING[name]
    return find_modes(Resonator(Sphere(radius), material), window=window, m=1, min_q=1.5, tolerance=1e-6)


def field_errors(mode, true, points):
    """Of E at each point, of H at the first, and of the volume there. A mode's sign is arbitrary."""
    found, expected = (np.vstack([x.electric(points), x.magnetic(points[:1])]) for x in (mode, true))
    found = found * np.sign(np.vdot(found, expected).real)
    of_fields = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
    return np.append(of_fields, abs(mode.volume(points[0]) / true.volume(points[0]) - 1))


@pytest.mark.parametrize(
    ("name", "is_meshed", "kind"),
    [
        *((name, False, FirstOrder) for name in GROWING),
        ("silver TM", False, SecondOrder),
        ("silver TM", True, FirstOrder),
    ],
)
def test_the_errors_of_the_field_and_the_volume_fall_as_the_square_of_the_shift(name, is_meshed, kind):
    """Inside, in the layer that has changed its medium, outside, and beyond any mesh."""
    material, radius, window = GROWING[name]

    def exact(scale):
        modes = sphere_modes(
            Resonator(Sphere(radius * scale), material), window=window, m=1, min_q=1.5, degrees=[1]
        )
        return replace(modes, modes=tuple(x for x in modes if x.label.startswith(name[-2:])))

    theory, steps, found = kind(meshed(name) if is_meshed else exact(1)), (0.02, 0.03), []
    for step in steps:
        points = radius * np.outer([0.6, 1 + step / 2, 1.3, 12], WAY)
        mode = theory.modes_of(Sphere(radius * (1 + step)))[0]
        found.append(field_errors(mode.partner(), exact(1 + step)[0].partner(), points))
    assert log_slope(steps, found) == approx(2, abs=0.15)


def test_the_norm_follows_a_dispersive_medium_outside():
    def void(radius):
        resonator = Resonator(Sphere(radius), Material(12.0), background=Material(2.0, [Pole(3.0, 0.1, 3.0)]))
        return sphere_modes(resonator, window=(1.0, 1.4), m=0, min_q=1, degrees=[1])

    theory, points = FirstOrder(void(200)), 200 * np.outer([0.6, 1.3], WAY)
    found = [field_errors(theory.modes_of(Sphere(a))[0], void(a)[0], points) for a in (201, 202)]
    assert void(200)[0].label.startswith("TM") and log_slope((1, 2), found) == approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("material", "around", "keys"),
    [
        (Material(eps=9, gyration=(0, 1.5, 0)), {}, {"window": (0.95, 1.2), "min_q": 3}),
        (
            SILICON,
            {"lattice": Lattice(900), "background": Background(substrate=Material(2.25))},
            {"window": (0.6, 0.75), "min_q": 5, "bloch": [0.13]},
        ),
    ],
)
def test_so_do_those_of_a_two_sided_mode(material, around, keys):
    """The norm fixes only the product of a mode and its adjoint, which is what the volume holds."""
    wire = Resonator(Ellipse((230, 200), center=(0, 230)), material, **around)
    modes = find_modes(wire, parity="Hy", tolerance=1e-6, **keys)
    points, found = np.array([[110, 0, 300], [300, 0, 380]]), []
    for size in 236, 242:
        mode, true = (kind(modes).modes_of({"body.semi_axes.0": size})[0] for kind in (FirstOrder, FullWave))
        found.append([mode.volume(x) / true.volume(x) - 1 for x in points])
    assert log_slope((1, 2), found) == approx(2, abs=0.3)


def test_a_dispersive_two_sided_volume_does_not_depend_on_the_basis():
    """To first order: a second mode only takes over its own part of the Green's tensor."""
    garnet = Material(6, [Pole(2.0, 0.02, 1.5)], gyration=(0, 1.5, 0))
    wire = Resonator(
        Ellipse((230, 200), center=(0, 230)), garnet, background=Background(substrate=Material(2.25))
    )
    both = find_modes(wire, parity="Hy", tolerance=1e-3, window=(0.8, 1.25), min_q=3)
    theories, found = [FirstOrder(x) for x in (replace(both, modes=both.modes[:1]), both)], []
    for size in 230.25, 230.5:
        first, second = (x.modes_of({"body.semi_axes.0": size})[0].volume((110, 0, 300)) for x in theories)
        found.append(first / second - 1)
    assert len(both) > 1 and log_slope((1, 2), found) == approx(2, abs=0.2)


def test_the_correction_turns_with_each_partner():
    ball = sphere_modes(Resonator(Sphere(200), SILICON), window=(1.0, 1.2), m=1, degrees=[1])
    mode, point = FirstOrder(ball).modes_of(Spheroid(200, 204))[0], np.array([110, 40, 70])
    quarter = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    for turn, turned in (quarter, mode.partner()), (quarter @ quarter, mode.partner().partner()):
        assert turned.electric(turn @ point) == approx(turn @ mode.electric(point), rel=1e-8)


def test_a_field_that_cannot_be_corrected_says_so(caplog):
    cavity = Resonator(Cylinder(500, 700), Material(1), background=PEC)
    mode = FirstOrder(find_modes(cavity, window=(0.8, 1.0), m=0)).modes_of(Cylinder(505, 700))[0]
    assert mode.q_error is None
    with caplog.at_level(logging.WARNING, "qnm_fem"):
        mode.volume()
    assert caplog.text.count("beside a conducting wall") == 1
