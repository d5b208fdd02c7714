"""The shifts of modes with the index of each region, as JSON, as tables for people, and as files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qnm_fem.material_errors.sensitivity import IndexSensitivity
from qnm_fem.modes.mode import ModeSet
from studies.output.mode_rows import mode_json, mode_record, mode_row, quantity, rounded
from studies.runtime import atomic_files as files
from studies.runtime import terminal

Shifts = list[dict[str, IndexSensitivity]]
_MOST_DIGITS = 5  # a choice: the files hold all


def warnings(modes: ModeSet, shifts: Shifts) -> list[str]:
    notes = list(modes.warnings)
    for name in shifts[0] if shifts else ():
        if mixed := [str(i) for i, own in enumerate(shifts) if own[name].mixes]:
            notes.append(
                f"Modes {', '.join(mixed)} share their frequencies with others, and a change of {name} may "
                "mix them. For the shifts of the mixtures, solve again with a slightly changed index."
            )
    return notes


def document(modes: ModeSet, shifts: Shifts) -> dict[str, Any]:
    def entry(x: IndexSensitivity) -> dict[str, Any]:
        names = "shift_ev", "error_ev", "nm_per_riu", "figure_of_merit", "mixes"
        return {name: getattr(x, name) for name in names} | {"error_nm": x.error("nm")}

    listed = [
        mode_json(mode) | {"regions": {name: entry(x) for name, x in own.items()}}
        for mode, own in zip(modes, shifts, strict=True)
    ]
    return {
        "modes": listed,
        "model": modes.model,
        "converged": modes.converged,
        "warnings": warnings(modes, shifts),
    }


def show(modes: ModeSet, shifts: Shifts) -> None:
    unit = modes.request.unit
    if not shifts:
        terminal.say("There is no mode in this search, and so no shift.")
    for name in shifts[0] if shifts else ():
        rows = []
        for i, x in enumerate(own[name] for own in shifts):
            known, shift, error = mode_row(x.mode, unit), x.shift(unit), x.error(unit)
            row = {"mode": i} | {key: known[key] for key in (quantity(unit), "Q", "m") if key in known}
            row |= {f"shift ({unit}/RIU)": rounded(shift.real, error, _MOST_DIGITS)}
            row |= {"Im": rounded(shift.imag, error, _MOST_DIGITS), "error": f"{error:.1e}"}
            if unit != "nm":
                row["nm/RIU"] = rounded(x.nm_per_riu, x.error("nm"), _MOST_DIGITS)
            rows.append(row | {"figure of merit": f"{'> ' * bool(x.mode.q_at_least)}{x.figure_of_merit:.3g}"})
        terminal.print_table(rows, f"\nShifts with the index of {name}")
    if any(mode.material_error for mode in modes):
        terminal.say("\nThe errors are those of the mesh. They leave out the fits to measured data.")


def _records(shifts: Shifts, unit: str) -> Iterator[dict[str, Any]]:
    for i, own in enumerate(shifts):
        for name, x in own.items():
            row = {"mode": i, "region": name, **mode_record(x.mode, unit)}
            for each in ("eV", "nm", unit):
                row[f"Re shift ({each}/RIU)"] = x.shift(each).real
                row[f"Im shift ({each}/RIU)"] = x.shift(each).imag
                row[f"error of shift ({each}/RIU)"] = x.error(each)
            yield row | {"figure of merit (1/RIU)": x.figure_of_merit, "may mix": x.mixes}


def save_tables(modes: ModeSet, shifts: Shifts, folder: Path) -> None:
    files.write_json(folder / "sensing.json", document(modes, shifts))
    files.write_csv(folder / "sensing.csv", _records(shifts, modes.request.unit))
