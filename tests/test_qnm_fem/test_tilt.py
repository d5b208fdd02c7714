"""A lone turned body is solved upright, and every result is turned back."""

import meshio
import numpy as np
import pytest
from pytest import approx

from geometry import Cone
from pt_core import (
    DeformedSpectra,
    Design,
    FirstOrder,
    TargetFrequency,
    derivatives,
    follow,
    method_named,
    modal_spectrum,
    purcell_factor,
)
from qnm_fem import (
    Background,
    Body,
    Box,
    Cylinder,
    InputError,
    Material,
    Placed,
    PlaneWave,
    Request,
    Resonator,
    Rotation,
    direct_spectrum,
    far_field,
    find_modes,
)
from qnm_fem.models.tilt import frame_for, own_frame
from studies import load_modes, save_modes
from studies.output.vtu import write_vtu

SILICON = Material(eps=12.96)
CONE = Cone(bottom_radius=230, top_radius=170, height=400)
REQUEST = Request(window=(0.65, 0.8), min_q=5, m=[0, 1], tolerance=1e-3)
TURN = Rotation((1, 2, 0.5), 50, about=(100, -50, 30))
SHAPE = Placed(CONE, rotate=TURN)
POINTS = np.random.default_rng(0).uniform(-300, 300, (20, 3))


@pytest.fixture(scope="module")
def upright():
    return find_modes(Resonator(CONE, SILICON), REQUEST)


@pytest.fixture(scope="module")
def tilted():
    return find_modes(Resonator(SHAPE, SILICON), REQUEST)


def energies(modes):
    return [mode.energy_ev for mode in modes]


def misfit(values, expected):
    """The sign of a mode is free."""
    return min(np.linalg.norm(values - sign * expected) for sign in (1, -1)) / np.linalg.norm(expected)


def assert_turned(modes, upright, shape):
    assert len(modes) > 0 and energies(modes) == approx(energies(upright), rel=1e-3)
    for mode, own in zip(modes, upright, strict=True):
        for name in ("electric", "magnetic"):
            expected = getattr(own, name)(POINTS) @ shape.matrix.T
            assert misfit(getattr(mode, name)(shape.from_base(POINTS)), expected) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_rigid_motion_changes_no_frequency_and_turns_the_field(seed, upright):
    random = np.random.default_rng(seed)
    turn = Rotation(tuple(random.normal(size=3)), random.uniform(0, 360), tuple(random.normal(0, 500, 3)))
    shape = Placed(CONE, rotate=turn, bottom=random.normal(0, 500))
    modes = find_modes(Resonator(shape, SILICON), REQUEST)
    assert modes.model == "axisymmetric"
    assert_turned(modes, upright, shape)


def test_the_turned_field_solves_maxwells_equations_in_the_body_as_it_was_given():
    """With a crystal whose axis is given along the body's, in the resonator's coordinates."""
    crystal = Material(eps=(12.0, 12.0, 14.0)).turned(TURN.matrix)
    resonator = Resonator({"cone": Body(SHAPE, crystal, turn_material=False)})
    modes = find_modes(resonator, REQUEST, m=1, window=(0.6, 0.85), tolerance=1e-5)
    mode, point, step = modes[0].partner(), SHAPE.from_base(np.array([50.0, 30, -40])), 1e-3
    slopes = (mode.magnetic(point + step * np.eye(3)) - mode.magnetic(point - step * np.eye(3))) / (2 * step)
    curl = np.cross(np.eye(3), slopes).sum(axis=0)
    expected = -1j * mode.energy_ev * resonator.wavenumber_per_ev * crystal.eps_tensor @ mode.electric(point)
    assert modes.model == "axisymmetric"
    assert np.linalg.norm(curl - expected) < 0.01 * np.linalg.norm(expected)


def test_only_a_lone_body_in_an_isotropic_medium_stands_upright():
    box = Placed(Box((100, 200, 300)), rotate=TURN)
    assert frame_for(Resonator(box, SILICON), REQUEST).upright.scene.shapes[0].half_size == (50, 100, 150)
    for resonator in (
        Resonator(SHAPE, SILICON, background=Material(eps=(2.0, 2.0, 3.0))),
        Resonator(SHAPE, SILICON, background=Background(substrate=SILICON)),
        Resonator({"cone": Body(SHAPE, SILICON), "box": Body(box.moved((900, 0, 0)), SILICON)}),
    ):
        assert frame_for(resonator, REQUEST) is None
    assert frame_for(Resonator(SHAPE, SILICON), Request(near=1.0, model="3d", symmetry="none")) is None


def test_the_far_field_is_the_limit_of_the_turned_field(tilted):
    mode, direction, distance = tilted[-1], np.array([0.6, 0, 0.8]), 1e5
    k = mode.energy_ev * tilted.resonator.wavenumber_per_ev
    limit = mode.electric(tilted.resonator.scene.center + distance * direction) * distance
    expected = limit / np.exp(1j * k * distance)
    assert np.linalg.norm(far_field(mode, direction) - expected) < 0.02 * np.linalg.norm(expected)


def test_files_hold_the_turned_field(tilted, tmp_path):
    longer = method_named("full-wave")(tilted).modes_of({"body.height": 410, "body.rotate.degrees": 70})
    for modes in (tilted, longer):
        save_modes(tmp_path / "modes.h5", modes)
        stored = load_modes(tmp_path / "modes.h5")
        assert stored.resonator.scene == modes.resonator.scene
        assert stored[0].electric(POINTS) == approx(modes[0].electric(POINTS), rel=1e-9, abs=1e-15)
    write_vtu(tmp_path / "mode.vtu", tilted[-1])
    grid = meshio.read(tmp_path / "mode.vtu")
    inside = np.flatnonzero(SHAPE.level(grid.points) < -30)[::200]
    values = (grid.point_data["E_re"] + 1j * grid.point_data["E_im"])[inside]
    expected = tilted[-1].electric(grid.points[inside])
    assert np.linalg.norm(values - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["first-order", "second-order", "morph"])
def test_a_deformation_is_that_of_the_upright_body_whatever_the_new_tilt(name, upright, tilted):
    change = {"body.top_radius": 175}
    predicted = next(method_named(name)(tilted).sweep([change | {"body.rotate.degrees": 80}]))
    expected = method_named(name)(upright).modes_of(change)
    assert predicted.method == name
    assert_turned(predicted, expected, predicted.resonator.description.bodies["body"].shape)
    assert follow(tilted, [predicted], [[1.0]]) == follow(upright, [expected], [[1.0]])


def test_a_shift_function_sees_the_turned_surface(upright, tilted):
    axis = TURN.matrix[:, 2]
    shifts = FirstOrder(tilted).shifts(lambda x, n: (n @ axis > 0.99) * (np.abs(SHAPE.level(x)) < 1e-3) * 1.0)
    assert shifts == approx(FirstOrder(upright).shifts(lambda x, n: (n[:, 2] > 0.99) * 1.0), rel=0.01)


def test_derivatives_by_the_tilt_and_the_place_vanish(upright, tilted):
    found = derivatives(tilted, ["body.rotate.degrees", "body.height", "body.center.x"])
    assert not found.gradient[:, ::2].any()
    assert found.gradient[:, 1] == approx(derivatives(upright, "body.height").gradient[:, 0], rel=0.01)


def test_formulas_follow_into_the_bodys_axes():
    body = Body(Placed(Cylinder(radius=1, height=1), rotate=TURN, bottom=0), SILICON)
    formulas = {"rod.radius": "a", "rod.height": "2 * a", "rod.rotate.degrees": "a / 4", "rod.center.x": "a"}
    frame = own_frame(Resonator({"rod": body}, parameters={"a": 200}, formulas=formulas))
    assert frame.upright.with_parameters({"a": 100}).parameter("rod.height") == 200
    surface = frame.points_out(frame.upright.scene.shapes[0].surface_points())
    assert frame.resonator.scene.shapes[0].level(surface) == approx(0, abs=1e-9)


def test_a_target_on_a_substrate_is_refused(tilted):
    with pytest.raises(InputError, match='symmetry = "none"'):
        FirstOrder(tilted).modes_of(Resonator(SHAPE, SILICON, background=Background(substrate=SILICON)))


def test_waves_and_dipoles_turn_with_the_body(upright, tilted):
    own, wave = PlaneWave(), PlaneWave(-TURN.matrix[:, 2], TURN.matrix[:, 0])
    expected, found = modal_spectrum(upright, [0.75], own), modal_spectrum(tilted, [0.75], wave)
    assert found.extinction == approx(expected.extinction, rel=0.01)
    assert found.shares[:, : len(tilted)] == approx(expected.shares[:, : len(tilted)], rel=0.01, abs=1)
    direct = direct_spectrum(tilted.resonator, [0.75], wave, tolerance=0.01)
    assert direct.model == "axisymmetric" and direct.wave == wave

    k, points = 0.75 * tilted.resonator.wavenumber_per_ev, SHAPE.from_base(POINTS)
    incident = np.exp(1j * k * points @ wave.direction)[:, None] * wave.polarization
    assert direct.field(0.75).electric(points, "incident") == approx(incident)
    phase = np.exp(1j * k * SHAPE.from_base(np.zeros(3)) @ wave.direction)
    total = phase * expected.field(0.75).electric(POINTS) @ TURN.matrix.T
    assert np.linalg.norm(direct.field(0.75).electric(points) - total) < 0.05 * np.linalg.norm(total)

    place = np.array([0, 0, 260.0])
    turned = purcell_factor(tilted, SHAPE.from_base(place), TURN.matrix[:, 0], [0.75])
    assert turned.total == approx(purcell_factor(upright, place, (1, 0, 0), [0.75]).total, rel=0.01)

    change = {"body.height": 410}
    turned, plain = (DeformedSpectra(*x, remainder="none") for x in ((tilted, 0.75, wave), (upright, 0.75)))
    assert turned.spectrum_of(change).extinction == approx(plain.spectrum_of(change).extinction, rel=0.01)


def test_a_wave_keeps_its_phase_at_a_body_that_a_deformation_has_moved(tilted):
    moved = method_named("full-wave")(tilted).modes_of({"body.rotate.about.x": 300})
    found, fresh = (modal_spectrum(x, [0.75]) for x in (moved, moved.resonator))
    expected = fresh.field(0.75).electric(POINTS)
    assert np.linalg.norm(found.field(0.75).electric(POINTS) - expected) < 0.02 * np.linalg.norm(expected)


def test_a_design_stays_axisymmetric(tilted):
    target = tilted[0].energy_ev.real * 0.99
    design = Design(
        tilted.resonator, REQUEST, {"body.height": (380, 440)}, TargetFrequency(target), choose=[target]
    )
    result = design.run(tilted)
    assert result.converged and result.modes.model == "axisymmetric"
    assert result.modes[0].energy_ev.real == approx(target, rel=1e-3)
