"""Surface quadrature on the facets between the regions of a mesh, with the cells on both sides."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from geometry.mesh.grading import sharp_vertices
from geometry.mesh.mesh import Facets, Mesh
from geometry.mesh.surface_quadrature import Surface
from geometry.simplex.reference_cell import barycentric, facet_corners, quadrature

_STEP = 1e-3
"""Of the central difference for the curvature, in reference coordinates. A choice: it errs by its square."""
_TIE = 1e-9
"""Samples whose nearness to an edge differs by less are equally near. Chosen to allow only rounding."""


@dataclass(frozen=True, eq=False)
class FacetRule:
    """The part of the surface that the mesh holds: a meridian, or what lies above the mirrors."""

    surface: Surface
    cells: IntArray
    """The inner and the outer cell of each sample, shape (2, n)."""
    local: RealArray
    """Its reference coordinates in them, shape (2, n, dimension)."""
    phase: ComplexArray
    """Of the area element, which is complex in a PML."""
    weingarten: RealArray
    """The gradient of the normal along the surface, shape (n, 3, 3)."""

    def part(self, which: BoolArray) -> "FacetRule":
        parts = self.cells[:, which], self.local[:, which], self.phase[which], self.weingarten[which]
        return FacetRule(self.surface.part(which), *parts)

    @staticmethod
    def joined(rules: Sequence["FacetRule"]) -> "FacetRule":
        return FacetRule(
            Surface.joined([rule.surface for rule in rules]),
            np.hstack([rule.cells for rule in rules]),
            np.hstack([rule.local for rule in rules]),
            np.hstack([rule.phase for rule in rules]),
            np.vstack([rule.weingarten for rule in rules]),
        )


def facet_rule(mesh: Mesh, bodies: int, media: Sequence[int], degree: int, layers: bool) -> FacetRule:
    """On the surfaces of the first `bodies` regions, and with `layers` on the planes between the others."""
    d, coordinates = mesh.dimension, mesh.domain.coordinates
    vertices, cells, opposite = _interfaces(mesh, bodies, len(media), layers)
    on_facet, weights = _reference_rule(d - 1, degree)
    # Vertices are sorted, so both cells list those of a facet in the same order.
    corners = facet_corners(d)
    local = (on_facet @ corners)[opposite.T].reshape(2, -1, d)
    cells, opposite = (np.repeat(x.T, len(weights), axis=1) for x in (cells, opposite))
    sides = (corners[:, 1:] - corners[:, :1])[opposite[0]]

    x, jacobian = mesh.map_each(cells[0], local[0])
    tangents = sides @ jacobian.transpose(0, 2, 1)
    metric = tangents @ tangents.transpose(0, 2, 1)
    area = coordinates.area_element(x, np.linalg.det(metric))
    inner, outer = mesh.regions[cells]
    flat = inner >= bodies
    normals = np.tile(np.eye(d)[-1], (len(x), 1))
    normals[~flat] = mesh.normals(cells[0, ~flat], opposite[0, ~flat], local[0, ~flat]).real

    bending = _second_fundamental_form(mesh, cells[0], local[0], sides, normals)
    bending[flat] = 0
    dual = np.linalg.solve(metric, tangents).real
    weingarten = coordinates.weingarten_to_space(dual.transpose(0, 2, 1) @ bending @ dual, x.real, normals)
    mean = np.trace(weingarten, axis1=1, axis2=2) / 2
    gaussian = 2 * mean**2 - (weingarten**2).sum(axis=(1, 2)) / 2

    sharp = sharp_vertices(replace(mesh, nodes=mesh.nodes.real), media)
    nearness = np.isin(vertices, sharp) @ on_facet.T
    at_edge = (nearness > 0) & (nearness >= nearness.max(axis=1, keepdims=True) - _TIE)
    weights = np.abs(area) * np.tile(weights, len(vertices))
    points, normals = coordinates.to_space(x.real), coordinates.vectors_to_space(normals)
    surface = Surface(points, weights, normals, mean, gaussian, inner, outer, at_edge.ravel())
    return FacetRule(surface, cells, local, area / np.abs(area), weingarten)


def _interfaces(mesh: Mesh, bodies: int, count: int, layers: bool) -> Facets:
    """The facets between the `count` regions, inner cell first: in the later body, or the lower layer."""
    vertices, cells, opposite = mesh.facets
    regions = mesh.regions[cells]
    between = (cells[:, 1] >= 0) & (regions[:, 0] != regions[:, 1])
    keep = between & (layers | (regions.min(axis=1) < bodies))
    rank = np.where(regions < bodies, regions + count, regions)
    order = np.argsort(-rank[keep], axis=1)
    cells, opposite = (np.take_along_axis(x[keep], order, 1) for x in (cells, opposite))
    return Facets(vertices[keep], cells, opposite)


def _reference_rule(dimension: int, degree: int) -> tuple[RealArray, RealArray]:
    """Barycentric points and weights on a segment or a triangle."""
    if dimension == 1:
        nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
        return barycentric((nodes[:, None] + 1) / 2), weights / 2
    nodes, weights = quadrature(dimension, degree)
    return barycentric(nodes), weights


def _second_fundamental_form(
    mesh: Mesh, cells: IntArray, local: RealArray, sides: RealArray, normals: RealArray
) -> RealArray:
    """−n · ∂²x/∂s_i∂s_j, where s_i runs along the `sides` of a reference facet."""
    count = sides.shape[1]
    form = np.zeros((len(cells), count, count))
    for i, j in combinations_with_replacement(range(count), 2):
        _, ahead = mesh.map_each(cells, local + _STEP * sides[:, j])
        _, behind = mesh.map_each(cells, local - _STEP * sides[:, j])
        change = np.einsum("nx,nxy,ny->n", normals, behind.real - ahead.real, sides[:, i])
        form[:, i, j] = form[:, j, i] = change / (2 * _STEP)
    return form
