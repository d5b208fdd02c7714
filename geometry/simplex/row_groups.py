"""Number the rows of a table by what they have in common."""

import numpy as np

from geometry.arrays import IntArray


def group_rows(rows: IntArray) -> tuple[IntArray, IntArray]:
    """A number for each row that equal rows share, and the first row with each number."""
    order = np.lexsort(rows.T[::-1])
    starts = np.ones(len(rows), dtype=bool)
    starts[1:] = (np.diff(rows[order], axis=0) != 0).any(axis=1)
    numbers = np.empty(len(rows), dtype=int)
    numbers[order] = np.cumsum(starts) - 1
    return numbers, order[starts]


def components(keys: IntArray) -> IntArray:
    """A number for each row, shared by all rows that a chain of common keys joins."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    rows, count = np.repeat(np.arange(len(keys)), keys.shape[1]), len(keys) + keys.max() + 1
    graph = sparse.coo_array((np.ones(keys.size), (rows, len(keys) + keys.ravel())), (count, count))
    return np.unique(connected_components(graph, directed=False)[1][: len(keys)], return_inverse=True)[1]


def loops(sides: IntArray) -> list[list[int]]:
    """The closed chains that directed pairs of vertices form. None passes a vertex twice."""
    onward: dict[int, list[int]] = {}
    for start, end in sides.tolist():
        onward.setdefault(start, []).append(end)
    found = []
    for start in onward:
        chain = [start]
        while onward[chain[-1]]:
            vertex = onward[chain[-1]].pop()
            if vertex in chain:
                found.append(chain[chain.index(vertex) :])
                del chain[chain.index(vertex) :]
            chain.append(vertex)
    return found
