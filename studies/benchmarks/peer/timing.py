"""The stopwatch of both solvers."""

import json
import resource
import time
from collections.abc import Callable
from typing import Any

# Choices: a short solve is repeated, and its best time counts.
_MOST_REPEATS, _ENOUGH_SECONDS = 5, 2


def report(solve: Callable[[], list[complex]], more: Callable[[float], dict[str, Any]] | None = None) -> None:
    """Print the energies, best time and peak memory as JSON. `more` adds to it, from the total time."""
    times: list[float] = []
    cpu_times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _ENOUGH_SECONDS:
        start, cpu_start = time.perf_counter(), time.process_time()
        energies = solve()
        times.append(time.perf_counter() - start)
        cpu_times.append(time.process_time() - cpu_start)
    row = {"energies": [str(complex(energy)) for energy in energies], "time (s)": min(times)}
    row |= {"CPU time (s)": min(cpu_times), "peak memory (GB)": _peak_gb()}
    print(json.dumps(row | (more(sum(times)) if more else {})))


def _peak_gb() -> float:
    """On Linux, getrusage also counts what the parent held when it started this process."""
    try:
        with open("/proc/self/status", encoding="utf-8") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
