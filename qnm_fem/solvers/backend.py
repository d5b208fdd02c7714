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


class Backend(Protocol):
    name: str
    ranks: Ranks

    def factor(self, matrix: Any) -> Step:
        """Factor a `Symmetric`. The result solves for this rank's rows, until the next call of `factor`."""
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
