"""One look for every figure. Nothing here touches pyplot, a screen or the caller's own settings."""

import io
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import AutoLocator, MaxNLocator

from geometry.errors import InputError
from studies.runtime.atomic_files import atomic

FilePath = str | os.PathLike[str] | None
"""Where a figure is saved, if anywhere."""

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Modes go on with darker ones of our choice. Black is kept for totals.
_MODE_COLORS = (*COLORS[:-1], "#6A3D9A", "#8C510A", "#99991F", "#B2184B", "#1B5E5E", "#7F7FCC")
MARKERS = "osD^vP*X"
MAGNITUDE_MAP, SIGNED_MAP = "inferno", "RdBu_r"

THEORY: dict[str, Any] = {"linestyle": "-", "linewidth": 1.6}
FULL_WAVE: dict[str, Any] = {"linestyle": "none", "marker": "o", "markerfacecolor": "white", "zorder": 3}

_SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLORS),
    "axes.formatter.useoffset": False,
    "axes.titlesize": 10,
    "font.size": 9.5,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.markersize": 5,
    "savefig.dpi": 150,
    "text.usetex": False,
    "text.parse_math": True,
    "xtick.direction": "in",
    "ytick.direction": "in",
}


_DIGIT_WIDTH, _GAP = 0.62, 1.0
"""Of a digit, and the least room between two labels of ticks, over the size of the font."""
_PLAIN = 1e-4, 1e6
"""Beyond these, Matplotlib takes a power of ten out of the labels."""
_NOTEBOOK_DPI = 100


class Drawing(Figure):
    """A figure that keeps this look whenever it is drawn, and that a notebook shows with no pyplot."""

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=_NOTEBOOK_DPI)
        return picture.getvalue()


class SpacedTicks(MaxNLocator):
    """As many round numbers as fit side by side. Matplotlib takes every label for three letters wide."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axes: Any = self.axis.axes  # type: ignore[union-attr]
        ems = axes.bbox.width / axes.figure.dpi * 72 / _SETTINGS["font.size"]
        return _spaced_ticks(vmin, vmax, int(ems))


@lru_cache(maxsize=256)
def _spaced_ticks(vmin: float, vmax: float, ems: int) -> Any:
    """A layout asks for the same ticks many times."""
    outermost = None
    for bins in range(8, 0, -1):
        ticks = MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=1).tick_values(vmin, vmax)
        in_view = [x for x in ticks if min(vmin, vmax) <= x <= max(vmin, vmax)]
        if len(in_view) < 2 and outermost is not None:  # one tick would give no scale
            return outermost
        outermost = np.array(in_view[:1] + in_view[-1:]) if len(in_view) > 1 else None
        step = abs(ticks[1] - ticks[0])
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        letters = max(len(f"{x:.{decimals}f}") for x in (ticks[0], ticks[-1]))
        if not _PLAIN[0] < np.abs(ticks).max() < _PLAIN[1]:
            letters = len(f"{np.abs(ticks).max() / step:.0f}") + 2
        if _DIGIT_WIDTH * letters + _GAP <= ems * step / (abs(vmax - vmin) or 1):
            break
    return ticks


@contextmanager
def drawing(path: FilePath, size: tuple[float, float], layout: Any = "constrained") -> Iterator[Figure]:
    """An empty figure of this size in inches. The block draws, and its end saves it if there is a path."""
    with styled():
        fig = Drawing(figsize=size, layout=layout)
        suffix = "png" if path is None else Path(path).suffix[1:].lower()
        if suffix not in fig.canvas.get_supported_filetypes():
            raise InputError(f'{path}: a figure cannot be saved as "{suffix}". Use .png, .pdf or .svg.')
        yield fig
        for axes in fig.axes:
            if type(axes.xaxis.get_major_locator()) is AutoLocator and axes.name == "rectilinear":
                axes.xaxis.set_major_locator(SpacedTicks())
        if path is not None:
            save(fig, Path(path))


@contextmanager
def figure(
    path: FilePath,
    rows: int = 1,
    columns: int = 1,
    *,
    panel: tuple[float, float] = (4.6, 3.5),
    **options: Any,
) -> Iterator[tuple[Figure, Any]]:
    """`with figure(path, 1, 2) as (fig, axes)`: a `drawing` with a grid of panels.

    `panel` is the size of one panel in inches. The options go to `Figure.subplots`.
    """
    with drawing(path, (panel[0] * columns, panel[1] * rows)) as fig:
        yield fig, fig.subplots(rows, columns, **options)


def styled() -> Any:
    """A block within which figures get this look."""
    return mpl.rc_context(_SETTINGS)


def save(fig: Figure, path: Path) -> None:
    with atomic(path) as temporary:
        fig.savefig(temporary)


def mode_color(number: int) -> str:
    """The colour of the mode, or of the branch, that has this number in the tables."""
    return _MODE_COLORS[number % len(_MODE_COLORS)]


def label(text: str) -> str:
    """Users' text for a title or a legend: never mathematics, and never hidden by a leading underscore."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain
