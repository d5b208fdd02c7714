"""How the terms of the wave operator change when its mesh moves, applied cell by cell with no matrix.

A motion, like a PML, changes only the metric at the quadrature points. Differences of metrics keep their
digits in the tiniest cells, where differences of assembled matrices would be all rounding.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.scene.lattice import Lattice
from pt_core.morph.shape_family import Family
from pt_core.morph.two_sides import places_of_unknowns
from qnm_fem.fem.coefficients import Coefficients, terms_of
from qnm_fem.fem.space import Space, batches
from qnm_fem.fem.wall_terms import WallRule, sheet_facets, wall_rules
from qnm_fem.fem.walls import Walls
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.materials.model import Material

Metrics = list[Any]
"""For each part of each batch, the matrices (cells, points, features, features) between functions."""
_AT_REST = 1e-13
"""A node that moves by less than this, over the domain's radius, has moved by rounding alone."""
_CELLS_IN_A_BATCH = 100
"""A choice, which keeps the temporary arrays small."""


class Change(NamedTuple):
    metrics: Metrics
    """Less those at rest."""
    gauge: ComplexArray | None = None
    """The factor exp(iΔk·x) of each unknown, which takes a vector to another Bloch vector."""


class _Part(NamedTuple):
    """One term in one batch of cells."""

    number: int
    table: RealArray
    """Of the reference functions that its metric joins."""


class _Batch(NamedTuple):
    cells: IntArray
    region: int
    gather: Any
    """From a vector to its coefficients in these cells."""
    parts: list[_Part]


class CoefficientsOf(NamedTuple):
    """The coefficients of an operator's terms, as a function of the material of each region."""

    regions: list[int]
    """One of each dispersive material."""
    sheets: tuple[Material, ...]

    def __call__(self, materials: Sequence[Material]) -> Coefficients:
        return Coefficients([*(materials[region] for region in self.regions), *self.sheets])


def moved(space: Space, motion: RealArray, lattice: Lattice | None = None) -> Space:
    domain = replace(space.mesh.domain, lattice=tuple(lattice.vectors)) if lattice else space.mesh.domain
    return space.changed(mesh=replace(space.mesh, nodes=space.mesh.nodes + motion, domain=domain))


def gauge(space: Space, wavevector_change: RealArray) -> ComplexArray | None:
    return np.exp(1j * places_of_unknowns(space) @ wavevector_change) if wavevector_change.any() else None


def _weights_differ(first: Material, second: Material) -> bool:
    pairs = zip(terms_of(first), terms_of(second), strict=True)
    return not all(np.array_equal(a.weight, b.weight) for a, b in pairs)


def check_walls(walls: Walls, materials: Sequence[Material], others: Sequence[Material]) -> None:
    """A wall's impedance is fitted once, for its metal at rest."""
    for region, (old, new) in enumerate(zip(materials, others, strict=True)):
        is_wall = bool(walls and walls[region]) or new.perfect_conductor
        if is_wall and old.medium != new.medium:
            raise InputError(
                f"A conducting wall may move, but its material, {old.name or 'a metal'}, may not change. "
                'Use "full-wave".'
            )


class Terms:
    def __init__(
        self,
        operator: Operator,
        family: Family,
        move: Callable[[RealArray], RealArray],
        samples: Iterable[RealArray],
    ) -> None:
        """`samples` are places of the family, which between them change every cell that any will."""
        self.operator, self.space, self.family, self.move = operator, operator.space, family, move
        space, materials = self.space, operator.materials
        dispersive = operator.coefficients.dispersive
        self.dispersive = [materials.index(x) for x in dispersive if x not in space.sheets]
        self.coefficients = CoefficientsOf(self.dispersive, tuple(x for x in dispersive if x in space.sheets))
        whole, physical = space.whole, len(space.mesh.cells)
        active = np.zeros(len(whole.cells), dtype=bool)
        self.is_two_sided = not operator.is_symmetric or bool(family.bloch_change(family.typical).any())
        for s in samples:
            others = family.resonator(s).materials
            check_walls(space.walls, materials, others)
            altered = np.array([_weights_differ(a, b) for a, b in zip(materials, others, strict=True)])
            active |= altered[whole.regions]
            shift = np.abs(self._moved(s).whole.nodes - whole.nodes).max(axis=(1, 2))
            active |= shift > _AT_REST * whole.domain.radius
        points = space.reference_rule[0]
        tables = {quantity: space.table(quantity, points) for quantity in ("curl", "field")}
        self._batches: list[_Batch] = []
        for region, material in enumerate(materials):
            own = np.flatnonzero(active & space.has_field & (whole.regions == region))
            numbers = operator.coefficients.numbers_of(material)
            # A material that fills no cell has no terms of its own.
            parts = [_Part(i, tables[x.quantity]) for i, x in zip(numbers, terms_of(material), strict=False)]
            # Physical cells go by themselves, since their metrics are real.
            for alike in (own[own < physical], own[own >= physical]):
                for cells in batches(alike, _CELLS_IN_A_BATCH):
                    self._batches.append(_Batch(cells, region, _gather(space, cells), parts))
        self._sheets = list(sheet_facets(space, np.flatnonzero(active)))
        self._on_walls = []
        for number, rule in self._wall_rules(space):
            part = _Part(
                operator.coefficients.numbers_of(space.sheets[number])[2], space.table("field", rule.local)
            )
            cells = rule.facets.cells
            self._on_walls.append(_Batch(cells, rule.facets.regions[0], _gather(space, cells), [part]))
        self._at_rest = self._metrics(space, materials)

    def _wall_rules(self, space: Space) -> list[tuple[int, WallRule]]:
        return [(number, rule) for number, facets in self._sheets for rule in wall_rules(space, facets)]

    def _metrics(self, space: Space, materials: Sequence[Material]) -> Metrics:
        metrics, square = [], self.operator.wavenumber_per_ev**2
        terms = [terms_of(material, space.formulation) for material in materials]
        for cells, region, _, _ in self._batches:
            rule = space.rule(cells)
            for quantity, alike in groupby(terms[region], lambda term: term.quantity):
                transform = np.ascontiguousarray(space.formulation.transform(quantity, rule.x, rule.jacobian))
                # The raised μ of the tiniest cells stays what it is at rest.
                unit = square if quantity == "field" else 1 / self.space.permeability[cells, None]
                left = transform.swapaxes(-1, -2) * (rule.weights * unit)[..., None, None]
                plain = left @ transform
                for term in alike:
                    metrics.append(
                        plain * term.scalar if term.tensor is None else left @ (term.tensor @ transform)
                    )
        return metrics + [square * rule.metric(space) for _, rule in self._wall_rules(space)]

    def _moved(self, s: RealArray) -> Space:
        return moved(self.space, self.move(s), self.family.resonator(s).lattice)

    def at(self, s: RealArray) -> tuple[Change, Coefficients]:
        """With the mesh, the materials and the Bloch vector of that place."""
        materials = self.family.resonator(s).materials
        metrics = zip(self._metrics(self._moved(s), materials), self._at_rest, strict=True)
        factors = gauge(self.space, self.family.wavevector_change(s))
        return Change([new - old for new, old in metrics], factors), self.coefficients(materials)

    def at_rest(self, vectors: ComplexArray, transposed: bool = False) -> ComplexArray:
        """Each term times vectors (size, k): shape (terms, size, k)."""
        return np.array([(x.transposed() if transposed else x) @ vectors for x in self.operator.terms])

    def apply(self, change: Change, vectors: ComplexArray, transposed: bool = False) -> ComplexArray:
        """The same of each term's change."""
        metrics = [x.swapaxes(-1, -2) for x in change.metrics] if transposed else change.metrics
        if change.gauge is None:
            return self._of_metrics(metrics, vectors)
        factors = (change.gauge.conj() if transposed else change.gauge)[:, None]
        turned = factors * vectors
        products = self.at_rest(turned, transposed) + self._of_metrics(metrics, turned)
        return products / factors - self.at_rest(vectors, transposed)

    def _of_metrics(self, change: Metrics, vectors: ComplexArray) -> ComplexArray:
        products = np.zeros((len(self.operator.terms), *vectors.shape), dtype=complex)
        columns = np.ascontiguousarray(vectors).view(float)
        metrics = iter(change)
        for cells, _, gather, parts in (*self._batches, *self._on_walls):
            local = (gather @ columns).reshape(len(cells), -1, columns.shape[1])
            for number, table in parts:
                metric = next(metrics)
                product = _in_cells(table, metric.real, local).view(complex)
                if np.iscomplexobj(metric):
                    product += 1j * _in_cells(table, metric.imag, local).view(complex)
                scattered = gather.T @ product.reshape(gather.shape[0], -1).view(float)
                products[number] += scattered.view(complex)
        return products

    def project(self, change: Change, vectors: ComplexArray) -> ComplexArray:
        """Vᵀ ΔA V of each term, or with two sides Vᴴ ΔA V: shape (terms, k, k)."""
        return (vectors.conj() if self.is_two_sided else vectors).T @ self.apply(change, vectors)


def _gather(space: Space, cells: IntArray) -> Any:
    dofs = space.numbering.dofs[cells].ravel()
    used = np.flatnonzero(dofs >= 0)
    return sparse.csr_array((np.ones(len(used)), (used, dofs[used])), (len(dofs), space.size))


def _in_cells(table: RealArray, metric: RealArray, local: RealArray) -> RealArray:
    """tableᵀ · metric · table · local in each cell. For many columns the cell's matrix is formed first."""
    flat, cells = table.reshape(-1, table.shape[2]), len(metric)
    if 2 * local.shape[2] > table.shape[2]:
        return (flat.T @ (metric @ table).reshape(cells, len(flat), -1)) @ local
    values = (flat @ local).reshape(*metric.shape[:3], -1)
    return flat.T @ (metric @ values).reshape(cells, len(flat), -1)
