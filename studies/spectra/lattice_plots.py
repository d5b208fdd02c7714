"""Figures of a lattice's spectrum: its powers with the modes' shares, and its map over angle."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from qnm_fem import units
from qnm_fem.diffraction.spectrum import LatticeSpectrum
from studies.output.mode_rows import quantity
from studies.plots.style import COLORS, MAGNITUDE_MAP, THEORY, FilePath, figure, label, mode_color
from studies.spectra.lattice import Point
from studies.spectra.quantities import POWERS, main_modes

TOTALS: tuple[dict[str, Any], ...] = (
    {"color": "black"},
    {"color": "0.6", "linewidth": 2.6, "zorder": 1},
    {"color": "0.25", "linestyle": "-.", "linewidth": 1.1},
)
"""Three sums over all modes. They are grey, since a colour stands for a mode."""
_FEWEST_FOR_A_LINE = 12
_VISIBLE = 1e-6
"""A power that stays below this gets no map."""


class Curve(NamedTuple):
    """A further spectrum, to be set beside the main one."""

    name: str
    spectrum: Any
    style: dict[str, Any]


def line_for(x: Any) -> dict[str, Any]:
    return THEORY if len(x) >= _FEWEST_FOR_A_LINE else {"linestyle": ":", "marker": "."}


def plot_powers(path: FilePath, spectrum: LatticeSpectrum, unit: str, others: Sequence[Curve] = ()) -> Figure:
    order, shares = np.argsort(spectrum.energy_ev), spectrum.shares()
    x = units.from_ev(spectrum.energy_ev[order], unit)
    line = line_for(x)
    shown = main_modes(shares, spectrum.reflectance)[: len(COLORS) - 1]
    count = 1 + bool(shown) + bool(others)
    with figure(path, count, 1, panel=(7.6, 3.0), squeeze=False, sharex=True) as (fig, grid):
        top, by_mode, bottom = grid[0, 0], grid[int(bool(shown)), 0], grid[-1, 0]
        for name, style in zip(POWERS, TOTALS, strict=True):
            top.plot(x, getattr(spectrum, name)[order], label=name, **line | style)
        top.set(
            ylabel="share of the incident power", title=f"error {spectrum.error_estimate:.1e} of the peak"
        )
        for i, anomaly in enumerate(spectrum.anomalies):
            name = "_again" if i else "Rayleigh anomaly"
            top.axvline(units.from_ev(anomaly.energy_ev, unit), color="0.6", linewidth=0.8, label=name)
        if shown:
            by_mode.plot(x, spectrum.reflectance[order], color="black", label="total", **line)
            for i in shown:
                mode = spectrum.modes[i]
                name = f"mode {i}: {units.from_ev(mode.energy_ev, unit).real:.4g} {unit}, Q = {mode.q:.3g}"
                by_mode.plot(x, shares[order, i], color=mode_color(i), label=name, **line)
            rest = spectrum.reflectance - shares[:, shown].sum(axis=1)
            by_mode.plot(x, rest[order], "--", color="0.5", label="all the rest")
            by_mode.set_ylabel("reflectance by mode")
        for name, other, own_style in others:
            rising = np.argsort(other.energy_ev)
            at = units.from_ev(other.energy_ev[rising], unit)
            bottom.plot(at, other.reflectance[rising], label=label(name), **line_for(at) | own_style)
            bottom.set_ylabel("reflectance")
        for axes in grid[:, 0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        bottom.set_xlabel(quantity(unit))
    return fig


def plot_map(path: Path, points: list[Point], unit: str) -> None:
    """Dots mark the Rayleigh anomalies."""
    points = sorted(points, key=lambda point: point.angle or 0.0)
    energies = points[0].spectrum.energy_ev
    order, angles = np.argsort(energies), [point.angle for point in points]
    maps = {name: np.array([getattr(x.spectrum, name)[order] for x in points]).T for name in POWERS}
    maps = {name: values for name, values in maps.items() if values.max() > _VISIBLE}
    marks: Any = [
        (x.angle, units.from_ev(mark.energy_ev, unit)) for x in points for mark in x.spectrum.anomalies
    ]
    with figure(path, 1, len(maps), panel=(3.8, 3.6), squeeze=False, sharey=True) as (fig, grid):
        for axes, (name, values) in zip(grid[0], maps.items(), strict=True):
            y = units.from_ev(energies[order], unit)
            fig.colorbar(
                axes.pcolormesh(angles, y, values, shading="nearest", cmap=MAGNITUDE_MAP, vmin=0), ax=axes
            )
            axes.plot(*np.reshape(marks, (-1, 2)).T, ".", color=COLORS[5], markersize=3)
            axes.set(title=name, xlabel="angle of incidence (degrees)")
        grid[0, 0].set_ylabel(quantity(unit))
