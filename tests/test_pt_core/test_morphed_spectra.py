"""Spectra and Purcell factors of deformed shapes by morph, against Mie theory and solves on other meshes."""

from itertools import product

import numpy as np
import pytest
from miepython_reference import cross_sections, error_of, purcell_series
from pytest import approx

from geometry import Circle, Rectangle, Sphere
from pt_core import DeformedSpectra, MorphedPurcell, MorphedSpectra
from qnm_fem import (
    PEC,
    SILICON,
    SILVER,
    Background,
    InputError,
    Lattice,
    Layer,
    Material,
    PlaneWave,
    Resonator,
    direct_spectrum,
    lattice_spectrum,
)
from qnm_fem.driven.meter import Integrals
from qnm_fem.driven.small_system import SmallSystem

BALL, GLASS = Resonator(Sphere(200), SILICON), Material(eps=2.25)
WIRE, ALONG = Resonator(Circle(200), SILICON), PlaneWave((0, 0, -1), "s")


def miss(found, exact, names=("extinction", "scattering", "absorption")):
    pairs = [(getattr(found, name), getattr(exact, name)) for name in names]
    return max(np.abs(a - b).max() / max(b.max(), 1e-3) for a, b in pairs)


def test_the_estimate_covers_the_error_against_mie_where_equation_4_fails():
    energies, radii = np.linspace(0.65, 1.1, 90), np.linspace(200, 250, 11)
    spectra = list(MorphedSpectra(BALL, energies).sweep(map(Sphere, radii)))
    for spectrum in spectra:
        assert (spectrum.route, spectrum.converged, spectrum.warnings) == ("interpolated", True, ())
        assert error_of(spectrum) <= spectrum.error_estimate <= 1e-2
    rough = DeformedSpectra(BALL, energies).spectrum_of(Sphere(250))
    assert miss(rough, spectra[-1], ["extinction"]) > 0.3
    assert rough.error_estimate is None and "MorphedSpectra" in repr(rough)


def test_a_dipole_stays_in_place_while_the_sphere_grows_over_it():
    energies = [0.78, 0.82]
    theory = MorphedPurcell(BALL, (0, 0, 240), (0, 0, 1), energies)
    *outside, inside = theory.sweep(map(Sphere, [*np.linspace(195, 215, 6), 260]))
    for found in outside:
        exact = np.array([purcell_series(found.resonator, 240, energy)[0] for energy in energies])
        assert (found.route, found.converged) == ("interpolated", True)
        assert np.abs(found.total - exact).max() <= found.error_estimate * exact.max()
    assert inside.converged and "anchored on a new one" in inside.warnings[0]


def test_a_grating_follows_its_teeth_under_an_oblique_wave():
    grating = Resonator(
        Rectangle((200, 150), center=(0, 75)),
        Material(n=2.5, k=0.05),
        background=Background(substrate=GLASS),
        lattice=Lattice(450),
    )
    energies, wave = np.linspace(1.0, 1.3, 4), PlaneWave((0.3, 0, -1), "s")
    theory = MorphedSpectra(grating, energies, wave)
    found = theory.spectrum_of({"body.size.x": 220})
    exact = lattice_spectrum(found.resonator, energies, wave, method="direct", tolerance=1e-4)
    assert found.route == "interpolated"
    assert miss(found, exact, ("reflectance", "transmittance", "absorptance")) <= found.error_estimate <= 1e-2
    assert found.amplitudes == approx(exact.amplitudes, abs=1e-3)
    assert theory.reaches({"body.size.x": 175}) and not theory.can_reach({"lattice.period": 460})


def test_a_function_h_and_another_kind_of_shape_are_targets():
    grown = MorphedSpectra(BALL, [0.7, 0.8]).spectrum_of(lambda points, normals: np.full(len(points), 20.0))
    exact = cross_sections(Resonator(Sphere(220), SILICON), [0.7, 0.8])
    assert error_of(grown, exact) <= grown.error_estimate <= 1e-2
    square = MorphedSpectra(WIRE, [0.5, 0.6], ALONG).spectrum_of(Rectangle((300, 300)))
    assert square.converged and "anchored on a new one" in square.warnings[0]


def test_the_loss_in_a_wall_goes_as_the_root_of_its_resistivity():
    wires = [Resonator(Circle(5), Material(1, conductivity=x), length_unit="mm") for x in (5.8e7, 5.8e7 / 4)]
    good, poor = MorphedSpectra(wires[0], ["10 GHz"], ALONG).sweep(wires)
    assert poor.absorption == approx(2 * good.absorption, rel=0.01)


def test_the_solutions_at_a_few_energies_span_those_at_all():
    random, energies = np.random.default_rng(0), np.linspace(1, 2, 300)
    turn = np.linalg.qr(random.normal(size=(80, 80)))[0]
    poles = np.geomspace(0.9, 60, 80) * (1 - 1e-4j)
    load, sums = random.normal(size=80) + 0j, Integrals(1, 300)
    sums.add_probe(np.tile(turn @ load, (300, 1, 1)), {0: -1j})
    factors, terms = np.c_[np.ones(300), -energies] + 0j, np.array([turn * poles @ turn.T, np.eye(80)])
    system = SmallSystem(factors, terms, np.tile(turn @ load, (300, 1, 1)), np.ones((300, 1)), sums.meter())
    exact = (load**2 / (poles - energies[:, None])).sum(axis=1).imag
    assert system.values(1e-8)[0] == approx(exact, abs=1e-6 * exact.max())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: MorphedSpectra("ball", [1.0]), "must be a Resonator"),
        (lambda: MorphedSpectra(BALL, [1.0], modle="3d"), 'Did you mean "model"'),
        (lambda: MorphedSpectra(BALL, [1.0]).spectrum_of(5), "target cannot be 5"),
        (lambda: MorphedPurcell(WIRE, (0, 0, 300), (0, 0, 1), [1.0]), "no Purcell factor"),
        (lambda: MorphedPurcell(BALL, (0, 0, 230), (0, 0, 1), [1.0]).purcell_of(Sphere(230)), "interface"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


ON_A_FILM = Background(layers=[Layer(Material(n=2.0, k=0.1), 80)], substrate=GLASS)
FAMILIES = {
    "a metal": (Resonator(Circle(50), SILVER), Circle(56), (2.5, 4.2), PlaneWave((0, 0, -1), "p")),
    "a layer": (
        Resonator(Circle(100, center=(0, 130)), SILICON, background=ON_A_FILM),
        {"background.layers.0.thickness": 100},
        (0.8, 1.3),
        ALONG,
    ),
    "a material": (WIRE, {"materials.silicon.eps": 11.5}, (0.45, 0.7), ALONG),
    "a conductor": (Resonator(Circle(200), PEC), Circle(230), (0.5, 1.2), PlaneWave((0, 0, -1), "p")),
}


@pytest.mark.regression
@pytest.mark.parametrize("name", FAMILIES)
def test_it_agrees_with_direct_solves_on_another_mesh(name):
    resonator, target, window, wave = FAMILIES[name]
    energies = np.linspace(*window, 5)
    found = MorphedSpectra(resonator, energies, wave).spectrum_of(target)
    exact = direct_spectrum(found.resonator, energies, wave, tolerance=1e-4)
    assert found.route == "interpolated"
    assert miss(found, exact) <= found.error_estimate + exact.error_estimate <= 1e-2


@pytest.mark.regression
def test_it_interpolates_over_a_size_and_a_material_at_once():
    grid = product(np.linspace(195, 210, 4), np.linspace(12.2, 13.2, 4))
    targets = [{"body.radius": radius, "materials.silicon.eps": eps} for radius, eps in grid]
    for spectrum in MorphedSpectra(BALL, np.linspace(0.7, 0.9, 12)).sweep(targets):
        assert spectrum.route == "interpolated"
        assert error_of(spectrum) <= spectrum.error_estimate <= 1e-2


@pytest.mark.regression
def test_purcell_factors_in_3d_follow_the_series():
    theory = MorphedPurcell(BALL, (0, 0, 240), (0, 0, 1), [0.82], model="3d")
    (found,) = theory.sweep([Sphere(205)])
    assert found.converged and not found.warnings
    assert found.total[0] == approx(purcell_series(found.resonator, 240, 0.82)[0], rel=found.error_estimate)
