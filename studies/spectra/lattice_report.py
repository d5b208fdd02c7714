"""The spectrum of a lattice as JSON, as tables for people, and as files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qnm_fem import units
from qnm_fem.diffraction.ports import Order
from qnm_fem.diffraction.spectrum import LatticeSpectrum
from studies.output.mode_rows import parameter_heading, quantity
from studies.runtime import atomic_files as files
from studies.runtime import terminal
from studies.spectra.lattice import Point, Result
from studies.spectra.quantities import POWERS, main_modes

_MOST_ORDERS_SHOWN = 8


def order_name(order: Order) -> str:
    return f"{'R' if order.reflected else 'T'}({', '.join(map(str, order.numbers))})"


def _spectrum_json(spectrum: LatticeSpectrum) -> dict[str, Any]:
    names = "energy_ev", *POWERS, "error_estimate", "material_error", "converged", "warnings"
    orders = [
        {"order": order.numbers, "reflected": order.reflected, "efficiency": spectrum.efficiencies[:, i]}
        | {
            key: np.column_stack([x.real, x.imag])
            for key, x in zip("sp", spectrum.amplitudes[:, i].T, strict=True)
        }
        for i, order in enumerate(spectrum.orders)
    ]
    modes = [
        {"energy_ev": [mode.energy_ev.real, mode.energy_ev.imag], "q": mode.q, "symmetry": str(mode.symmetry)}
        | {"error_estimate": mode.error_estimate, "reflectance": reflected, "transmittance": transmitted}
        for mode, reflected, transmitted in zip(
            spectrum.modes, spectrum.shares().T, spectrum.shares(False).T, strict=True
        )
    ]
    lists = {"orders": orders, "modes": modes, "anomalies": [vars(x) for x in spectrum.anomalies]}
    return {name: getattr(spectrum, name) for name in names} | {"direction": spectrum.wave.direction} | lists


def document(result: Result) -> dict[str, Any]:
    whole = _spectrum_json(result.spectrum)
    whole |= {"converged": result.converged, "warnings": result.warnings, "method": result.table.method}
    whole |= {
        name: getattr(result.spectrum, name) for name in ("model", "backend", "unknowns", "factorizations")
    }
    if result.table.angles:
        whole["angles"] = [
            {"angle": x.angle} | _spectrum_json(x.spectrum) for x in result.points if not x.parameters
        ]
    if shapes := [x for x in result.points if x.parameters]:
        whole["points"] = [
            {
                "parameters": x.parameters,
                "angle": x.angle,
                "method": x.method,
                "route": getattr(x.spectrum, "route", None),
            }
            | _spectrum_json(x.spectrum)
            for x in shapes
        ]
    return whole


def _places(result: Result, point: Point, in_ev_too: bool) -> Iterator[dict[str, Any]]:
    """The first columns of a row for each frequency."""
    unit = point.spectrum.resonator.length_unit
    named: dict[str, Any] = {parameter_heading(name, unit): value for name, value in point.parameters.items()}
    if point.parameters and any(x.method == "morph" for x in result.points):
        named["method"] = point.method
    named |= {} if point.angle is None else {"angle (deg)": point.angle}
    for energy in point.spectrum.energy_ev:
        yield named | {
            quantity(x): float(units.from_ev(energy, x)) for x in ["eV"] * in_ev_too + [result.table.unit]
        }


def _rows(result: Result, points: list[Point], in_file: bool) -> Iterator[dict[str, Any]]:
    for point in points:
        spectrum = point.spectrum
        columns = {name: getattr(spectrum, name) for name in POWERS}
        if len(result.points) == 1 and in_file:
            for name, reflected in zip(POWERS, (True, False), strict=False):
                columns |= {f"{name} of mode {i}": x for i, x in enumerate(spectrum.shares(reflected).T)}
        elif len(result.points) == 1 and 2 < len(spectrum.orders) <= _MOST_ORDERS_SHOWN:
            columns |= dict(zip(map(order_name, spectrum.orders), spectrum.efficiencies.T, strict=True))
        for i, place in enumerate(_places(result, point, in_file)):
            yield place | {name: float(x[i]) if in_file else f"{x[i]:.5f}" for name, x in columns.items()}


def _order_rows(result: Result) -> Iterator[dict[str, Any]]:
    for point in result.points:
        for place, amplitudes in zip(_places(result, point, True), point.spectrum.amplitudes, strict=True):
            for order, (s, p) in zip(point.spectrum.orders, amplitudes.tolist(), strict=True):
                if s or p:
                    parts = {"Re s": s.real, "Im s": s.imag, "Re p": p.real, "Im p": p.imag}
                    yield (
                        place | {"order": order_name(order), "efficiency": abs(s) ** 2 + abs(p) ** 2} | parts
                    )


def numbered_modes(result: Result) -> dict[int, Any]:
    """Those that have a field, by their numbers in the table."""
    return {i: mode.pattern for i, mode in enumerate(result.spectrum.modes) if mode.pattern}


def show(result: Result) -> None:
    spectrum, unit = result.spectrum, result.table.unit
    terminal.print_table(list(_rows(result, [x for x in result.points if not x.parameters], False)))
    if shapes := [x for x in result.points if x.parameters]:
        terminal.print_table(list(_rows(result, shapes, False)), "\nDeformed")
    if len(result.points) == 1:
        shares, rows = spectrum.shares(), []
        for i in sorted(main_modes(shares, spectrum.reflectance)):
            mode, largest = spectrum.modes[i], shares[np.abs(shares[:, i]).argmax(), i]
            row = {
                "mode": i,
                quantity(unit): f"{units.from_ev(mode.energy_ev, unit).real:.5g}",
                "Q": f"{mode.q:.3g}",
            }
            rows.append(row | {"symmetry": str(mode.symmetry), "largest share": f"{largest:.3f}"})
        if rows:
            terminal.print_table(rows, "\nThe modes at this angle, with their shares of the reflectance")
        for anomaly in spectrum.anomalies:
            where = f"{units.from_ev(anomaly.energy_ev, unit):.5g} {unit}"
            terminal.say(f"Rayleigh anomaly at {where}: order {list(anomaly.order)} opens {anomaly.medium}.")
    error = max(point.spectrum.error_estimate for point in result.points)
    terminal.say(f"\nError: {error:.1e} of each column's peak.")
    if of_fits := max(point.spectrum.material_error for point in result.points):
        terminal.say(f"The fits to measured data add {of_fits:.1e} of the incident power.")


def save_tables(result: Result, folder: Path) -> None:
    files.write_json(folder / "spectrum.json", document(result))
    files.write_csv(
        folder / "spectrum.csv", _rows(result, [x for x in result.points if not x.parameters], True)
    )
    files.write_csv(folder / "spectrum-orders.csv", _order_rows(result))
    if shapes := [x for x in result.points if x.parameters]:
        files.write_csv(folder / "spectrum-shapes.csv", _rows(result, shapes, True))


def save_figures(result: Result, folder: Path) -> None:
    from studies.spectra import lattice_plots, plots

    shapes = [x for x in result.points if x.parameters and x.angle == result.points[0].angle]
    plots.plot_spectrum(result.spectrum, folder / "spectrum.png", unit=result.table.unit, others=shapes)
    if len(own := [x for x in result.points if not x.parameters]) > 1:
        lattice_plots.plot_map(folder / "spectrum-map.png", own, result.table.unit)
