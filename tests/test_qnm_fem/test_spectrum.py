"""Cross-sections and fields, directly and from modes, against Mie theory and the laws that they obey."""

from functools import cache

import miepython
import numpy as np
import pytest
from miepython_reference import computed, cross_sections, error_of
from pytest import approx

from geometry import Cylinder, Displaced, InputError, SolverError, Sphere
from pt_core import modal_spectrum
from qnm_fem import (
    AIR,
    GOLD,
    SILICON,
    SILVER,
    Background,
    Layer,
    Material,
    Numerics,
    PlaneWave,
    Pole,
    Resonator,
    direct_spectrum,
    find_modes,
    sphere_modes,
)
from qnm_fem.driven.direct import solve_each
from qnm_fem.units import from_ev

GLASS = Material(eps=2.25)
SILVER_BALL, SILICON_BALL = Resonator(Sphere(50), SILVER), Resonator(Sphere(200), SILICON)
SLANTED = PlaneWave((1, 2, -2), (2 + 2j, -1 + 4j, 5j))


@cache
def silicon_from_modes():
    return modal_spectrum(SILICON_BALL, np.linspace(0.6, 1.3, 141))


@pytest.mark.parametrize("backend", ["slepc", "scipy"])
def test_a_direct_solve_gives_mie_theory_within_its_estimate(backend, request):
    if backend == "slepc":
        request.getfixturevalue("slepc")
    spectrum = direct_spectrum(SILVER_BALL, [2.5, "387 nm", 4.8], backend=backend)
    assert spectrum.converged and spectrum.backend == backend
    assert len(spectrum.warnings) == 1 and "this built-in model" in spectrum.warnings[0]
    assert error_of(spectrum) < spectrum.error_estimate < 1e-3


def test_a_tighter_tolerance_is_held_in_a_dispersive_medium_and_another_unit():
    medium = Material(1.2, [Pole(6, 0, 8)])
    bead = Resonator(Sphere(0.04, center=(0.1, 0, 0.3)), GOLD, background=medium, length_unit="um")
    spectrum = direct_spectrum(bead, [1.9, 2.3], tolerance=1e-6)
    assert error_of(spectrum) < spectrum.error_estimate < 1e-6


def test_the_spectrum_of_a_sphere_does_not_depend_on_the_direction():
    along, slanted = (direct_spectrum(SILVER_BALL, [3.2, 4.8], wave) for wave in (PlaneWave(), SLANTED))
    assert error_of(slanted, computed(along)) < 2e-4 and error_of(slanted) < slanted.error_estimate


def test_a_tiny_absorber_has_its_weak_scattering_right_too():
    spectrum = direct_spectrum(Resonator(Sphere(2), GOLD), [1.6, 2.4], tolerance=1e-2)
    assert spectrum.scattering.max() < 1e-3 * spectrum.absorption.max() and error_of(spectrum) < 1e-2


@pytest.mark.parametrize(
    "body, material, background, wave",
    [
        (
            Sphere(40, center=(0, 0, 50)),
            GOLD,
            Background(AIR, [Layer(GLASS, 20)], GOLD),
            PlaneWave((1, 0, -1), "p"),
        ),
        (
            Sphere(90, center=(0, 0, 30)),
            Material([12, 12, 7]),
            Background(substrate=GLASS),
            PlaneWave((1, 0, 1), "p"),
        ),
        (Cylinder(80, 40, center=(0, 0, -20)), GLASS, Background(AIR, [Layer(GOLD, 40)], GLASS), PlaneWave()),
    ],
    ids=["over a mirror", "half buried, beyond the critical angle", "a hole in a film"],
)
def test_extinction_is_scattering_plus_absorption(body, material, background, wave):
    spectrum = direct_spectrum(Resonator(body, material, background=background), 1.9, wave, tolerance=1e-2)
    assert spectrum.scattering > 0 and (spectrum.absorption > 0) == (material is GOLD)
    assert spectrum.extinction == approx(spectrum.scattering + spectrum.absorption, rel=2e-4)


def test_layers_with_no_body_scatter_nothing_and_obey_fresnel():
    nothing = Resonator(Sphere(50, center=(0, 0, 70)), AIR, background=Background(substrate=GLASS))
    for solve in (direct_spectrum, modal_spectrum):
        spectrum = solve(nothing, 1.5, PlaneWave((0.6, 0, -0.8), "s"))
        assert spectrum.converged and not computed(spectrum).any()
        k, q = 1.5 * nothing.wavenumber_per_ev, np.sqrt(2.25 - 0.36)
        r = (0.8 - q) / (0.8 + q)
        wanted = [np.exp(-48j * k) + r * np.exp(48j * k), (1 + r) * np.exp(20j * k * q)]
        assert spectrum.field(1.5).electric([[0, 0, 60], [0, 0, -20]])[:, 1] == approx(wanted)


def test_a_speck_over_glass_absorbs_as_the_local_field_says():
    # Lit from the glass beyond the critical angle. Its image, 16 radii away, changes the field by 1e-4.
    speck = Resonator(Sphere(5, center=(0, 0, 40)), GOLD, background=Background(substrate=GLASS))
    spectrum = direct_spectrum(speck, 2.0, PlaneWave((0.8, 0, 0.6), "s"), tolerance=3e-2)
    k, decay = 2.0 * speck.wavenumber_per_ev, np.sqrt(1.2**2 - 1)
    local = abs(2 * 0.9 / (0.9 + 1j * decay) * np.exp(-40 * k * decay)) ** 2
    alone = cross_sections(Resonator(Sphere(5), GOLD), [2.0])[2]
    assert spectrum.absorption == approx(alone * local / 1.5, rel=1e-2)


def test_the_near_field_is_that_of_mie_theory_inside_outside_and_beyond_the_mesh():
    points = np.array([[50, 30, -90], [150, 100, 160], [-30, 240, 20], [700, 100, -300]], dtype=float)
    spectrum = direct_spectrum(SILICON_BALL, np.linspace(0.8, 0.92, 13), PlaneWave((0, 0, 1)), tolerance=1e-2)
    field = spectrum.field(0.82)
    e, h = (np.transpose(x) for x in miepython.eh_near_cartesian(from_ev(0.82, "nm"), 400, 3.6, 1, *points.T))
    assert field.electric(points) == approx(e, abs=5e-3) and field.magnetic(points) == approx(h, abs=2e-2)
    assert np.linalg.norm(field.electric(points) - e, axis=1).max() < field.error(points).max() < 0.1
    wave = np.outer(np.exp(2j * np.pi * points[:, 2] / from_ev(0.82, "nm")), [1, 0, 0])
    assert field.electric(points, "incident") == approx(wave, abs=1e-5)
    assert field.electric(points, "scattered") == approx(e - wave, abs=5e-3)
    with pytest.raises(InputError, match="The nearest is 0.82"):
        spectrum.field(0.821)


def test_a_slanted_wave_gives_the_turned_near_field():
    wave, points = PlaneWave((1, 0, 0), (0, 1, 0)), np.array([[20.0, 10, -15], [30, 50, 20], [-150, 40, 90]])
    field = direct_spectrum(SILVER_BALL, 3.5, wave, tolerance=1e-4).field(3.5)
    index = np.sqrt(SILVER.permittivity(3.5)).conjugate()
    e = miepython.eh_near_cartesian(from_ev(3.5, "nm"), 100, index, 1, *points[:, [1, 2, 0]].T)[0]
    assert field.electric(points) == approx(np.transpose(e)[:, [2, 0, 1]], abs=5e-3)


def test_a_line_with_a_q_of_a_million_is_not_overlooked():
    # On coarse levels the line lies elsewhere, so two of them would agree on the background.
    ball = Resonator(Sphere(600), SILICON)
    mode = max(sphere_modes(ball, window=(1.02, 1.12), m=1, min_q=1e4), key=lambda mode: mode.q)
    spectrum = direct_spectrum(ball, mode.energy_ev.real, tolerance=0.05)
    assert mode.q > 1e6 and spectrum.converged and error_of(spectrum) < 0.05


def test_a_missed_tolerance_is_reported_with_an_honest_error():
    spectrum = direct_spectrum(SILICON_BALL, [0.82, 1.19], tolerance=1e-6, numerics=Numerics(order=3))
    assert not spectrum.converged and "above the tolerance" in spectrum.warnings[0]
    assert 1e-6 < error_of(spectrum) < spectrum.error_estimate


def test_a_refinement_that_fails_loses_nothing(monkeypatch):
    def short_of_memory(operator, *arguments):
        if operator.space.order > 4:
            raise SolverError("memory ran out")
        return solve_each(operator, *arguments)

    monkeypatch.setattr("qnm_fem.driven.spectrum.solve_each", short_of_memory)
    spectrum = direct_spectrum(
        SILICON_BALL, 1.19, tolerance=1e-2, numerics=Numerics(mesh_scale=4, pml_strength=0.2)
    )
    assert not spectrum.converged and "memory ran out" in spectrum.warnings[0]
    assert error_of(spectrum) < spectrum.error_estimate


def test_what_a_mesh_misses_of_a_free_form_body_is_in_the_error():
    smooth = Displaced(Sphere(200), lambda points, normals: 0 * points[:, 0] + 5)
    spectrum = direct_spectrum(Resonator(smooth, SILICON), 0.8)
    assert spectrum.converged
    assert (
        error_of(spectrum, cross_sections(Resonator(Sphere(205), SILICON), [0.8])) < spectrum.error_estimate
    )
    kinked = Displaced(Sphere(200), lambda points, normals: 20 * np.abs(normals[:, 2] - 0.3))
    spectrum = direct_spectrum(Resonator(kinked, SILICON), 0.8, tolerance=1e-5)
    assert not spectrum.converged and "surface is uncertain" in spectrum.warnings[0]


def test_frequencies_beyond_the_data_and_a_lossy_medium_are_warned_of():
    tinted = Material(2, [Pole(1, 0.5, 3)], name="dye", valid_ev=(1, 1.5))
    notes = direct_spectrum(Resonator(Sphere(80), SILICON, background=tinted), 1.8, tolerance=1e-2).warnings
    assert "dye follows its data from 1 to 1.5 eV" in notes[0] and "absorbs" in notes[1]


def test_a_spectrum_from_modes_is_right_to_a_percent_with_few_factorisations():
    for spectrum in silicon_from_modes(), modal_spectrum(SILVER_BALL, np.linspace(2.3, 5.2, 400)):
        assert error_of(spectrum) < spectrum.error_estimate < 1e-2 and spectrum.factorizations <= 16


def test_it_finds_the_modes_that_the_wave_excites_and_their_shares():
    spectrum, exact = silicon_from_modes(), sphere_modes(SILICON_BALL, window=(0.6, 1.3), m=1)
    wanted = modal_spectrum(exact, spectrum.energy_ev)
    assert wanted.modes[:3] == tuple(exact)
    for mode, share in zip(exact, wanted.shares.T, strict=False):
        i = np.argmin([abs(found.energy_ev - mode.energy_ev) for found in spectrum.modes])
        assert abs(spectrum.modes[i].energy_ev / mode.energy_ev - 1) < spectrum.modes[i].error_estimate
        assert spectrum.shares[:, i] == approx(share, abs=3e-3 * spectrum.extinction.max())
    bends = [np.abs(np.diff(x, 2)).max() for x in (spectrum.remainder, spectrum.extinction)]
    assert bends[0] < 5e-3 * bends[1]


def test_modes_that_miss_what_matters_do_not_spoil_it():
    useless = find_modes(SILICON_BALL, window=(0.8, 0.85), m=0, min_q=5, tolerance=1e-2)
    spectrum = modal_spectrum(useless, [0.82, 1.0, 1.19])
    assert error_of(spectrum) < 1e-2 and spectrum.shares[:, 0] == approx(0, abs=1e-6)
    assert [mode.m for mode in spectrum.modes[:4]] == [0, 1, 1, 1]


def test_the_shares_of_a_multiplet_add_up_alike_for_any_wave():
    modes = sphere_modes(SILVER_BALL, window=(3, 5), m=[0, 1, 2])
    along, slanted = (modal_spectrum(modes, [3.3, 4.8], x, tolerance=0.05) for x in (PlaneWave(), SLANTED))
    for degree in (slice(0, 2), slice(2, 5)):
        assert slanted.shares[:, degree].sum(axis=1) == approx(along.shares[:, degree].sum(axis=1), rel=1e-6)


def test_the_modes_give_all_that_resonates_of_the_near_field():
    spectrum, points = silicon_from_modes(), np.array([[90.0, 20, 80], [10, 120, -60]])
    whole = np.array([spectrum.field(energy).electric(points, "scattered") for energy in (1.185, 1.205)])
    modal = np.array([spectrum.modal_field(energy, points) for energy in (1.185, 1.205)])
    assert modal[1] - modal[0] == approx(whole[1] - whole[0], abs=0.02 * np.abs(whole).max())
    total = miepython.eh_near_cartesian(from_ev(1.195, "nm"), 400, 3.6, 1, *(points * [1, -1, -1]).T)[0]
    assert spectrum.field(1.195).electric(points) == approx(np.transpose(total) * [1, -1, -1], abs=0.03)


@pytest.mark.parametrize(
    "arguments, keys, message",
    [
        ((Sphere(1), 1.0), {}, "must be a Resonator"),
        ((SILICON_BALL, []), {}, "frequencies is empty"),
        ((SILICON_BALL, [1, -1]), {}, "must be positive"),
        ((SILICON_BALL, "1 THz"), {"tolerance": 0}, "tolerance must lie"),
        ((SILICON_BALL, 1, (0, 0, 1)), {}, "must be a PlaneWave"),
        ((SILICON_BALL, 1), {"modl": "3d"}, 'Did you mean "model"'),
        ((SILICON_BALL, "1 nm"), {}, "Check the units"),
        ((SILICON_BALL, [0.01, 1.1]), {}, "the spectrum spans"),
    ],
)
def test_bad_arguments_are_refused_before_meshing(arguments, keys, message, no_meshing):
    for solve in (direct_spectrum, modal_spectrum):
        with pytest.raises(InputError, match=message):
            solve(*arguments, **keys)
