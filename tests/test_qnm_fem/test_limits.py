"""The limits of containers, batch jobs and launchers, on made-up control groups."""

import sys
from types import SimpleNamespace

import pytest

from geometry import InputError
from qnm_fem.parallel import limits
from qnm_fem.parallel.mpi import world

V2 = {
    "proc/self/cgroup": "0::/job/step/task\n",
    "sys/fs/cgroup/job/memory.max": "300000000",
    "sys/fs/cgroup/job/step/memory.max": "max",
    "sys/fs/cgroup/job/cpu.max": "800000 100000",
    "sys/fs/cgroup/job/step/cpu.max": "300000 100000",
    "sys/fs/cgroup/job/step/task/cpu.max": "max 100000",
}
V1 = {
    "proc/self/cgroup": "5:memory:/slurm/job:7/step\n3:cpu,cpuacct:/docker/abc\n1:name=systemd:/\n0::/\n",
    "sys/fs/cgroup/memory/slurm/job:7/memory.limit_in_bytes": "300000000",
    "sys/fs/cgroup/memory/slurm/job:7/step/memory.limit_in_bytes": "9223372036854771712",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "300000",
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/cpu/docker/cpu.cfs_quota_us": "-1",
}
CASE = """
bodies.ball = { shape = "sphere", radius = 200, material = "silicon" }
solve = { window = ["0.7 eV", "0.9 eV"], min_q = 5, m = 1, tolerance = 0.01 }
"""


@pytest.mark.parametrize("files", [V1, V2])
def test_the_tightest_of_nested_control_groups_holds(files, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_bound_cores", lambda: 64)
    assert limits.usable_cores() == 64 and limits.free_gb() > 0.3
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (limits.usable_cores(), limits.free_gb()) == (3, 0.3)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
@pytest.mark.parametrize(("gb", "status", "words"), [(0.9, 2, "ulimit -v"), (1.4, 0, "SciPy")])
def test_under_a_ulimit_a_solve_runs_or_is_refused(python, tmp_path, gb, status, words):
    (path := tmp_path / "ball.toml").write_text(CASE)
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_AS, ({int(gb * 1e9)},) * 2)"
    done = python("-c", f"{limit}; from studies.cli import main; main()", "solve", path, timeout=120)
    assert done.status == status and words in done.out + done.err


def test_tasks_that_mpi_does_not_see_stop(cli, tmp_path, monkeypatch, no_meshing):
    alone = SimpleNamespace(COMM_WORLD=SimpleNamespace(size=1))
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=alone))
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "32")
    with pytest.raises(InputError, match="32 tasks"):
        world()
    (path := tmp_path / "ball.toml").write_text(CASE + 'sweep.vary."ball.radius" = [190, 200]')
    for command in ("solve", "sweep"):
        done = cli(command, path, "--out", tmp_path)
        assert done.status == 2 and "srun --mpi=pmix" in done.err
