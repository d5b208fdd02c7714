"""A reduced basis for an operator that is not symmetric, as at a Bloch vector or in a gyrotropic medium.

The conjugate of a left eigenvector obeys the Bloch condition of the right ones. So one basis V holds both,
and Vᴴ T V errs in ω by the product of the two sides' errors.
"""

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.fem.space import Space
from qnm_fem.solvers.reduced_basis import ReducedBasis
from qnm_fem.solvers.small_eigenproblem import Pairs, ProjectedEigenproblem


class TwoSidedBasis(ReducedBasis):
    """`terms` holds Vᴴ A_t V."""

    def tested(self, vectors: ComplexArray, first: int = 0) -> ComplexArray:
        return super().tested(vectors.conj(), first).conj()

    def grown_terms(self, new: ComplexArray, products: ComplexArray) -> ComplexArray:
        return self.bordered(self.terms, products)

    def bordered(
        self, forms: ComplexArray, products: ComplexArray, transposed: ComplexArray | None = None
    ) -> ComplexArray:
        """`transposed` has the transposed matrices times the conjugates of the new part of the basis."""
        known, grown = forms.shape[1], super().bordered(forms, products)
        if transposed is None:
            transposed = self.transposed_products(self.vectors[:, known:].conj())
        grown[:, known:] = transposed.swapaxes(1, 2) @ self.vectors
        return grown


def left_vectors(problem: ProjectedEigenproblem, pairs: Pairs) -> ComplexArray:
    """The columns y_i with y_iᵀ T(ω_i) = 0 and y_iᵀ T[ω_i, ω_j] x_j = δ_ij."""
    (energies, vectors), (k, n) = pairs, pairs.vectors.shape
    weights = problem.coefficients.differences(energies[:, None], energies)
    system = np.zeros((n, k + n, k + n), dtype=complex)
    system[:, :k, :k] = problem.matrix(energies).swapaxes(1, 2)
    system[:, :k, k:] = vectors.conj()
    system[:, k:, :k] = np.einsum("ijt,tkj->ijk", weights, problem.terms @ vectors)
    return np.linalg.solve(system, np.eye(n, k + n, k)[..., None])[:, :k, 0].T


def places_of_unknowns(space: Space) -> RealArray:
    """The middle of each one's vertex, edge, face or cell, in space. Images lie a lattice vector apart."""
    mesh, element, dofs = space.whole, space.element, space.numbering.dofs
    corners = mesh.vertices.real[mesh.cells]
    middles = np.stack([corners[:, entity].mean(axis=1) for entity in element.entities], axis=1)
    places = np.zeros((space.size, mesh.dimension))
    places[dofs[dofs >= 0]] = np.repeat(middles, element.counts, axis=1)[dofs >= 0]
    return np.asarray(mesh.domain.coordinates.to_space(places))
