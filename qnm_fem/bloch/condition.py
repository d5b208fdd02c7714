"""The condition E(r + a_i) = exp(2πi b_i) E(r) on the unknowns of one cell.

Vectors and matrices are those of the cell with free walls. With P(b) the map that fills each copy from its
original, the equations are P(−b)ᵀ T P(b) u = 0. Only a factorisation needs that product.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray


class Ties(NamedTuple):
    """The unknowns that are lattice translates of others."""

    copies: IntArray
    originals: IntArray
    shifts: IntArray
    """How many of each lattice vector lead from the original to the copy."""

    def for_all(self, size: int) -> tuple[IntArray, IntArray]:
        """The original and the shifts of every unknown."""
        originals, shifts = np.arange(size), np.zeros((size, self.shifts.shape[1]), dtype=int)
        originals[self.copies], shifts[self.copies] = self.originals, self.shifts
        return originals, shifts


def is_standing(bloch: Any) -> bool:
    """Whether −b is b again, as at the centre of the zone and the middles of its sides."""
    twice = 2 * np.asarray(bloch)
    return bool((twice == np.round(twice.real)).all())


def phases_of(shifts: IntArray, bloch: Any) -> ComplexArray:
    """exp(2πi shifts·b), exactly ±1 for a standing wave. Axes of b after the first come last."""
    phases = np.exp(2j * np.pi * (shifts @ bloch))
    return np.round(phases) if is_standing(bloch) else phases


@dataclass(frozen=True, eq=False)
class BlochCondition:
    """At one frequency."""

    ties: Ties
    bloch: ComplexArray
    per_ev: RealArray
    """How b changes with ħω, which it does at a fixed angle."""

    @cached_property
    def phases(self) -> ComplexArray:
        """Of each copy."""
        return phases_of(self.ties.shifts, self.bloch)

    @property
    def delays(self) -> RealArray:
        """The slope of each copy's phase angle, per eV."""
        return 2 * np.pi * self.ties.shifts @ self.per_ev

    @property
    def is_symmetric(self) -> bool:
        return is_standing(self.bloch) and not self.per_ev.any()

    def reversed(self) -> "BlochCondition":
        return replace(self, bloch=-self.bloch, per_ev=-self.per_ev)

    def spread(self, field: ComplexArray) -> ComplexArray:
        """P(b) u: with the copies filled from their originals."""
        field = field.astype(complex)
        field[self.ties.copies] = (self.phases * field[self.ties.originals].T).T
        return field

    def gathered(self, source: ComplexArray) -> ComplexArray:
        """P(−b)ᵀ f: with the rows of the copies moved to their originals."""
        source = source.astype(complex)
        np.add.at(source, self.ties.originals, (source[self.ties.copies].T / self.phases).T)
        source[self.ties.copies] = 0
        return source

    def entries(self, rows: IntArray, columns: IntArray, values: ComplexArray, size: int) -> tuple[Any, ...]:
        """The entries of P(−b)ᵀ T P(b) from those of T. Several may fall on one place."""
        originals, phases = np.arange(size, dtype=rows.dtype), np.ones(size, dtype=complex)
        originals[self.ties.copies], phases[self.ties.copies] = self.ties.originals, self.phases
        tied_rows, tied_columns = originals[rows], originals[columns]
        moved = np.flatnonzero((tied_rows != rows) | (tied_columns != columns))
        values = values.copy()
        values[moved] *= phases[columns[moved]] / phases[rows[moved]]
        return tied_rows, tied_columns, values
