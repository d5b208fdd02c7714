"""Far fields among layers, and the channels into which a mode, a scatterer or an emitter loses its power."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq, newton

from pt_core import purcell_factor
from qnm_fem import (
    AIR,
    GOLD,
    PEC,
    Background,
    Box,
    Circle,
    Cylinder,
    InputError,
    Lattice,
    Layer,
    Material,
    Placed,
    PlaneWave,
    Pole,
    Rectangle,
    Resonator,
    Rotation,
    Sphere,
    Spheroid,
    direct_spectrum,
    far_field,
    find_modes,
    radiation_of,
    sphere_modes,
)
from qnm_fem.driven.background_field import Incident
from qnm_fem.emission.guided import slab_modes
from qnm_fem.fields.layer_waves import DOWN, UP, Layers

GLASS, DENSE, SILICON = Material(2.25), Material(4), Material(12.96)
ON_GLASS = Background(substrate=GLASS)
ON_SLAB = Background(layers=[Layer(DENSE, 300)], substrate=GLASS)
ON_FILM = Background(layers=[Layer(GOLD, 40)], substrate=GLASS)
BEAD = Sphere(60, center=(0, 0, 130))
DIRECTIONS = np.random.default_rng(1).normal(size=(12, 3))
ENERGY = 1.77


def layers_of(background, energy=ENERGY):
    return Layers.of(Resonator(BEAD, GLASS, background=background), complex(energy))


@pytest.mark.parametrize("side", [UP, DOWN])
@pytest.mark.parametrize("polarization", ["s", "p"])
def test_the_waves_of_the_layers_are_those_of_berremans_matrices(side, polarization):
    layers = [Layer(Material(eps=(4, 4, 6)), 120), Layer(GOLD, 15), Layer(SILICON, 60)]
    resonator = Resonator(BEAD, GLASS, background=Background(layers=layers, substrate=GLASS))
    wave, z = PlaneWave((-0.8, 0, -0.6 if side == UP else 0.6), polarization), np.linspace(-300, 90, 17)
    incident, own = Incident.of(resonator, wave, np.array([ENERGY])), Layers.of(resonator, ENERGY + 0j)
    expected = np.hstack([incident.profile(z, magnetic=x)[..., 0] for x in (False, True)])
    found = own.arriving(polarization, np.array([0.8 * own.index(side)]), side, z)[0]
    assert found * np.vdot(found, expected) / np.vdot(found, found) == approx(expected, abs=1e-8)


def test_the_guided_waves_are_those_of_the_textbooks():
    eps = GOLD.permittivity(ENERGY)
    (plasmon,) = slab_modes(layers_of(Background(substrate=GOLD)))
    assert plasmon.index == approx(np.sqrt(eps / (eps + 1)), abs=1e-7)
    assert plasmon.damping == approx(plasmon.index.imag, rel=1e-2)

    layers = layers_of(Background(layers=[Layer(DENSE, 900)]))
    half = layers.wavenumber.real * 450

    def mismatch(q, order, ratio):
        inside, outside = np.sqrt(4 - q**2), np.sqrt(q**2 - 1)
        return inside * half - np.arctan(ratio * outside / inside) - order * np.pi / 2

    orders = range(int(2 * half * np.sqrt(3) / np.pi) + 1)
    expected = [brentq(mismatch, 1, 2 - 1e-12, (n, ratio)) for ratio in (1, 4) for n in orders]
    assert [mode.index for mode in slab_modes(layers)] == approx(expected, abs=1e-6)


def test_a_board_on_copper_guides_the_wave_of_a_grounded_slab():
    board = Background(layers=[Layer(Material(2.2), 8e5)], substrate=Material(conductivity=5.8e7))
    layers = layers_of(board, 1e-4)
    (wave,), depth = slab_modes(layers), layers.wavenumber.real * 8e5

    def resonance(q):
        inside, outside = np.sqrt(2.2 - q**2) / 2.2, np.sqrt(q**2 - 1)
        reactance, tangent = 1j / np.sqrt(layers.eps[DOWN, 0]), np.tan(2.2 * inside * depth)
        return inside * (inside * tangent + reactance) / (inside - reactance * tangent) - outside

    expected = newton(resonance, 1.02 + 0j)
    assert wave.index.real == approx(expected.real, abs=1e-4)
    assert wave.damping == approx(expected.imag, rel=1e-2)


@cache
def over_bare_glass(orientation):
    """The body is air, and so only gives the mesh a place."""
    bare = Resonator(BEAD, AIR, background=ON_GLASS)
    return radiation_of(purcell_factor(bare, (0, 0, 30), orientation, ENERGY, tolerance=1e-3))


def fresnel_pattern(theta, is_upright):
    """The power per solid angle in the xz plane over that in air, from Fresnel's coefficients for H."""
    n, phase = 1.5, layers_of(ON_GLASS).wavenumber.real * 30
    q = np.sin(theta) * (1 if theta < np.pi / 2 else n)
    above, below = np.sqrt(1 - q**2 + 0j), np.sqrt(n**2 - q**2 + 0j)
    r = (n**2 * above - below) / (n**2 * above + below) * np.exp(2j * phase * above)
    if theta < np.pi / 2:
        return 3 / (8 * np.pi) * abs(q * (1 + r) if is_upright else above * (1 - r)) ** 2
    t = 2 * below / (n**2 * above + below) * np.exp(1j * phase * above)
    return 3 / (8 * np.pi) * n**3 * abs(t * (q if is_upright else above)) ** 2


@pytest.mark.parametrize("orientation", [(0, 0, 1), (1, 0, 0)])
def test_a_dipole_over_bare_glass_has_the_pattern_of_fresnels_coefficients(orientation):
    result, theta = over_bare_glass(orientation), np.radians(np.arange(2, 180, 7))
    pattern = result.intensity(np.column_stack([np.sin(theta), 0 * theta, np.cos(theta)]))
    assert pattern == approx([fresnel_pattern(x, orientation[2]) for x in theta], rel=1e-8)
    assert result.balance == approx(1, abs=1e-3)


def test_an_oil_objective_collects_the_light_beyond_the_critical_angle():
    result, inner, outer = over_bare_glass((0, 0, 1)), *(np.pi - np.arcsin(np.array([1, 1.4]) / 1.5))
    expected = quad(lambda x: 2 * np.pi * np.sin(x) * fresnel_pattern(x, True), outer, inner)[0]
    assert result.collected(1.4, "down", na_min=1) == approx(expected, rel=1e-5)
    assert result.efficiency(1.4, "down", na_min=1) > 2 * result.efficiency(1, "down")
    assert result.collected(1.4, "up") == result.up


OVER_GAP = Background(layers=[Layer(DENSE, 200), Layer(AIR, 900)], substrate=SILICON)


@pytest.mark.parametrize(
    "background",
    [
        ON_SLAB,
        OVER_GAP,
        Background(substrate=PEC),
        ON_FILM,
        Background(substrate=Material(n=3.3, k=3.1)),
        replace(ON_SLAB, substrate=Material(n=1.5, k=0.02)),
    ],
    ids=["slab", "trapped leaky wave", "conductor", "leaky plasmon", "absorber", "slab on lossy glass"],
)
def test_the_channels_of_a_dipole_add_up_to_its_purcell_factor(background):
    resonator = Resonator(BEAD, Material(6, loss_tangent=0.05), background=background)
    result = radiation_of(purcell_factor(resonator, (0, 0, 30), (1, 0, 1), ENERGY, tolerance=3e-3))
    assert result.balance == approx(1, abs=3e-3)
    assert (result.guided > 0.05 * result.total) == bool(background.layers)


def test_a_transparent_substrate_absorbs_the_near_field():
    """Sommerfeld's integral for an upright dipole, over the waves that cannot travel in the substrate."""
    n, k, height = 3.8, 0.15, 12
    bare = Resonator(BEAD, AIR, background=Background(substrate=Material(n=n, k=k)))
    result = radiation_of(purcell_factor(bare, (0, 0, height), (0, 0, 1), ENERGY, tolerance=3e-3))
    eps, phase = (n + 1j * k) ** 2, ENERGY * bare.wavenumber_per_ev * height

    def quenched(q):
        above, below = np.sqrt(q**2 - 1), -1j * np.sqrt(eps - q**2)
        r = (eps * above - below) / (eps * above + below)
        return 1.5 * q**3 / above * r.imag * np.exp(-2 * phase * above)

    assert result.balance == approx(1, abs=5e-3)
    assert result.absorbed["substrate"] == approx(quad(quenched, n, np.inf)[0], abs=0.03 * result.total)


def test_lossy_water_takes_the_share_by_which_it_lowers_the_q_of_a_mie_mode():
    def bead(k):
        return Resonator(Sphere(600), Material(n=2.6), background=Material(n=1.33, k=k))

    keys = {"window": (1.5, 1.75), "m": 10, "min_q": 300}
    (mode, *_), without = find_modes(bead(3e-3), **keys), sphere_modes(bead(0), **keys)
    result = radiation_of(mode)
    assert result.balance == approx(1, abs=0.01)
    share = 1 - mode.q / without.nearest(mode.energy_ev).q
    assert result.shares["absorbed in background"] == approx(share, abs=0.01) and share > 0.1
    with pytest.raises(InputError, match="Use find_modes"):
        radiation_of(sphere_modes(bead(3e-3), **keys)[0])


def test_a_dipole_launches_the_plasmon_of_the_reflections_pole():
    """The residue of r_p in Sommerfeld's integral for an upright dipole, over a metal with ε = −a."""
    metal = Material(1, [Pole(plasma=8, damping=1e-3)])
    bare = Resonator(BEAD, AIR, background=Background(substrate=metal))
    result = radiation_of(purcell_factor(bare, (0, 0, 30), (0, 0, 1), ENERGY))
    a, phase = -metal.permittivity(ENERGY).real, ENERGY * bare.wavenumber_per_ev * 30
    expected = 3 * np.pi * a**3 / ((a + 1) * (a - 1) ** 2.5) * np.exp(-2 * phase / np.sqrt(a - 1))
    assert result.guided == approx(expected, rel=1e-3)


HOLE = Resonator(
    Cylinder(150, 100, center=(0, 0, -50)),
    AIR,
    background=Background(layers=[Layer(PEC, 100)], substrate=GLASS),
)
TILTED = Resonator(Placed(Spheroid(60, 120), rotate=Rotation((1, 1, 0), 35)), DENSE)


@pytest.mark.parametrize(
    "resonator",
    [
        Resonator(BEAD, Material(3, mu=2, mu_loss_tangent=0.1), background=ON_SLAB),
        Resonator(BEAD, PEC, background=ON_GLASS),
        Resonator(Rectangle((200, 150), center=(0, -20)), SILICON, background=ON_FILM),
        HOLE,
        TILTED,
    ],
    ids=["magnetic", "conductor", "sunken wire", "hole in a conductor", "tilted"],
)
def test_the_channels_of_a_scatterer_add_up_to_its_extinction(resonator):
    wave = PlaneWave((0.4, 0, -1), (1, 1, 0.4)) if resonator is not HOLE else PlaneWave()
    result = radiation_of(direct_spectrum(resonator, ENERGY, wave, tolerance=5e-3))
    assert result.balance == approx(1, abs=5e-3)


def test_the_forward_far_field_gives_the_extinction():
    wave = PlaneWave((0, 0.6, -0.8), (1, 0, 0))
    spectrum = direct_spectrum(TILTED, ENERGY, wave)
    forward = radiation_of(spectrum).far_field(wave.direction)[0]
    assert 4 * np.pi * forward.imag / (ENERGY * TILTED.wavenumber_per_ev) == approx(
        spectrum.extinction[0], 1e-3
    )


@pytest.mark.parametrize(
    ("shape", "material", "settings"),
    [
        (Cylinder(200, 200, center=(30, 0, 60)), Material(9, mu=1.5), {"m": [0, 2]}),
        (Circle(200, center=(30, 60)), SILICON, {}),
        (Box((300, 250, 200), center=(0, 20, 60)), SILICON, {"parity": "x+ y-", "tolerance": 3e-2}),
    ],
    ids=["revolved", "wire", "3d"],
)
def test_with_no_contrast_the_far_field_is_that_of_a_uniform_background(shape, material, settings):
    water, settings = Material(1.77), {"tolerance": 1e-2} | settings
    modes = find_modes(Resonator(shape, material, background=water), window=(0.9, 1.4), min_q=3, **settings)
    layered = Resonator(shape, material, background=Background(water, [Layer(water, 50)], water))
    directions = DIRECTIONS * (1, not layered.scene.is_planar, 1)
    assert len(modes)
    for mode in modes:
        expected = far_field(mode, directions)
        found = far_field(replace(mode, resonator=layered), directions)
        assert found == approx(expected, abs=1e-5 * np.abs(expected).max())


def test_the_channels_of_a_mie_mode_add_up_to_its_loss_as_q_grows():
    modes = sphere_modes(
        Resonator(Sphere(200), Material(12.96, loss_tangent=1e-3)), window=(0.6, 2.0), m=1, min_q=10
    )
    assert max(mode.q for mode in modes) > 300
    for mode in modes:
        assert radiation_of(mode).balance == approx(1, abs=1 / mode.q)


def test_a_mode_on_a_slab_loses_its_power_into_four_channels():
    disk = Resonator(
        Cylinder(300, 250, center=(0, 0, 125)), Material(12.96, loss_tangent=2e-3), background=ON_SLAB
    )
    mode = max(find_modes(disk, window=(1.2, 1.5), m=4, min_q=20, tolerance=1e-3), key=lambda x: x.q)
    result = radiation_of(mode)
    assert min(result.shares.values()) > 0.005 and len(result.shares) == 4
    assert sum(result.channels.values()) == approx(1 / mode.q, rel=2 / mode.q)


@pytest.mark.parametrize(
    ("substrate", "settings"),
    [(GLASS, {"ky": 1e-3}), (Material(n=1.2, k=0.15), {"parity": "Ey"})],
    ids=["conical", "on an absorber"],
)
def test_the_orders_and_the_absorption_of_a_grating_add_up_to_its_loss(substrate, settings):
    bar, below = (
        Rectangle((300, 40), center=(0, 20)),
        Background(layers=[Layer(DENSE, 300)], substrate=substrate),
    )
    grating = Resonator(bar, Material(4, loss_tangent=0.02), background=below, lattice=Lattice(500))
    modes = find_modes(grating, window=(1.3, 1.45), min_q=30, tolerance=1e-4, bloch=[0.05], **settings)
    assert len(modes)
    for mode in modes:
        result = radiation_of(mode)
        assert result.balance == approx(1, abs=0.02)
        assert result.collected(0.5) == result.up > 0 == result.collected(0.05)


@pytest.mark.parametrize(
    "background",
    [
        Background(Material(n=1.33, k=3e-3), [Layer(DENSE, 300)], GLASS),
        Background(layers=[Layer(DENSE, 300), Layer(GLASS, 400)], substrate=Material(n=2.2, k=0.1)),
    ],
    ids=["in lossy water", "on a lossy wafer"],
)
def test_a_grating_loses_nothing_twice_to_a_transparent_half_space_that_absorbs(background):
    bar = Rectangle((300, 40), center=(0, 20))
    grating = Resonator(bar, DENSE, background=background, lattice=Lattice(500))
    modes = find_modes(grating, window=(1.3, 1.45), min_q=30, tolerance=1e-3, bloch=[0.05], parity="Ey")
    assert len(modes)
    for mode in modes:
        assert radiation_of(mode).balance == approx(1, abs=0.02)


def test_what_cannot_be_followed_is_refused_with_the_reason():
    result = over_bare_glass((0, 0, 1))
    with pytest.raises(InputError, match="na must be above"):
        result.collected(0.3, na_min=0.5)
    with pytest.raises(InputError, match='"up" or "down"'):
        result.efficiency(0.3, "left")
    with pytest.raises(InputError, match="one mode"):
        radiation_of(HOLE)
    with pytest.raises(InputError, match="axis that is not vertical"):
        layers_of(Background(substrate=Material(eps=(2, 3, 2))))
    with pytest.raises(InputError, match="below is anisotropic"):
        layers_of(Background(substrate=Material(eps=(2, 2, 3)))).index(DOWN)
