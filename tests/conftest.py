import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass

for pool in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(pool, "1")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Open MPI 4 and 5 refuse root, and more ranks than free cores, unless they are told otherwise.
MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
# A copy from before any test starts MPI in this process, which would make a child look like one of its ranks.
CLEAN_ENVIRONMENT = dict(os.environ)


def lacking(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(what)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def report_pictures():
    """Whether a report draws its own pictures. They take seconds, so only its own tests override this."""
    return False


@pytest.fixture
def cli(capsys, monkeypatch, report_pictures):
    """`cli("solve", path, "--json")` runs a command in this process."""
    from studies.cli import run

    for name in () if report_pictures else ("plot_resonator", "plot_field"):
        monkeypatch.setattr(f"studies.report.update.{name}", lambda *arguments, **options: None)

    def call(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture
def browser(tmp_path):
    """Headless Chromium. Skips the test where that is missing. In CI it fails."""
    from browser import Browser

    if not (program := shutil.which("chromium")):
        lacking("chromium is not installed")
    with Browser(program, tmp_path / "profile") as opened:
        yield opened


@pytest.fixture
def no_meshing(monkeypatch):
    """Whatever meshes, and so whatever solves, fails the test."""
    import gmsh

    monkeypatch.setattr(gmsh.model, "add", lambda name: pytest.fail("something was meshed"))


@pytest.fixture(scope="session")
def slepc():
    """Skips the test where SLEPc is missing. In CI it fails."""
    from qnm_fem.solvers.select import slepc_problem

    if problem := slepc_problem():
        lacking(problem)


@pytest.fixture(scope="session")
def python():
    """`python("-m", "studies", "solve", path, ranks=2)` runs a new interpreter, or several under mpiexec."""

    def call(*arguments, ranks=1, timeout=600, env=None, cwd=None):
        launcher = []
        if ranks > 1:
            if not shutil.which("mpiexec"):
                lacking("there is no mpiexec")
            launcher = ["mpiexec", "-n", str(ranks)]
        environment = CLEAN_ENVIRONMENT | (MPI_ENVIRONMENT if launcher else {}) | (env or {})
        command = [*launcher, sys.executable, *map(str, arguments)]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, env=environment, cwd=cwd, text=True, **pipes) as process:
            try:
                out, err = process.communicate(timeout=timeout)
            except BaseException:
                process.terminate()  # mpiexec passes this on to its ranks, which a kill would leave behind
                raise
        return Outcome(process.returncode, out, err)

    return call
