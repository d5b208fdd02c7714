"""Maps of fields on planes through a resonator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from qnm_fem.modes.mode import Mode
from qnm_fem.modes.probe_points import probe_points
from studies.output.field_slices import Slice, telling_slices
from studies.plots.style import MAGNITUDE_MAP, SIGNED_MAP, figure

# Choices, for how a picture looks.
COLOUR_QUANTILE = 0.998
LEAST_COLOUR_LIMIT = 0.2
"""Of the mode's largest field around the bodies."""


def draw_map(axes: Any, cut: Slice, values: RealArray, *, signed: bool = False, top: float = 0.0) -> Any:
    """Real `values` at `cut.points`, with the outlines of bodies and layers. Returns the image."""
    top = top or colour_limit(values) or 1.0
    (u, v), (across, up) = cut.axes, cut.coordinates
    image = axes.imshow(
        values,
        origin="lower",
        extent=cut.extent,
        cmap=SIGNED_MAP if signed else MAGNITUDE_MAP,
        vmin=-top if signed else 0,
        vmax=top,
        interpolation="bilinear",
    )
    line = "black" if signed else "white"
    covered = np.zeros(values.shape, dtype=bool)
    for level in reversed(cut.levels):
        if (level[~covered] < 0).any() and (level > 0).any():
            axes.contour(across, up, np.ma.array(level, mask=covered), [0], colors=line, linewidths=0.6)
        covered |= level < 0
    if v == 2:
        for height in cut.resonator.scene.interfaces:
            if up[0] < height < up[-1]:
                hidden = covered[np.abs(up - height).argmin()]
                axes.plot(across, np.where(hidden, np.nan, height), color=line, linewidth=0.6)
    unit = cut.resonator.length_unit
    axes.set(xlabel=f"{'xyz'[u]} ({unit})", ylabel=f"{'xyz'[v]} ({unit})", facecolor="0.85")
    return image


def colour_limit(*maps: RealArray) -> float:
    """Just below the largest size: at a sharp edge a field is infinite, and would hide all the rest."""
    sizes = [np.abs(values[np.isfinite(values)]) for values in maps]
    return max((float(np.quantile(x, COLOUR_QUANTILE)) for x in sizes if x.size), default=0.0)


def plot_fields(
    path: Path, modes: Sequence[Mode], titles: Sequence[str], cuts: Sequence[Slice] = (), component: str = "E"
) -> None:
    """A column for each mode, on one colour scale, and a row for each slice. By default two are chosen."""
    signed, unit = len(component) > 1, modes[0].resonator.length_unit
    symbol, part = ("E", "Re") if component[0] == "E" else ("Z_0H", "Im")
    name = f"{part} ${symbol}_{component[1]}$" if signed else f"$|{symbol}|$"
    stacks = [cuts or telling_slices(mode) for mode in modes]
    heights = [float(np.clip(len(cut.points) / cut.points.shape[1], 0.4, 1.6)) for cut in stacks[0]]
    rows = len(heights)
    panel = 2.9, (2.3 * sum(heights) + 1.3) / rows + 0.6
    with figure(path, rows, len(modes), panel=panel, squeeze=False, height_ratios=heights) as (fig, grid):
        for column, mode, title, stack in zip(grid.T, modes, titles, stacks, strict=True):
            maps = [cut.values(mode, component) for cut in stack]
            # Where symmetry leaves no field, its rounding errors must not fill the scale.
            whole = (mode.electric if symbol == "E" else mode.magnetic)(probe_points(mode.resonator.scene))
            top = max(colour_limit(*maps), LEAST_COLOUR_LIMIT * np.abs(whole).max())
            for axes, cut, values in zip(column, stack, maps, strict=True):
                image = draw_map(axes, cut, values, signed=signed, top=top)
                axes.set_title(f"{title}\n{cut.name}" if axes is column[0] else cut.name)
            bar = fig.colorbar(image, ax=list(column), location="bottom", shrink=0.9, pad=0.02, aspect=16)
            bar.set_label(f"{name} ({unit}$^{{{'-1' if mode.resonator.scene.is_planar else '-3/2'}}}$)")
            bar.formatter.set_powerlimits((-2, 3))  # type: ignore[attr-defined]
