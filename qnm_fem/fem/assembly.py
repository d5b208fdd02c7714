"""The fast cell kernel, and the complex symmetric matrices that it fills."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from geometry.arrays import ComplexArray, IntArray, RealArray
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.numbering import Pattern
from qnm_fem.fem.space import CellRule, Space

_ENTRIES_PER_BATCH = 1_000_000
_BATCH_LIMITS = 64, 1000
"""Cells added to each batch, and the most in one. These are choices, which keep temporary arrays small."""


class Integrand(NamedTuple):
    """∫ v·W·E, or ∫ curl v·W·curl E."""

    quantity: Quantity
    tensor: Any = None
    """W, which may be complex. None stands for the identity."""


class Entries(NamedTuple):
    """Values to add to a matrix, and their places in its pattern."""

    places: IntArray
    values: Any

    def add_to(self, data: ComplexArray, factor: complex = 1.0) -> None:
        values = self.values if factor == 1 else factor * self.values
        np.add.at(data if np.iscomplexobj(values) else data.real, self.places, values)


class Assembler(Protocol):
    """Integrates over cells of one order, `batch_size` at a time."""

    batch_size: int

    def __call__(self, cells: IntArray, integrands: Sequence[Integrand]) -> list[Entries]:
        """The matrix of each. Those of the curl are divided by the space's own `permeability`."""
        ...


class Kernel:
    """The matrices ∫ f_i·W·f_j of many cells as one product: (cells × metric) by (reference products)."""

    def __init__(self, space: Space, quantity: Quantity, order: int | None = None) -> None:
        """For cells of a lower `order` than the space's, it takes only their functions and their rule."""
        self.formulation, self.quantity, order = space.formulation, quantity, order or space.order
        self.functions = np.flatnonzero(space.element.orders <= order)
        table = space.table(quantity, space.rule_of_order(order)[0])[..., self.functions].transpose(1, 0, 2)
        self.pairs = list(zip(*np.triu_indices(len(table)), strict=True))
        i, j = np.triu_indices(table.shape[2])
        left, right = table.take(i, axis=2), table.take(j, axis=2)
        self.products = np.concatenate(
            [left[a] * right[a] if a == b else left[a] * right[b] + left[b] * right[a] for a, b in self.pairs]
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


def triangles(
    space: Space, kernels: dict[str, Kernel], cells: IntArray, order: int, integrands: Sequence[Integrand]
) -> list[Any]:
    """The upper triangles of the cells' matrices, for each integrand."""
    rule = space.rule(cells, order)
    rules = {"field": rule, "curl": rule._replace(weights=rule.weights / space.permeability[cells, None])}
    return [kernels[quantity](rules[quantity], tensor) for quantity, tensor in integrands]


class KernelAssembler:
    """The accelerator of the weak forms: the same integrals, by the fast kernel."""

    def __init__(self, space: Space, pattern: Pattern, order: int) -> None:
        self.space, self.pattern, self.order = space, pattern, order
        self.kernels = {"curl": Kernel(space, "curl", order), "field": Kernel(space, "field", order)}
        self.functions = self.kernels["curl"].functions
        added, most = _BATCH_LIMITS
        self.batch_size = min(_ENTRIES_PER_BATCH // len(self.functions) ** 2 + added, most)

    def __call__(self, cells: IntArray, integrands: Sequence[Integrand]) -> list[Entries]:
        places = self.pattern.places(cells, self.functions).ravel()
        matrices = triangles(self.space, self.kernels, cells, self.order, integrands)
        return [Entries(places, values.ravel()) for values in matrices]


@dataclass(frozen=True, eq=False)
class Symmetric:
    """A complex symmetric matrix, of which each rank holds its rows of the upper triangle."""

    pattern: Pattern
    data: ComplexArray
    places: IntArray | None = None
    """Which entries of the pattern `data` holds, if not all."""

    @cached_property
    def upper(self) -> Any:
        indices, indptr = self.pattern.indices, self.pattern.indptr
        if self.places is not None:
            indices, indptr = indices[self.places], np.searchsorted(self.places, indptr).astype(indptr.dtype)
        return sparse.csr_array((self.data, indices, indptr), (len(indptr) - 1, self.pattern.numbering.size))

    @cached_property
    def _lower(self) -> Any:
        return self.upper.T

    @cached_property
    def _diagonal(self) -> ComplexArray:
        return self.upper.diagonal(self.pattern.rows.start)

    def share(self, x: ComplexArray) -> ComplexArray:
        """This rank's term of the product with a whole vector, or with the columns of a matrix."""
        rows = self.pattern.rows
        product = self._lower @ x[rows]
        product[rows] += self.upper @ x - (self._diagonal * x[rows].T).T
        return product

    def __matmul__(self, x: ComplexArray) -> ComplexArray:
        return self.pattern.ranks.total(self.share(x))

    def add_to(self, data: ComplexArray, factor: complex) -> None:
        data[slice(None) if self.places is None else self.places] += factor * self.data

    def to_scipy(self) -> Any:
        """The whole matrix. For one rank only."""
        return (self.upper + sparse.triu(self.upper, 1).T).tocsc()
