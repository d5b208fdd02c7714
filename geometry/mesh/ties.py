"""Which vertices, edges and facets of a periodic mesh are images of each other."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import BoolArray, IntArray
from geometry.errors import MeshError
from geometry.scene.unit_cell import UnitCell
from geometry.simplex.row_groups import group_rows

ON_WALL = 1e-10
"""How near to a wall a point on it lies, in periods. Chosen to allow only rounding."""
_ALIKE = 1e-7
"""How far a vertex may lie from its image's place, over the cell's size. Chosen far below any edge."""


class Ties(NamedTuple):
    """Vertex v lies at vertex `original[v]` plus `shifts[v]` times the vectors of the lattice.

    The vertices of an edge or a facet rise in the same order as those of its images.
    """

    original: IntArray
    shifts: IntArray

    def keys(self, rows: IntArray) -> IntArray:
        """For simplices whose vertices rise along each row: rows that are equal for images."""
        apart = self.shifts[rows[:, 1:]] - self.shifts[rows[:, :1]]
        return np.hstack([self.original[rows], apart.reshape(len(rows), apart.shape[1] * apart.shape[2])])

    def spread(self, values: Any, combine: np.ufunc = np.maximum) -> Any:
        """Values at the vertices, made the same at all images."""
        joined = values.copy()
        combine.at(joined, self.original, values)
        return joined[self.original]

    @property
    def ranks(self) -> IntArray:
        """New numbers for the vertices, by which images follow each other."""
        return np.argsort(np.lexsort((*self.shifts.T, self.original)))


def on_walls(cell: UnitCell, points: Any, facets: IntArray) -> BoolArray:
    """Which facets lie on the lower and on the upper wall of each tied edge: (edges, 2, facets)."""
    fractions = cell.fractions(points)[:, cell.tied_edges].T
    is_on = np.abs(fractions[:, None] - np.array([[-0.5], [0.5]])) <= ON_WALL
    return np.asarray(is_on[:, :, facets].all(axis=-1))


def ties_of(cell: UnitCell, points: Any, facets: IntArray) -> Ties:
    """Of the vertices at `points`, which are complex in a PML. `facets` are those of the boundary."""
    original, shifts = np.arange(len(points)), np.zeros((len(points), len(cell.lattice)), dtype=int)
    for edge, walls in zip(cell.tied_edges, on_walls(cell, points, facets), strict=True):
        lower, upper = (np.unique(facets[wall]) for wall in walls)
        way = cell.coordinates.vectors_from_space(cell.grid.edges[edge])
        known, sought = (np.hstack([x.real, x.imag]) for x in (points[lower] + way, points[upper]))
        misses, nearest = cKDTree(known).query(sought)
        is_one_to_one = len(lower) == len(upper) == len(np.unique(nearest))
        if not is_one_to_one or misses.max() > _ALIKE * cell.grid.lengths.max():
            raise MeshError(
                "The meshes of opposite walls of the cell differ. Look for a body that just touches "
                "its own copy, and overlap the two or part them a little."
            )
        image = np.arange(len(points))
        image[upper] = lower[nearest]
        shifts[image[original] != original] += cell.grid.steps[edge]
        original = image[original]
    return Ties(original, shifts)


def with_images(ties: Ties, walls: IntArray, edges: IntArray) -> tuple[IntArray, IntArray]:
    """Directed edges in their order, each followed by its images on the facets `walls`, and none twice.

    Also gives the row of `edges` that each stands for.
    """
    on_wall = walls[:, list(combinations(range(walls.shape[1]), 2))].reshape(-1, 2)
    rising = np.vstack([np.sort(edges), on_wall])
    rising = rising[np.sort(group_rows(rising)[1])]
    numbers, first = group_rows(ties.keys(np.vstack([np.sort(edges), rising])))
    source = first[numbers[len(edges) :]]
    chosen = np.flatnonzero(source < len(edges))
    chosen = chosen[np.argsort(source[chosen], kind="stable")]
    rising, source = rising[chosen], source[chosen]
    return np.where(edges[source, :1] < edges[source, 1:], rising, rising[:, ::-1]), source
