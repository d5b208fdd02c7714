"""A sweep as rows: one for each mode of each point, or one for a point that has none."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qnm_fem.units import METRES
from studies.output.mode_rows import Reported, mode_record, quantity
from studies.runtime.atomic_files import write_csv
from studies.sweep.run import Sweep


class _Recorded(NamedTuple):
    energy_ev: complex
    m: int | None
    degeneracy: int
    error_estimate: float | None


def rows(sweep: Sweep, of_mode: Callable[[Reported, str], dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """`of_mode` is `mode_row` or `mode_record`. Each row also has its point's and its mode's JSON."""
    for point in sweep:
        values = {"case": point["case"]} | {sweep.headings[key]: x for key, x in point["parameters"].items()}
        place = {name: _cell(values.get(name)) for name in _places(sweep)}
        for mode in point["modes"]:
            recorded = _Recorded(complex(*mode["energy_ev"]), *(mode[key] for key in _Recorded._fields[1:]))
            yield (
                place
                | {"branch": mode["branch"]}
                | of_mode(recorded, sweep.unit)
                | {"point": point, "mode": mode}
            )
        if not point["modes"]:
            yield place | {"point": point, "mode": None}


def _cell(value: Any) -> Any:
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else value


def write_table(path: Path, sweep: Sweep) -> None:
    def full(row: dict[str, Any]) -> dict[str, Any]:
        point, mode = row["point"], row["mode"]
        if mode:
            scale = (METRES[point["length_unit"]] / METRES[sweep.length_unit]) ** 3
            row |= {
                name: part and scale * part for name, part in zip(volume, mode["mode_volume"], strict=True)
            }
            row |= {key: mode[key] for key in ("symmetry", "multipole")}
        stored = point["stored"] and Path(point["stored"]).relative_to(sweep.folder).as_posix()
        return row | {"status": point["status"], "messages": " ".join(point["messages"]), "stored": stored}

    volume = [f"{part} mode volume ({sweep.length_unit}^3)" for part in ("Re", "Im")]
    header = [
        *_places(sweep),
        "status",
        "branch",
        *mode_record(_Recorded(1, 0, 1, 0), sweep.unit),
        "symmetry",
        "multipole",
    ]
    write_csv(path, map(full, rows(sweep, mode_record)), [*header, *volume, "stored", "messages"])


def _places(sweep: Sweep) -> list[str]:
    return ["case"] * (len(sweep.cases) > 1 or not sweep.headings) + list(sweep.headings.values())


def plot(path: Path, sweep: Sweep) -> None:
    from studies.plots.branches import plot_sweep
    from studies.plots.style import label

    places, drawn = _places(sweep), ["branch", f"Re {quantity(sweep.unit)}", "Q"]
    table = [{key: row[key] for key in places + drawn} for row in rows(sweep, mode_record) if row["mode"]]
    for name in places:
        if not all(type(row[name]) in (int, float) for row in table):
            for row in table:
                row[name] = label(Path(row[name]).stem if name == "case" else str(row[name]))
    if table:
        plot_sweep(path, [row | {"method": "solved"} for row in table], places, sweep.unit)
    else:
        path.unlink(missing_ok=True)
