"""`qnm-fem solve`. The expected frequencies are Mie poles from `sphere_modes`."""

import csv
import json
import math
import signal
import tomllib
from dataclasses import replace

import numpy as np
import pytest

import qnm_fem
from geometry import Sphere
from qnm_fem import Background, Material, Resonator, find_modes, sphere_modes
from qnm_fem.eigen.stop import Interrupted
from qnm_fem.modes.series import Series
from studies import load_modes
from studies.output.field_slices import Slice
from studies.output.mode_rows import mode_row, rounded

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
    assert done.status == 0 and "m = 1: solving" in done.err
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
    assert {path.name for path in out.iterdir()} == names | {"report.html"}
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


@pytest.fixture(scope="module")
def solved():
    ball = Resonator(Sphere(200), Material(12.96))
    return find_modes(ball, window=("1700 nm", "1400 nm"), min_q=5, m=[0, 1, 2], tolerance=1e-2)


@pytest.fixture
def solver_gives(monkeypatch):
    """Sets what `find_modes` returns or raises. Ctrl-C works, and figures are empty files."""

    def give(outcome):
        def find(*arguments):
            if isinstance(outcome, BaseException):
                raise outcome
            return outcome

        monkeypatch.setattr(qnm_fem, "find_modes", find)

    for name in ("plane.plot_modes", "fields.plot_field"):
        monkeypatch.setattr(f"studies.plots.{name}", lambda modes, path, *rest, **more: path.touch())
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield give
    signal.signal(signal.SIGINT, before)


def names_in(folder):
    return {path.name for path in folder.iterdir()} - {
        "ball.toml",
        "case.resolved.toml",
        "report.html",
        "resonator.png",
    }


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.741234, 3e-3, "0.741"),
        (1550.27, 0.4, "1550.3"),
        (213.4, 64, "210"),
        (537.2, 12, "540"),
        (2.134e6, 6e5, "2.1e6"),
        (-3.456e-7, 2e-9, "-3.46e-7"),
        (47.2, 500, "50"),
        (math.inf, math.inf, "inf"),
    ],
)
def test_a_number_ends_at_the_first_digit_of_its_error(value, error, text):
    assert rounded(value, error) == text


def test_the_report_shows_errors_bounds_and_series(cli, case, solved, solver_gives, tmp_path):
    fitted = replace(
        solved[0], energy_ev=0.812345 - 0.0086j, error_estimate=1e-6, material_error=2e-3, q_error=0.1
    )
    bound = replace(solved[1], energy_ev=0.82 + 1e-15j, q_at_least=1e12, q_error=None)
    series = Series("surface plasmons", "a and b are opposite", 0.8 - 0.01j, (0.79, 0.81), (-0.02, -0.005))
    solver_gives(replace(solved, modes=(fitted, bound), series=(series,)))
    assert [mode_row(fitted)[key] for key in ("energy (eV)", "Q", "material")] == ["0.812", "47", "2.0e-03"]

    table = cli("solve", case(), "--out", tmp_path)
    assert table.status == 0 and "default" not in table.out
    for words in ("> 1e12", "error of Q", "surface plasmons tends to 1549.6 nm", "from 1530.7 to 1569.4 nm"):
        assert words in table.out
    result = json.loads((tmp_path / "modes.json").read_text())
    assert result["stopped"] is None and result["series"][0]["unsearched_ev"] == [0.79, 0.81]
    first, second = result["modes"]
    assert (first["material_error"], first["q_error"], second["q"], second["q_at_least"]) == (
        2e-3,
        0.1,
        1e12,
        1e12,
    )
    rows = list(csv.DictReader((tmp_path / "modes.csv").read_text().splitlines()))
    assert [row["Q is a lower bound"] for row in rows] == ["False", "True"]
    assert (
        float(rows[0]["material error (relative)"]) == 2e-3
        and "opposite" in (tmp_path / "series.csv").read_text()
    )


@pytest.mark.parametrize(("stopped", "status"), [("interrupt", 130), ("time", 3), ("memory", 3)])
def test_a_stopped_solve_is_marked_and_saved_beside_the_whole_one(
    cli, case, solved, solver_gives, tmp_path, stopped, status
):
    solver_gives(solved)
    assert cli("solve", case(), "--out", tmp_path).status == 0
    for count in (0, 1):
        part = replace(solved, modes=solved[:count], stopped=stopped, converged=False)
        solver_gives(Interrupted(part) if stopped == "interrupt" else part)
        done = cli("solve", case(), "--out", tmp_path)
        assert done.status == status and "STOPPED" in done.out
        assert load_modes(tmp_path / "modes.h5").stopped == (stopped if count else "")
    assert json.loads((tmp_path / "modes.json").read_text())["stopped"] == stopped
    assert len(load_modes(tmp_path / "modes-earlier-1.h5")) == len(solved) == 2
    assert ("plane.png" in names_in(tmp_path)) == (stopped != "interrupt")


@pytest.mark.parametrize(
    ("step", "left"),
    [
        ("studies.storage.modes_h5.versions", {"modes.h5"}),
        ("qnm_fem.fields.multipoles.multipole_label", {"modes.h5", "modes.json", "modes.csv"}),
        ("studies.output.solve_report.Listing.write_series", {"modes.h5", "modes.json", "modes.csv"}),
        ("studies.plots.plane.plot_modes", {"modes.h5", "modes.json", "modes.csv"}),
    ],
)
def test_ctrl_c_while_saving_leaves_no_old_file_beside_the_new(
    cli, case, solved, solver_gives, tmp_path, monkeypatch, step, left
):
    for name in ("modes.json", "modes.csv", "series.csv", "plane.png", "fields-2.png"):
        (tmp_path / name).write_text("old")
    solver_gives(solved)
    monkeypatch.setattr(step, lambda *arguments, **more: signal.raise_signal(signal.SIGINT) or {})
    assert cli("solve", case(), "--out", tmp_path).status == 130
    assert names_in(tmp_path) == left and all((tmp_path / name).read_bytes() != b"old" for name in left)
    assert len(load_modes(tmp_path / "modes.h5")) == len(solved)


def test_on_a_full_disk_the_result_is_printed_and_the_old_one_stays(
    cli, case, solved, solver_gives, tmp_path, monkeypatch
):
    def sync(descriptor):
        if any(tmp_path.glob(".part-*.toml")):
            raise OSError(28, "No space left on device")

    for name in (old := {"modes.h5", "modes.csv", "plane.png"}):
        (tmp_path / name).write_text("old")
    solver_gives(solved)
    monkeypatch.setattr("os.fsync", sync)
    done = cli("solve", case(), "--out", tmp_path, "--json")
    assert done.status == 1 and "No space" in done.err and len(done.json["modes"]) == 2
    assert names_in(tmp_path) == old and (tmp_path / "modes.h5").read_bytes() == b"old"


def test_extras_that_take_too_long_are_left_for_later(cli, case, solved, solver_gives, tmp_path, monkeypatch):
    solver_gives(solved)
    monkeypatch.setattr("studies.commands.solve.EXTRAS_SECONDS", 0)
    done = cli("solve", case(), "--out", tmp_path, "--json")
    assert done.status == 0 and done.json["modes"][0]["multipole"] is None and "modes.h5" in done.err
    assert cli("solve", tmp_path / "modes.h5", "--json").json["modes"][0]["multipole"] == "magnetic dipole"


def test_all_orders_are_listed_and_their_stored_result_belongs_to_the_case(cli, case, tmp_path, solver_gives):
    path = case(f'{CASE}m = "all"\ntolerance = 1e-2\n[deform.vary]\n"ball.radius" = 202')
    searched = cli("solve", path, "--out", tmp_path, "--json").json["m_searched"]
    assert searched[:3] == [0, 1, 2] and load_modes(tmp_path / "modes.h5").request.orders == tuple(searched)
    assert cli("deform", path, "--modes", tmp_path / "modes.h5").status == 0
