"""A finite element field and its normal derivative on one side of an interface."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.locate import locate
from geometry.simplex.reference_cell import inverse_transpose
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches

POINTS_AT_ONCE = 2000  # bounds the memory, and changes no result
_STEP = 1e-4
"""Of a central difference in the reference cell. Chosen to keep its square and its rounding error small."""
_FOLD_STEP = 1e-7
"""Of the forward difference that folds a normal, over the domain's radius: about the root of rounding."""


def functions_in(space: Space, quantity: Quantity, cells: IntArray, local: RealArray) -> Any:
    """`Space.functions_at`, for the cells of the PML too."""
    mesh = space.mesh if cells.max(initial=0) < len(space.mesh.cells) else space.whole
    return space.formulation.transform(quantity, *mesh.map_each(cells, local)) @ space.table(quantity, local)


def in_cells(
    space: Space, quantity: Quantity, vectors: ComplexArray, cells: IntArray, local: RealArray
) -> ComplexArray:
    """The mesh's components (1, n, 3, k) of vectors (size, k), at one reference point in each of n cells."""
    result = np.empty((1, len(cells), 3, vectors.shape[1]), dtype=complex)
    for batch in batches(np.arange(len(cells)), POINTS_AT_ONCE):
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


def value_and_slope(
    space: Space,
    quantity: Quantity,
    vector: ComplexArray,
    points: RealArray,
    normals: RealArray,
    regions: IntArray,
) -> ComplexArray:
    """The mesh's components and their normal derivative, in the `regions` beside points: (2, n, 3, 1)."""
    domain = space.mesh.domain
    step = _FOLD_STEP * domain.radius
    fold = space.formulation.fold
    folded = (fold(domain, points + step * normals) - fold(domain, points)) / step
    cells, local = located(space, points, regions)
    # A cell's polynomial goes on beyond its facet, so a central difference stays on one side.
    along = np.einsum("nx,nxi->ni", folded, inverse_transpose(space.mesh.map_each(cells, local)[1]))
    reach = _STEP / np.linalg.norm(along, axis=1, keepdims=True)
    behind, here, ahead = (
        in_cells(space, quantity, vector[:, None], cells, local + x * reach * along)[0] for x in (-1, 0, 1)
    )
    return np.array([here, (ahead - behind) / (2 * reach[..., None])])
