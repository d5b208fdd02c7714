"""Workers in processes of their own, so that a crash costs one point, on one machine or on MPI ranks."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import IO, Any

from qnm_fem.parallel.mpi import Ranks

Task = dict[str, Any]
Record = dict[str, Any]
Solver = Callable[[Task], Record]

# With these, a worker would take itself for one of the launcher's ranks.
_LAUNCHER = ("OMPI_", "OPAL_", "PRTE_", "PMI_", "PMIX_", "SLURM_", "HYDRA_")
_KILLED = -9
"""The status after SIGKILL, with which Linux ends a process when memory runs out. Windows lacks it."""
_NEVER_S = 1e9
"""A timer takes no infinite delay."""
_GRACE_S = 2
"""For a worker to end by itself. A choice."""
_TAIL_BYTES = 1000
"""Of a worker's error output: enough for its last line."""


class Worker:
    """Starts its process on first use, and again after a crash."""

    def __init__(self, threads: int = 1) -> None:
        self._environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER)}
        self._environment |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(threads))
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._closed, self._late = threading.Lock(), False, False

    def __call__(self, task: Task) -> Record:
        with self._lock:
            if self._closed:
                return {"status": "failed", "messages": ["The sweep was stopped."]}
            if self._process is not None and self._process.poll() is not None:
                self._stop()
            process = self._process = self._process or self._start()
        assert process.stdin and process.stdout
        timer = threading.Timer(min(task["timeout"] or _NEVER_S, _NEVER_S), self._give_up, [process])
        timer.start()
        try:
            process.stdin.write(json.dumps(task, default=str).encode() + b"\n")
            process.stdin.flush()
            return json.loads(process.stdout.readline())
        except (OSError, ValueError):
            with self._lock:
                return self._crash(process, task)
        finally:
            timer.cancel()

    def _start(self) -> subprocess.Popen[bytes]:
        self._errors: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self._late = False
        command = [sys.executable, "-P", "-m", "studies.sweep.worker"]
        pipe = subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=self._errors, env=self._environment)

    def _give_up(self, process: subprocess.Popen[bytes]) -> None:
        self._late = True
        process.kill()

    def _crash(self, process: subprocess.Popen[bytes], task: Task) -> Record:
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_S)
        status, last = process.returncode, self._stop()
        if self._late:
            return {
                "status": "failed",
                "messages": [f"It took more than the timeout of {task['timeout']:g} s."],
            }
        starved = status == _KILLED or "MemoryError" in last
        cause = signal.strsignal(-status) if status and status < 0 else last or f"status {status}"
        hint = " The memory may have run out." * starved
        return {"status": "crashed", "messages": [f"The worker ended: {cause}.{hint}"], "starved": starved}

    def _stop(self) -> str:
        """End the process, and return the last line of its standard error."""
        process, self._process = self._process, None
        if process is None:
            return ""
        with suppress(OSError), process:
            process.kill()
        with self._errors as errors:
            errors.seek(max(errors.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            return errors.read().decode(errors="replace").strip().rpartition("\n")[2]

    def close(self) -> None:
        self._closed = True
        if process := self._process:
            process.kill()
        with self._lock:
            self._stop()


def solved(tasks: Iterable[Task], solvers: Sequence[Solver]) -> Iterator[tuple[Task, Record]]:
    """Each task with its record, as they finish. A task is only made when a solver is free for it."""
    threads, waiting, idle = ThreadPoolExecutor(len(solvers)), iter(tasks), list(solvers)
    running: dict[Future[Record], tuple[Task, Solver]] = {}
    try:
        while True:
            while idle and (task := next(waiting, None)) is not None:
                solver = idle.pop()
                running[threads.submit(solver, task)] = task, solver
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, solver = running.pop(future)
                idle.append(solver)
                yield task, future.result()
    finally:
        threads.shutdown(wait=False)


@contextmanager
def local_solvers(count: int, threads: int) -> Iterator[list[Solver]]:
    with ExitStack() as stack:
        workers = [Worker(threads) for _ in range(count)]
        for worker in workers:
            stack.callback(worker.close)
        yield [*workers]


@cache
def _own_worker() -> Worker:
    return Worker()


def _on_this_rank(task: Task) -> Record:
    return _own_worker()(task)


@contextmanager
def rank_solvers(ranks: Ranks) -> Iterator[list[Solver] | None]:
    """On the first rank, a solver for each rank, itself included. The others serve it, and then get None."""
    from mpi4py.futures import MPICommExecutor

    executor: Any
    try:
        with MPICommExecutor(ranks.comm, root=0) as executor:
            if executor is None:
                yield None
                return
            remote: list[Solver] = [lambda task: executor.submit(_on_this_rank, task).result()]
            yield remote * (ranks.size - 1) + [_on_this_rank]
    finally:
        _own_worker().close()
