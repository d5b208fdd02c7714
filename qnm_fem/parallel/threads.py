"""Keep the BLAS thread pools from competing.

NumPy, SciPy and MUMPS each bring their own OpenBLAS, whose idle threads spin. Only the factorisation of a
large 3D problem has blocks that gain from threads.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_LEAST_ENTRIES = 4_000_000
_allowed: list[tuple[Any, int]] = []
"""MUMPS's pools, with the threads that they had before `one_blas_thread`."""


@contextmanager
def one_blas_thread() -> Iterator[None]:
    pools, before = ThreadpoolController().select(user_api="blas"), len(_allowed)
    if not _allowed:
        # A wheel keeps its own copy in a folder such as numpy.libs.
        own = [pool for pool in pools.lib_controllers if ".libs" not in pool.filepath]
        _allowed.extend((pools.select(filepath=pool.filepath), pool.num_threads) for pool in own)
    try:
        with pools.limit(limits=1):
            yield
    finally:
        del _allowed[before:]


@cache
def _first_pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


def one_numpy_thread() -> Any:
    """For milliseconds of work on small arrays. To look for all pools again would take as long."""
    return _first_pools().limit(limits=1)


def allowed_threads(ranks: int) -> int:
    """How many threads BLAS had before `one_blas_thread`. Ranks have their cores to themselves."""
    return max((threads for _, threads in _allowed), default=1) if ranks == 1 else 1


@contextmanager
def factoring_threads(entries: int, ranks: int) -> Iterator[None]:
    """Give MUMPS its threads back, for a matrix with this many entries."""
    with ExitStack() as stack:
        for pool, threads in _allowed if ranks == 1 and entries >= _LEAST_ENTRIES else ():
            stack.enter_context(pool.limit(limits=threads))
        yield
