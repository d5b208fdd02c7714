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
    *predicted, true = (point["modes"][0] for point in points)
    for mode in predicted:
        assert abs(complex(*mode["energy_ev"]) / complex(*true["energy_ev"]) - 1) < mode["error_estimate"]
        assert abs(mode["q"] / true["q"] - 1) < mode["q_error"]
    assert ["leave out" in (point["estimate"] or "") for point in points] == [True, True, False]
    assert [point["route"] for point in points] == ["surface terms", "surface terms", "full solve"]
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


BALL = """
bodies.ball = { shape = "sphere", radius = 200, material = "silicon" }
solve = { window = ["0.75 eV", "0.9 eV"], m = 0, min_q = 5 }
deform.basis = "exact"
deform.vary."ball.radius" = [198]
"""


def test_the_papers_series_and_its_split_come_from_a_case_file(cli, tmp_path, no_meshing):
    path, errors = tmp_path / "ball.toml", []
    for cutoff in (5, 20):
        keys = f'deform.methods = "second-order"\ndeform.cutoff = "{cutoff} eV"\ndeform.split = true'
        path.write_text(BALL + keys)
        result = cli("deform", path, "--json").json
        ((mode,),) = (point["modes"] for point in result["points"])
        exact = complex(*result["undeformed"][0]["energy_ev"]) * 200 / 198
        errors.append(abs(complex(*mode["energy_ev"]) - exact))
        assert result["points"][0]["route"] == f"surface terms, modes below {cutoff} eV"
        others = [abs(complex(*x["energy_ev"])) for x in mode["split"]["parts"] if x["cause"] == "mode"]
        assert 0.7 * cutoff < max(others) < 1.1 * cutoff
    assert errors[1] < 0.4 * errors[0]
    assert "smaller parts" in cli("deform", path, "--out", tmp_path / "out").out
    with (tmp_path / "out" / "deform-split.csv").open(encoding="utf-8") as file:
        assert len(list(csv.DictReader(file))) == len(mode["split"]["parts"])


def test_higher_order_takes_its_order_from_the_case_file(cli, tmp_path, no_meshing):
    def difference(order):
        keys = f'deform.methods = ["first-order", "higher-order"]\ndeform.order = {order}'
        (path := tmp_path / "ball.toml").write_text(BALL + keys)
        first, higher = (x["modes"][0]["energy_ev"] for x in cli("deform", path, "--json").json["points"])
        return abs(complex(*first) - complex(*higher))

    assert difference(1) < 1e-10 and difference(4) > 1e-6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('cutoff = "10 eV"', 'deform.cutoff applies only to "second-order"'),
        ('methods = "higher-order"\norder = 3', "finite element modes allow only 2"),
        ('basis = "exact"', 'deform.basis cannot be "exact". Exact modes need one sphere'),
    ],
)
def test_a_key_that_cannot_act_is_refused(cli, case, no_meshing, keys, message):
    done = cli("deform", case(f'vary."rod.radius" = [205]\n{keys}'))
    assert done.status == 2 and message in done.err
