"""SLEPc's Krylov–Schur on a shell, and MUMPS's LDLᵀ or LU, on one rank or many."""

import ctypes
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc as _PETSc
from slepc4py import SLEPc as _SLEPc

from geometry.arrays import ComplexArray
from geometry.cad.signals import interruptible, interrupts_deferred, is_abandoned
from geometry.errors import OutOfMemory, SolverError
from qnm_fem.fem.assembly import SparseMatrix
from qnm_fem.fem.numbering import Pattern
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.parallel.threads import factoring_threads
from qnm_fem.solvers.backend import KRYLOV_TOLERANCE, Dominant, Solve, Step, with_tied_walls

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
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
"""Values of MUMPS's status INFOG(1)."""
_PETSC_OUT_OF_MEMORY = 55
_SPARE_SPACE = "mat_mumps_icntl_14"
_MORE_SPACE = (100, 400)
"""Percent of spare working space in further tries."""
_SLOW_ENTRIES = 1_000_000
"""A matrix with fewer entries is factored in about a second, which Ctrl-C can wait for. A choice."""
_LARGEST_DOUBT = 0.2
"""The most by which a Ritz value that has not converged is taken to be too small. A choice."""
_ACTIVE_VECTORS = ((8, 20), (25, 14), (np.inf, 10))
"""Pairs of a bound on |shift| / radius, and the steps between restarts.

A choice: the search can stop only at a restart, and a small disc needs few steps.
"""
_SHORT_TRY, _ACTIVE_IN_A_CROWD = 40, 110
"""Below each Rayleigh anomaly lies a row of close eigenvalues, which frequent restarts never resolve. So in a
lattice, a search that takes more than about twice the first number of steps starts again with the second
between restarts. A disc with 64 eigenvalues then took 244 steps, where restarts after 20 found 25 in 358."""

_left_running: list[Any] = []
"""What a factorisation that Ctrl-C left behind still works on, and must not be freed."""


class _Shell:
    """The linear map, for SLEPc. An exception that passed through SLEPc would leave its vectors locked."""

    def __init__(self, step: Step, ranks: Ranks, interrupts: list[Any]) -> None:
        self.step, self.ranks, self.interrupts = step, ranks, interrupts
        self.failure: BaseException | None = None

    @property
    def has_ended(self) -> bool:
        return bool(self.failure or self.interrupts)

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        if not self.has_ended:
            try:
                y.array[:] = self.step(x.array_r)
                return
            except BaseException as error:
                self.failure = error
        if self.ranks.size > 1:
            raise self.failure or KeyboardInterrupt  # the other ranks go on, so no common stop is possible
        # A map that costs nothing takes SLEPc to its next restart, where it can stop.
        y.array[:] = np.roll(x.array_r, 1)


@cache
def _set_up_without_gil() -> Any:
    """PETSc's PCSetUp, or None. petsc4py's call of it holds the GIL, so that Ctrl-C would have to wait."""
    with suppress(OSError, AttributeError):
        return ctypes.CDLL(PETSc.__file__).PCSetUp
    return None


def _factorise(solver: Any, slow: bool) -> int | str:
    """MUMPS's status, or else words for PETSc's."""
    try:
        if slow and (set_up := _set_up_without_gil()):
            if code := interruptible(set_up)(ctypes.c_void_p(solver.handle)):
                raise PETSc.Error(code)
        else:
            solver.setUp()
        return int(solver.getFactorMatrix().getMumpsInfog(1))
    except PETSc.Error as error:
        with suppress(PETSc.Error):
            if (status := int(solver.getFactorMatrix().getMumpsInfog(1))) < 0:
                return status
        return f"PETSc error {error.ierr}"


class SlepcBackend:
    name = "slepc"

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self._comm = ranks, PETSc.COMM_WORLD if ranks.size > 1 else PETSc.COMM_SELF
        self._pattern: Pattern | None = None
        self._is_symmetric, self._is_lattice, self._is_crowded = True, False, False
        self._objects: list[Any] = []
        self._spare: int | None = None
        """The working space that a retry needed, and that later matrices get at once."""
        options = PETSc.Options(_PREFIX)
        for key, value in _MUMPS.items():
            if not options.hasName(f"mat_mumps_{key}"):
                options[f"mat_mumps_{key}"] = value

    def factor(self, matrix: SparseMatrix) -> Solve:
        is_symmetric = matrix.is_symmetric
        self._is_lattice, self._is_crowded = matrix.pattern.numbering.ties.shifts.shape[1] > 0, False
        rows = matrix.to_factor(whole=not is_symmetric)
        csr = rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False)
        if matrix.pattern is self._pattern and is_symmetric == self._is_symmetric:
            # The same pattern keeps its symbolic factorisation.
            self._objects[0].setValuesCSR(*csr, rows.data)
            self._objects[0].assemble()
        else:
            self.close()
            self._is_symmetric = is_symmetric
            petsc = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=(*csr, rows.data), comm=self._comm)
            if is_symmetric:
                petsc.setOption(PETSc.Mat.Option.SYMMETRIC, True)  # MUMPS reads the upper triangle only
                petsc.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._objects = [petsc, self._new_solver(petsc), *petsc.createVecs()]
            self._pattern = matrix.pattern
        with factoring_threads(rows.nnz, self.ranks.size):
            self._set_up(rows.shape[1], slow=self.ranks.size == 1 and rows.nnz >= _SLOW_ENTRIES)
        _, solver, x, y = self._objects

        def solve(source: ComplexArray, transposed: bool = False) -> ComplexArray:
            x.array[:] = source
            (solver.applyTranspose if transposed and not is_symmetric else solver.apply)(x, y)
            return y.array_r.copy()

        return with_tied_walls(solve, matrix)

    def _new_solver(self, petsc: Any) -> Any:
        solver = PETSc.PC().create(self._comm)
        solver.setOptionsPrefix(_PREFIX)
        solver.setOperators(petsc)
        solver.setType("cholesky" if self._is_symmetric else "lu")
        solver.setFactorSolverType("mumps")
        return solver

    def _set_up(self, unknowns: int, slow: bool) -> None:
        petsc, options = self._objects[0], PETSc.Options(_PREFIX)
        usual = options.getInt(_SPARE_SPACE)
        while True:
            spare = self._spare or usual
            self._objects[1].setOperators(petsc)
            options[_SPARE_SPACE] = spare
            try:
                status = _factorise(self._objects[1], slow)
            finally:
                if is_abandoned():
                    _left_running.append(self._objects)
                else:
                    options[_SPARE_SPACE] = usual
            if isinstance(status, int) and status >= 0:
                return
            if status not in _OUT_OF_SPACE or spare >= _MORE_SPACE[-1]:
                break
            self._spare = next(more for more in _MORE_SPACE if more > spare)
            # PETSc never factors again with a solver that has failed.
            self._objects[1].destroy()
            self._objects[1] = self._new_solver(petsc)
        self.close()
        failed = f"MUMPS could not factor {unknowns} unknowns (status {status})"
        if status in _SINGULAR:
            raise SolverError(f"{failed}: the matrix is singular. Move the frequency a little.")
        if status in (*_OUT_OF_MEMORY, f"PETSc error {_PETSC_OUT_OF_MEMORY}"):
            raise OutOfMemory(
                f"{failed}: memory ran out. Loosen the tolerance, use symmetry, or get more memory."
            )
        raise SolverError(f'{failed}. Check PETSC_OPTIONS if you set it, or try backend = "scipy".')

    def dominant(
        self,
        step: Step,
        start: ComplexArray,
        least: float,
        max_steps: int,
        tolerance: float = KRYLOV_TOLERANCE,
    ) -> Dominant:
        with interrupts_deferred() as interrupts:
            linear_map = _Shell(step, self.ranks, interrupts)
            try:
                found = self._krylov_schur(linear_map, start, least, max_steps, tolerance)
                if self._is_lattice and not (found.complete or self._is_crowded or linear_map.has_ended):
                    self._is_crowded = True
                    found = self._krylov_schur(linear_map, start, least, max_steps, tolerance)
            except PETSc.Error as error:
                if linear_map.failure is None:
                    kind = OutOfMemory if error.ierr == _PETSC_OUT_OF_MEMORY else SolverError
                    raise kind(f'SLEPc failed (error {error.ierr}). Try backend = "scipy".') from error
            finally:
                # Its traceback holds PETSc's objects, which hold the map: a cycle that Python cannot free.
                failure, linear_map.failure = linear_map.failure, None
            if failure is not None:
                raise failure
        return found

    def _krylov_schur(
        self, linear_map: _Shell, start: ComplexArray, least: float, max_steps: int, tolerance: float
    ) -> Dominant:
        size = len(start), int(self.ranks.total(len(start)))
        shell = PETSc.Mat().createPython((size, size), linear_map, comm=self._comm)
        shell.setUp()
        vector = shell.createVecRight()
        vector.array[:] = start
        eps = SLEPc.EPS().create(self._comm)
        complete = False

        def watch(_: Any, restarts: int, converged: int, values: Any, errors: Any) -> None:
            nonlocal complete
            left, error = np.abs(values[converged:]), np.array(errors[converged:])
            if complete and converged and len(left) > 1:
                # Rounding brings up further copies of a multiple eigenvalue, such as a zero of ε.
                gap = np.abs(np.array(values[:converged]) - values[converged]).min()
                if gap < left[0] * min(error[0], _LARGEST_DOUBT):
                    return
            complete = bool(len(left) == 0 or left[0] * (1 + min(error[0], _LARGEST_DOUBT)) < least)

        try:
            most = min(max_steps // 3, size[1] - 1)
            active = next(steps for bound, steps in _ACTIVE_VECTORS if least < bound)
            active = min(_ACTIVE_IN_A_CROWD if self._is_crowded else active, most)
            steps = min(_SHORT_TRY, max_steps) if self._is_lattice and not self._is_crowded else max_steps
            eps.setOperators(shell)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            eps.setDimensions(nev=most, ncv=min(most + active, size[1]), mpd=active)
            eps.setTolerances(tolerance, 2 * steps // active + self._is_lattice * 2)
            eps.setInitialSpace([vector])
            eps.setMonitor(watch)

            def stop(_: Any, restarts: int, max_restarts: int, converged: int, wanted: int) -> int:
                if complete or linear_map.has_ended or converged >= wanted or restarts >= max_restarts:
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
        finally:
            for item in (eps, vector, shell):
                with suppress(PETSc.Error):  # it would hide the failure that caused it
                    item.destroy()
        return Dominant(values[wanted], vectors, complete and not linear_map.has_ended)

    def close(self) -> None:
        for item in () if is_abandoned() else reversed(self._objects):
            item.destroy()
        self._objects, self._pattern = [], None
