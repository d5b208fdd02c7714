"""A sweep's time on one and on two workers, and its memory for 20 and for 200 points."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from geometry.errors import QnmError
from studies.runtime.atomic_files import write_csv

CASE = """
bodies.rod = { shape = "cylinder", radius = 200, height = 400, material = "silicon" }
solve = { window = ["0.65 eV", "0.85 eV"], min_q = 5, m = 1, tolerance = 1e-3 }
sweep.vary."rod.radius" = { from = 180, to = 220, points = POINTS }
"""


def _measure(points: int, workers: int) -> dict[str, float]:
    """The whole command, from its start to its saved figure."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "rod.toml")).write_text(CASE.replace("POINTS", str(points)))
        command = [sys.executable, "-m", "studies", "sweep", str(path), "--out", folder]
        start, own, worker = time.perf_counter(), 0, 0
        quiet = subprocess.DEVNULL
        process = psutil.Popen([*command, "--workers", str(workers)], stdout=quiet, stderr=quiet)
        while process.poll() is None:
            with suppress(psutil.Error):
                own = max(own, process.memory_info().rss)
                worker = max([worker, *(child.memory_info().rss for child in process.children())])
            time.sleep(0.05)
        seconds = time.perf_counter() - start
    if process.returncode:
        raise QnmError(f"The sweep of {points} points ended with status {process.returncode}.")
    peaks = {"peak memory of the command (MB)": own / 1e6, "peak memory of a worker (MB)": worker / 1e6}
    return {"points": points, "workers": workers, "time (s)": seconds, **peaks}


def run(out: Path) -> None:
    # The best of three rounds, since a machine's speed drifts.
    rounds = [(_measure(20, 2), _measure(200, 1), _measure(200, 2)) for _ in range(3)]
    few, one, two = (min(runs, key=lambda run: run["time (s)"]) for runs in zip(*rounds, strict=True))
    two["speed-up over one worker"] = one["time (s)"] / two["time (s)"]
    write_csv(out / "sweep.csv", [few, one, two], two)
