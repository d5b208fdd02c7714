"""Frequencies and lengths with units. Inside the library a frequency is ħω in eV."""

import math
import re
from typing import Any

from geometry.errors import InputError, finite, positive, suggestion

# Exact in the SI. Importing scipy.constants for them would double the time to refuse a bad case.
PLANCK_EV_S = 6.62607015e-34 / 1.602176634e-19
LIGHT_M_S = 299792458.0
HBAR_C_EV_M = PLANCK_EV_S * LIGHT_M_S / (2 * math.pi)
HBAR_EV_FS = PLANCK_EV_S / (2 * math.pi) * 1e15

FEMTOSECONDS = {"as": 1e-3, "fs": 1.0, "ps": 1e3, "ns": 1e6, "us": 1e9, "ms": 1e12, "s": 1e15}
METRES = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "m": 1.0}
WAVELENGTH_METRES = {**METRES, "cm": 1e-2}
ELECTRONVOLTS = {
    "eV": 1.0,
    "meV": 1e-3,
    "Hz": PLANCK_EV_S,
    "kHz": PLANCK_EV_S * 1e3,
    "MHz": PLANCK_EV_S * 1e6,
    "GHz": PLANCK_EV_S * 1e9,
    "THz": PLANCK_EV_S * 1e12,
    "rad/s": PLANCK_EV_S / (2 * math.pi),
    "cm^-1": PLANCK_EV_S * LIGHT_M_S * 100,
}

Frequency = str | float
"""Text with a unit, such as "0.74 eV" or "1550 nm". From Python a bare number is in eV."""
Time = str | float
"""Text with a unit, such as "4 fs" or "2 ns". From Python a bare number is in fs."""

_QUANTITY = re.compile(r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(.*?)\s*", re.DOTALL)
# In these, another letter case is another unit, a factor of 10⁹ away.
_OTHER_PREFIX = {"MeV": "meV", "MEV": "meV", "mHz": "MHz", "Mm": "mm"}
_WAVENUMBER = re.compile(r"cm ?(\^|\*\*)? ?[-−⁻][1¹]|1? ?/ ?cm", re.IGNORECASE)


def _spelled(name: str, unit: Any, known: list[str]) -> str:
    text = re.sub("^[µμΜ]", "u", str(unit).strip())
    if _WAVENUMBER.fullmatch(text):
        text = "cm^-1"
    if text in _OTHER_PREFIX:
        raise InputError(
            f'{name} has the unit "{unit}", in which the letter case tells milli from mega. '
            f'Write "{_OTHER_PREFIX[text]}" if you mean that.'
        )
    for candidate in known:
        if candidate.lower() == text.lower():
            return candidate
    raise InputError(f'{name} has the unknown unit "{unit}". {suggestion(text, known)}')


def length_unit(unit: str, name: str = "length_unit") -> str:
    """The standard spelling of a length unit."""
    return _spelled(name, unit, list(METRES))


def frequency_unit(unit: str, name: str = "frequency") -> str:
    """The standard spelling of a unit of energy, frequency, vacuum wavelength or wavenumber 1/λ."""
    return _spelled(name, unit, [*ELECTRONVOLTS, *WAVELENGTH_METRES])


def split_frequency(value: Frequency, name: str = "frequency") -> tuple[Any, str]:
    """The number and the unit of a frequency."""
    if not isinstance(value, str):
        return value, "eV"
    match = _QUANTITY.fullmatch(value)
    if match is None or not match[2]:
        raise InputError(f'{name} is "{value}". Give a number with a unit, such as "0.74 eV" or "1550 nm".')
    if match[2].startswith(","):
        raise InputError(f'{name} is "{value}". Write the number with a decimal point and no comma.')
    return float(match[1]), frequency_unit(match[2], name)


def energy_ev(value: Frequency, name: str = "frequency", *, or_zero: bool = False) -> float:
    """ħω in eV of a frequency in any unit."""
    number, unit = split_frequency(value, name)
    number = positive(name, number, or_zero=or_zero and unit in ELECTRONVOLTS)
    energy = to_ev(number, unit) if number == 0 or number > 1e-100 else math.inf
    if energy and not 1e-18 < energy < 1e9:
        raise InputError(f'{name} is "{value}", far outside the electromagnetic spectrum. Check its unit.')
    return energy


def energy_range(ends: Any, name: str = "window") -> tuple[float, float]:
    """The lower and the upper energy of two frequencies in either order."""
    if isinstance(ends, str) or not hasattr(ends, "__len__") or len(ends) != 2:
        raise InputError(f'{name} needs two frequencies, such as ["0.65 eV", "1.15 eV"], not {ends!r}.')
    low, high = sorted(energy_ev(end, name) for end in ends)
    if low == high:
        raise InputError(f"{name} has two equal ends. Give two different frequencies.")
    return low, high


def split_time(value: Time, name: str = "time") -> tuple[float, str]:
    """The number and the unit of a time."""
    if not isinstance(value, str):
        return finite(name, value), "fs"
    match = _QUANTITY.fullmatch(value)
    if match is None or not match[2] or match[2].startswith(","):
        raise InputError(f'{name} is "{value}". Give a number with a unit, such as "4.5 fs" or "2 ns".')
    return finite(name, float(match[1])), _spelled(name, match[2], list(FEMTOSECONDS))


def time_fs(value: Time, name: str = "time") -> float:
    """A time in any unit, in fs."""
    number, unit = split_time(value, name)
    return finite(name, number * FEMTOSECONDS[unit])


def to_ev(number: Any, unit: str) -> Any:
    """Numbers or arrays, complex ones too, from a unit in its standard spelling to eV."""
    if unit in ELECTRONVOLTS:
        return number * ELECTRONVOLTS[unit]
    return 2 * math.pi * HBAR_C_EV_M / (number * WAVELENGTH_METRES[unit])


def from_ev(energy: Any, unit: str) -> Any:
    """The inverse of `to_ev`. A complex wavelength is 2πc/ω."""
    return energy / ELECTRONVOLTS[unit] if unit in ELECTRONVOLTS else to_ev(energy, unit)


def wavenumber(energy: Any, unit: str) -> Any:
    """ω/c per length unit, for ħω in eV."""
    return energy * METRES[unit] / HBAR_C_EV_M
