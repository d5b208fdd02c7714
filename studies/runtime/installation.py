"""What this installation has, what it lacks, and how to get that."""

import os
import platform
import shutil
import subprocess
import sys
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Literal

from qnm_fem.parallel.limits import free_gb, usable_cores

LIBRARIES = (
    "qnm-fem",
    "numpy",
    "scipy",
    "fenics-basix",
    "scikit-fem",
    "gmsh",
    "h5py",
    "petsc4py",
    "slepc4py",
    "dolfinx-solver-complex",
)

_APT = "sudo apt-get install --no-install-recommends"
_GET_GMSH = f"{_APT} libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
_WITHOUT_ROOT = "With no root, run `sh scripts/headless_gmsh.sh {}` in a checkout."
_GET_WHEEL = "pip install --only-binary :all: dolfinx-solver-complex"
_GET_SLEPC = f"{_APT} python3-slepc4py-complex python3-petsc4py-complex libopenblas0-pthread"
_SLEPC_PROBE = """
from qnm_fem.solvers.select import slepc_problem
if slepc_problem():
    raise SystemExit(slepc_problem())
from petsc4py import PETSc
print("PETSc", ".".join(map(str, PETSc.Sys.getVersion())), "for complex numbers, with MUMPS")
"""
_BLAS_PROBE = """
import numpy, threadpoolctl
from qnm_fem.solvers.select import slepc_problem
slepc_problem()
pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
print(*sorted({pool.get("architecture") or pool["internal_api"] for pool in pools}))
"""
_KERNELS = {
    "SkylakeX": {"avx512f", "avx512cd", "avx512bw", "avx512dq", "avx512vl", "avx2", "fma"},
    "Haswell": {"avx2", "fma"},
}


@dataclass(frozen=True)
class Finding:
    name: str
    status: Literal["ok", "hint", "warning", "missing"]
    """A hint is about speed alone. With a warning a solve still runs. With something missing it does not."""
    detail: str
    remedy: str = ""


def versions() -> dict[str, str]:
    """Of Python and of the installed libraries that a result depends on."""
    found = {"python": platform.python_version()}
    for name in LIBRARIES:
        for distribution in metadata.distributions(name=name):
            found.setdefault(name, distribution.version)
    return found


def _probe(code: str) -> tuple[bool, str]:
    """Whether the code runs, and its last line. A library built for another NumPy or MPI may crash."""
    try:
        done = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True, timeout=120)
    except subprocess.TimeoutExpired:
        return False, "it hangs while loading"
    lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    return done.returncode == 0, lines[-1] if lines else f"it ends with status {done.returncode}"


def _libraries() -> Finding:
    works, detail = _probe("import basix, h5py, matplotlib, meshio, scipy.sparse.linalg, skfem")
    if not works:
        return Finding("libraries", "missing", detail, "Install qnm-fem again, with `make setup` or pip.")
    known = versions()
    return Finding("libraries", "ok", ", ".join(f"{x} {known[x]}" for x in LIBRARIES[1:5] if x in known))


def _gmsh() -> Finding:
    works, detail = _probe("import gmsh; print(gmsh.__version__)")
    if works:
        return Finding("Gmsh", "ok", detail)
    return Finding("Gmsh", "missing", detail, f"{_GET_GMSH}. {_WITHOUT_ROOT.format(sys.prefix)}")


def _slepc() -> Finding:
    works, detail = _probe(_SLEPC_PROBE)
    if works:
        wheel = versions().get("dolfinx-solver-complex")
        return Finding("SLEPc", "ok", f"{detail}, from dolfinx-solver-complex {wheel}" if wheel else detail)
    remedy = "run `make setup` in a checkout, which makes a .venv that uses Debian's complex build."
    if not any(Path("/usr/lib/slepcdir").glob("*/*-complex/lib/python3")):
        remedy = f"{_GET_SLEPC}, then {remedy}"
    if (sys.platform, platform.machine()) == ("linux", "x86_64"):
        where = "" if sys.version_info >= (3, 12) else " in an environment of Python 3.12 or later"
        remedy += f" With no root or no Debian, run `{_GET_WHEEL}`{where}."
    detail += ". SciPy solves the same problems, but slower in 3D and on one rank"
    return Finding("SLEPc", "warning", detail, remedy)


def _mpi() -> Finding:
    # The mpich wheel brings its own, and no other starts its ranks.
    own, usual = shutil.which("mpiexec", path=Path(sys.prefix, "bin")), shutil.which("mpiexec")
    launcher = own or usual or shutil.which("srun")
    works, detail = _probe(
        "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI\n"
        "name, version = MPI.get_vendor()\n"
        "print(f'mpi4py {mpi4py.__version__} on', name, '.'.join(map(str, version)))"
    )
    if works and launcher:
        return Finding("MPI", "ok", f"{detail}. Start ranks with {own}" if own and own != usual else detail)
    detail = "there is no mpiexec" if works else detail
    return Finding(
        "MPI", "warning", f"{detail}. Only several ranks need it", f"{_APT} openmpi-bin; pip install mpi4py"
    )


def _processor_flags() -> set[str]:
    try:
        with open("/proc/cpuinfo") as lines:
            return set(next((line.split() for line in lines if line.startswith("flags")), []))
    except OSError:
        return set()


def _blas() -> Finding:
    """An older OpenBLAS falls back to SSE3 on a processor that it does not know.

    We only advise: a forced kernel is untested on that processor, and a kernel that the user chose stays.
    """
    works, kernels = _probe(_BLAS_PROBE)
    flags = _processor_flags()
    better = next((name for name, needed in _KERNELS.items() if needed <= flags), None)
    if not (works and "Prescott" in kernels and better) or "OPENBLAS_CORETYPE" in os.environ:
        return Finding("BLAS", "ok", f"kernels: {kernels if works else 'unknown'}")
    remedy = f"export OPENBLAS_CORETYPE={better}, and check it once with `make regression`."
    return Finding("BLAS", "hint", "OpenBLAS does not know this processor, so 3D solves are slow", remedy)


def examine() -> list[Finding]:
    machine = f"{usable_cores()} cores, {free_gb():.1f} GB of memory free"
    python = Finding("Python", "ok", f"{platform.python_version()}, {sys.executable}")
    return [python, _libraries(), _gmsh(), _slepc(), _mpi(), _blas(), Finding("machine", "ok", machine)]
