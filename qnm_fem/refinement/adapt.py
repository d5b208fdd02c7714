"""Refine a space where its stars ask for it: by order, by layers at a sharp edge, or by smaller cells."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.mesh.grading import edges_of, grade_towards, line_edges, split_edges
from geometry.mesh.locate import locate
from geometry.mesh.mesh import Mesh
from geometry.simplex.row_groups import group_rows
from qnm_fem.fem.space import Space
from qnm_fem.refinement.local_error import Stars

_THINNEST = 1e-9
"""Of the domain's radius. Rounding errors would spoil a thinner layer."""
CONTACT_RATIO = 0.5
"""Where a rounded body touches another, the field is finite but rough. It needs small cells, not thin."""
_SLOW_GAIN = 3.5
"""Of one order. A smooth field gains 7 or more, and the wedge under a rounded cube about 2."""
_LARGE = 3.0
"""Times the mean share. A small share may rise by chance when its neighbours' fall."""
_GRAZING_SHARE = 0.3
"""Of the depth of a lattice's PML: the least that one more layer adds. A choice."""
_LONG_EDGE = 0.75
"""Of a cell's longest edge. Halving all that are longer keeps thin cells thin, and makes fat ones smaller."""

_LONGEST = 2.5
"""The longest edge of a cell, over the size asked there. A choice, which most of Gmsh's cells meet."""


class Cutting(NamedTuple):
    """What a plan says on how cells are cut."""

    top_order: int
    media: Sequence[int]
    crease: float


def star_orders(space: Space, stars: Stars) -> IntArray:
    """The lowest order in each star, which is that of its middle."""
    orders = np.full(len(stars.vertices), space.order)
    np.minimum.at(orders, stars.of_cells, space.cell_orders[:, None])
    return orders


def slow_stars(
    before: Space, old: Stars, old_shares: RealArray, space: Space, stars: Stars, shares: RealArray
) -> BoolArray:
    """Those of the physical cells whose share fell little when their order rose. The field is rough there."""
    count = len(before.mesh.vertices)
    numbers = group_rows(np.vstack([old.vertices, stars.vertices]))[0]
    earlier = np.full(numbers.max() + 1, -1)
    earlier[numbers[: len(old.vertices)]] = np.arange(len(old.vertices))
    same = earlier[numbers[len(old.vertices) :]]
    rise = star_orders(space, stars) - star_orders(before, old)[same]
    is_known = (same >= 0) & (stars.vertices < count).all(axis=1) & (rise > 0)
    return (
        is_known
        & (shares * _SLOW_GAIN ** np.maximum(rise, 0) > old_shares[same])
        & (shares > _LARGE * shares.mean())
    )


def star_costs(space: Space, stars: Stars) -> RealArray:
    """About how many unknowns one more order adds to each star."""
    return (star_orders(space, stars) + 1.0) ** (space.mesh.dimension - 1)


def junctions(mesh: Mesh, media: Sequence[int]) -> IntArray:
    """The vertices at which three media meet, as where a rounded body touches a layer."""
    own = np.asarray(media)[mesh.regions]
    counts = np.zeros(len(mesh.vertices), dtype=int)
    for medium in np.unique(own):
        counts += mesh.spread(np.isin(np.arange(len(counts)), mesh.cells[own == medium]))
    return np.flatnonzero(counts >= 3)


def refined(
    space: Space, stars: Stars, steps: IntArray, sharp: IntArray, contacts: IntArray, rules: Cutting
) -> Space:
    """Each star gets its `steps` as further orders. At a `sharp` vertex they are layers of cells too, and
    at one of the `contacts` they halve the cells once."""
    mesh, top_order = space.mesh, rules.top_order
    layers = np.zeros(len(space.whole.vertices), dtype=int)
    np.maximum.at(layers, stars.vertices, steps[:, None])
    layers = mesh.spread(layers[: len(mesh.vertices)])
    layers[mesh.cells[_thinness(mesh) < _THINNEST]] = 0
    layers = mesh.spread(layers, np.minimum)

    contacts = np.setdiff1d(contacts[layers[contacts] > 0], sharp)
    layers *= np.isin(np.arange(len(layers)), sharp)

    wanted = (star_orders(space, stars) + steps)[stars.of_cells].max(axis=1)
    before, after = (_by_layer(space, x) for x in (space.cell_orders, np.maximum(space.cell_orders, wanted)))
    # A cell's own number stands in for its region, so that its pieces know their parent.
    cut = replace(mesh, regions=np.arange(len(mesh.cells)))
    media = np.asarray(rules.media)[mesh.regions].tolist()
    cut = grade_towards(cut, contacts, 1, CONTACT_RATIO)
    for layer in range(layers.max(initial=0)):
        cut = line_edges(cut, media, rules.crease, np.flatnonzero(layers > layer))
    # A higher order gains little in the cells that touch the edge, and the layers have made them small.
    is_innermost = np.isin(cut.cells, np.union1d(np.flatnonzero(layers), contacts)).any(axis=1)
    is_spent = ((after > top_order) & (before >= top_order)).any(axis=0)
    orders = np.minimum(after, np.maximum(before, top_order))[:, cut.regions]
    # In 3D the layers are so many cells that their order waits until their own error asks for more.
    is_layered = np.isin(mesh.cells, np.flatnonzero(layers)).any(axis=1)[cut.regions] & (mesh.dimension == 3)
    is_kept = is_innermost | is_layered
    orders[0, is_kept] = before[0, cut.regions[is_kept]]

    parents = cut.regions
    cut = _halved(replace(cut, regions=np.arange(len(cut.cells))), is_spent[parents] & ~is_kept)
    orders, parents = orders[:, cut.regions], parents[cut.regions]
    new = mesh if len(parents) == len(mesh.cells) else replace(cut, regions=mesh.regions[parents])
    return space.with_orders(_by_cell(new, orders), mesh=new)


def refined_at(mesh: Mesh, point: RealArray, size: float, growth: float) -> Mesh:
    """With cells of about `size` at a point, and larger by `growth` times their distance from it.

    A mesher samples its sizes only at the vertices that it makes, so a long cell may pass over the point.
    """
    while True:
        edges, lengths = _edges(mesh)
        start, end = mesh.vertices[edges[..., 0]], mesh.vertices[edges[..., 1]]
        along = np.clip(((point - start) * (end - start)).sum(axis=-1) / lengths**2, 0, 1)
        distances = np.linalg.norm(start + along[..., None] * (end - start) - point, axis=-1).min(axis=1)
        distances[np.arange(len(distances)) == locate(mesh, point[None])[0]] = 0
        is_long = lengths.max(axis=1) > _LONGEST * (size + growth * distances)
        if not is_long.any():
            return mesh
        mesh = _halved(mesh, is_long)


def deepened(space: Space) -> Space:
    """With one more layer of the PML, like its last."""
    if not len(depths := space.depths):
        return space
    last = depths[-1] - (depths[-2] if len(depths) > 1 else 0)
    if space.mesh.domain.lattice:
        # What is left at its end is an order that grazes, and decays over lengths like all of the PML.
        last *= max(_GRAZING_SHARE * abs(depths[-1] / last), 1)
    orders = _by_layer(space, space.cell_orders)
    return space.with_orders(
        _by_cell(space.mesh, np.vstack([orders, orders[-1]])), depths=np.append(depths, depths[-1] + last)
    )


def _under_pml(mesh: Mesh) -> IntArray:
    """For each cell of one layer of the PML, the physical cell from which it grows."""
    return np.tile(mesh.facets.cells[mesh.outer, 0], mesh.dimension)


def _by_layer(space: Space, orders: IntArray) -> IntArray:
    """From the cells of the whole mesh to (layers + 1, physical cells): each cell, then the PML above it."""
    count = len(space.mesh.cells)
    table = np.ones((1 + len(space.depths), count), dtype=int)
    table[0] = orders[:count]
    for row, layer in zip(table[1:], np.split(orders[count:], len(space.depths) or 1), strict=False):
        np.maximum.at(row, _under_pml(space.mesh), layer)
    return table


def _by_cell(mesh: Mesh, table: IntArray) -> IntArray:
    """The inverse of `_by_layer`."""
    return np.concatenate([table[0], table[1:, _under_pml(mesh)].ravel()])


def _edges(mesh: Mesh) -> tuple[IntArray, RealArray]:
    """Those of each cell, and their lengths."""
    edges = edges_of(mesh.cells)
    return edges, np.linalg.norm(mesh.vertices[edges[..., 0]] - mesh.vertices[edges[..., 1]], axis=-1)


def _thinness(mesh: Mesh) -> RealArray:
    return _edges(mesh)[1].min(axis=1) / mesh.domain.radius


def _halved(mesh: Mesh, which: BoolArray) -> Mesh:
    if not which.any():
        return mesh
    edges, lengths = (x[which] for x in _edges(mesh))
    long = lengths >= _LONG_EDGE * lengths.max(axis=1, keepdims=True)
    edges, lengths = edges[long], lengths[long]
    first = group_rows(edges)[1]
    longest_first = first[np.argsort(-lengths[first], kind="stable")]
    return split_edges(mesh, edges[longest_first], np.full(len(first), 0.5))
