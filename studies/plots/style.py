"""One look for every figure. Nothing here touches pyplot, a screen or the caller's own settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from studies.runtime.atomic_files import atomic

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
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


@contextmanager
def figure(
    path: Path, rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (4.6, 3.5), **options: Any
) -> Iterator[tuple[Figure, Any]]:
    """`with figure(path, 1, 2) as (fig, axes)`: the block draws, and its end saves the file.

    `panel` is the size of one panel in inches. The options go to `Figure.subplots`.
    """
    with styled():
        fig = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
        yield fig, fig.subplots(rows, columns, **options)
        save(fig, path)


def styled() -> Any:
    """A block within which figures get this look."""
    return mpl.rc_context(_SETTINGS)


def save(fig: Figure, path: Path) -> None:
    with atomic(path) as temporary:
        fig.savefig(temporary)


def label(text: str) -> str:
    """Users' text for a title or a legend: never mathematics, and never hidden by a leading underscore."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain
