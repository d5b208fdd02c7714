"""What a back end does: it factors a sparse matrix, and finds the largest eigenvalues of a linear map."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from geometry.arrays import ComplexArray
from qnm_fem.parallel.mpi import Ranks

Step = Callable[[ComplexArray], ComplexArray]
KRYLOV_TOLERANCE = 1e-7
"""Of the eigenvectors. A Rayleigh quotient then squares it for the eigenvalues."""


class Dominant(NamedTuple):
    values: ComplexArray
    vectors: ComplexArray
    complete: bool
    """False if the work ran out before every wanted eigenvalue had converged."""


class Solve(Protocol):
    def __call__(self, source: ComplexArray, transposed: bool = False) -> ComplexArray:
        """This rank's rows of T⁻¹ source, or of T⁻ᵀ source."""
        ...


def with_tied_walls(solve: Solve, matrix: Any) -> Solve:
    """From the solve with `matrix.to_factor` to one whose vectors have both of each pair of walls."""
    if matrix.condition is None:
        return solve
    conditions = matrix.condition, matrix.condition.reversed()
    ranks, rows = matrix.pattern.ranks, matrix.pattern.rows

    def tied(source: ComplexArray, transposed: bool = False) -> ComplexArray:
        condition = conditions[transposed]
        field = solve(condition.gathered(ranks.join(source))[rows], transposed)
        return condition.spread(ranks.join(field))[rows]

    return tied


class Backend(Protocol):
    name: str
    ranks: Ranks

    def factor(self, matrix: Any) -> Solve:
        """Factor a `SparseMatrix`. The result holds until the next call of `factor`."""
        ...

    def dominant(
        self,
        step: Step,
        start: ComplexArray,
        least: float,
        max_steps: int,
        tolerance: float = KRYLOV_TOLERANCE,
    ) -> Dominant:
        """The eigenpairs of a linear map whose eigenvalues exceed `least` in size."""
        ...

    def close(self) -> None:
        """Free the factors."""
        ...
