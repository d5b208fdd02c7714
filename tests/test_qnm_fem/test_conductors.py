"""Perfect conductors and surface impedances, against Bessel functions, images and Mie theory."""

import math

import numpy as np
import pytest
from miepython_reference import computed, cross_sections, error_of
from pytest import approx
from scipy.special import j0, j1, jn_zeros, spherical_jn, spherical_yn

from geometry.errors import InputError
from pt_core import modal_spectrum
from qnm_fem import (
    Background,
    Body,
    Box,
    Cylinder,
    Layer,
    Material,
    Numerics,
    PlaneWave,
    Pole,
    Resonator,
    Sphere,
    direct_spectrum,
    find_modes,
)
from qnm_fem.materials.model import AIR, PEC
from qnm_fem.materials.surface_impedance import sheet_of, sheet_rate, wall_rate
from qnm_fem.units import wavenumber

COPPER = Material(conductivity=5.8e7, name="copper")
DRUDE = Material(1.0, [Pole(7.39, 0.009)], name="copper")
J01 = jn_zeros(0, 1)[0]
PER_MM = wavenumber(1.0, "mm")


def pillbox(walls, radius=30.0, height=20.0):
    return Resonator(Cylinder(radius, height), AIR, background=walls, length_unit="mm")


def around(energy, width=0.03):
    return energy * (1 - width), energy * (1 + width)


def test_a_closed_cavity_has_an_infinite_q_and_the_norm_of_its_bessel_function():
    (mode,) = found = find_modes(pillbox(PEC), window=around(J01 / 30 / PER_MM), tolerance=1e-7)

    assert found.converged and not found.warnings
    assert mode.q == math.inf and len(mode.fields.space.depths) == 0
    assert mode.energy_ev == approx(J01 / 30 / PER_MM, rel=1e-7)
    # ∫ E·E = −∫ H·H = 1/2
    peak = 1 / math.sqrt(2 * math.pi * 30**2 * 20 * j1(J01) ** 2)
    field = mode.electric([[12, 0, 3], [31, 0, 0], [0, 0, 500]])
    assert abs(field[0, 2]) == approx(peak * j0(J01 * 12 / 30), rel=1e-4)
    assert not field[1:].any()


@pytest.mark.parametrize("assembly", ["kernel", "scikit-fem"])
def test_copper_walls_give_the_textbook_q_and_lower_the_frequency_as_much(assembly):
    """Q = R h / (δ (R + h)) for TM010, with δ = √(2 / ω μ0 σ)."""
    energy = J01 / 30 / PER_MM
    (mode,) = found = find_modes(
        pillbox(COPPER), window=around(energy), m=0, tolerance=1e-7, assembly=assembly
    )

    depth = 1e3 * math.sqrt(2 / (J01 / 0.030 * 299792458 * 4e-7 * math.pi * 5.8e7))
    q = 30 * 20 / (depth * (30 + 20))
    assert mode.q == approx(q, rel=1e-3)
    assert 1 - mode.energy_ev.real / energy == approx(0.5 / q, rel=5e-3)
    assert found.converged and "surface impedance" in found.warnings[0]


def test_a_copper_box_in_three_dimensions_has_the_textbook_q():
    """TE101 of a box a × b × d: Q = a b d (a² + d²) / (δ [2b (a³ + d³) + a d (a² + d²)])."""
    a, b, d = 23.0, 10.0, 30.0
    k = math.pi * math.hypot(1 / a, 1 / d)
    cavity = Resonator(Box((a, b, d)), AIR, background=COPPER, length_unit="mm")

    (mode,) = find_modes(cavity, window=around(k / PER_MM), parity="x+ y- z+")

    depth = 1e3 * math.sqrt(2 / (1e3 * k * 299792458 * 4e-7 * math.pi * 5.8e7))
    q = a * b * d * (a**2 + d**2) / (depth * (2 * b * (a**3 + d**3) + a * d * (a**2 + d**2)))
    assert mode.q == approx(q, rel=1e-2)
    assert mode.energy_ev.real * PER_MM == approx(k * (1 - 0.5 / q), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_half_a_body_on_a_conductor_has_the_modes_of_one_parity_of_the_whole(seed):
    random = np.random.default_rng(seed)
    radius, height, glass = (
        random.uniform(180, 240),
        random.uniform(150, 220),
        Material(random.uniform(10, 16)),
    )
    keys = {"window": (0.6, 1.25 + 0.1 * seed), "m": seed, "min_q": 5, "tolerance": 1e-5}
    whole = find_modes(Resonator(Cylinder(radius, 2 * height), glass), **keys)
    half = Resonator(
        Cylinder(radius, height, center=(0, 0, height / 2)), glass, background=Background(substrate=PEC)
    )

    modes = find_modes(half, **keys)

    point, mirror = np.array([70.0, 40, 90]), np.array([1, 1, -1])
    images = [
        x for x in whole if np.allclose(x.electric(mirror * point), -mirror * x.electric(point), 0.02, 1e-7)
    ]
    assert 0 < len(modes) == len(images) < len(whole)
    for mode, image in zip(modes, images, strict=True):
        assert mode.energy_ev == approx(image.energy_ev, rel=mode.error_estimate + image.error_estimate)
        # Half the volume holds all of the norm.
        assert (mode.electric(point) ** 2).sum() == approx(2 * (image.electric(point) ** 2).sum(), rel=1e-2)


def test_a_conducting_layer_hides_what_lies_below_it():
    puck, ceramic = Cylinder(6, 3, center=(0, 0, 1.5)), Material(45.0)
    stacks = Background(substrate=PEC), Background(layers=[Layer(PEC, 0.5)], substrate=Material(4.0))
    keys = {"window": ("5.5 GHz", "6 GHz"), "m": 0, "parity": "TM", "min_q": 20}

    (first,), (second,) = (
        find_modes(Resonator(puck, ceramic, background=x, length_unit="mm"), **keys) for x in stacks
    )

    assert first.energy_ev == approx(second.energy_ev, rel=first.error_estimate + second.error_estimate)


@pytest.mark.parametrize("metal", [COPPER, DRUDE, Material(conductivity=1.4e7, mu=100.0)])
@pytest.mark.parametrize("energy", [1e-5, 4e-3, 5e-2])
def test_a_passive_sheet_has_the_impedance_of_its_metal(metal, energy):
    patch = np.outer(energy * np.geomspace(1, 2, 15), 1 - 0.3j * np.linspace(0, 1, 4)).ravel()
    sheet = sheet_of(metal, patch, PER_MM, 1e-5)

    between = energy * np.linspace(1.03, 1.97, 11) * (1 - 0.13j)
    assert sheet_rate(sheet, between, PER_MM) == approx(wall_rate(metal, between, PER_MM), rel=2e-5)
    assert (sheet.susceptibility(np.geomspace(1e-9, 10, 50)).imag >= 0).all()


@pytest.mark.parametrize("parity", ["TE", "TM"])
def test_the_estimate_covers_the_gap_to_a_meshed_skin_at_sharp_edges(parity):
    metal = Material(conductivity=1e5)
    bodies = {"cavity": Body(Cylinder(20, 20), AIR), "post": Body(Cylinder(8, 10, center=(0, 0, -5)), metal)}
    cavity = Resonator(bodies, background=metal, length_unit="mm")
    window = ("12 GHz", "15 GHz") if parity == "TE" else ("3 GHz", "5 GHz")
    keys = {"window": window, "m": 0, "parity": parity, "tolerance": 2e-6}
    meshed = find_modes(cavity, **keys, numerics=Numerics(skin="meshed"))[0]

    found = find_modes(cavity, **keys, numerics=Numerics(skin="impedance"))

    assert abs(found[0].energy_ev / meshed.energy_ev - 1) <= found[0].error_estimate < 1e-3
    assert found[0].q == approx(meshed.q, rel=found[0].q_error)
    assert not found.converged and 'skin = "meshed"' in found.warnings[-1]


def test_a_shell_that_is_thinner_than_its_skin_is_not_passed_off_as_a_wall():
    bodies = {"shell": Body(Sphere(30.002), COPPER), "hollow": Body(Sphere(30), AIR)}
    energy = 2.7437 / 30 / PER_MM

    found = find_modes(
        Resonator(bodies, length_unit="mm"), window=around(energy), m=0, parity="TM", min_q=100
    )

    assert found[0].q_error > 0.1


def conducting_sphere(size):
    """The extinction efficiency, from the Mie coefficients in the limit of an infinite index."""
    n = np.arange(1, 30)[:, None]
    j, slope = (spherical_jn(n, size, d) for d in (False, True))
    h, h_slope = (spherical_jn(n, size, d) + 1j * spherical_yn(n, size, d) for d in (False, True))
    return 2 / size**2 * ((2 * n + 1) * (j / h + (j + size * slope) / (h + size * h_slope)).real).sum(axis=0)


@pytest.mark.parametrize("model", ["axisymmetric", "3d"])
def test_a_conducting_sphere_scatters_as_mie_says(model):
    sizes, wave = np.array([0.5, 1.1]), PlaneWave((1, 0, -1), "p") if model != "3d" else PlaneWave()
    tolerance = 1e-2 if model == "3d" else 1e-4
    ball = Resonator(Sphere(10), PEC, length_unit="mm")

    spectrum = direct_spectrum(ball, sizes / 10 / PER_MM, wave, model=model, tolerance=tolerance)

    exact = math.pi * 100 * conducting_sphere(sizes)
    assert spectrum.converged and not spectrum.absorption.any()
    assert spectrum.extinction == approx(exact, abs=tolerance * exact.max())


def test_the_total_field_vanishes_along_a_conductor_and_goes_on_beyond_the_mesh():
    ball, energy = Resonator(Sphere(10), PEC, length_unit="mm"), 0.11 / PER_MM
    spectrum = direct_spectrum(ball, [energy], tolerance=1e-5)
    field, normal = spectrum.field(energy), np.array([2, 3, 6]) / 7

    on_wall = field.electric(10.0001 * normal)
    assert np.linalg.norm(np.cross(normal, on_wall)) < 2e-3 * np.linalg.norm(on_wall)
    assert abs(normal @ field.magnetic(10.0001 * normal)) < 2e-3
    assert np.abs(field.electric(5 * normal)).max() < 1e-12
    # The optical theorem
    ahead = field.electric([0, 0, -1e7], "scattered")[0] * 1e7 * np.exp(-0.11j * 1e7)
    assert 4 * math.pi / 0.11 * ahead.imag == approx(spectrum.extinction[0], rel=1e-3)


def test_a_copper_sphere_absorbs_as_mie_says():
    ball = Resonator(Sphere(50), DRUDE, length_unit="um")

    spectrum = direct_spectrum(ball, ["0.6 THz", "1 THz"])

    assert spectrum.converged and "surface impedance" in spectrum.warnings[0]
    assert error_of(spectrum, cross_sections(ball, spectrum.energy_ev)) < 1e-3


def test_the_spectrum_of_a_good_conductor_needs_no_factorisation_at_each_frequency():
    ball = Resonator(Sphere(5), COPPER, length_unit="mm")

    spectrum = modal_spectrum(ball, np.linspace(0.1, 0.3, 60) / PER_MM)

    assert spectrum.converged and spectrum.factorizations < 30
    assert error_of(spectrum) <= spectrum.error_estimate


def test_a_very_good_ground_plane_scatters_like_a_perfect_one():
    """On the good one the wave drives the total field, and on the perfect one the contrast."""
    half = Cylinder(200, 150, center=(0, 0, 75))
    perfect, good = (
        direct_spectrum(
            Resonator(half, Material(12.0), background=Background(substrate=x)),
            [0.8, 1.0],
            PlaneWave((1, 0, -2), "p"),
            tolerance=1e-4,
        )
        for x in (PEC, Material(conductivity=1e17))
    )

    assert good.refinement.classes[0].solutions[-1].space.sheets
    assert computed(good)[:2] == approx(computed(perfect)[:2], rel=5e-4)


@pytest.mark.parametrize(
    ("resonator", "wave", "message"),
    [
        (pillbox(PEC), PlaneWave(), "closed cavity has modes"),
        (
            Resonator(
                Sphere(5, center=(0, 0, 9)), AIR, background=Background(substrate=PEC), length_unit="mm"
            ),
            PlaneWave((0, 0, 1)),
            "other side",
        ),
    ],
)
def test_no_wave_comes_through_a_conductor(resonator, wave, message):
    with pytest.raises(InputError, match=message):
        direct_spectrum(resonator, ["4 GHz"], wave)


@pytest.mark.parametrize(
    ("resonator", "skin", "message"),
    [
        (Resonator(Sphere(30), PEC, background=COPPER, length_unit="mm"), None, "no room for a field"),
        (pillbox(PEC), "impedance", "no isotropic metal"),
        (pillbox(COPPER), "thin", 'skin cannot be "thin"'),
    ],
)
def test_walls_that_make_no_sense_are_refused(resonator, skin, message):
    with pytest.raises(InputError, match=message):
        find_modes(resonator, window=("3 GHz", "4 GHz"), numerics=Numerics(skin=skin))
