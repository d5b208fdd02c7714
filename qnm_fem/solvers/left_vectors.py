"""The left eigenvectors of an unsymmetric T, which belong to eigenpairs that are already found."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from geometry.arrays import ComplexArray
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.backend import Backend, Solve
from qnm_fem.solvers.shift_invert import ShiftInvert

log = logging.getLogger("qnm_fem")
# These numbers are choices.
_AGREEMENT = 30.0
"""Times the Krylov tolerance: how far the eigenvalues of the two sides may differ, in a disc's radius."""
_ILL_CONDITIONED = 3e-5
"""Over the shift, how far they may differ at any tolerance. The PML's own are this sensitive."""
_BESIDE = 1e-8
"""The relative distance of inverse iteration from its eigenvalue. Each step then gains about as much."""
_MULTIPLE = 1e-6
"""Eigenvalues as close as this share a factorisation, and are iterated as a block."""
_ITERATIONS = 3

Search = Callable[[ShiftInvert], tuple[ComplexArray, ComplexArray]]
"""The energies and the fields in the disc of a step."""


def left_vectors(
    step: ShiftInvert,
    solve: Solve,
    backend: Backend,
    energies: ComplexArray,
    vectors: ComplexArray,
    search: Search,
    tolerance: float,
) -> ComplexArray:
    """A column for each of `vectors`, from the same factors. It may use up those of `solve`."""
    operator = step.operator
    if operator.is_hermitian or not len(energies):
        return vectors.conj()
    transposed = operator.transposed()
    found, fields = search(ShiftInvert(transposed, step.shift, partial(solve, transposed=True)))
    distances = np.abs(energies[:, None] - found)
    # Costs are capped, so that one eigenvalue without a match does not displace the others.
    allowed = max(
        _AGREEMENT * tolerance * np.abs(energies - step.shift).max(), _ILL_CONDITIONED * abs(step.shift)
    )
    mine, theirs = linear_sum_assignment(np.minimum(distances / allowed, 1) ** 2)
    agree = distances[mine, theirs] < allowed
    left = vectors.conj()
    left[:, mine[agree]] = fields[:, theirs[agree]]
    # One Krylov sequence finds one vector of a multiple eigenvalue. Gradients need no left vector.
    lacking = ~np.isin(np.arange(len(energies)), mine[agree]) & ~operator.is_longitudinal(energies)
    while lacking.any():
        energy = energies[lacking.argmax()]
        log.debug("inverse iteration for the left eigenvector at %s eV", f"{energy:.6g}")
        group = np.abs(energies / energy - 1) < _MULTIPLE
        left[:, group] = by_inverse_iteration(transposed, backend, energy, vectors[:, group].conj())
        lacking &= ~group
    return left


def by_inverse_iteration(
    operator: Operator, backend: Backend, energy: complex, start: ComplexArray
) -> ComplexArray:
    """An orthonormal basis of the eigenvectors at an eigenvalue, as many as `start` has columns."""
    shift, ranks, rows = energy * (1 + _BESIDE), operator.ranks, operator.pattern.rows
    solve = backend.factor(operator.matrix(shift))
    for _ in range(_ITERATIONS):
        sources = np.tensordot(operator.slopes(shift), [term @ start for term in operator.terms], 1)
        start = np.linalg.qr(np.column_stack([ranks.join(solve(x[rows])) for x in sources.T]))[0]
    return start
