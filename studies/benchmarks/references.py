"""`qnm-fem solve` on the checkout's reference cases: time and memory of the whole command, and true error."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from geometry.errors import QnmError
from studies.runtime.atomic_files import write_csv

TABLES = [Path("tests", "regression", name) for name in ("axisymmetric.toml", "3d.toml")]


def _measure(name: str, entry: dict[str, Any]) -> dict[str, Any]:
    case = tomllib.loads(entry["case"])
    case["solve"] |= entry.get("solve", {})
    launcher = ["mpiexec", "-n", str(entry["ranks"])] if "ranks" in entry else []
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        (path := Path(folder, "case.toml")).write_text(tomli_w.dumps(case), encoding="utf-8")
        command = [*launcher, sys.executable, "-m", "studies", "-q", "solve", str(path), "--json"]
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=output).pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise QnmError(f"{name} ended with status {os.waitstatus_to_exitcode(status)}.")
        output.seek(0)
        result = json.load(output)
    pairs = []
    for wanted in entry["modes"]:
        exact = complex(*wanted["energy_ev"])
        alike = [mode for mode in result["modes"] if mode["m"] == wanted.get("m")]
        pairs.append(min((abs(complex(*x["energy_ev"]) / exact - 1), x["error_estimate"]) for x in alike))
    error, estimate = max(pairs)
    return {
        "case": name,
        "modes": sum(mode["degeneracy"] for mode in result["modes"]),
        "tolerance": case["solve"].get("tolerance", 1e-4),
        "largest error": error,
        "that mode's estimate": estimate,
        "uncertainty of the reference": entry.get("uncertainty"),
        "unknowns": result["unknowns"],
        "time (s)": seconds,
        "peak memory of a rank (GB)": usage.ru_maxrss / 1e6,
    }


def run(out: Path) -> None:
    entries = {name: x for path in TABLES for name, x in tomllib.loads(path.read_text("utf-8")).items()}
    rows = [_measure(name, entries[entry.get("like", name)] | entry) for name, entry in entries.items()]
    write_csv(out / "references.csv", rows)
