"""Curve the triangles of a model with spline faces, on which Gmsh takes milliseconds for each inner node."""

from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import read_all_cells
from geometry.cad.smooth_cells import faces_with_poles, project_nodes, rebuilt
from geometry.simplex.reference_cell import barycentric, lattice, node_numbers, vertex_nodes

_SPLINES = ("BSpline surface", "Bezier surface")
# These are choices.
_STEPS = 4
"""Of Gauss and Newton's method, which starts within a small part of a triangle."""
_SETTLED = 1e-3
"""The largest miss along the surface, over the triangle's size. The node lies on the surface in any case."""
_FARTHEST = 0.2
"""A foot that is farther from its point, over the triangle's size, lies on another part of the face."""


def has_splines(gmsh: Any) -> bool:
    return any(gmsh.model.getType(*face) in _SPLINES for face in gmsh.model.getEntities(2))


def curved_faces(gmsh: Any, faces: list[int], degree: int, everywhere: bool = False) -> RealArray:
    """The nodes (triangles, nodes, 3) of the meshed faces, raised to this degree. See `project_nodes`."""
    model, poles = gmsh.model, faces_with_poles(gmsh, everywhere)
    if degree < 3 or not has_splines(gmsh):
        model.mesh.setOrder(degree)
        project_nodes(gmsh, everywhere)
        return np.concatenate([nodes for _, nodes, _ in read_all_cells(gmsh, 2, faces)])
    before = gmsh.option.getNumber("Mesh.SecondOrderIncomplete")
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
    try:
        model.mesh.setOrder(degree)
    finally:
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", before)
    return np.concatenate([_filled(model, tag, degree, tag in poles) for tag in faces])


def _filled(model: Any, tag: int, degree: int, has_pole: bool) -> RealArray:
    """The nodes of a face's triangles, of which Gmsh has placed those on the sides."""
    kinds, _, numbers = model.mesh.getElements(2, tag)
    if len(kinds) != 1:
        raise Exception("a face has no cells")
    _, _, _, count, local, _ = model.mesh.getElementProperties(kinds[0])
    on_sides = node_numbers(np.rint(barycentric(local.reshape(count, -1)) * degree).astype(int), degree)
    numbers = numbers[0].reshape(-1, count)
    tags, points, parameters = model.mesh.getNodes(2, tag, includeBoundary=True)
    by_tag = np.argsort(tags)
    rows = by_tag[np.searchsorted(tags, numbers, sorter=by_tag)]

    weights, corners = lattice(2, degree), vertex_nodes(2, degree)
    nodes, uv = np.zeros((2, len(numbers), len(weights), 3))
    nodes[:, on_sides], uv[:, on_sides, :2] = points.reshape(-1, 3)[rows], parameters.reshape(-1, 2)[rows]
    if has_pole:
        free = np.zeros(nodes.shape[:2], dtype=bool)
        free[:, on_sides] = np.isin(numbers, model.mesh.getNodes(2, tag, returnParametricCoord=False)[0])
        free[:, corners] = False
        nodes[free] = _closest(model, tag, (weights / degree @ nodes[:, corners])[free])

    apart, inner = np.arange(3 * len(nodes)).reshape(-1, 3), weights.all(axis=1)
    sides = apart[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2)
    guess, start = (rebuilt(apart, x, sides, degree)[:, inner].reshape(-1, 3) for x in (nodes, uv))
    sizes = np.repeat(np.linalg.norm(np.ptp(nodes[:, corners], axis=1), axis=1), inner.sum())
    nodes[:, inner] = _feet(model, tag, guess, start[:, :2], sizes).reshape(len(nodes), -1, 3)
    return nodes


def _feet(model: Any, tag: int, points: RealArray, uv: RealArray, sizes: RealArray) -> RealArray:
    """The closest points of a face, from the parameters `uv`. Across a seam those are no guide."""
    low, high = model.getParametrizationBounds(2, tag)
    for _ in range(_STEPS):
        uv = np.clip(uv, low, high)
        feet = model.getValue(2, tag, uv.ravel()).reshape(-1, 3)
        tangents = model.getDerivative(2, tag, uv.ravel()).reshape(-1, 2, 3)
        step = (points - feet)[:, None] @ np.linalg.pinv(tangents)
        uv = uv + step[:, 0]
    along, away = (np.linalg.norm(x, axis=1) for x in ((step @ tangents)[:, 0], points - feet))
    lost = (along > _SETTLED * sizes) | (away > _FARTHEST * sizes)
    feet[lost] = _closest(model, tag, points[lost])
    return feet


def _closest(model: Any, tag: int, points: RealArray) -> RealArray:
    return model.getClosestPoint(2, tag, points.ravel())[0].reshape(-1, 3) if len(points) else points
