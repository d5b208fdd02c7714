"""Far fields as polar cuts and as images in a back focal plane, with the shares of the channels."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from geometry.arrays import RealArray
from geometry.errors import InputError, positive
from qnm_fem import units
from qnm_fem.emission.compute import radiation_of
from qnm_fem.emission.result import SIDES, Radiation
from qnm_fem.modes.mode import Mode
from studies.output.mode_rows import q_text, quantity
from studies.plots.style import COLORS, MAGNITUDE_MAP, drawing, figure, label
from studies.radiation.compute import Driven, Result
from studies.radiation.report import cones, fractions, unit_of

ROWS_PER_FIGURE = 6
# The steps of the pictures, in degrees. The polar one follows the cusp at a critical angle.
_POLAR_STEP, _AZIMUTH_STEP = 0.25, 3.0
_NOISE = 1e-12  # a smaller share is rounding
_PANEL = 2.9  # inches


def plot_far_field(
    source: Mode | Radiation | Sequence[Mode | Radiation],
    path: str | os.PathLike[str] | None = None,
    *,
    apertures: Sequence[float] = (),
    title: str = "",
) -> Figure:
    """A row for each mode or result of `radiation_of`: its pattern, and the shares of its channels.

    The maps show the power per solid angle over n sin θ, with a circle for each numerical aperture.
    """
    items = (
        [source]
        if isinstance(source, Mode | Radiation)
        else list(source)
        if isinstance(source, Sequence)
        else []
    )
    if not items or not all(isinstance(item, Mode | Radiation) for item in items):
        raise InputError("source must be a mode, a result of radiation_of, or a list of some.")
    rows = [
        (_name(x, i if len(items) > 1 else None), x if isinstance(x, Radiation) else radiation_of(x))
        for i, x in enumerate(items)
    ]
    circles = [positive("apertures", na) for na in np.atleast_1d(apertures).tolist()]
    return _patterns(rows, None if path is None else Path(path), circles, title)


def _name(item: Mode | Radiation, number: int | None = None, unit: str = "eV") -> str:
    where = f"{units.from_ev(item.energy_ev, unit).real:.5g} {unit}"
    if isinstance(item, Radiation):
        return f"{item.kind} at {where}"
    return f"mode{'' if number is None else f' {number}'}: {where}, Q = {q_text(item)}"


def _patterns(
    rows: Sequence[tuple[str, Radiation]], path: Path | None, apertures: Sequence[float], title: str
) -> Figure:
    first = rows[0][1]
    has_maps = first.has_pattern and not first.resonator.scene.is_planar
    sides = [side for side in SIDES if has_maps and any(point.index(side) for _, point in rows)]
    columns = first.has_pattern + len(sides) + 1
    with drawing(path, (1.15 * _PANEL * max(columns, 2), _PANEL * len(rows) + 0.3 * bool(title))) as fig:
        for strip, (name, point) in zip(fig.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
            strip.suptitle(label(name), fontsize=10)
            if point.has_pattern:
                _cuts(strip.add_subplot(1, columns, 1, projection="polar"), point)
            for column, side in enumerate(sides, 2):
                _map(strip.add_subplot(1, columns, column), point, side, apertures)
            _bars(strip.add_subplot(1, columns, columns), point)
        if title:
            fig.suptitle(label(title))
    return fig


def _directions(theta: RealArray, phi: RealArray) -> RealArray:
    sin, cos = np.sin(theta)[:, None], np.cos(theta)[:, None]
    return np.stack([sin * np.cos(phi), sin * np.sin(phi), cos + 0 * phi], axis=-1)


def _cuts(axes: Any, point: Radiation) -> None:
    """Through the planes xz and yz, and the mean over all azimuths, which a cut through a node would miss."""
    theta = np.radians(np.arange(_POLAR_STEP / 2, 180, _POLAR_STEP))
    if point.resonator.scene.is_planar:
        curves = {"xz": point.intensity(_directions(theta, np.array([0, np.pi])) * (1, 0, 1))}
    else:
        # A prime number of azimuths does not meet the nodes of an order m alone.
        values = point.intensity(_directions(theta, np.radians([0, 180, 90, 270, *np.arange(23) * 360 / 23])))
        curves = {
            "xz": values[:, :2],
            "yz": values[:, 2:4],
            "mean": values[:, 4:].mean(axis=1)[:, None] * (1, 1),
        }
    for (name, curve), style in zip(curves.items(), ("-", "--", ":"), strict=False):
        axes.plot(
            np.append(theta, -theta[::-1]), np.append(curve[:, 0], curve[::-1, 1]), style, lw=1.3, label=name
        )
    if not point.resonator.background.is_uniform:
        axes.axvspan(np.pi / 2, 3 * np.pi / 2, color="0.92", zorder=0)
    axes.set(theta_zero_location="N", theta_direction=-1, yticklabels=[], rmin=0)
    axes.set_thetagrids(range(0, 360, 30), ["up", "30°", "60°", "", "", "", "down", "", "", "", "", ""])
    axes.set_thetalim(0, 2 * np.pi)
    axes.grid(linewidth=0.4)
    axes.legend(loc="upper right", bbox_to_anchor=(0.08, 1.12), handlelength=1.6)


def _map(axes: Any, point: Radiation, side: str, apertures: Sequence[float]) -> None:
    if (index := point.index(side)) is None:
        axes.set_axis_off()
        return
    theta, phi = (
        np.radians(np.arange(0, end + x / 2, x)) for end, x in ((90, 2 * _POLAR_STEP), (360, _AZIMUTH_STEP))
    )
    middles = (theta[1:] + theta[:-1]) / 2
    values = point.intensity(
        _directions(middles if side == "up" else np.pi - middles, (phi[1:] + phi[:-1]) / 2)
    )
    x, y, _ = index * np.moveaxis(_directions(theta, phi), -1, 0)
    mesh = axes.pcolormesh(x, y, point.share_of(values), cmap=MAGNITUDE_MAP, vmin=0, rasterized=True)
    for na in apertures:
        if na < index:
            axes.add_patch(Circle((0, 0), na, fill=False, color=COLORS[5], linewidth=0.9, linestyle="--"))
    axes.set(aspect="equal", xlabel="$k_x / k_0$", ylabel="$k_y / k_0$", title=f"{side}, n = {index:.3g}")
    axes.figure.colorbar(mesh, ax=axes, shrink=0.75, label="share per steradian")


def _color(channel: int) -> str:
    """Black is left for the total."""
    return COLORS[channel % (len(COLORS) - 1)]


def _bars(axes: Any, point: Radiation) -> None:
    shares = point.shares
    colors = [_color(i) for i in range(len(shares))]
    bars = axes.barh(range(len(shares)), [100 * x * (x > _NOISE) for x in shares.values()], color=colors)
    axes.bar_label(bars, fmt="%.3g%%", padding=2)
    axes.set_yticks(range(len(shares)), [label(name).replace(" in ", " in\n", 1) for name in shares])
    axes.set(xlim=(0, 130), xticks=(0, 50, 100), xlabel=f"share (%), error {100 * point.error_estimate:.2g}")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)


def _spectrum(path: Path, result: Result, driven: Driven) -> None:
    points, (name, _, factor) = driven.points, unit_of(driven.peak)
    x = [units.from_ev(point.energy_ev, driven.unit) for point in points]
    totals, rows = factor * np.array([p.total for p in points]), [fractions(p, result.table) for p in points]
    objectives = [cone for cone, _, _ in cones(driven.peak, result.table)]
    with figure(path, 1, 3, panel=(4.0, 3.3)) as (fig, (powers, collected, shares)):
        powers.plot(x, totals, "k", label="total")
        for number, key in enumerate(rows[points.index(driven.peak)]):
            if (values := np.array([row.get(key, 0.0) for row in rows])).max() > _NOISE:
                style = {"color": _color(number), "linestyle": "--" if key in objectives else "-"}
                (collected if key in objectives else powers).plot(
                    x, totals * values, label=label(key), **style
                )
                shares.plot(x, 100 * values, **style)
        name = name.replace("extinction", "cross-section")
        for axes, text in ((powers, name), (collected, f"collected: {name}"), (shares, "share (%)")):
            axes.set(xlabel=quantity(driven.unit), ylabel=text, ylim=(0, None))
        fig.legend(loc="outside right center")
        fig.suptitle(label(result.case.name))


def save_figures(result: Result, folder: Path) -> None:
    name, apertures = result.case.name, [*result.table.na, *filter(None, [result.table.na_min])]
    rows = [
        (_name(x.mode, x.number, result.case.request.unit), x.radiation)
        for x in result.losses or ()
        if x.radiation
    ]
    for page, start in enumerate(range(0, len(rows), ROWS_PER_FIGURE), 1):
        _patterns(
            rows[start : start + ROWS_PER_FIGURE], folder / f"radiation-modes-{page}.png", apertures, name
        )
    for source, driven in result.driven.items():
        row = _name(driven.peak, unit=driven.unit), driven.peak
        _patterns([row], folder / f"radiation-{source}.png", apertures, name)
        if len(driven.points) > 1:
            _spectrum(folder / f"radiation-{source}-spectrum.png", result, driven)
