"""The power that each region takes from a field at a real frequency: (ω/c) Im ∫ E*·ε·E + H*·μ·H dV."""

from collections.abc import Callable
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from qnm_fem.fem.space import batches
from qnm_fem.fem.wall_terms import sheet_facets, wall_rules
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.fem_field import FemField

_CELLS_AT_ONCE = 500  # bounds the memory, and changes no result

Carried = Callable[[IntArray, RealArray, RealArray], ComplexArray]
"""The part of a solution that is the incident wave: from cells, reference points and positions."""


def _lost(values: ComplexArray, response: ComplexArray) -> RealArray:
    """Im E*·response·E at each point."""
    loss = (response - response.conj().T) / 2j
    return (values.conj() * (values @ loss.T)).sum(axis=-1).real


def in_bodies(interior: Interior, energy: float) -> RealArray:
    """For each region of the scene, and zero for the slabs."""
    resonator, seen = interior.resonator, interior.formulation.in_components
    powers = np.zeros(len(resonator.materials))
    for body, material in enumerate(resonator.materials[: len(resonator.bodies)]):
        if not material.is_lossless:
            own = interior.bodies == body
            lost = _lost(interior.electric[own], seen("field", material.tensor(energy)))
            if interior.magnetic is not None:
                lost += _lost(interior.magnetic[own], seen("curl", material.mu_law.tensor(energy)))
            powers[body] = interior.weights[own] @ lost
    return energy * resonator.wavenumber_per_ev * powers


def around_bodies(field: FemField, carried: Carried | None = None) -> RealArray:
    """For each region: in the slabs as far as they are meshed, and on all walls that have an impedance."""
    space, resonator, energy = field.space, field.resonator, field.energy_ev.real
    vacuum, vector = energy * resonator.wavenumber_per_ev, field.vector[:, None]
    seen = space.formulation.in_components
    physical = np.flatnonzero(space.has_field[: len(space.mesh.cells)])
    powers = np.zeros(len(resonator.materials))
    for region, material in enumerate(resonator.background.materials, len(resonator.bodies)):
        own = physical[space.mesh.regions[physical] == region]
        for cells in () if material.is_lossless else batches(own, _CELLS_AT_ONCE):
            rule = space.rule(cells)
            values = space.values("field", vector, cells, rule)[..., 0]
            values -= carried(cells, space.reference_rule[0], rule.x) if carried else 0
            lost = _lost(values, seen("field", material.tensor(energy)))
            if material.is_magnetic:
                curls = space.values("curl", vector, cells, rule)[..., 0]
                lost -= _lost(curls / vacuum, seen("curl", np.linalg.inv(material.mu_law.tensor(energy))))
            powers[region] += (rule.weights * lost).sum()
    for number, facets in sheet_facets(space, physical):
        for wall in wall_rules(space, facets):
            cells, regions = wall.facets.cells, wall.facets.regions
            on_wall: Any = (wall.functions(space, "field") @ space.in_cells(vector, cells)[:, None])[..., 0]
            if carried:
                on_wall -= (
                    carried(cells, wall.local, wall.x) * (regions >= len(resonator.bodies))[:, None, None]
                )
            squares = (np.abs(wall.tangential @ on_wall[..., None]) ** 2).sum(axis=(2, 3))
            loss = space.sheets[number].susceptibility(energy).imag
            np.add.at(powers, regions, loss * (wall.weights * squares).sum(axis=1))
    return vacuum * powers
