"""Modes in the plane of complex frequencies."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qnm_fem import units
from qnm_fem.modes.mode import Mode, ModeSet
from studies.output.mode_rows import quantity
from studies.plots.style import COLORS, MARKERS, figure, label

_NUMERICAL_MARKERS = {"pml": "x", "mesh": "+", "gradient": "1", "undecided": "2"}


def plot_plane(path: Path, modes: ModeSet, title: str = "", *, numerical: bool = False) -> None:
    """Im ω against Re ω, with the searched region, and beside it Q, in which high-Q modes stay apart."""
    unit, request = modes.request.unit, modes.request
    with figure(path, 1, 2) as (fig, (plane, quality)):
        if request.window is not None:
            (low, high), loss = request.range_ev, 1 - 0.5j / request.min_q
            corners = units.from_ev(np.array([low, high, high * loss, low * loss]), unit)
            plane.fill(corners.real, corners.imag, color="0.93", label=f"searched: Q ≥ {request.min_q:g}")
        else:
            plane.axvline(units.from_ev(request.range_ev[0], unit), color="0.7", label="near")
        for series in modes.series:
            (low, high), (deep, shallow) = series.unsearched_ev, series.unsearched_im_ev
            edge = np.array([low, high, high, low]) + 1j * np.minimum([deep, deep, shallow, shallow], 0)
            corners = units.from_ev(edge, unit)
            hatched = {"facecolor": "white", "edgecolor": "0.6", "hatch": "////"}
            plane.fill(corners.real, corners.imag, label=f"further {series.kind}", **hatched)
        plane.axhline(0, color="0.5", linewidth=0.6)
        for kind, marker in _NUMERICAL_MARKERS.items() if numerical else ():
            if others := [mode for mode in modes.numerical if mode.kind == kind]:
                values = _frequencies(others, unit)
                plane.plot(values.real, values.imag, marker, color="0.45", label=f"numerical: {kind}")
        for i, m in enumerate(sorted({mode.m for mode in modes}, key=lambda m: m or 0)):
            group = [mode for mode in modes if mode.m == m]
            values = _frequencies(group, unit)
            style = {
                "color": COLORS[i % len(COLORS)],
                "marker": MARKERS[i % len(MARKERS)],
                "linestyle": "none",
            }
            style |= {"markerfacecolor": "none"}
            plane.plot(values.real, values.imag, label="QNM" if m is None else f"m = {m}", **style)
            quality.plot(values.real, [abs(mode.q) for mode in group], **style)
            for mode, value in zip(group, values, strict=True):
                if mode.q_at_least:
                    quality.annotate(
                        "↑", (value.real, mode.q), xytext=(0, 4), textcoords="offset points", ha="center"
                    )
        _number(plane, _frequencies(modes, unit))
        plane.set(xlabel=f"Re {quantity(unit)}", ylabel=f"Im {quantity(unit)}")
        sizes = [abs(mode.q) for mode in modes if np.isfinite(mode.q)] or [1.0]
        quality.set_ylim(
            10 ** np.floor(np.log10(0.9 * min(sizes))), 10 ** np.ceil(np.log10(1.1 * max(sizes)))
        )
        quality.set(xlabel=f"Re {quantity(unit)}", ylabel="Q", xlim=plane.get_xlim(), yscale="log")
        fig.legend(loc="outside lower center", ncols=6)
        fig.suptitle(label(title) + " (stopped early)" * bool(modes.stopped))


def _frequencies(modes: Sequence[Mode], unit: str) -> Any:
    return units.from_ev(np.array([mode.energy_ev for mode in modes], dtype=complex), unit)


def _number(axes: Any, values: Any) -> None:
    """Each mode's number in the table. Modes that would overlap share a label."""
    width, height = np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())
    places = values.real / width + 1j * values.imag / height
    leaders = [int(np.argmax(np.abs(places - place) < 0.02)) for place in places]
    for leader in set(leaders):
        text = ", ".join(str(index) for index, first in enumerate(leaders) if first == leader)
        where = values[leader].real, values[leader].imag
        axes.annotate(text, where, xytext=(5, -9), textcoords="offset points", fontsize=8)
