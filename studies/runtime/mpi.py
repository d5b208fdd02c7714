"""The command line under mpiexec: one rank prints and writes, and an error on one rank ends them all."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import TYPE_CHECKING

from geometry.errors import InputError

if TYPE_CHECKING:
    from qnm_fem.parallel.mpi import Ranks

GRACE_SECONDS = 5.0


def _ranks() -> "Ranks":
    from qnm_fem.parallel.mpi import ALONE, world

    try:
        return world()
    except InputError:  # MPI does not work, and somebody has to say so
        return ALONE


def is_first_rank() -> bool:
    return _ranks().rank == 0


@contextmanager
def silent_unless_first() -> Iterator[None]:
    """For what others print, such as Typer's help and usage errors."""
    if is_first_rank():
        yield
        return
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
        yield


def end_all_ranks(message: str, status: int) -> None:
    """Print the message once. With several ranks this does not return, since the others may wait for ever."""
    if not is_first_rank():
        # An error that all ranks share is printed by the first, which then ends this one.
        time.sleep(GRACE_SECONDS)
        message = f"rank {_ranks().rank}: {message}"
    print(message, file=sys.stderr, flush=True)
    if _ranks().size > 1:
        sys.stdout.flush()
        _ranks().abort(status)
