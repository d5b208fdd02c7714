"""The response to a pulse as JSON, as tables for people, and as files."""

from pathlib import Path
from typing import Any

import numpy as np

from geometry.arrays import TINY, RealArray
from qnm_fem import units
from qnm_fem.pulses.response import PulseResponse
from qnm_fem.pulses.source import FAINT
from studies.output.mode_rows import mode_json, mode_record, mode_row
from studies.runtime import atomic_files as files
from studies.runtime import terminal

_MOST_ROWS = 40
"""Of times on the screen. A choice: the files hold them all."""


def time_unit(time_fs: float) -> tuple[str, float]:
    """The unit in which a time reads best, and its size in fs."""
    fitting = [item for item in units.FEMTOSECONDS.items() if 2 * item[1] <= abs(time_fs)]
    return max([("fs", 1.0), *fitting], key=lambda item: item[1])


def time_text(time_fs: float) -> str:
    name, size = time_unit(time_fs)
    return f"{time_fs / size:.3g} {name}"


def of_peak(response: PulseResponse, error: float) -> float:
    """An error of the response over its own peak. That of a faint field is given over `FAINT`."""
    return error * max(FAINT / max(response.peak, TINY), 1)


def _components(field: RealArray) -> dict[str, RealArray]:
    return dict(zip(("ex", "ey", "ez"), field.T, strict=True))


def document(response: PulseResponse) -> dict[str, Any]:
    names = "peak", "error_estimate", "material_error", "converged", "warnings", "probe", "arrival_fs"
    modes = [
        mode_json(mode)
        | {"symmetry": mode.symmetry.label, "lifetime_fs": mode.lifetime_fs}
        | {"share": mode.share, "peak": mode.peak, **_components(mode.electric)}
        for mode in response.modes
    ]
    return {
        "time_fs": response.time_fs,
        **_components(response.electric),
        "envelope": response.envelope,
        **{
            name: getattr(response, name)
            for name in (*names, "model", "backend", "unknowns", "factorizations")
        },
        "incident": _components(response.incident),
        "modes": modes,
        "remainder": _components(response.remainder),
    }


def show(response: PulseResponse, unit: str) -> None:
    times, electric, envelope = response.time_fs, response.electric, response.envelope
    name, size = time_unit(np.abs(times).max())
    shown = np.unique(np.linspace(0, len(times) - 1, _MOST_ROWS).round().astype(int))
    error = of_peak(response, response.error_estimate)
    digits = int(np.clip(np.ceil(-np.log10(max(error * response.peak, 1e-12))) + 1, 2, 8))
    rows = []
    for i in shown:
        values = dict(zip(("Ex", "Ey", "Ez", "envelope"), [*electric[i], envelope[i]], strict=True))
        rows.append({f"time ({name})": times[i] / size} | {x: f"{y:z.{digits}f}" for x, y in values.items()})
    some = f", at {len(shown)} of {len(times):,} times" if len(shown) < len(times) else ""
    terminal.print_table(rows, f"E at the probe over the peak of the pulse{some}")
    rows = [
        {"mode": i, **mode_row(mode, unit), "lifetime": time_text(mode.lifetime_fs)}
        | {"peak": f"{mode.peak:.3g}", "share": f"{mode.share:z.1%}"}
        for i, mode in enumerate(response.modes)
    ]
    if rows:
        terminal.print_table(rows, "\nThe modes that ring, with their shares of ∫ |E|² dt at the probe")
    terminal.say(f"\nThe envelope peaks at {response.peak:.4g}. Error: {error:.1e} of that.")
    if response.material_error:
        of_fits = of_peak(response, response.material_error)
        terminal.say(f"The fits to measured data add {of_fits:.1e} through the modes.")


def save_tables(response: PulseResponse, folder: Path, unit: str) -> None:
    columns = {"time (fs)": response.time_fs}
    parts = {"": response.electric, " incident": response.incident}
    parts |= {f" of mode {i}": mode.electric for i, mode in enumerate(response.modes)}
    for part, field in (parts | {" remainder": response.remainder}).items():
        columns |= {f"E{axis}{part}": values for axis, values in zip("xyz", field.T, strict=True)}
        columns.setdefault("envelope", response.envelope)
    rows = (dict(zip(columns, row, strict=True)) for row in np.column_stack([*columns.values()]).tolist())
    files.write_json(folder / "pulse.json", document(response))
    files.write_csv(folder / "pulse.csv", rows)
    files.write_csv(
        folder / "pulse-modes.csv",
        (
            {"mode": i, **mode_record(mode, unit), "lifetime (fs)": mode.lifetime_fs}
            | {"peak": mode.peak, "share": mode.share}
            for i, mode in enumerate(response.modes)
        ),
    )
