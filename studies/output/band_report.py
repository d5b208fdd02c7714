"""Bands as JSON, as CSV, and as a table."""

from pathlib import Path
from typing import Any

from qnm_fem import units
from qnm_fem.bands.result import BandMode, Bands
from qnm_fem.fields.open_orders import OpenOrder
from studies.output.mode_rows import error_record, mode_json, mode_record, mode_row, quantity
from studies.runtime import atomic_files as files
from studies.runtime import terminal

_ROWS_OF_A_BRANCH = 6
"""In the table, besides the corners of the path and what is special. The files hold every point."""


def _order_json(order: OpenOrder) -> dict[str, Any]:
    return {
        "order": order.numbers,
        "side": "above" if order.above else "below",
        "direction": order.direction,
        "share": order.share,
        "s": order.s,
        "p": order.p,
        "degrees": order.degrees,
        "ellipticity": order.ellipticity,
    }


def _mode_json(mode: BandMode, unit: str) -> dict[str, Any]:
    return mode_json(mode) | {
        "frequency": units.from_ev(mode.energy_ev, unit),
        "branch": mode.branch,
        "symmetry": mode.label,
        "q_error": mode.q_error,
        "q_at_least": mode.q_at_least,
        "bound": mode.bound or None,
        "charge": mode.charge,
        "method": mode.method,
        "radiation": [_order_json(order) for order in mode.radiation],
    }


def document(bands: Bands) -> dict[str, Any]:
    unit, labels = bands.request.unit, dict(bands.points.corners)
    points: list[dict[str, Any]] = [
        {"bloch": bloch, "label": labels.get(i), "modes": []}
        for i, bloch in enumerate(bands.points.bloch.tolist())
    ]
    for mode in bands:
        points[mode.point]["modes"].append(_mode_json(mode, unit))
    facts = {key: getattr(bands, key) for key in ("unknowns", "solves", "converged", "warnings")}
    return facts | {"stopped": bands.stopped or None, "frequency_unit": unit, "points": points}


def _place(mode: BandMode) -> dict[str, Any]:
    entries = {f"bloch {i + 1}": x for i, x in enumerate(mode.bloch)}
    return {"point": mode.point, **entries, "branch": mode.branch}


def save_tables(bands: Bands, folder: Path) -> None:
    rows, orders = [], []
    for mode in bands:
        row = _place(mode) | mode_record(mode, bands.request.unit) | error_record(mode)
        del row["m"], row["material error (relative)"]
        rows.append(
            row | {"symmetry": mode.label, "bound": mode.bound, "charge": mode.charge, "method": mode.method}
        )
        for order in mode.radiation:
            row = _place(mode) | {f"order {i + 1}": n for i, n in enumerate(order.numbers)}
            row |= {"side": "above" if order.above else "below", "share of the power": order.share}
            row |= {"Re s": order.s.real, "Im s": order.s.imag, "Re p": order.p.real, "Im p": order.p.imag}
            orders.append(row | {"long axis (degrees)": order.degrees, "ellipticity": order.ellipticity})
    files.write_csv(folder / "bands.csv", rows, None if rows else ["point", "branch", "Re energy (eV)", "Q"])
    if orders:
        files.write_csv(folder / "bands-orders.csv", orders)
    files.write_json(folder / "bands.json", document(bands))


def _remark(mode: BandMode) -> str:
    words = [{"guided": "guided", "continuum": "bound state in the continuum", "": ""}[mode.bound]]
    if mode.radiation:
        words.append(f"{sum(order.share for order in mode.radiation if order.above):.0%} upwards")
    if mode.charge is not None:
        words.append(f"charge {mode.charge:+d}" if mode.charge else "charge 0")
    return ", ".join(filter(None, words))


def show(bands: Bands, name: str) -> None:
    request, corners, count = bands.request, dict(bands.points.corners), len(bands.points.bloch)
    low, high = sorted(units.from_ev(end, request.unit) for end in request.range_ev)
    where = f"along {' → '.join(corners.values())}" if corners else "on a grid"
    terminal.say(
        f"{name}: {quantity(request.unit).split()[0]} {low:.6g} to {high:.6g} {request.unit}, "
        f"Q ≥ {request.min_q:g}, tolerance {request.tolerance:g}"
    )
    terminal.say(
        f"{count} points {where}, from {bands.solves} searches with up to {bands.unknowns:,} unknowns\n"
    )
    rows = []
    for branch in bands.branches:
        stride = len(branch) // _ROWS_OF_A_BRANCH + 1
        for i, mode in enumerate(branch):
            is_special = mode.point in corners or mode.bound == "continuum" or mode.charge is not None
            if is_special or i % stride == 0 or i == len(branch) - 1:
                row = {
                    "branch": mode.branch,
                    "class": mode.label,
                    "bloch": ", ".join(f"{x:.4g}" for x in mode.bloch),
                }
                row |= mode_row(mode, request.unit) | {"radiation": _remark(mode)}
                rows.append({key: value for key, value in row.items() if key != "deg."})
    terminal.print_table(rows, left=["class", "radiation"])
    if not bands:
        terminal.say("No QNM was found. Widen the window, or lower min_q.")
    elif len(rows) < len(bands):
        terminal.say(f"\nThese are {len(rows)} of {len(bands)} modes. --json or --out DIR gives all.")
    if not bands.converged:
        terminal.say("NOT CONVERGED: the tolerance was missed, or a mode may be lacking. See the warnings.")
