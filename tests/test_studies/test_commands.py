"""The small commands, and the files and text that all commands share."""

import csv
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import CLEAN_ENVIRONMENT

from studies import load_case
from studies.runtime import atomic_files as files
from studies.runtime import installation as health

ROOT = Path(__file__).parents[2]
REAL_PETSC = "class PETSc:\n    ScalarType = float\n"


def test_doctor_warns_of_a_real_valued_petsc_and_falls_back_on_scipy(cli, tmp_path, monkeypatch):
    (tmp_path / "petsc4py.py").write_text(REAL_PETSC)
    (tmp_path / "slepc4py.py").write_text("SLEPc = None")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = cli("doctor", "--json", "--strict")
    slepc = next(check for check in done.json["checks"] if check["name"] == "SLEPc")
    assert done.status == 1 and done.json["backend"] == "scipy"
    assert slepc["status"] == "warning" and "real numbers" in slepc["detail"] and "complex" in slepc["remedy"]


def test_doctor_names_the_libraries_that_gmsh_lacks(cli, monkeypatch):
    fault = "OSError: libGLU.so.1: cannot open shared object file"
    monkeypatch.setattr(health, "_probe", lambda code: (False, fault) if "gmsh" in code else (True, "there"))
    done = cli("doctor")
    assert done.status == 1 and fault in done.out and "libglu1-mesa" in done.out


@pytest.mark.parametrize(("flags", "status"), [({"avx2", "fma"}, "hint"), ({"sse3"}, "ok")])
def test_doctor_hints_at_slow_blas_kernels_and_does_not_fail(cli, monkeypatch, flags, status):
    monkeypatch.setattr(health, "_probe", lambda code: (True, "Prescott"))
    monkeypatch.setattr(health, "_processor_flags", lambda: flags)
    monkeypatch.setattr(health, "os", SimpleNamespace(environ={}, cpu_count=lambda: 2))
    done = cli("doctor", "--json")
    blas = next(check for check in done.json["checks"] if check["name"] == "BLAS")
    assert (
        done.status == 0 and blas["status"] == status and ("Haswell" in blas["remedy"]) == (status == "hint")
    )


def test_each_example_is_saved_with_its_data_and_replaces_nothing(cli, tmp_path):
    names = list(cli("example", "--json").json["examples"])
    assert "silicon-rod" in names
    for name in names:
        assert cli("example", name, "--out", tmp_path / name).status == 0
        assert load_case(tmp_path / name / f"{name}.toml").resonator.bodies
    (mine := tmp_path / "silicon-rod.toml").write_text("mine")
    assert cli("example", "silicon-rod", "--out", tmp_path).status == 2 and mine.read_text() == "mine"
    assert 'Did you mean "silicon-rod"?' in cli("example", "silicon-rot").err


def test_a_study_runs_into_its_folder(cli, tmp_path, monkeypatch):
    def run(out):
        print("a table")
        files.write_text(out / "figure.csv", "x")

    name = next(iter(cli("study", "--json").json["studies"]))
    monkeypatch.setitem(sys.modules, f"studies.paper.{name.replace('-', '_')}", SimpleNamespace(run=run))
    monkeypatch.chdir(tmp_path)
    assert cli("study", name, "--json").json["files"] == [f"results/{name}/figure.csv"]
    assert cli("study", "no-such").status == 2


def test_users_text_stays_text(tmp_path):
    files.write_csv(tmp_path / "a.csv", [{"=name": "@SUM(A1)", "value": np.float64(-1.5), "note": 'a,"b"\n'}])
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["'=name", "value", "note"], ["'@SUM(A1)", "-1.5", 'a,"b"\n']]
    names = [files.safe_name(text) for text in ("../a", "a/..", "a", "", "a b", "a_b")]
    assert len(set(names)) == 6 and not any("/" in name or name.startswith(".") for name in names)
    assert json.loads(files.json_text([np.inf, 1 - 2j])) == [None, [1, -2]]


def test_neither_a_closed_pipe_nor_a_hang_up_under_nohup_stops_the_saving(tmp_path):
    (path := tmp_path / "ball.toml").write_text(
        'bodies.ball = { shape = "sphere", radius = 200, material = "silicon" }\n'
        'solve = { window = ["0.8 eV", "0.85 eV"], min_q = 9, m = 1, tolerance = 0.01 }'
    )
    command = ["nohup", sys.executable, "-m", "studies", "solve", path, "--out", tmp_path, "--slice", "xz"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=CLEAN_ENVIRONMENT | {"PYTHONUNBUFFERED": ""}, **pipes) as process:
        process.stdout.close()
        assert any(b"order" in line for line in process.stderr)  # by now Gmsh and PETSc have started
        process.stderr.close()
        process.send_signal(signal.SIGHUP)
    assert process.returncode == 0 and (tmp_path / "fields-1.png").exists()


def test_set_up_without_the_right_to_install_prints_the_line_and_goes_on(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tools := tmp_path / "tools").mkdir()
    stand_ins = {
        "id": "echo 1000",
        "sudo": "exit 1",
        "dpkg-query": "exit 1",
        "apt-get": f"touch {tmp_path}/ran",
    }
    for name, body in stand_ins.items():
        (tools / name).write_text(f"#!/bin/sh\n{body}\n")
        (tools / name).chmod(0o755)
    # With no Python to find, the script ends at the step after the packages.
    environment = {"PATH": f"{tools}:/usr/bin:/bin", "PYTHON": str(tools / "none")}
    done = subprocess.run(
        ["sh", tmp_path / "scripts/setup.sh"], env=environment, capture_output=True, text=True
    )
    (line,) = [line for line in done.stdout.splitlines() if "sudo apt-get" in line]
    assert "python3-slepc4py-complex" in line and "libglu1-mesa" in line and not (tmp_path / "ran").exists()
    assert "going on without them" in done.stdout and "needs Python 3.11" in done.stderr


@pytest.mark.parametrize(
    "arguments", [["solve"], ["solve", "a.toml", "--nope"], ["nope"], ["solve", "no.toml"]]
)
def test_a_wrong_command_line_exits_2(cli, arguments):
    done = cli(*arguments)
    assert (done.status, done.out) == (2, "") and done.err and "Traceback" not in done.err
