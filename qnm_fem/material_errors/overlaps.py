"""∫ E_i E_j dV of a mode over one material. A small change of its ε shifts the mode by −ω ∫ E·Δε·E dV."""

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.fem.space import batches
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.solved_field import solved
from qnm_fem.materials.model import Material
from qnm_fem.modes.mode import Mode

_CELLS_AT_ONCE = 500  # bounds the memory, and changes no result


def overlap(mode: Mode, material: Material) -> ComplexArray:
    """Shape (3, 3). The adjoint stands on the left, and a layer or a background counts with its PML."""
    field, materials = mode.fields, mode.resonator.materials
    if not isinstance(field, FemField):
        return _of_sphere(mode, material) * np.eye(3) / 3
    space, total = field.space, np.zeros((3, 3), dtype=complex)
    own = np.array([other == material for other in materials])[space.whole.regions]
    for cells in batches(np.flatnonzero(own), _CELLS_AT_ONCE):
        rule = space.rule(cells)
        values = space.values("field", field.vector[:, None], cells, rule).reshape(-1, 3)
        left = values if field.left is None else space.values("field", field.left[:, None], cells, rule)
        total += left.reshape(-1, 3).T @ (rule.weights.reshape(-1, 1) * values)
    return total


def _of_sphere(mode: Mode, material: Material) -> complex:
    """∫ E·E dV of an exact mode, inside its sphere or outside."""
    energy, (inner, outer) = mode.energy_ev, mode.resonator.materials
    interior = solved(mode.fields).interior(mode.resonator)
    inside = complex(interior.weights @ (interior.electric**2).sum(axis=1))
    if material == inner:
        return inside

    # With μ constant, the norm is ∫ (2ε + ω dε/dω) E·E dV = 1 over both.
    def weight(each: Material) -> complex:
        return 2 * each.permittivity(energy) + energy * each.susceptibility_slope(energy)

    return (1 - weight(inner) * inside) / weight(outer)
