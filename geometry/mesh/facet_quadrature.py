"""Surface quadrature on the facets between the regions of a mesh, with the cells on both sides."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from geometry.mesh.grading import sharp_vertices
from geometry.mesh.mesh import Mesh
from geometry.mesh.surface_quadrature import Surface
from geometry.simplex.reference_cell import barycentric, quadrature

_STEP = 1e-3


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
    d, (vertices, cells, opposite) = mesh.dimension, mesh.facets
    regions = mesh.regions[cells]
    keep = (cells[:, 1] >= 0) & (regions[:, 0] != regions[:, 1]) & (layers | (regions.min(axis=1) < bodies))
    rank = np.where(regions < bodies, regions + len(media), regions)
    order = np.argsort(-rank[keep], axis=1)
    vertices, (cells, opposite) = (
        vertices[keep],
        (np.take_along_axis(x[keep], order, 1) for x in (cells, opposite)),
    )

    if d == 2:
        nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
        on_facet, weights = barycentric((nodes[:, None] + 1) / 2), weights / 2
    else:
        nodes, weights = quadrature(2, degree)
        on_facet = barycentric(nodes)
    # Vertices are sorted, so both cells list those of a facet in the same order.
    corners = np.array([np.delete(np.eye(d + 1), i, axis=0)[:, 1:] for i in range(d + 1)])
    local = (on_facet @ corners)[opposite.T].reshape(2, -1, d)
    cells, opposite = (np.repeat(x.T, len(weights), axis=1) for x in (cells, opposite))
    sides = (corners[:, 1:] - corners[:, :1])[opposite[0]]

    x, jacobian = mesh.map_each(cells[0], local[0])
    tangents = sides @ jacobian.transpose(0, 2, 1)
    regions = mesh.regions[cells]
    flat = regions[0] >= bodies
    normals = np.tile(np.eye(d)[-1], (len(x), 1))
    normals[~flat] = mesh.normals(cells[0, ~flat], opposite[0, ~flat], local[0, ~flat]).real
    metric = tangents @ tangents.transpose(0, 2, 1)
    bending = np.zeros(metric.shape)
    for i, j in combinations_with_replacement(range(d - 1), 2):
        ahead, behind = (mesh.map_each(cells[0], local[0] + s * sides[:, j])[1].real for s in (_STEP, -_STEP))
        bend = np.einsum("nx,nxy,ny->n", normals, behind - ahead, sides[:, i]) / (2 * _STEP)
        bending[:, i, j] = bending[:, j, i] = np.where(flat, 0, bend)
    dual = np.linalg.solve(metric, tangents).real
    weingarten = dual.transpose(0, 2, 1) @ bending @ dual

    radius = x[:, 0] if d == 2 else np.sqrt(((x - mesh.domain.center)[:, :2] ** 2).sum(axis=1))
    # The phases of dr and of r are each below 90°, and that picks the branch of the root.
    spin = radius / np.maximum(np.abs(radius), 1e-300) if d == 3 else 1.0
    area = np.sqrt(np.linalg.det(metric) / spin**2) * (spin if d == 3 else radius)
    if d == 2:
        weingarten = np.insert(np.insert(weingarten, 1, 0, axis=1), 1, 0, axis=2)
        weingarten[:, 1, 1] = normals[:, 0] / radius.real
        x = np.insert(x, 1, 0, axis=1) + np.multiply(mesh.domain.center, (1, 1, 0))
        normals = np.insert(normals, 1, 0, axis=1)
    mean = np.trace(weingarten, axis1=1, axis2=2) / 2
    gaussian = 2 * mean**2 - (weingarten**2).sum(axis=(1, 2)) / 2

    physical = Mesh(mesh.cells, mesh.nodes.real, mesh.regions, mesh.degree, mesh.domain)
    nearness = np.isin(vertices, sharp_vertices(physical, media)) @ on_facet.T
    at_edge = (nearness > 0) & (nearness >= nearness.max(axis=1, keepdims=True) - 1e-9)
    weights = np.abs(area) * np.tile(weights, len(vertices))
    surface = Surface(x.real, weights, normals, mean, gaussian, regions[0], regions[1], at_edge.ravel())
    return FacetRule(surface, cells, local, area / np.abs(area), weingarten)
