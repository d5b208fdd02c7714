"""Eq. (4)."""

from functools import cache

import numpy as np
import pytest
from exact_spheres import log_slope
from miepython_reference import cross_sections
from pytest import approx

from geometry import Cylinder, InputError, Sphere, Spheroid
from pt_core import DeformedSpectra, modal_spectrum
from qnm_fem import (
    AIR,
    GOLD,
    SILICON,
    SILVER,
    Background,
    Layer,
    Material,
    PlaneWave,
    Resonator,
    direct_spectrum,
    find_modes,
    sphere_modes,
)

BALLS = {
    "silver": (SILVER, 50, (3, 5.55), np.linspace(2.4, 5.1, 28)),
    "silicon": (SILICON, 200, (0.7, 1.3), np.linspace(0.65, 1.25, 41)),
}


@cache
def theory(name, remainder):
    material, radius, window, energies = BALLS[name]
    modes = sphere_modes(Resonator(Sphere(radius), material), window=window, m=[0, 1, 2, 3], min_q=1)
    return DeformedSpectra(modes, energies, remainder=remainder)


def change_and_error(name, remainder, growth):
    """Of the extinction, as the sphere grows: the change by Mie theory, and what Eq. (4) has wrong of it."""
    material, radius, _, energies = BALLS[name]
    shapes = Sphere(radius), Sphere(radius * (1 + growth))
    exact = np.diff([cross_sections(Resonator(x, material), energies)[0] for x in shapes], axis=0)[0]
    return exact, np.diff([theory(name, remainder).spectrum_of(x).extinction for x in shapes], axis=0)[
        0
    ] - exact


@pytest.mark.parametrize("remainder", ["none", "zero-frequency", "full"])
def test_with_no_shift_it_gives_the_unperturbed_coefficients(remainder):
    plain, same = theory("silicon", "full").undeformed, theory("silicon", remainder).spectrum_of(Sphere(200))
    count = len(theory("silicon", remainder).basis)
    assert same.coefficients[:, :count] == approx(plain.coefficients[:, :count], rel=1e-9, abs=1e-6)
    if remainder == "full":
        assert same.extinction == approx(plain.extinction, rel=1e-9)


@pytest.mark.parametrize("name", BALLS)
def test_a_sphere_that_grows_by_two_percent_changes_as_in_mie_theory(name):
    change, error = change_and_error(name, "full", 0.02)
    assert np.abs(error).max() < 0.04 * np.abs(change).max()


@pytest.mark.parametrize("name", BALLS)
def test_zero_frequency_modes_reduce_the_offset(name):
    (change, without), (_, with_) = (change_and_error(name, x, 0.02) for x in ("none", "zero-frequency"))
    assert abs(with_.mean()) < 0.5 * abs(without.mean()) and np.abs(with_).max() < np.abs(without).max()
    assert np.abs(with_).max() < 0.25 * np.abs(change).max()


def test_with_the_full_remainder_the_error_falls_as_the_square_of_the_shift():
    steps = [0.01, 0.02, 0.04]
    errors = [np.abs(change_and_error("silver", "full", step)[1]).max() for step in steps]
    assert log_slope(steps, errors) == approx(2, abs=0.2)


def test_a_turned_deformation_under_a_turned_wave_gives_the_same_spectrum():
    def stretch(axis):
        return lambda points, normals: 10 * normals[:, axis] ** 2

    modes, energies = sphere_modes(Resonator(Sphere(200), SILICON), window=(0.7, 1.3)), [0.8, 1.0, 1.17]
    for remainder in ("zero-frequency", "full"):
        along_z = DeformedSpectra(modes, energies, PlaneWave((1, 0, 0), (0, 0, 1)), remainder=remainder)
        along_x = DeformedSpectra(modes, energies, remainder=remainder)
        wanted = along_z.spectrum_of(stretch(2)).extinction
        assert along_x.spectrum_of(stretch(0)).extinction == approx(wanted, rel=3e-3)


def test_it_holds_over_a_lossy_mirror_with_modes_that_it_finds_itself():
    mirror = Background(AIR, [Layer(Material(eps=2.25), 60)], GOLD)
    rod = Resonator(Cylinder(100, 160, center=(0, 0, 80)), SILICON, background=mirror)
    energies, wider = [1.4, 1.6, 1.8], {"body.radius": 101}
    predictor = DeformedSpectra(rod, energies)
    exact = direct_spectrum(rod.with_parameters(wider), energies, tolerance=1e-2)
    change, predicted = exact.extinction - predictor.undeformed.extinction, predictor.spectrum_of(wider)
    assert predicted.extinction == approx(exact.extinction, abs=0.03 * np.abs(change).max())
    # The direct solve takes this from the power that leaves the rod, and not from the extinction.
    assert predicted.scattering == approx(exact.scattering, abs=0.03 * np.abs(change).max())


def test_a_narrow_line_moves_and_leaves_no_spike_behind():
    ball = Resonator(Sphere(400), SILICON)
    exact = max(sphere_modes(ball, window=(1.05, 1.15), m=1), key=lambda mode: mode.q)
    rough = find_modes(ball, near=exact.energy_ev.real, m=1, tolerance=3e-2)
    line, width = exact.energy_ev.real, -exact.energy_ev.imag
    energies = np.concatenate([line + width * np.arange(-2, 3), line / 1.002 + width * np.arange(-2, 3)])
    predicted = DeformedSpectra(rough, energies).spectrum_of(Sphere(400.8)).extinction
    wanted = cross_sections(Resonator(Sphere(400.8), SILICON), energies)[0]
    assert exact.q > 2000 and predicted == approx(wanted, abs=0.02 * wanted.max())


def test_finite_element_modes_give_what_exact_ones_do():
    material, radius, window, energies = BALLS["silver"]
    modes = find_modes(Resonator(Sphere(radius), material), window=window, m=1, tolerance=1e-3)
    own = DeformedSpectra(modes, energies, remainder="zero-frequency").spectrum_of(Spheroid(50, 45))
    wanted = theory("silver", "zero-frequency").spectrum_of(Spheroid(50, 45)).extinction
    assert own.extinction == approx(wanted, abs=5e-3 * wanted.max())
    assert own.scattering is None and own.absorption is None


def test_what_it_cannot_predict_is_refused():
    film = Background(AIR, [Layer(GOLD, 50)], Material(eps=2.25))
    above = Resonator(Sphere(50, center=(0, 0, 51)), SILICON, background=film)
    for change, message in (
        ({"background.layers.0.thickness": 60}, "Moving a layer"),
        ({"body.radius": 55}, "displaces a medium that absorbs"),
        ({"materials.silicon.eps": 13}, "permittivity"),
    ):
        with pytest.raises(InputError, match=message):
            DeformedSpectra.check(above, above.with_parameters(change), np.array([1.5]))
    for keys, message in (({"remainder": "ful"}, 'mean "full"'), ({"remainder": "none"}, "needs modes")):
        with pytest.raises(InputError, match=message):
            DeformedSpectra(above, 1.5, **keys)
    with pytest.raises(InputError, match="must be a Resonator"):
        modal_spectrum([], 1.5)
