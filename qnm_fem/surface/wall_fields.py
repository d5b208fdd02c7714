"""Modes beside a conducting wall: the two factors of Slater's formula.

A wall that moves by h into the field gives H[n, m] = ∮ h (E_n·D_m + H_n·B_m) dS, which is Eq. (2b) as
ε → −∞. Nothing is conjugated, so in a closed cavity H·B is negative.
"""

import numpy as np

from geometry.arrays import BoolArray, ComplexArray
from geometry.errors import InputError
from geometry.mesh.facet_quadrature import FacetRule
from geometry.mesh.surface_quadrature import Surface
from qnm_fem.fem.space import Space
from qnm_fem.fem.walls import Walls, is_wall
from qnm_fem.fields.traces import in_cells
from qnm_fem.materials.surface_impedance import conducts, sheet_rate
from qnm_fem.problem.resonator import Resonator
from qnm_fem.surface.surface_modes import displacement


def on_walls(surface: Surface, walls: Walls) -> BoolArray:
    return is_wall(walls, surface.inner) | is_wall(walls, surface.outer)


def refuse_walls(what: str, reason: str, resonator: Resonator, walls: Walls = ()) -> None:
    """Without `walls`, only the perfect conductors are known."""
    for region, material in enumerate(resonator.materials):
        if material.perfect_conductor or (walls and walls[region]):
            raise InputError(
                f"{what} cannot take {material.name or 'a metal'}, which is a conducting wall. {reason}"
            )


def mend_normal_fields(
    sides: ComplexArray, surface: Surface, resonator: Resonator, energies: ComplexArray
) -> None:
    """In a meshed good conductor, take the normal E of `sides` (2, modes, n, 3) from the continuity of D.

    It is 1/ε of that outside, which is below the elements' error, and Eq. (2b) multiplies it by ε again.
    """
    regions = np.array([surface.inner, surface.outer])
    tensors = np.array([material.tensor(energies) for material in resonator.materials])
    is_metal = np.array(
        [x.is_isotropic and conducts(x.permittivity(energies)).all() for x in resonator.materials]
    )
    for side in (0, 1):
        rows = is_metal[regions[side]] & ~is_metal[regions[1 - side]]
        normals, own = surface.normals[rows], sides[side][:, rows]
        flux = (displacement(tensors, regions[1 - side, rows], sides[1 - side][:, rows]) * normals).sum(
            axis=2
        )
        excess = (own * normals).sum(axis=2) - flux / tensors[regions[side, rows], :, 0, 0].T
        sides[side][:, rows] = own - excess[..., None] * normals


def slater_factors(
    resonator: Resonator, space: Space, rule: FacetRule, vectors: ComplexArray, energies: ComplexArray
) -> ComplexArray:
    """(E, H) and ±(D, B) of modes (size, k), in the mesh's components: shape (2, 2, n, 3, k).

    The sign is that of a wall's growth as its surface moves along the normal. Off the walls all is zero.
    """
    regions = np.array([rule.surface.inner, rule.surface.outer])
    inside = is_wall(space.walls, regions)
    factors = np.zeros((2, 2, len(rule.surface), 3, len(energies)), dtype=complex)
    for side, sign in ((0, -1), (1, 1)):
        beside = ~inside[side] & inside[1 - side]
        for medium, behind in np.unique(regions[[side, 1 - side]][:, beside], axis=1).T:
            rows = np.flatnonzero((regions[side] == medium) & (regions[1 - side] == behind))
            cells, local = rule.cells[side, rows], rule.local[side, rows]
            root = np.sqrt(rule.phase[rows])[:, None, None]
            electric = root * in_cells(space, "field", vectors, cells, local)[0]
            curl = (
                root
                * in_cells(space, "curl", vectors, cells, local)[0]
                / space.permeability[cells, None, None]
            )
            induction = curl / (1j * energies * resonator.wavenumber_per_ev)
            material, seen = resonator.materials[medium], space.formulation.in_components
            inverse_mu = seen("curl", np.linalg.inv(material.mu_law.tensor(energies)))
            magnetic = np.einsum("kxy,nyk->nxk", inverse_mu, induction)
            flux = np.einsum("kxy,nyk->nxk", seen("field", material.tensor(energies)), electric)
            if sheet := space.walls[behind].sheet:
                # A curved wall changes its area as it moves, and with it its loss.
                shape = sign * rule.weingarten[rows]
                stretch = 2 * shape - np.trace(shape, axis1=1, axis2=2)[:, None, None] * np.eye(3)
                induction = induction + stretch @ magnetic / sheet_rate(
                    sheet, energies, resonator.wavenumber_per_ev
                )
            factors[0][:, rows] = electric, magnetic
            factors[1][:, rows] = sign * flux, sign * induction
    return factors
