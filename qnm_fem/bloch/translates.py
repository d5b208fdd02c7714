"""Which vertices, edges and facets of a periodic mesh are the same but for a lattice vector."""

import numpy as np

from geometry.arrays import IntArray
from geometry.mesh.mesh import Mesh
from geometry.simplex.row_groups import group_rows


def translates(mesh: Mesh, entities: IntArray) -> tuple[IntArray, IntArray]:
    """For each row of rising vertices, the first row that is the same in the endless mesh, and how many of
    each lattice vector lead from that row to this one. Rows that are off the walls stand for themselves."""
    assert mesh.ties is not None
    original, shifts = mesh.ties.original, mesh.ties.shifts
    first, steps = np.arange(len(entities)), np.zeros((len(entities), shifts.shape[1]), dtype=int)
    rows = np.flatnonzero((np.bincount(original)[original] > 1)[entities].all(axis=1))
    if not len(rows):
        return first, steps

    def groups(vertices: IntArray) -> tuple[IntArray, IntArray]:
        spans = (shifts[vertices] - shifts[vertices[:, :1]]).reshape(len(vertices), -1)
        return group_rows(np.hstack([original[vertices], spans]))

    vertices = entities[rows]
    numbers, leaders = groups(vertices)
    ranks = group_rows(np.column_stack([original, shifts]))[0]
    if len(groups(np.take_along_axis(vertices, np.argsort(ranks[vertices]), axis=1))[1]) != len(leaders):
        raise ValueError("The vertices of a wall's facet must rise in the same order as those of its image.")
    first[rows] = rows[leaders[numbers]]
    steps[rows] = shifts[vertices[:, 0]] - shifts[entities[first[rows], 0]]
    return first, steps
