"""The command under mpiexec. The tables of references hold its values on two ranks."""

import pytest

from studies import load_modes

pytestmark = pytest.mark.regression

CASE = """
bodies.ball = { shape = "sphere", radius = 200, material = "silicon" }
solve = { window = ["0.7 eV", "0.95 eV"], min_q = 5, m = 1, tolerance = 1e-2 }
sweep.vary."ball.radius" = [190, 195, -1, 200, 205, 210]
"""
FAULT_ON_ONE_RANK = """
import qnm_fem.eigen.refine
from geometry import SolverError
from qnm_fem.parallel.mpi import world
from studies.cli import main

def fail(*arguments):
    raise SolverError("only here")

if world().rank == 1:
    qnm_fem.eigen.refine.search = fail
main()
"""


@pytest.fixture
def path(tmp_path, slepc):
    (path := tmp_path / "ball.toml").write_text(CASE)
    return path


def test_one_rank_prints_and_writes(python, path, tmp_path):
    path.write_text(CASE.replace("1e-2", "1e-9, order = 3"))
    done = python("-m", "studies", "solve", path, "--json", "--out", tmp_path / "out", ranks=2)
    assert done.status == 3 and done.err.count("of order up to 3") == done.err.count("Saved in") == 1
    assert not list((tmp_path / "out").glob(".*")) and (tmp_path / "out/fields-1.png").exists()
    assert load_modes(tmp_path / "out/modes.h5")[0].energy_ev == complex(*done.json["modes"][0]["energy_ev"])


def test_bad_input_is_reported_once(python, path):
    path.write_text(CASE.replace("radius = 200", "raduis = 200"))
    done = python("-m", "studies", "solve", path, ranks=2)
    assert done.status == 2 and done.err.count("Did you mean") == 1


def test_an_error_on_one_rank_ends_all(python, path):
    done = python("-c", FAULT_ON_ONE_RANK, "solve", path, ranks=2, timeout=120)
    assert done.status == 1 and "rank 1: only here" in done.err


def test_a_sweep_on_two_ranks_equals_one_on_a_pool(python, path, tmp_path):
    pool, ranks = (
        python("-m", "studies", "sweep", path, "--json", "--out", tmp_path / str(n), ranks=n) for n in (1, 2)
    )
    assert pool.status == ranks.status == 1 and ranks.json["counts"] == {"ok": 5, "failed": 1}
    for one, other in zip(pool.json["points"], ranks.json["points"], strict=True):
        for a, b in zip(one["modes"], other["modes"], strict=True):
            assert a["energy_ev"] == pytest.approx(b["energy_ev"], rel=1e-9) and a["branch"] == b["branch"]
