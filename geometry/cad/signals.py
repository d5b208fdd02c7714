"""Undo what C libraries do to the signals of the process when they start."""

import signal
import threading


def restore_signals() -> None:
    """After Gmsh or PETSc has started, a closed pipe would kill us, and so would a hang-up under nohup."""
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGPIPE", "SIGHUP"):
            if (number := getattr(signal, name, None)) and (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)
