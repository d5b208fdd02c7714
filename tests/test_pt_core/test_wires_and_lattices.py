"""The paper's theory, morph, derivatives and design on wires, in lattices, and with two-sided modes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

from geometry.scene.lattice import Lattice
from pt_core import (
    DeformedSpectra,
    Design,
    FirstOrder,
    FullWave,
    HigherOrder,
    HighestQ,
    Morph,
    SecondOrder,
    TargetFrequency,
    derivatives,
)
from qnm_fem import (
    AIR,
    Background,
    Body,
    Circle,
    Ellipse,
    InputError,
    Layer,
    Material,
    Placed,
    PlaneWave,
    Polygon,
    Rectangle,
    Request,
    Resonator,
    Rotation,
    direct_spectrum,
    find_modes,
    wire_modes,
)

SILICON = Material(eps=12.96)
WIRE = Resonator(Circle(200), SILICON)
GARNET = Material(eps=9, gyration=(0, 1.5, 0))
TILTED = Placed(Ellipse((330, 240)), rotate=Rotation("y", 25))
GLASS = Background(AIR, substrate=Material(2.25))
CASES = {
    "wire": (WIRE, {"window": (0.95, 1.05), "min_q": 5}, "body.radius", 4.0),
    "wave along a wire": (WIRE, {"window": (0.95, 1.1), "min_q": 15, "ky": 0.002}, "body.radius", 4.0),
    "one of two mirror images": (
        Resonator({name: Body(Circle(200, center=(x, 0)), SILICON) for name, x in (("a", -260), ("b", 260))}),
        {"window": (0.95, 1.07), "min_q": 15, "parity": "Ey z+"},
        "a.center.x",
        8.0,
    ),
    "gyrotropic wire": (
        Resonator(Ellipse((230, 200)), GARNET),
        {"window": (0.95, 1.2), "min_q": 3, "parity": "Hy"},
        "body.semi_axes.0",
        6.0,
    ),
    "cell with no mirror": (
        Resonator(
            Placed(TILTED.base, rotate=TILTED.rotate, bottom=60),
            SILICON,
            background=GLASS,
            lattice=Lattice(900),
        ),
        {"window": (0.42, 0.62), "min_q": 5, "bloch": [0.13]},
        "body.semi_axes.0",
        6.0,
    ),
    "teeth across the walls": (
        Resonator(Polygon([(0, 0), (1100, 0), (700, 350)]), SILICON, lattice=Lattice(800)),
        {"window": (0.5, 0.62), "min_q": 10, "bloch": [0.2], "parity": "Ey"},
        "body.points.2.1",
        6.0,
    ),
}


@cache
def modes_of(name):
    resonator, keys, *_ = CASES[name]
    modes = find_modes(resonator, tolerance=1e-6, **keys)
    assert modes.converged and len(modes)
    return modes


def target(name, share):
    resonator, _, parameter, step = CASES[name]
    return {parameter: resonator.parameter(parameter) + share * step}


@cache
def solved(name, share):
    return FullWave(modes_of(name)).modes_of(target(name, share))


def error(predicted, truth):
    return max(abs(truth.nearest(mode.energy_ev).energy_ev / mode.energy_ev - 1) for mode in predicted)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("method", "power"), [(FirstOrder, 2), (SecondOrder, 3)])
def test_the_error_of_each_order_falls_as_the_next_power_of_h(name, method, power):
    theory = method(modes_of(name))
    predictions = [theory.modes_of(target(name, share)) for share in (1, 2)]
    assert len(predictions[0]) == len(modes_of(name))
    near, far = (error(x, solved(name, share)) for share, x in enumerate(predictions, 1))
    assert np.log2(far / near) == approx(power, abs=0.2)


@pytest.mark.parametrize("name", CASES)
def test_morph_gives_the_modes_and_volumes_of_a_full_solve(name):
    modes = modes_of(name)
    loose = replace(modes, request=replace(modes.request, tolerance=1e-4))
    predicted, truth = Morph(loose).modes_of(target(name, 2)), solved(name, 2)
    assert predicted.converged and len(predicted) == len(modes)
    for mode in predicted:
        alike = [x for x in truth if x.symmetry.agrees_with(mode.symmetry)]
        same = min(alike, key=lambda x: abs(x.energy_ev - mode.energy_ev))
        assert abs(mode.energy_ev / same.energy_ev - 1) <= mode.error_estimate + same.error_estimate <= 1e-4
        assert mode.volume(same.hot_spot) == approx(same.volume(), rel=0.02)


def test_first_order_predicts_the_volume_of_a_two_sided_mode():
    name = "cell with no mirror"
    for mode in FirstOrder(modes_of(name)).modes_of(target(name, 1)):
        same = solved(name, 1).nearest(mode.energy_ev)
        assert mode.bloch == same.bloch
        assert mode.volume(same.hot_spot) == approx(same.volume(), rel=0.1)


def test_first_order_moves_the_lower_face_of_a_membrane_that_has_a_mirror():
    def grating(thickness):
        slab = Background(AIR, [Layer(SILICON, thickness)])
        hole = Circle(60, center=(0, -100))
        return Resonator(hole, AIR, background=slab, lattice=Lattice(500))

    modes = find_modes(grating(200), window=(0.75, 0.95), bloch=[0.1], parity="Ey", min_q=10, tolerance=1e-6)
    assert all(2 in mode.symmetry.mirrors for mode in modes)
    near, far = (
        error(FirstOrder(modes).modes_of(grating(x)), FullWave(modes).modes_of(grating(x)))
        for x in (202, 204)
    )
    assert np.log2(far / near) == approx(2, abs=0.2)


def test_the_exact_modes_of_a_wire_shift_as_its_inverse_radius():
    modes = wire_modes(WIRE, window=(0.55, 1.2), min_q=3)
    energies = np.array([mode.energy_ev for mode in modes])
    assert FirstOrder(modes).shifts({"body.radius": 201}) == approx(-energies / 200, rel=1e-9)


def test_a_circle_that_becomes_an_ellipse_splits_its_pairs_as_a_full_solve_does():
    modes = find_modes(WIRE, window=(0.6, 0.66), min_q=3, parity="Ey")
    shape = Placed(Ellipse((210, 195)), rotate=Rotation("y", 30))
    truth = find_modes(Resonator(shape, SILICON), window=(0.55, 0.7), min_q=3, parity="Ey")
    assert abs(truth[0].energy_ev / truth[1].energy_ev - 1) > 0.02
    for method, bound in ((FirstOrder, 3e-3), (Morph, 1e-4)):
        predicted = method(modes).modes_of(shape)
        assert error(truth, predicted) < bound and {x.symmetry.polarization for x in predicted} == {"Ey"}


@pytest.mark.parametrize("polarization", ["s", "p"])
def test_eq_4_gives_the_spectrum_of_a_thicker_wire(polarization):
    grid, wave = np.linspace(0.55, 0.75, 6), PlaneWave((0, 0, -1), polarization)
    predicted = DeformedSpectra(WIRE, grid, wave).spectrum_of({"body.radius": 203}).extinction
    before, after = (
        direct_spectrum(Resonator(Circle(x), SILICON), grid, wave).extinction for x in (200, 203)
    )
    assert np.abs(predicted - after).max() < 0.1 * np.abs(before - after).max()


def rods(bloch, parity="Ey", window=(0.48, 0.6), **keys):
    row = Resonator(Circle(290), Material(11.6), lattice=Lattice(1000))
    return find_modes(row, window=window, bloch=[bloch], parity=parity, min_q=20, **keys)


@pytest.mark.parametrize(("start", "parity", "window"), [(0.0, "Ey", (0.48, 0.6)), (0.1, "Hy", (0.6, 0.75))])
def test_morph_follows_the_bloch_vector_and_the_period(start, parity, window):
    modes, change = rods(start, parity, window), {"bloch": start + 0.06, "lattice.period": 1030}
    predicted, truth = Morph(modes).modes_of(change), FullWave(modes).modes_of(change)
    assert predicted.request.bloch == truth.request.bloch == (start + 0.06,)
    assert predicted.resonator == truth.resonator and len(predicted) == len(modes)
    assert error(predicted, truth) < 1e-4
    point = np.array([100.0, 0, 120])
    field = predicted[0].electric([point, point + (1030, 0, 0)])
    assert field[1] == approx(np.exp(2j * np.pi * (start + 0.06)) * field[0])


def test_morph_knows_its_error_where_a_few_facets_must_follow_new_corners():
    row, shape = Resonator(Circle(300), Material(11.6), lattice=Lattice(1000)), Rectangle((600, 600), 250)
    keys = {"window": (0.48, 0.52), "parity": "Ey", "bloch": [0.05], "min_q": 20}
    predicted = Morph(find_modes(row, **keys)).modes_of(shape)
    truth = find_modes(predicted.resonator, tolerance=1e-7, **keys)
    assert error(predicted, truth) <= predicted[0].error_estimate <= 1e-4


def test_the_derivatives_by_bloch_are_the_slope_and_the_curvature_of_the_band():
    below, here, above = (rods(x, window=(0.5, 0.54), tolerance=1e-7) for x in (0.09, 0.1, 0.11))
    a, b, c = (x[0].energy_ev for x in (below, here, above))
    found = derivatives(replace(here, request=replace(here.request, tolerance=1e-5)), "bloch")
    assert found.gradient[0, 0] == approx((c - a) / 0.02, rel=5e-3)
    assert found.hessian[0, 0, 0] == approx((a - 2 * b + c) / 1e-4, rel=5e-3)


def test_scaling_every_length_of_a_cell_scales_its_frequencies():
    modes = rods(0.1, window=(0.5, 0.54))
    found = derivatives(modes, ["body.radius", "lattice.period"])
    assert found.gradient @ [290, 1000] == approx(-found.energies_ev, rel=1e-5)


def test_first_order_holds_at_a_fixed_angle_and_morph_says_that_it_does_not():
    row = Resonator(Circle(290), Material(11.6), lattice=Lattice(1000))
    modes = find_modes(row, window=(0.48, 0.56), angle=12, parity="Ey", min_q=20, tolerance=1e-6)
    near, far = (
        error(FirstOrder(modes).modes_of({"body.radius": x}), FullWave(modes).modes_of({"body.radius": x}))
        for x in (292, 294)
    )
    assert np.log2(far / near) == approx(2, abs=0.2)
    with pytest.raises(InputError, match="fixed angle"):
        Morph(modes).modes_of({"body.radius": 292})


def test_a_wire_is_designed_to_a_frequency():
    request = Request(window=(0.95, 1.05), min_q=15, parity="Ey x+")
    result = Design(WIRE, request, {"body.radius": (180, 240)}, TargetFrequency(0.95)).run()
    exact = 200 * wire_modes(WIRE, request)[0].energy_ev.real / 0.95
    assert result.converged and result.parameters["body.radius"] == approx(exact, rel=1e-4)


def test_the_design_loop_finds_the_bound_state_of_a_row_of_rods():
    """With ε = 10 and r = 0.3 a, for which the literature has bloch = 0.2206."""
    row = Resonator(Circle(300), Material(10), lattice=Lattice(1000))
    request = Request(window=(0.74, 0.8), bloch=[0.19], parity="Ey", min_q=200, tolerance=1e-6)
    result = Design(row, request, {"bloch": (0.15, 0.3)}, HighestQ()).run()
    assert result.converged and result.parameters["bloch"] == approx(0.220608, abs=5e-6)
    assert result.modes[0].q > 1e8 and result.modes[0].bound == "continuum"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: FirstOrder(modes_of("wire")).modes_of(lambda x, n: 1e-2 * x[:, 1]), "depends on y"),
        (lambda: FirstOrder(modes_of("wire")).modes_of({"bloch": 0.1}), "only of the modes of a lattice"),
        (lambda: SecondOrder(wire_modes(WIRE, near=1)).modes_of(Circle(201)), "finite elements"),
        (lambda: FirstOrder(modes_of("cell with no mirror")).modes_of({"bloch": 0.1}), "changes bloch"),
        (
            lambda: FirstOrder(modes_of("cell with no mirror")).modes_of({"lattice.period": 910}),
            "the lattice",
        ),
        (lambda: Morph(modes_of("cell with no mirror")).modes_of({"bloch.1": 0.1}), '"bloch.0"'),
        (lambda: Morph(modes_of("cell with no mirror")).modes_of({"lattice.period": 500}), "meets its copy"),
        (lambda: HigherOrder(modes_of("gyrotropic wire")).modes_of(Ellipse((231, 200))), "gyrotropic"),
    ],
)
def test_what_a_method_cannot_follow_is_refused_with_the_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
