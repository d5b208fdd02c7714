"""Figures of a spectrum, of the modes' shares in it, and of the near field at its peak."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from pt_core.response.modal_spectrum import ModalSpectrum
from qnm_fem import units
from qnm_fem.driven.spectrum import Spectrum
from qnm_fem.fields.multipoles import multipole_label
from qnm_fem.modes.mode import Mode
from studies.output.mode_rows import quantity
from studies.plots.fields import plot_field
from studies.plots.style import COLORS, FULL_WAVE, THEORY, figure, label
from studies.spectra.compute import Result
from studies.spectra.quantities import area_unit, areas, main_modes, square_nm

_MOST_CURVES = 6
_FEWEST_FOR_A_LINE = 12


def plot_spectrum(path: Path, result: Result) -> None:
    spectrum, purcell, unit = result.spectrum, result.purcell, result.table.unit
    order = np.argsort(spectrum.energy_ev)
    x, scale = units.from_ev(spectrum.energy_ev[order], unit), square_nm(spectrum.resonator)
    area = area_unit(spectrum.resonator, "²")
    line = THEORY if len(x) >= _FEWEST_FOR_A_LINE else {"linestyle": ":", "marker": "."}

    def draw_shares(axes: Any, modes: Sequence[Mode], shares: RealArray, total: RealArray) -> None:
        axes.plot(x, total[order], color="black", label="total", **line)
        shown = main_modes(shares, total)[:_MOST_CURVES]
        for color, i in zip(COLORS, shown, strict=False):
            name = f"{units.from_ev(modes[i].energy_ev, unit).real:.4g} {unit} {multipole_label(modes[i])}"
            axes.plot(x, shares[order, i], color=color, label=f"{i}: {name}", **line)
        axes.plot(x, (total - shares[:, shown].sum(axis=1))[order], "--", color="0.5", label="all the rest")

    count = 1 + isinstance(spectrum, ModalSpectrum) + bool(purcell) + bool(result.shapes)
    with figure(path, count, 1, panel=(7.6, 3.0), squeeze=False, sharex=True) as (_, grid):
        panels = iter(grid[:, 0])
        axes = next(panels)
        for (name, values), width in zip(areas(spectrum).items(), (2.6, 1.2, 1.2), strict=True):
            axes.plot(x, np.asarray(values)[order], label=name, **line | {"linewidth": width})
        axes.set(ylabel=f"cross-section ({area})", title=f"error {spectrum.error_estimate:.1e} of the peak")
        if isinstance(spectrum, ModalSpectrum):
            axes = next(panels)
            draw_shares(axes, spectrum.modes, spectrum.shares * scale, spectrum.extinction * scale)
            axes.set_ylabel(f"extinction by mode ({area})")
        if purcell:
            axes = next(panels)
            draw_shares(axes, purcell.modes, purcell.shares, purcell.total)
            axes.set_ylabel("Purcell factor")
        if result.shapes:
            axes = next(panels)
            names = list(dict.fromkeys(tuple(shape.parameters.items()) for shape in result.shapes))
            evenly = np.linspace(0, len(names) - 1, _MOST_CURVES).round().astype(int)
            chosen = [names[i] for i in np.unique(evenly)]
            mixed = len({shape.method for shape in result.shapes}) > 1
            for shape in (each for each in result.shapes if tuple(each.parameters.items()) in chosen):
                color = COLORS[chosen.index(tuple(shape.parameters.items()))]
                dots = FULL_WAVE | {"markevery": len(x) // 40 + 1, "markersize": 3.5}
                style = dots if mixed and shape.method == "full-wave" else line
                text = shape.name + (f", remainder: {shape.remainder}" if shape.remainder else "")
                axes.plot(
                    x, shape.spectrum.extinction[order] * scale, color=color, label=label(text), **style
                )
            axes.set_ylabel(f"extinction ({area})")
        for axes in grid[:, 0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        axes.set_xlabel(quantity(unit))


def plot_near_field(path: Path, spectrum: Spectrum, unit: str) -> None:
    """|E| where the extinction is largest."""
    plot_field(spectrum.field(float(spectrum.energy_ev[spectrum.extinction.argmax()])), path, unit=unit)
