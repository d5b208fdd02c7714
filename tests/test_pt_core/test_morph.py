"""The morphing model and its derivatives, against exact sphere modes, scaling laws and full solves."""

import numpy as np
import pytest
from pytest import approx

from geometry import Box, Cone, Cylinder, Displaced, Dumbbell, Ellipsoid, InputError, Sphere, Spheroid
from pt_core import FirstOrder, Morph, derivatives
from pt_core.morph.continuation import continued, followed
from pt_core.morph.interpolation import Interpolant
from pt_core.morph.shape_paths import Shifts
from qnm_fem import Background, Body, Layer, Material, Numerics, Pole, Resonator, find_modes, sphere_modes
from qnm_fem.fem.coefficients import Coefficients
from qnm_fem.materials.builtin import GOLD, SILICON, SILVER
from qnm_fem.solvers.small_eigenproblem import Pairs, ProjectedEigenproblem

ROD, BEAD, BALL = (
    Resonator(Cylinder(200, 400), SILICON),
    Resonator(Sphere(200), SILICON),
    Resonator(Sphere(50), SILVER),
)
GLASS = Material(2.25, name="glass")


@pytest.fixture(scope="module")
def rod():
    return find_modes(ROD, window=(0.65, 0.8), m=1, min_q=5)


@pytest.fixture(scope="module")
def bead():
    return sphere_modes(BEAD, window=(0.7, 0.9), m=1, min_q=3)


def assert_holds(predicted, exact, tolerance=1e-4):
    """Each estimate holds the tolerance, and covers the true error."""
    assert predicted.converged and len(predicted)
    for mode in predicted:
        true = exact.nearest(mode.energy_ev, mode.m)
        assert abs(mode.energy_ev / true.energy_ev - 1) <= mode.error_estimate + true.error_estimate
        assert mode.error_estimate <= tolerance


def solved_around(predicted, **keys):
    energies, orders = np.array([x.energy_ev.real for x in predicted]), [x.m for x in predicted]
    window, min_q = (0.99 * energies.min(), 1.01 * energies.max()), 0.9 * min(x.q for x in predicted)
    return find_modes(
        predicted.resonator, window=window, min_q=min_q, m=None if None in orders else orders, **keys
    )


def sine(points, normals):
    return np.sin(2 * np.pi * points[:, 2] / 400) * np.hypot(normals[:, 0], normals[:, 1])


def test_divided_differences_are_those_of_the_factors():
    a, b = np.array([1.3 - 0.2j]), np.array([2.9 - 0.1j])
    gold = Coefficients([GOLD])
    assert gold.differences(a, b) == approx((gold.factors(a) - gold.factors(b)) / (a - b), rel=1e-12)


def test_a_group_is_followed_through_an_exceptional_point():
    def problem(s):
        stiffness = np.array(
            [[1 + 0.05j, s[0], 0.01 * s[0]], [s[0], 1 - 0.05j, 0], [0.01 * s[0], 0, 4]]
        ) - 0.1j * np.eye(3)
        return ProjectedEigenproblem(np.array([stiffness, np.eye(3)]), Coefficients())

    def exact(s):
        return np.sqrt(np.sort_complex(np.linalg.eigvals(problem(s).terms[0]))[:2])

    pairs, start = Pairs(np.sqrt([1 - 0.05j, 1 - 0.15j]), np.eye(3, 2, dtype=complex)), np.zeros(1)
    for end in np.array([[0.05], [0.2]]):
        pairs, start = followed(lambda s, x: continued(problem(s), x), pairs, start, end), end
        assert np.poly(pairs.energies) == approx(np.poly(exact(end)), abs=1e-9)


def test_interpolation_spends_its_terms_where_the_function_bends():
    def function(s):
        return np.array([np.cos(2 * s[0]) / (2 + s[1]) + 1j * s[2]])

    low, high = np.array([-1, 0, -0.5]), np.array([1, 0.5, 0])
    interpolant = Interpolant(function, low, high, lambda surplus: abs(surplus[0]) / 1e-8)
    for s in np.random.default_rng(0).uniform(low, high, (20, 3)):
        assert interpolant(s) == approx(function(s), abs=1e-7)
    assert len(interpolant) < 130


def test_a_dispersive_sphere_follows_the_mie_poles_in_two_parameters_with_one_model(monkeypatch):
    keys = {"window": (2.4, 4.2), "m": 0, "min_q": 1.2}
    targets = [{"body.radius": a, "materials.silver.poles.0.plasma": p} for a in (42, 55) for p in (8, 9.5)]
    morph = Morph(sphere_modes(BALL, window=(3, 3.6), m=0, min_q=1.5))
    results = list(morph.sweep(targets))
    monkeypatch.setattr("pt_core.morph.method.MovingMesh", None)
    for predicted in [
        *results,
        morph.modes_of({"body.radius": 47.3, "materials.silver.poles.0.plasma": 8.4}),
    ]:
        assert_holds(predicted, sphere_modes(predicted.resonator, **keys))


def test_the_field_is_the_normalised_one_of_the_new_shape(bead):
    target = Sphere(240, center=(300, 0, -50))
    (mode,), (exact,) = (
        Morph(bead).modes_of(target),
        sphere_modes(Resonator(target, SILICON), window=(0.6, 0.75), m=1),
    )
    points = target.center + np.array([[30, 50, 20], [0, 220, 60], [100, 200, 190]])
    for ours, theirs in (mode, exact), (mode.partner(), exact.partner()):
        sign = np.sign(np.vdot(theirs.electric(points), ours.electric(points)).real)
        for name in ("electric", "magnetic"):
            expected = getattr(theirs, name)(points)
            assert sign * getattr(ours, name)(points) == approx(expected, abs=0.01 * np.abs(expected).max())


def test_predicted_modes_serve_as_the_modes_of_another_method(bead):
    (mode,) = FirstOrder(Morph(bead).modes_of(Sphere(220))).modes_of(Sphere(221))
    assert mode.energy_ev == approx(bead[0].energy_ev * 200 / 221, rel=1e-4)


def test_a_mode_that_leaves_the_range_of_its_material_is_reported():
    fitted = Resonator(Sphere(200), Material(12.96, name="fitted", valid_ev=(0.8, 1.0)))
    predicted = Morph(sphere_modes(fitted, window=(0.8, 0.9), m=1)).modes_of(Sphere(220))
    assert "outside 0.8 to 1 eV" in predicted.warnings[0]


def test_four_parameters_share_one_model():
    sizes = {"body.radius": (190, 210), "body.polar_radius": (190, 210)}
    sizes |= {"materials.silicon.eps": (12, 14), "materials.air.eps": (1, 1.2)}
    egg = Resonator(Spheroid(200, 200), SILICON)
    morph = Morph(sphere_modes(BEAD, window=(0.7, 0.9), m=0, min_q=3))
    corner = dict(zip(sizes, (207, 207, 12.3, 1.15), strict=True))
    targets = [corner, *({name: x} for name, ends in sizes.items() for x in ends)]
    predicted = next(morph.sweep(map(egg.with_parameters, targets)))
    exact = Resonator(Sphere(207), Material(12.3), background=Material(1.15))
    assert_holds(predicted, sphere_modes(exact, window=(0.7, 0.9), m=0, min_q=3))


def test_beyond_its_reach_it_anchors_anew_and_says_so(bead):
    near, far = Morph(bead).sweep([Sphere(210), Sphere(520)])
    assert not near.warnings and "anchored on a new one at body.radius" in far.warnings[0]
    assert_holds(far, sphere_modes(far.resonator, window=(0.25, 0.35), m=1))


def test_modes_that_cross_keep_their_own_branches():
    modes = find_modes(ROD, window=(0.9, 1.15), m=1, min_q=4)
    predicted = Morph(modes).modes_of({"body.height": 290})
    assert len(predicted) == len(modes) == 2 and abs(predicted[0].energy_ev - predicted[1].energy_ev) > 0.01
    assert_holds(predicted, solved_around(predicted))


@pytest.mark.parametrize(
    "target", [Cone(200, 140, 400), Displaced(Cylinder(200, 400), sine, 20)], ids=["cone", "sine"]
)
def test_a_rod_with_sharp_edges_agrees_with_a_full_solve(rod, target):
    predicted = Morph(rod).modes_of(target)
    assert_holds(predicted, solved_around(predicted, tolerance=1e-5))


def test_a_function_h_is_the_shape_that_it_makes(bead):
    (mode,) = Morph(bead).modes_of(lambda points, normals: 25.0)
    assert mode.energy_ev == approx(bead[0].energy_ev * 200 / 225, rel=mode.error_estimate)


def test_a_layer_changes_its_thickness():
    stack = Background(layers=[Layer(GLASS, 60)], substrate=GOLD)
    disk = Resonator(Cylinder(200, 300, center=(0, 0, 150)), SILICON, background=stack)
    modes = find_modes(disk, window=(0.75, 0.95), m=0, min_q=8, tolerance=1e-3)
    predicted = Morph(modes).modes_of({"background.layers.0.thickness": 90})
    assert abs(predicted[0].energy_ev / modes[0].energy_ev - 1) > 5e-3
    assert_holds(predicted, solved_around(predicted), 1e-3)


def test_a_smooth_shape_may_gain_a_face(bead):
    predicted = Morph(bead).modes_of(Cylinder(200, 400, 150))
    assert_holds(predicted, solved_around(predicted))


def test_a_missed_tolerance_is_reported():
    modes = find_modes(ROD, window=(0.65, 0.8), m=1, min_q=5, tolerance=1e-7, numerics=Numerics(order=3))
    predicted = Morph(modes).modes_of({"body.radius": 210})
    assert not predicted.converged and "above the tolerance" in predicted.warnings[-1]


STANDING = Resonator(Cylinder(200, 400, center=(0, 0, 200)), SILICON, background=Background(substrate=GLASS))
DIMER = Resonator({name: Body(Sphere(50, center=(0, 0, z)), GOLD) for name, z in (("a", 55), ("b", -55))})


@pytest.mark.parametrize(
    "base, target, message",
    [
        (
            ROD,
            Resonator(Dumbbell(400, 380, 400), SILICON),
            'gains or loses an edge.*"first-order".*"full-wave"',
        ),
        (ROD, ROD.with_parameters({"body.rounding": 5}), "gains or loses an edge"),
        (BEAD, Resonator(Box((400, 400, 400)), SILICON), "gains or loses an edge"),
        (STANDING, STANDING.with_parameters({"body.height": 420}), "parts from a layer.*move its center"),
        (DIMER, DIMER.with_parameters({"a.center.z": 40}), 'bodies "a" and "b" meet or part'),
        (BALL, Resonator(Sphere(50), GOLD), "swaps none"),
        (ROD, STANDING, "adds or removes"),
    ],
)
def test_what_no_mesh_can_follow_is_refused_before_any_solve(base, target, message, no_meshing):
    with pytest.raises(InputError, match=message):
        Morph.check(base, target)


@pytest.mark.parametrize(
    "h, message",
    [
        (lambda points, normals: 10.0 * (np.abs(points[:, 2]) < 70), "would create an edge"),
        (lambda points, normals: -230.0 * (np.abs(normals[:, 2]) < 0.5), "inverts cells"),
    ],
)
def test_a_function_that_jumps_or_inverts_cells_is_refused(rod, h, message):
    with pytest.raises(InputError, match=message):
        Morph(rod).modes_of(h)


def test_the_rod_has_the_independent_slope_and_obeys_scaling(rod):
    found, sizes = derivatives(rod, ["body.radius", "body.height"]), np.array([200, 400])
    # NGSolve, orders 4 to 6 and two PMLs.
    assert found.gradient[0, 0] == approx(-2.3652e-3 + 1.177e-4j, rel=1e-3)
    # Without dispersion ω goes as 1/size, and Q stays.
    assert found.gradient @ sizes == approx(-found.energies_ev, rel=1e-4)
    assert sizes @ found.hessian @ sizes == approx(2 * found.energies_ev, rel=1e-4)
    assert abs(found.q_gradient[0] @ sizes) < 1e-4 * rod[0].q < 1e-2 * abs(found.q_gradient[0, 0] * 200)
    assert abs(sizes @ found.q_hessian[0] @ sizes) < 1e-3 * rod[0].q


def test_the_rod_has_the_independent_coefficient_of_a_sine(rod):
    found = derivatives(rod, sine)
    # NGSolve again, and good to 1%.
    assert found.hessian[0, 0, 0] / 2 == approx(1.02e-5 - 1.38e-6j, rel=0.01)
    assert abs(found.gradient[0, 0]) < 1e-7


def test_the_derivatives_are_those_of_a_mie_pole():
    names = ["body.radius", "materials.silver.eps", "materials.silver.poles.0.damping"]
    keys, start = {"window": (3, 3.6), "m": 1, "min_q": 1.5}, np.array([BALL.parameter(x) for x in names])
    found, steps = derivatives(sphere_modes(BALL, **keys), names), np.diag([0.05, 0.002, 0.002])

    def exact(change):
        (mode,) = sphere_modes(BALL.with_parameters(dict(zip(names, start + change, strict=True))), **keys)
        return np.array([mode.energy_ev, mode.q])

    for i, a in enumerate(steps):
        energy, q = (exact(a) - exact(-a)) / (2 * a[i])
        assert found.gradient[0, i] == approx(energy, rel=1e-4) and found.q_gradient[0, i] == approx(
            q, rel=1e-3
        )
        assert abs(found.gradient[0, i] - energy) < found.gradient_error[0, i] + 2e-6 * abs(energy)
        for j, b in enumerate(steps[: i + 1]):
            energy, q = (exact(a + b) - exact(a - b) - exact(b - a) + exact(-a - b)) / (4 * a[i] * b[j])
            assert found.hessian[0, i, j] == approx(energy, rel=1e-3) == found.hessian[0, j, i]
            assert found.q_hessian[0, i, j] == approx(q, rel=1e-2)


def test_a_parameter_at_the_end_of_its_range_has_one_sided_derivatives():
    lossless = Resonator(Sphere(50), Material(1, [Pole(9)], name="metal"))
    keys, name = {"window": (3, 3.6), "m": 0, "min_q": 1.5}, "materials.metal.poles.0.damping"
    modes, damped = (sphere_modes(lossless.with_parameters({name: x}), **keys) for x in (0, 1e-4))
    slope = (damped[0].energy_ev - modes[0].energy_ev) / 1e-4
    assert derivatives(modes, name).gradient[0, 0] == approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    "by, message", [("body.rounding", "edge"), ("body.raduis", 'Did you mean "radius"'), ([], "must list")]
)
def test_a_derivative_that_does_not_exist_is_refused(rod, by, message):
    with pytest.raises(InputError, match=message):
        derivatives(rod, by)


@pytest.mark.regression
def test_an_ellipsoid_drops_the_symmetry_of_revolution_and_splits_the_dipoles():
    predicted = Morph(sphere_modes(BEAD, window=(0.7, 0.9), m=[0, 1], min_q=3)).modes_of(
        Ellipsoid((220, 190, 200))
    )
    assert predicted.model == "3d" and len({mode.label for mode in predicted}) == len(predicted) == 3
    assert_holds(predicted, solved_around(predicted))


@pytest.mark.regression
def test_a_multiplet_in_one_3d_class_splits_as_the_azimuthal_orders_do():
    keys = {"window": (1.18, 1.21), "min_q": 20}
    modes = find_modes(BEAD, model="3d", parity="x- y- z-", **keys)
    by_order, target = sphere_modes(BEAD, m=[0, 2], **keys), Spheroid(200, 230)
    assert len(modes) == len(by_order) == 2
    ours, theirs = (derivatives(x, target) for x in (modes, by_order))
    for name in ("gradient", "hessian"):
        a, b = (np.sort_complex(getattr(x, name).ravel()) for x in (ours, theirs))
        assert a == approx(b, rel=5e-3)
    ours, theirs = (Morph(x).modes_of(target) for x in (modes, by_order))
    assert [x.energy_ev for x in ours] == approx([x.energy_ev for x in theirs], rel=1e-4)


@pytest.mark.parametrize("turns, model", [(0, "axisymmetric"), (3, "3d")])
def test_a_shift_takes_the_cheapest_model_that_has_its_symmetry(turns, model):
    def ripple(points, normals):
        return 5 * np.cos(turns * np.arctan2(points[:, 1], points[:, 0])) * (1 - normals[:, 2] ** 2)

    assert Shifts(BEAD, ripple).model(None).name == model
