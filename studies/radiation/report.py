"""The channels of the power as JSON, as tables for people, and as files. Areas are in nm²."""

import math
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qnm_fem import units
from qnm_fem.emission.result import SIDES, Radiation
from studies.case.tables.radiation import RadiationTable
from studies.output.mode_rows import mode_json, mode_record, q_text, quantity
from studies.radiation.compute import Driven, ModeLoss, Result
from studies.runtime import atomic_files as files
from studies.runtime import terminal

FILES = r"radiation-(modes|wave|emitter)(-\d+|-spectrum)?\.(csv|png)"
_MOST_ROWS = 12
"""Of a spectrum on the screen. The files have all."""
_WIDTH = 100
_TITLES = {"wave": "The plane wave: shares of the extinction", "emitter": "The emitter: shares of its power"}


def unit_of(point: Radiation) -> tuple[str, str, float]:
    """What the total is, its JSON key, and the factor that turns powers into its unit."""
    if point.kind != "plane wave":
        return ("1/Q", "inverse_q", 1.0) if point.kind == "mode" else ("Purcell factor", "purcell", 1.0)
    nm = units.wavenumber(1.0, point.resonator.length_unit) / units.wavenumber(1.0, "nm")
    if point.resonator.scene.is_planar:
        return "extinction (nm)", "extinction_nm", nm
    return "extinction (nm²)", "extinction_nm2", nm**2


def cones(point: Radiation, table: RadiationTable) -> Iterator[tuple[str, float, str]]:
    """The name, the aperture and the side of each objective that may see light."""
    inner = f"{table.na_min:g} to " if table.na_min else ""
    for side in SIDES:
        for na in dict.fromkeys(table.na) if point.index(side) else ():
            yield f"NA {inner}{na:g} {side}", na, side


def _json(point: Radiation, table: RadiationTable) -> dict[str, Any]:
    _, key, factor = unit_of(point)
    shares = point.shares
    return {
        key: factor * point.total,
        "shares": {name: shares[name] for name in ("up", "down", "guided")}
        | {"absorbed": {name: point.share_of(power) for name, power in point.absorbed.items()}},
        "guided_waves": [
            {
                "polarization": x.polarization,
                "effective_index": x.effective_index,
                "share": point.share_of(x.power),
            }
            for x in point.guided_waves
        ],
        "collected": [
            {
                "na": na,
                "side": side,
                "efficiency": point.efficiency(na, side, na_min=table.na_min),
                "power": factor * point.collected(na, side, na_min=table.na_min),
            }
            for _, na, side in cones(point, table)
        ],
        "balance": point.balance,
        "error_estimate": point.error_estimate,
        "method": point.method,
    }


def document(result: Result) -> dict[str, Any]:
    table = result.table
    content: dict[str, Any] = {
        "na_min": table.na_min,
        "converged": result.converged,
        "warnings": result.warnings,
    }
    if result.losses is not None:
        content["modes"] = [
            mode_json(x.mode)
            | {"symmetry": x.mode.label, "radiation": x.radiation and _json(x.radiation, table)}
            for x in result.losses
        ]
    for name, driven in result.driven.items():
        content[name] = [{"energy_ev": point.energy_ev} | _json(point, table) for point in driven.points]
    return content


def fractions(point: Radiation, table: RadiationTable) -> dict[str, float]:
    """The share of each channel, and then of each objective."""
    collected = {
        name: point.efficiency(na, side, na_min=table.na_min) for name, na, side in cones(point, table)
    }
    return point.shares | collected


def _percentages(point: Radiation, table: RadiationTable) -> dict[str, str]:
    """With a decimal beyond the first digit of the error, since that is a bound for the largest share."""
    decimals = min(max(1 - math.floor(math.log10(100 * point.error_estimate + 1e-9)), 1), 3)
    row = {name: f"{share:.{decimals}%}" for name, share in fractions(point, table).items()}
    return row | {
        "balance": f"{point.balance:.{decimals + 2}f}",
        "error": f"{point.error_estimate:.{decimals}%}",
    }


def _mode_row(loss: ModeLoss, unit: str, table: RadiationTable) -> dict[str, Any]:
    mode = loss.mode
    row = {"#": loss.number, quantity(unit): f"{mode.frequency(unit).real:.6g}", "Q": q_text(mode)}
    row |= {"class": str(mode.symmetry)}
    return row | (_percentages(loss.radiation, table) if loss.radiation else {})


def _driven_rows(driven: Driven, table: RadiationTable) -> Iterator[dict[str, Any]]:
    step = math.ceil(len(driven.points) / _MOST_ROWS)
    for number, point in enumerate(driven.points):
        if number % step == 0 or point is driven.peak:
            name, _, factor = unit_of(point)
            where = units.from_ev(point.energy_ev, driven.unit)
            row = {quantity(driven.unit): f"{where:.6g}", name: f"{factor * point.total:.4g}"}
            yield row | _percentages(point, table)


def show(result: Result) -> None:
    table, shown = result.table, [driven.peak for driven in result.driven.values()]
    terminal.say(f"{result.case.name}: where the power goes")
    if result.losses is not None:
        rows = [_mode_row(loss, result.case.request.unit, table) for loss in result.losses]
        terminal.print_table(rows, "\nThe modes: shares of the loss", left=["class"])
        shown += [loss.radiation for loss in result.losses if loss.radiation]
        if not result.losses:
            terminal.say("No QNM was found. Widen the window, or lower min_q.")
        if not all(loss.radiation for loss in result.losses):
            terminal.say("A mode with no shares has no loss that can be told from its error.")
    for name, driven in result.driven.items():
        terminal.print_table(list(_driven_rows(driven, table)), f"\n{_TITLES[name]}")
    if shown:
        terminal.say("\nThe balance is the sum of the channels, each computed by itself, over the total.")
        terminal.say("The error is that of any share, in points of percent.")
        for method in dict.fromkeys(point.method for point in shown):
            terminal.say(textwrap.fill(method, _WIDTH))


def _record(point: Radiation, table: RadiationTable) -> dict[str, Any]:
    name, _, factor = unit_of(point)
    row = {name: factor * point.total} | {
        f"share: {x}": share for x, share in fractions(point, table).items()
    }
    return row | {"balance": point.balance, "error estimate (of a share)": point.error_estimate}


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    """Rows differ in their columns where a mode has no loss, or a half space turns opaque."""
    files.write_csv(path, rows, dict.fromkeys(name for row in rows for name in row))


def save_tables(result: Result, folder: Path) -> None:
    files.write_json(folder / "radiation.json", document(result))
    if result.losses:
        rows = [
            {"mode": x.number}
            | mode_record(x.mode, result.case.request.unit)
            | (_record(x.radiation, result.table) if x.radiation else {})
            for x in result.losses
        ]
        _write_csv(folder / "radiation-modes.csv", rows)
    for name, (points, unit) in result.driven.items():
        places = [{quantity(x): units.from_ev(point.energy_ev, x) for x in ("eV", unit)} for point in points]
        rows = [place | _record(point, result.table) for place, point in zip(places, points, strict=True)]
        _write_csv(folder / f"radiation-{name}.csv", rows)
