"""The design loop and its command."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from geometry import Cylinder, InputError, SolverError, Sphere, Spheroid
from pt_core import Design, ExceptionalPoint, FullWave, HighestQ, Morph, TargetFrequency, TargetSpectrum, Tie
from pt_core.design import loop
from pt_core.design.optimise import search
from pt_core.design.parameter_box import Region
from pt_core.design.result import ISOLATED, isolation
from qnm_fem import Request, Resonator, find_modes, sphere_modes
from qnm_fem.materials.builtin import SILICON
from studies.paper import dumbbell_model as bell

BEAD, DIPOLE = Resonator(Sphere(200), SILICON), Request(window=(0.75, 0.9), m=1, min_q=5)
RADIUS = {"body.radius": (100, 400)}
# The Mie pole of a 200 nm sphere, in 30-digit arithmetic. Without dispersion it goes as 1/radius.
POLE = 0.821245722 - 0.03348368j
CASE = """
bodies.bead = { shape = "sphere", radius = 200, material = "silicon" }
solve = { window = ["0.75 eV", "0.9 eV"], m = 1, min_q = 5 }
[design]
goal = "frequency"
frequency = "0.7 eV"
method = "first-order"
vary = { bead.radius = [100, 400] }
"""


@pytest.fixture(scope="module")
def start():
    return find_modes(BEAD, DIPOLE)


def written(folder, text=CASE):
    (path := folder / "bead.toml").write_text(text)
    return path


def test_the_search_leaves_a_poor_valley_and_keeps_to_the_box():
    def values(x):
        return np.array([1 + 0.05 * x[0] - np.exp(-(((x[0] - 0.7) / 0.15) ** 2)) + (x[1] - 2) ** 2])

    best, *_ = search(HighestQ(), values, np.array([0.0, 1.0]), np.array([-1, 0.99]), np.ones(2), 1e-4)
    assert best == approx([0.7, 1], abs=2e-3)


def test_a_parameter_that_the_model_cannot_move_is_not_taken_for_optimal():
    def values(x):
        if x[1]:
            raise InputError("it parts from the layer")
        return np.array([1 + x[0] ** 2])

    with pytest.raises(InputError, match="parts from the layer"):
        search(HighestQ(), values, np.zeros(2), -np.ones(2), np.ones(2), 1e-4)


def test_a_tie_keeps_a_body_on_the_ground():
    rod = Resonator(Cylinder(200, 400, center=(0, 0, 200)), SILICON)
    region = Region(rod, {"body.height": (300, 600)}, {"body.center.z": Tie("body.height", 0.5)})
    assert region.resonator(region.high).scene.bounds[:, 2] == approx([0, 600])


@pytest.mark.parametrize("method, solves", [("morph", 2), ("first-order", 5)])
def test_a_target_frequency_is_met_and_confirmed(start, method, solves):
    result = Design(BEAD, DIPOLE, RADIUS, TargetFrequency("0.7 eV"), method=method).run(start)
    assert result.converged and result.full_solves <= solves and result.method == method
    assert result.parameters["body.radius"] == approx(200 * POLE.real / 0.7, rel=2e-4)
    assert result.modes.resonator == BEAD.with_parameters(result.parameters)
    assert result.modes[0].residual > 0 and result.modes[0].energy_ev.real == approx(0.7, rel=1e-4)


def test_a_frequency_and_a_q_are_met_together(start):
    """The target is the Mie pole of another sphere, whose ε alone sets Q."""
    other = BEAD.with_parameters({"body.radius": 185, "materials.silicon.eps": 14.5})
    (pole,) = (x for x in sphere_modes(other, window=(0.75, 0.9), m=1) if x.q > 5)
    vary = RADIUS | {"materials.silicon.eps": (10, 16)}
    result = Design(BEAD, DIPOLE, vary, TargetFrequency(pole.energy_ev.real, q=pole.q)).run(start)
    assert result.converged and list(result.parameters.values()) == approx([185, 14.5], rel=2e-3)


def test_a_function_is_a_goal_and_a_material_a_parameter(start):
    def misfit(modes):
        return (modes[0].q - 14) ** 2

    result = Design(BEAD, DIPOLE, {"materials.silicon.eps": (10, 16)}, misfit).run(start)
    assert result.converged and result.method == "morph"
    assert sphere_modes(result.modes.resonator, DIPOLE, window=(0.7, 0.9))[0].q == approx(14, rel=1e-3)


def test_a_goal_beyond_the_bounds_is_not_called_met(start):
    design = Design(
        BEAD, DIPOLE, {"body.radius": (190, 210)}, TargetFrequency("0.7 eV"), method="first-order"
    )
    result = design.run(start)
    assert not result.converged and result.parameters["body.radius"] == approx(210)
    assert "Widen the bounds" in result.warnings[0]


def test_a_solve_that_fails_shrinks_the_region_and_loses_nothing(start, monkeypatch):
    calls = []

    def failing_once(*arguments, **keys):
        calls.append(None)
        if len(calls) == 1:
            raise SolverError("no memory")
        return find_modes(*arguments, **keys)

    monkeypatch.setattr(loop, "find_modes", failing_once)
    result = Design(BEAD, DIPOLE, RADIUS, TargetFrequency("0.8 eV"), method="first-order").run(start)
    first, failed, *_ = result.history
    assert failed.cost is None and not failed.accepted and failed.radius < first.radius / 3
    assert result.converged and result.modes[0].energy_ev.real == approx(0.8, rel=1e-4)


def test_isolation_is_the_coupling_over_the_distance_and_needs_a_mode_that_couples():
    modes = sphere_modes(BEAD, window=(0.7, 1.3), m=1, min_q=3)
    assert len(modes) == 3
    small, large = (isolation(modes, [1], Resonator(Spheroid(200, b), SILICON)) for b in (201, 202))
    assert large == approx(2 * small, rel=0.02) and 1e-3 < small < 0.1
    assert isolation(modes, [1], Resonator(Sphere(201), SILICON)) is None


@pytest.mark.parametrize(
    "vary, goal, keys, message",
    [
        ({"body.radius": (210, 300)}, HighestQ(), {}, "starts at 200"),
        ({"body.radius": (-5, 300)}, HighestQ(), {}, "radius must be positive"),
        ({}, HighestQ(), {}, "vary must give"),
        (RADIUS, "highest-q", {}, "goal must be"),
        (RADIUS, ExceptionalPoint(), {}, "takes two"),
        (RADIUS, HighestQ(), {"ties": {"body.center.z": "body.height"}}, "not in vary"),
        (RADIUS, HighestQ(), {"method": "morf"}, 'Did you mean "morph"'),
        ({"body.center.x": (-9, 9)}, TargetSpectrum([0.8], [1e5]), {"method": "morph"}, "leaves its axis"),
    ],
)
def test_a_bad_design_is_refused_before_any_solve(vary, goal, keys, message, no_meshing):
    with pytest.raises(InputError, match=message):
        Design(BEAD, DIPOLE, vary, goal, **keys)


def test_auto_takes_first_order_where_the_bounds_create_an_edge():
    free = {bell.D1: bell.BOUNDS, bell.D2: bell.BOUNDS}
    assert Design(bell.BELL, bell.REQUEST, free, HighestQ()).method == "first-order"
    assert (
        Design(bell.BELL, bell.REQUEST, {bell.D1: bell.BOUNDS}, HighestQ(), ties={bell.D2: bell.D1}).method
        == "morph"
    )


def test_the_command_resumes_after_an_interruption(cli, tmp_path, monkeypatch):
    path, out, checked = written(tmp_path), tmp_path / "out", Design._checked

    def interrupted(self, here, *arguments):
        if here.x.any():
            raise KeyboardInterrupt
        return checked(self, here, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Design, "_checked", interrupted)
        assert cli("design", path, "--out", out).status == 130
    (file,) = out.glob("history-*.json")
    before = json.loads(file.read_text())
    assert before["format_version"] == 1 and len(before["steps"]) == 2

    done = cli("design", path, "--out", out, "--json")
    assert done.status == 0 and "Going on from the 2 full solves" in done.err
    assert done.json["history"][:2] == before["steps"] and done.json["full_solves"] <= 5
    radius = done.json["parameters"]["bead.radius"]
    assert radius == approx(200 * POLE.real / 0.7, rel=2e-4)
    assert tomllib.loads((out / "best/case.resolved.toml").read_text())["bodies"]["bead"]["radius"] == radius
    assert (out / "design.png").exists() and "bead.radius (nm)" in (out / "design.csv").read_text()

    again = cli("design", path, "--out", out)
    assert again.status == 0 and json.loads(file.read_text())["steps"] == done.json["history"]
    assert "Best: bead.radius = 234.6" in again.out

    # Another goal has a history of its own, and running out of solves is no success.
    other = cli(
        "design", written(tmp_path, CASE.replace("0.7 eV", "0.6 eV") + "max_solves = 1"), "--out", out
    )
    assert other.status == 3 and "Raise max_solves" in other.err and len(list(out.glob("history-*"))) == 2

    for text, message in ('{"format_version": 2}', "newer release"), ('{"format_version": 1, "st', "damaged"):
        file.write_text(text)
        refused = cli("design", written(tmp_path), "--out", out)
        assert refused.status == 2 and message in refused.err and file.read_text() == text


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('frequency = "0.7 eV"', "", "design.frequency is missing"),
        ('"frequency"', '"highest-q"', 'goes with goal = "frequency"'),
        ('"frequency"\nfrequency = "0.7 eV"', '"highest-q"\nq = 50', 'q goes with goal = "frequency"'),
        ("[100, 400]", "[100, 200, 400]", "two bounds"),
        ("[100, 400]", "[300, 400]", "starts at 200"),
        ("bead.radius =", "bead.raduis =", 'Did you mean "radius"'),
        ("vary =", 'ties = { "bead.center.z" = { follows = "bead.radius", factr = 1 } }\nvary =', '"factor"'),
        ('"frequency"\nfrequency = "0.7 eV"', '"spectrum"\nvalues = [1]', "[spectrum] is missing"),
    ],
)
def test_a_bad_table_is_refused_by_name(cli, tmp_path, no_meshing, old, new, message):
    refused = cli("design", written(tmp_path, CASE.replace(old, new)), "--out", tmp_path)
    assert refused.status == 2 and "bead.toml" in refused.err and message in refused.err


@pytest.mark.parametrize(("asked", "method"), [("first-order", "first-order"), ("auto", "morph")])
def test_a_target_spectrum_gives_back_the_sphere_that_made_it(cli, tmp_path, asked, method):
    import miepython

    energies = np.linspace(0.72, 0.88, 9)
    values = miepython.efficiencies(3.6, 2 * 208, 1239.841984 / energies)[0] * np.pi * 208**2
    text = CASE.replace('"frequency"\nfrequency = "0.7 eV"', f'"spectrum"\nvalues = {values.tolist()}')
    text = text.replace("first-order", asked)
    text += '[spectrum]\nrange = ["0.72 eV", "0.88 eV"]\npoints = 9'
    done = cli("design", written(tmp_path, text), "--out", tmp_path, "--json")
    assert done.status == 0 and done.json["cost"] < 2e-3 and done.json["method"] == method
    assert done.json["parameters"]["bead.radius"] == approx(208, abs=0.05)


def turned_once(energies):
    """The pair at the end of a closed path, each followed by continuity."""
    pair = energies[0]
    for new in energies[1:]:
        pair = min(new, new[::-1], key=lambda x: np.abs(x - pair).sum())  # noqa: B023
    return pair


@pytest.mark.regression
@pytest.mark.parametrize(
    "kind, centre, radius, swaps", [(FullWave, 0, 1.5, True), (Morph, 0, 0.8, True), (Morph, -1, 0.5, False)]
)
def test_the_eigenvalues_swap_along_a_loop_around_the_exceptional_point(kind, centre, radius, swaps):
    # The point is from NGSolve.
    d1, d2 = 625.35 + centre, 628.72
    modes = find_modes(bell.BELL.with_parameters({bell.D1: d1 - 0.4, bell.D2: d2}), bell.REQUEST)
    angles = np.linspace(0, 2 * np.pi, 9 if kind is FullWave else 33)
    path = [{bell.D1: d1 + radius * np.cos(a), bell.D2: d2 + radius * np.sin(a)} for a in angles]
    energies = np.array(
        [[x.energy_ev for x in found if x.label == "TE"] for found in kind(modes).sweep(path)]
    )
    assert abs(np.diff(energies[0])[0]) > 1e-3
    assert turned_once(energies) == approx(energies[0, ::-1] if swaps else energies[0], abs=1e-4)


@pytest.mark.regression
def test_the_example_finds_the_exceptional_point(cli, tmp_path):
    assert cli("example", "dumbbell", "--out", tmp_path).status == 0
    done = cli("design", tmp_path / "dumbbell.toml", "--out", tmp_path, "--json")
    assert done.status == 0 and done.json["full_solves"] <= 8
    # From NGSolve.
    assert list(done.json["parameters"].values()) == approx([625.35, 628.72], abs=0.05)
    assert [complex(*mode["energy_ev"]) for mode in done.json["modes"]] == approx(
        [0.99736 - 0.0142j] * 2, abs=3e-4
    )


@pytest.mark.regression
@pytest.mark.parametrize("method", ["first-order", "morph"])
def test_the_loop_finds_the_super_cavity_mode(method):
    result = bell.super_cavity(method).run()
    assert result.converged and result.full_solves <= 8 and result.isolation < ISOLATED
    # From NGSolve.
    assert list(result.parameters.values()) == approx([663.5, 663.5], abs=0.2)
    assert max(mode.q for mode in result.modes) == approx(238.6, rel=0.005)


def test_the_code_of_the_manual_runs():
    page, names = (Path(__file__).parents[2] / "docs/design.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(block, names)
    assert names["result"].modes[0].frequency("eV").real == approx(1239.841984 / 1550, rel=1e-4)
