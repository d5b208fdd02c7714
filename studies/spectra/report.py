"""A spectrum as JSON, as tables for people, and as files. Areas are in nm², and those of wires in nm."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from pt_core.response.deformed_spectra import NO_ESTIMATE
from pt_core.response.modal_spectrum import ModalSpectrum
from qnm_fem import units
from qnm_fem.fields.multipoles import multipole_label
from qnm_fem.modes.mode import Mode
from studies.output.mode_rows import mode_json, mode_row, parameter_heading, quantity
from studies.runtime import atomic_files as files
from studies.runtime import terminal
from studies.spectra.compute import Result, Shape
from studies.spectra.quantities import AnySpectrum, area_unit, areas, main_modes, numbers_beside, square_nm

Columns = dict[str, Any]


def _spectrum_json(spectrum: AnySpectrum) -> dict[str, Any]:
    whole = {f"{name}_{area_unit(spectrum.resonator)}": values for name, values in areas(spectrum).items()}
    whole |= {
        name: getattr(spectrum, name, None) for name in ("error_estimate", "material_error", "converged")
    }
    return whole | {"warnings": spectrum.warnings}


def _shape_json(shape: Shape) -> dict[str, Any]:
    spectrum = shape.spectrum
    whole: dict[str, Any] = {"parameters": shape.parameters, "method": shape.method}
    whole["energy_ev"] = spectrum.energy_ev
    whole |= {"remainder": shape.remainder, "route": getattr(spectrum, "route", None)} | _spectrum_json(
        spectrum
    )
    if shape.method == "first-order":
        whole["note"] = NO_ESTIMATE
    if shape.purcell:
        names = "total", "error_estimate", "converged", "warnings"
        whole["purcell"] = {name: getattr(shape.purcell, name) for name in names}
    return whole


def _modes_json(result: Result, modes: Sequence[Mode], key: str, shares: RealArray) -> list[dict[str, Any]]:
    return [
        mode_json(mode) | {"found_by": "solve" if i < result.given else "spectrum", key: shares[:, i]}
        for i, mode in enumerate(modes)
    ]


def document(result: Result) -> dict[str, Any]:
    spectrum, purcell = result.spectrum, result.purcell
    scale, unit = square_nm(spectrum.resonator), area_unit(spectrum.resonator)
    whole = {"energy_ev": spectrum.energy_ev} | _spectrum_json(spectrum)
    whole |= {"converged": result.converged, "warnings": result.warnings, "method": result.table.method}
    whole |= {name: getattr(spectrum, name) for name in ("model", "backend", "unknowns", "factorizations")}
    if isinstance(spectrum, ModalSpectrum):
        whole["modes"] = _modes_json(result, spectrum.modes, f"extinction_{unit}", spectrum.shares * scale)
        whole[f"remainder_{unit}"] = spectrum.remainder * scale
    if purcell:
        whole["purcell"] = {
            "total": purcell.total,
            "error_estimate": purcell.error_estimate,
            "material_error": purcell.material_error,
            "modes": _modes_json(result, purcell.modes, "share", purcell.shares),
            "remainder": purcell.remainder,
        }
    if result.shapes:
        whole["points"] = [_shape_json(shape) for shape in result.shapes]
    return whole


def _frequencies(result: Result, in_ev_too: bool) -> Columns:
    names = ["eV"] * in_ev_too + [result.table.unit]
    return {quantity(unit): units.from_ev(result.spectrum.energy_ev, unit) for unit in names}


def _area_columns(spectrum: AnySpectrum) -> Columns:
    return {f"{name} ({area_unit(spectrum.resonator)})": values for name, values in areas(spectrum).items()}


def _rows(columns: Columns) -> Iterator[dict[str, Any]]:
    for i in range(max(len(x) for x in columns.values() if isinstance(x, np.ndarray))):
        yield {name: x[i].item() if isinstance(x, np.ndarray) else x for name, x in columns.items()}


def _main_columns(result: Result, in_ev_too: bool) -> Columns:
    columns = _frequencies(result, in_ev_too) | _area_columns(result.spectrum)
    return columns | ({"Purcell factor": result.purcell.total} if result.purcell else {})


def _shape_rows(result: Result, in_ev_too: bool) -> Iterator[dict[str, Any]]:
    for shape in result.shapes:
        columns = _frequencies(result, in_ev_too) | _area_columns(shape.spectrum)
        unit = result.spectrum.resonator.length_unit
        named = {parameter_heading(name, unit): value for name, value in shape.parameters.items()}
        columns |= {"remainder": shape.remainder, "error estimate": shape.spectrum.error_estimate}
        if any(x.purcell for x in result.shapes):
            columns["Purcell factor"] = shape.purcell.total if shape.purcell else None
        yield from _rows({**named, "method": shape.method, **columns})


def numbered_modes(result: Result) -> dict[int, Mode]:
    """Those of the spectrum and of the Purcell factor, by their numbers in the tables."""
    modes, others = (getattr(x, "modes", ()) for x in (result.spectrum, result.purcell))
    numbered = dict(zip(numbers_beside(others, modes), others, strict=True)) | dict(enumerate(modes))
    return dict(sorted(numbered.items()))


def _show_modes(
    result: Result, modes: Sequence[Mode], shares: RealArray, total: RealArray, title: str
) -> None:
    rows, numbers = [], numbers_beside(modes, getattr(result.spectrum, "modes", ()))
    for i in sorted(main_modes(shares, total), key=lambda i: modes[i].energy_ev.real):
        row = {"mode": numbers[i], **mode_row(modes[i], result.table.unit)}
        row |= {"multipole": name} if (name := multipole_label(modes[i])) else {}
        row["largest share"] = f"{shares[np.abs(shares[:, i]).argmax(), i] / np.abs(total).max():.0%}"
        rows.append(row | {"found by": "[solve]" if i < result.given else "spectrum"})
    if rows:
        terminal.print_table(
            rows, f"\nThe modes in the {title}, with their shares of its peak", left=["multipole"]
        )


def show(result: Result) -> None:
    spectrum, purcell = result.spectrum, result.purcell
    terminal.print_table(list(_rows(_main_columns(result, False))))
    if result.shapes:
        terminal.print_table(list(_shape_rows(result, False)), "\nDeformed", left=["method"])
    if isinstance(spectrum, ModalSpectrum):
        _show_modes(result, spectrum.modes, spectrum.shares, spectrum.extinction, "extinction")
    if purcell:
        _show_modes(result, purcell.modes, purcell.shares, purcell.total, "Purcell factor")
    terminal.say(f"\nError: {spectrum.error_estimate:.1e} of each cross-section's peak.")
    if spectrum.material_error:
        terminal.say(f"The fits to measured data add {spectrum.material_error:.1e} of the extinction's peak.")
    if purcell:
        terminal.say(f"Error of the Purcell factor: {purcell.error_estimate:.1e} of its peak.")
    if purcell and purcell.material_error:
        terminal.say(f"The fits to measured data add {purcell.material_error:.1e} to that.")
    if any(shape.method == "first-order" for shape in result.shapes):
        terminal.say(f"first-order: {NO_ESTIMATE}")


def save_tables(result: Result, folder: Path) -> None:
    spectrum, columns = result.spectrum, _main_columns(result, True)
    if isinstance(spectrum, ModalSpectrum):
        scale, unit = square_nm(spectrum.resonator), area_unit(spectrum.resonator)
        columns |= {f"extinction of mode {i} ({unit})": x * scale for i, x in enumerate(spectrum.shares.T)}
        columns[f"remainder ({unit})"] = spectrum.remainder * scale
    if result.purcell:
        numbers = numbers_beside(result.purcell.modes, getattr(spectrum, "modes", ()))
        shares = zip(numbers, result.purcell.shares.T, strict=True)
        columns |= {f"Purcell factor of mode {number}": x for number, x in shares}
    files.write_json(folder / "spectrum.json", document(result))
    files.write_csv(folder / "spectrum.csv", _rows(columns))
    if result.shapes:
        files.write_csv(folder / "spectrum-shapes.csv", _shape_rows(result, True))


def save_figures(result: Result, folder: Path) -> None:
    from studies.spectra import plots

    plots.save_figures(result, folder)
