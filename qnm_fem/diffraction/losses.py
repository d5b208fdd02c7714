"""The power that the materials of a mesh take from fields at real energies, and how strong those are."""

from collections.abc import Iterator

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.simplex.reference_cell import determinant, quadrature
from qnm_fem.driven.meter import Integrals
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches
from qnm_fem.fem.wall_terms import sheet_facets, wall_rules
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
        samples = (
            (
                np.concatenate(
                    x.tangential
                    @ x.functions(space, "field")
                    @ space.in_cells(vectors, x.facets.cells)[:, None]
                ),
                x.weights.ravel(),
            )
            for x in wall_rules(space, facets)
        )
        response = space.sheets[number].susceptibility(energies)[:, None, None] * np.eye(3)
        _add_lost(sums, samples, response * scale)


def _in_cells(space: Space, quantity: Quantity, vectors: ComplexArray, cells: np.ndarray) -> Samples:
    for batch in batches(cells, _VALUES_AT_ONCE // (len(space.reference_rule[1]) * vectors.shape[1]) + 1):
        rule = space.rule(batch)
        yield np.concatenate(space.values(quantity, vectors, batch, rule)), rule.weights.ravel()


def _add_lost(sums: Integrals, samples: Samples, response: ComplexArray) -> None:
    """Im Σ weight · E*·response·E, with a response (energies, 3, 3)."""
    loss = (response - response.conj().swapaxes(1, 2)) / 2j
    is_scalar, gram = np.array_equal(loss, loss[:, :1, :1] * np.eye(3)), np.zeros((), dtype=complex)
    for values, weights in samples:
        scaled = values * np.sqrt(weights)[:, None, None]
        flat = scaled.reshape(-1, values.shape[2] * (1 if is_scalar else 3))
        gram = gram + flat.conj().T @ flat
    if gram.ndim and is_scalar:
        sums.add_gram(gram, {0: loss[:, 0, 0]})
    elif gram.ndim:
        sums.add_tensor(gram.reshape((3, len(gram) // 3) * 2), {0: loss})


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
