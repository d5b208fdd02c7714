"""Carry the bend of some facets into the cells around them, as smoothly as polynomials allow."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from geometry.arrays import IntArray, RealArray
from geometry.cad.gmsh_model import node_tags, read_all_cells
from geometry.simplex.reference_cell import lattice, node_numbers, shape_functions, vertex_nodes
from geometry.simplex.row_groups import group_rows

Wanted = Callable[[IntArray, RealArray], RealArray]
"""From n cells and k reference points to where those are to go: (n, k, 3)."""
_POLE_LENGTH = 1e-12
"""At a pole OpenCASCADE has an edge of no length. Chosen to allow only rounding."""
_QUICK_TO_PROJECT = ("Cylinder", "Cone", "Torus")
"""Their closest points have formulas. On a spline OpenCASCADE searches for milliseconds for each."""


def bend(cells: IntArray, held: IntArray, wanted: Wanted, top: int, degree: int) -> RealArray:
    """Polynomials of degree `top` that give what is `wanted` on the `held` facets, at the nodes of `degree`.

    Each degree in turn takes up what the lower ones left. Cells and facets list rising vertex numbers.
    """
    d = cells.shape[1] - 1
    own = lattice(d, degree)[:, 1:] / degree
    values = np.zeros((len(cells), len(own), 3))
    touching = {}
    for count in range(1, d + 1):
        parts = np.concatenate([held[:, list(x)] for x in combinations(range(d), count)])
        for corners in combinations(range(d + 1), count):
            numbers = group_rows(np.vstack([parts, cells[:, list(corners)]]))[0]
            touching[corners] = np.flatnonzero(np.isin(numbers[len(parts) :], numbers[: len(parts)]))
    for step in range(1, top + 1):
        weights = lattice(d, step)
        rest = np.zeros((len(cells), len(weights), 3))
        for corners, chosen in touching.items():
            inside = weights[((weights > 0) == np.isin(range(d + 1), corners)).all(axis=1)]
            if len(inside) and len(chosen):
                local = inside[:, 1:] / step
                so_far = shape_functions(degree, local)[0] @ values[chosen]
                rest[chosen[:, None], node_numbers(inside, step)] = wanted(chosen, local) - so_far
        values += shape_functions(step, own)[0] @ rest
    return values


def rebuilt(cells: IntArray, nodes: RealArray, held: IntArray, degree: int) -> RealArray:
    """New nodes for cells that keep their vertices and their `held` facets."""
    d = cells.shape[1] - 1
    straight = lattice(d, degree) / degree @ nodes[:, vertex_nodes(d, degree)]
    bulge = nodes - straight
    return straight + bend(cells, held, lambda i, x: shape_functions(degree, x)[0] @ bulge[i], degree, degree)


def tetrahedra_on(
    cells: IntArray, corners: RealArray, facets: IntArray, nodes: RealArray, degree: int
) -> tuple[IntArray, RealArray]:
    """Straight cells, sorted, with their nodes, of which those on the curved `facets` are the facets' own."""
    rising = np.argsort(cells, axis=1)
    cells = np.take_along_axis(cells, rising, 1)
    corners = np.take_along_axis(corners, rising[..., None], 1)
    place = np.argsort(np.argsort(facets, axis=1), axis=1)
    source = node_numbers(lattice(2, degree)[:, place].transpose(1, 0, 2), degree)
    facets, nodes = np.sort(facets), np.take_along_axis(nodes, source[..., None], 1)

    def on(part: tuple[int, ...], dimension: int) -> IntArray:
        """The nodes of a simplex that lie on the edge or facet with these vertices."""
        vertices = np.eye(dimension + 1, dtype=int)[list(part)]
        return node_numbers(lattice(len(part) - 1, degree) @ vertices, degree)

    values = lattice(3, degree) / degree @ corners
    for count in (2, 3):
        parts = list(combinations(range(3), count))
        known = np.concatenate([facets[:, list(part)] for part in parts])
        points = np.concatenate([nodes[:, on(part, 2)] for part in parts])
        for part in combinations(range(4), count):
            numbers, first = group_rows(np.vstack([known, cells[:, list(part)]]))
            match = first[numbers[len(known) :]]
            found = np.flatnonzero(match < len(known))
            values[found[:, None], on(part, 3)] = points[match[found]]
    return cells, values


def faces_with_poles(gmsh: Any, everywhere: bool = False) -> list[int]:
    model = gmsh.model
    return [
        tag
        for _, tag in model.getEntities(2)
        if model.getType(2, tag) == "Sphere"
        or (everywhere and model.getType(2, tag) in _QUICK_TO_PROJECT)
        or any(model.occ.getMass(1, curve) < _POLE_LENGTH for curve in model.getAdjacencies(2, tag)[1])
    ]


def project_nodes(gmsh: Any, everywhere: bool = False) -> bool:
    """Place anew the curved nodes of each face with a pole, and tell whether any moved.

    Gmsh draws edges straight in a face's parameters, and near a pole that makes them hook and cross.
    `everywhere` adds the faces on which that is quick.
    """
    model, mesh = gmsh.model, gmsh.model.mesh
    poles = faces_with_poles(gmsh, everywhere)
    # Only the nodes inside a face move, so its neighbours' stay as they were read.
    for tag, (_, nodes, degree) in zip(poles, read_all_cells(gmsh, 2, poles), strict=True):
        numbers, weights = node_tags(gmsh, 2, tag)[0], lattice(2, degree)
        free = np.isin(numbers, mesh.getNodes(2, tag, returnParametricCoord=False)[0])
        free[:, vertex_nodes(2, degree)] = False
        guess = weights / degree @ nodes[:, vertex_nodes(2, degree)]
        inner = weights.all(axis=1)
        for stage in (~inner, inner):
            if stage is inner:
                apart = np.arange(3 * len(nodes)).reshape(-1, 3)
                guess = rebuilt(apart, nodes, apart[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2), degree)
            tags, first, back = np.unique(numbers[free & stage], return_index=True, return_inverse=True)
            if len(tags):
                points = model.getClosestPoint(2, tag, guess[free & stage][first].ravel())[0].reshape(-1, 3)
                nodes[free & stage] = points[back]
                for number, point in zip(tags.tolist(), points, strict=True):
                    mesh.setNode(number, point, [])
    return bool(poles)
