"""Carry values between the surface samples of two meshes of one scene."""

from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.facet_quadrature import FacetRule
from geometry.mesh.surface_quadrature import Surface
from geometry.simplex.reference_cell import barycentric
from qnm_fem.fem.gradient_space import scattered
from qnm_fem.fem.space import Space
from qnm_fem.fields.traces import located


def _on_facets(cells: IntArray, local: RealArray) -> tuple[IntArray, RealArray]:
    """A number for the nearest facet of each point's cell, and the point's coordinates on it."""
    weights = barycentric(local)
    opposite = weights.argmin(axis=1)
    rest = weights[np.arange(weights.shape[1]) != opposite[:, None]].reshape(len(cells), -1)
    return 4 * cells + opposite, (rest / rest.sum(axis=1, keepdims=True))[:, 1:]


def _polynomials(points: RealArray, degree: int) -> RealArray:
    along = np.polynomial.legendre.legvander(2 * points - 1, degree)
    powers = np.array([x for x in product(range(degree + 1), repeat=points.shape[1]) if sum(x) <= degree])
    return along[:, np.arange(points.shape[1]), powers].prod(axis=2)


def transfer(space: Space, rule: FacetRule, degree: int, target: Surface) -> Any:
    """The sparse matrix from the samples of a space's `rule` to `target`, by a polynomial on each facet."""
    keys, nodes = _on_facets(rule.cells[0], rule.local[0])
    count = np.count_nonzero(keys == keys[0])
    wanted, points = _on_facets(*located(space, target.points, target.inner))
    order = np.argsort(keys[::count])
    facets = order[np.searchsorted(keys[::count], wanted, sorter=order) % len(order)]
    # A point on the rim of a facet may be found in a cell that only touches the surface.
    if (lost := keys[::count][facets] != wanted).any():
        nearest = cKDTree(rule.surface.points).query(target.points[lost])[1]
        facets[lost], points[lost] = nearest // count, nodes[nearest]
    weights = _polynomials(points, degree) @ np.linalg.pinv(_polynomials(nodes[:count], degree))
    rows, columns = np.arange(len(target))[:, None], facets[:, None] * count + np.arange(count)
    return scattered(weights[:, None], rows, columns, (len(target), len(keys)))


def smoothing(rule: FacetRule, degree: int) -> RealArray:
    """The matrix that projects the samples of one facet on the polynomials of a degree."""
    keys, nodes = _on_facets(rule.cells[0], rule.local[0])
    table = _polynomials(nodes[keys == keys[0]], degree)
    return table @ np.linalg.pinv(table)


def carried(matrix: Any, values: ComplexArray) -> ComplexArray:
    """A `transfer` of values (k, n, ...)."""
    flat = np.moveaxis(values, 1, 0).reshape(values.shape[1], -1)
    return np.moveaxis((matrix @ flat).reshape(-1, len(values), *values.shape[2:]), 0, 1)
