"""Modes in the plane of complex frequencies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.modes.mode import Mode, ModeSet
from studies.output.mode_rows import quantity
from studies.plots.style import MARKERS, FilePath, figure, label, mode_color

_NUMERICAL_MARKERS = {"pml": "x", "mesh": "+", "gradient": "1", "undecided": "2"}
_CLOSE = 0.03
"""Two points this near, over the side of a panel, would have their numbers overlap. A choice."""


def plot_modes(modes: ModeSet, path: FilePath = None, *, title: str = "", numerical: bool = False) -> Figure:
    """Draw modes in the complex plane with the searched region, and beside it their Q.

    Each has its number and its colour. `numerical` adds the PML, mesh and gradient modes. The figure is also
    saved if a `path` is given.
    """
    if not isinstance(modes, ModeSet):
        raise InputError("modes must be what find_modes, load_modes or a method's modes_of returns.")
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
        _draw_modes(plane, quality, modes)
        plane.set(xlabel=f"Re {quantity(unit)}", ylabel=f"Im {quantity(unit)}")
        sizes = [abs(mode.q) for mode in modes if np.isfinite(mode.q)] or [1.0]
        quality.set_ylim(
            10 ** np.floor(np.log10(0.9 * min(sizes))), 10 ** np.ceil(np.log10(1.1 * max(sizes)))
        )
        quality.set(xlabel=f"Re {quantity(unit)}", ylabel="Q", xlim=plane.get_xlim(), yscale="log")
        values = _frequencies(modes, unit)
        _number(plane, [(value.real, value.imag) for value in values])
        _number(quality, [(value.real, abs(mode.q)) for value, mode in zip(values, modes, strict=True)])
        handles, names = plane.get_legend_handles_labels()
        entries = dict(zip(names, handles, strict=True))
        fig.legend(entries.values(), entries, loc="outside lower center", ncols=6)
        fig.suptitle(label(title) + " (stopped early)" * bool(modes.stopped))
    return fig


def _frequencies(modes: Sequence[Mode], unit: str) -> Any:
    return units.from_ev(np.array([mode.energy_ev for mode in modes], dtype=complex), unit)


def _draw_modes(plane: Any, quality: Any, modes: ModeSet) -> None:
    """The colour tells the mode, and the marker its order m."""
    orders = sorted({mode.m for mode in modes}, key=lambda m: m or 0)
    markers = {m: MARKERS[i % len(MARKERS)] for i, m in enumerate(orders)}
    for m, marker in markers.items():
        plane.plot([], [], marker, color="0.3", fillstyle="none", label="QNM" if m is None else f"m = {m}")
    for number, (mode, value) in enumerate(zip(modes, _frequencies(modes, modes.request.unit), strict=True)):
        style = {"color": mode_color(number), "fillstyle": "none", "markeredgewidth": 1.5, "markersize": 6}
        plane.plot(value.real, value.imag, markers[mode.m], **style)
        quality.plot(value.real, abs(mode.q), markers[mode.m], **style)
        if mode.q_at_least:
            quality.annotate("↑", (value.real, mode.q), (0, 4), textcoords="offset points", ha="center")


def _number(axes: Any, points: list[tuple[float, float]]) -> None:
    """Each mode's number in the table. Those of modes that would overlap stand in a row."""
    axes.autoscale_view()
    shown = [(number, point) for number, point in enumerate(points) if np.isfinite(point).all()]
    to_axes = axes.transScale + axes.transLimits
    places = np.array([complex(*to_axes.transform(point)) for _, point in shown])
    last: dict[int, Any] = {}
    for (number, point), place in zip(shown, places, strict=True):
        leader = int(np.argmax(np.abs(places - place) < _CLOSE))
        style = {"textcoords": "offset points", "fontsize": 8, "color": mode_color(number), "va": "bottom"}
        if leader in last:
            last[leader] = axes.annotate(str(number), (1, 0), (3, 0), xycoords=last[leader], **style)
        else:
            last[leader] = axes.annotate(str(number), point, (5, -11), **style)
        last[leader].set_in_layout(False)
