"""Thin layers of cells along sharp edges and skin depths, cut from a mesh without changing its shape."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.mesh.mesh import Mesh
from geometry.mesh.ties import with_images
from geometry.scene.boundaries import PERIODIC
from geometry.simplex.reference_cell import lattice, shape_functions
from geometry.simplex.row_groups import group_rows

EDGE_RATIO = 0.25
"""How much thinner each layer along a sharp edge is than the one before. A choice, as are those below."""
SMOOTH_ANGLE = np.radians(4)
"""Normals that differ by less make no kink. Curved facets of one smooth surface differ a little too."""
_LINING_RATIO = 0.3
"""The share of a cell that a layer along a surface takes, and the least share that one in a skin takes."""
_SKIN_SLACK = 1.6
"""A cell is cut only if it is this many times too thick, or the rest of it would be a sliver."""
_TABLES = 500
"""So many kinds of cut cells are tabulated at a time, which bounds the memory."""
_LENGTH_DIGITS = 6
"""Edges are ordered by rounded lengths, so that the order does not depend on the length unit."""


def edges_of(cells: IntArray) -> IntArray:
    """The two vertices of each edge of each cell: (cells, edges, 2)."""
    return cells[:, list(combinations(range(cells.shape[1]), 2))]


def split_edges(mesh: Mesh, edges: IntArray, fractions: RealArray) -> Mesh:
    """Cut each edge (from, to) at its fraction. Cells cut edges in one global order, so they conform.

    The periodic images of an edge are cut with it.
    """
    d, count = mesh.dimension, len(mesh.vertices)
    if len(edges) == 0:
        return mesh
    edges, source = _with_images(mesh, edges)
    fractions = fractions[source]
    keys = edges.min(axis=1) * count + edges.max(axis=1)
    by_key = np.argsort(keys)
    pairs = np.array(list(combinations(range(d + 1), 2)))
    cells, parents = mesh.cells.copy(), np.arange(len(mesh.cells))
    corners = np.tile(np.eye(d + 1)[:, 1:], (len(cells), 1, 1))
    while True:
        low, high = np.moveaxis(np.sort(cells[:, pairs]), -1, 0)
        wanted = np.where(high < count, low * count + high, -1)
        found = by_key[np.searchsorted(keys, wanted, sorter=by_key) % len(keys)]
        first = np.where(keys[found] == wanted, found, len(keys)).min(axis=1)
        cut = np.flatnonzero(first < len(keys))
        if len(cut) == 0:
            break
        edge, row = first[cut], np.arange(len(cut))
        start, end = ((cells[cut] == edges[edge, i, None]).argmax(axis=1) for i in (0, 1))
        point = corners[cut, start] + fractions[edge, None] * (corners[cut, end] - corners[cut, start])
        far_cells, far_corners = cells[cut], corners[cut]
        far_cells[row, start], far_corners[row, start] = count + edge, point
        cells[cut, end], corners[cut, end] = count + edge, point
        cells, corners = np.vstack([cells, far_cells]), np.concatenate([corners, far_corners])
        parents = np.concatenate([parents, parents[cut]])

    nodes, changed = mesh.nodes[parents], (cells >= count).any(axis=1)
    # Many cells are the same part of their parents, and share one table.
    parts, which = np.unique(corners[changed].reshape(-1, (d + 1) * d), axis=0, return_inverse=True)
    which, rows = which.ravel(), np.flatnonzero(changed)
    members = np.split(rows[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which))[:-1])
    for start in range(0, len(parts), _TABLES):
        points = lattice(d, mesh.degree) / mesh.degree @ parts[start : start + _TABLES].reshape(-1, d + 1, d)
        tables = shape_functions(mesh.degree, points.reshape(-1, d))[0].reshape(*points.shape[:2], -1)
        for table, alike in zip(tables, members[start:], strict=False):
            origin = nodes[alike, :1]
            nodes[alike] = origin + table @ (nodes[alike] - origin)
    return Mesh.sorted(cells, nodes, mesh.regions[parents], mesh.degree, mesh.domain)


def _with_images(mesh: Mesh, edges: IntArray) -> tuple[IntArray, IntArray]:
    if mesh.ties is None:
        return edges, np.arange(len(edges))
    return with_images(mesh.ties, mesh.facets.vertices[mesh.boundaries[PERIODIC]], edges)


def _marked(mesh: Mesh, vertices: IntArray) -> BoolArray:
    return mesh.spread(np.isin(np.arange(len(mesh.vertices)), vertices))


def _spokes(mesh: Mesh, marked: BoolArray, cells: IntArray) -> tuple[IntArray, RealArray]:
    """The edges of `cells` from a marked vertex to an unmarked one, and their lengths, longest first."""
    edges = edges_of(cells).reshape(-1, 2)
    edges = edges[group_rows(edges)[1]]
    edges = edges[marked[edges].sum(axis=1) == 1]
    edges = np.where(marked[edges[:, :1]], edges, edges[:, ::-1])
    lengths = np.linalg.norm(mesh.vertices[edges[:, 0]] - mesh.vertices[edges[:, 1]], axis=1)
    rounded = np.round(np.log(lengths / mesh.domain.radius), _LENGTH_DIGITS)
    order = np.argsort(-rounded, kind="stable")
    return edges[order], lengths[order]


def _interfaces(mesh: Mesh, media: Sequence[int]) -> BoolArray:
    sides = np.asarray(media)[mesh.regions[mesh.facets.cells]]
    return (mesh.facets.cells[:, 1] >= 0) & (sides[:, 0] != sides[:, 1])


def sharp_vertices(mesh: Mesh, media: Sequence[int], crease: float = 0.0) -> IntArray:
    """The vertices where an interface has a kink or meets another. `media` numbers each region's."""
    return np.flatnonzero(_marked(mesh, _sharp_ridges(mesh, media, crease)))


def _sharp_ridges(mesh: Mesh, media: Sequence[int], crease: float) -> IntArray:
    """The edges of a 3D mesh along those kinks, or the vertices of a plane one. Some stand twice."""
    vertices, cells, opposite = (part[_interfaces(mesh, media)] for part in mesh.facets)
    if len(vertices) == 0:
        return np.empty((0, mesh.dimension - 1), dtype=int)
    side = np.asarray(media)[mesh.regions[cells]].argmin(axis=1)[:, None]
    cells, opposite = (np.take_along_axis(x, side, 1)[:, 0] for x in (cells, opposite))
    ridges, normals = mesh.ridge_normals(vertices, cells, opposite)
    numbers, first = group_rows(mesh.keys(ridges))
    cosines = (normals * normals[first[numbers]]).sum(axis=1)
    # A cusp, as under a rounded edge, is no kink: its cells are thin already.
    least = max(crease, SMOOTH_ANGLE)
    sharp = (-np.cos(SMOOTH_ANGLE) < cosines) & (cosines < np.cos(least))
    for flat in mesh.domain.flat_sides:
        # There a surface meets its own mirror image.
        on_side = mesh.on_side(mesh.vertices, flat)[ridges].all(axis=1)
        sharp |= on_side & (np.abs(normals[:, flat.axis]) > least / 2)
    return ridges[sharp]


def grade_towards(mesh: Mesh, vertices: IntArray, layers: int, ratio: float = EDGE_RATIO) -> Mesh:
    """Cut `layers` ever thinner layers around these vertices, and along the edges between them."""
    for _ in range(layers if len(vertices) else 0):
        edges, _ = _spokes(mesh, _marked(mesh, vertices), mesh.cells)
        mesh = split_edges(mesh, edges, np.full(len(edges), ratio))
    return mesh


def line_edges(mesh: Mesh, media: Sequence[int], crease: float, vertices: IntArray) -> Mesh:
    """Cut one thin layer around some sharp vertices. Its cells stay long along the sharp edges."""
    if mesh.dimension == 2 or not len(vertices):
        return grade_towards(mesh, vertices, 1)
    ridges = _sharp_ridges(mesh, media, crease)
    edges = edges_of(mesh.cells).reshape(-1, 2)
    edges = edges[_marked(mesh, ridges)[edges].all(axis=1) & _marked(mesh, vertices)[edges].any(axis=1)]
    # An edge from one sharp edge to another needs a layer at each of its ends.
    first = group_rows(mesh.keys(np.vstack([np.sort(ridges), edges])))[1]
    chords = edges[first[first >= len(ridges)] - len(ridges)]
    is_sharp = _marked(mesh, ridges)
    mesh = split_edges(mesh, chords, np.full(len(chords), 0.5))
    spokes, _ = _spokes(mesh, _marked(mesh, vertices), mesh.cells)
    spokes = spokes[~np.isin(spokes[:, 1], np.flatnonzero(is_sharp))]
    return split_edges(mesh, spokes, np.full(len(spokes), EDGE_RATIO))


def line_surfaces(mesh: Mesh, media: Sequence[int], layers: Sequence[int]) -> Mesh:
    """Cut `layers` thin layers on both sides of the surface of each region."""
    for layer in range(max(layers)):
        sides = np.asarray(layers)[mesh.regions[mesh.facets.cells]].max(axis=1)
        surface = mesh.facets.vertices[_interfaces(mesh, media) & (sides > layer)]
        edges, _ = _spokes(mesh, _marked(mesh, surface), mesh.cells)
        mesh = split_edges(mesh, edges, np.full(len(edges), _LINING_RATIO))
    return mesh


def grade_skin(mesh: Mesh, media: Sequence[int], thickness: Sequence[float]) -> Mesh:
    """Cut layers under the surface of each region, until the first is no thicker than its `thickness`."""
    for medium, limit in dict(zip(media, thickness, strict=True)).items():
        if not np.isfinite(limit):
            continue
        surface = mesh.facets.vertices[_interfaces(mesh, media)]
        depths = np.where(_marked(mesh, surface), 0, np.inf)
        while True:
            inside = np.asarray(media)[mesh.regions] == medium
            edges, lengths = _spokes(mesh, depths == 0, mesh.cells[inside])
            # A vertex's shortest spoke stands for its depth. A slanting one would never grow short enough.
            np.minimum.at(depths, edges[:, 1], lengths)
            depths = mesh.spread(depths, np.minimum)
            edges = edges[depths[edges[:, 1]] > _SKIN_SLACK * limit]
            if len(edges) == 0:
                break
            edges, _ = _with_images(mesh, edges)
            fractions = np.maximum(limit / depths[edges[:, 1]], _LINING_RATIO)
            mesh = split_edges(mesh, edges, fractions)
            depths = np.concatenate([depths, fractions * depths[edges[:, 1]]])
    return mesh
