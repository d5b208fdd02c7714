"""What a request finds, beside Mie theory: series, multiplets, all orders, wide windows and early ends."""

import logging

import numpy as np
import pytest
from pytest import approx

from qnm_fem import (
    SILICON,
    SILVER,
    Cylinder,
    Material,
    Numerics,
    Pole,
    Resonator,
    Sphere,
    find_modes,
    sphere_modes,
)
from qnm_fem.eigen.refine import ModeRefinement
from qnm_fem.solvers.memory_estimate import TooLarge

BALL = Resonator(Sphere(200), SILICON)
ROD = Resonator(Cylinder(200, 400), SILICON)


def energies(modes):
    return np.array([mode.energy_ev for mode in modes])


def exact_for(found, **keys):
    return sphere_modes(found.resonator, window=found.request.window, min_q=found.request.min_q, **keys)


def test_a_window_over_the_limit_of_the_plasmons_lists_them_to_the_octupole():
    found = find_modes(Resonator(Sphere(10), SILVER), window=(4.8, 6.6), min_q=20, m=0)
    exact = exact_for(found, m=0, degrees=[1, 2, 3])
    (series,) = found.series
    assert found.converged and series.kind == "surface plasmons"
    assert SILVER.permittivity(series.limit_ev) == approx(-1)
    assert energies(found)[:3] == approx(energies(exact), rel=1e-4)
    low, high = series.unsearched_ev
    assert exact[-1].energy_ev.real < low < series.limit_ev.real < high < 1.15 * low


def test_bulk_modes_are_blamed_on_the_pole_and_their_first_members_are_listed():
    polar = Material(6.56, [Pole("42.86 THz", "0.143 THz", "23.89 THz")], name="SiC")
    ball = Resonator(Sphere(1), polar, length_unit="um")
    found = find_modes(ball, window=("22 THz", "24.5 THz"), min_q=20, m=0, parity="TE")
    (series,) = found.series
    assert found.converged and series.kind == "bulk modes" and "SiC has a pole" in series.cause
    exact = sphere_modes(ball, window=(found.request.range_ev[0], series.unsearched_ev[0]), min_q=20, m=0)
    exact = [mode for mode in exact if mode.symmetry.polarization == "TE"]
    assert len(exact) >= 3 and energies(found) == approx(energies(exact), rel=1e-4)


def test_a_sharp_edge_without_modes_is_named_before_anything_is_factored(monkeypatch, caplog):
    def stop(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(ModeRefinement, "solve", stop)
    with caplog.at_level(logging.WARNING, "qnm_fem"), pytest.raises(KeyboardInterrupt) as caught:
        find_modes(Resonator(Cylinder(20, 20), SILVER), window=(4.0, 5.5), m=1)
    (series,) = caught.value.modes.series
    assert "Round the edge" in caplog.text and series.kind == "modes of a sharp edge"
    # A right angle has no modes from ε = −3 on.
    assert -3.8 < SILVER.permittivity(series.unsearched_ev[0]).real < -3


def test_count_counts_multiplets():
    found = find_modes(BALL, near="0.9 eV", count=2)
    exact = sphere_modes(BALL, window=(0.8, 1.25), m=[0, 1, 2])
    nearest = sorted(set(energies(exact)), key=lambda energy: abs(energy - 0.9))[:2]
    assert energies(found) == approx([x for x in energies(exact) if x in nearest], rel=1e-4)


def test_all_orders_are_found():
    found = find_modes(BALL, window=(1.5, 1.6), min_q=20, m="all")
    exact = exact_for(found, m=range(12))
    assert max(mode.m for mode in exact) > 2 and found.request.orders[-1] > max(mode.m for mode in exact)
    assert sorted(mode.m for mode in found) == sorted(mode.m for mode in exact)


def test_a_window_of_two_decades_has_each_mode_once():
    small = Resonator(Sphere(200), Material(200.0))
    found = find_modes(small, window=(0.009, 0.88), min_q=30, m=0, parity="TE")
    exact = [mode for mode in exact_for(found, m=0) if mode.symmetry.polarization == "TE"]
    assert found[0].energy_ev.real < 0.88 / 4 and energies(found) == approx(energies(exact), rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"window": (0.86, 0.9), "m": 1}, "widen the window"),
        ({"window": (0.8, 0.85), "m": 1, "min_q": 50}, "lower min_q"),
        ({"window": (0.8, 0.85), "m": 2}, "change m or parity"),
    ],
)
def test_an_empty_result_says_what_lies_just_outside(keys, remedy):
    found = find_modes(BALL, **keys)
    assert found.converged and not found
    assert any("near 0.821" in text and text.endswith(f"To find it, {remedy}.") for text in found.warnings)


def test_the_errors_of_frequency_and_q_cover_the_true_ones_closely():
    found = find_modes(BALL, window=(0.7, 1.6), m=1, tolerance=1e-7)
    exact = exact_for(found, m=1)
    errors = np.abs(energies(found) / energies(exact) - 1)
    ratios = [mode.error_estimate for mode in found] / errors
    assert found.converged and ratios.min() > 1 and np.median(ratios) < 10
    assert all(abs(x.q / y.q - 1) < x.q_error < 0.01 for x, y in zip(found, exact, strict=True))


def test_refinement_goes_only_where_the_mode_needs_it():
    found = find_modes(ROD, window=(0.7, 0.8), m=1, tolerance=1e-8)
    space = found[0].fields.space
    orders = space.cell_orders[: len(space.mesh.cells)]
    assert found.converged and orders.max() > orders.min()


def test_the_field_of_a_tiny_particle_is_as_good_as_its_frequency():
    found = find_modes(Resonator(Sphere(0.3), SILVER), window=(5.0, 5.4), m=1)
    (exact,) = exact_for(found, m=1)
    point = [0.1, 0.05, 0.1]
    assert found.converged and found[0].residual < 1e-3
    assert found[0].electric(point) == approx(
        exact.electric(point), abs=1e-3 * abs(exact.electric(point)).max()
    )


@pytest.mark.parametrize(
    ("failure", "stopped"),
    [(KeyboardInterrupt, "interrupt"), (MemoryError, "memory"), (TooLarge("full"), "memory")],
)
def test_an_early_end_gives_the_best_result_so_far(monkeypatch, failure, stopped):
    solve = ModeRefinement.solve

    def only_once(self, level, space):
        if self.solved:
            raise failure
        return solve(self, level, space)

    monkeypatch.setattr(ModeRefinement, "solve", only_once)
    try:
        found = find_modes(ROD, window=(0.7, 0.8), m=1, tolerance=1e-10)
    except KeyboardInterrupt as interrupt:
        found = interrupt.modes
    assert (found.stopped, found.converged) == (stopped, False) and "so far" in found.warnings[0]
    assert len(found) == 1 and 1e-10 < found[0].error_estimate < 1e-4


def test_max_minutes_ends_a_solve():
    found = find_modes(ROD, window=(0.7, 0.8), m=1, numerics=Numerics(max_minutes=1e-9))
    assert (found.stopped, found.converged, len(found)) == ("time", False, 0)
    assert "not searched: m = 1" in found.warnings[1]


def test_a_hyperbolic_band_is_named_and_left_out():
    crystal = Material(4.9, [Pole(0.24, 0.0006, 0.17, axes=(1, 1, 0))], name="hBN")
    found = find_modes(Resonator(Sphere(40), crystal), window=(0.18, 0.19), min_q=100, m=1)
    assert not found.converged and "permittivity of hBN has both signs" in found.warnings[0]
    assert found.series[0].unsearched_ev == approx((0.17, (0.17**2 + 0.24**2 / 4.9) ** 0.5), rel=0.02)


def test_the_estimate_holds_for_a_gallery_whose_wave_meets_the_pml_aslant():
    bead = Resonator(Sphere(8750), Material(n=1.57), background=Material(n=1.318))
    found = find_modes(bead, window=(0.792, 0.808), m=50, min_q=100)
    exact = exact_for(found, m=50, degrees=[50])
    assert len(found) == len(exact) == 2
    for mode, pole in zip(found, exact, strict=True):
        assert abs(mode.energy_ev / pole.energy_ev - 1) <= mode.error_estimate
        assert abs(mode.q / pole.q - 1) <= mode.q_error
