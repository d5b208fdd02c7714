"""ARPACK and SuperLU, which come with every installation."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from geometry.arrays import ComplexArray
from geometry.cad.signals import interruptible
from geometry.errors import OutOfMemory, SolverError
from qnm_fem.fem.assembly import SparseMatrix
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.solvers.backend import KRYLOV_TOLERANCE, Dominant, Solve, Step, with_tied_walls

# These numbers are choices.
_PIVOT_THRESHOLD = 1e-5
"""A higher one takes the gradients' small pivots off the diagonal, at a great cost in fill."""
_SPARE_VECTORS = 24
"""Of the Krylov basis, beyond twice the number of eigenvalues."""
_FIRST_COUNT = 4
_ROUGH, _ROUGHEST = 1e-2, 0.2
"""ARPACK's tolerances while the eigenvalues are only counted."""
_WITHIN_ROUGH, _CLEAR_OF_ROUGHEST = 0.97, 0.3
"""Margins about the disc's rim, for eigenvalues that are known only so well: a factor, and a logarithm."""


class ScipyBackend:
    name = "scipy"

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def factor(self, matrix: SparseMatrix) -> Solve:
        whole = matrix.to_scipy() if matrix.condition is None else matrix.to_factor(whole=True)
        # Graded cells spread the diagonal over many decades, which would force pivots off it.
        scale = 1 / np.sqrt(abs(whole.diagonal()))
        scaled = (sparse.diags_array(scale) @ whole @ sparse.diags_array(scale)).tocsc()
        try:
            factors = interruptible(linalg.splu)(
                scaled,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=_PIVOT_THRESHOLD,
                options={"SymmetricMode": True},
            )
        except (RuntimeError, MemoryError, SystemError) as error:
            raise (SolverError if "singular" in str(error) else OutOfMemory)(
                f"SuperLU could not factor {whole.shape[0]} unknowns: {str(error) or 'out of memory'}. "
                "Install SLEPc and MUMPS (see `qnm-fem doctor`), or loosen the tolerance."
            ) from None

        def solve(source: ComplexArray, transposed: bool = False) -> ComplexArray:
            return scale * factors.solve(scale * source, "T" if transposed else "N")

        return with_tied_walls(solve, matrix)

    def dominant(
        self,
        step: Step,
        start: ComplexArray,
        least: float,
        max_steps: int,
        tolerance: float = KRYLOV_TOLERANCE,
    ) -> Dominant:
        operator = linalg.LinearOperator((len(start),) * 2, matvec=step, dtype=complex)

        def largest(count: int, accuracy: float) -> tuple[Any, Any, bool]:
            basis = min(2 * count + _SPARE_VECTORS, len(start))
            try:
                found = linalg.eigs(
                    operator, count, v0=start, ncv=basis, tol=accuracy, maxiter=max_steps // basis + 2
                )
            except linalg.ArpackNoConvergence as partial:
                return partial.eigenvalues, partial.eigenvectors, False
            return found[0], found[1], True

        # ARPACK must be told how many to find, and stalls on one inside a cluster. So count roughly first.
        count, most = _FIRST_COUNT, min(max_steps // 3, len(start) - 3)
        while True:
            count = min(count, most)
            values, _, complete = largest(count, _ROUGH)
            if not complete:
                # A cluster well outside the disc need not be resolved.
                values, _, complete = largest(count, _ROUGHEST)
                complete &= bool((abs(np.log(abs(values) / least)) > _CLEAR_OF_ROUGHEST).all())
            wanted = int((abs(values) > _WITHIN_ROUGH * least).sum())
            if wanted < count or count == most:
                complete &= wanted < count
                break
            count *= 2
        if wanted == 0:
            return Dominant(np.empty(0, dtype=complex), np.empty((len(start), 0), dtype=complex), complete)
        values, vectors, converged = largest(wanted, tolerance)
        keep = abs(values) > least
        return Dominant(values[keep], vectors[:, keep], complete and converged)

    def close(self) -> None:
        """SuperLU's factors go with the function that `factor` returned."""
