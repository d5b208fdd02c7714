"""Modes as JSON, as rows of a CSV file, and as rows of a table for people."""

import math
from typing import Any, Protocol

from qnm_fem import units
from qnm_fem.modes.mode import quality

FEWEST_DIGITS, MOST_DIGITS = 5, 12
DIGITS_WITHOUT_ESTIMATE = 7


class Reported(Protocol):
    """A computed or a predicted mode."""

    @property
    def energy_ev(self) -> complex: ...

    @property
    def m(self) -> int | None: ...

    @property
    def degeneracy(self) -> int: ...

    @property
    def error_estimate(self) -> float | None: ...


def mode_json(mode: Reported) -> dict[str, Any]:
    """The keys that every command gives for a mode."""
    return {
        "energy_ev": [mode.energy_ev.real, mode.energy_ev.imag],
        "q": quality(mode.energy_ev),
        "m": mode.m,
        "degeneracy": mode.degeneracy,
        "error_estimate": mode.error_estimate,
    }


def quantity(unit: str) -> str:
    """What a number in this unit is, with the unit: "energy (eV)", "wavelength (nm)"."""
    if unit in units.WAVELENGTH_METRES:
        return f"wavelength ({unit})"
    return f"{'energy' if unit.endswith('eV') else 'frequency'} ({unit})"


def parameter_heading(name: str, length_unit: str) -> str:
    """A numerical parameter with its unit, if it has one: "rod.radius (nm)"."""
    first, last = name.lower().partition(".")[0], name.lower().rpartition(".")[2]
    if first == "materials":
        return f"{name} (eV)" if last in ("plasma", "damping", "resonance") else name
    is_length = last == "padding" if first == "solve" else last not in ("scale", "amplitude")
    return f"{name} ({length_unit})" if is_length else name


def mode_record(mode: Reported, unit: str = "eV") -> dict[str, Any]:
    """A row of a CSV file, in eV and in the user's unit, with all digits."""
    row: dict[str, Any] = {}
    for each in ("eV", unit):
        value = units.from_ev(mode.energy_ev, each)
        row |= {f"Re {quantity(each)}": value.real, f"Im {quantity(each)}": value.imag}
    return row | {
        "Q": quality(mode.energy_ev),
        "m": mode.m,
        "degeneracy": mode.degeneracy,
        "error estimate (relative)": mode.error_estimate,
    }


def mode_row(mode: Reported, unit: str = "eV") -> dict[str, Any]:
    """A row for `terminal.print_table`. The real part has one digit more than its error allows."""
    value, error = units.from_ev(mode.energy_ev, unit), mode.error_estimate
    digits = DIGITS_WITHOUT_ESTIMATE
    if error and math.isfinite(error):
        sure = 1 + math.ceil(-math.log10(error))
        digits = min(MOST_DIGITS, max(FEWEST_DIGITS, sure + 1))
    return {
        quantity(unit): f"{value.real:#.{digits}g}",
        "Im": f"{value.imag:#.{digits - 1}g}",
        "Q": f"{quality(mode.energy_ev):#.4g}".rstrip("."),
        **({} if mode.m is None else {"m": mode.m}),
        "deg.": mode.degeneracy,
        "error": None if error is None else f"{error:.1e}",
    }
