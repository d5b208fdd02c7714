"""Optical constants as a file gives them: n, k or the two parts of ε, each on its own energies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem.units import from_ev

MAX_ROWS = 200_000
# Wider than any measurement, so that only a wrong unit or a stray number lies outside.
LEAST_ENERGY_EV, MOST_ENERGY_EV = 1e-18, 1e9
LARGEST_VALUE = 1e15
# Two rows at one energy agree within this share of the value plus the floor. A choice, to let rounded or
# spliced tables pass; the floor is for a k near zero.
REPEAT_TOLERANCE, REPEAT_FLOOR = 0.05, 0.01
NOISE = {"k": 0.01, "eps2": 0.05}
"""A loss may be this far below zero and count as noise. A choice: ellipsometers miss k by a few 0.001."""
LONGEST_IN_NM = 3000
"""Messages give longer wavelengths in µm."""
LABELS = {"n": "n", "k": "k", "eps1": "Re ε", "eps2": "Im ε"}

_NEGATIVE = {
    "n": "No passive material has that. Check the order of the columns.",
    "k": "That is gain here, where the index is n + ik. If the file uses n − ik, change the sign of the "
    "column. If it is noise, set it to 0.",
    "eps2": "That is gain here, where time goes as exp(−iωt). If the file uses exp(+iωt), change the sign "
    "of the column. If it is noise, set it to 0.",
}

Row = tuple[str, float, float]
"""The place in the file, the energy in eV and the value."""


@dataclass(frozen=True)
class Curve:
    """One real quantity against energy: a table, or a formula on a grid.

    `flaws` are rows that must not be used, each with its energy and its message.
    """

    energy_ev: RealArray
    values: RealArray
    formula: Callable[[RealArray], RealArray] | None = None
    flaws: tuple[tuple[float, str], ...] = ()

    def at(self, energy: RealArray, *, linear: bool = False) -> RealArray:
        if self.formula:
            return self.formula(energy)
        if linear:
            return np.interp(energy, self.energy_ev, self.values)
        from scipy.interpolate import PchipInterpolator

        # It never overshoots, so k stays positive. Its slopes may overflow harmlessly where k is tiny.
        with np.errstate(over="ignore"):
            return PchipInterpolator(self.energy_ev, self.values)(energy)


def tabulated(quantity: str, rows: Sequence[Row]) -> Curve:
    """The curve through rows in any order. Rows that repeat an energy, and agree, are averaged."""
    label = LABELS[quantity]
    if len(rows) > MAX_ROWS:
        raise InputError(f"it has {len(rows)} rows, and the limit is {MAX_ROWS}. Thin the table.")
    flaws = []
    values = np.array([row[2] for row in rows])
    # A column that is negative in earnest has the other sign convention, also where it is small.
    noise = NOISE.get(quantity, 0.0)
    if (values < 0).all() or (values.max() <= 0 and values.min() < -noise):
        noise = 0.0
    for place, energy, value in rows:
        if not LEAST_ENERGY_EV < energy < MOST_ENERGY_EV:
            raise InputError(f"{place} lies far outside the electromagnetic spectrum. Check the unit.")
        if not abs(value) < LARGEST_VALUE:
            raise InputError(f"{place}: {label} is {value:g}. Correct the row or remove it.")
        if value < -noise and quantity in _NEGATIVE:
            flaws.append((energy, f"{place}: {label} is negative ({value:g}). {_NEGATIVE[quantity]}"))
    rounded = [float(f"{row[1]:.12g}") for row in rows]
    energies, first, group = np.unique(rounded, return_index=True, return_inverse=True)
    if len(energies) < 2:
        raise InputError(
            f"it gives {label} at fewer than two frequencies. For a constant, write eps or n in the case."
        )
    others = values[first[group]]
    disagrees = np.abs(values - others) > REPEAT_TOLERANCE * (np.abs(others) + REPEAT_FLOOR)
    for index in np.flatnonzero(disagrees):
        place, energy, value = rows[int(index)]
        other_place, _, other = rows[int(first[group[index]])]
        clash = f"{other_place} and {place} give {label} = {other:g} and {value:g} at the same frequency"
        flaws.append((energy, f"{clash}. Keep one of them."))
    return Curve(energies, np.bincount(group, values) / np.bincount(group), flaws=tuple(flaws))


@dataclass(frozen=True)
class OpticalData:
    """n + ik, or ε if `is_index` is false. `notes` say what the reader assumed or left out."""

    real: Curve
    imaginary: Curve | None
    is_index: bool
    reference: str = ""
    notes: tuple[str, ...] = ()

    @property
    def curves(self) -> list[Curve]:
        return [self.real, self.imaginary] if self.imaginary else [self.real]

    @property
    def span_ev(self) -> tuple[float, float]:
        """Where both parts are known."""
        return max(c.energy_ev[0] for c in self.curves), min(c.energy_ev[-1] for c in self.curves)

    @property
    def energy_ev(self) -> RealArray:
        """The data's own points, ascending."""
        energy = np.unique(np.concatenate([curve.energy_ev for curve in self.curves]))
        low, high = self.span_ev
        return energy[(low <= energy) & (energy <= high)]

    def permittivity(self, energy: RealArray, *, linear: bool = False, as_read: bool = False) -> ComplexArray:
        """ε inside the span, interpolated between rows. A negative loss is zero, unless `as_read`."""
        value = self.real.at(energy, linear=linear) + 0j
        if self.imaginary:
            loss = self.imaginary.at(energy, linear=linear)
            value += 1j * (loss if as_read else np.maximum(loss, 0))
        return value**2 if self.is_index else value


def combine(curves: dict[str, Curve], reference: str = "", notes: Sequence[str] = ()) -> OpticalData:
    """The data that curves named n, k, eps1 and eps2 make up. A complete pair comes first."""
    pairs = [pair for pair in (("n", "k"), ("eps1", "eps2")) if pair[0] in curves and pair[1] in curves]
    if not pairs and set(curves) not in ({"n"}, {"eps1"}, {"n", "eps1"}):
        given = " and ".join(LABELS[name] for name in curves) or "no optical constants"
        raise InputError(f"it gives {given}. Give n and k, or Re ε and Im ε, or n alone if there is no loss.")
    if not pairs:
        real = "n" if "n" in curves else "eps1"
        lossless = f"it gives {LABELS[real]} alone, so the material is taken to be lossless."
        return OpticalData(curves[real], None, real == "n", reference, (*notes, lossless))
    real, imaginary = pairs[0]
    data = OpticalData(curves[real], curves[imaginary], real == "n", reference, tuple(notes))
    if data.span_ev[0] >= data.span_ev[1]:
        spans = [f"{LABELS[name]} covers {describe(*curves[name].energy_ev[[0, -1]])}" for name in pairs[0]]
        raise InputError(f"{' and '.join(spans)}. Give both over one range.")
    return data


def describe(low: float, high: float) -> str:
    """A range of energies in words, with its wavelengths."""
    unit = "nm" if from_ev(math.sqrt(low * high), "nm") < LONGEST_IN_NM else "um"
    return f"{low:.5g} to {high:.5g} eV ({from_ev(high, unit):.5g} to {from_ev(low, unit):.5g} {unit})"
