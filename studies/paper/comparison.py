"""What the studies of deformed modes share: sweeps as rows, their errors, and their panels."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pt_core import Method, Prediction, follow
from pt_core.method import Target
from qnm_fem import Mode, ModeSet
from studies.plots.branches import draw_branches
from studies.runtime.atomic_files import write_csv

Row = dict[str, Any]
OMEGA, GAMMA = "Ω (eV)", "Γ (eV)"
SHIFT, BROADENING = "ΔΩ (meV)", "ΔΓ (meV)"
SAME_MULTIPLET = 1e-4
"""Relative. Closer modes are drawn as one point: the default tolerance does not tell them apart."""
MOST_ANNOTATED = 14
_CLOSE = 0.04
"""Points this near, over the sides of their panel, share a label. A choice."""


def route_of(modes: ModeSet) -> str:
    assert isinstance(modes, Prediction)
    return modes.route


def swept(
    method: Method,
    axis: str,
    values: Iterable[float],
    target: Callable[[float], Target],
    name: Callable[[Mode], str | None],
    rest: float = 0.0,
) -> list[Row]:
    """A row for each value, and each mode that continues one with a `name`. `rest` is no change."""
    values = [round(float(value), 10) for value in values]
    sets = list(method.sweep(map(target, values)))
    rows = []
    branches = follow(method.modes, sets, [[value - rest] for value in values])
    for value, modes, indices in zip(values, sets, branches, strict=True):
        for mode, index in zip(modes, indices, strict=True):
            if index is not None and (label := name(method.modes[index])):
                shift = 1e3 * (mode.energy_ev - method.modes[index].energy_ev)
                rows.append(
                    {
                        axis: value,
                        "method": method.name,
                        "route": route_of(modes),
                        "mode": label,
                        "branch": index,
                    }
                    | {OMEGA: mode.energy_ev.real, GAMMA: -2 * mode.energy_ev.imag}
                    | {SHIFT: shift.real, BROADENING: -2 * shift.imag}
                    | {"error estimate (relative)": mode.error_estimate, "warnings": " ".join(modes.warnings)}
                )
    return rows


def shift_of(row: Row) -> complex:
    """In eV."""
    return 1e-3 * complex(row[SHIFT], -row[BROADENING] / 2)


def save(path: Path, rows: Sequence[Row], axis: str) -> None:
    """The rows, each with its error over the size of the shift where there is a full-wave solve."""
    exact = {(row[axis], row["mode"]): shift_of(row) for row in rows if row["method"] == "full-wave"}

    def error(row: Row) -> float | None:
        shift = exact.get((row[axis], row["mode"]))
        return abs(shift_of(row) / shift - 1) if shift and row["method"] != "full-wave" else None

    write_csv(path, (row | {"error over shift": error(row)} for row in rows))


def panels(
    axes: Sequence[Any], rows: Sequence[Row], axis: str, title: str, columns: Sequence[str] = (OMEGA, GAMMA)
) -> None:
    """One panel for each column. Colours tell modes apart, or methods if there is only one mode."""
    color = "mode" if len({row["mode"] for row in rows}) > 1 else "method"
    for index, (panel, column) in enumerate(zip(axes, columns, strict=True)):
        draw_branches(panel, rows, axis, column, color, legend=index == 0)
    axes[0].set_title(title)
    if axes[0].get_shared_x_axes().joined(axes[0], axes[-1]):
        axes[0].set_xlabel("")


def draw_spectrum(
    panel: Any, modes: ModeSet, chosen: Iterable[Mode], title: str, marks: str = "followed"
) -> list[Row]:
    """The modes in the complex plane, with the size of each multiplet, and squares on those `chosen`.

    `marks` names the squares in the legend.
    """
    rows: list[Row] = []
    for mode in modes:
        last = complex(rows[-1][OMEGA], -rows[-1][GAMMA] / 2) if rows else 0
        if abs(last / mode.energy_ev - 1) > SAME_MULTIPLET:
            rows.append({OMEGA: mode.energy_ev.real, GAMMA: -2 * mode.energy_ev.imag, "degeneracy": 0})
        rows[-1]["degeneracy"] += mode.degeneracy
    places, (low, high) = np.array([(row[OMEGA], row[GAMMA]) for row in rows]), modes.request.range_ev
    top, is_annotated = 1.4 * places[:, 1].max(), len(rows) <= MOST_ANNOTATED
    panel.plot(*places.T, "o", markersize=4, label="QNM" + " (degeneracy)" * is_annotated)
    counts: dict[int, list[str]] = {}
    for row, place in zip(rows, places, strict=True) if is_annotated else ():
        is_close = np.abs((places - place) / (high - low, top)).max(axis=1) < _CLOSE
        counts.setdefault(int(is_close.argmax()), []).append(str(row["degeneracy"]))
    for first, own in counts.items():
        panel.annotate(f"({', '.join(own)})", places[first], (0, 8), textcoords="offset points", ha="center")
    marked = np.array([mode.energy_ev for mode in chosen])
    panel.plot(marked.real, -2 * marked.imag, "s", markersize=9, markerfacecolor="none", label=marks)
    room = 0.06 * (high - low)
    panel.set(xlabel=OMEGA, ylabel=GAMMA, title=title, xlim=(low - room, high + room), ylim=(0, top))
    panel.legend(loc="upper center", ncols=2, frameon=True, handletextpad=0.2)
    return rows
