"""Bands: frequency and Q along a path with the light lines, or over a grid with the polarisation."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.bands.result import BandMode, Bands
from qnm_fem.bands.zone import distances_along, light_lines
from qnm_fem.problem.diffraction import open_media, squared_indices
from studies.output.mode_rows import quantity
from studies.plots.style import COLORS, MAGNITUDE_MAP, THEORY, FilePath, figure, label, mode_color

_MOST_MAPS = 6
_ENERGIES = 200
"""At so many the index of a half space is taken, for its light lines."""


def plot_bands(bands: Bands, path: FilePath = None) -> Figure:
    """Draw frequency and Q along a path of Bloch vectors, or as maps over a grid of two.

    A grid of three is drawn point after point. The figure is also saved if a `path` is given.
    """
    if not isinstance(bands, Bands):
        raise InputError("bands must be what find_bands returns.")
    if not bands:
        raise InputError("There is no band to draw. Widen the window, or lower min_q.")
    varied = np.flatnonzero(np.ptp(bands.points.bloch, axis=0))
    if bands.points.corners or len(varied) != 2:
        return _plot_path(path, bands)
    return _plot_grid(path, bands, varied.tolist())


def _has_q(mode: BandMode) -> bool:
    return not mode.q_at_least and 0 < mode.q < np.inf


def _draw_light_lines(axis: Any, bands: Bands, x: Any) -> None:
    resonator, request = bands.resonator, bands.request
    assert resonator.lattice is not None
    energies = np.linspace(0.5 * request.range_ev[0], 1.5 * request.range_ev[1], _ENERGIES)
    for dashes, (name, medium) in zip(("--", ":"), open_media(resonator).items(), strict=False):
        wavenumbers = (
            np.sqrt(squared_indices(medium, energies)[:, 0]) * energies * resonator.wavenumber_per_ev
        )
        if medium.perfect_conductor or not (np.diff(wavenumbers) > 0).all():
            continue
        top = float(np.interp(request.range_ev[1], energies, wavenumbers))
        lines = light_lines(resonator.lattice, bands.points.bloch, top, request.ky or 0.0)
        for line in lines:
            own = np.interp(line, wavenumbers, energies, left=np.nan, right=np.nan)
            is_in_view = (own > request.range_ev[0]).any() and (own < request.range_ev[1]).any()
            text = f"light lines {name}".removesuffix(" around") if is_in_view else None
            axis.plot(x, units.from_ev(own, request.unit), dashes, color="grey", linewidth=0.9, label=text)


def _plot_path(path: FilePath, bands: Bands) -> Figure:
    assert bands.resonator.lattice is not None
    unit, bloch = bands.request.unit, bands.points.bloch
    x, varied = distances_along(bands.resonator.lattice, bloch), np.flatnonzero(np.ptp(bloch, axis=0))
    is_line = len(varied) == 1 and len(bands.points.corners) <= 2
    x = bloch[:, varied[0]] if is_line else x
    with_q = any(map(_has_q, bands))
    with figure(path, 1, 1 + with_q, squeeze=False, panel=(4.8, 4.0)) as (fig, axes):
        left, right = axes[0, 0], axes[0, -1]
        for number, branch in enumerate(bands.branches):
            style = THEORY | {"color": mode_color(number), "marker": ".", "markersize": 3}
            frequencies, qualities = np.full((2, len(x)), np.nan)
            for mode in branch:
                frequencies[mode.point] = units.from_ev(mode.energy_ev, unit).real
                qualities[mode.point] = mode.q if _has_q(mode) else np.nan
                if mode.bound == "continuum" or mode.charge:
                    where = x[mode.point], frequencies[mode.point]
                    left.plot(
                        *where, "*", color="black", markersize=9, clip_on=False, zorder=4, label="bound state"
                    )
                    if mode.charge:
                        left.annotate(f"{mode.charge:+d}", where, (5, 5), textcoords="offset points")
            name = label(f"{number}: {branch[0].label}".rstrip(": "))
            left.plot(x, frequencies, **style, label=name if len(bands.branches) <= len(COLORS) else None)
            if with_q:
                right.plot(x, qualities, **style)
        _draw_light_lines(left, bands, x)
        left.set(
            ylabel=quantity(unit), ylim=sorted(units.from_ev(end, unit) for end in bands.request.range_ev)
        )
        if with_q:
            right.set(ylabel="Q", yscale="log")
        for axis in axes[0]:
            axis.set_xlabel("Bloch vector" + " (reciprocal vectors)" * is_line)
            axis.set_xmargin(0)
            if bands.points.corners and not is_line:
                indices, names = zip(*bands.points.corners, strict=True)
                axis.set_xticks(x[list(indices)], names)
                axis.grid(axis="x", color="0.85")
        handles, names = left.get_legend_handles_labels()
        if entries := dict(zip(names, handles, strict=True)):
            fig.legend(entries.values(), entries, loc="outside right upper")
    return fig


def _plot_grid(path: FilePath, bands: Bands, varied: list[int]) -> Figure:
    """The longest branches. The strokes on Q are the polarisation of the zeroth order above, in x and y."""
    assert bands.resonator.lattice is not None
    unit, branches = bands.request.unit, sorted(bands.branches, key=len, reverse=True)[:_MOST_MAPS]
    sides = [np.unique(bands.points.bloch[:, i]) for i in varied]
    with figure(path, len(branches), 2, squeeze=False, panel=(4.3, 3.4)) as (fig, axes):
        for branch, (left, right) in zip(branches, axes, strict=True):
            frequencies, qualities, angles = np.full((3, len(sides[1]), len(sides[0])), np.nan)
            for mode in branch:
                place = [mode.bloch[i] for i in varied]
                cell = tuple(int(np.searchsorted(side, x)) for side, x in zip(sides, place, strict=True))[
                    ::-1
                ]
                frequencies[cell] = units.from_ev(mode.energy_ev, unit).real
                qualities[cell] = mode.q if _has_q(mode) else np.nan
                angles[cell] = next(
                    (x.degrees for x in mode.radiation if x.above and not any(x.numbers)), np.nan
                )
                if mode.bound == "continuum" or mode.charge:
                    right.plot(*place, "*", color=COLORS[0], markersize=10, zorder=4)
                    right.annotate(
                        f"{mode.charge:+d}" if mode.charge else "",
                        place,
                        (5, 5),
                        textcoords="offset points",
                        color=COLORS[0],
                    )
            fig.colorbar(left.pcolormesh(*sides, frequencies, cmap="viridis"), ax=left, label=quantity(unit))
            if np.isfinite(qualities).any():
                fig.colorbar(
                    right.pcolormesh(*sides, qualities, cmap=MAGNITUDE_MAP, norm=LogNorm()),
                    ax=right,
                    label="Q",
                )
                strokes = np.cos(np.radians(angles)), np.sin(np.radians(angles))
                right.quiver(
                    *sides,
                    *strokes,
                    color=COLORS[5],
                    pivot="mid",
                    headwidth=1,
                    headlength=0,
                    headaxislength=0,
                )
            right.set_visible(bool(np.isfinite(qualities).any()))
            left.set_title(label(f"branch {branch[0].branch} {branch[0].label}"))
            for axis in (left, right):
                axis.set(xlabel=f"bloch {varied[0] + 1}", ylabel=f"bloch {varied[1] + 1}")
    return fig
