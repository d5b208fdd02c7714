"""The modes that a source drives, from a Krylov space that starts at that source.

A mesh with its PML has thousands of modes below any useful cutoff. The Ritz modes of such a space are
the QNMs and numerical modes that the source drives most, and a few that each stand for a cluster of others.
"""

from collections.abc import Callable, Sequence
from itertools import cycle, islice

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.reduced_basis import ReducedBasis

STEPS = 60
"""Each adds one vector. A choice, which keeps the dense eigenproblem cheap beside the factorisation."""
_NO_FIELD = 1e-10
"""The part E of a unit eigenvector of the pencil is rounding noise below this."""


def ritz_modes(
    operator: Operator,
    solve: Callable[[ComplexArray], ComplexArray],
    loads: Callable[[complex], ComplexArray],
    start: Sequence[ComplexArray],
    energies: ComplexArray,
) -> tuple[ComplexArray, ComplexArray]:
    """Energies and normalised vectors. Each step adds `solve` of the residual at one of `energies`."""
    basis = ReducedBasis(operator)
    products = basis.add(np.hstack([*start, solve(loads(energies[0]))])).products
    for energy, load in islice(cycle((x, loads(x)) for x in energies), STEPS):
        solution = np.linalg.solve(basis.problem().matrix(energy), basis.tested(load))
        image = np.tensordot(operator.factors(energy), products, 1)
        residual: ComplexArray = load - image @ solution
        # Only the strongest direction, so that the basis does not grow with the number of sources.
        worst = np.linalg.svd(residual, full_matrices=False)[0][:, :1]
        products = np.concatenate([products, basis.add(solve(worst)).products], axis=2)
    values, vectors = basis.problem().whole_spectrum()
    with np.errstate(all="ignore"):
        factors = np.array([operator.norm_factors(value) for value in values])
        norms = np.einsum("mt,im,tij,jm->m", factors, vectors, basis.terms, vectors, optimize=True)
    # What is left at a pole of ε is a vibration of P with no field.
    kept = np.isfinite(norms) & (np.linalg.norm(vectors, axis=0) > _NO_FIELD)
    return values[kept], basis.expanded(vectors[:, kept] / np.sqrt(norms[kept]))
