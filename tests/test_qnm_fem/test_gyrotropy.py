"""Gyrotropic media: their laws against the equations of motion, and a wire against Bessel functions."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import newton
from scipy.special import h1vp, hankel1, jv, jvp

from geometry.errors import InputError
from geometry.shapes.wires import Circle
from pt_core import modal_spectrum
from qnm_fem import (
    Background,
    Lattice,
    Layer,
    Material,
    PlaneWave,
    Pole,
    Rectangle,
    Resonator,
    Sphere,
    direct_spectrum,
    find_modes,
    lattice_spectrum,
)
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.materials.gyrotropy import Ferrite, Magnetoplasma
from studies import load_modes, save_modes

AXIS = np.array([1.0, 2.0, -2.0]) / 3
CROSS = np.cross(AXIS, np.eye(3)).T
"""CROSS @ v is AXIS × v."""
ENERGY = 0.83 - 0.07j
RADIUS = 200.0
GARNET = Material(eps=9, gyration=(0, 1.5, 0))
PLASMA = Material(eps=9, magnetoplasma=Magnetoplasma(0.9, 0.3, 0.01, axis=(0, 1, 0)))
FERRITE = Material(eps=9, ferrite=Ferrite(0.25, 0.3, 0.002, axis=(0, 1, 0)))
ASKED = {"window": (1.0, 1.35), "min_q": 3, "tolerance": 1e-5}


def test_a_magnetoplasma_follows_the_lorentz_force():
    plasma, cyclotron, damping = 1.3, 0.4, 0.05
    # An electron's velocity obeys (γ − iω) v = −E − ωc v × b, and its current is −ωp² v.
    mobility = np.linalg.inv((damping - 1j * ENERGY) * np.eye(3) - cyclotron * CROSS)
    material = Material(eps=2, magnetoplasma=Magnetoplasma(plasma, cyclotron, damping, axis=3 * AXIS))
    assert material.tensor(ENERGY) == approx(2 * np.eye(3) + 1j * plasma**2 / ENERGY * mobility)


def test_a_ferrite_follows_gilberts_equation():
    larmor, saturation, alpha = 0.6, 0.9, 0.03
    # −iω m = b × (ω_H m − ω_M h) − iαω b × m
    motion = -1j * ENERGY * np.eye(3) - (larmor - 1j * alpha * ENERGY) * CROSS
    law = Material(eps=2, mu=1.2, ferrite=Ferrite(larmor, saturation, alpha, axis=AXIS)).mu_law
    assert law.tensor(ENERGY) == approx(1.2 * np.eye(3) - saturation * np.linalg.solve(motion, CROSS))
    assert law.inverse.tensor(ENERGY) @ law.tensor(ENERGY) == approx(np.eye(3))


@pytest.mark.parametrize("material", [GARNET, PLASMA, FERRITE])
def test_the_bias_is_an_axial_vector_whose_reversal_transposes(material):
    assert material.is_kept_by(np.diag([1, -1, 1])) and not material.is_kept_by(np.diag([-1, 1, 1]))
    for name, law in material.laws.items():
        for other in (material.with_bias_reversed(), material.turned(np.diag([-1.0, 1, 1]))):
            assert other.laws[name].tensor(ENERGY) == approx(law.tensor(ENERGY).T)
        assert law.tensor(-np.conj(ENERGY)) == approx(law.tensor(ENERGY).conj())
        assert np.poly(law.principal(ENERGY)) == approx(np.poly(law.tensor(ENERGY)))
    assert material.is_lossless == (material is GARNET)


def mismatch(resonator, energy, m, change=0.0, outside=(hankel1, h1vp)):
    """At the surface, for a field along the wire that goes as exp(imφ), with φ turning from z to x."""
    material, (wave, slope) = resonator.materials[0], outside
    eps, mu = material.tensor(energy) + change * np.eye(3), material.mu_law.tensor(energy)
    along, across = (eps, mu) if material.ferrite else (mu, eps)
    inverse, x = np.linalg.inv(across), energy * resonator.wavenumber_per_ev * RADIUS
    y = x * np.sqrt(along[1, 1] / inverse[0, 0])
    inside = inverse[0, 0] * y * jvp(m, y) - 1j * m * inverse[0, 2] * jv(m, y)
    return inside * wave(m, x) - jv(m, y) * x * slope(m, x)


def exact_mode(resonator, guess, m, change=0.0):
    return newton(lambda energy: mismatch(resonator, energy, m, change), guess, tol=1e-13)


def exact_widths(wire, energy):
    """Of extinction and scattering."""
    m = np.arange(-8, 9)
    ratios = mismatch(wire, energy, m, outside=(jv, jvp)) / mismatch(wire, energy, m)
    return 4 / (energy * wire.wavenumber_per_ev) * np.array([ratios.real.sum(), (np.abs(ratios) ** 2).sum()])


def order_of(mode):
    phi = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = 0.8 * RADIUS * np.column_stack([np.sin(phi), 0 * phi, np.cos(phi)])
    along = (mode.electric if "Ey" in mode.label else mode.magnetic)(ring)[:, 1]
    return int(np.fft.fftfreq(16, 1 / 16)[np.abs(np.fft.fft(along)).argmax()])


def integral_in_wire(left, right):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    r, phi = RADIUS * (nodes[:, None] + 1) / 2, np.linspace(0, 2 * np.pi, 24, endpoint=False)
    points = np.stack([r * np.sin(phi), 0 * r * phi, r * np.cos(phi)], axis=-1)
    products = (left.electric(points) * right.electric(points)).sum(axis=-1)
    return np.pi * RADIUS * weights @ (r * products).mean(axis=1)


@pytest.mark.parametrize(
    ("material", "parity", "backend"),
    [(GARNET, "Hy", "scipy"), (PLASMA, "Hy", "auto"), (FERRITE, "Ey", "auto")],
)
def test_a_wire_has_the_exact_modes_and_norms(material, parity, backend):
    wire = Resonator(Circle(RADIUS), material)
    modes = find_modes(wire, window=(1.0, 1.65), min_q=3, tolerance=1e-5, parity=parity, backend=backend)
    orders = [order_of(mode) for mode in modes]
    assert modes.converged and min(orders) < 0 < max(orders)
    for mode, m in zip(modes, orders, strict=True):
        exact = exact_mode(wire, mode.energy_ev, m)
        assert abs(mode.energy_ev / exact - 1) <= mode.error_estimate <= 1e-5
        # First order gives δω = −ω ∫ v·Δε u, for the right norm only.
        slope = (exact_mode(wire, exact, m, 1e-6) - exact) / 1e-6
        assert -exact * integral_in_wire(mode.adjoint(), mode) == approx(slope, rel=3e-3)
        assert order_of(mode.adjoint()) == -m


@pytest.fixture(scope="module")
def garnet_modes():
    return find_modes(Resonator(Circle(RADIUS), GARNET), **ASKED, parity="Hy")


def test_both_assemblies_give_the_same_unsymmetric_matrices(garnet_modes):
    both = replace(PLASMA, gyration=(0, 1.5, 0), ferrite=FERRITE.ferrite)
    space = garnet_modes[0].fields.space
    space = space.of_class(replace(space.formulation, polarization="")).with_orders(0 * space.cell_orders + 2)
    fast, plain = (
        Operator(replace(space, assembly=x), [both, Material(1.0)], 0.005).matrix(ENERGY).to_scipy()
        for x in ("kernel", "scikit-fem")
    )
    assert abs(fast - plain).max() < 1e-11 * abs(fast).max() < 1e-7 * abs(fast - fast.T).max()


def test_a_stored_mode_keeps_its_adjoint(garnet_modes, tmp_path):
    save_modes(tmp_path / "modes.h5", garnet_modes)
    stored, point = load_modes(tmp_path / "modes.h5")[0], (30.0, 0.0, 110.0)
    assert stored.resonator.materials[0].gyration == GARNET.gyration
    assert stored.adjoint().magnetic(point) == approx(garnet_modes[0].adjoint().magnetic(point))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"eps": 2, "gyration": (0, 3, 0)}, "as large as eps"),
        ({"eps": 2, "gyration": (0, 1)}, "gyration"),
        ({"eps": 2, "mu": (1, 2, 3), "ferrite": FERRITE.ferrite}, "one number for mu"),
        ({"eps": 2, "ferrite": 3}, "must be a Ferrite"),
    ],
)
def test_bad_gyrotropy_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Material(**keys)


@pytest.mark.regression
def test_a_magnetoplasma_wire_converges_beside_its_plasmon_limit():
    wire = Resonator(Circle(RADIUS), PLASMA)
    modes = find_modes(wire, window=(0.455, 0.49), min_q=10, parity="Hy")
    (mode,), (series,) = modes, modes.series
    assert abs(mode.energy_ev / exact_mode(wire, mode.energy_ev, order_of(mode)) - 1) <= mode.error_estimate
    assert modes.converged and np.abs(PLASMA.principal(series.limit_ev) + 1).min() < 1e-6


@pytest.mark.parametrize(
    ("material", "polarization", "solve"),
    [(GARNET, "p", modal_spectrum), (PLASMA, "p", direct_spectrum), (FERRITE, "s", modal_spectrum)],
)
def test_a_biased_wire_has_the_exact_cross_sections(material, polarization, solve):
    wire, energies = Resonator(Circle(RADIUS), material), np.linspace(1.1, 1.3, 3)
    found = solve(wire, energies, PlaneWave((0.6, 0, -0.8), polarization), tolerance=1e-3)
    extinction, scattering = np.transpose([exact_widths(wire, energy) for energy in energies])
    assert found.converged and found.extinction == approx(extinction, rel=1e-3)
    assert found.absorption == approx(extinction - scattering, rel=3e-3, abs=1e-6)


def test_the_line_of_a_biased_wire_is_the_share_of_a_mode_and_its_adjoint():
    wire = Resonator(Circle(RADIUS), GARNET)
    pole = exact_mode(wire, 1.65 - 0.03j, 2)
    energies = pole.real + pole.imag * np.linspace(-1, 1, 15)
    found = modal_spectrum(wire, energies, PlaneWave((0, 0, -1), "p"))
    index = np.argmin([abs(mode.energy_ev - pole) for mode in found.modes])
    slope = (mismatch(wire, pole + 1e-7, 2) - mismatch(wire, pole, 2)) / 1e-7
    residue = mismatch(wire, pole, 2, outside=(jv, jvp)) / slope
    term = (4 / (energies * wire.wavenumber_per_ev) * residue / (energies - pole)).real
    # The two differ by a smooth part, since the overlaps change with the frequency.
    assert np.abs(np.diff(found.shares[:, index] - term, 2)).max() < 0.02 * np.abs(np.diff(term, 2)).max()


@pytest.mark.parametrize("method", ["direct", "modes"])
def test_a_film_in_voigts_geometry_reflects_as_its_transfer_matrix_says(method):
    background = Background(Material(1.0), [Layer(PLASMA, 150)])
    bar = Rectangle((100, 60), center=(0, -60))
    film = Resonator(bar, PLASMA, background=background, lattice=Lattice(250))
    energy, sine, cosine = 0.45, 0.6, 0.8
    found = lattice_spectrum(film, energy, PlaneWave((sine, 0, -cosine), "p"), method=method, tolerance=1e-3)
    inverse = np.linalg.inv(PLASMA.tensor(energy))
    normal = np.sqrt(1 / inverse[0, 0] - sine**2) * np.array([1, -1])
    # H_y and E_x of the two waves inside, at the top face. D is (k_z, 0, −k_x) H_y over ω/c.
    waves = np.array([[1, 1], inverse[0, 0] * normal - inverse[0, 2] * sine])
    phases = np.exp(1j * normal * energy * film.wavenumber_per_ev * 150)
    h, e = waves @ (phases * np.linalg.solve(waves, [1, -cosine]))
    arriving, leaving = (h - e / cosine) / 2, (h + e / cosine) / 2
    powers = np.abs([leaving / arriving, 1 / arriving]) ** 2
    assert [*found.reflectance, *found.transmittance] == approx(powers, rel=1e-3)
    assert found.absorptance == approx(1 - powers.sum(), rel=1e-3)


@pytest.mark.regression
def test_a_bias_along_the_axis_splits_the_dipoles_of_a_small_sphere_in_3d():
    metal = Material(eps=4, gyration=(0, 0, 1), poles=[Pole(plasma=6.0, damping=0.02)])
    sphere = Resonator(Sphere(1.0), metal)
    modes = find_modes(sphere, window=(2.2, 2.3), parity="z+", tolerance=1e-3, min_q=20)
    # Fröhlich's condition, ε ± g = −2, holds for each circular polarisation.
    exact = np.sqrt(6.0**2 / 7 - 0.01**2) - 0.01j
    assert modes.model == "3d" and [mode.energy_ev for mode in modes] == approx([exact], rel=1e-3)
    x, y, _ = modes[0].electric([0, 0, 0])
    assert metal.tensor(exact) @ [x, y, 0] == approx(-2 * np.array([x, y, 0]), rel=0.02)
