"""A growing orthonormal basis V, and the wave operator's terms projected on it."""

from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.small_eigenproblem import ProjectedEigenproblem

_INDEPENDENT = 1e-9
"""A vector with a smaller part outside the basis is dropped. A choice: about the noise of a sparse solve."""


class Growth(NamedTuple):
    vectors: ComplexArray
    """The new columns of V."""
    products: ComplexArray
    """Each term times them, shape (terms, size, new)."""


class ReducedBasis:
    """`terms` holds Vᵀ A_t V. Nothing is conjugated there, so a symmetric operator stays symmetric."""

    def __init__(self, operator: Operator, *, real: bool = False, weights: RealArray | None = None) -> None:
        """A `real` basis takes real and imaginary parts apart, which keeps a passive operator passive.

        `weights` are those of the unknowns in the inner product.
        """
        self.operator, self.real, self.weights = operator, real, weights
        self._rows: Any = np.empty((0, operator.space.size), dtype=float if real else complex)
        self.terms = np.empty((len(operator.terms), 0, 0), dtype=complex)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def vectors(self) -> Any:
        """V, shape (size, k)."""
        return self._rows.T

    def problem(self, size: int | None = None) -> ProjectedEigenproblem:
        """On the whole basis, or on its first `size` vectors."""
        return ProjectedEigenproblem(self.terms[:, :size, :size], self.operator.coefficients)

    def add(self, vectors: ComplexArray) -> Growth:
        """Take in what the columns have outside the basis."""
        before = len(self)
        for vector in vectors.T:
            for part in (vector.real, vector.imag) if self.real else (vector,):
                self._append(np.ascontiguousarray(part))
        new = self._rows[before:].T.astype(complex, order="C")
        if len(self) == before:
            return Growth(new, np.empty((len(self.terms), *new.shape), dtype=complex))
        products = self.products(new)
        self.terms = self.grown_terms(new, products)
        return Growth(new, products)

    def grown_terms(self, new: ComplexArray, products: ComplexArray) -> ComplexArray:
        """`terms` on the whole basis, from its new vectors and their `products`."""
        known, terms = self.terms.shape[1], self.bordered(self.terms, products)
        if not self.operator.is_reciprocal:
            # A gyrotropic medium's new rows are not its new columns.
            terms[:, known:] = self.tested(self.transposed_products(new)).transpose(0, 2, 1)
        return terms

    def _append(self, vector: Any) -> None:
        length = self._norm(vector)
        # The second pass of Gram–Schmidt takes out what rounding left of the first.
        for _ in range(2):
            vector = vector - self.coordinates(vector) @ self._rows
        left = self._norm(vector)
        if left > _INDEPENDENT * length:
            self._rows = np.vstack([self._rows, vector / left])

    def _weighted(self, vectors: Any) -> Any:
        return vectors if self.weights is None else (self.weights * vectors.T).T

    def _norm(self, vector: Any) -> float:
        return float(np.sqrt(np.vdot(vector, self._weighted(vector)).real))

    def coordinates(self, vectors: Any) -> Any:
        """Of the orthogonal projection of a vector, or of each column."""
        # Conjugating twice spares a copy of the basis.
        return (self._rows @ self._weighted(vectors).conj()).conj()

    def expanded(self, coordinates: ComplexArray) -> ComplexArray:
        """V times columns of coordinates."""
        return _times(self.vectors, coordinates)

    def tested(self, vectors: ComplexArray, first: int = 0) -> ComplexArray:
        """Vᵀ times columns, such as loads, from the `first` vector of the basis on."""
        return _times(self._rows[first:], vectors)

    def products(self, vectors: ComplexArray) -> ComplexArray:
        """Each of the operator's terms times columns, shape (terms, size, columns)."""
        return np.array([term @ vectors for term in self.operator.terms])

    def transposed_products(self, vectors: ComplexArray) -> ComplexArray:
        return np.array([term.transposed() @ vectors for term in self.operator.terms])

    def bordered(self, forms: ComplexArray, products: ComplexArray) -> ComplexArray:
        """Projections of symmetric matrices grown to the whole basis, from products with its new part."""
        known = forms.shape[1]
        border = self.tested(products)
        grown = np.empty((len(forms), len(self), len(self)), dtype=complex)
        grown[:, :known, :known] = forms
        grown[:, :, known:] = border
        grown[:, known:] = border.transpose(0, 2, 1)
        return grown


def _times(matrix: Any, columns: ComplexArray) -> ComplexArray:
    """A real matrix is applied to real and imaginary parts at once, with no complex copy of it."""
    if np.iscomplexobj(matrix):
        return matrix @ columns
    return (matrix @ np.ascontiguousarray(columns).view(float)).view(complex)
