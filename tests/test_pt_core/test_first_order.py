"""Eq. (2) and Eq. (3): against exact poles, full solves and the laws that they must obey."""

from dataclasses import replace

import numpy as np
import pytest
from exact_spheres import GROWING, energies, exact_mode, log_slope
from pytest import approx
from scipy.special import spherical_jn, spherical_yn

from geometry import Box, Cone, Cylinder, Displaced, Dumbbell, Ellipsoid, InputError, Sphere, Spheroid, Torus
from pt_core import FirstOrder, FullWave, HigherOrder, follow, method_named
from pt_core.first_order import matrices as coupling
from qnm_fem import Background, Body, Layer, Material, Resonator, find_modes, sphere_modes
from qnm_fem.materials.builtin import SILICON, SILVER
from qnm_fem.sphere.exact_modes import sphere_basis

GLASS = Material(2.25, name="glass")
ROD = Resonator({"rod": Body(Cylinder(200, 400), SILICON)})


@pytest.fixture(scope="module")
def rod():
    return FirstOrder(find_modes(ROD, window=(0.7, 0.8), m=1, min_q=5, tolerance=1e-5))


@pytest.fixture(scope="module")
def silver():
    """The paper's 15 modes, which make 30 with their twins."""
    bead = Resonator(Sphere(50), SILVER)
    return FirstOrder(sphere_modes(bead, window=(3, 5.55), m=[0, 1, 2, 3], min_q=1.5))


@pytest.fixture(scope="module")
def silicon():
    return FirstOrder(sphere_modes(Resonator(Sphere(200), SILICON), window=(0.7, 1.3), min_q=3))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", GROWING)
def test_the_error_falls_as_the_square_of_the_shift(name, sign):
    modes = exact_mode(name)
    theory, radius = FirstOrder(modes), modes.resonator.scene.size
    steps = sign * np.array([1e-3, 2e-3, 4e-3])
    exact = np.array([exact_mode(name, 1 + step)[0].energy_ev for step in steps])
    single = [modes[0].energy_ev + theory.shifts(Sphere(radius * (1 + step)))[0] for step in steps]
    coupled = [theory.modes_of(Sphere(radius * (1 + step)))[0].energy_ev for step in steps]
    assert log_slope(steps, single - exact) == approx(2, abs=0.05)
    assert log_slope(steps, coupled - exact) == approx(2, abs=0.05)


@pytest.mark.parametrize("direction", [(0, 0, 1), (0.6, 0, 0.8)])
def test_a_translation_has_no_slope(silver, rod, direction):
    for theory in silver, rod:
        shape = theory.resonator.scene.shapes[0]
        moved = type(shape)(*(200, 400) if theory is rod else (50,), center=1e-3 * np.array(direction))
        before, after = energies(theory.modes), energies(theory.modes_of(moved))
        assert np.abs(after[:, None] - before).min(axis=1).max() < 1e-7


def test_the_rod_has_its_slope(rod):
    # NGSolve, axisymmetric, orders 5 and 6. The integrand is infinite at the edges.
    assert rod.shifts({"rod.radius": 201})[0] == approx(-2.3652e-3 + 1.177e-4j, rel=2e-3)


def test_growing_the_rod_in_proportion_only_scales_its_frequency(rod):
    assert rod.shifts(Cylinder(202, 404))[0] == approx(-0.01 * rod.modes[0].energy_ev, rel=3e-3)


def test_a_tiny_change_keeps_its_digits(rod):
    assert rod.shifts({"rod.radius": 200 + 1e-6}) == approx(
        1e-6 * rod.shifts({"rod.radius": 201}), rel=1e-5, abs=0
    )


def test_every_form_of_a_target_means_the_same(rod):
    def wall(points, normals):
        return 4 * np.hypot(normals[:, 0], normals[:, 1])

    wider = Cylinder(204, 400)
    targets = [
        wider,
        ROD.with_parameters({"rod.radius": 204}),
        wall,
        Cone(204, 204, 400),
        Dumbbell(408, 408, 400),
    ]
    targets.append(Displaced(Cylinder(200, 400), wall))
    expected = rod.modes_of({"rod.radius": 204})[0].energy_ev
    assert [rod.modes_of(target)[0].energy_ev for target in targets] == approx([expected] * 6, rel=1e-6)


def test_a_waist_may_jump_inward_while_the_ends_go_outward():
    modes = find_modes(Resonator(Dumbbell(400, 400, 400), SILICON), window=(0.7, 0.8), m=0, min_q=5)
    target = Dumbbell(402, 398, 400)
    change = FirstOrder(modes).deformation(target)
    assert set(np.round(change.h, 3)) == {-1, 0, 1}
    shifts = [energies(kind(modes).modes_of(target)) - energies(modes) for kind in (FirstOrder, FullWave)]
    assert shifts[0] == approx(shifts[1], rel=0.03)


def test_the_contrast_is_local_and_may_be_anisotropic():
    """The cone's foot sinks into the glass, and its other faces move into air."""
    crystal, ground = Material((13, 13, 9)), Background(substrate=GLASS)
    base = Resonator(Cone(200, 150, 400, center=(0, 0, 150)), crystal, background=ground)
    modes = find_modes(base, window=(0.75, 0.9), m=[0, 1], min_q=3, tolerance=1e-5)
    target = Cone(200.5, 151, 402, center=(0, 0, 149.5))
    full = energies(FullWave(modes).modes_of(target)) - energies(modes)
    assert len(full) == 2 and FirstOrder(modes).shifts(target) == approx(full, rel=0.02)


def test_all_three_kinds_of_modes_split_a_triplet_alike():
    bead, keys = Resonator(Sphere(200), SILICON), {"window": (0.8, 0.85), "min_q": 5}
    target = Ellipsoid((190, 200, 215))
    exact = energies(FirstOrder(sphere_modes(bead, **keys)).modes_of(target))
    assert len(exact) == 3 and np.diff(exact.real).min() > 5e-3
    assert energies(FirstOrder(find_modes(bead, **keys)).modes_of(target)) == approx(exact, rel=1e-4)
    in_3d = find_modes(bead, model="3d", tolerance=1e-3, **keys)
    assert energies(FirstOrder(in_3d).modes_of(target)) == approx(exact, rel=5e-4)


def test_turning_a_deformation_couples_orders_but_keeps_the_frequencies(silver):
    upright = silver.modes_of(Spheroid(50, 58))
    lying = silver.modes_of(Ellipsoid((58, 50, 50)))
    assert {mode.m for mode in lying} == {None}
    assert energies(lying) == approx(np.repeat(energies(upright), [mode.degeneracy for mode in upright]))


def test_the_matrix_is_symmetric_without_dispersion(silicon):
    matrix = silicon.matrix(Box((400,) * 3, 150))
    assert matrix.shape == (22, 22) and matrix == approx(matrix.T, abs=1e-12)


def test_eq_2_needs_the_twins(silver):
    # From a separate code, which solved Eq. (2) on exact sphere modes with their twins.
    expected, target = 3.914522 - 0.959828j, Spheroid(50, 40)
    assert silver.modes_of(target).nearest(expected, m=0).energy_ev == approx(expected, rel=2e-6)
    poles = np.array([mode.energy_ev for mode in silver.sampler.modes])
    metric = np.eye(len(poles)) + silver.matrix(target)[: len(poles), : len(poles)]
    without = np.linalg.eigvals(np.linalg.solve(metric, np.diag(poles)))
    assert np.abs(without / expected - 1).min() > 1e-3


@pytest.mark.parametrize("scale", [1.01, 0.99])
def test_the_field_is_continued_into_the_region_that_has_changed(scale):
    """There the undeformed field lies on the wrong side of the jump, and is off by a factor of ε."""
    name = "silver TM"
    predicted = FirstOrder(exact_mode(name)).modes_of(Sphere(50 * scale))[0]
    points = np.outer([30, 25 * (1 + scale), 70], [0.6, 0, 0.8])
    exact, found = exact_mode(name, scale)[0].electric(points), predicted.electric(points)
    errors = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert errors.max() < 0.04
    assert np.linalg.norm(exact_mode(name)[0].electric(points[1]) - exact[1]) > 0.5 * np.linalg.norm(exact[1])


def test_a_finite_element_field_is_continued_like_the_exact_one():
    bead, keys = Resonator(Sphere(50), SILVER), {"window": (3, 4), "min_q": 1.5, "m": 1}
    points = np.outer([30, 51, 70], [0.48, 0.36, 0.8])
    exact, meshed = (FirstOrder(f(bead, **keys)).modes_of(Sphere(52))[0] for f in (sphere_modes, find_modes))
    for field in ("electric", "magnetic"):
        expected = getattr(exact.partner(), field)(points)
        assert getattr(meshed.partner(), field)(points) == approx(expected, abs=0.01 * np.abs(expected).max())


def test_branches_are_followed_through_a_crossing(silicon):
    """The m = 0 and m = 1 dipoles swap their order as the spheroid passes through the sphere."""
    polar = [170, 230, 185, 215]
    sweep = [silicon.modes_of(Spheroid(200, b)) for b in polar]
    assert sweep[0][0].m != sweep[1][0].m
    for modes, branches in zip(sweep, follow(silicon.modes, sweep, [[b - 200] for b in polar]), strict=True):
        assert sorted(branches) == list(range(len(modes)))
        assert [silicon.modes[index].m for index in branches] == [mode.m for mode in modes]


def test_the_layer_moments_add_up_to_a_shell(silver):
    surface = silver.sampler.surface()
    h = np.full(len(surface), -7.0)
    assert surface.weights @ coupling.layer_moment(surface, h, 0, 0) == approx(
        4 / 3 * np.pi * (43**3 - 50**3)
    )


@pytest.mark.parametrize("h", [12.0, -12.0])
def test_the_matrix_of_high_order_is_the_integral_over_the_shell(h):
    """A TE field is continuous, but its inner and outer parts go on as different Bessel functions."""
    modes = exact_mode("silicon TE")
    nodes, weights = np.polynomial.legendre.leggauss(20)
    k, r = modes[0].energy_ev * modes.resonator.wavenumber_per_ev, 200 + h * np.append((nodes + 1) / 2, 0)
    product = spherical_jn(1, 3.6 * k * r) * (spherical_jn(1, k * r) + 1j * spherical_yn(1, k * r)) * r**2
    exact = FirstOrder(modes).matrix(Sphere(200 + h))[0, 0] * weights @ product[:-1] / (2 * product[-1])
    errors = [abs(HigherOrder(modes, n).matrix(Sphere(200 + h))[0, 0] / exact - 1) for n in (1, 3, 5, 12)]
    assert errors == sorted(errors, reverse=True) and errors[0] > 1e-3 and errors[-1] < 1e-11


def test_a_higher_order_gains_in_a_large_basis_if_the_sphere_shrinks():
    """Outside the sphere its QNMs alone are no basis."""
    few = exact_mode("silicon TE")
    basis = [x for x in sphere_basis(few.resonator, 40, [1], m=[0]) if x.label.startswith("TE")]
    exact = exact_mode("silicon TE", 0.95)[0].energy_ev
    theories = (HigherOrder(replace(few, modes=tuple(basis)), order) for order in (1, 12))
    errors = [abs(theory.modes_of(Sphere(190)).nearest(exact).energy_ev - exact) for theory in theories]
    assert errors[1] < 0.2 * errors[0]


def test_finite_element_modes_stop_at_the_second_order(rod):
    with pytest.raises(InputError, match="at most 2"):
        HigherOrder(rod.modes, 3).modes_of({"rod.radius": 201})


def test_the_rivals_miss_the_slope_of_a_plasmon():
    modes = exact_mode("silver TM")

    def slope(name, h):
        return (method_named(name)(modes).modes_of(Sphere(50 + h))[0].energy_ev - modes[0].energy_ev) / h

    exact = (exact_mode("silver TM", 1.0002)[0].energy_ev - modes[0].energy_ev) / 0.01
    assert slope("first-order", 0.01) == approx(exact, rel=1e-3)
    assert slope("resonant-state", 0.01) != approx(slope("resonant-state", -0.01), rel=0.3)
    assert slope("normal-mode", 0.01) != approx(exact, rel=0.3)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ({"materials.silicon.eps": 12}, "changes the permittivity of silicon"),
        (Torus(200, 50), "do not reach"),
        (Cylinder(200, 400, 20), "rounds a sharp edge"),
        (Cylinder(200, 400, center=(0, 0, 900)), "more than its own size"),
        (Resonator(Cylinder(0.2, 0.4), SILICON, length_unit="um"), "Give it in nm"),
        (
            Resonator(Cylinder(200, 400), SILICON, background=Background(layers=[Layer(GLASS, 9)])),
            "adds or removes",
        ),
        (lambda points: 1.0, "two arguments"),
        (lambda points, normals: normals, "a finite real number for each point"),
        (lambda points, normals: np.nan, "a finite real number for each point"),
        (210, "Give a shape"),
    ],
)
def test_a_change_that_no_normal_shift_describes_is_refused(rod, target, words):
    with pytest.raises(InputError, match=words):
        rod.modes_of(target)


def test_a_gap_neither_opens_nor_closes():
    base = Resonator(Cylinder(200, 400, center=(0, 0, 200)), SILICON, background=Background(substrate=GLASS))
    with pytest.raises(InputError, match="parts from the background's glass"):
        FirstOrder(find_modes(base, window=(0.7, 0.8), m=1, tolerance=1e-2)).modes_of({"body.height": 390})
    pair = Resonator({"a": Body(Sphere(200), SILICON), "b": Body(Sphere(200, center=(0, 0, 430)), SILICON)})
    with pytest.raises(InputError, match='"a" runs into body "b"'):
        FirstOrder(find_modes(pair, window=(0.7, 0.9), m=0, tolerance=1e-2)).modes_of({"a.radius": 240})


def test_a_huge_change_carries_a_warning(silicon):
    assert not silicon.modes_of(Sphere(202)).warnings
    assert "far from small" in silicon.modes_of(Sphere(330)).warnings[0]
