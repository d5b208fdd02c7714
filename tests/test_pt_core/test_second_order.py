"""The second-order shift: its order, its truncation, its zero-frequency modes, and sharp edges."""

from dataclasses import replace

import numpy as np
import pytest
from exact_spheres import GROWING, energies, exact_mode, log_slope
from pytest import approx

from geometry import Cylinder, Dumbbell, Ellipsoid, InputError, Sphere, Spheroid
from pt_core import FirstOrder, FullWave, SecondOrder
from pt_core.first_order import matrices as coupling
from pt_core.surface_green.zero_frequency import ZeroFrequency
from qnm_fem import Background, Body, Layer, Material, Pole, Resonator, find_modes, sphere_modes
from qnm_fem.materials.builtin import GOLD, SILICON, SILVER
from qnm_fem.sphere.exact_modes import sphere_basis
from qnm_fem.surface.green_fem import SurfaceDrivenProblem


@pytest.fixture(scope="module")
def rod():
    return find_modes(Resonator(Cylinder(200, 400), SILICON), window=(0.7, 0.8), m=1, min_q=5)


def sine(points, normals):
    return np.sin(2 * np.pi * points[:, 2] / 400) * np.hypot(normals[:, 0], normals[:, 1])


def errors(name, steps, cutoff=None):
    modes = exact_mode(name)
    shapes = [Sphere(modes.resonator.scene.size * (1 + step)) for step in steps]
    found = np.array([each[0].energy_ev for each in SecondOrder(modes, cutoff).sweep(shapes)])
    return np.abs(found - [exact_mode(name, 1 + step)[0].energy_ev for step in steps])


def curvatures(theory, target):
    """ω(s) + ω(−s) − 2ω(0), which cancels the first order."""
    ahead, behind = (energies(theory.modes_of(target(s))) for s in (1, -1))
    return ahead.sum() + behind.sum() - 2 * energies(theory.modes_of(target(0))).sum()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", GROWING)
def test_the_error_falls_as_the_cube_of_the_shift(name, sign):
    steps = sign * np.array([1e-3, 2e-3, 4e-3])
    assert log_slope(steps, errors(name, steps)) == approx(3, abs=0.05)


@pytest.mark.parametrize("name", GROWING)
def test_a_truncated_basis_leaves_a_floor_that_falls_as_it_grows(name):
    steps, top = np.array([1e-3, 2e-3]), GROWING[name][2][1]
    floors = np.array([errors(name, steps, cutoff * top) for cutoff in (6, 12, 24)])
    assert log_slope(steps, floors[0]) == approx(2, abs=0.1)
    assert log_slope([6, 12, 24], floors[:, 0]) == approx(-1, abs=0.2)
    assert errors(name, steps)[0] < 0.1 * floors[-1, 0]


def test_the_sum_rule_restores_a_term_that_the_bare_series_lacks():
    """With both points on a sphere's surface, a · Σ H_mm / ω_m tends to i a / c for TE, and not to zero."""
    few = exact_mode("silicon TE")
    basis = tuple(x for x in sphere_basis(few.resonator, 20, [1], m=[0]) if x.label.startswith("TE"))
    theory = FirstOrder(replace(few, modes=basis))
    change = theory.deformation(Sphere(201))
    total = (theory.matrix(Sphere(201)).diagonal() / theory.samples(change).energies_ev).sum()
    assert total == approx(1j * few.resonator.wavenumber_per_ev, rel=0.02)


@pytest.mark.parametrize("name", GROWING)
def test_finite_elements_give_the_exact_second_derivative(name):
    exact, radius = exact_mode(name), GROWING[name][1]
    energy, keys = exact[0].energy_ev, {"m": 1, "min_q": 0.9 * exact[0].q}
    modes = find_modes(exact.resonator, window=(0.98 * energy.real, 1.02 * energy.real), **keys)
    assert modes[0].energy_ev == approx(energy, rel=1e-3)
    expected = sum(exact_mode(name, scale)[0].energy_ev - energy for scale in (0.99, 1.01))
    assert curvatures(SecondOrder(modes), lambda s: Sphere(radius * (1 + 0.01 * s))) == approx(
        expected, rel=0.01
    )
    uniform = curvatures(SecondOrder(modes), lambda s: lambda points, normals: 0.01 * s * radius)
    assert uniform == approx(expected, rel=0.01)


@pytest.mark.parametrize("offset", [(0, 0, 4), (3, 0, 2)])
def test_a_translation_shifts_nothing(offset):
    """Each term by itself is about 1e-2 of ω."""
    exact = sphere_modes(Resonator(Sphere(50), SILVER), window=(3, 4), m=[0, 1], min_q=1.5)
    moved = energies(SecondOrder(exact).modes_of(Sphere(50, center=offset)))
    assert moved == approx(exact[0].energy_ev, rel=1e-7)
    meshed = find_modes(Resonator(Cylinder(200, 400, 40), SILICON), window=(0.7, 0.8), m=1, min_q=5)
    moved = energies(SecondOrder(meshed).modes_of(Cylinder(200, 400, 40, center=4 * np.array(offset))))
    assert moved == approx(meshed[0].energy_ev, rel=2e-5)


def test_the_rod_has_its_coefficient(rod):
    # NGSolve on the deformed rod, good to 1%.
    expected = 1.02e-5 - 1.38e-6j
    assert FirstOrder(rod).shifts(sine)[0] == approx(0, abs=1e-6)
    shifts = [SecondOrder(rod, c).modes_of(sine)[0].energy_ev - rod[0].energy_ev for c in (3, 10, None)]
    misses = np.abs(np.array(shifts) / expected - 1)
    assert misses[0] > misses[1] > misses[2] and misses[1] < 0.1 and misses[2] < 0.01


def test_a_multiplet_splits_alike_in_3d_and_exactly():
    bead, keys = Resonator(Sphere(200), SILICON), {"window": (0.8, 0.85), "min_q": 5}
    exact, meshed = sphere_modes(bead, **keys), find_modes(bead, model="3d", tolerance=1e-4, **keys)
    target = Ellipsoid((185, 200, 220))
    expected, offset = energies(SecondOrder(exact).modes_of(target)), meshed[0].energy_ev - exact[0].energy_ev
    assert energies(SecondOrder(meshed).modes_of(target)) - offset == approx(expected, rel=1e-4)
    assert np.abs(energies(FirstOrder(exact).modes_of(target)) - expected).max() > 1e-3


def dimer(gap):
    return Resonator(
        {n: Body(Sphere(30, center=(0, 0, z * (30 + gap / 2))), GOLD) for n, z in (("a", 1), ("b", -1))}
    )


def disk(gap):
    mirror = Background(layers=[Layer(Material(2.25), gap)], substrate=GOLD)
    return Resonator(Cylinder(30, 60, center=(0, 0, 30)), GOLD, background=mirror)


@pytest.mark.parametrize(
    ("structure", "keys"),
    [
        (dimer, {"window": (2.2, 2.4), "m": 0, "min_q": 4}),
        (disk, {"window": (1.6, 1.95), "m": 1, "min_q": 8}),
    ],
)
def test_it_beats_the_first_order(structure, keys):
    modes, target = find_modes(structure(8), **keys), structure(7.5)
    first, second, full = (energies(x(modes).modes_of(target)) for x in (FirstOrder, SecondOrder, FullWave))
    assert len(full) == 1 and abs(second - full) < 0.2 * abs(first - full)


def test_anisotropic_media_have_the_curvature_of_full_solves():
    crystal = Resonator(Sphere(200), Material((12, 12, 7)), background=Material((1, 1, 1.5)))
    modes = find_modes(crystal, window=(0.9, 1.0), m=1, min_q=4, tolerance=1e-5)
    second, full = (
        curvatures(x(modes), lambda s: Spheroid(200, 200 + 8 * s)) for x in (SecondOrder, FullWave)
    )
    assert second == approx(full, rel=0.02)


def test_further_shapes_of_a_sweep_need_no_solve(rod, monkeypatch):
    theory = SecondOrder(rod)
    shift = theory.modes_of(sine)[0].energy_ev - rod[0].energy_ev
    monkeypatch.setattr(SurfaceDrivenProblem, "driven", None)
    larger = theory.modes_of(lambda points, normals: -10 * sine(points, normals))[0]
    assert larger.energy_ev - rod[0].energy_ev == approx(100 * shift, rel=0.01)


@pytest.mark.parametrize("solver", [sphere_modes, find_modes])
@pytest.mark.parametrize("name", ["silicon TE", "silver TM"])
def test_the_zero_frequency_modes_polarise_a_sphere_as_electrostatics_says(name, solver):
    material, radius, window = GROWING[name]
    modes = solver(Resonator(Sphere(radius), material), window=window, m=1, min_q=1.5)
    change = FirstOrder(modes).deformation(Sphere(radius), azimuths=8)
    statics, normals, field = ZeroFrequency(change), change.surface.normals, np.array([0.48, 0.36, 0.8])
    eps = material.permittivity(statics.energy_ev)
    share = 1 if material.poles else (eps - 1) / (eps + 2)
    found = statics.field(charges=((eps - 1) * normals @ field)[None])
    assert found.inside[0] == approx(np.tile(-share * field, (len(normals), 1)), abs=5e-3)
    assert found.outside[0] == approx(share * (3 * normals * (normals @ field)[:, None] - field), abs=0.06)
    # A uniform sheet is a thin shell of polarisation, which leaves no field inside.
    shell = statics.field(sources=np.tile(field * radius + 0j, (1, len(normals), 1)))
    assert np.average(np.abs(shell.inside[0] * (eps - 1)).max(axis=1), weights=change.surface.weights) < 0.01


def test_at_a_sharp_edge_the_series_comes_from_a_moving_mesh(rod):
    """Growing in proportion, ω goes as 1 / (1 + s)."""
    theory, s = SecondOrder(rod), 0.05
    for target in Cylinder(210, 420), {"body.radius": 210, "body.height": 420}:
        assert theory.modes_of(target)[0].energy_ev == approx(rod[0].energy_ev * (1 - s + s**2), rel=1e-4)
    assert theory.modes_of(Cylinder(190, 380))[0].energy_ev == approx(
        rod[0].energy_ev * (1 + s + s**2), rel=1e-4
    )
    assert theory.modes_of(Cylinder(210, 420)).route == "moving mesh"
    assert theory.modes_of(sine).route == "surface terms"
    with pytest.raises(InputError, match="does not vanish at a sharp edge.*round the edge"):
        SecondOrder(rod, "10 eV").modes_of(Cylinder(210, 400))


@pytest.mark.regression
def test_the_derivative_term_grows_without_end_at_a_sharp_edge():
    def term(tolerance):
        keys = {"window": (0.7, 0.8), "m": 1, "min_q": 5, "tolerance": tolerance}
        modes = find_modes(Resonator(Cylinder(200, 400), SILICON), **keys)
        change = FirstOrder(modes).deformation(Cylinder(400, 400))
        return coupling.second_order_terms(change.samples(1), change.h)[0, 0]

    steps = np.abs(np.diff([term(tolerance) for tolerance in (1e-3, 1e-5, 1e-7)]))
    assert steps[1] > 3 * steps[0]


def test_a_new_waist_has_a_series_only_for_an_azimuthal_field(rod):
    target = Dumbbell(400, 388, 400)
    with pytest.raises(InputError, match="h jumps.*where the second-order surface terms diverge"):
        SecondOrder(rod).modes_of(target)
    modes = find_modes(Resonator(Dumbbell(400, 400, 400), SILICON), window=(0.95, 1.15), m=0, min_q=3)
    assert {mode.label for mode in modes} == {"TE", "TM"}
    first, second, full = (kind(modes).modes_of(target) for kind in (FirstOrder, SecondOrder, FullWave))
    assert {mode.label for mode in second} == {"TE"} and "left out" in second.warnings[0]
    assert abs(second[0].energy_ev - full[0].energy_ev) < 0.2 * abs(first[0].energy_ev - full[0].energy_ev)


def test_a_close_neighbour_that_is_not_among_the_modes_raises_a_warning():
    """The rod's m = 0 mode lies within 0.1% of its m = 1 mode, and a twist of the wall couples them."""

    def bend(points, normals):
        return 20 * points[:, 2] / 200 * normals[:, 0]

    shape, keys = Resonator(Cylinder(200, 400, 40), SILICON), {"window": (0.7, 0.8), "min_q": 5}
    assert "converges badly" in SecondOrder(find_modes(shape, m=1, **keys)).modes_of(bend).warnings[0]
    assert not SecondOrder(find_modes(shape, m=[0, 1], **keys)).modes_of(bend).warnings


def test_a_ripple_that_is_finer_than_the_mesh_raises_a_warning(rod):
    def fine(points, normals):
        return sine(3.0 * points, normals)

    assert not SecondOrder(rod).modes_of(sine).warnings
    assert "faster than the modes' mesh" in SecondOrder(rod).modes_of(fine).warnings[0]


def test_a_cutoff_that_cannot_serve_is_refused():
    with pytest.raises(InputError, match="among the modes"):
        SecondOrder(exact_mode("silicon TE"), "0.5 eV")
    lossless = sphere_modes(Resonator(Sphere(50), Material(poles=[Pole(9)])), window=(3, 4), m=0, min_q=1.5)
    with pytest.raises(InputError, match="no damping"):
        SecondOrder(lossless, "40 eV").modes_of(Sphere(51))


def test_a_basis_may_hold_an_overdamped_mode_which_has_no_twin():
    modes = sphere_modes(Resonator(Sphere(200), SILICON), window=(0.7, 0.9), m=0)
    basis = replace(modes, modes=sphere_basis(modes.resonator, 1.3, [1], [0]))
    assert any(mode.energy_ev.real == 0 for mode in basis)
    exact = modes[0].energy_ev * 200 / 201
    assert SecondOrder(basis).modes_of(Sphere(201)).nearest(exact).energy_ev == approx(exact, rel=1e-6)


def mode_parts(split):
    return {part.energy_ev: part.shift_ev for part in split.parts if part.cause == "mode"}


def test_a_modes_part_of_the_shift_is_what_it_adds_to_eq_2():
    """A pear-shaped sphere has no first order. Its magnetic dipole couples to the quadrupole."""

    def pear(points, normals):
        return 0.5 * normals[:, 2] ** 3

    both = sphere_modes(Resonator(Sphere(200), SILICON), window=(0.7, 1.3), m=0, min_q=10)
    dipole, quadrupole = both
    alone = FirstOrder(replace(both, modes=(dipole,))).modes_of(pear)[0].energy_ev
    added = FirstOrder(both).modes_of(pear)[0].energy_ev - alone
    given = mode_parts(SecondOrder(both).modes_of(pear).splits[0])
    assert list(given) == approx([quadrupole.energy_ev, -quadrupole.energy_ev.conjugate()])
    assert sum(given.values()) == approx(added, rel=1e-3)
    # The paper's series finds the quadrupole by itself.
    series = SecondOrder(replace(both, modes=(dipole,)), "3 eV").modes_of(pear)
    found = mode_parts(series.splits[0])
    assert series.route == "surface terms, modes below 3 eV" and len(found) > len(given)
    for energy, shift in given.items():
        assert found[min(found, key=lambda x: abs(x - energy))] == approx(shift, rel=1e-6)


@pytest.mark.parametrize("cutoff", [None, "4 eV"])
def test_the_causes_add_up_to_each_eigenvalue_of_a_multiplet(cutoff):
    modes = sphere_modes(Resonator(Sphere(200), SILICON), window=(0.8, 0.85), min_q=5)
    result = SecondOrder(modes, cutoff).modes_of(Ellipsoid((190, 200, 215)))
    totals = [split.start_ev + sum(part.shift_ev for part in split.parts) for split in result.splits]
    assert len(totals) == 3 and totals == approx(energies(result), rel=1e-12)


def test_at_a_sharp_edge_the_split_keeps_the_orders_apart(rod):
    """Growing in proportion, ω goes as 1 − s + s²."""
    (split,), s = SecondOrder(rod).modes_of(Cylinder(210, 420)).splits, 0.05
    first, *second = (part.shift_ev / rod[0].energy_ev for part in split.parts)
    assert split.parts[0].cause == "first order" and first == approx(-s, rel=2e-3)
    assert sum(second) == approx(s**2, rel=0.03)
