"""The field in time under a pulse."""

import numpy as np
import pytest
from mie_in_time import HBAR_C_EV_NM, in_time, mie_field

from geometry import Circle, Lattice, Rectangle, Sphere
from geometry.errors import InputError
from qnm_fem import (
    SILVER,
    Background,
    Material,
    PlaneWave,
    Pulse,
    Resonator,
    direct_spectrum,
    pulse_response,
    sphere_modes,
    wire_modes,
)
from qnm_fem.pulses.transform import Pole, Signal, Transform
from qnm_fem.units import HBAR_EV_FS

SILICON, UP = Material(eps=12.96), PlaneWave((0, 0, 1), (1, 0, 0))
BALL, PROBE = Resonator(Sphere(200), SILICON), (60, 40, 100)


@pytest.fixture(scope="module")
def ringing():
    return pulse_response(BALL, Pulse(1.1, 8), PROBE, wave=UP)


def mie_error(response, count=6000):
    """Over the peak, at some of the times."""
    material, radius = response.resonator.materials[0], response.resonator.scene.size
    some = response.at(response.time_fs[:: len(response.time_fs) // 150 + 1])

    def field(energies):
        return mie_field(energies, material.permittivity(energies), radius, response.probe, degrees=8)

    return np.abs(in_time(field, response.pulse, some.time_fs, count) - some.electric).max() / response.peak


def test_it_is_the_fourier_transform_of_mie_theory(ringing):
    assert ringing.converged and mie_error(ringing) < ringing.error_estimate < 1e-2


def test_a_drude_sphere_follows_mie_theory_and_its_range_is_named():
    response = pulse_response(Resonator(Sphere(50), SILVER), Pulse(3.0, 3), (56, 0, 0), wave=UP)
    assert mie_error(response) < response.error_estimate < 1e-2
    assert "of the pulse's spectrum lies outside" in response.warnings[0]


def test_nothing_arrives_before_the_pulse_and_the_default_times_see_it_ring_down(ringing):
    before = ringing.at(ringing.arrival_fs - 8 * np.array([5, 7, 30, 1e3, 1e6]))
    assert before.envelope.max() < 1e-4 * ringing.peak
    assert ringing.envelope[[0, -1]].max() < 1e-3 * ringing.peak


def test_the_late_field_is_that_of_the_sharpest_mie_mode(ringing):
    pole = sphere_modes(BALL, window=(1.1, 1.3), m=1).nearest(1.19 + 0j).energy_ev
    first, second = ringing.at([150, 200]).analytic
    assert second == pytest.approx(first * np.exp(-50j * pole / HBAR_EV_FS), abs=0.01 * np.abs(second).max())
    assert np.abs(ringing.remainder[ringing.time_fs > 60]).max() < 1e-3 * ringing.peak


def test_a_share_is_the_integral_of_the_mode_times_the_whole_field(ringing):
    for mode in ringing.modes:
        share = (mode.electric * ringing.electric).sum() / (ringing.electric**2).sum()
        assert mode.share == pytest.approx(share, abs=1e-3)


def test_a_map_holds_the_field_of_other_points(ringing):
    times, point = np.linspace(-10, 60, 30), np.array([-120.0, 0, 190])
    exact = in_time(lambda x: mie_field(x, 12.96, 200, point, degrees=8), ringing.pulse, times)
    assert ringing.analytic_at(point, times).real == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("duration", [4, 0.5])
def test_with_no_scatterer_it_is_the_incident_pulse(duration):
    water, pulse = Material(n=1.33), Pulse(1.2, duration)
    response = pulse_response(Resonator(Circle(40), water, background=water), pulse, (0, 0, -70))
    time = response.time_fs - 1.33 * 70 * HBAR_EV_FS / HBAR_C_EV_NM
    exact = np.exp(-((time / duration) ** 2) / 2) * np.cos(1.2 * time / HBAR_EV_FS)
    assert response.electric == pytest.approx(np.outer(exact, (1, 0, 0)), abs=1e-7)


@pytest.mark.parametrize("q", [30, 1e3, 1e9])
def test_a_pole_of_any_q_rings_in_closed_form_and_never_wraps_around(q):
    pulse, pole = Pulse(1.0, 10), 1.03 * (1 - 0.5j / q)
    transform = Transform(pulse, pulse.band(), 200)
    strengths = np.exp(3j * transform.energies)[:, None]
    signal = Signal.of_term(transform, Pole(pole, strengths, np.ones((1, 1))))
    late = 80 + np.array([0, 0.3, 1, 2]) * q
    exact = -2j * np.pi * pulse.spectrum(pole) * np.exp(3j * pole - 1j * pole * late / HBAR_EV_FS)
    assert signal.at(late)[:, 0] == pytest.approx(exact, abs=1e-4 * abs(exact[0]))
    assert np.abs(signal.at(-late)).max() < 1e-4 * abs(exact[0])


@pytest.mark.regression
def test_a_mode_of_q_above_ten_million_rings_down_in_phase_with_its_mie_pole():
    wire = Resonator(Circle(450), SILICON)
    pole = wire_modes(wire, window=(1.61, 1.63), parity="Ey", min_q=1e6)[0].energy_ev
    response = pulse_response(wire, Pulse(pole.real, "2 ps"), (0, 0, 380), wave=PlaneWave((0, 0, -1), "s"))
    late = response.time_fs > 2e4
    times, signal = response.time_fs[late], response.analytic[late, 1]
    exact = signal[0] * np.exp(-1j * pole * (times - times[0]) / HBAR_EV_FS)
    assert np.abs(signal - exact).max() < response.error_estimate * response.peak < 0.03 * abs(signal[0])
    assert abs(signal[-1]) < 0.01 * abs(signal[0])


def test_a_circular_pulse_of_half_a_cycle_is_named():
    air, wave = Material(n=1), PlaneWave((0, 0, -1), (1, 1j, 0))
    response = pulse_response(Resonator(Circle(40), air), Pulse(1.2, 0.8), times=0, wave=wave)
    assert not response.converged and "zero frequency" in response.warnings[-1]


def test_a_lattice_of_layer_material_gives_the_echoes_of_the_slab():
    glass, pulse, wave = Material(n=2.5), Pulse(1.0, 6), PlaneWave((0.3, 0, -1), "s")
    slab = Resonator(Rectangle((200, 300), center=(0, -150)), glass, lattice=Lattice(200))
    response = pulse_response(slab, pulse, (530, 0, -450), np.linspace(-20, 50, 60), wave)

    def airy(energies):
        k, (sin, _, cos) = energies / HBAR_C_EV_NM, np.abs(wave.direction)
        inner = np.sqrt(2.5**2 - sin**2)
        r, turn = (cos - inner) / (cos + inner), np.exp(300j * k * inner)
        passed = (1 - r**2) * turn / (1 - (r * turn) ** 2) * np.exp(1j * k * (150 * cos + 530 * sin))
        return np.outer(passed, (0, 1, 0))

    error = np.abs(in_time(airy, pulse, response.time_fs) - response.electric).max() / response.peak
    assert error < response.error_estimate < 1e-2


@pytest.mark.parametrize("material", [SILICON, Material(eps=6, mu=2), Material(perfect_conductor=True)])
def test_a_long_pulse_on_a_wire_over_glass_peaks_at_the_steady_field(material):
    wire = Resonator(Circle(100, center=(0, 130)), material, background=Background(substrate=Material(n=1.5)))
    wave, point = PlaneWave((0.5, 0, -1), "p"), (125, 0, 160)
    response = pulse_response(wire, Pulse(1.0, "20 ps"), point, 0, wave, tolerance=3e-3)
    steady = direct_spectrum(wire, 1.0, wave, tolerance=1e-4).field(1.0).electric(point)
    assert response.analytic[0] == pytest.approx(steady, abs=3e-3 * response.peak)


def test_a_probe_in_copper_is_refused():
    wire = Resonator(Circle(5), Material(conductivity=5.8e7), length_unit="mm")
    with pytest.raises(InputError, match="does not enter"):
        pulse_response(wire, Pulse("10 GHz", "10 ns"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (Pulse(1, "4 s"),), "periods of center"),
        (lambda: (Pulse(1, "4 eV"),), "unknown unit"),
        (lambda: (Pulse(1, 4), (0, 0, 1e6)), "wavelengths from the bodies"),
        (lambda: (Pulse(1, 4), (0, 0, 0), []), "times needs"),
    ],
)
def test_bad_input_is_refused_before_any_mesh(no_meshing, arguments, message):
    with pytest.raises(InputError, match=message):
        pulse_response(BALL, *arguments())
