"""The modes between solved Bloch vectors, from the space that the solved ones span.

A basis vector holds the unknowns of one of each pair of walls, and gets the phases of the Bloch vector it
is used at. The projected terms of T are then sums over a few phases. The left eigenvectors are the test
functions, so the error of ω is the product of the errors of the two sides.
"""

from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from qnm_fem.bloch.condition import phases_of
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.small_eigenproblem import ProjectedEigenproblem

# These numbers are choices.
_PML_WEIGHT = 1e-2
"""Of its unknowns in the inner product. Near an anomaly the field there changes fast with k."""
_INDEPENDENT = 1e-7
"""A smaller new part of a vector is the noise of the eigensolver."""
_SAME_MODE = 0.6
"""The share of a field that the modes of a neighbour must span. A spurious one has almost none."""


class Snapshot(NamedTuple):
    """The QNMs at one Bloch vector, in the coordinates of the two bases."""

    energies: ComplexArray
    right: ComplexArray
    left: ComplexArray


class Ritz(NamedTuple):
    energies: ComplexArray
    coordinates: ComplexArray


def _padded(columns: ComplexArray, size: int) -> ComplexArray:
    return np.concatenate([columns, np.zeros((size - len(columns), columns.shape[1]), dtype=complex)])


def shares_in(span: ComplexArray, columns: ComplexArray) -> RealArray:
    """The part of each column's square that lies in the span of others."""
    axes = np.linalg.qr(_padded(span, size := max(len(span), len(columns))))[0]
    parts = np.abs(axes.conj().T @ _padded(columns, size)) ** 2
    return parts.sum(axis=0) / np.maximum((np.abs(columns) ** 2).sum(axis=0), 1e-300)


class ReducedBands:
    def __init__(self, operator: Operator) -> None:
        space = operator.space
        self.operator, self.ties = operator, space.numbering.ties
        self.originals, shifts = self.ties.for_all(space.size)
        self.shifts, group = np.unique(shifts, axis=0, return_inverse=True)
        self.members: BoolArray = group.ravel() == np.arange(len(self.shifts))[:, None]
        """Which unknowns have each of `shifts`."""
        self.weights = np.abs(operator.ranks.join(operator.mass.upper.diagonal(operator.pattern.rows.start)))
        physical = space.numbering.dofs[: len(space.mesh.cells)]
        self.weights *= np.where(np.isin(np.arange(space.size), physical), 1, _PML_WEIGHT)
        self.right, self.left = np.empty((2, space.size, 0), dtype=complex)
        """Orthonormal, with each copy equal to its original."""
        self.forms = np.empty((len(operator.terms), *[len(self.shifts)] * 2, 0, 0), dtype=complex)
        """Of each term, between the parts of the bases that have each shift."""

    def _grown(self, basis: ComplexArray, vectors: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """The basis with what the vectors add to it, and their coordinates."""
        vectors = vectors[self.originals]
        vectors = vectors / np.sqrt(self.weights @ np.abs(vectors) ** 2)
        for vector in vectors.T:
            for _ in range(2):
                vector = vector - basis @ ((self.weights * vector).conj() @ basis).conj()
            if (length := np.sqrt(self.weights @ np.abs(vector) ** 2)) > _INDEPENDENT:
                basis = np.column_stack([basis, vector / length])
        return basis, basis.conj().T @ (self.weights[:, None] * vectors)

    def _forms(self, operator: Operator, tests: ComplexArray, trials: ComplexArray) -> ComplexArray:
        products = [[term @ (own[:, None] * trials) for own in self.members] for term in operator.terms]
        return np.stack([tests[own].T @ np.array(products)[:, :, own] for own in self.members], axis=1)

    def add(self, energies: ComplexArray, vectors: ComplexArray, left: ComplexArray) -> Snapshot:
        rows, columns = self.forms.shape[-2:]
        self.right, right = self._grown(self.right, vectors)
        self.left, left = self._grown(self.left, left)
        lower = self._forms(self.operator.transposed(), self.right[:, :columns], self.left[:, rows:])
        beside = self._forms(self.operator, self.left, self.right[:, columns:])
        self.forms = np.concatenate([self.forms, lower.transpose(0, 2, 1, 4, 3)], axis=3)
        self.forms = np.concatenate([self.forms, beside], axis=4)
        return Snapshot(energies, right, left)

    def modes(self, bloch: RealArray, nearest: list[Snapshot]) -> Ritz:
        """Those in the span of some snapshots that continue a mode of the first two."""
        sides = []
        for basis, parts in (
            (self.left, [x.left for x in nearest]),
            (self.right, [x.right for x in nearest]),
        ):
            columns = np.hstack([_padded(part, basis.shape[1]) for part in parts])
            if not columns.size:
                return Ritz(np.empty(0, dtype=complex), np.empty((self.right.shape[1], 0), dtype=complex))
            axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
            sides.append(axes[:, sizes > _INDEPENDENT])
        left, right = (x[:, : min(side.shape[1] for side in sides)] for x in sides)
        phases = phases_of(self.shifts, bloch)
        terms = left.T @ np.tensordot(self.forms, np.outer(1 / phases, phases), ((1, 2), (0, 1))) @ right
        energies, vectors = ProjectedEigenproblem(terms, self.operator.coefficients).whole_spectrum()
        # The twins at −ω* have nearly the same fields, and the poles' own eigenvalues have none.
        own: IntArray = np.flatnonzero((energies.real > 0) & (np.linalg.norm(vectors, axis=0) > _INDEPENDENT))
        energies, vectors = energies[own], right @ vectors[:, own]
        is_mode = np.max([shares_in(x.right, vectors) for x in nearest[:2]], axis=0) > _SAME_MODE
        return Ritz(energies[is_mode], vectors[:, is_mode])

    def continues(self, snapshot: Snapshot, ritz: Ritz) -> BoolArray:
        """Which modes of a snapshot have a successor."""
        return shares_in(ritz.coordinates, snapshot.right) > _SAME_MODE

    def vectors(self, bloch: RealArray, coordinates: ComplexArray) -> ComplexArray:
        phases = phases_of(self.shifts, bloch) @ self.members
        return phases[:, None] * (self.right[:, : len(coordinates)] @ coordinates)
