"""`qnm-fem solve` on the checkout's reference cases: time and memory of the whole command, and true error."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from studies.benchmarks.reference_table import (
    CHECKOUT,
    Json,
    case_of,
    error_of,
    estimate_of,
    faults,
    matches,
    read_table,
    write_case,
)
from studies.runtime.atomic_files import write_csv

TABLES = [CHECKOUT / "tests" / "regression" / name for name in ("axisymmetric.toml", "3d.toml")]
MOST_SECONDS = 1200
"""A command is stopped after this. A choice: three times what the largest device should take."""


class Usage(NamedTuple):
    output: str
    failure: str
    seconds: float
    cpu_seconds: float
    peak_gb: float
    """Of the largest process."""


def timed(command: Sequence[str]) -> Usage:
    """Run a command to its end. One that fails or stalls is a result too."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=output, stderr=messages) as process:
            alarm = threading.Timer(MOST_SECONDS, process.kill)
            alarm.daemon = True
            alarm.start()
            _, status, usage = os.wait4(process.pid, 0)
            alarm.cancel()
        seconds = time.perf_counter() - start
        output.seek(0)
        messages.seek(0)
        last = messages.read().strip().rpartition("\n")[2]
        failure = f"Status {os.waitstatus_to_exitcode(status)}: {last}" if status else ""
        if seconds >= MOST_SECONDS:
            failure = f"Stopped after {MOST_SECONDS} s."
        return Usage(output.read(), failure, seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6)


def solve_command(path: Path, *options: str) -> list[str]:
    return [sys.executable, "-m", "studies", "-q", "solve", str(path), "--json", *options]


def measure(name: str, entry: Json) -> Json:
    launcher = ["mpiexec", "-n", str(entry["ranks"])] if "ranks" in entry else []
    with tempfile.TemporaryDirectory() as folder:
        usage = timed([*launcher, *solve_command(write_case(entry, Path(folder)))])
    result = json.loads(usage.output or '{"modes": [], "unknowns": null}')
    pairs = [(error_of(mode, wanted), estimate_of(mode)) for wanted, mode in matches(entry, result) if mode]
    error, estimate = max(pairs) if pairs else (None, None)
    return {
        "case": name,
        "modes": sum(mode["degeneracy"] for mode in result["modes"]),
        "tolerance": case_of(entry)["solve"].get("tolerance", 1e-4),
        "largest error": error,
        "that mode's estimate": estimate,
        "uncertainty of the reference": entry.get("uncertainty"),
        "unknowns": result["unknowns"],
        "time (s)": usage.seconds,
        "CPU (s)": usage.cpu_seconds,
        "peak memory of a rank (GB)": usage.peak_gb,
        "faults": " ".join([usage.failure, *faults(entry, result)]).strip(),
    }


def run(out: Path) -> None:
    rows = [measure(name, entry) for path in TABLES for name, entry in read_table(path).items()]
    write_csv(out / "references.csv", rows)
