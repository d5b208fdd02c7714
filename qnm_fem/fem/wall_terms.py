"""Quadrature on walls, and the matrices ∮ v_t·E_t dS that their surface impedance multiplies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.simplex.reference_cell import barycentric, cofactors, facet_corners, quadrature
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.numbering import Pattern
from qnm_fem.fem.space import Space, batches
from qnm_fem.fem.walls import Wall, WallFacets
from qnm_fem.materials.model import Material

_SPARE_DEGREE = 4
"""Of the quadrature, beyond twice the order. As in the cells of a half plane."""
_FACETS_AT_ONCE = 100  # bounds the memory, and changes no result


class WallRule(NamedTuple):
    """Quadrature on facets that are the same side of their cells. Arrays start with (facets, points)."""

    facets: WallFacets
    local: RealArray
    """The points in the reference cell."""
    x: Any
    jacobian: Any
    weights: Any
    """With the formulation's measure. They are complex in the PML."""
    normals: RealArray
    """Out of the wall, in the mesh's three components."""

    def functions(self, space: Space, quantity: Quantity) -> Any:
        """E or curl E of the cells' functions, shape (facets, points, 3, functions)."""
        transform = space.formulation.transform(quantity, self.x, self.jacobian)
        return transform @ space.table(quantity, self.local)

    @property
    def tangential(self) -> RealArray:
        """The matrices that take the tangential part of a vector."""
        return np.eye(3) - self.normals[..., None] * self.normals[..., None, :]

    def metric(self, space: Space) -> Any:
        """The weights of v_t·E_t between the reference functions: (facets, points, features, features)."""
        along = self.tangential @ space.formulation.transform("field", self.x, self.jacobian)
        return self.weights[..., None, None] * (along.swapaxes(-1, -2) @ along)

    def matrices(self, space: Space, functions: Any = slice(None)) -> Any:
        """∮ v_t·E_t dS on each facet, for some of its cell's functions."""
        table = space.table("field", self.local)[..., functions]
        flat = table.reshape(-1, table.shape[2])
        return flat.T @ (self.metric(space) @ table).reshape(len(self.x), len(flat), -1)


def _reference_rule(dimension: int, degree: int) -> tuple[RealArray, RealArray]:
    if dimension > 1:
        return quadrature(dimension, degree)
    nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    return (nodes[:, None] + 1) / 2, weights / 2


def wall_rules(space: Space, facets: WallFacets, order: int | None = None) -> Iterator[WallRule]:
    """The facets in batches. A mesh that has moved gives the same batches."""
    d, physical = space.mesh.dimension, len(space.mesh.cells)
    points, weights = _reference_rule(d - 1, 2 * (order or space.order) + _SPARE_DEGREE)
    for side, outward in enumerate(np.vstack([np.ones(d), -np.eye(d)])):
        local = barycentric(points) @ facet_corners(d)[side]
        for in_pml, mesh in enumerate((space.mesh, space.whole)):
            alike = np.flatnonzero((facets.opposite == side) & ((facets.cells >= physical) == in_pml))
            for batch in batches(alike, _FACETS_AT_ONCE):
                own = facets.part(batch)
                x, jacobian = mesh.map_all(local, own.cells)
                signs = space.mesh.orientation[0] * space.numbering.orientation[own.cells, None, None]
                areas = -signs * (cofactors(jacobian) @ outward)
                if in_pml:
                    # Only flat layers reach the PML, and their regions are numbered from the top down.
                    normals = np.zeros(areas.shape)
                    normals[..., -1] = np.sign(own.regions - mesh.regions[own.cells])[:, None]
                else:
                    normals = areas / np.linalg.norm(areas, axis=-1, keepdims=True)
                scaled = weights * (areas * normals).sum(axis=-1) * space.formulation.measure(x)
                in_space = mesh.domain.coordinates.vectors_to_space(normals)
                yield WallRule(own, local, x, jacobian, scaled, in_space)


def sheet_facets(space: Space, cells: IntArray | None = None) -> Iterator[tuple[int, WallFacets]]:
    """The number of each of the space's sheets, and its facets on some cells, if it has any there."""
    for number, sheet in enumerate(space.sheets):
        facets = space.wall_facets.of_kind(space.walls, Wall(sheet))
        facets = facets if cells is None else facets.part(np.isin(facets.cells, cells))
        if len(facets.cells):
            yield number, facets


def _on_facet(space: Space, side: int) -> Any:
    """Which of a cell's functions have a tangential part on one of its facets."""
    element = space.element
    return np.repeat([side not in entity for entity in element.entities], element.counts)


def _facet_matrices(space: Space, rule: WallRule, order: int) -> Any:
    """For the functions up to an order. The sheet's large κ would amplify rounding, so zeros are exact."""
    used = space.element.orders <= order
    own = _on_facet(space, rule.facets.opposite[0])
    block = rule.matrices(space, own & used)
    matrices = np.zeros((len(block), used.sum(), used.sum()), dtype=block.dtype)
    rows = np.flatnonzero(own[used])
    matrices[:, rows[:, None], rows] = block
    return matrices


def wall_terms(space: Space, pattern: Pattern) -> Iterator[tuple[Material, ComplexArray, IntArray]]:
    """Each sheet, its matrix at the pattern's places and one spare place, and the unknowns on it."""
    for number, facets in sheet_facets(space):
        data, support = np.zeros(pattern.size + 1, dtype=complex), []
        for side in range(space.mesh.dimension + 1):
            support.append(
                space.numbering.dofs[facets.cells[facets.opposite == side]][:, _on_facet(space, side)]
            )
        for rule in wall_rules(space, facets.part(np.isin(facets.cells, pattern.cells))):
            functions = np.flatnonzero(_on_facet(space, rule.facets.opposite[0]))
            i, j = np.triu_indices(len(functions))
            np.add.at(
                data, pattern.places(rule.facets.cells, functions), rule.matrices(space, functions)[:, i, j]
            )
        unknowns = np.unique(np.concatenate(support))
        yield space.sheets[number], data, unknowns[unknowns >= 0]


def wall_matrices(space: Space, cells: IntArray, order: int) -> Iterator[tuple[int, Any]]:
    """The number of each sheet that touches some rising cells of one order, and its matrices in them."""
    size = int((space.element.orders <= order).sum())
    for number, facets in sheet_facets(space, cells):
        kind = complex if cells.max() >= len(space.mesh.cells) else float
        matrices = np.zeros((len(cells), size, size), dtype=kind)
        for rule in wall_rules(space, facets):
            matrices[np.searchsorted(cells, rule.facets.cells)] += _facet_matrices(space, rule, order)
        yield number, matrices


def wall_forms(space: Space, energies: ComplexArray, vectors: ComplexArray, cells: IntArray) -> ComplexArray:
    """The sheets' part of uᵀ T u / (ω/c)² on the facets of some cells, for each column u."""
    forms = np.zeros(len(energies), dtype=complex)
    for number, facets in sheet_facets(space, cells):
        for rule in wall_rules(space, facets):
            local = space.in_cells(vectors, rule.facets.cells)
            squares = (local * (_facet_matrices(space, rule, space.order) @ local)).sum(axis=(0, 1))
            forms -= space.sheets[number].susceptibility(energies) * squares
    return forms
