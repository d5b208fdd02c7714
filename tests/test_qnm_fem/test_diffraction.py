"""Laws of reflection, transmission and absorption by a lattice."""

import numpy as np
import pytest
from pytest import approx

from qnm_fem import (
    Background,
    Body,
    Box,
    Circle,
    InputError,
    Lattice,
    Layer,
    Material,
    PlaneWave,
    Pole,
    Polygon,
    Rectangle,
    Resonator,
    Sphere,
    direct_spectrum,
    lattice_spectrum,
)
from qnm_fem.material_errors.of_spectra import misfit_at
from qnm_fem.materials.misfit import Misfit
from qnm_fem.units import wavenumber

AIR, GLASS, FILM = Material(eps=1), Material(eps=2.25), Material(n=2.5, k=0.2)
TOOTH = Polygon([(-200, 0), (200, 0), (120, 200)])


def oblique(degrees, polarization, azimuth=0.0, up=False):
    tilt, turn = np.radians([degrees, azimuth])
    level = np.sin(tilt) * np.array([np.cos(turn), np.sin(turn)])
    return PlaneWave((*level, np.cos(tilt) * (1 if up else -1)), polarization)


def airy(indices, thickness, energy, degrees, polarization):
    """r of the level E on the first face of a film, and the transmittance (Born and Wolf, section 1.6)."""
    eps = np.square(indices) + 0j
    normal = np.sqrt(eps - eps[0] * np.sin(np.radians(degrees)) ** 2)
    a, b, c = normal if polarization == "s" else eps / normal
    phase = np.exp(1j * normal[1] * wavenumber(energy, "nm") * thickness)
    first, second = (a - b) / (a + b), (b - c) / (b + c)
    loop = 1 + first * second * phase**2
    t = (1 + first) * (1 + second) * phase / loop
    return (first + second * phase**2) / loop, abs(t) ** 2 * c.real / a.real


@pytest.mark.parametrize("polarization", ["s", "p"])
@pytest.mark.parametrize("below", [1.5, 3 + 0.1j])
def test_bare_layers_follow_fresnel(polarization, below):
    background = Background(AIR, [Layer(FILM, 120)], Material(n=below.real, k=below.imag))
    bare = Resonator(Rectangle((100, 60), center=(0, -60)), FILM, background=background, lattice=Lattice(250))
    found = lattice_spectrum(bare, 1.2, oblique(35, polarization), method="direct", tolerance=1e-4)
    r, transmittance = airy((1, 2.5 + 0.2j, below), 120, 1.2, 35, polarization)
    # The p direction of a wave that goes up has the opposite level part.
    assert found.amplitudes[0, 0] == approx([r, 0] if polarization == "s" else [0, -r], abs=2e-5)
    assert found.transmittance == approx(transmittance, abs=2e-5)
    assert found.absorptance == approx(1 - abs(r) ** 2 - transmittance, abs=2e-5)


@pytest.mark.parametrize(
    "wave",
    [
        oblique(0, (1, 1j, 0)),
        pytest.param(oblique(40, "p", azimuth=30, up=True), marks=pytest.mark.regression),
    ],
)
def test_a_box_that_fills_its_cell_is_a_film(wave):
    film = Resonator(Box((200, 200, 100)), FILM, lattice=Lattice((200, 200)))
    found = lattice_spectrum(film, 1.2, wave, method="direct", tolerance=3e-3)
    r, transmittance = airy((1, 2.5 + 0.2j, 1), 100, 1.2, np.degrees(np.arccos(abs(wave.direction[2]))), "p")
    assert [*found.reflectance, *found.transmittance] == approx([abs(r) ** 2, transmittance], abs=5e-4)
    assert found.absorptance == approx(1 - abs(r) ** 2 - transmittance, abs=5e-4)


def test_a_lossy_grating_keeps_the_power_and_is_reciprocal():
    grating = Resonator(TOOTH, FILM, background=Background(substrate=GLASS), lattice=Lattice(700))
    there, back = (lattice_spectrum(grating, 1.5, oblique(x, "p"), method="direct") for x in (25, -25))
    assert len(there.orders) > 3 and there.absorptance > 0.05
    assert there.reflectance + there.transmittance + there.absorptance == approx(1, abs=1e-4)
    specular = [x.amplitudes[0, x.orders.index(((0,), True))] for x in (there, back)]
    assert specular[0] == approx(specular[1], abs=1e-4)
    assert abs(there.reflectance - back.reflectance) > 1e-3


def test_modes_give_the_direct_spectrum_and_a_line_is_one_mode():
    rods = Resonator(Circle(300), Material(eps=11.6), lattice=Lattice(1000))
    energies, wave = np.linspace(0.5, 0.515, 31), oblique(7, "s")
    modal = lattice_spectrum(rods, energies, wave)
    direct = lattice_spectrum(rods, energies[::10], wave, method="direct")
    assert modal.amplitudes[::10] == approx(direct.amplitudes, abs=3e-3)
    line = max(modal.modes, key=lambda mode: mode.q)
    rest = modal.amplitudes - line.amplitudes
    assert np.abs(np.diff(rest, 2, axis=0)).max() < 0.01 * np.abs(np.diff(modal.amplitudes, 2, axis=0)).max()
    points = [[0, 0, 100], [3200, 0, -50]]
    assert modal.electric(energies[0], points) == approx(direct.electric(energies[0], points), abs=0.02)


def test_a_grooved_conductor_reflects_everything():
    metal = Background(substrate=Material(perfect_conductor=True))
    grooves = Resonator(Rectangle((200, 150), center=(0, -75)), AIR, background=metal, lattice=Lattice(700))
    found = lattice_spectrum(grooves, 1.6, oblique(30, "p"), method="direct")
    assert len(found.orders) == 2 and found.efficiencies.min() > 0.01
    assert found.reflectance == approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("shape", "keys", "cause"),
    [
        (Circle(100), {"lattice": Lattice((500, 500))}, "along y"),
        (Circle(100), {"lattice": Lattice(0.5)}, "spans 400 cells"),
        (Sphere(100), {"lattice": Lattice((500,) * 3), "background": Background(substrate=GLASS)}, "layers"),
    ],
)
def test_a_lattice_that_the_rest_contradicts_is_refused(shape, keys, cause):
    with pytest.raises(InputError, match=cause):
        Resonator({"body": Body(shape, GLASS)}, **keys)


def test_what_has_no_reflectance_or_no_cross_section_is_refused():
    chain = Resonator(Sphere(100), GLASS, lattice=Lattice(500))
    with pytest.raises(InputError, match="chain"):
        lattice_spectrum(chain, 1.0)
    with pytest.raises(InputError, match="lattice_spectrum"):
        direct_spectrum(chain, 1.0)


def test_a_spectrum_converges_on_the_very_anomaly():
    bars = Resonator(Rectangle((350, 100)), FILM, lattice=Lattice(700))
    found = lattice_spectrum(bars, ["700 nm", "700.000001 nm"], method="direct")
    assert found.converged and {x.order for x in found.anomalies} == {(-1,), (1,)}
    # The response has a square-root cusp there, so it changes by about √(1e-9).
    assert found.reflectance[0] == approx(found.reflectance[1], abs=1e-3)


@pytest.mark.parametrize("polarization", ["s", "p"])
def test_the_material_error_of_a_film_bounds_what_its_misfit_can_change(polarization):
    data = Misfit(tuple(np.linspace(1, 3, 21)), (0.05,) * 21)
    metal = Material(1, poles=[Pole(plasma=7.0, damping=0.1)], misfit=[data])
    background = Background(AIR, [Layer(metal, 20)])
    film = Resonator(Rectangle((50, 10), center=(0, -10)), metal, background=background, lattice=Lattice(100))
    found = lattice_spectrum(film, 1.8, oblique(35, polarization), method="direct")
    misfit, powers = misfit_at(metal, np.array([1.8]))[0], []
    for change in misfit * np.exp(2j * np.pi * np.arange(8) / 8):
        r, transmittance = airy((1, np.sqrt(metal.permittivity(1.8) + change), 1), 20, 1.8, 35, polarization)
        powers.append([abs(r) ** 2, transmittance])
    largest = np.abs(powers - np.hstack([found.reflectance, found.transmittance])).max()
    assert 0.5 * found.material_error < largest < 1.05 * found.material_error
