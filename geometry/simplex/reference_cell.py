"""The reference simplex, with the equally spaced nodes that carry a curved cell's shape."""

from functools import cache, lru_cache
from itertools import product
from typing import Any

import numpy as np

from geometry.arrays import IntArray, RealArray


@cache
def lattice(dimension: int, degree: int) -> IntArray:
    """Each node's barycentric coordinates times `degree`, shape (nodes, dimension + 1)."""
    steps = [p for p in product(range(degree + 1), repeat=dimension) if sum(p) <= degree]
    return np.array([(degree - sum(p), *p) for p in steps])


def node_numbers(weights: IntArray, degree: int) -> IntArray:
    """The rows of `lattice` that equal `weights` (..., dimension + 1)."""
    digits = (degree + 1) ** np.arange(weights.shape[-1] - 2, -1, -1)
    return np.searchsorted(lattice(weights.shape[-1] - 1, degree)[:, 1:] @ digits, weights[..., 1:] @ digits)


def vertex_nodes(dimension: int, degree: int) -> IntArray:
    return node_numbers(degree * np.eye(dimension + 1, dtype=int), degree)


def barycentric(points: RealArray) -> RealArray:
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def cell_type(dimension: int) -> Any:
    import basix

    return {2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}[dimension]


@cache
def _lagrange(dimension: int, degree: int) -> tuple[Any, IntArray]:
    import basix

    element = basix.create_element(
        basix.ElementFamily.P, cell_type(dimension), degree, basix.LagrangeVariant.equispaced
    )
    own = node_numbers(np.rint(barycentric(np.asarray(element.points)) * degree).astype(int), degree)
    return element, np.argsort(own)


def shape_functions(degree: int, points: RealArray, derivatives: int = 0) -> RealArray:
    """The nodes' polynomials at points (n, dimension): shape (derivative, n, nodes), in Basix's order."""
    points = np.ascontiguousarray(points, dtype=float)
    # The same few rules and lattices are asked for again and again.
    tabulate = _tabulated if len(points) <= 300 else _tabulated.__wrapped__
    return tabulate(degree, points.shape[1], points.tobytes(), derivatives)


@lru_cache(maxsize=96)
def _tabulated(degree: int, dimension: int, points: bytes, derivatives: int) -> RealArray:
    element, order = _lagrange(dimension, degree)
    table = element.tabulate(derivatives, np.frombuffer(points).reshape(-1, dimension))[..., 0][..., order]
    table.flags.writeable = False
    return table


@cache
def quadrature(dimension: int, degree: int) -> tuple[RealArray, RealArray]:
    """Points and weights that integrate polynomials of this degree over the reference simplex."""
    import basix

    # Basix's default rules on tetrahedra have negative weights, and points on the facets.
    tabled = 0 < degree <= {2: 30, 3: 15}[dimension]
    kind = basix.QuadratureType.xiao_gimbutas if tabled else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(cell_type(dimension), degree, rule=kind)
    return np.asarray(points), np.asarray(weights)


def determinant(matrices: Any) -> Any:
    """Of 2 × 2 or 3 × 3 matrices. Written out, it is ten times as fast as LAPACK on each."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    return sum(m[0, i] * (m[1, i - 2] * m[2, i - 1] - m[1, i - 1] * m[2, i - 2]) for i in range(3))


def cofactors(matrices: Any) -> Any:
    """det J · J⁻ᵀ of 2 × 2 or 3 × 3 matrices, which carries reference normals into space."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(m) == 2:
        rows = [[m[1, 1], -m[1, 0]], [-m[0, 1], m[0, 0]]]
    else:
        rows = [
            [m[i - 2, j - 2] * m[i - 1, j - 1] - m[i - 2, j - 1] * m[i - 1, j - 2] for j in range(3)]
            for i in range(3)
        ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def inverse_transpose(matrices: Any) -> Any:
    """J⁻ᵀ, which carries reference gradients into space."""
    adjugate = cofactors(matrices)
    det: Any = sum(matrices[..., 0, j] * adjugate[..., 0, j] for j in range(matrices.shape[-1]))
    return adjugate * (1 / det)[..., None, None]


def facet_corners(dimension: int) -> RealArray:
    """The reference coordinates of the vertices of the facet opposite each vertex: (d + 1, d, d)."""
    vertices = np.eye(dimension + 1)[:, 1:]
    return np.array([np.delete(vertices, i, axis=0) for i in range(dimension + 1)])
