"""Maps of fields on planes through a resonator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from geometry.arrays import RealArray
from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.driven.field import DrivenField
from qnm_fem.fields.pattern import ModePattern
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.probe_points import probe_points
from studies.case.keys import choice
from studies.output.field_slices import COMPONENTS, SCALES, WIDEST, Slice, field_at
from studies.output.field_views import views_of
from studies.output.mode_rows import mode_title
from studies.plots.outlines import draw_outlines
from studies.plots.style import COLORS, MAGNITUDE_MAP, SIGNED_MAP, FilePath, drawing, label, mode_color
from studies.runtime.transcript import transcript

AnyMode = Mode | ModePattern

# Choices, for how a picture looks.
COLOUR_QUANTILE = 0.998
LEAST_COLOUR_LIMIT = 0.2
"""Of the mode's largest field around the bodies."""
_VISIBLE = 0.1
"""A linear scale shows a field down to this share of its top."""
_LEAST_LIT, _LEAST_LIT_CLOSE = 0.3, 0.05
"""The share of a map, or of a close-up, that must be visible on it."""
_DECADES = 2, 3
"""The fewest and the most on a log scale."""
_MOST_ROWS = 24
# The layout, in inches. It is fixed, so that all rows are equally high and cost no search.
_HEIGHT, _MOST_WIDTH = 2.4, 4.0
_LEFT, _BELOW, _ABOVE, _BAR, _BAR_ROOM = 0.85, 0.55, 0.65, 0.11, 0.85
_LETTER = 0.08
"""The mean width of a letter in the title of a row."""


class _Panel(NamedTuple):
    cut: Slice
    values: RealArray
    norm: Normalize

    @property
    def size(self) -> tuple[float, float]:
        aspect = (
            float(np.clip(self.cut.aspect, 1 / WIDEST, WIDEST)) if self.cut.is_close_up else self.cut.aspect
        )
        width = min(_HEIGHT * aspect, _MOST_WIDTH)
        return width, width / aspect


class _Row(NamedTuple):
    number: int | None
    title: str
    quantity: str
    panels: list[_Panel]

    def has_bar(self, index: int) -> bool:
        """The maps of a row share one bar if all have one scale. A map between two bars would be misread."""
        return index + 1 == len(self.panels) or any(x.norm is not self.panels[0].norm for x in self.panels)

    @property
    def lefts(self) -> RealArray:
        """Where each panel's room starts, and where the last one ends."""
        rooms = (_LEFT + x.size[0] + _BAR_ROOM * self.has_bar(i) for i, x in enumerate(self.panels))
        return np.cumsum([0, *rooms])


def plot_field(
    field: AnyMode | Sequence[AnyMode] | Mapping[int, AnyMode] | DrivenField,
    path: FilePath = None,
    *,
    component: str = "E",
    planes: Sequence[str] = (),
    scale: str = "auto",
    window: Sequence[float] | None = None,
    numbers: Sequence[int] | None = None,
    unit: str | None = None,
    title: str = "",
    remarks: Mapping[int, str] | None = None,
) -> Figure:
    """Draw maps of a mode, of a spectrum's `field`, or of several modes with a row for each.

    `component` is "E" or "H" for the size, or one of "Ex" to "Hz". The planes go through the strong field,
    and a close-up is added where that is small. `planes` such as "xz" or "z=100" replace them, and `window`
    gives their left, right, lower and upper edge. `scale` is "linear", "log", or "auto" for a log scale where
    a map would be dark. `numbers` picks some of the modes, and `unit` is that of the frequency in the titles.
    Modes may come by their numbers in a dictionary, and so may `remarks` to add to their titles. The figure
    is also saved if a `path` is given.
    """
    component, scale = choice("component", component, COMPONENTS), choice("scale", scale, SCALES)
    planes = [planes] if isinstance(planes, str) else planes
    unit = units.frequency_unit(unit or (field.request.unit if isinstance(field, ModeSet) else "eV"), "unit")
    edges = _checked_window(window, planes)
    sources = _numbered(field, numbers)
    rows = [_row(number, source, component, planes, scale, edges, unit) for number, source in sources]
    added: Mapping[Any, str] = remarks or {}
    rows = [x._replace(title=f"{x.title}, {added[x.number]}") if x.number in added else x for x in rows]
    height = _BELOW + _ABOVE + max(panel.size[1] for row in rows for panel in row.panels)
    widths = (max(row.lefts[-1], _LEFT + _LETTER * (len(row.title) + 3)) for row in rows)
    size = max(4.5, *widths), height * len(rows) + 0.3 * bool(title)
    with drawing(path, size, layout="none") as fig:
        for index, row in enumerate(reversed(rows)):
            _draw_row(fig, row, index * height, height, signed=len(component) > 1)
        if title:
            fig.suptitle(label(title), y=1 - 0.08 / size[1])
    if path is not None and not title and isinstance(field, Sequence | Mapping):
        transcript().maps[Path(path)] = {n: mode.energy_ev for n, mode in sources if n is not None}
    return fig


def _numbered(field: Any, numbers: Sequence[int] | None) -> list[tuple[int | None, Any]]:
    if isinstance(field, AnyMode | DrivenField):
        return [(None, field)]
    modes = dict(enumerate(field)) if isinstance(field, Sequence) else field
    if not isinstance(modes, Mapping) or not all(
        isinstance(n, Integral) and isinstance(x, AnyMode) for n, x in modes.items()
    ):
        raise InputError("field must be a mode, several modes, or what a spectrum's field(frequency) gives.")
    if not modes:
        raise InputError("There is no mode to draw. Widen the window, or lower min_q.")
    chosen = list(modes) if numbers is None else np.ravel(numbers).tolist()
    if not chosen or not all(isinstance(x, Integral) and x in modes for x in chosen):
        raise InputError(
            f"numbers must list modes from {min(modes)} to {max(modes)}, such as [{min(modes)}]."
        )
    if len(chosen) > _MOST_ROWS:
        raise InputError(f"A figure holds {_MOST_ROWS} modes, not {len(chosen)}. Pick some with numbers.")
    return [(number, modes[number]) for number in chosen]


def _checked_window(window: Any, planes: Sequence[str]) -> RealArray | None:
    if window is None:
        return None
    try:
        edges = np.array(window, dtype=float).reshape(4)
    except (TypeError, ValueError):
        edges = np.zeros(4)
    if not (planes and np.isfinite(edges).all() and (edges[::2] < edges[1::2]).all()):
        raise InputError(
            'window must be (left, right, bottom, top) in a named plane, as in planes="xz", '
            "window=(-50, 50, -10, 10)."
        )
    return edges


def _row(
    number: int | None,
    source: Any,
    component: str,
    planes: Sequence[str],
    scale: str,
    window: RealArray | None,
    unit: str,
) -> _Row:
    symbol, part = ("E", "Re") if component[0] == "E" else ("Z_0H", "Im")
    quantity = f"{part} ${symbol}_{component[1]}$" if component[1:] else f"$|{symbol}|$"
    if isinstance(source, Mode):
        resonator, title = source.resonator, mode_title(source, unit)
        quantity += f" ({resonator.length_unit}$^{{{'-1' if resonator.scene.is_planar else '-3/2'}}}$)"
    elif isinstance(source, ModePattern):
        resonator, title = source.resonator, mode_title(source, unit)
        quantity += " (arb. units)"
    else:
        resonator = source.frame.resonator if source.frame else source.parts[0].resonator
        title = f"the total field at {units.from_ev(source.energy_ev, unit):.5g} {unit}"
        quantity += " / $|E_0|$"
    shown, cuts = views_of(source, resonator, component, planes)
    if shown is not source:
        title += f", turned by {90 / source.m:.3g}° about its axis"
    if window is not None:
        cuts = [replace(cut, window=window, beyond=True, step=np.inf) for cut in cuts if not cut.is_close_up]
    maps = [cut.values(shown, component) for cut in cuts]
    # Where symmetry leaves no field, its rounding errors must not fill the scale.
    around = np.nanmax(field_at(shown, probe_points(resonator.scene), component[0]), initial=0.0)
    top = max(colour_limit(*maps), LEAST_COLOUR_LIMIT * around) or 1.0
    norms = _norms(cuts, maps, top, scale, signed=len(component) > 1)
    return _Row(number, title, quantity, list(map(_Panel, cuts, maps, norms)))


def _norms(cuts: list[Slice], maps: list[RealArray], top: float, scale: str, signed: bool) -> list[Normalize]:
    """A scale for each map. All end at `top`. A sign shows best on a linear one, so "auto" keeps to that."""
    sizes = [np.abs(values[np.nan_to_num(values) != 0]) for values in maps]
    faintest = min((float(np.quantile(x, 0.05)) for x in sizes if x.size), default=0.0)
    floor = float(np.clip(faintest, top / 10 ** _DECADES[1], top / 10 ** _DECADES[0]))
    linear = Normalize(-top if signed else 0, top)
    log = (
        SymLogNorm(top / 10 ** _DECADES[0], vmin=-top, vmax=top) if signed else LogNorm(floor, top, clip=True)
    )
    least = (_LEAST_LIT_CLOSE if cut.is_close_up else _LEAST_LIT for cut in cuts)
    is_dark = [
        not signed and x.size and (x > _VISIBLE * top).mean() < lit
        for x, lit in zip(sizes, least, strict=True)
    ]
    return [log if scale == "log" or (scale == "auto" and dark) else linear for dark in is_dark]


def _draw_row(fig: Figure, row: _Row, bottom: float, height: float, signed: bool) -> None:
    def add_axes(*box: float) -> Any:
        return fig.add_axes(tuple(np.divide(box, np.tile(fig.get_size_inches(), 2))))

    previous: Any = None
    for index, (panel, left) in enumerate(zip(row.panels, row.lefts + _LEFT, strict=False)):
        (width, high), cut = panel.size, panel.cut
        base = bottom + _BELOW + (height - _BELOW - _ABOVE - high) / 2
        axes = add_axes(left, base, width, high)
        image = draw_map(axes, cut, panel.values, signed=signed, norm=panel.norm)
        axes.set_aspect("auto")
        stretch = cut.aspect * high / width
        name = "close-up" if cut.is_close_up else cut.name
        if cut.is_close_up:
            x0, x1, y0, y1 = cut.extent
            previous.add_patch(Rectangle((x0, y0), x1 - x0, y1 - y0, fill=False, color=COLORS[5], lw=0.8))
        axes.set_title(name + f", {'xyz'[cut.axes[int(stretch > 1)]]} stretched" * (abs(stretch - 1) > 1e-6))
        if row.has_bar(index):
            place = add_axes(left + width + _BAR, bottom + _BELOW, _BAR, height - _BELOW - _ABOVE)
            bar = fig.colorbar(image, cax=place, label=row.quantity)
            if type(panel.norm) is Normalize:
                place.ticklabel_format(scilimits=(-2, 3), useMathText=True)
                bar.ax.yaxis.set_offset_position("left")
        previous = axes
    style: dict[str, Any] = {"transform": fig.dpi_scale_trans, "va": "center"}
    line = bottom + height - 0.2
    if row.number is not None:
        badge = {"boxstyle": "round,pad=0.25", "color": mode_color(row.number)}
        fig.text(0.12, line, f"mode {row.number}", color="white", weight="bold", bbox=badge, **style)
    fig.text(_LEFT + 0.15 * (row.number is not None), line, label(row.title), size=10.5, **style)


def draw_map(
    axes: Any, cut: Slice, values: RealArray, *, signed: bool = False, top: float = 0.0, norm: Any = None
) -> Any:
    """Real `values` at `cut.points`, with the outlines of bodies and layers. Returns the image."""
    top = top or colour_limit(values) or 1.0
    norm = norm or Normalize(-top if signed else 0, top)
    image = axes.imshow(
        np.maximum(values, norm.vmin),
        origin="lower",
        extent=cut.extent,
        cmap=SIGNED_MAP if signed else MAGNITUDE_MAP,
        norm=norm,
        interpolation="bilinear",
    )
    draw_outlines(axes, cut, "black" if signed else "white")
    across, up = (f"{'xyz'[axis]} ({cut.resonator.length_unit})" for axis in cut.axes)
    axes.set(xlabel=across, ylabel=up, facecolor="0.85")
    axes.tick_params(direction="out", length=2.5)
    return image


def colour_limit(*maps: RealArray) -> float:
    """Just below the largest size: at a sharp edge a field is infinite, and would hide all the rest."""
    sizes = [np.abs(values[np.isfinite(values)]) for values in maps]
    return max((float(np.quantile(x, COLOUR_QUANTILE)) for x in sizes if x.size), default=0.0)
