"""The power that the materials of a mesh take from fields at real energies, and how strong those are."""

from collections.abc import Iterator

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.simplex.reference_cell import determinant, quadrature
from qnm_fem.driven.meter import Integrals
from qnm_fem.driven.total_field import loss_of
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches
from qnm_fem.fem.wall_terms import sheet_facets, wall_rules
from qnm_fem.fem.walls import WallFacets
from qnm_fem.material_errors.of_spectra import misfit_at
from qnm_fem.problem.resonator import Resonator

_VALUES_AT_ONCE = 300_000  # bounds the memory, and changes no result
Samples = Iterator[tuple[ComplexArray, RealArray]]
"""Pieces of some fields (points, 3, fields), each with its weights."""


def add_absorbed(
    sums: Integrals,
    space: Space,
    resonator: Resonator,
    vectors: ComplexArray,
    energies: RealArray,
    per: RealArray,
) -> None:
    """(ω/c) Im ∫ E*·ε·E + H*·μ·H dV and the like on walls, over `per`, as the first observable."""
    wavenumbers = energies * resonator.wavenumber_per_ev
    scale = (wavenumbers / per)[:, None, None]
    physical = np.flatnonzero(space.has_field[: len(space.mesh.cells)])
    for region, material in enumerate(resonator.materials):
        cells = physical[space.mesh.regions[physical] == region]
        if material.is_lossless or not len(cells):
            continue
        _add_lost(sums, _in_cells(space, "field", vectors, cells), material.tensor(energies) * scale)
        if material.is_magnetic:
            response = -np.linalg.inv(material.mu_law.tensor(energies)) / wavenumbers[:, None, None] ** 2
            _add_lost(sums, _in_cells(space, "curl", vectors, cells), response * scale)
    for number, facets in sheet_facets(space, physical):
        response = space.sheets[number].susceptibility(energies)[:, None, None] * np.eye(3)
        _add_lost(sums, _on_walls(space, vectors, facets), response * scale)


def add_misfit(
    sums: Integrals,
    space: Space,
    resonator: Resonator,
    vectors: ComplexArray,
    energies: RealArray,
    per: RealArray,
) -> None:
    """(ω/c) ∫ |Δε| |E|² dV over `per`, as the third observable, with the Δε that measured data allow.

    To first order a reflectance changes by that integral with one E from the reversed order. So with both
    fields of one size, this is the most by which it can.
    """
    scale = 1j * (energies * resonator.wavenumber_per_ev / per)[:, None, None] * np.eye(3)
    physical = np.flatnonzero(space.has_field[: len(space.mesh.cells)])
    for region, material in enumerate(resonator.materials):
        if not material.misfit:
            continue
        change = misfit_at(material, energies)[:, None, None] * scale
        cells = physical[space.mesh.regions[physical] == region]
        _add_lost(sums, _in_cells(space, "field", vectors, cells), change, row=2)
        for number, facets in sheet_facets(space, physical):
            # The admittance of a wall goes as the root of its ε.
            slope = np.abs(
                space.sheets[number].susceptibility(energies) / (2 * material.permittivity(energies))
            )
            samples = _on_walls(space, vectors, facets.part(facets.regions == region))
            _add_lost(sums, samples, slope[:, None, None] * change, row=2)


def _on_walls(space: Space, vectors: ComplexArray, facets: WallFacets) -> Samples:
    for rule in wall_rules(space, facets):
        local = space.in_cells(vectors, rule.facets.cells)[:, None]
        yield np.concatenate(rule.tangential @ rule.functions(space, "field") @ local), rule.weights.ravel()


def _in_cells(space: Space, quantity: Quantity, vectors: ComplexArray, cells: np.ndarray) -> Samples:
    for batch in batches(cells, _VALUES_AT_ONCE // (len(space.reference_rule[1]) * vectors.shape[1]) + 1):
        rule = space.rule(batch)
        yield np.concatenate(space.values(quantity, vectors, batch, rule)), rule.weights.ravel()


def _add_lost(sums: Integrals, samples: Samples, response: ComplexArray, row: int = 0) -> None:
    """Im Σ weight · E*·response·E, with a response (energies, 3, 3)."""
    loss = loss_of(response)
    is_scalar, gram = np.array_equal(loss, loss[:, :1, :1] * np.eye(3)), np.zeros((), dtype=complex)
    for values, weights in samples:
        scaled = values * np.sqrt(weights)[:, None, None]
        flat = scaled.reshape(-1, values.shape[2] * (1 if is_scalar else 3))
        gram = gram + flat.conj().T @ flat
    if gram.ndim and is_scalar:
        sums.add_gram(gram, {row: loss[:, 0, 0]})
    elif gram.ndim:
        sums.add_tensor(gram.reshape((3, len(gram) // 3) * 2), {row: loss})


def stored(space: Space, vectors: ComplexArray) -> ComplexArray:
    """About ∫ E_i*·E_j dV over the mesh, from a few points of each cell."""
    points, weights = quadrature(space.mesh.dimension, 2)
    table, gram = space.table("field", points), np.zeros((vectors.shape[1],) * 2, dtype=complex)
    for cells in batches(
        np.arange(len(space.mesh.cells)), _VALUES_AT_ONCE // vectors.shape[1] // table.shape[2] + 1
    ):
        x, jacobian = space.mesh.map_all(points, cells)
        functions = space.formulation.transform("field", x, jacobian) @ table
        functions = functions * np.sqrt(weights * np.abs(determinant(jacobian)))[..., None, None]
        values = functions.reshape(len(cells), -1, table.shape[2]) @ space.in_cells(vectors, cells)
        flat = values.reshape(-1, vectors.shape[1])
        gram += flat.conj().T @ flat
    return gram
