"""Stand a few frequencies in for many."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from geometry.arrays import ComplexArray, IntArray, RealArray
from qnm_fem.fem.space import batches

_CANDIDATES = 200
"""Anchors are picked among about so many energies. A choice: many times the number that is needed."""
_ENERGIES_AT_ONCE = 500


def spanning(
    columns: Callable[[IntArray], ComplexArray], energies: RealArray, error: float
) -> tuple[IntArray, ComplexArray]:
    """Anchors among the energies, and weights, such that column e is Σ_j weights[e, j] · column anchors[j].

    `columns` gives a vector for each of some energies, which it takes by their indices.
    """
    rising = np.argsort(energies)
    candidates = np.union1d(rising[:: len(energies) // _CANDIDATES + 1], rising[-1])
    values = columns(candidates)
    sizes = np.maximum(np.linalg.norm(values, axis=0), 1e-150)
    q, r, order = linalg.qr(values / sizes, mode="economic", pivoting=True)
    rank = max(int((np.abs(np.diag(r)) > error).sum()), 1)
    triangle = r[:rank, :rank] * sizes[order[:rank]] + 1e-300 * np.eye(rank)
    groups = batches(np.arange(len(energies)), _ENERGIES_AT_ONCE)
    parts = [q[:, :rank].conj().T @ columns(group) for group in groups]
    return candidates[order[:rank]], linalg.solve_triangular(triangle, np.hstack(parts)).T
