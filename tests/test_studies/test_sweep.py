"""Sweeps. A sphere's frequencies go as 1/radius, which gives every point an exact value."""

import base64
import csv
import json
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from conftest import CLEAN_ENVIRONMENT

from geometry import InputError, Sphere
from qnm_fem import Material, Resonator, sphere_modes
from studies import load_modes, parse_case, run_sweep
from studies.runtime.atomic_files import WriteError
from studies.sweep import run
from studies.sweep.mode_tracking import Follower
from studies.sweep.points import Points
from studies.sweep.pool import Worker

BALL = """
bodies.ball = { shape = "sphere", radius = 200, material = "silicon" }
solve = { window = ["0.7 eV", "0.95 eV"], min_q = 5, m = 1, tolerance = 1e-2 }
"""
RADII = [190, 194, 198, 202, 206, 210, 214, 218]


def swept(vary, text=BALL):
    return f"{text}sweep.vary = {{ {vary} }}\n"


def records(folder):
    return {path.name: path.read_bytes() for path in (folder / "points").glob("[!.]*.json")}


def table(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text(encoding="utf-8").splitlines()))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_or_interrupted_sweep_resumes_to_the_same_table(cli, tmp_path):
    (path := tmp_path / "ball.toml").write_text(swept(f'"ball.radius" = {RADII}'))
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert cli("sweep", path, "--out", whole, "--workers", 2).status == 0

    command = [sys.executable, "-m", "studies", "sweep", path, "--out", broken, "--workers", "1"]
    # A shell starts its background jobs with Ctrl-C ignored, and children inherit that.
    options = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), "stderr": subprocess.PIPE}
    for stop, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)):
        before = len(records(broken))
        with subprocess.Popen(command, env=CLEAN_ENVIRONMENT, text=True, **options) as process:
            wait_for(lambda: len(records(broken)) > before)  # noqa: B023
            workers = psutil.Process(process.pid).children()
            process.send_signal(stop)
            messages = process.communicate()[1]
        assert process.returncode == status and "Traceback" not in messages and workers
        wait_for(lambda: all(map(has_ended, workers)))  # noqa: B023
    kept = records(broken)
    assert 2 <= len(kept) < len(RADII) and "the same command goes on" in messages

    resumed = cli("sweep", path, "--out", broken, "--workers", 1, "--json")
    assert resumed.status == 0 and resumed.json["reused"] == len(kept)
    assert records(broken).items() >= kept.items()
    pole = sphere_modes(Resonator(Sphere(200), Material(12.96)), window=(0.7, 0.95), min_q=5, m=1)[0]
    for radius, one, other in zip(RADII, table(whole), table(broken), strict=True):
        assert (float(one["ball.radius (nm)"]), one["status"], one["branch"]) == (radius, "ok", "0")
        assert float(one["Re energy (eV)"]) == pytest.approx(pole.energy_ev.real * 200 / radius, rel=1e-3)
        for column, text in one.items():
            assert other[column] == text or float(other[column]) == pytest.approx(float(text), rel=1e-5)


def test_failed_points_are_recorded_and_modes_are_followed_through_a_crossing(cli, tmp_path):
    # The magnetic dipoles along and across the axis change places as a spheroid passes the sphere.
    text = BALL.replace('"sphere"', '"spheroid", polar_radius = 200').replace("m = 1", "m = [0, 1]")
    (path := tmp_path / "egg.toml").write_text(swept('"ball.polar_radius" = [215, -1, 185, "=1+1"]', text))
    done = cli("sweep", path, "--out", tmp_path, "--workers", 1, "--keep-modes", "--json")

    tall, negative, flat, _ = done.json["points"]
    assert done.status == 1 and done.json["counts"] == {"ok": 2, "failed": 2}
    assert "polar_radius must be positive" in negative["messages"][0]
    assert [mode["m"] for mode in tall["modes"]] == [mode["m"] for mode in flat["modes"]][::-1]
    assert [mode["branch"] for mode in tall["modes"]] == [mode["branch"] for mode in flat["modes"]][::-1]
    assert load_modes(flat["stored"])[0].energy_ev == complex(*flat["modes"][0]["energy_ev"])
    assert table(tmp_path)[-1]["ball.polar_radius"] == "'=1+1" and (tmp_path / "sweep.png").exists()


def test_a_worker_that_dies_or_overruns_costs_one_point():
    point = Points([parse_case(BALL)])[0]
    task = {"name": "ball", "document": point.document, "folder": ".", "store": None, "memory_gb": 9}
    worker, start = Worker(), Worker._start

    def doomed():
        (process := start(worker)).send_signal(signal.SIGSEGV)
        return process

    try:
        assert "timeout of 0.01 s" in worker(task | {"timeout": 0.01})["messages"][0]
        worker._start = doomed
        crash = worker(task | {"timeout": None})
        assert crash["status"] == "crashed" and "Segmentation fault" in crash["messages"][0]
        del worker._start
        assert worker(task | {"timeout": None, "memory_gb": 0.001})["starved"]
        record = worker(task | {"timeout": None})
        assert record["status"] == "ok" and not record["starved"]
    finally:
        worker.close()


@pytest.fixture
def tasks(monkeypatch):
    """The tasks that reach a worker. It solves nothing, and a radius above 500 needs 5 GB of the 8."""
    seen = []

    def answer(self, task):
        seen.append(task)
        if task["document"]["bodies"]["ball"]["radius"] > 500 and task["memory_gb"] < 5:
            return {"status": "crashed", "messages": ["Killed"], "starved": True}
        return {"status": "ok", "messages": [], "modes": [], "fingerprints": []}

    monkeypatch.setattr(Worker, "__call__", answer)
    monkeypatch.setattr(run, "free_gb", lambda: 8.0)
    return seen


def test_only_points_whose_input_changed_are_solved_again(tasks, tmp_path):
    def solved(text, radii):
        tasks.clear()
        run_sweep(parse_case(text), tmp_path, {"ball.radius": radii})
        return sorted(task["document"]["bodies"]["ball"]["radius"] for task in tasks)

    assert solved(BALL, [190, 200, 200]) == [190, 200]
    assert solved(BALL.replace("radius = 200", "radius = 7") + "# a remark", [210, 200.0, 190]) == [210]
    assert solved(BALL.replace("1e-2", "1e-3"), [190]) == [190]
    assert solved(BALL + "materials.silicon.eps = 12", [190]) == [190]
    for path in (tmp_path / "points").iterdir():
        path.write_bytes(path.read_bytes()[:50])
    assert solved(BALL, [190, 200]) == [190, 200]


def test_workers_heed_cores_and_memory(tasks, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "usable_cores", lambda: 64)
    done = run_sweep(parse_case(BALL), tmp_path, {"ball.radius": [*range(180, 200), 600, 700]})
    assert [point["status"] for point in done] == ["ok"] * 22
    assert sorted({task["memory_gb"] for task in tasks}) == [0.8, 4, 8]


def test_a_full_disk_stops_the_sweep_and_loses_nothing(tasks, tmp_path, monkeypatch):
    def sync(descriptor):
        if len(records(tmp_path)) == 2:
            raise OSError(28, "No space left on device")

    case = parse_case(swept(f'"ball.radius" = {RADII}'))
    with monkeypatch.context() as patch, pytest.raises(WriteError, match="No space left"):
        patch.setattr("os.fsync", sync)
        run_sweep(case, tmp_path, workers=1)
    assert len(list((tmp_path / "points").iterdir())) == 2
    assert run_sweep(case, tmp_path).reused == 2 and len(records(tmp_path)) == len(RADII)


def test_many_case_files_make_one_table(tasks, cli, tmp_path):
    (one := tmp_path / "one.toml").write_text(BALL)
    (two := tmp_path / "two.toml").write_text(swept('"ball.radius" = [150, 160]'))
    assert cli("sweep", one, two, "--out", tmp_path).status == 0
    rows = [(row["case"], row["ball.radius (nm)"]) for row in table(tmp_path)]
    assert rows == [(str(one), ""), (str(two), "150"), (str(two), "160")]


def test_another_sweep_in_the_same_folder_keeps_the_table_before_it(tasks, cli, tmp_path):
    def sweep(radii, text=BALL):
        (path := tmp_path / "ball.toml").write_text(swept(f'"ball.radius" = {radii}', text))
        return cli("sweep", path, "--out", tmp_path).err

    assert "kept as" not in sweep([150, 160]) + sweep([150, 160, 170])
    before = (tmp_path / "sweep.csv").read_bytes()
    assert "kept as sweep-earlier-1.csv" in sweep([180])
    assert (tmp_path / "sweep-earlier-1.csv").read_bytes() == before and len(table(tmp_path)) == 1
    assert "kept as sweep-earlier-2.csv" in sweep([180], BALL.replace("silicon", "gold"))


def test_a_sweep_over_materials_shows_no_warning_of_matplotlib(python, tmp_path):
    text = BALL + 'materials.glass.eps = 12\nmaterials."硅".eps = 13\n'
    (path := tmp_path / "ball.toml").write_text(swept('"ball.material" = ["glass", "硅"]', text), "utf-8")
    done = python("-m", "studies", "sweep", path, "--out", tmp_path, "--workers", 1)
    assert done.status == 0 and ".py" not in done.err and "set_params" not in done.err


def test_a_crash_is_recorded_where_there_is_no_sigkill(monkeypatch):
    worker = Worker()
    monkeypatch.setattr(sys, "executable", "false")
    monkeypatch.setattr("studies.sweep.pool.signal", SimpleNamespace(strsignal=signal.strsignal))
    assert worker({"timeout": None})["status"] == "crashed"


def test_any_key_of_a_case_can_be_swept():
    vary = {
        "ball.center.z": "0.3 um",
        "Ball.Material": "silver",
        "materials.silver.poles.0.damping": 0.05,
        "materials.glass.n": 2,
        "background.substrate": "glass",
        "solve.near": "3 eV",
        "solve.m": [[0, 2]],
    }
    text = BALL + 'materials.glass.eps = 2.25\nmaterials.silver.poles = { plasma = "9 eV" }\n'
    entries = ", ".join(f'"{name}" = {json.dumps(value)}' for name, value in vary.items())
    case = parse_case(Points([parse_case(swept(entries, text))])[0].document)
    ball = case.resonator.bodies["ball"]
    assert ball.shape.center == (0, 0, 300) and ball.material.poles[0].damping == 0.05
    assert case.resonator.background.substrate.eps == 4
    assert (case.request.near, case.request.window, case.request.m) == ("3 eV", None, (0, 2))


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"ball.raduis": [1]}, 'Did you mean "radius"'),
        ({"solve": [1]}, "is a table"),
        ({"ball.center": [[0, 0, 1]], "ball.center.z": [2]}, "set the same value"),
        ({"ball.radius": [2e8, 3e8]}, "wavelengths.*No other point is valid"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused_at_once(tasks, tmp_path, vary, message):
    with pytest.raises(InputError, match=message):
        run_sweep(parse_case(BALL), tmp_path, vary)
    assert not tasks


def test_the_tour_of_a_grid_goes_from_neighbour_to_neighbour():
    points = Points(
        [parse_case(swept("ball.radius = [3, 1, 2], ball.center.x = [0, 1], ball.center.y = [2, 1, 0]"))]
    )
    places = np.array([list(points[index].parameters.values()) for index in points.tour()])
    assert len(np.unique(places, axis=0)) == 18 and (np.abs(np.diff(places, axis=0)).sum(axis=1) == 1).all()


def test_a_branch_is_found_again_after_a_gap_and_a_newcomer_starts_its_own():
    def record(*fields):
        prints = [base64.b64encode(np.eye(3, dtype="<c8")[i].tobytes()).decode() for i in fields]
        return {"modes": [{"energy_ev": [1 + i, 0], "m": None} for i in fields], "fingerprints": prints}

    follower = Follower()
    steps = [record(0, 1), record(1, 0), {}, record(2, 1), record(0, 2)]
    assert [follower.branches(step) for step in steps] == [[0, 1], [1, 0], [], [2, 1], [0, 2]]


def test_a_point_keeps_the_key_under_which_the_first_release_stored_it(monkeypatch):
    """A new default in the resolved case would change it, and finished points would be solved again."""
    monkeypatch.setattr("studies.sweep.points._release", lambda: "0.1.0")
    assert Points([parse_case(BALL)])[0].key == "bbcd11bc34bfe4ea45d32e31"
    other = BALL.replace("m = 1", 'm = 1, assembly = "scikit-fem"')
    assert Points([parse_case(other)])[0].key != Points([parse_case(BALL)])[0].key
