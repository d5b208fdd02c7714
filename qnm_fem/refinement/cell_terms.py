"""T(ω) cell by cell, for the error estimate: its exact products, and matrices that may be a little off."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import basix
import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.simplex.reference_cell import cell_type, inverse_transpose
from qnm_fem.fem.coefficients import Coefficients, terms_of
from qnm_fem.fem.formulations import Formulation, Quantity
from qnm_fem.fem.space import Space, batches, reference_rule, table_of_order
from qnm_fem.fem.wall_terms import wall_matrices
from qnm_fem.materials.model import Material
from qnm_fem.problem.resonator import Resonator

_ENTRIES_PER_BATCH = 400_000
"""Of the cell matrices. A choice, which keeps them near the processor's cache."""
_FIT_DEGREE, _FIT_ERROR = 2, 0.03
"""A metric that a polynomial follows so closely is replaced by it, which makes a matrix of order 6 five times
as cheap. The estimate is then off by no more than that share."""
_LEAST_FITTED_ORDER = 4
_QUANTITIES: tuple[Quantity, ...] = ("curl", "field")


class CellTerms:
    """Some cells of one order and one material."""

    def __init__(self, space: Space, cells: IntArray, order: int, material: Material, square: float) -> None:
        """`square` is (ω/c)² at 1 eV."""
        self.formulation, self.cells, self.order = space.formulation, cells, order
        self.functions = np.flatnonzero(space.element.orders <= order)
        self.coefficients, self.terms = Coefficients([material]), terms_of(material, space.formulation)
        rule = space.rule(cells, order)
        weights = {"curl": rule.weights / space.permeability[cells, None], "field": rule.weights * square}
        self.metrics: dict[Quantity, list[tuple[Any, list[int]]]] = {}
        """Matrices (cells, points, features, features), each with the terms that are multiples of it."""
        for quantity in _QUANTITIES:
            transform = np.ascontiguousarray(self.formulation.transform(quantity, rule.x, rule.jacobian))
            left = transform.swapaxes(-1, -2) * weights[quantity][..., None, None]
            own = [(i, term.tensor) for i, term in enumerate(self.terms) if term.quantity == quantity]
            metrics = [(left @ (tensor @ transform), [i]) for i, tensor in own if tensor is not None]
            if plain := [i for i, tensor in own if tensor is None]:
                metrics.append((left @ transform, plain))
            self.metrics[quantity] = metrics
        self.on_walls = [(space.sheets[i], square * x) for i, x in wall_matrices(space, cells, order)]

    def _factor(self, energy: Any, terms: list[int]) -> Any:
        factors = self.coefficients.factors(energy)
        return sum(factors[..., i] * self.terms[i].scalar for i in terms)

    def times(self, energies: ComplexArray, local: ComplexArray, transposed: bool = False) -> ComplexArray:
        """T(ω_k) u_k or T(ω_k)ᵀ u_k, for coefficients (cells, functions, k)."""
        result = np.zeros(local.shape, dtype=complex)
        for quantity in _QUANTITIES:
            table = table_of_order(self.formulation, quantity, self.order)
            flat = table.reshape(-1, table.shape[2])
            features = _real_times(flat, local).reshape(len(local), *table.shape[:2], -1)
            parts = (
                (metric.swapaxes(-1, -2) if transposed else metric) @ features * self._factor(energies, terms)
                for metric, terms in self.metrics[quantity]
            )
            result += _real_times(flat.T, np.sum(list(parts), axis=0).reshape(len(local), len(flat), -1))
        for sheet, matrices in self.on_walls:
            result -= matrices @ local * (energies**2 * sheet.susceptibility(energies))
        return result

    def at(self, energy: complex) -> Any:
        """About T(ω) of each cell. It is real where it can be."""
        total: Any = 0
        for quantity in _QUANTITIES:
            parts = (
                metric * np.real_if_close(self._factor(energy, terms))
                for metric, terms in self.metrics[quantity]
            )
            total = total + self._matrices(quantity, np.sum(list(parts), axis=0))
        for sheet, matrices in self.on_walls:
            total = total - matrices * (energy**2 * sheet.susceptibility(energy))
        return total

    def _matrices(self, quantity: Quantity, metric: Any) -> Any:
        table = table_of_order(self.formulation, quantity, self.order)
        if metric.shape[-1] != 3 or self.formulation.dimension != 3 or self.order < _LEAST_FITTED_ORDER:
            return _exact(table, metric)
        polynomials, weights, products = _fitted_products(self.formulation, quantity, self.order)
        entries = metric.reshape(*metric.shape[:2], -1)
        fit = polynomials @ entries
        misfit = (polynomials.T @ fit - entries / weights[:, None]).reshape(metric.shape)
        # Against the mean metric, so that the weak directions of a thin cell count as much as the strong.
        mean = metric.sum(axis=1) / weights.sum()
        relative = inverse_transpose(mean).swapaxes(-1, -2)[:, None] @ misfit
        sizes = np.abs(np.einsum("cpab,cpba->cp", relative, relative)) @ weights / weights.sum()
        is_poor = sizes > _FIT_ERROR**2
        coefficients = np.ascontiguousarray(fit.reshape(len(metric), -1))
        matrices = np.empty((len(metric), products.shape[1]), dtype=metric.dtype)
        if np.iscomplexobj(metric):
            matrices.real, matrices.imag = (
                np.ascontiguousarray(x) @ products for x in (coefficients.real, coefficients.imag)
            )
        else:
            np.matmul(coefficients, products, out=matrices)
        matrices = matrices.reshape(len(metric), table.shape[2], -1)
        if is_poor.any():
            matrices[is_poor] = _exact(table, metric[is_poor])
        return matrices


def _real_times(real: RealArray, other: Any) -> Any:
    """A real product with both parts takes half the work of a complex one."""
    if np.iscomplexobj(other):
        return (real @ np.ascontiguousarray(other).view(float)).view(complex)
    return real @ other


def _exact(table: RealArray, metric: Any) -> Any:
    flat = table.reshape(-1, table.shape[2])
    return _real_times(flat.T, (metric @ table).reshape(len(metric), len(flat), -1))


@lru_cache(maxsize=6)
def _fitted_products(
    formulation: Formulation, quantity: Quantity, order: int
) -> tuple[RealArray, RealArray, RealArray]:
    """Orthonormal polynomials, the rule's weights, and the matrices of each polynomial times each entry."""
    points, weights = reference_rule(formulation.dimension, order)
    legendre, cell = basix.PolynomialType.legendre, cell_type(formulation.dimension)
    polynomials = np.asarray(basix.tabulate_polynomials(legendre, cell, _FIT_DEGREE, points))
    table = table_of_order(formulation, quantity, order)
    left = np.einsum("jp,pai->jaip", polynomials * weights, table)
    products = left[:, :, None] @ np.ascontiguousarray(table.transpose(1, 0, 2))
    return polynomials, weights, products.reshape(-1, table.shape[2] ** 2)


def cell_terms(space: Space, resonator: Resonator, cells: IntArray) -> Iterator[CellTerms]:
    materials = resonator.materials
    first = np.array([materials.index(material) for material in materials])[space.whole.regions]
    for order, alike in space.by_order(cells):
        size = _ENTRIES_PER_BATCH // int((space.element.orders <= order).sum()) ** 2 + 4
        for region in np.unique(first[alike]).tolist():
            for batch in batches(alike[first[alike] == region], size):
                yield CellTerms(space, batch, order, materials[region], resonator.wavenumber_per_ev**2)
