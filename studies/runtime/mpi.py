"""The command line under mpiexec: one rank prints and writes, and an error on one rank ends them all."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout

from geometry.errors import InputError

GRACE_SECONDS = 5.0


def is_first_rank() -> bool:
    from qnm_fem.parallel.mpi import world

    try:
        return world().rank == 0
    except InputError:  # mpi4py is missing, and somebody has to say so
        return True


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
    from qnm_fem.parallel.mpi import world

    if not is_first_rank():
        # An error that all ranks share is printed by the first, which then ends this one.
        time.sleep(GRACE_SECONDS)
        message = f"rank {world().rank}: {message}"
    print(message, file=sys.stderr, flush=True)
    if "mpi4py.MPI" in sys.modules and world().size > 1:
        sys.stdout.flush()
        world().abort(status)
