"""The Bloch phases at a fixed angle, exp(iτω), as further rows of the linear pencil.

About a shift σ the phase of a wall's copy is that at σ times exp(iτ (ω − σ)). The pencil gets the terms of
the Taylor series of exp(−iτ (ω − σ)) times the field on those copies, and times the flux through them, as
further unknowns. Each term is (ω − σ) times the one before, so the eigenproblem stays linear, and one search
finds every mode at the angle. The series is exact to rounding in a disc, and its own roots lie far outside.
"""

from collections.abc import Callable

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.bloch.condition import BlochCondition
from qnm_fem.fem.wave_operator import Operator

_REACH = 0.4
"""Over the shift. It is a little more than the largest disc of a search."""
_LEFT_OVER = 1e-13


class WallDelays:
    """Each rank holds the terms of the copies in its own rows."""

    def __init__(self, operator: Operator, shift: complex, condition: BlochCondition) -> None:
        self.matrix, self.ranks, self.rows = operator.matrix(shift), operator.ranks, operator.pattern.rows
        copies, angles = condition.ties.copies, condition.delays * shift
        count, term = 1, 1.0
        while (term := term * _REACH * np.abs(angles).max() / count) > _LEFT_OVER:
            count += 1
        own = (copies >= self.rows.start) & (copies < self.rows.stop) & (angles != 0)
        self.copies = copies[own] - self.rows.start
        self.ratios = -1j * angles[own] / np.arange(1, count + 1)[:, None]
        """From each term to the next."""
        # Fluxes are stored over the diagonal, so that they have the size of fields.
        self.scale = np.abs(self.matrix.upper.diagonal(self.rows.start)[self.copies])
        self.size = 2 * self.ratios.size

    @classmethod
    def of(cls, operator: Operator, shift: complex) -> "WallDelays | None":
        condition = operator.space.condition(shift)
        return cls(operator, shift, condition) if condition and condition.delays.any() else None

    def step(
        self, solve: Callable[[ComplexArray], ComplexArray], source: ComplexArray, terms: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """This rank's new E and new terms, from the whole source of a step and the old terms."""
        higher = self.ratios * terms.reshape(2, *self.ratios.shape)
        lag, flux = np.zeros((2, self.rows.stop - self.rows.start), dtype=complex)
        lag[self.copies], flux[self.copies] = higher[0].sum(axis=0), self.scale * higher[1].sum(axis=0)
        # It is E + lag that has the phases of the shift, and the flux likewise.
        field = solve((source + self.matrix @ self.ranks.join(lag))[self.rows] - flux) - lag
        through = (self.matrix @ self.ranks.join(field) - source)[self.rows][self.copies]
        first = np.array([field[self.copies], through / self.scale])
        return field, np.concatenate([first[:, None], higher[:, :-1]], axis=1).ravel()
