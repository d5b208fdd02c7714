"""Modes along a sweep of shapes: theories as lines, and full-wave solves as points."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.lines import Line2D

from studies.output.mode_rows import quantity
from studies.plots.style import COLORS, FULL_WAVE, THEORY, figure, label, mode_color

Row = Mapping[str, Any]
_DASHES = {
    "first-order": (0, (5, 2)),
    "second-order": "-",
    "morph": (0, (1, 1.2)),
    "resonant-state": (0, (5, 1.5, 1, 1.5)),
    "normal-mode": (0, (5, 1.5, 1, 1.5, 1, 1.5)),
    "higher-order": (0, (2.5, 2.5)),
}


def _style(method: str) -> dict[str, Any]:
    return FULL_WAVE if method == "full-wave" else THEORY | {"linestyle": _DASHES.get(method, "-")}


def _legend_name(method: str, rows: Sequence[Row]) -> str:
    """A second-order curve says so if it is not from the surface terms with all modes."""
    routes = dict.fromkeys(row["route"] for row in rows if row["method"] == method and "route" in row)
    marked = method == "second-order" and routes.keys() - {"surface terms"}
    return f"{method} ({'; '.join(routes)})" if marked else method


def draw_branches(
    axis: Any,
    rows: Iterable[Row],
    x: str,
    y: str,
    color: str = "branch",
    fixed: Sequence[str] = (),
    legend: bool = True,
) -> None:
    """A curve of column `y` over `x` for each method, branch, and set of values in the `fixed` columns.

    The column `color` picks the colour, and the method picks the dashes.
    """
    rows = list(rows)
    shades = sorted({row[color] for row in rows} - {None})
    colors = {value: COLORS[i % len(COLORS)] for i, value in enumerate(shades)}
    if color == "branch":
        colors |= {value: mode_color(value) for value in shades if isinstance(value, int)}
    if color == "method":
        colors |= dict(zip(_DASHES, COLORS, strict=False)) | {"full-wave": "black"}
    curves: dict[tuple[Any, ...], list[tuple[float, float]]] = defaultdict(list)
    for row in rows:
        curves[row["method"], row[color], row["branch"], *map(row.get, fixed)].append((row[x], row[y]))
    for (method, shade, branch, *_), pairs in curves.items():
        style = _style(method)
        if method != "full-wave" and (len(pairs) == 1 or branch is None):
            style = {"linestyle": "none", "marker": "x"}
        axis.plot(*zip(*sorted(pairs), strict=True), color=colors.get(shade, "grey"), **style)
    axis.set(xlabel=label(x), ylabel=label(y))
    if not legend:
        return
    methods = dict.fromkeys(row["method"] for row in rows)
    keys: dict[str, dict[str, Any]] = {
        _legend_name(name, rows): _style(name) | {"color": colors[name] if color == "method" else "black"}
        for name in methods
    }
    if color != "method" and 1 < len(shades) <= len(COLORS):
        names = {value: value if isinstance(value, str) else f"{color} {value}" for value in shades}
        keys |= {names[value]: {"color": colors[value], "linewidth": 5} for value in shades}
    axis.legend([Line2D([], [], **style) for style in keys.values()], map(label, keys), handlelength=2.8)


def plot_sweep(path: Path, rows: Sequence[Row], parameters: Sequence[str], unit: str) -> None:
    """The frequency and Q over the parameter that takes the most values."""
    x = max(parameters, key=lambda name: len({row[name] for row in rows}))
    with figure(path, 1, 2) as (_, axes):
        for axis, y in zip(axes, (f"Re {quantity(unit)}", "Q"), strict=True):
            draw_branches(axis, rows, x, y, fixed=[name for name in parameters if name != x], legend=y == "Q")
        axes[1].set_yscale("log")
        axes[1].get_legend().set(loc="upper left", bbox_to_anchor=(1, 1))
