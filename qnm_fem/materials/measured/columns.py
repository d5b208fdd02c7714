"""What the heading of a table's column means."""

import re
import unicodedata
from dataclasses import dataclass

from geometry.errors import InputError
from qnm_fem.units import ELECTRONVOLTS, WAVELENGTH_METRES, frequency_unit, to_ev

_AXES = {
    "wavelength": r"(vacuum )?wave ?length( lambda)?|lambda0?|lamda|lam|wl|wvl",
    "wavenumber": r"wave ?number",
    "omega": r"angular frequency|omega|w",
    "frequency": r"frequency|freq|nu|f",
    "energy": r"(photon ?)?energy|h ?nu|hv|(hbar|ħ) ?omega|e",
}
_EPS = "(eps|epsilon|e|er|epsr|(relative)?permittivity|dielectric(function|constant))"
_INDEX = "(n|(refractive)?index|indexofrefraction)"
_QUANTITIES = {
    "n": rf"n|n'|{_INDEX}(r|re|real|realpart)|(re|real)(part)?(of)?{_INDEX}|{_INDEX}n?",
    "k": rf"k|kappa|n''|{_INDEX}(i|im|imag|imaginary|imaginarypart)|(im|imag|imaginary)(part)?(of)?{_INDEX}"
    r"|extinction(coefficient|coeff|index)?k?",
    "eps1": rf"{_EPS}(1|'|r|re|real)|(re|real)(part)?(of)?{_EPS}|eps|epsilon|permittivity",
    "eps2": rf"{_EPS}(2|''|i|im|imag|imaginary)|(im|imag|imaginary)(part)?(of)?{_EPS}",
    "skip": r"skip|-",
}
# Other spellings, each as a multiple of a standard unit.
_OTHER_UNITS = {
    r"microns?|micromet(er|re)s?": ("um", 1.0),
    r"nanomet(er|re)s?": ("nm", 1.0),
    r"å|a|ang|angstroms?|ångströms?": ("nm", 0.1),
    r"cm ?\^? ?-1|1 ?/ ?cm": ("eV", to_ev(1.0, "cm")),
    r"kev": ("eV", 1e3),
}
_SYMBOLS = str.maketrans(
    {"μ": "u", "Μ": "u", "λ": "lambda", "Λ": "lambda", "ε": "eps", "Ε": "eps", "κ": "k", "ω": "omega"}
    | {"ν": "nu", "′": "'", "’": "'", '"': "''", "”": "''", "−": "-"}
    | dict.fromkeys("()[]{}<>_,.:", " ")
)


@dataclass(frozen=True)
class Column:
    """`kind` is a key of `_AXES` or `_QUANTITIES`, "axis" for a bare unit, or "unknown"."""

    heading: str
    kind: str
    unit: str = ""

    @property
    def is_axis(self) -> bool:
        return self.kind == "axis" or self.kind in _AXES

    @property
    def is_quantity(self) -> bool:
        return self.kind in _QUANTITIES and self.kind != "skip"

    def scale(self) -> tuple[str, float]:
        """An axis's standard unit, and the factor that takes its numbers there."""
        name = f'the column "{self.heading}"'
        if not self.unit:
            raise InputError(
                f'{name} has no unit. Write it in the heading, such as "wavelength (nm)" or "energy (eV)", '
                'or give columns, such as "nm, n, k".'
            )
        unit, factor = _other_unit(self.unit) or (frequency_unit(self.unit, name), 1.0)
        if self.kind == "omega" and unit.endswith("Hz"):
            raise InputError(f'{name} may hold ω or ω/2π. Call it "frequency ({unit})", or give it in rad/s.')
        if self.kind != "axis" and (self.kind == "wavelength") == (unit in ELECTRONVOLTS):
            raise InputError(f"{name} has a unit that does not suit its name. Correct one of them.")
        return unit, factor


def _other_unit(text: str) -> tuple[str, float] | None:
    return next((unit for pattern, unit in _OTHER_UNITS.items() if re.fullmatch(pattern, text.lower())), None)


def _is_unit(text: str) -> bool:
    known = [unit.lower() for unit in (*ELECTRONVOLTS, *WAVELENGTH_METRES)]
    return text.lower() in known or _other_unit(text) is not None


def column(heading: str, *, is_given: bool = False) -> Column:
    """The meaning of one heading, in any letter case. `is_given` if the user named it apart from the file."""
    # COMSOL writes (1) as the unit of a pure number.
    text = re.sub(r"(?<=\S)\s+[(\[]1[)\]]$|(?<=^[nk])\(1\)$", "", heading[:80].strip())
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_SYMBOLS).split())
    for kind, pattern in _QUANTITIES.items():
        if re.fullmatch(pattern, re.sub(r" |(?<=\w)-(?=\w)", "", text.lower())):
            return Column(heading, kind)
    # Alone, these letters more often mean absorbance, or an order.
    if _is_unit(text) and (is_given or text.lower() not in ("a", "m")):
        return Column(heading, "axis", text)
    for kind, pattern in _AXES.items():
        if match := re.fullmatch(rf"(?:{pattern})(?:(?: in | ?/ ?| |-)(?P<unit>.+))?", text, re.IGNORECASE):
            return Column(heading, kind, match["unit"] or "")
    return Column(heading, "unknown")


def columns_of(cells: list[str], *, words: bool, is_given: bool = False) -> list[Column]:
    """The columns of a header row. If the cells are mere `words`, one heading may span several."""
    found: list[Column] = []
    start = 0
    while start < len(cells):
        # Even between commas, "Wavelength, µm" is one heading.
        for end in range(min(start + (5 if words else 2), len(cells)), start, -1):
            joined = column(" ".join(cells[start:end]), is_given=is_given)
            named = joined.is_axis and _is_unit(joined.unit) and all(cells[start:end])
            if end == start + 1 or named or (words and joined.is_quantity):
                break
        if words and found and found[-1].is_axis and not found[-1].unit and cells[start][0] in "([":
            found[-1] = column(f"{found[-1].heading} {cells[start]}")
            end = start + 1
        else:
            found.append(joined)
        start = end
    return found
