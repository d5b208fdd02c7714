"""Figures of a spectrum, of the modes' shares in it, and of the near field at its peak."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from geometry.arrays import RealArray
from geometry.errors import InputError
from pt_core.response.modal_spectrum import ModalSpectrum
from pt_core.response.purcell import Purcell
from qnm_fem import units
from qnm_fem.diffraction.spectrum import LatticeSpectrum
from qnm_fem.driven.spectrum import Spectrum
from qnm_fem.fields.multipoles import multipole_label
from qnm_fem.modes.mode import Mode
from studies.output.mode_rows import quantity
from studies.plots.fields import plot_field
from studies.plots.style import COLORS, FULL_WAVE, FilePath, figure, label, mode_color
from studies.spectra.compute import Result, Shape, shape_name
from studies.spectra.lattice import Point
from studies.spectra.lattice_plots import TOTALS, Curve, line_for, plot_powers
from studies.spectra.quantities import AnySpectrum, area_unit, areas, main_modes, numbers_beside, square_nm

_MOST_CURVES = 6


def plot_spectrum(
    spectrum: AnySpectrum | LatticeSpectrum | Purcell,
    path: FilePath = None,
    *,
    unit: str = "eV",
    purcell: Purcell | None = None,
    others: Mapping[str, AnySpectrum | LatticeSpectrum] | Sequence[Shape | Point] = (),
) -> Figure:
    """Draw cross-sections, a lattice's powers or a Purcell factor against `unit`, with the modes' shares.

    Below cross-sections, `purcell` adds its panel. `others` adds one with further spectra of the same kind,
    by name: their extinctions, or the reflectances of lattices. The figure is also saved to any `path`.
    """
    unit = units.frequency_unit(unit, "unit")
    if not isinstance(spectrum, AnySpectrum | LatticeSpectrum | Purcell):
        raise InputError("spectrum must be a result such as that of modal_spectrum or purcell_factor.")
    if purcell and not isinstance(spectrum, AnySpectrum):
        raise InputError("purcell goes only with a spectrum of cross-sections. Draw them apart.")
    if others and isinstance(spectrum, Purcell):
        raise InputError("others go only with cross-sections or a lattice's spectrum. Draw them apart.")
    if isinstance(spectrum, LatticeSpectrum):
        return plot_powers(path, spectrum, unit, _curves(others, LatticeSpectrum))
    curves = _curves(others, AnySpectrum)
    own, purcell = (None, spectrum) if isinstance(spectrum, Purcell) else (spectrum, purcell)
    modes = own.modes if isinstance(own, ModalSpectrum) else ()
    count = bool(own) + bool(modes) + bool(purcell) + bool(others)
    with figure(path, count, 1, panel=(7.6, 3.0), squeeze=False, sharex=True) as (fig, grid):
        panels = (_Panel(axes, unit) for axes in grid[:, 0])
        if own:
            next(panels).cross_sections(own)
        if isinstance(own, ModalSpectrum) and modes:
            scale, name = square_nm(own.resonator), f"extinction by mode ({area_unit(own.resonator, '²')})"
            parts = dict(enumerate(modes)), own.shares * scale, own.extinction * scale
            next(panels).shares(name, own.energy_ev, *parts)
        if purcell:
            numbered = dict(zip(numbers_beside(purcell.modes, modes), purcell.modes, strict=True))
            next(panels).shares("Purcell factor", purcell.energy_ev, numbered, purcell.shares, purcell.total)
        if others:
            next(panels).extinctions(curves)
        for axes in grid[:, 0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        axes.set_xlabel(quantity(unit))
    return fig


class _Panel:
    def __init__(self, axes: Any, unit: str) -> None:
        self.axes, self.unit = axes, unit

    def curve(self, energies: RealArray, values: RealArray, name: str, **style: Any) -> None:
        order = np.argsort(energies)
        x = units.from_ev(energies[order], self.unit)
        self.axes.plot(x, values[order], label=label(name), **line_for(x) | style)

    def cross_sections(self, spectrum: AnySpectrum) -> None:
        for (name, values), style in zip(areas(spectrum).items(), TOTALS, strict=True):
            if values is not None:
                self.curve(spectrum.energy_ev, values, name, **style)
        error = spectrum.error_estimate
        self.axes.set_ylabel(f"cross-section ({area_unit(spectrum.resonator, '²')})")
        self.axes.set_title("no error estimate" if error is None else f"error {error:.1e} of the peak")

    def shares(
        self, name: str, energies: RealArray, modes: dict[int, Mode], shares: RealArray, total: RealArray
    ) -> None:
        self.curve(energies, total, "total", color="black")
        shown = sorted(main_modes(shares, total)[:_MOST_CURVES])
        for i in shown:
            number, mode = list(modes.items())[i]
            text = f"mode {number}: {mode.frequency(self.unit).real:.4g} {self.unit} {multipole_label(mode)}"
            self.curve(energies, shares[:, i], text, color=mode_color(number))
        self.curve(
            energies, total - shares[:, shown].sum(axis=1), "all the rest", linestyle="--", color="0.5"
        )
        self.axes.set_ylabel(name)

    def extinctions(self, curves: Sequence[Curve]) -> None:
        for name, spectrum, style in curves:
            self.curve(spectrum.energy_ev, spectrum.extinction * square_nm(spectrum.resonator), name, **style)
        self.axes.set_ylabel(f"extinction ({area_unit(spectrum.resonator, '²')})")


def _curves(others: Mapping[str, Any] | Sequence[Shape | Point], kind: Any) -> list[Curve]:
    if not others:
        return []
    if isinstance(others, Mapping):
        curves = [Curve(str(name), spectrum, {}) for name, spectrum in others.items()]
    else:
        curves = _styled_shapes(others) if all(isinstance(x, Shape | Point) for x in others) else []
    if not curves or not all(isinstance(curve.spectrum, kind) for curve in curves):
        raise InputError('others must give spectra of the same kind by name, such as {"wider": spectrum}.')
    return curves


def _styled_shapes(shapes: Sequence[Shape | Point]) -> list[Curve]:
    """A few shapes, each in one colour. Beside a prediction, a full solve is dots."""
    names = list(dict.fromkeys(tuple(shape.parameters.items()) for shape in shapes))
    chosen = [names[i] for i in np.unique(np.linspace(0, len(names) - 1, _MOST_CURVES).round().astype(int))]
    mixed, curves = len({shape.method for shape in shapes}) > 1, []
    for shape in (each for each in shapes if tuple(each.parameters.items()) in chosen):
        style: dict[str, Any] = {"color": COLORS[chosen.index(tuple(shape.parameters.items()))]}
        if mixed and shape.method == "full-wave":
            style |= FULL_WAVE | {"markevery": len(shape.spectrum.energy_ev) // 40 + 1, "markersize": 3.5}
        elif mixed and shape.method == "first-order":
            style["linestyle"] = "--"
        text = shape_name(shape.method, shape.parameters)
        if isinstance(shape, Shape) and shape.remainder:
            text += f", remainder: {shape.remainder}"
        curves.append(Curve(text, shape.spectrum, style))
    return curves


def save_figures(result: Result, folder: Path) -> None:
    """The spectra, and |E| where the extinction is largest."""
    spectrum: Spectrum = result.spectrum
    unit, peak = result.table.unit, float(spectrum.energy_ev[spectrum.extinction.argmax()])
    plot_spectrum(spectrum, folder / "spectrum.png", unit=unit, purcell=result.purcell, others=result.shapes)
    plot_field(spectrum.field(peak), folder / "spectrum-field.png", unit=unit)
