"""The Purcell factor, against the series for a sphere and Sommerfeld's integral for a plane."""

import numpy as np
import pytest
from miepython_reference import purcell_series
from pytest import approx
from scipy.integrate import quad

from geometry import InputError, Sphere
from pt_core import purcell_factor, purcell_shares
from qnm_fem import (
    AIR,
    GOLD,
    SILICON,
    SILVER,
    Background,
    Material,
    Numerics,
    Pole,
    Resonator,
    find_modes,
    sphere_modes,
)

BALL = Resonator(Sphere(200), SILICON)


def test_near_a_resonance_one_multiplet_gives_the_exact_series():
    ball = Resonator(Sphere(400), SILICON)
    line = max(sphere_modes(ball, window=(1.05, 1.15), m=0), key=lambda mode: mode.q).energy_ev
    modes = sphere_modes(ball, window=(line.real - 1e-3, line.real + 1e-3), m=range(9), min_q=1000)
    energies, place = line.real + line.imag * np.arange(-2, 3), 410 * np.array([2, 1, 2]) / 3
    exact = [purcell_series(ball, 410, energy)[1] for energy in energies]
    shares = purcell_shares(modes, place, (1, 0, -1), energies)
    assert max(exact) > 100 and shares.sum(axis=1) == approx(exact, abs=0.01 * max(exact))


def test_on_resonance_a_share_is_purcells_formula():
    (mode,) = find_modes(BALL, window=(1.18, 1.21), m=0, min_q=20, tolerance=1e-3)
    place, along = (90, 0, 80), (0, 1, 0)
    wavelength = 2 * np.pi / (3.6 * mode.energy_ev.real * BALL.wavenumber_per_ev)
    formula = 3 / (4 * np.pi**2) * wavelength**3 * mode.q * (1 / mode.volume(place, along)).real
    assert purcell_shares([mode], place, along, mode.energy_ev.real) == approx(formula, rel=1e-9)


@pytest.mark.parametrize(
    "ball, place, energies",
    [
        (BALL, (0, 0, 230), [0.82, 1.0, 1.19]),
        (BALL, (300, 400, 0), [0.82]),
        (Resonator(Sphere(50), SILVER, background=Material(eps=1.77)), (0, 0, -58), [2.6, 3.4, 4.0]),
    ],
    ids=["on the axis", "off the axis and beyond the usual mesh", "quenched by silver"],
)
def test_the_total_is_the_exact_series_at_any_frequency(ball, place, energies):
    distance = np.linalg.norm(place)
    along = np.array(place) / distance + 2 * np.array([0.8, -0.6, 0])
    result = purcell_factor(ball, place, along, energies)
    exact = np.array([purcell_series(ball, distance, energy, 45) for energy in energies]) @ [0.2, 0.8]
    assert np.abs(result.total - exact).max() / exact.max() < result.error_estimate < 1e-2
    assert result.converged and result.shares.shape == (len(energies), len(result.modes))


@pytest.mark.regression
def test_in_3d_a_tiny_metal_sphere_follows_the_series_within_the_estimate():
    ball, energies = Resonator(Sphere(1), Material(1.0, [Pole(9.0, 0.3)])), [4.9, 5.2]
    exact = [purcell_series(ball, 4, energy, terms=8)[0] for energy in energies]
    result = purcell_factor(ball, (0, 0, 4), (0, 0, 1), energies, model="3d", tolerance=0.03)
    assert result.total == approx(exact, abs=result.error_estimate * max(exact))


def test_over_a_mirror_it_is_sommerfelds_integral():
    empty = Resonator(Sphere(30, center=(0, 0, 100)), AIR, background=Background(substrate=GOLD))
    eps, phase = GOLD.permittivity(1.9), 2 * 40 * 1.9 * empty.wavenumber_per_ev

    def integrand(q):
        inside = np.sqrt(eps - 1 + q * q)
        return (1 - q * q) * (eps * q - inside) / (eps * q + inside) * np.exp(1j * phase * q)

    waves = quad(lambda q: integrand(q).real, 0, 1)[0]
    evanescent = quad(lambda t: integrand(1j * t).imag, 0, 60, points=[0.3, 1], limit=200)[0]
    result = purcell_factor(empty, (0, 0, 40), (0, 0, 1), 1.9, tolerance=1e-3)
    assert result.total == approx(1 + 1.5 * (waves + evanescent), rel=1e-3)


def test_beyond_a_small_body_it_does_not_depend_on_the_way_to_the_pml():
    lossy = Background(substrate=Material(24.64, loss_tangent=0.24))
    bead = Resonator(Sphere(50, center=(0, 0, 60)), Material(4), background=lossy)
    dipole = bead, (0, 0, 130), (1, 0, 0), "700 nm"
    usual, wide = purcell_factor(*dipole), purcell_factor(*dipole, numerics=Numerics(padding=200))
    assert usual.total == approx(wide.total, rel=usual.error_estimate + wide.error_estimate)


@pytest.mark.parametrize(
    "place, along, message",
    [
        ((0, 0, 10), (0, 0, 1), "absorbs"),
        ((0, 30, 40), (0, 0, 1), "on an interface"),
        ((0, 0, 1e5), (0, 0, 1), "wavelengths from the bodies"),
        ((0, 0, 60), (0, 0, 0), "orientation is zero"),
        ((0, 60), (0, 0, 1), "position must be a list of 3"),
    ],
)
def test_a_dipole_with_no_finite_answer_is_refused(place, along, message, no_meshing):
    with pytest.raises(InputError, match=message):
        purcell_factor(Resonator(Sphere(50), SILVER), place, along, 3.0)


@pytest.mark.parametrize("orientation", [(0, 0, 1), (1, 0, 0), (1, 0, 1)])
def test_a_crystal_that_fills_all_space_enhances_nothing(orientation):
    crystal = Material(eps=[2, 2, 4])
    nothing = Resonator(Sphere(100), crystal, background=crystal)
    assert purcell_factor(nothing, (0, 0, 20), orientation, [1.0]).total == approx(1, abs=0.01)
