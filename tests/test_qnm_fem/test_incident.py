"""The plane wave in the background alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from geometry import InputError, Sphere
from geometry.scene.capsule import Capsule
from qnm_fem import AIR, GOLD, SILICON, Background, Layer, Material, PlaneWave, Pole, Resonator
from qnm_fem.driven.background_field import Incident
from qnm_fem.driven.plane_wave_source import Illumination
from qnm_fem.fem.formulations import Cartesian
from qnm_fem.fem.symmetry_classes import azimuthal_classes

GLASS = Material(eps=2.25)
CRYSTAL = Material(eps=[[4, 0.5, 0.3], [0.5, 3, 0.2], [0.3, 0.2, 6]])
STACK = Background(AIR, [Layer(CRYSTAL, 80), Layer(GOLD, 20)], GLASS)
ENERGY = np.array([1.8])


def around(background):
    return Resonator(Sphere(100, center=(30, -20, 10)), SILICON, background=background)


def fresnel(eps, thickness, sine, polarization, k):
    """r and t of a film, for E if "s" and for H if "p", by Airy's sum."""
    q = np.sqrt(np.array(eps, dtype=complex) - eps[0] * sine**2)
    y = q if polarization == "s" else q / np.array(eps)
    (r1, r2), phase = (y[:2] - y[1:]) / (y[:2] + y[1:]), np.exp(1j * k * q[1] * thickness)
    return np.array([r1 + r2 * phase**2, (1 + r1) * (1 + r2) * phase]) / (1 + r1 * r2 * phase**2)


@pytest.mark.parametrize("polarization", "sp")
@pytest.mark.parametrize(
    "sine, upward", [(0, False), (0.6, False), (0.5, True), (1 / 1.5, True), (0.9, True)]
)
def test_a_film_reflects_and_transmits_as_fresnel_says(polarization, sine, upward):
    resonator = around(Background(AIR, [Layer(GOLD, 30)], GLASS))
    k, cosine = ENERGY[0] * resonator.wavenumber_per_ev, np.sqrt(1 - sine**2)
    wave = PlaneWave((0.6 * sine, 0.8 * sine, cosine if upward else -cosine), polarization)
    eps = [1, GOLD.permittivity(ENERGY[0]), 2.25][:: -1 if upward else 1]
    faces, slabs = np.array([[0, 0, 0.0], [0, 0, -30]]), np.array([0, 2])
    fields = Incident.of(resonator, wave, ENERGY).at(faces, slabs, magnetic=polarization == "p")[..., 0]
    along = wave.polarization if polarization == "s" else np.cross(wave.direction, wave.polarization)
    arriving = np.exp(-30j * k * 1.5 * cosine * upward) * (np.sqrt(eps[0]) if polarization == "p" else 1)
    r, t = fresnel(eps, 30, sine, polarization, k)
    assert (fields @ along / arriving)[:: -1 if upward else 1] == approx([1 + r, t], abs=1e-5)


@settings(max_examples=15)
@given(st.floats(-2, 2), st.floats(-2, 2), st.sampled_from([-1, 1]), st.sampled_from("sp"))
def test_the_field_in_any_stack_obeys_maxwell(x, y, z, polarization):
    resonator = around(STACK)
    incident, k = (
        Incident.of(resonator, PlaneWave((x, y, z), polarization), ENERGY),
        resonator.wavenumber_per_ev,
    )
    for slab, height in enumerate(STACK.interfaces):
        point = np.array([[11.0, 23.0, height]])
        for magnetic in (False, True):
            above, below = (incident.at(point, np.array([each]), magnetic) for each in (slab, slab + 1))
            assert above[0, :2] == approx(below[0, :2], abs=1e-9)
    for height, material in zip((40, -30, -90, -150), STACK.materials, strict=True):
        points = np.array([5, 7, height]) + 1e-2 * np.vstack([np.eye(3), -np.eye(3), np.zeros(3)])
        e, h = (incident.at(points, magnetic=x)[..., 0] for x in (False, True))
        curls = [np.cross(np.eye(3), f[:3] - f[3:6]).sum(axis=0) / (2e-2 * k * ENERGY[0]) for f in (e, h)]
        assert curls[0] == approx(1j * h[6], abs=1e-5)
        assert curls[1] == approx(-1j * material.tensor(ENERGY[0]) @ e[6], abs=1e-5)


def test_a_thick_metal_overflows_nothing():
    incident = Incident.of(around(Background(AIR, [Layer(GOLD, 1e5)], GOLD)), PlaneWave(), ENERGY)
    with np.errstate(over="raise", invalid="raise"):
        assert np.abs(incident.at(np.array([[0, 0, -5e4], [0, 0, -1e7]]))).max() < 1e-300


@pytest.mark.parametrize("background", [Background(GLASS), STACK])
def test_the_symmetry_classes_add_up_to_the_wave(background):
    incident = Incident.of(around(background), PlaneWave((1, 2, -2), (2 + 2j, -1 + 4j, 5j)), ENERGY)
    domain, points = Capsule((30, -20, 10), 200), np.random.default_rng(0).uniform(-120, 120, (20, 3))
    mirrored = [Cartesian((x, y, z)) for x in (1, -1) for y in (1, -1) for z in (1, -1)]
    for classes in (mirrored, [group.formulation for group in azimuthal_classes(range(16))]):
        total = sum(
            each.unfold("field", domain, points, bool(turned)) @ part
            for each in classes
            for turned, part in enumerate(incident.in_class(each, domain.center, each.fold(domain, points)))
        )
        assert total == approx(incident.at(points), abs=1e-8)


def test_a_few_frequencies_stand_in_for_many_even_across_a_cavity_resonance():
    cavity = Background(AIR, [Layer(GOLD, 40), Layer(GLASS, 400)], GOLD)
    resonator, wave, energies = around(cavity), PlaneWave((1, 0, -1), "p"), np.linspace(0.7, 2.2, 700)
    light, points = Illumination(resonator, wave, energies), np.random.default_rng(1).uniform(-60, 60, (9, 3))
    assert light.weights.shape[1] < 30
    exact = Incident.of(resonator, wave, energies).at(points)
    assert light.anchors.at(points) @ light.weights.T == approx(exact, abs=1e-6)


def test_a_wave_is_normalised_and_rounded_input_is_made_transverse():
    wave = PlaneWave((0.5, 0, -0.87), (8.7, (0, 10), 5.01))
    assert np.linalg.norm([wave.direction, wave.polarization], axis=1) == approx(1)
    assert np.dot(wave.direction, wave.polarization) == approx(0, abs=1e-15)


@pytest.mark.parametrize(
    "direction, polarization, background, message",
    [
        ((0, 0, 0), "s", AIR, "direction is zero"),
        ((0, 0, 1), (0, 0, 0), AIR, "polarization is zero"),
        ((1, 0, -1), (1, 0, 0), AIR, "45° to direction"),
        ((0, 0, 1), "circular", AIR, "list of 3 numbers"),
        ((0, 0, 1), (1, np.nan, 0), AIR, "finite"),
        ((1, 0, 0), "s", STACK, "along the layers"),
        ((0, 0, 1), "s", Background(substrate=GOLD), "gold below, which is opaque"),
        ((0, 0, 1), "s", CRYSTAL, "anisotropic"),
        ((0, 0, -1), "s", Background(substrate=Material(1, [Pole(1, 0, 1.8)])), "infinite at 1.8 eV"),
    ],
)
def test_a_wave_that_cannot_be_is_refused(direction, polarization, background, message):
    with pytest.raises(InputError, match=message):
        PlaneWave(direction, polarization).index(around(background), ENERGY)
