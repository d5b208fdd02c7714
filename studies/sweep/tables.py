"""A sweep as rows: one for each mode of each point, or one for a point that has none."""

import json
import logging
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from qnm_fem.modes.mode import Mode
from qnm_fem.units import METRES
from studies.output.mode_rows import Reported, error_record, mode_record, quantity
from studies.runtime import terminal
from studies.runtime.atomic_files import keep_earlier, together, write_csv, write_json
from studies.runtime.transcript import MOST_FIELDS
from studies.sweep.run import Sweep

_LISTED, _LISTED_VERSION = ".sweep-points.json", 1
"""The file with the keys of the points that sweep.csv lists."""


class _Recorded(NamedTuple):
    energy_ev: complex
    m: int | None
    degeneracy: int
    error_estimate: float | None
    q_error: float | None = None
    q_at_least: float | None = None
    material_error: float = 0.0


def _recorded(mode: dict[str, Any]) -> _Recorded:
    facts = {key: mode[key] for key in _Recorded._fields[1:] if key in mode}
    return _Recorded(complex(*mode["energy_ev"]), **facts)


def rows(sweep: Sweep, of_mode: Callable[[Reported, str], dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """`of_mode` is `mode_row` or `mode_record`. Each row also has its point's and its mode's JSON."""
    for point in sweep:
        values = {"case": point["case"]} | {sweep.headings[key]: x for key, x in point["parameters"].items()}
        place = {name: _cell(values.get(name)) for name in _places(sweep)}
        for mode in point["modes"]:
            yield (
                place
                | {"branch": mode["branch"]}
                | of_mode(_recorded(mode), sweep.unit)
                | {"point": point, "mode": mode}
            )
        if not point["modes"]:
            yield place | {"point": point, "mode": None}


def first_of_branches(sweep: Sweep, count: int) -> tuple[dict[int, Mode], dict[int, str]]:
    """The first stored mode of each branch in the first `count` rows, and the name of its point."""
    firsts: dict[int, dict[str, Any]] = {}
    for row in islice(rows(sweep, mode_record), count):
        if row["mode"] and row["point"]["stored"] and len(firsts) < MOST_FIELDS:
            firsts.setdefault(row["branch"], row)
    if not firsts:
        return {}, {}
    from studies.storage.modes_h5 import load_modes

    load = lru_cache(maxsize=1)(load_modes)
    modes = {n: load(x["point"]["stored"])[x["point"]["modes"].index(x["mode"])] for n, x in firsts.items()}
    return modes, {
        n: ", ".join(_named(x, name) for name in _places(sweep) if x[name] is not None)
        for n, x in firsts.items()
    }


def _named(row: dict[str, Any], name: str) -> str:
    value = row[name]
    return (
        Path(value).stem
        if name == "case"
        else f"{name} = {f'{value:.6g}' if isinstance(value, float) else value}"
    )


def _cell(value: Any) -> Any:
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else value


def save(sweep: Sweep) -> None:
    """Write sweep.csv and sweep.png. Those of a sweep with points that this one lacks are kept too."""
    folder, keys = sweep.folder, sweep.keys
    table, figure = folder / "sweep.csv", folder / "sweep.png"
    with together(folder, r"sweep(-fields)?\.png"):
        write_table(table, sweep)
        write_json(folder / _LISTED, {"format_version": _LISTED_VERSION, "keys": keys})
        if not _lists_only(folder, keys) and (kept := keep_earlier(table, figure)):
            logging.getLogger("studies").warning(
                "%s was of another sweep, and is kept as %s.", table, kept.name
            )
    with terminal.figures_may_fail():
        plot(figure, sweep)


def _lists_only(folder: Path, keys: list[str]) -> bool:
    try:
        return set(json.loads((folder / _LISTED).read_bytes())["keys"]) <= set(keys)
    except (OSError, ValueError, LookupError, TypeError):
        # The first release left no list. Its table can only be of the points that it recorded.
        return {path.stem for path in (folder / "points").glob("[!.]*.json")} <= set(keys)


def write_table(path: Path, sweep: Sweep) -> None:
    def full(row: dict[str, Any]) -> dict[str, Any]:
        point, mode = row["point"], row["mode"]
        if mode:
            scale = (METRES[point["length_unit"]] / METRES[sweep.length_unit]) ** (power := _dimension(point))
            parts = zip(volumes[power], mode["mode_volume"], strict=True)
            row |= {name: part and scale * part for name, part in parts}
            row |= {key: mode[key] for key in ("symmetry", "multipole")} | error_record(_recorded(mode))
        stored = point["stored"] and Path(point["stored"]).relative_to(sweep.folder).as_posix()
        return row | {"status": point["status"], "messages": " ".join(point["messages"]), "stored": stored}

    powers = sorted({_dimension(point) for point in sweep if point["modes"]} or {3})
    volumes = {n: [f"{part} mode volume ({sweep.length_unit}^{n})" for part in ("Re", "Im")] for n in powers}
    volume = [name for names in volumes.values() for name in names]
    header = [
        *_places(sweep),
        "status",
        "branch",
        *mode_record(_Recorded(1, 0, 1, 0), sweep.unit),
        "symmetry",
        "multipole",
    ]
    header += [*volume, "stored", "messages", *error_record(_Recorded(1, 0, 1, 0))]
    write_csv(path, map(full, rows(sweep, mode_record)), header)


def _dimension(point: dict[str, Any]) -> int:
    """Of a mode volume. That of a wire is per unit of its length."""
    return 2 if point["model"] == "planar" else 3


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
