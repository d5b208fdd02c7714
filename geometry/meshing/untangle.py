"""Unfold curved cells by moving their free vertices and bending their free edges. Interfaces stay put."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.mesh.grading import split_edges
from geometry.mesh.mesh import Mesh
from geometry.shapes.curved_surface import unit
from geometry.simplex.reference_cell import barycentric, determinant, inverse_transpose, lattice, quadrature
from geometry.simplex.row_groups import group_rows

# All are choices. They decide how soon a good mesh is found; `Mesh.quality` decides whether it is good.
_FAIR = 0.2
"""The quality that the first attempts aim at."""
_WORTH_MOVING = 1.5 * _FAIR
"""They move the cells below this quality, so that those near the aim do not fall under it."""
_LEAST_IN_CUSP = 0.001
"""In a cusp the true Jacobian vanishes, so a cell there need only not fold."""
_ATTEMPTS, _FAIR_ATTEMPTS = 5, 2
"""After the first few, an attempt settles for the least quality, and frees the poor cells' neighbours."""
_FIRST_DEGREE, _LATER_DEGREE = 7, 12
"""Of the rule that samples the distortion: a cheap one, and then that of `Mesh.quality`."""
_CUSP_COSINE = -0.98
"""Two surfaces touch where their normals are opposite to within about 11°."""
_FLAT_COSINE = -0.95
"""Two facets of a cell are one smooth surface if they meet at more than about 162°."""
_FLAT_SPREAD = 1e-11
"""How far a coordinate may vary on a flat facet, over the domain's radius: rounding only."""
_THINNEST_BAD, _THINNEST_GOOD = 0.2, 0.02
"""The least thickness over length of the shape that a cell is drawn to. Good cells may stay thin."""
_SOFTNESSES, _ITERATIONS = (0.3, 0.02), 20
"""The determinant is regularised much, to unfold cells, and then little. Neither search need converge."""
_MOVE_DIGITS = 4
"""Moves are rounded, so that the mesh does not depend on the length unit."""


def repaired(mesh: Mesh, least: float, polish: bool = True) -> tuple[Mesh, BoolArray]:
    """A better mesh, and its cells of a quality below `least`, in which no order would converge.

    With `polish`, cells that are merely below a fair quality are improved too.
    """
    mesh, poor = _improved(_split_flat_cells(mesh), least, polish)
    if poor.any() and len(chords := _chords(mesh, poor)):
        finer, still = _improved(split_edges(mesh, chords, np.full(len(chords), 0.5)), least, polish)
        if still.sum() < poor.sum():
            return finer, still
    return mesh, poor


def _chords(mesh: Mesh, chosen: BoolArray) -> IntArray:
    """Of each chosen cell, the longest free edge between two vertices on surfaces.

    Two surface edges may run straight on through a vertex. Only a cut of their chord lessens that angle.
    """
    held = mesh.facets.vertices[mesh.region_borders]
    pairs = list(combinations(range(mesh.dimension + 1), 2))
    fixed = {pair for facet in held.tolist() for pair in combinations(sorted(facet), 2)}
    on_surface, chords = set(held.ravel().tolist()), set()
    for cell in mesh.cells[chosen]:
        free = [(a, b) for a, b in cell[pairs].tolist() if (a, b) not in fixed and {a, b} <= on_surface]
        if free:
            chords.add(max(free, key=lambda x: np.linalg.norm(mesh.vertices[x[0]] - mesh.vertices[x[1]])))
    return np.array(sorted(chords), dtype=int)


def _improved(mesh: Mesh, least: float, polish: bool) -> tuple[Mesh, BoolArray]:
    cusp, quality = _in_cusp(mesh), mesh.quality()
    limits = np.where(cusp, _LEAST_IN_CUSP, least)
    for attempt in range(_ATTEMPTS):
        if attempt < _FAIR_ATTEMPTS and not polish:
            aim, moving = limits, quality <= limits
        elif attempt < _FAIR_ATTEMPTS:
            aim = np.where(cusp, limits, _FAIR)
            moving = quality < _WORTH_MOVING
        else:
            aim = limits
            poor_vertices = mesh.cells[quality <= limits]
            moving = np.asarray(np.isin(mesh.cells, poor_vertices).any(axis=1))
        if (quality > aim).all():
            break
        mesh = _untangle(mesh, moving, _LATER_DEGREE if attempt else _FIRST_DEGREE)
        quality = mesh.quality()
    return mesh, quality <= limits


def _in_cusp(mesh: Mesh) -> BoolArray:
    """The cells at a vertex where two surfaces of their region touch. There the true Jacobian vanishes."""
    d, held = mesh.dimension, mesh.region_borders
    cells, opposite = mesh.facets.cells[held].ravel(), mesh.facets.opposite[held].ravel()
    side, corner = np.nonzero((cells[:, None] >= 0) & (opposite[:, None] != np.arange(d + 1)))
    cells, opposite = cells[side], opposite[side]
    keys = mesh.cells * (mesh.regions.max() + 1) + mesh.regions[:, None]
    order = np.argsort(keys[cells, corner])
    places = keys[cells, corner][order]
    normals = mesh.normals(cells, opposite, np.eye(d + 1)[corner, 1:])[order]
    # The normals at one vertex of one region are now neighbours, so each pair of them lies some k apart.
    touching = []
    for k in range(1, np.bincount(places).max() + 1):
        same_place = places[k:] == places[:-k]
        cosines = (normals[k:] * normals[:-k]).sum(axis=1)
        touching.append(places[k:][same_place & (cosines < _CUSP_COSINE)])
    return np.asarray(np.isin(keys, np.concatenate(touching)).any(axis=1))


def _pairs(dimension: int) -> IntArray:
    """The handles of a cell: each vertex as (i, i), then each edge as (i, j)."""
    return np.array([*((i, i) for i in range(dimension + 1)), *combinations(range(dimension + 1), 2)])


def _bumps(points: RealArray) -> tuple[RealArray, RealArray]:
    """A unit move of each handle at reference points: values (n, handles), gradients (n, handles, d)."""
    d = points.shape[1]
    i, j = _pairs(d).T
    weights = barycentric(points)
    slopes = np.vstack([-np.ones(d), np.eye(d)])
    values = np.where(i == j, weights[:, i], 4 * weights[:, i] * weights[:, j])
    bent = 4 * (weights[:, i, None] * slopes[j] + weights[:, j, None] * slopes[i])
    return values, np.where((i == j)[:, None], slopes[i], bent)


def _split_flat_cells(mesh: Mesh) -> Mesh:
    """Cut in two each cell with two facets on one smooth surface. No move could make its 180° angle less."""
    d, held = mesh.dimension, mesh.region_borders
    cells, opposite = mesh.facets.cells[held].ravel(), mesh.facets.opposite[held].ravel()
    on_surface = np.zeros(mesh.cells.shape, dtype=bool)
    on_surface[cells[cells >= 0], opposite[cells >= 0]] = True
    edges = [np.empty((0, 2), dtype=int)]
    for pair in np.array(list(combinations(range(d + 1), 2))):
        if len(cells := np.flatnonzero(on_surface[:, pair].all(axis=1))):
            # From the middle of the ridge between the two facets, the ways along each, square to the ridge.
            middle = ~np.isin(range(d + 1), pair) / (d - 1)
            jacobians = mesh.map_all(middle[None, 1:], cells)[1][:, 0]
            ways = jacobians @ (np.eye(d + 1)[[np.argmax(middle), *pair]] - middle)[:, 1:].T
            if d == 3:
                ways = np.cross(ways, ways[..., :1], axis=1)
            first, second = unit(ways[..., 1]), unit(ways[..., 2])
            is_flat = (first * second).sum(axis=1) < _FLAT_COSINE
            edges.append(mesh.cells[cells[is_flat]][:, pair])
    cut = np.unique(np.vstack(edges), axis=0)
    return split_edges(mesh, cut, np.full(len(cut), 0.5))


def _handles(mesh: Mesh) -> tuple[IntArray, BoolArray]:
    """The number of each cell's handles, and along which axes each may move. Periodic images are one."""
    d, pairs, facets = mesh.dimension, _pairs(mesh.dimension), mesh.facets
    numbers = group_rows(mesh.keys(mesh.cells[:, pairs].reshape(-1, 2)))[0].reshape(len(mesh.cells), -1)
    free = np.ones((numbers.max() + 1, d), dtype=bool)
    held = mesh.region_borders
    for opposite in range(d + 1):
        chosen = held & (facets.opposite[:, 0] == opposite)
        cells, own = facets.cells[chosen, 0], (pairs != opposite).all(axis=1)
        nodes = mesh.nodes[cells][:, lattice(d, mesh.degree)[:, opposite] == 0]
        # A facet that is flat along an axis lets its handles slide. A profile's curve keeps its vertices.
        flat = np.ptp(nodes, axis=1) < _FLAT_SPREAD * mesh.domain.radius
        on_boundary = facets.cells[chosen, 1] < 0
        may_slide = flat.any(axis=1) & (on_boundary | (d == 3))
        slides = ~flat & may_slide[:, None]
        np.logical_and.at(free, numbers[cells][:, own], slides[:, None])
    return numbers, free


def _untangle(mesh: Mesh, bad: BoolArray, degree: int) -> Mesh:
    """Lower the distortion around the `bad` cells, at the points of a rule of this degree.

    A regularised determinant lets it start from folded cells.
    """
    d = mesh.dimension
    numbers, free = _handles(mesh)
    free[np.setdiff1d(numbers, numbers[bad])] = False
    cells = np.flatnonzero(free[numbers].any(axis=(1, 2)))
    if len(cells) == 0:
        return mesh
    numbers, corners = numbers[cells], mesh.vertices[mesh.cells[cells]]
    # Each cell is measured against its straight shape, turned right side out and thickened if a sliver.
    left, extents, right = np.linalg.svd(corners[:, 1:] - corners[:, :1])
    thinnest = np.where(bad[cells], _THINNEST_BAD, _THINNEST_GOOD)
    extents = np.maximum(extents, thinnest[:, None] * extents[:, :1])
    heights = np.full(len(free), np.inf)
    np.minimum.at(heights, numbers, extents[:, -1:])
    extents[:, -1] *= mesh.orientation[cells] * np.sign(determinant(left @ right))
    sides = left * extents[:, None] @ right

    points, _ = quadrature(d, degree)
    start = mesh.map_all(points, cells)[1].transpose(0, 2, 1, 3)
    slopes = _bumps(points)[1].transpose(1, 0, 2).reshape(numbers.shape[1], -1)
    from_straight = inverse_transpose(sides)
    index = (numbers[:, None] * d + np.arange(d)[:, None]).ravel()
    factors = np.repeat(heights, d)[index]
    spread = sparse.csc_array((factors, (np.arange(len(index)), index)), (len(index), free.size))
    spread = spread[:, np.flatnonzero(free)]

    def distortion(moves: RealArray, softness: float) -> tuple[float, RealArray]:
        change = ((spread @ moves).reshape(-1, len(slopes)) @ slopes).reshape(start.shape)
        jacobians = ((start + change) @ from_straight[:, None]).transpose(0, 2, 1, 3)
        det, squares = determinant(jacobians), (jacobians**2).sum(axis=(2, 3))
        root = np.hypot(det, softness)
        # The squared distortion from the straight cell, and a barrier against shrinking in places.
        barrier = 2 / (det + root)
        shape = squares**2 / d**2 * barrier ** (4 / d)
        by_det = -(4 / d * shape + barrier) * det / root
        gradient = (4 * shape / squares)[..., None, None] * jacobians
        gradient += by_det[..., None, None] * inverse_transpose(jacobians)
        total = shape.sum() + barrier.sum()
        gradient = gradient.transpose(0, 2, 1, 3) @ from_straight.transpose(0, 2, 1)[:, None]
        pulled = gradient.reshape(-1, slopes.shape[1]) @ slopes.T
        return float(np.log(total)), spread.T @ pulled.ravel() / total

    moves = np.zeros(np.count_nonzero(free))
    for softness in _SOFTNESSES:
        options = {"maxiter": _ITERATIONS}
        moves = minimize(distortion, moves, args=(softness,), method="L-BFGS-B", jac=True, options=options).x
    shifts = np.zeros(free.shape)
    shifts[free] = np.round(moves, _MOVE_DIGITS)
    at_nodes, _ = _bumps(lattice(d, mesh.degree)[:, 1:] / mesh.degree)
    nodes = mesh.nodes.copy()
    nodes[cells] += at_nodes @ (shifts[numbers] * heights[numbers, None])
    return replace(mesh, nodes=nodes)
