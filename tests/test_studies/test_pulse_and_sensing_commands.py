import csv

import numpy as np
import pytest
from PIL import Image

WIRE = """
[background]
material = "water"
[materials.water]
n = 1.33
[materials.silicon]
eps = 12.96
[bodies."=wire"]
shape = "circle"
material = "silicon"
radius = 150
"""
PULSE = '[pulse]\ncenter = "1400 nm"\nduration = "8 fs"\nprobe = [50, 0, 20]\npolarization = "s"\n'


def written(tmp_path, text):
    (path := tmp_path / "case.toml").write_text(WIRE + text)
    return path


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def test_pulse_saves_parts_that_add_up_a_figure_and_an_animation(cli, tmp_path):
    case = written(tmp_path, PULSE + 'times = { from = 0, to = "0.06 ps", points = 31 }')
    result = cli("pulse", case, "--json", "--out", out := tmp_path / "out").json
    parts = [result["incident"], *result["modes"], result["remainder"]]
    assert result["time_fs"] == pytest.approx(np.linspace(0, 60, 31)) and result["modes"]
    assert np.sum([part["ey"] for part in parts], axis=0) == pytest.approx(result["ey"])
    assert [float(row["Ey"]) for row in rows_of(out / "pulse.csv")] == pytest.approx(result["ey"])
    with Image.open(out / "pulse.gif") as animation:
        assert animation.n_frames > 30 and (out / "pulse.png").exists()
    assert "lifetime" in cli("pulse", out / "case.resolved.toml").out


@pytest.mark.parametrize(
    ("line", "message"),
    [("times = [3]", "no unit"), ('times = { from = "0 fs", to = "9 fs" }', "points"), ("prob = 1", "probe")],
)
def test_a_bad_pulse_is_refused_at_once(cli, tmp_path, no_meshing, line, message):
    outcome = cli("pulse", written(tmp_path, PULSE + line))
    assert outcome.status == 2 and "pulse" in outcome.err and message in outcome.err


def test_sensing_gives_the_same_from_a_stored_result(cli, tmp_path, request):
    case = written(tmp_path, '[solve]\nnear = "1400 nm"\nparity = "Ey"')
    first = cli("sensing", case, "--json", "--out", out := tmp_path / "out").json["modes"][0]["regions"]
    request.getfixturevalue("no_meshing")
    again = cli("sensing", out / "modes.h5", "--json").json["modes"][0]["regions"]
    assert again["background"]["shift_ev"] == pytest.approx(first["background"]["shift_ev"])
    assert [row["region"] for row in rows_of(out / "sensing.csv")][:2] == ["'=wire", "background"]
    assert "nm/RIU" in cli("sensing", out / "modes.h5", "--region", "materials.water").out
    assert cli("sensing", case, "--region", "substrate").status == 2


def test_the_printed_error_of_a_faint_field_is_over_its_own_peak(cli, tmp_path):
    text = WIRE.replace('material = "silicon"', 'material = "gold"') + PULSE.replace(
        "[50, 0, 20]", "[0, 0, 60]"
    )
    (case := tmp_path / "case.toml").write_text(text)
    result, printed = cli("pulse", case, "--json").json, cli("pulse", case).out
    error = float(printed.partition("Error: ")[2].split()[0])
    assert result["peak"] < 0.02
    assert error * result["peak"] == pytest.approx(0.05 * result["error_estimate"], rel=0.05)
