"""The modes that a source drives, from a Krylov space that starts at that source.

A mesh with its PML has thousands of modes below any useful cutoff. The Ritz modes of such a space are
the QNMs and numerical modes that the source drives most, and a few that each stand for a cluster of others.
"""

from collections.abc import Callable, Sequence
from itertools import cycle, islice

import numpy as np
from scipy.linalg import eig

from geometry.arrays import ComplexArray
from qnm_fem.fem.wave_operator import Operator

STEPS = 60


def _extended(basis: ComplexArray, vectors: ComplexArray) -> ComplexArray:
    for vector in vectors.T:
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - basis @ (vector.conj() @ basis).conj()
        if np.linalg.norm(vector) > 1e-9 * size:
            basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
    return basis


def _all_eigenpairs(operator: Operator, terms: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Of the projected problem, by the pencil of `shift_invert` in E, ωE, and each P and ωP."""
    poles = [
        (pole, mass)
        for part, mass in zip(operator.dispersive, terms[2:], strict=True)
        for pole in part.material.poles
    ]
    n, blocks = terms.shape[1], 2 + 2 * len(poles)
    a, b, one = *np.zeros((2, blocks, n, blocks, n), dtype=complex), np.eye(n)
    a[0, :, 1], b[0, :, 0], a[1, :, 0], b[1, :, 1] = one, one, terms[0], terms[1]
    for p, (pole, mass) in zip(range(2, blocks, 2), poles, strict=True):
        b[1, :, p + 1], a[p, :, p + 1], b[p, :, p], b[p + 1, :, p + 1] = mass, one, one, one
        a[p + 1, :, 0], a[p + 1, :, p] = -(pole.plasma**2) * one, pole.resonance**2 * one
        a[p + 1, :, p + 1] = -1j * pole.damping * one
    energies, vectors = eig(np.linalg.solve(b.reshape(blocks * n, -1), a.reshape(blocks * n, -1)))
    return energies, vectors[:n]


def ritz_modes(
    operator: Operator,
    solve: Callable[[ComplexArray], ComplexArray],
    loads: Callable[[complex], ComplexArray],
    start: Sequence[ComplexArray],
    energies: ComplexArray,
) -> tuple[ComplexArray, ComplexArray]:
    """Energies and normalised vectors. Each step adds `solve` of the residual at one of `energies`."""
    basis = np.empty((operator.space.size, 0), dtype=complex)
    basis = _extended(basis, np.hstack([*start, solve(loads(energies[0]))]))
    images = np.array([term @ basis for term in operator.terms])
    for energy, load in islice(cycle((x, loads(x)) for x in energies), STEPS):
        image = np.tensordot(operator.factors(energy), images, 1)
        residual: ComplexArray = load - image @ np.linalg.solve(basis.T @ image, basis.T @ load)
        # Only the strongest direction, so that the basis does not grow with the number of sources.
        worst = np.linalg.svd(residual, full_matrices=False)[0][:, :1]
        basis = _extended(basis, solve(worst))
        new = basis[:, images.shape[2] :]
        images = np.concatenate([images, [term @ new for term in operator.terms]], axis=2)
    terms = basis.T @ images
    values, vectors = _all_eigenpairs(operator, terms)
    with np.errstate(all="ignore"):
        factors = np.array([operator.norm_factors(value) for value in values])
        norms = np.einsum("mt,im,tij,jm->m", factors, vectors, terms, vectors, optimize=True)
    # What is left at a pole of ε is a vibration of P with no field.
    real = np.isfinite(norms) & (np.linalg.norm(vectors, axis=0) > 1e-10)
    return values[real], basis @ (vectors[:, real] / np.sqrt(norms[real]))
