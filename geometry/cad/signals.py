"""Signals around C libraries: Ctrl-C comes neither too late nor within a step that must be whole."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_POLL_S = 0.1
"""A wait with no timeout misses Ctrl-C on Windows, and a signal that another thread took. A choice."""
_may_abandon = threading.Event()
_running: set[threading.Thread] = set()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def restore_signals() -> None:
    """After Gmsh or PETSc has started, a closed pipe would kill us, and so would a hang-up under nohup."""
    if _is_main_thread():
        for name in ("SIGPIPE", "SIGHUP"):
            if (number := getattr(signal, name, None)) and (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)


@contextmanager
def interrupts_deferred() -> Iterator[list[int]]:
    """Ctrl-C takes effect when the block ends. Until then it fills the list, which the block may watch."""
    handler, pressed = signal.getsignal(signal.SIGINT), list[int]()
    if not (_is_main_thread() and callable(handler)):
        yield pressed
        return
    signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(signal.SIGINT, None)


def allow_abandoning() -> None:
    """For a program that ends soon after Ctrl-C, and by `os._exit` if `is_abandoned`. See `interruptible`."""
    _may_abandon.set()


def is_abandoned() -> bool:
    """Whether a call that Ctrl-C cut short still runs. Its library must then be left alone."""
    return any(thread.is_alive() for thread in _running)


def interruptible(work: Callable[P, T]) -> Callable[P, T]:
    """For a function that spends long in C, where Python cannot act on Ctrl-C.

    After `allow_abandoning` it runs in a thread, which Ctrl-C leaves behind. The C code must release the GIL.
    """

    @wraps(work)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        if not (_may_abandon.is_set() and _is_main_thread()):
            return work(*arguments, **options)
        outcome: Future[T] = Future()
        done = threading.Event()

        def run() -> None:
            # Only the main thread can restore the signals, and until it does a closed pipe must not kill us.
            if hasattr(signal, "pthread_sigmask"):
                signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGPIPE})
            try:
                outcome.set_result(work(*arguments, **options))
            except BaseException as error:
                outcome.set_exception(error)
            done.set()

        _running.add(thread := threading.Thread(target=run, daemon=True))
        thread.start()
        while not done.wait(_POLL_S):
            restore_signals()
        _running.remove(thread)
        restore_signals()
        return outcome.result()

    return call
