"""Follow a group of eigenpairs of a small rational problem, Σ f_t(ω) A_t x = 0.

Newton's method acts on the group's invariant subspace, which stays smooth where its modes are degenerate,
cross, or coalesce in an exceptional point.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import SolverError
from qnm_fem.materials.model import Material

_LARGEST_TURN = 0.45
"""The sine of the angle by which a step may turn the group, and still be the same group."""
_LARGEST_SHIFT = 0.15


class Lost(SolverError):
    """The group cannot be followed any farther."""


class Pairs(NamedTuple):
    energies: ComplexArray
    vectors: ComplexArray
    """Columns of unit length."""

    def padded(self, size: int) -> "Pairs":
        """In a basis that has grown since."""
        vectors = np.zeros((size, len(self.energies)), dtype=complex)
        vectors[: len(self.vectors)] = self.vectors
        return Pairs(self.energies, vectors)


def factors(materials: Sequence[Material], energies: ComplexArray) -> ComplexArray:
    """f_t(ω) of `Operator.terms`, for these dispersive materials: shape (energies, terms)."""
    values = np.ones((len(energies), 2 + len(materials)), dtype=complex)
    values[:, 1] = square = -energies * energies
    for index, material in enumerate(materials, start=2):
        values[:, index] = square * material.susceptibility(energies)
    return values


def differences(materials: Sequence[Material], a: ComplexArray, b: ComplexArray) -> ComplexArray:
    """(f_t(a) − f_t(b)) / (a − b), free of cancellation, which is f′ where a = b: shape (..., terms)."""
    total = a + b
    values = np.zeros((*total.shape, 2 + len(materials)), dtype=complex)
    values[..., 1] = -total
    for index, material in enumerate(materials, start=2):
        for pole in material.poles:
            top = 1j * pole.damping * a * b - pole.resonance**2 * total
            values[..., index] += pole.plasma**2 * top / (pole.denominator(a) * pole.denominator(b))
    return values


class ProjectedEigenproblem(NamedTuple):
    terms: ComplexArray
    """The projections of `Operator.terms`, shape (terms, k, k)."""
    materials: Sequence[Material]

    def slopes(self, pairs: Pairs) -> ComplexArray:
        """x_iᵀ T[ω_i, ω_j] x_j, which is diagonal for distinct eigenvalues and holds xᵀ T′ x there."""
        forms = pairs.vectors.T @ self.terms @ pairs.vectors
        weights = differences(self.materials, pairs.energies[:, None], pairs.energies)
        return (weights * forms.transpose(1, 2, 0)).sum(axis=2)

    def refined(self, start: Pairs) -> Pairs | None:
        """The group to which Newton's method converges from `start`, or None if it strays."""
        (count, k, _), n = self.terms.shape, len(start.energies)
        energies, vectors = start
        flat = self.terms.reshape(count, -1)
        system, source = np.zeros((n, k + n, k + n), dtype=complex), np.zeros((n, k + n, 1), dtype=complex)
        travelled = 0.0
        for _ in range(12):
            system[:, :k, :k] = (factors(self.materials, energies) @ flat).reshape(n, k, k)
            weights = differences(self.materials, energies[:, None], energies)
            system[:, :k, k:] = np.einsum("jit,tki->jki", weights, self.terms @ vectors)
            system[:, k:, :k] = adjoint = vectors.conj().T
            source[:, k:, 0] = (adjoint @ vectors).T
            try:
                solution = np.linalg.solve(system, source)[..., 0].T
                step, change = abs(solution[:k] - vectors).max(), solution[k:]
                vectors, scale = solution[:k], abs(energies[0])
                if n == 1:
                    energies = energies + change[0]
                else:
                    # Rounding noise would mix the vectors of an exact multiplet at random.
                    energies, mixing = np.linalg.eig(
                        np.diag(energies) + change * (abs(change) > 1e-14 * scale)
                    )
                    vectors = vectors @ mixing
            except np.linalg.LinAlgError:
                return None
            vectors = vectors / np.sqrt((abs(vectors) ** 2).sum(axis=0))
            travelled += (step := max(step, abs(change).max() / scale))
            if step < 1e-5:
                found = Pairs(energies, vectors)
                return found if travelled < 0.05 or continues(start, found) else None
            if not travelled < 3:
                break
        return None


def continues(before: Pairs, after: Pairs) -> bool:
    """Whether the two groups are so close that no other mode can have taken the place of one."""
    span = np.linalg.qr(before.padded(len(after.vectors)).vectors)[0]
    outside = np.linalg.norm(after.vectors - span @ (span.conj().T @ after.vectors), axis=0)
    shifts = np.abs(after.energies[:, None] / before.energies - 1).min(axis=1)
    return bool(outside.max() < _LARGEST_TURN and shifts.max() < _LARGEST_SHIFT)


def followed(
    solve: Callable[[RealArray, Pairs], Pairs | None],
    pairs: Pairs,
    start: RealArray,
    end: RealArray,
    depth: int = 7,
) -> Pairs:
    """The group at `end`, by steps from `start` that are halved until `solve` takes them."""
    if (found := solve(end, pairs)) is not None:
        return found
    if depth == 0:
        energies = ", ".join(f"{energy:.5g}" for energy in pairs.energies)
        raise Lost(
            f"The modes at {energies} eV cannot be followed farther, since they run into others. "
            'Widen the window so that it holds those too, or use "full-wave".'
        )
    middle = (start + end) / 2
    return followed(solve, followed(solve, pairs, start, middle, depth - 1), middle, end, depth - 1)
