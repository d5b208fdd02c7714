"""How the time and memory of a whole command grow from 20 to 200 bodies."""

import json
import tempfile
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import tomli_w

from studies.benchmarks.devices import cylinder, show
from studies.benchmarks.reference_table import Json
from studies.benchmarks.references import solve_command, timed
from studies.case.keys import choice
from studies.runtime.atomic_files import write_csv

COUNTS = (20, 200)


def stack(count: int) -> Json:
    """Quarter-wave disks for 950 nm around a half-wave cavity, whose mode stays as the mirrors grow."""
    bodies, bottom = {}, 0.0
    for number in range(count):
        material, index = ("high", 3.5) if number % 2 else ("low", 3.3)
        height = (2 if number == count // 2 - 1 else 1) * 950 / (4 * index)
        bodies[f"disk{number}"] = cylinder(material, 600, height, [0, 0, bottom + height / 2])
        bottom += height
    solve = {"near": "935 nm", "m": 1, "min_q": 10, "tolerance": 1e-3}
    return {"materials": {"high": {"n": 3.5}, "low": {"n": 3.3}}, "bodies": bodies, "solve": solve}


def array(count: int) -> Json:
    """A rectangle of silicon posts, of which those in the middle are wider and resonate below the others."""
    columns, rows = {20: (5, 4), 200: (20, 10)}[count]
    bodies = {}
    for i, j in product(range(columns), range(rows)):
        x, y = i - (columns - 1) / 2, j - (rows - 1) / 2
        radius = 200 if abs(x) < 1 and abs(y) < 1 else 120
        bodies[f"post{i}-{j}"] = cylinder("silicon", radius, 300, [500 * x, 500 * y, 0])
    solve = {"near": "0.8 eV", "min_q": 5, "parity": "x- y- z+", "tolerance": 1e-2}
    return {"bodies": bodies, "solve": solve}


FAMILIES = {"stack": stack, "array": array}


def _measure(family: str, count: int, dry: bool) -> Json:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "case.toml")).write_text(tomli_w.dumps(FAMILIES[family](count)), "utf-8")
        usage = timed(solve_command(path, *["--dry-run"] * dry))
    result = {} if dry else json.loads(usage.output or "{}")
    return {
        "case": f"{family}-{count}",
        "command": "dry run" if dry else "solve",
        "unknowns": result.get("unknowns"),
        "time (s)": usage.seconds,
        "CPU (s)": usage.cpu_seconds,
        "peak memory (GB)": usage.peak_gb,
        "faults": usage.failure,
    }


def run(out: Path, only: Sequence[str] = ()) -> None:
    """`only` holds cases such as "stack-20", and "dry" to leave out the solves."""
    cases = {f"{family}-{count}": (family, count) for family, count in product(FAMILIES, COUNTS)}
    words = [choice("part", word, [*cases, "dry"]) for word in only]
    rows = []
    for name in [word for word in words if word in cases] or cases:
        for dry in (True,) if "dry" in words else (True, False):
            rows.append(_measure(*cases[name], dry))
            write_csv(out / "bodies.csv", rows)
    show(rows)
