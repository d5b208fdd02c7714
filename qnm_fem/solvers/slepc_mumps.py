"""SLEPc's Krylov–Schur on a shell, and MUMPS's LDLᵀ, on one rank or many."""

from typing import Any

import numpy as np
from petsc4py import PETSc as _PETSc
from slepc4py import SLEPc as _SLEPc

from geometry.arrays import ComplexArray
from geometry.errors import SolverError
from qnm_fem.fem.assembly import Symmetric
from qnm_fem.fem.numbering import Pattern
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.parallel.threads import factoring_threads
from qnm_fem.solvers.backend import KRYLOV_TOLERANCE, Dominant, Step

PETSc: Any = _PETSc
SLEPc: Any = _SLEPc

_PREFIX = "qnm_"
_MUMPS = {
    "icntl_7": 7,  # the ordering
    "icntl_14": 30,  # percent of spare working space
    "icntl_20": 0,  # one right-hand side on the host: the distributed one fails on ranks without rows
    "cntl_1": 1e-5,  # a higher pivot threshold delays the gradients' small pivots, at a great cost in fill
}
_OUT_OF_SPACE = (-8, -9, -14, -15, -17, -20)
_SINGULAR = (-6, -10)
"""Values of MUMPS's status INFOG(1)."""
_MORE_SPACE = (100, 400)
"""Percent of spare working space in further tries."""
_LARGEST_DOUBT = 0.2
"""The most by which a Ritz value that has not converged is taken to be too small. A choice."""
_ACTIVE_VECTORS = ((8, 20), (25, 14), (np.inf, 10))
"""Pairs of a bound on |shift| / radius, and the steps between restarts.

A choice: the search can stop only at a restart, and a small disc needs few steps.
"""


class _Shell:
    def __init__(self, step: Step) -> None:
        self.step = step

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array[:] = self.step(x.array_r)


class SlepcBackend:
    name = "slepc"

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self._comm = ranks, PETSc.COMM_WORLD if ranks.size > 1 else PETSc.COMM_SELF
        self._pattern: Pattern | None = None
        self._objects: list[Any] = []
        options = PETSc.Options(_PREFIX)
        for key, value in _MUMPS.items():
            if not options.hasName(f"mat_mumps_{key}"):
                options[f"mat_mumps_{key}"] = value

    def factor(self, matrix: Symmetric) -> Step:
        upper = matrix.upper
        csr = upper.indptr.astype(PETSc.IntType, copy=False), upper.indices.astype(PETSc.IntType, copy=False)
        if matrix.pattern is self._pattern:
            # The same pattern keeps its symbolic factorisation.
            self._objects[0].setValuesCSR(*csr, upper.data)
            self._objects[0].assemble()
        else:
            self.close()
            sizes = upper.shape, upper.shape
            petsc = PETSc.Mat().createAIJ(sizes, csr=(*csr, upper.data), comm=self._comm)
            petsc.setOption(PETSc.Mat.Option.SYMMETRIC, True)  # MUMPS reads the upper triangle only
            petsc.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            solver = PETSc.PC().create(self._comm)
            solver.setOptionsPrefix(_PREFIX)
            solver.setOperators(petsc)
            solver.setType("cholesky")
            solver.setFactorSolverType("mumps")
            self._objects, self._pattern = [petsc, solver, *petsc.createVecs()], matrix.pattern
        petsc, solver, x, y = self._objects
        with factoring_threads(upper.nnz, self.ranks.size):
            self._set_up(solver, petsc, upper.shape[1])

        def solve(source: ComplexArray) -> ComplexArray:
            x.array[:] = source
            solver.apply(x, y)
            return y.array_r.copy()

        return solve

    def _set_up(self, solver: Any, petsc: Any, unknowns: int) -> None:
        solver.setOperators(petsc)
        for spare in (*_MORE_SPACE, None):
            try:
                solver.setUp()
                status = solver.getFactorMatrix().getMumpsInfog(1)
            except PETSc.Error as error:
                status = f"PETSc error {error.ierr}"
            if isinstance(status, int) and status >= 0:
                return
            if status not in _OUT_OF_SPACE or spare is None:
                break
            solver.getFactorMatrix().setMumpsIcntl(14, spare)
            petsc.scale(1.0 + 1e-16j)  # marks the matrix as changed
        self.close()
        cause, remedy = (
            ("the matrix is singular", "Move the frequency a little.")
            if status in _SINGULAR
            else ("most likely memory ran out", "Loosen the tolerance, use symmetry, or run on more memory.")
        )
        raise SolverError(f"MUMPS could not factor {unknowns} unknowns (status {status}): {cause}. {remedy}")

    def dominant(self, step: Step, start: ComplexArray, least: float, max_steps: int) -> Dominant:
        size = len(start), int(self.ranks.total(len(start)))
        shell = PETSc.Mat().createPython((size, size), _Shell(step), comm=self._comm)
        shell.setUp()
        vector = shell.createVecRight()
        vector.array[:] = start
        eps = SLEPc.EPS().create(self._comm)
        complete = False

        def watch(_: Any, restarts: int, converged: int, values: Any, errors: Any) -> None:
            nonlocal complete
            left, error = np.abs(values[converged:]), np.array(errors[converged:])
            complete = bool(len(left) == 0 or left[0] * (1 + min(error[0], _LARGEST_DOUBT)) < least)

        try:
            most = min(max_steps // 3, size[1] - 1)
            active = next(steps for bound, steps in _ACTIVE_VECTORS if least < bound)
            active = min(active, most)
            eps.setOperators(shell)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            eps.setDimensions(nev=most, ncv=min(most + active, size[1]), mpd=active)
            eps.setTolerances(KRYLOV_TOLERANCE, 2 * max_steps // active)
            eps.setInitialSpace([vector])
            eps.setMonitor(watch)

            def stop(_: Any, restarts: int, max_restarts: int, converged: int, wanted: int) -> int:
                if complete or converged >= wanted or restarts >= max_restarts:
                    return SLEPc.EPS.ConvergedReason.CONVERGED_USER
                return SLEPc.EPS.ConvergedReason.CONVERGED_ITERATING

            eps.setStoppingTest(stop)
            eps.solve()
            values = np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())], dtype=complex)
            wanted = np.flatnonzero(abs(values) > least)
            vectors = np.empty((len(start), len(wanted)), dtype=complex)
            for column, index in enumerate(wanted):
                eps.getEigenvector(int(index), vector)
                vectors[:, column] = vector.array_r
        except PETSc.Error as error:
            raise SolverError(f'SLEPc failed (error {error.ierr}). Try backend = "scipy".') from error
        finally:
            for item in (eps, vector, shell):
                item.destroy()
        return Dominant(values[wanted], vectors, complete)

    def close(self) -> None:
        for item in reversed(self._objects):
            item.destroy()
        self._objects, self._pattern = [], None
