"""The theories and responses on magnetic and lossy materials, against exact spheres."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from pt_core import FirstOrder, Morph, SecondOrder, method_named, modal_spectrum, purcell_factor
from qnm_fem import Background, Material, Pole, Resonator, Sphere, find_modes, sphere_modes

FERRITE = Material(6, loss_tangent=0.01, mu=1.5, mu_poles=[Pole(1.5, 0.1, 2)], name="ferrite")
BALL, SEARCH = Resonator(Sphere(200), FERRITE), {"window": (0.7, 1.0), "m": 1, "min_q": 2}


def exact(changes):
    return sphere_modes(BALL.with_parameters(changes), **SEARCH)[0].energy_ev


@pytest.fixture(scope="module")
def modes():
    return find_modes(BALL, **SEARCH, tolerance=1e-5)


@pytest.mark.parametrize("is_exact", [True, False])
def test_first_order_has_the_magnetic_term(modes, is_exact):
    base, change = sphere_modes(BALL, **SEARCH) if is_exact else modes, {"body.radius": 200.2}
    shift = FirstOrder(base).modes_of(change)[0].energy_ev - base[0].energy_ev
    assert shift == approx(exact(change) - exact({}), rel=5e-3)


def test_second_order_leaves_the_cube_of_the_change(modes):
    change = {"body.radius": 204}
    assert SecondOrder(modes).modes_of(change)[0].energy_ev == approx(exact(change), rel=3e-5)


def test_morph_follows_mu_its_poles_and_the_loss(modes):
    change = {"mu": 1.55, "loss_tangent": 0.02, "mu_poles.0.plasma": 1.55}
    change = {f"materials.ferrite.{key}": x for key, x in change.items()} | {"body.radius": 195}
    assert Morph(modes).modes_of(change)[0].energy_ev == approx(exact(change), rel=1e-4)


def test_a_sharp_magnetic_mode_carries_its_resonance():
    ball = Resonator(Sphere(100), Material(10, mu=8))
    mode = sphere_modes(ball, near=0.95, count=1, m=1)[0]
    line = mode.energy_ev.real + mode.energy_ev.imag * np.linspace(-2, 2, 9)
    spectrum = modal_spectrum(ball, line, tolerance=1e-3)
    assert np.ptp(spectrum.remainder) < 0.05 * np.ptp(spectrum.extinction)


def test_a_dipole_in_a_uniform_magnetic_medium_has_a_purcell_factor_of_one():
    medium = Material(2, mu=1.7)
    faint = Resonator(Sphere(50), Material(2.0001, mu=1.7), background=Background(medium))
    assert purcell_factor(faint, (0, 0, 120), (0, 0, 1), [1.0]).total == approx(1, abs=0.01)


@pytest.mark.parametrize("name", ["resonant-state", "normal-mode"])
def test_the_rivals_are_right_for_a_sharp_mode_whose_h_lies_along_a_magnetic_surface(name):
    """With ε = 1 the shift is all magnetic, and a TM mode has no normal H. The exact ω goes as 1 / radius."""
    modes = sphere_modes(Resonator(Sphere(100), Material(1, mu=100)), window=(0.8, 1.0), m=0, degrees=[2])
    modes = replace(modes, modes=tuple(mode for mode in modes if mode.label.startswith("TM")))
    shift = method_named(name)(modes).modes_of({"body.radius": 100.01})[0].energy_ev - modes[0].energy_ev
    assert shift == approx(-1e-4 * modes[0].energy_ev, rel=0.01)
