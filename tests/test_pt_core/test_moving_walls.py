"""Shape perturbation of conductors: Slater's formula, and the moving mesh."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.special import jnp_zeros

from geometry.errors import InputError
from pt_core import DeformedSpectra, FirstOrder, HigherOrder, Morph, SecondOrder, derivatives, modal_spectrum
from pt_core.first_order.coupled_modes import NormalModes
from qnm_fem import (
    Background,
    Box,
    Cylinder,
    Layer,
    Material,
    Numerics,
    PlaneWave,
    Resonator,
    Sphere,
    direct_spectrum,
    find_modes,
)
from qnm_fem.materials.model import AIR, PEC
from qnm_fem.units import wavenumber
from studies import parse_case

PER_MM = wavenumber(1.0, "mm")
COPPER = Material(conductivity=5.8e7, name="copper")


def pillbox(radius, height, walls=PEC):
    return Resonator(Cylinder(radius, height), Material(2.0), background=walls, length_unit="mm")


def te111(radius, height):
    return math.hypot(jnp_zeros(1, 1)[0] / radius, math.pi / height) / math.sqrt(2) / PER_MM


def modes_near(resonator, energy, **keys):
    return find_modes(resonator, window=(0.98 * energy, 1.02 * energy), **keys)


@pytest.mark.parametrize("seed", range(3))
def test_a_moved_wall_follows_slaters_formula(seed):
    random = np.random.default_rng(seed)
    size, step = random.uniform(20, 40, 2), 1e-4 * random.normal(size=2)
    modes = modes_near(pillbox(*size), te111(*size), m=1, tolerance=1e-7)

    shifts = FirstOrder(modes).shifts(pillbox(*(size + step)))

    own = np.abs([mode.energy_ev - te111(*size) for mode in modes]).argmin()
    assert shifts[own] == approx(te111(*(size + step)) - te111(*size), rel=2e-3)


@pytest.mark.regression
def test_slaters_formula_holds_in_three_dimensions():
    def energy(size):
        return math.pi * math.hypot(1 / size[0], 1 / size[2]) / PER_MM

    size, other = (23, 10, 30), (23.01, 10.03, 29.995)
    cavity = Resonator(Box(size), AIR, background=PEC, length_unit="mm")
    modes = modes_near(cavity, energy(size), parity="x+ y- z+", tolerance=1e-6)

    (shift,) = FirstOrder(modes).shifts(Box(other))

    assert shift == approx(energy(other) - energy(size), rel=2e-2)


def test_the_radiating_mode_of_a_conducting_sphere_scales_with_its_radius():
    modes = find_modes(Resonator(Sphere(100), PEC), window=(3.3, 3.9), m=1, min_q=1.1, tolerance=1e-7)

    assert FirstOrder(modes).shifts(Sphere(100.1)) == approx([-1e-3 * modes[0].energy_ev], rel=1e-3)


def test_a_ground_plane_moves_by_slaters_formula():
    def over(gap):
        stack = Background(layers=[Layer(Material(2.0), gap)], substrate=PEC)
        return Resonator(Sphere(200, center=(0, 0, 230)), Material(12.96), background=stack)

    keys = {"window": (0.75, 0.9), "m": 1, "min_q": 4, "tolerance": 1e-7}
    below, above = (find_modes(over(gap), **keys)[0].energy_ev for gap in (49, 51))

    shifts = FirstOrder(find_modes(over(50), **keys)).shifts(over(51))

    assert shifts[0] == approx((above - below) / 2, rel=5e-3)


@pytest.mark.parametrize("method", [FirstOrder, Morph])
def test_a_moved_copper_wall_changes_the_loss_too(method):
    old, new = (modes_near(pillbox(x, 50, COPPER), te111(30, 50), m=1, tolerance=1e-7) for x in (30, 30.1))

    (mode,) = method(old).modes_of(new.resonator)

    predicted, exact = (x.energy_ev - old[0].energy_ev for x in (mode, new[0]))
    assert predicted.real == approx(exact.real, rel=1e-2)
    assert predicted.imag == approx(exact.imag, rel=2e-2)


def test_derivatives_of_a_copper_cavity_follow_its_closed_form():
    """For TM010, Q = R h / (δ (R + h)), and h leaves the frequency, and so δ, as they are."""
    modes = modes_near(pillbox(30, 20, COPPER), 2.4048 / 30 / math.sqrt(2) / PER_MM, m=0)

    found = derivatives(modes, ["body.radius", "body.height"])

    assert found.gradient[0, 0].real == approx(-modes[0].energy_ev.real / 30, rel=1e-3)
    assert found.q_gradient[0, 1] == approx(modes[0].q * (1 / 20 - 1 / 50), rel=1e-2)


@pytest.mark.regression
def test_a_meshed_skin_follows_the_same_formula():
    metal = Material(conductivity=1e3)
    keys = {"window": (0.95 * te111(30, 50), te111(30, 50)), "m": 1, "numerics": Numerics(skin="meshed")}
    old, new = (find_modes(pillbox(x, 50, metal), **keys, tolerance=1e-6) for x in (30, 30.1))

    assert FirstOrder(old).shifts(new.resonator)[0] == approx(new[0].energy_ev - old[0].energy_ev, rel=2e-2)


def test_morph_and_the_second_order_follow_a_perfect_cavity():
    modes = modes_near(pillbox(30, 50), te111(30, 50), m=1, tolerance=1e-6)

    (far,) = morphed = Morph(modes).modes_of(pillbox(33, 47))
    (near,) = second = SecondOrder(modes).modes_of(pillbox(30.3, 49.7))

    assert far.energy_ev == approx(te111(33, 47), rel=1e-6)
    assert far.q == near.q == math.inf and morphed.converged
    assert near.energy_ev == approx(te111(30.3, 49.7), rel=3e-6) and second.route == "moving mesh"


@pytest.mark.regression
def test_modes_carry_the_resonance_of_a_conducting_rod_and_of_a_groove():
    rod = Resonator(Cylinder(0.5, 30), PEC, length_unit="mm")
    groove = Resonator(
        Cylinder(6, 8, center=(0, 0, -4)),
        Material(30.0),
        background=Background(substrate=PEC),
        length_unit="mm",
    )

    for resonator, wave, window, m in (
        (rod, PlaneWave((1, 0, 0), (0, 0, 1)), ("4 GHz", "5 GHz"), 0),
        (groove, PlaneWave(), ("2.7 GHz", "3.6 GHz"), 1),
    ):
        modes = find_modes(resonator, window=window, m=m)
        energies = modes[0].energy_ev.real + modes[0].energy_ev.imag * np.linspace(-0.3, 0.3, 3)

        spectrum = modal_spectrum(modes, energies, wave)

        assert spectrum.extinction == approx(direct_spectrum(resonator, energies, wave).extinction, rel=1e-2)
        assert spectrum.shares[1, 0] == approx(spectrum.extinction[1], rel=0.1)


def test_what_needs_a_field_inside_the_wall_says_so():
    modes = modes_near(pillbox(30, 50, COPPER), te111(30, 50), m=1)

    for method in (HigherOrder, NormalModes):
        with pytest.raises(InputError, match="copper, which is a conducting wall"):
            method(modes)
    with pytest.raises(InputError, match="Leave cutoff out"):
        SecondOrder(modes, cutoff="20 GHz")
    with pytest.raises(InputError, match="may not change"):
        Morph(modes).modes_of(pillbox(30, 50, Material(2.0, conductivity=5.8e7, name="copper")))
    with pytest.raises(InputError, match=r"Eq. \(4\) cannot take pec"):
        DeformedSpectra(Resonator(Sphere(100), PEC), [3.0, 3.1])


def test_the_page_on_conductors_runs(capsys):
    page = (Path(__file__).parents[2] / "docs" / "conductors.md").read_text(encoding="utf-8")
    cases, (code,) = (
        re.findall(f"^```{x}\n(.*?)^```", page, re.DOTALL | re.MULTILINE) for x in ("toml", "python")
    )

    _, cavity = map(parse_case, cases)
    (mode,) = find_modes(cavity.resonator, cavity.solve)
    exec(code, {})

    assert f"at {mode.frequency('GHz').real:.3f} GHz with Q = {round(mode.q, -2):,.0f}." in page
    assert " inf " in capsys.readouterr().out
