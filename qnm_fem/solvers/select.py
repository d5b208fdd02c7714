"""Choose a back end: SLEPc with MUMPS where it loads, or else SciPy's ARPACK with SuperLU."""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from geometry.cad.signals import restore_signals
from geometry.errors import InputError
from qnm_fem.parallel.limits import address_space_problem, check_address_space
from qnm_fem.parallel.mpi import ALONE, Ranks, launched_ranks, world
from qnm_fem.solvers.backend import Backend

# Without these, Open MPI starts a daemon and probes the network for a process that talks to nobody.
_LONE_PROCESS = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
_WHEEL = "dolfinx_solver"
"""Of the package dolfinx-solver-complex. Its PETSc finds MPICH only after this module has loaded that."""


@cache
def slepc_problem() -> str | None:
    """Why the SLEPc back end cannot be used, or None if it can."""
    if problem := address_space_problem("slepc"):
        return problem
    added = {k: v for k, v in _LONE_PROCESS.items() if k not in os.environ} if launched_ranks() == 1 else {}
    os.environ.update(added)
    try:
        if find_spec(_WHEEL):
            import_module(_WHEEL)
        from petsc4py import PETSc
        from slepc4py import SLEPc  # noqa: F401
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        return f"petsc4py and slepc4py do not load ({error})"
    finally:
        for name in added:
            del os.environ[name]
        restore_signals()
    if not np.issubdtype(PETSc.ScalarType, np.complexfloating):
        return "this PETSc is built for real numbers, and QNMs need the complex one"
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return "this PETSc is built without MUMPS"
    return None


def open_backend(name: str = "auto", ranks: Ranks | None = None) -> Backend:
    """A back end for `ranks`, by default all ranks. With SciPy each rank works alone."""
    check_address_space()
    ranks = ranks or world()
    if name != "scipy" and slepc_problem() is None:
        from qnm_fem.solvers.slepc_mumps import SlepcBackend

        return SlepcBackend(ranks)
    if name == "slepc":
        raise InputError(
            f'backend is "slepc", but {slepc_problem()}. Run `qnm-fem doctor`, or set backend = "scipy".'
        )
    from qnm_fem.solvers.arpack_superlu import ScipyBackend

    return ScipyBackend(ALONE)
