"""The fast cell kernel, and the sparse matrices that it fills."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from geometry.arrays import ComplexArray, IntArray, RealArray
from qnm_fem.bloch.condition import BlochCondition
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.numbering import Pattern
from qnm_fem.fem.space import CellRule, Space
from qnm_fem.materials.tensors import are_close

_ENTRIES_PER_BATCH = 1_000_000
_BATCH_LIMITS = 64, 1000
"""Cells added to each batch, and the most in one. These are choices, which keep temporary arrays small."""


class Integrand(NamedTuple):
    """∫ v·W·E, or ∫ curl v·W·curl E."""

    quantity: Quantity
    tensor: Any = None
    """W, which may be complex. None stands for the identity."""

    @property
    def is_symmetric(self) -> bool:
        return self.tensor is None or are_close(self.tensor, self.tensor.T)


class Entries(NamedTuple):
    """Values to add to the upper triangle of a matrix's symmetric part, and their places in its pattern."""

    places: IntArray
    values: Any
    skew: Any = None
    """The same of its antisymmetric part, if it has one."""

    def add_to(self, parts: ComplexArray, factor: complex = 1.0) -> None:
        """`parts` has a row for the symmetric part, and one for the other where that is needed."""
        for data, values in zip(parts, (self.values, self.skew), strict=False):
            if values is not None:
                values = values if factor == 1 else factor * values
                np.add.at(data if np.iscomplexobj(values) else data.real, self.places, values)


class Assembler(Protocol):
    """Integrates over cells of one order, `batch_size` at a time."""

    batch_size: int

    def __call__(self, cells: IntArray, integrands: Sequence[Integrand]) -> list[Entries]:
        """The matrix of each. Those of the curl are divided by the space's own `permeability`."""
        ...


class Kernel:
    """The matrices ∫ f_i·W·f_j of many cells as one product: (cells × metric) by (reference products)."""

    def __init__(
        self, space: Space, quantity: Quantity, order: int | None = None, skew: bool = False
    ) -> None:
        """For cells of a lower `order` than the space's, it takes only their functions and their rule.

        W must be symmetric, or with `skew` antisymmetric.
        """
        self.formulation, self.quantity, order = space.formulation, quantity, order or space.order
        self.functions = np.flatnonzero(space.element.orders <= order)
        table = space.table(quantity, space.rule_of_order(order)[0])[..., self.functions].transpose(1, 0, 2)
        self.pairs = list(zip(*np.triu_indices(len(table)), strict=True))
        i, j = np.triu_indices(table.shape[2])
        left, right = table.take(i, axis=2), table.take(j, axis=2)
        join = np.subtract if skew else np.add
        self.products = np.concatenate(
            [
                left[a] * right[a] if a == b and not skew else join(left[a] * right[b], left[b] * right[a])
                for a, b in self.pairs
            ]
        )

    def __call__(self, rule: CellRule, tensor: RealArray | None = None) -> Any:
        """The upper triangles, shape (cells, entries). W is `tensor`, or the identity."""
        left = np.moveaxis(self.formulation.transform(self.quantity, rule.x, rule.jacobian), (-2, -1), (0, 1))
        right = rule.weights * (left if tensor is None else np.tensordot(tensor, left, 1))
        metric = np.hstack([(left[:, a] * right[:, b]).sum(axis=0) for a, b in self.pairs])
        if not np.iscomplexobj(metric):
            return metric @ self.products
        parts = np.vstack([metric.real, metric.imag]) @ self.products
        result = np.empty((len(metric), parts.shape[1]), dtype=complex)
        result.real, result.imag = parts[: len(metric)], parts[len(metric) :]
        return result


class KernelAssembler:
    """The accelerator of the weak forms: the same integrals, by the fast kernel."""

    def __init__(self, space: Space, pattern: Pattern, order: int) -> None:
        self.space, self.pattern, self.order = space, pattern, order
        self.kernels = {"curl": Kernel(space, "curl", order), "field": Kernel(space, "field", order)}
        self.functions = self.kernels["curl"].functions
        added, most = _BATCH_LIMITS
        self.batch_size = min(_ENTRIES_PER_BATCH // len(self.functions) ** 2 + added, most)

    def __call__(self, cells: IntArray, integrands: Sequence[Integrand]) -> list[Entries]:
        places, rule = self.pattern.places(cells, self.functions).ravel(), self.space.rule(cells, self.order)
        weights = {"field": rule.weights, "curl": rule.weights / self.space.permeability[cells, None]}
        entries = []
        for integrand in integrands:
            quantity, tensor = integrand
            own, kernel = rule._replace(weights=weights[quantity]), self.kernels[quantity]
            if integrand.is_symmetric:
                entries.append(Entries(places, kernel(own, tensor).ravel()))
                continue
            # An entry above a cell's diagonal may lie below that of the whole matrix.
            dofs = self.space.numbering.dofs[cells][:, self.functions]
            i, j = np.triu_indices(len(self.functions))
            skew = self._skew_kernels[quantity](own, (tensor - tensor.T) / 2) * np.sign(
                dofs[:, j] - dofs[:, i]
            )
            entries.append(Entries(places, kernel(own, (tensor + tensor.T) / 2).ravel(), skew.ravel()))
        return entries

    @cached_property
    def _skew_kernels(self) -> dict[str, Kernel]:
        return {
            x.quantity: Kernel(self.space, x.quantity, self.order, skew=True) for x in self.kernels.values()
        }


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A complex matrix as a symmetric and an antisymmetric part. Each rank holds its rows of their upper
    triangles."""

    pattern: Pattern
    data: ComplexArray
    places: IntArray | None = None
    """Which entries of the pattern `data` holds, if not all."""
    skew: ComplexArray | None = None
    """The antisymmetric part, which only a gyrotropic medium gives."""
    condition: BlochCondition | None = None
    """What ties the walls when it is factored. Products are those of the cell with free walls."""

    @classmethod
    def of(cls, pattern: Pattern, parts: ComplexArray, places: IntArray | None = None) -> "SparseMatrix":
        """From the rows that `Entries.add_to` fills."""
        return cls(pattern, parts[0], places, parts[1] if len(parts) > 1 else None)

    def _triangle(self, data: ComplexArray) -> Any:
        indices, indptr = self.pattern.indices, self.pattern.indptr
        if self.places is not None:
            indices, indptr = indices[self.places], np.searchsorted(self.places, indptr).astype(indptr.dtype)
        return sparse.csr_array((data, indices, indptr), (len(indptr) - 1, self.pattern.numbering.size))

    @cached_property
    def upper(self) -> Any:
        return self._triangle(self.data if self.skew is None else self.data + self.skew)

    @cached_property
    def _lower(self) -> Any:
        return (self.upper if self.skew is None else self._triangle(self.data - self.skew)).T

    @cached_property
    def _diagonal(self) -> ComplexArray:
        return self.upper.diagonal(self.pattern.rows.start)

    @property
    def is_symmetric(self) -> bool:
        return self.skew is None and (self.condition is None or self.condition.is_symmetric)

    def transposed(self) -> "SparseMatrix":
        if self.is_symmetric:
            return self
        skew = None if self.skew is None else -self.skew
        return replace(self, skew=skew, condition=self.condition and self.condition.reversed())

    def share(self, x: ComplexArray) -> ComplexArray:
        """This rank's term of the product with a whole vector, or with the columns of a matrix."""
        rows = self.pattern.rows
        product = self._lower @ x[rows]
        product[rows] += self.upper @ x - (self._diagonal * x[rows].T).T
        return product

    def __matmul__(self, x: ComplexArray) -> ComplexArray:
        return self.pattern.ranks.total(self.share(x))

    def add_to(self, data: ComplexArray, factor: complex, skew: ComplexArray | None = None) -> None:
        places = slice(None) if self.places is None else self.places
        data[places] += factor * self.data
        if self.skew is not None:
            assert skew is not None
            skew[places] += factor * self.skew

    def to_scipy(self) -> Any:
        """The whole matrix, with free walls. For one rank only."""
        return (self.upper + sparse.tril(self._lower, -1)).tocsc()

    def to_factor(self, whole: bool) -> Any:
        """This rank's rows with the walls tied, or if not `whole` their upper triangle.

        A copy's row is that of the identity. Matrices of one pattern have their entries in the same places.
        """
        if self.condition is None and not whole:
            return self.upper
        own, size = self.pattern.rows, self.pattern.numbering.size
        upper = self.upper.tocoo()
        i, j = upper.row + own.start, upper.col
        off = i != j
        rows, columns = np.concatenate([j[off], i]), np.concatenate([i[off], j])
        entries: tuple[Any, ...] = rows, columns, np.concatenate([self._lower.data[off], upper.data])
        if self.condition is not None:
            copies = self.condition.ties.copies
            copies = copies[(copies >= own.start) & (copies < own.stop)].astype(rows.dtype)
            ones = copies, copies, np.ones(len(copies))
            entries = tuple(
                map(
                    np.concatenate,
                    zip(self.condition.entries(rows, columns, entries[2], size), ones, strict=True),
                )
            )
        if not whole:
            entries = tuple(x[entries[0] <= entries[1]] for x in entries)
        rows, columns, values = self.pattern.to_owners(*entries)
        return sparse.coo_array((values, (rows - own.start, columns)), self.upper.shape).tocsr()
