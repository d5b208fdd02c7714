"""Wires: their modes against Bessel functions, and the laws that any section obeys."""

from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import newton
from scipy.special import h1vp, hankel1, jv, jvp

from pt_core import modal_spectrum, purcell_factor
from qnm_fem import (
    AIR,
    Background,
    Body,
    Circle,
    Clip,
    Ellipse,
    InputError,
    Layer,
    Material,
    Numerics,
    Placed,
    PlaneWave,
    Pole,
    Polygon,
    Rectangle,
    Resonator,
    Rotation,
    Sphere,
    direct_spectrum,
    far_field,
    find_modes,
    order_content,
    wire_modes,
)

SILICON = Material(eps=12.96)
WIRE = Resonator(Circle(200, center=(30, -50)), SILICON)
WIRES = {
    "silicon": (WIRE, {"window": (0.55, 1.05), "min_q": 3}),
    "silver": (
        Resonator(Circle(30), Material(1.0, [Pole(9.0, 0.021)])),
        {"window": (5, 5.89), "min_q": 1.4, "parity": "Hy"},
    ),
    "magnetic": (
        Resonator(Circle(200), Material(eps=6, mu=2), background=Material(eps=1.3)),
        {"window": (0.55, 0.8), "min_q": 2},
    ),
}


@cache
def both_ways(name):
    resonator, keys = WIRES[name]
    return find_modes(resonator, tolerance=1e-6, **keys), wire_modes(resonator, **keys)


def energies(modes):
    return np.array([mode.energy_ev for mode in modes])


@pytest.mark.parametrize("name", WIRES)
def test_a_wire_has_the_exact_modes_and_their_normalised_fields_near_and_far(name):
    found, exact = both_ways(name)
    assert found.converged and len(found) == len(exact) > 1
    shape = found.resonator.scene.shapes[0]
    places = [[0.3, 7, 0.2], [-0.6, 0, 0.5], [0.9, 0, -0.8], [-1.1, -3, -0.3], [5, 1, 3], [-2, 0, -7]]
    points = shape.center + shape.radius * np.array(places)
    for truth in exact:
        mode = min(
            (x for x in found if x.symmetry == truth.symmetry),
            key=lambda x: abs(x.energy_ev - truth.energy_ev),
        )
        assert abs(mode.energy_ev / truth.energy_ev - 1) <= mode.error_estimate <= 1e-6
        for ours, theirs in ((mode.electric, truth.electric), (mode.magnetic, truth.magnetic)):
            assert ours(points) == approx(theirs(points), abs=2e-3 * np.abs(theirs(points)).max())
        assert order_content(mode)[truth.fields.multipole.degree] == approx(1, abs=1e-5)


def test_the_far_field_is_the_limit_of_the_exact_field():
    for mode in both_ways("magnetic")[1]:
        k = mode.energy_ev * mode.resonator.wavenumber_per_ev * np.sqrt(1.3)
        r, direction = 1500 / abs(k), np.array([0.6, 0, 0.8])
        limit = mode.electric(r * direction) * np.sqrt(r) * np.exp(-1j * k * r)
        assert far_field(mode, direction) == approx(limit, abs=5e-3 * np.abs(limit).max())


def hybrid_mismatch(energy, ky, n):
    """The step-index fibre's equation (Snyder and Love, chapter 12), for the silicon wire."""
    k, beta = energy * WIRE.wavenumber_per_ev * 200, ky * 200
    u, v = np.sqrt(12.96 * k**2 - beta**2), np.exp(0.25j * np.pi) * np.sqrt(-1j * (k**2 - beta**2))
    inner, outer = jvp(n, u) / (u * jv(n, u)), h1vp(n, v) / (v * hankel1(n, v))
    return (inner - outer) * (12.96 * inner - outer) - (n * beta / k * (1 / u**2 - 1 / v**2)) ** 2


@pytest.mark.parametrize(("ky", "window", "n"), [(0.002, (0.95, 1.1), 2), (0.008, (0.6, 0.75), 1)])
def test_leaky_and_guided_waves_along_a_wire_obey_the_fibre_equation(ky, window, n):
    modes = find_modes(WIRE, window=window, ky=ky, min_q=15, parity="x+", tolerance=1e-5)
    assert modes.converged and len(modes) == 1
    (mode,) = modes
    root = newton(hybrid_mismatch, mode.energy_ev, args=(ky, n), tol=1e-13)
    assert abs(mode.energy_ev / root - 1) <= mode.error_estimate <= 1e-5
    assert mode.degeneracy == 2

    # The field that the wire radiates beyond the mesh goes on from that within it.
    domain = mode.fields.space.mesh.domain
    inside, outside = (domain.center + x * domain.radius * np.array([0.6, 0, 0.8]) for x in (0.9999, 1.0001))
    for field in (mode.electric, mode.magnetic, mode.partner().electric):
        near, far = field([inside + (0, 70, 0), outside + (0, 70, 0)])
        assert far == approx(near, abs=1e-2 * np.abs(near).max())


def test_a_section_has_the_same_modes_however_it_is_drawn_or_turned():
    corners = [(100, 0), (600, 0), (600, 300), (100, 300)]
    shapes = [
        Rectangle((500, 300)),
        Polygon(corners),
        Placed(Rectangle((300, 500)), rotate=Rotation("y", 25)),
        Placed(Rectangle((900, 300)), clip=Clip(x_min=-100), minus=[Rectangle((200, 400), center=(500, 0))]),
    ]
    first, *others = (find_modes(Resonator(x, SILICON), window=(0.45, 0.7), min_q=3) for x in shapes)
    assert len(first) >= 2
    for other in others:
        assert other.converged and energies(other) == approx(energies(first), rel=1e-4)


def test_a_wire_of_layers_keeps_its_mirror_and_its_polarisations():
    layered = Resonator({"a": Body(Rectangle((400, 300)), SILICON, layers=[Layer(Material(4), 100)])})
    parts = {
        "top": Body(Rectangle((400, 100), center=(0, 100)), Material(4)),
        "rest": Body(Rectangle((400, 200), center=(0, -50)), SILICON),
    }
    ours, theirs = (find_modes(x, window=(0.5, 0.7), parity="Ey x-") for x in (layered, Resonator(parts)))
    assert len(ours) == 1 and energies(ours) == approx(energies(theirs), rel=1e-4)


def test_a_half_wire_on_a_conductor_has_the_odd_modes_of_the_whole():
    half = Placed(Circle(200), clip=Clip(z_min=0))
    ground = Background(AIR, substrate=Material(perfect_conductor=True))
    modes = find_modes(Resonator(half, SILICON, background=ground), window=(0.55, 1.05), min_q=3)
    exact = wire_modes(WIRE, window=(0.55, 1.05), min_q=3, parity="z-")
    assert energies(modes) == approx(energies(exact), rel=1e-4)


def test_the_modes_and_norms_of_a_wire_on_glass_do_not_depend_on_the_pml():
    wire = Resonator(
        Ellipse((250, 150), center=(0, 170)), SILICON, background=Background(AIR, substrate=Material(2.25))
    )
    near, far = (
        find_modes(wire, window=(0.5, 0.8), min_q=3, tolerance=1e-5, numerics=Numerics(padding=x))
        for x in (150, 500)
    )
    assert len(near) >= 2 and energies(near) == approx(energies(far), rel=1e-5)
    assert [x.volume() for x in near] == approx([x.volume() for x in far], rel=3e-3)


def mie_widths(resonator, energy, polarization):
    """Extinction and scattering per unit length: Bohren and Huffman, section 8.4."""
    radius, n = resonator.scene.shapes[0].radius, np.arange(-12, 13)
    x, m = (
        energy * resonator.wavenumber_per_ev * radius,
        np.sqrt(resonator.materials[0].permittivity(energy) + 0j),
    )
    slope = (m if polarization == "s" else 1 / m) * jvp(n, m * x) / jv(n, m * x)
    terms = (jvp(n, x) - slope * jv(n, x)) / (h1vp(n, x) - slope * hankel1(n, x))
    return 4 * radius / x * np.array([terms.sum().real, (np.abs(terms) ** 2).sum()])


@pytest.mark.parametrize("polarization", ["s", "p"])
@pytest.mark.parametrize("solve", [direct_spectrum, modal_spectrum])
def test_cross_sections_per_unit_length_are_those_of_mie(solve, polarization):
    wire = Resonator(Circle(200, center=(30, -50)), Material(12.0, [Pole(1.5, 1.0, 2.0)]))
    grid = np.linspace(0.55, 0.75, 5)
    spectrum = solve(wire, grid, PlaneWave((1, 0, -2), polarization), tolerance=1e-3)
    extinction, scattering = np.array([mie_widths(wire, x, polarization) for x in grid]).T
    assert spectrum.converged
    assert spectrum.extinction == approx(extinction, abs=1e-3 * extinction.max())
    assert spectrum.scattering == approx(scattering, abs=1e-3 * scattering.max())
    assert spectrum.absorption == approx(extinction - scattering, rel=2e-3)


def test_a_sharp_line_of_a_wire_is_the_share_of_its_modes():
    modes = wire_modes(WIRE, window=(1.3, 1.45), min_q=50, parity="Ey")
    centre, width = modes[0].energy_ev.real, -modes[0].energy_ev.imag
    spectrum = modal_spectrum(modes, centre + width * np.linspace(-2, 2, 9), PlaneWave((0, 0, -1), "s"))
    rest = spectrum.extinction - spectrum.shares[:, :2].sum(axis=1)
    assert np.ptp(rest) < 0.1 * np.ptp(spectrum.extinction)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Circle(1, center=(1,)), "center"),
        (lambda: Circle(1, center=(0, 5, 0)), "no place along y"),
        (lambda: Body(Rectangle((4, 3)), SILICON, endless="x"), "use a layer"),
        (lambda: find_modes(Resonator(Sphere(200), SILICON), near=1, parity="Ey"), "for wires"),
        (lambda: find_modes(Resonator(Sphere(200), SILICON), near=1, ky=0.001), "for wires"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses itself"),
        (lambda: Rectangle((10, 4), 3), "rounding"),
        (lambda: find_modes(WIRE, near=1, model="3d"), "is a wire"),
        (lambda: find_modes(WIRE, near=1, ky=0.001, parity="Ey"), "mixes Ey and Hy"),
        (lambda: find_modes(WIRE, near=1, parity="y+"), "normal to y"),
        (lambda: find_modes(WIRE, near=1, parity="Ey Hy"), "parity cannot be"),
        (
            lambda: find_modes(Resonator(Placed(Circle(99), rotate=Rotation("x", 9)), SILICON), near=1),
            "tilts",
        ),
        (
            lambda: find_modes(
                Resonator({"a": Body(Circle(99), SILICON), "b": Body(Sphere(50), AIR)}), near=1
            ),
            "finite bodies",
        ),
        (lambda: direct_spectrum(WIRE, 1.0, PlaneWave((0, 1, -1), "s")), "along y"),
        (lambda: purcell_factor(WIRE, (0, 0, 0), (0, 1, 0), 1.0), "point dipole"),
        (lambda: wire_modes(Resonator(Ellipse((2, 3)), SILICON), near=1), "circular wire"),
    ],
)
def test_what_a_wire_cannot_be_is_refused_with_the_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
