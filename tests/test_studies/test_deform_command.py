"""`qnm-fem deform`, as a user runs it."""

import csv

import pytest
from pytest import approx

ROD = """
bodies.rod = { shape = "cylinder", radius = 200, height = 400, rounding = 40, material = "silicon" }
solve = { window = ["0.72 eV", "0.76 eV"], m = 1, min_q = 5 }
"""


@pytest.fixture
def case(tmp_path):
    def write(deform):
        (path := tmp_path / "rod.toml").write_text(f"{ROD}[deform]\n{deform}")
        return path

    return write


def test_the_methods_agree_and_the_window_follows_the_mode(cli, case, tmp_path):
    path = case('vary."rod.radius" = [212]\nmethods = ["first-order", "second-order", "full-wave"]')
    done = cli("deform", path, "--json", "--out", tmp_path / "out")
    assert done.status == 0, done.err
    points = done.json["points"]
    assert [point["parameters"] for point in points] == [{"rod.radius": 212}] * 3
    first, second, full = (complex(*point["modes"][0]["energy_ev"]) for point in points)
    assert full.real < 0.72 and first == approx(full, rel=2e-3) and second == approx(full, rel=3e-4)
    assert [point["modes"][0]["error_estimate"] is None for point in points] == [True, True, False]
    assert {point["modes"][0]["branch"] for point in points} == {0}
    with (tmp_path / "out" / "deform.csv").open(encoding="utf-8") as file:
        assert [float(row["Re energy (eV)"]) for row in csv.DictReader(file)] == [
            first.real,
            second.real,
            full.real,
        ]
    assert (tmp_path / "out" / "deform.png").stat().st_size > 5000


def test_a_stored_result_needs_no_new_mesh(cli, case, tmp_path, request):
    path = case('vary = { "rod.radius" = [195, 205], "rod.height" = [390, 400] }\nmethods = "second-order"')
    fresh = cli("deform", path, "--json", "--out", tmp_path).json
    request.getfixturevalue("no_meshing")
    again = cli("deform", tmp_path / "modes.h5", "--json").json
    assert len(again["points"]) == 4
    for a, b in zip(fresh["points"], again["points"], strict=True):
        assert a["modes"][0]["energy_ev"] == approx(b["modes"][0]["energy_ev"], rel=1e-8)
    assert "second-order" in cli("deform", tmp_path / "modes.h5").out


def test_a_change_of_material_is_refused_before_any_solve(cli, case, no_meshing):
    done = cli("deform", case('vary."materials.silicon.eps" = [12]'))
    assert done.status == 2 and not done.out
    assert "rod.toml: first-order at materials.silicon.eps = 12: No normal shift" in done.err


def test_one_impossible_shape_loses_none_of_the_others(cli, case):
    done = cli("deform", case('vary."rod.radius" = [205, 2000, 195]'), "--json")
    assert done.status == 2 and "at rod.radius = 2000" in done.err
    assert [point["parameters"]["rod.radius"] for point in done.json["points"]] == [205, 195]


def test_an_unknown_method_gets_a_suggestion(cli, case, no_meshing):
    done = cli("deform", case('vary."rod.radius" = [205]\nmethods = ["frist-order"]'))
    assert done.status == 2 and 'Did you mean "first-order"' in done.err
