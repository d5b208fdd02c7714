"""How the terms of the wave operator change when its mesh moves, applied cell by cell with no matrix.

A motion, like a PML, changes only the metric at the quadrature points. Differences of metrics keep their
digits in the tiniest cells, where differences of assembled matrices would be all rounding.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geometry.arrays import ComplexArray, IntArray, RealArray
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.materials.model import Material

Metrics = list[Any]
"""For each of `Terms.parts`, the matrices (cells, points, features, features) between reference functions."""


class _Part(NamedTuple):
    term: int
    quantity: Quantity
    batch: int


class _Batch(NamedTuple):
    cells: IntArray
    region: int
    gather: Any
    """From a vector to its coefficients in these cells."""


def moved(space: Space, motion: RealArray) -> Space:
    return space.changed(mesh=replace(space.mesh, nodes=space.mesh.nodes + motion))


class Terms:
    def __init__(self, operator: Operator, samples: Sequence[tuple[RealArray, Sequence[Material]]]) -> None:
        """`samples` are motions and materials, which between them change every cell that any will."""
        self.operator, self.space = operator, operator.space
        space, materials = self.space, operator.materials
        self.dispersive = [materials.index(part.material) for part in operator.dispersive]
        """A region of each dispersive term."""
        whole, physical = space.whole, len(space.mesh.cells)
        active = np.zeros(len(whole.cells), dtype=bool)
        for motion, others in samples:
            active |= np.array([a.eps != b.eps for a, b in zip(materials, others, strict=True)])[
                whole.regions
            ]
            shift = np.abs(moved(space, motion).whole.nodes - whole.nodes).max(axis=(1, 2))
            active |= shift > 1e-13 * whole.domain.radius
        points = space.reference_rule[0]
        self._tables = {quantity: space.table(quantity, points) for quantity in ("curl", "field")}
        self._batches: list[_Batch] = []
        self._parts: list[_Part] = []
        for region, material in enumerate(materials):
            own = np.flatnonzero(active & (whole.regions == region))
            for cells in (x for y in (own[own < physical], own[own >= physical]) for x in batches(y, 100)):
                terms = [2 + i for i, x in enumerate(self.dispersive) if materials[x] == material]
                self._parts += [
                    _Part(t, "field" if t else "curl", len(self._batches)) for t in (0, 1, *terms)
                ]
                dofs = space.numbering.dofs[cells].ravel()
                used = np.flatnonzero(dofs >= 0)
                gather = sparse.csr_array((np.ones(len(used)), (used, dofs[used])), (len(dofs), space.size))
                self._batches.append(_Batch(cells, region, gather))
        self._at_rest = self._metrics(space, materials)

    def _metrics(self, space: Space, materials: Sequence[Material]) -> Metrics:
        metrics, square = [], self.operator.wavenumber_per_ev**2
        for term, quantity, batch in self._parts:
            cells, region, _ = self._batches[batch]
            if term == 0:
                rule = space.rule(cells)
            if term < 2:
                transform = np.ascontiguousarray(space.formulation.transform(quantity, rule.x, rule.jacobian))
                left = transform.swapaxes(-1, -2) * rule.weights[..., None, None]
                plain = left @ transform
            if term == 0:
                # The μ of the tiniest cells stays what it is at rest.
                metrics.append(plain / self.space.permeability[cells, None, None, None])
            elif term == 1 and not materials[region].is_isotropic:
                metrics.append(square * left @ (materials[region].eps_tensor @ transform))
            else:
                metrics.append(plain * (square * materials[region].eps_tensor[0, 0] if term == 1 else square))
        return metrics

    def change(self, motion: RealArray, materials: Sequence[Material]) -> Metrics:
        """The metrics on the moved mesh with these values of ε∞, less those at rest."""
        metrics = self._metrics(moved(self.space, motion), materials)
        return [new - old for new, old in zip(metrics, self._at_rest, strict=True)]

    def apply(self, change: Metrics, vectors: ComplexArray) -> ComplexArray:
        """The change of each term times vectors (size, k): shape (terms, size, k)."""
        products = np.zeros((len(self.operator.terms), *vectors.shape), dtype=complex)
        columns = np.ascontiguousarray(vectors).view(float)
        for part, metric in zip(self._parts, change, strict=True):
            (cells, _, gather), table = self._batches[part.batch], self._tables[part.quantity]
            if part.term == 0:
                local = (gather @ columns).reshape(len(cells), -1, columns.shape[1])
            product = _in_cells(table, metric.real, local).view(complex)
            if np.iscomplexobj(metric):
                product += 1j * _in_cells(table, metric.imag, local).view(complex)
            products[part.term] += (gather.T @ product.reshape(gather.shape[0], -1).view(float)).view(complex)
        return products

    def project(self, change: Metrics, vectors: ComplexArray) -> ComplexArray:
        """Vᵀ ΔA V of each term, shape (terms, k, k)."""
        return vectors.T @ self.apply(change, vectors)


def _in_cells(table: RealArray, metric: RealArray, local: RealArray) -> RealArray:
    """tableᵀ · metric · table · local in each cell. For many columns the cell's matrix is formed first."""
    flat, cells = table.reshape(-1, table.shape[2]), len(metric)
    if 2 * local.shape[2] > table.shape[2]:
        return (flat.T @ (metric @ table).reshape(cells, len(flat), -1)) @ local
    values = (flat @ local).reshape(*metric.shape[:3], -1)
    return flat.T @ (metric @ values).reshape(cells, len(flat), -1)
