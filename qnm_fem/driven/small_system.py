"""A driven problem on a fixed basis, at all its energies. It needs no mesh any more."""

from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from qnm_fem.driven.meter import Meter
from qnm_fem.fem.space import batches

# All are choices. They set the cost, since the residual checks the outcome.
_FIRST_SOLVES, _FURTHER_SOLVES = 14, 4
_ENERGIES_IN_A_PART = 1000
_ENTRIES_AT_ONCE = 1_000_000
"""Of the dense matrices that are solved together: 16 MB."""


def solve_combined(factors: ComplexArray, terms: ComplexArray, loads: ComplexArray) -> ComplexArray:
    """The solutions (n, channels, k) of Σ_t factors[e, t] terms[t] x = loads[e, c]."""
    size, solutions = terms.shape[1], np.empty(loads.shape, dtype=complex)
    for part in batches(np.arange(len(loads)), _ENTRIES_AT_ONCE // size**2 + 1):
        matrices = (factors[part] @ terms.reshape(len(terms), -1)).reshape(-1, size, size)
        solutions[part] = np.linalg.solve(matrices, loads[part].swapaxes(1, 2)).swapaxes(1, 2)
    return solutions


class SmallSystem(NamedTuple):
    """Σ_t factors[e, t] terms[t] x = loads[e, c], and the observables of its solutions."""

    factors: ComplexArray
    terms: ComplexArray
    loads: ComplexArray
    phases: ComplexArray
    """Shape (energies, pieces). In a lattice a basis vector has pieces, each with a phase of its own."""
    meter: Meter

    def values(self, residual: float) -> RealArray:
        """The observables (quantities, energies), from solutions with at most this relative residual."""
        parts = batches(np.arange(len(self.loads)), _ENERGIES_IN_A_PART)
        solutions = np.concatenate([self._solved(part, residual) for part in parts])
        phased = solutions[..., None] * self.phases[:, None, None]
        return self.meter(phased.reshape(*solutions.shape[:2], -1))

    def _solved(self, which: IntArray, residual: float) -> ComplexArray:
        """The basis serves many shapes. For one of them, the solutions at a few energies span all others."""
        factors, loads, size = self.factors[which], self.loads[which], self.terms.shape[1]
        solutions, span = np.empty(loads.shape, dtype=complex), np.empty((size, 0), dtype=complex)
        pending, count = np.arange(len(which)), _FIRST_SOLVES
        while len(pending) > 2 * count and 2 * (span.shape[1] + count * loads.shape[1]) < 1.5 * size:
            picked = pending[np.linspace(0, len(pending) - 1, count).round().astype(int)]
            exact = solve_combined(factors[picked], self.terms, loads[picked])
            span = np.linalg.qr(np.hstack([span, exact.reshape(-1, size).T]))[0]
            applied, own = self.terms @ span, loads[pending]
            found = solve_combined(factors[pending], span.conj().T @ applied, _times(own, span.conj()))
            solutions[pending] = _times(found, span.T)
            weighted = (factors[pending, None, :, None] * found[:, :, None]).reshape(*found.shape[:2], -1)
            lacking = own - _times(weighted, applied.swapaxes(1, 2).reshape(-1, size))
            is_poor = np.linalg.norm(lacking, axis=(1, 2)) > residual * np.linalg.norm(own, axis=(1, 2))
            pending, count = pending[is_poor], _FURTHER_SOLVES
        solutions[pending] = solve_combined(factors[pending], self.terms, loads[pending])
        return solutions


def _times(rows: ComplexArray, matrix: ComplexArray) -> ComplexArray:
    """rows @ matrix as one product. NumPy would take one for each energy."""
    return (rows.reshape(-1, rows.shape[2]) @ matrix).reshape(*rows.shape[:2], -1)
