"""Laws that the modes of the 3D model obey."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

from geometry import Box, Cylinder, Ellipsoid, InputError, Sphere
from qnm_fem import (
    GOLD,
    Background,
    Body,
    Material,
    Numerics,
    Resonator,
    estimate_size,
    find_modes,
    sphere_modes,
)
from qnm_fem.eigen.class_result import ClassResult
from qnm_fem.fem.symmetry_classes import mirrors, parity_classes, symmetries_of
from qnm_fem.modes.symmetry import Symmetry

SILICON = Material(12.96)
BALL = Resonator(Sphere(200), SILICON)
DIPOLES = {"window": ("0.78 eV", "0.86 eV"), "min_q": 8, "model": "3d", "tolerance": 3e-3}
POINTS = np.array([[60, 40, -80], [-120, 20, 100], [170, -140, 60], [-30, -90, -50]])


def energies(modes):
    return np.array([mode.energy_ev for mode in modes])


def green(modes):
    """Σ E(x) E(y) over a multiplet, which is the same for any orthonormal basis of it, and for no other."""
    every = [x for mode in modes for x in ([mode, mode.partner()] if mode.m else [mode])]
    fields = np.array([np.concatenate([x.electric(POINTS), x.magnetic(POINTS) / 3]).ravel() for x in every])
    return fields.T @ fields


def assert_same_multiplet(found, expected, rel):
    assert green(found) == approx(green(expected), abs=rel * np.abs(green(expected)).max())


def test_symmetry_on_equals_symmetry_off_and_the_exact_modes_with_their_norms():
    on, off = (find_modes(BALL, symmetry=x, **DIPOLES | {"tolerance": 1e-3}) for x in ("auto", "none"))
    exact = sphere_modes(BALL, window=DIPOLES["window"])
    assert on.converged and off.converged and len(on) == len(off) == 3
    assert sorted(mode.label for mode in on) == ["x+ y- z-", "x- y+ z-", "x- y- z+"]
    for mode in (*on, *off):
        assert abs(mode.energy_ev / exact[0].energy_ev - 1) <= mode.error_estimate
    assert_same_multiplet(on, off, 0.04)
    assert_same_multiplet(on, exact, 0.04)


def test_the_rod_in_3d_equals_the_axisymmetric_rod():
    rod, keys = Resonator(Cylinder(200, 400), SILICON), {"window": (0.7, 0.78), "min_q": 8}
    flat, full = find_modes(rod, **keys), find_modes(rod, model="3d", tolerance=1e-3, **keys)
    assert (flat.model, full.model, len(flat), len(full)) == ("axisymmetric", "3d", 2, 3)
    for mode in full:
        other = flat.nearest(mode.energy_ev, 0 if "z+" in mode.label else 1)
        assert abs(mode.energy_ev / other.energy_ev - 1) <= mode.error_estimate + other.error_estimate
    assert_same_multiplet(full, flat, 0.03)


def test_a_rotated_anisotropic_sphere_keeps_its_frequencies():
    tensor, turn = np.diag([12.0, 12.0, 14.0]), Rotation.from_euler("x", 35, degrees=True).as_matrix()
    upright, turned = (Resonator(Sphere(200), Material(x.tolist())) for x in (tensor, turn @ tensor @ turn.T))
    flat, full = (
        find_modes(upright, window=(0.78, 0.89), min_q=8),
        find_modes(turned, **DIPOLES | {"window": (0.78, 0.89)}),
    )
    assert (flat.model, mirrors(symmetries_of(turned))) == ("axisymmetric", (0,))
    expected = np.repeat(energies(flat), [mode.degeneracy for mode in flat])
    assert np.ptp(expected.real) > 0.02
    assert (np.abs(energies(full) / expected - 1) <= [mode.error_estimate for mode in full]).all()


def test_mirrors_come_from_shapes_materials_and_layers():
    def pair(second):
        return Resonator(
            {"a": Body(Sphere(1, center=(-2, 0, 0)), SILICON), "b": Body(Sphere(1, center=(2, 0, 0)), second)}
        )

    assert mirrors(symmetries_of(pair(SILICON))) == (0, 1, 2)
    assert mirrors(symmetries_of(pair(Material(4.0)))) == (1, 2)
    on_silicon = Resonator(Box((1, 2, 3)), SILICON, background=Background(substrate=SILICON))
    assert mirrors(symmetries_of(on_silicon)) == (0, 1)


@pytest.mark.parametrize(
    ("shape", "solved"), [(Box((1, 1, 1)), 4), (Box((1, 1, 2)), 6), (Ellipsoid((1, 2, 3)), 8)]
)
def test_equivalent_classes_are_solved_once(shape, solved):
    classes = parity_classes(symmetries_of(Resonator(shape, SILICON)), (0, 1, 2), Symmetry())
    assert len(classes) == solved and sum(1 + len(group.copies) for group in classes) == 8


def test_parity_picks_classes():
    assert [mode.label for mode in find_modes(BALL, parity="Z- x+", **DIPOLES)] == ["x+ y- z-"]
    with pytest.raises(InputError, match="no mirror plane normal to x"):
        find_modes(BALL, parity="x+", symmetry="none", **DIPOLES)


def test_scipy_solves_in_3d_too(slepc):
    first, second = (find_modes(BALL, parity="x+ y- z-", backend=x, **DIPOLES) for x in ("slepc", "scipy"))
    assert energies(second) == approx(energies(first), rel=1e-10)


def test_a_job_that_cannot_fit_is_refused_with_what_to_change():
    assert estimate_size(BALL, symmetry="none", **DIPOLES).memory_gb > 0.2
    with pytest.raises(InputError, match=r"needs about .* GB.*loosen the tolerance"):
        find_modes(BALL, symmetry="none", numerics=Numerics(max_memory_gb=0.2), **DIPOLES)


@pytest.mark.regression
def test_a_gap_plasmon_among_mesh_modes_is_not_lost():
    """At order 3 it mixes with spurious modes of the gap's thin cells, and each part looks like one."""
    bodies = {name: Body(Sphere(30, center=(0, 0, z)), GOLD) for name, z in (("a", -32), ("b", 32))}
    dimer, keys = Resonator(bodies), {"window": (2.2, 2.35), "min_q": 6}
    (flat,) = find_modes(dimer, m=0, **keys)
    (full,) = find_modes(dimer, model="3d", parity="x+ y+ z-", tolerance=1e-3, **keys)
    assert abs(full.energy_ev / flat.energy_ev - 1) <= full.error_estimate + flat.error_estimate


def test_the_stated_error_of_a_loss_in_3d_takes_cancellation_only_to_reach_the_goal():
    def stated(dimension):
        pairs = SimpleNamespace(energies=np.full(3, 1 - 0.01j), unseen_losses=np.zeros(3))
        pairs.space = SimpleNamespace(mesh=SimpleNamespace(dimension=dimension))
        sums = 0.01 * np.array([0.003, 0.05, 0.5])
        estimate = SimpleNamespace(losses=sums / 10, errors=np.zeros(3))
        return ClassResult(pairs, None, [], estimate, sums, 0.01, None, None, 1e12).loss_errors

    assert stated(3) == approx([0.003, 0.01, 0.05], rel=1e-3)
    assert stated(2) == approx([0.0003, 0.005, 0.05], rel=1e-3)


def test_a_sphere_that_rests_on_a_substrate_equals_the_axisymmetric_one():
    resting = Resonator(
        Sphere(200, center=(0, 0, 200)), SILICON, background=Background(substrate=Material(2.25))
    )
    (flat,) = find_modes(resting, window=DIPOLES["window"], min_q=8, m=0)
    (full,) = find_modes(resting, parity="x- y-", **DIPOLES)
    assert abs(full.energy_ev / flat.energy_ev - 1) <= full.error_estimate + flat.error_estimate
