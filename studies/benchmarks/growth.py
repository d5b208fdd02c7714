"""How the time and memory of one discretisation grow with its unknowns, and on two ranks."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from qnm_fem import Request
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.refinement.levels import Plan
from qnm_fem.solvers.memory_estimate import needed_gb
from qnm_fem.solvers.select import open_backend
from qnm_fem.solvers.window_search import regions_around, search
from studies.benchmarks.cases import CASES
from studies.runtime.atomic_files import write_csv

RUNS = [
    ("silicon sphere", 0.25, 1),
    ("silicon sphere", 0.075, 1),
    ("silicon sphere, whole", 1.0, 1),
    ("silicon sphere, whole", 1.0, 2),
    ("silicon sphere, whole", 0.6, 1),
    ("silicon sphere, whole", 0.6, 2),
    ("silicon sphere, whole", 0.38, 1),
]
"""A case, the factor on its mesh sizes, and the ranks."""


def measure(name: str, size: float) -> None:
    """Mesh, assemble, factor once and find the case's mode at order 4. Prints one row as JSON."""
    case, backend = CASES[name], open_backend("slepc")
    resonator = case.resonator
    (patch,) = regions_around(np.array([case.reference]), 0.01)
    start = time.perf_counter()
    plan = Plan(resonator, Request(**case.request), patch, backend.ranks)
    level = next(level for level in plan.levels if level.order == 4)._replace(size=size)
    space = plan.space(plan.classes[0].formulation, level)
    with one_blas_thread():
        operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, backend.ranks)
        assembled = time.perf_counter()
        found = search(operator, backend, patch, np.empty(0, dtype=complex))
    peaks = backend.ranks.join(np.array([resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]))
    row = {
        "case": name,
        "ranks": backend.ranks.size,
        "unknowns": space.size,
        "error": float(np.abs(found.energies / case.reference - 1).max()),
        "mesh and assembly (s)": assembled - start,
        "factorising and solving (s)": time.perf_counter() - assembled,
        "peak memory of a rank (GB)": float(peaks.max()),
        "estimate for all ranks (GB)": needed_gb(space, backend.name, backend.ranks.size),
    }
    if backend.ranks.rank == 0:
        print(json.dumps(row))


def run(out: Path) -> None:
    rows = []
    for name, size, ranks in RUNS:
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, sys.executable, "-m", __name__, name, str(size)]
        rows.append(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
    write_csv(out / "growth.csv", rows)


if __name__ == "__main__":
    measure(sys.argv[1], float(sys.argv[2]))
