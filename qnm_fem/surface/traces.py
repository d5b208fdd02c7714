"""A field and its normal derivative on one side of an interface."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.mesh.locate import locate
from geometry.simplex.reference_cell import inverse_transpose
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches
from qnm_fem.fields.fem_field import FemField
from qnm_fem.modes.mode import Field
from qnm_fem.sphere.field import SphereField

_STEP = 1e-4


def highest_derivative(field: Field, order: int | None = None) -> int:
    """How many normal derivatives a Taylor series of this field may use. Refuses a higher `order`."""
    if not isinstance(field, FemField | SphereField):
        raise InputError("modes must come from find_modes or sphere_modes, not from a prediction.")
    if isinstance(field, FemField) and order is not None and order > 1:
        raise InputError("order is at most 2 for finite element modes. Exact sphere modes allow any.")
    return 1 if isinstance(field, FemField) else 12


def functions_in(space: Space, quantity: Quantity, cells: IntArray, local: RealArray) -> Any:
    """`Space.functions_at`, for the cells of the PML too."""
    mesh = space.mesh if cells.max(initial=0) < len(space.mesh.cells) else space.whole
    return space.formulation.transform(quantity, *mesh.map_each(cells, local)) @ space.table(quantity, local)


def in_cells(
    space: Space, quantity: Quantity, vectors: ComplexArray, cells: IntArray, local: RealArray
) -> ComplexArray:
    """The mesh's components (1, n, 3, k) of vectors (size, k), at one reference point in each of n cells."""
    result = np.empty((1, len(cells), 3, vectors.shape[1]), dtype=complex)
    for batch in batches(np.arange(len(cells)), 2000):
        functions = functions_in(space, quantity, cells[batch], local[batch])
        result[0, batch] = functions @ space.in_cells(vectors, cells[batch])
    return result


def located(space: Space, points: RealArray, regions: IntArray) -> tuple[IntArray, RealArray]:
    """The cells and reference coordinates of points (n, 3) on the surface of their regions."""
    folded = space.formulation.fold(space.mesh.domain, points)
    cells, local = locate(space.mesh, folded, regions)
    # The thinnest cells along an edge may be thinner than the mesh's distance from the true surface.
    for region in set(regions[cells < 0]):
        lost, own = (cells < 0) & (regions == region), np.flatnonzero(space.mesh.regions == region)
        cells[lost] = own[cKDTree(space.mesh.nodes[own].mean(axis=1)).query(folded[lost])[1]]
        local[lost] = 1 / (space.mesh.dimension + 1)
    return cells, local


def taylor_terms(
    field: Field, quantity: Quantity, points: RealArray, normals: RealArray, regions: IntArray
) -> ComplexArray:
    """E or H and its derivatives along the normals, in the `regions` beside surface points: (terms, n, 3)."""
    order = highest_derivative(field)
    if isinstance(field, SphereField):
        inside, outside = (
            field.normal_derivatives(points, order, outside=x, magnetic=quantity == "curl")
            for x in (False, True)
        )
        return np.where(regions[:, None] == 0, inside, outside)
    assert isinstance(field, FemField)
    space, domain, step = field.space, field.space.mesh.domain, 1e-7 * field.space.mesh.domain.radius
    fold = space.formulation.fold
    folded = (fold(domain, points + step * normals) - fold(domain, points)) / step
    cells, local = located(space, points, regions)
    # A cell's polynomial goes on beyond its facet, so a central difference stays on one side.
    along = np.einsum("nx,nxi->ni", folded, inverse_transpose(space.mesh.map_each(cells, local)[1]))
    reach = _STEP / np.linalg.norm(along, axis=1, keepdims=True)
    behind, here, ahead = (
        in_cells(space, quantity, field.vector[:, None], cells, local + x * reach * along)[0]
        for x in (-1, 0, 1)
    )
    values = np.array([here, (ahead - behind) / (2 * reach[..., None])])
    values = (space.formulation.unfold(quantity, domain, points, field.turned) @ values)[..., 0]
    return values / (1j * field.energy_ev * field.resonator.wavenumber_per_ev if quantity == "curl" else 1)
