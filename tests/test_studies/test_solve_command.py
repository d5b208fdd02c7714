"""`qnm-fem solve`. The expected frequencies are Mie poles from `sphere_modes`."""

import csv
import tomllib

import numpy as np
import pytest

import qnm_fem
from geometry import Sphere
from qnm_fem import Background, Material, Resonator, find_modes, sphere_modes
from studies import load_modes
from studies.output.field_slices import Slice

CASE = """
[bodies.ball]
shape = "sphere"
material = "silicon"
radius = 200

[solve]
window = ["1700 nm", "1400 nm"]
min_q = 5
"""


@pytest.fixture(scope="module")
def exact():
    ball = Resonator(Sphere(200), Material(12.96))
    return sphere_modes(ball, window=("1700 nm", "1400 nm"), min_q=5, m=[0, 1])


@pytest.fixture
def case(tmp_path):
    def write(text=CASE):
        (path := tmp_path / "ball.toml").write_text(text, encoding="utf-8")
        return path

    return write


def test_the_json_and_the_files_hold_the_modes(cli, case, exact, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "mode-7.vtu").write_text("of an earlier solve")
    done = cli("solve", case(), "--json", "--out", out, "--slice", "z=0.05 um", "--field", "hz")

    result = done.json
    assert done.status == 0 and "m = 1: order" in done.err
    assert result["converged"] and result["m_searched"] == [0, 1, 2] and result["frequency_unit"] == "nm"
    assert sorted((mode["m"], mode["degeneracy"]) for mode in result["modes"]) == [(0, 1), (1, 2)]
    for mode in result["modes"]:
        true = exact.nearest(1.0, m=mode["m"])
        assert abs(complex(*mode["energy_ev"]) / true.energy_ev - 1) < mode["error_estimate"] <= 1e-4
        assert complex(*mode["frequency"]) == pytest.approx(true.frequency("nm"), rel=1e-4)
        assert complex(*mode["mode_volume"]) == pytest.approx(true.volume(mode["hot_spot"]), rel=1e-2)
        assert mode["multipole"] == "magnetic dipole"
        assert mode["q"] == pytest.approx(true.q, rel=1e-3) and mode["residual"] < 1e-8

    names = {"case.resolved.toml", "fields-1.png", "modes.csv", "modes.h5", "modes.json", "plane.png"}
    assert {path.name for path in out.iterdir()} == names
    rows = list(csv.DictReader((out / "modes.csv").read_text().splitlines()))
    assert [float(row["Re wavelength (nm)"]) for row in rows] == [x["frequency"][0] for x in result["modes"]]
    assert [x.energy_ev for x in load_modes(out / "modes.h5")] == [
        complex(*x["energy_ev"]) for x in result["modes"]
    ]
    assert tomllib.loads((out / "case.resolved.toml").read_text())["solve"]["tolerance"] == 1e-4

    table = cli("solve", out / "modes.h5").out
    assert "m = 0, 1, 2 (the default" in table and "wavelength (nm)" in table
    assert f" {int(exact[0].frequency('nm').real)}." in table


@pytest.mark.parametrize(("backend", "words"), [("scipy", "SciPy"), ("slepc", "SLEPc")])
def test_the_table_names_the_back_end(cli, case, backend, words, request):
    if backend == "slepc":
        request.getfixturevalue("slepc")
    done = cli("-q", "solve", case(f'{CASE}m = 0\nbackend = "{backend}"'))
    assert (done.status, done.err) == (0, "") and words in done.out and "m = 0, tolerance" in done.out


def test_a_missed_tolerance_exits_3_and_still_gives_the_modes(cli, case):
    done = cli("solve", case(f"{CASE}m = 1\norder = 3\ntolerance = 1e-9"), "--json")
    assert done.status == 3 and "above the tolerance" in done.err
    assert not done.json["converged"] and done.json["modes"][0]["error_estimate"] > 1e-9


def test_a_window_with_no_mode_says_so(cli, case, tmp_path):
    done = cli("solve", case(CASE.replace("1400", "1690") + "m = 1"), "--out", tmp_path)
    assert done.status == 0 and "No QNM was found" in done.out
    assert len(load_modes(tmp_path / "modes.h5")) == 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CASE.replace("radius", "raduis"), [], 'Did you mean "radius"?'),
        (CASE.replace("200", "2e8"), [], "e+06 wavelengths"),
        (CASE.replace("200", "2e-7"), [], "Check the units"),
        (CASE.replace("1700 nm", "1700 mm"), [], "Check the units of its ends"),
        (CASE.partition("[solve]")[0], [], "[solve] is missing"),
        (CASE, ["--vtu"], "Add --out"),
        (CASE, ["--out", ".", "--slice", "w=3"], "Name a plane"),
        (CASE, ["--out", ".", "--slice", "z=3 apples"], "--slice must be"),
        (CASE, ["--out", ".", "--field", "B"], "--field cannot be"),
        (CASE, ["--out", "ball.toml"], "it is a file"),
    ],
)
def test_bad_input_exits_2_before_any_meshing(cli, case, no_meshing, monkeypatch, text, options, message):
    monkeypatch.chdir(case(text).parent)
    done = cli("solve", "ball.toml", "--json", *options)
    assert (done.status, done.out) == (2, "") and message in done.err and "Traceback" not in done.err


def test_a_failure_of_the_solver_is_a_message(cli, case, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(qnm_fem, "find_modes", fail)
    done = cli("solve", case())
    assert done.status == 1 and "memory ran out" in done.err and "Traceback" not in done.err


def test_a_dry_run_counts_what_a_solve_takes_and_a_job_too_large_is_refused(cli, case):
    path = case(f"{CASE}m = 1\norder = 4")
    size = cli("solve", path, "--dry-run", "--json").json
    assert size["fits"] and size["unknowns"] == cli("solve", path, "--json").json["unknowns"]

    path = case(f"{CASE}m = 1\nmax_memory_gb = 0.001")
    assert "does not fit" in cli("solve", path, "--dry-run").out
    refused = cli("solve", path)
    assert refused.status == 2 and "To make it fit" in refused.err


def test_a_slice_shows_the_field_and_leaves_a_substrates_pml_blank():
    ball = Resonator(
        Sphere(200, center=(0, 0, 210)), Material(12.96), background=Background(substrate=Material(2.25))
    )
    mode = find_modes(ball, window=(0.75, 0.9), min_q=5, m=1, tolerance=1e-2)[0]
    cut = Slice.parse(ball, "y = 330")
    values, known = cut.values(mode, "Hy"), mode.fields.reaches(cut.points)
    assert (cut.points[..., 1] == 330).all() and known.any() and not known.all()
    assert np.isnan(values[~known]).all()
    assert values[known] == pytest.approx(mode.magnetic(cut.points[known])[:, 1].imag)
