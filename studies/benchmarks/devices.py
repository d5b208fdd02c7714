"""Resonators from the literature, as whole commands: the time, peak memory and error of each."""

import math
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import tomli_w

from geometry.errors import QnmError
from studies.benchmarks.reference_table import Json, case_of, read_table
from studies.benchmarks.references import measure
from studies.case.keys import choice
from studies.runtime import terminal
from studies.runtime.atomic_files import write_csv

_DESIGN_NM, _INDEX = 950, {"alas": 2.95, "gaas": 3.5}
_PERIOD = 420


def cylinder(material: str, radius: float, height: float, center: list[float]) -> Json:
    return {"shape": "cylinder", "material": material, "radius": radius, "height": height, "center": center}


def pillar(below: int = 25, above: int = 15) -> Json:
    """A GaAs cavity of one wavelength between mirrors of so many quarter-wave pairs, 2 µm across."""
    layers = [("alas", 0.25), ("gaas", 0.25)] * (below + above)
    layers[2 * below - 1] = "gaas", 1.0
    bodies, bottom = {}, 0.0
    for number, (material, waves) in enumerate(layers):
        height = waves * _DESIGN_NM / _INDEX[material]
        bodies[f"layer{number}"] = cylinder(material, 1000, height, [0, 0, bottom + height / 2])
        bottom += height
    return bodies


def l3_holes() -> Json:
    """A triangular lattice that lacks three holes in a row. The next two move out by 0.15 periods."""
    holes: Json = {}
    for row, half_steps in product(range(-5, 6), range(-16, 17)):
        x = half_steps / 2
        if (row + half_steps) % 2 or (row == 0 and abs(x) < 2):
            continue
        x += math.copysign(0.15, x) if row == 0 and abs(x) == 2 else 0
        center = [x * _PERIOD, row * _PERIOD * math.sqrt(3) / 2, -0.3 * _PERIOD]
        holes[f"hole{len(holes)}"] = cylinder("air", 0.29 * _PERIOD, 0.6 * _PERIOD, center)
    return holes


def with_bodies(entry: Json, bodies: Json) -> Json:
    return entry | {"case": tomli_w.dumps(case_of(entry) | {"bodies": bodies})}


def devices() -> dict[str, Json]:
    entries = read_table(Path(__file__).with_name("devices.toml"))
    for name, bodies in {"micropillar": pillar(), "l3-cavity": l3_holes()}.items():
        entries[name] = with_bodies(entries[name], bodies)
    return entries


def show(rows: Sequence[Json]) -> None:
    """A table to three digits, and below it the faults."""

    def short(value: Any) -> Any:
        return float(f"{value:.3g}") if isinstance(value, float) else value

    table = [{key: short(value) for key, value in row.items() if key != "faults"} for row in rows]
    terminal.print_table(table, left=["case"])
    for row in rows:
        if row.get("faults"):
            terminal.say(f"{row['case']}: {row['faults']}")


def run(out: Path, only: Sequence[str] = ()) -> None:
    """`only` names devices. It fails at the end if any does not hold."""
    entries, rows = devices(), []
    names = [choice("device", name, entries) for name in only or entries]
    for name in terminal.progress(names, "devices", len(names)):
        rows.append(measure(name, entries[name]))
        write_csv(out / "devices.csv", rows)
    hidden = "tolerance", "uncertainty of the reference"
    show([{key: value for key, value in row.items() if key not in hidden} for row in rows])
    if failed := sum(bool(row["faults"]) for row in rows):
        raise QnmError(f"{failed} of {len(rows)} devices do not hold.")
