"""The MPI ranks that share one solve. Outside mpiexec there is one, and MPI is never imported."""

import os
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np

from geometry.errors import InputError, QnmError

T = TypeVar("T")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


@dataclass(frozen=True)
class Ranks:
    comm: Any = None

    @property
    def rank(self) -> int:
        return self.comm.rank if self.comm else 0

    @property
    def size(self) -> int:
        return self.comm.size if self.comm else 1

    @property
    def neighbours(self) -> int:
        """How many ranks share this rank's machine, itself included."""
        return self.comm.allgather(platform.node()).count(platform.node()) if self.comm else 1

    def total(self, values: Any) -> Any:
        """The sum of an array over the ranks, on each of them."""
        if not self.comm:
            return values
        local = np.array(values, order="C")
        result = np.empty_like(local)
        self.comm.Allreduce(local, result)
        return result

    def join(self, part: Any) -> Any:
        """The ranks' parts of an array end to end, on each of them."""
        return np.concatenate(self.comm.allgather(part)) if self.comm else part

    def from_first(self, work: Callable[[], T]) -> T:
        """What `work` returns or raises on rank 0, on every rank."""
        if not self.comm:
            return work()
        try:
            outcome: Any = work() if self.rank == 0 else None
        except QnmError as error:
            outcome = error
        if isinstance(outcome := self.comm.bcast(outcome), QnmError):
            raise outcome
        return outcome

    def abort(self, code: int) -> NoReturn:
        """End every rank."""
        if self.comm:
            self.comm.Abort(code)
        sys.exit(code)


ALONE = Ranks()
_override: list[Ranks] = []


def _size_variable() -> str | None:
    return next((name for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()), None)


def launched_ranks() -> int:
    """How many ranks the launcher started."""
    return int(os.environ[name]) if (name := _size_variable()) else 1


def world() -> Ranks:
    if _override or launched_ranks() == 1:
        return ALONE
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError("Several ranks need mpi4py. Run `pip install mpi4py`, or use one process.") from None
    if MPI.COMM_WORLD.size == 1:
        name = _size_variable()
        raise InputError(
            f"The launcher started {launched_ranks()} tasks ({name}), but MPI sees only one, so each would "
            "do all the work. Start them with `srun --mpi=pmix`, or with the mpiexec of the MPI that mpi4py "
            f"uses. If each task has a case of its own, run `env -u {name} qnm-fem ...`."
        )
    return Ranks(MPI.COMM_WORLD)


@contextmanager
def alone() -> Iterator[None]:
    """Inside, each rank solves by itself, as the workers of a sweep must."""
    _override.append(ALONE)
    try:
        yield
    finally:
        _override.pop()
