"""∫ E_i E_j dV of modes over regions. A small change of ε there shifts a mode by −ω ∫ E·Δε·E dV.

The adjoint stands on the left, and a layer or a background counts with its PML.
"""

from collections.abc import Sequence

import numpy as np

from geometry.arrays import ComplexArray, IntArray
from geometry.errors import InputError
from qnm_fem.fem.space import Space, batches, transformed
from qnm_fem.fem.wall_terms import sheet_facets, wall_rules
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.solved_field import solved
from qnm_fem.materials.model import Material
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.resonator import Resonator

_CELLS_AT_ONCE = 200  # bounds the memory, and changes no result


def overlap(mode: Mode, material: Material) -> ComplexArray:
    """Over one material, shape (3, 3)."""
    field, materials = mode.fields, mode.resonator.materials
    if not isinstance(field, FemField):
        return of_exact_mode(mode, materials.index(material)) * np.eye(3) / 3
    own = np.array([other == material for other in materials])[field.space.whole.regions]
    inside = overlaps_in([field], np.flatnonzero(own))[0, :, 0]
    return inside + _in_skin(field, material) * np.eye(3) / 3


def _in_skin(field: FemField, metal: Material) -> complex:
    """Of a metal that is a wall, and so has no cells with a field. The χ of its sheet goes as √ε."""
    space, energy, total = field.space, field.energy_ev, 0j
    is_own = np.array([other == metal for other in field.resonator.materials])
    sides = np.column_stack([field.vector if field.left is None else field.left, field.vector])
    for number, facets in sheet_facets(space):
        for rule in wall_rules(space, facets.part(is_own[facets.regions])):
            local = space.in_cells(sides, rule.facets.cells)[:, None]
            along = rule.tangential @ rule.functions(space, "field") @ local
            slope = space.sheets[number].susceptibility(energy) / (2 * metal.permittivity(energy))
            total += slope * (rule.weights * along.prod(axis=-1).sum(axis=-1)).sum()
    return complex(total)


def overlaps_in(fields: Sequence[FemField], cells: IntArray) -> ComplexArray:
    """Of fields of one space with each other, over rising cells: shape (fields, 3, fields, 3)."""
    space, total = fields[0].space, np.zeros((3 * len(fields),) * 2, dtype=complex)
    sides = [np.column_stack([x.vector for x in fields])]
    if any(x.left is not None for x in fields):
        sides.insert(0, np.column_stack([x.vector if x.left is None else x.left for x in fields]))
    for order, alike in space.by_order(cells):
        for batch in batches(alike, _CELLS_AT_ONCE):
            rule = space.rule(batch, order)
            transform = space.formulation.transform("field", rule.x, rule.jacobian)
            values = [transformed(transform, space.reference_values("field", x, batch, order)) for x in sides]
            flat = [x.swapaxes(2, 3).reshape(-1, len(total)) for x in values]
            total += flat[0].T @ (rule.weights.reshape(-1, 1) * flat[-1])
    return total.reshape((len(fields), 3) * 2)


def mirrored_regions(space: Space, resonator: Resonator) -> IntArray:
    """The region of each cell and of its mirror images, for all of which it stands: (images, cells)."""
    mesh, regions, bodies = space.mesh, space.whole.regions, len(resonator.bodies)
    if not mesh.domain.mirrors:
        return regions[None]
    cells = np.flatnonzero(mesh.regions < bodies)
    centres = mesh.map_all(np.full((1, mesh.dimension), 1 / (mesh.dimension + 1)), cells)[0][:, 0]
    first, *images = space.formulation.images(mesh.domain, centres, 0.0, np.inf)[0]
    found = [regions]
    for image in images:
        is_upside_down = not np.allclose(image[:, 2], first[:, 2], rtol=0, atol=1e-9 * resonator.scene.size)
        seen = bodies + len(resonator.materials) - 1 - regions if is_upside_down else regions.copy()
        # A curved cell's centre may miss a thin body, which is then taken for its own image.
        there = resonator.scene.region_at(image)
        seen[regions < bodies] = regions[regions < bodies]
        seen[cells] = np.where(there < bodies, there, regions[cells])
        found.append(seen)
    return np.array(found)


def of_exact_mode(mode: Mode, region: int) -> complex:
    """∫ E·E dV inside the sphere or the wire, which is region 0, or outside."""
    interior = solved(mode.fields).interior(mode.resonator)
    energy, (inner, outer) = mode.energy_ev, mode.resonator.materials
    inside = complex(interior.weights @ (interior.electric**2).sum(axis=1))
    if region == 0:
        return inside
    if inner.mu_law.parts or outer.mu_law.parts:
        raise InputError(
            "An exact mode has no overlap with the background if μ is dispersive. Use find_modes."
        )

    # With μ constant, the norm is ∫ (2ε + ω dε/dω) E·E dV = 1 over both.
    def weight(each: Material) -> complex:
        return 2 * each.permittivity(energy) + energy * each.susceptibility_slope(energy)

    return (1 - weight(inner) * inside) / weight(outer)
