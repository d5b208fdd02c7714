"""Modes as JSON, as rows of a CSV file, and as rows of a table for people."""

import math
from typing import TYPE_CHECKING, Any, Protocol

from qnm_fem import units
from qnm_fem.modes.mode import Mode, quality

if TYPE_CHECKING:
    from qnm_fem.fields.pattern import ModePattern

MOST_DIGITS, DIGITS_WITHOUT_ESTIMATE = 12, 7
DIGITS_OF_A_TITLE = 5
MOST_DIGITS_OF_LOSS = 5
"""Of Im ω and of Q. A choice: the files hold all digits."""
PLAIN_DIGITS = 5
"""A number with so many places before the point gets no exponent. Chosen to cover wavelengths in nm."""


class Reported(Protocol):
    """A computed or a predicted mode. It may also have `q_error`, `q_at_least` and `material_error`."""

    @property
    def energy_ev(self) -> complex: ...

    @property
    def m(self) -> int | None: ...

    @property
    def degeneracy(self) -> int: ...

    @property
    def error_estimate(self) -> float | None: ...


def _q(mode: Reported) -> float:
    return getattr(mode, "q_at_least", None) or quality(mode.energy_ev)


def mode_json(mode: Reported) -> dict[str, Any]:
    """The keys that every command gives for a mode."""
    return {
        "energy_ev": [mode.energy_ev.real, mode.energy_ev.imag],
        "q": _q(mode),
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
    if first in ("parameters", "bloch") or "." not in name:  # it may be a length, an angle or a ratio
        return name
    others = ("scale", "amplitude", "degrees", "repeat", "count", "rings")
    is_length = last == "padding" if first == "solve" else last not in others
    return f"{name} ({length_unit})" if is_length else name


def mode_record(mode: Reported, unit: str = "eV") -> dict[str, Any]:
    """A row of a CSV file, in eV and in the user's unit, with all digits."""
    row: dict[str, Any] = {}
    for each in ("eV", unit):
        value = units.from_ev(mode.energy_ev, each)
        row |= {f"Re {quantity(each)}": value.real, f"Im {quantity(each)}": value.imag}
    return row | {
        "Q": _q(mode),
        "m": mode.m,
        "degeneracy": mode.degeneracy,
        "error estimate (relative)": mode.error_estimate,
    }


def error_record(mode: Reported) -> dict[str, Any]:
    """The further errors of a computed mode, for a row of a CSV file."""
    return {
        "error of Q (relative)": getattr(mode, "q_error", None),
        "Q is a lower bound": bool(getattr(mode, "q_at_least", None)),
        "material error (relative)": getattr(mode, "material_error", 0.0),
    }


def rounded(value: float, error: float, most: int = MOST_DIGITS) -> str:
    """`value` down to the place of the first digit of its absolute `error`, with 1 to `most` digits."""
    if not (value and math.isfinite(value)):
        return f"{value + 0.0:g}"
    digits = most
    if error > 0:
        places = math.floor(math.log10(abs(value))) - math.floor(math.log10(min(error, abs(value))))
        digits = min(places + 1, most)
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    if digits <= int(exponent) < PLAIN_DIGITS:
        return f"{float(f'{mantissa}e{exponent}'):.0f}"
    # A long row of zeros that only fill places would pass for digits, so 2.1e6 is not written out.
    return (
        f"{value:#.{digits}g}".rstrip(".") if -4 <= int(exponent) < digits else f"{mantissa}e{int(exponent)}"
    )


def q_text(mode: Reported) -> str:
    """Q to its error, or a bound such as "> 1e12"."""
    if bound := getattr(mode, "q_at_least", None):
        exponent = math.floor(math.log10(bound))
        return f"> {math.floor(bound / 10**exponent)}e{exponent}"
    q, error = quality(mode.energy_ev), getattr(mode, "q_error", None)
    return (
        rounded(q, abs(q) * error, MOST_DIGITS_OF_LOSS) if error else rounded(q, 0, MOST_DIGITS_OF_LOSS - 1)
    )


def mode_title(mode: "Mode | ModePattern", unit: str) -> str:
    """A few words on a mode, for figures."""
    size = abs(value := units.from_ev(mode.energy_ev, unit))
    error = size * ((mode.error_estimate or 0.0) + mode.material_error)
    order = "" if mode.m is None else f"m = {mode.m} "
    parts = (
        f"{rounded(value.real, error, DIGITS_OF_A_TITLE)} {unit}",
        f"Q = {q_text(mode)}",
        order + mode.label,
    )
    return ", ".join(filter(None, map(str.strip, parts))).replace("= >", ">")


def mode_row(mode: Reported, unit: str = "eV") -> dict[str, Any]:
    """A row for `terminal.print_table`. It has no digit beyond the error of the mesh and the materials."""
    value, error = units.from_ev(mode.energy_ev, unit), mode.error_estimate
    of_q, of_material = getattr(mode, "q_error", None), getattr(mode, "material_error", 0.0)
    total = (error or 0.0) + of_material
    is_bound = bool(getattr(mode, "q_at_least", None))
    return {
        quantity(unit): rounded(
            value.real, total * abs(value), MOST_DIGITS if error else DIGITS_WITHOUT_ESTIMATE
        ),
        "Im": None if is_bound else rounded(value.imag, (of_q or 0.0) * abs(value.imag), MOST_DIGITS_OF_LOSS),
        "Q": q_text(mode),
        **({} if mode.m is None else {"m": mode.m}),
        "deg.": mode.degeneracy,
        "error": None if error is None else f"{error:.1e}",
        **({"material": f"{of_material:.1e}"} if of_material else {}),
        **({"error of Q": f"{of_q:.0e}"} if of_q and not is_bound else {}),
    }
