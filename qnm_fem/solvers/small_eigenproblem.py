"""Eigenpairs of a small dense T(ω) = Σ f_t(ω) A_t, such as the wave operator on a reduced basis.

Newton's method acts on a group's invariant subspace, which stays smooth where its modes are degenerate,
cross, or coalesce in an exceptional point.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eig

from geometry.arrays import ComplexArray
from qnm_fem.fem.coefficients import Coefficients

_LAST_STEP = 1e-5
"""Newton's method ends on a relative step below this, which leaves about its square."""
_MAX_STEPS = 12
"""A choice: from a fair start, quadratic convergence needs half as many."""
_ASTRAY = 3.0
"""The length of all steps together at which the start is forgotten. A choice: the vectors have length 1."""
_ROUNDING = 1e-14


class Pairs(NamedTuple):
    energies: ComplexArray
    vectors: ComplexArray
    """Columns of unit length."""

    def padded(self, size: int) -> "Pairs":
        """In a basis that has grown since."""
        vectors = np.zeros((size, len(self.energies)), dtype=complex)
        vectors[: len(self.vectors)] = self.vectors
        return Pairs(self.energies, vectors)


class Converged(NamedTuple):
    pairs: Pairs
    travelled: float
    """The sum of the relative steps from the start."""


class ProjectedEigenproblem(NamedTuple):
    terms: ComplexArray
    """The symmetric matrices A_t, shape (terms, k, k)."""
    coefficients: Coefficients

    def combined(self, weights: ComplexArray) -> ComplexArray:
        """Σ weights_t A_t, for weights of shape (..., terms)."""
        flat = self.terms.reshape(len(self.terms), -1)
        return (weights @ flat).reshape(weights.shape[:-1] + self.terms.shape[1:])

    def matrix(self, energy: Any) -> ComplexArray:
        """T(ω), at one energy or at each of many."""
        return self.combined(self.coefficients.factors(energy))

    def slopes(self, pairs: Pairs) -> ComplexArray:
        """x_iᵀ T[ω_i, ω_j] x_j, which is diagonal for distinct eigenvalues and holds xᵀ T′ x there."""
        forms = pairs.vectors.T @ self.terms @ pairs.vectors
        weights = self.coefficients.differences(pairs.energies[:, None], pairs.energies)
        return (weights * forms.transpose(1, 2, 0)).sum(axis=2)

    def whole_spectrum(self) -> tuple[ComplexArray, ComplexArray]:
        """Every energy, and its vector: the part E of a unit vector of the linear pencil, which may be 0."""
        a, b = self.coefficients.dense_pencil(self.terms)
        energies, vectors = eig(np.linalg.solve(b, a))
        return energies, vectors[: self.terms.shape[1]]

    def guesses(self, centre: complex, radius: float) -> list[Pairs]:
        """Starts for `newton`: the eigenpairs in a disc of T's tangent, T(centre) + (ω − centre) T′."""
        slope = self.combined(self.coefficients.slopes(centre))
        inverse_offsets, vectors = np.linalg.eig(np.linalg.solve(self.matrix(centre), -slope))
        inside = np.flatnonzero(np.abs(inverse_offsets) * radius > 1)
        return [Pairs(centre + 1 / inverse_offsets[[i]], vectors[:, [i]]) for i in inside]

    def newton(self, start: Pairs) -> Converged | None:
        """The group to which Newton's method converges from `start`, or None if it does not."""
        pairs, travelled = start, 0.0
        for _ in range(_MAX_STEPS):
            try:
                pairs, step = self._newton_step(pairs)
            except np.linalg.LinAlgError:
                return None
            travelled += step
            if step < _LAST_STEP:
                return Converged(pairs, travelled)
            if not travelled < _ASTRAY:
                break
        return None

    def _newton_step(self, pairs: Pairs) -> tuple[Pairs, float]:
        """Solves T(ω_j) y_j + Σ_i T[ω_j, ω_i] x_i δ_ij = 0 with Xᴴ y_j = Xᴴ x_j. Gives the step's size."""
        energies, vectors = pairs
        k, n = vectors.shape
        adjoint = vectors.conj().T
        weights = self.coefficients.differences(energies[:, None], energies)
        system = np.zeros((n, k + n, k + n), dtype=complex)
        system[:, :k, :k] = self.matrix(energies)
        system[:, :k, k:] = np.einsum("jit,tki->jki", weights, self.terms @ vectors)
        system[:, k:, :k] = adjoint
        source = np.zeros((n, k + n, 1), dtype=complex)
        source[:, k:, 0] = (adjoint @ vectors).T
        solution = np.linalg.solve(system, source)[..., 0].T
        new_vectors, change = solution[:k], solution[k:]
        scale = abs(energies[0])
        step = max(abs(new_vectors - vectors).max(), abs(change).max() / scale)
        if n == 1:
            energies = energies + change[0]
        else:
            # Rounding noise would mix the vectors of an exact multiplet at random.
            change = change * (abs(change) > _ROUNDING * scale)
            energies, mixing = np.linalg.eig(np.diag(energies) + change)
            new_vectors = new_vectors @ mixing
        lengths = np.sqrt((abs(new_vectors) ** 2).sum(axis=0))
        return Pairs(energies, new_vectors / lengths), step
