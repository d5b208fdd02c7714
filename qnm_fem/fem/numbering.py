"""The global numbers of the unknowns, and where each entry of a cell matrix goes."""

from functools import cached_property
from typing import Any

import numpy as np
import skfem
from skfem.assembly import Dofs

from geometry.arrays import BoolArray, IntArray
from geometry.mesh.mesh import Mesh
from geometry.simplex.row_groups import group_rows
from qnm_fem.bloch.condition import Ties
from qnm_fem.bloch.translates import translates
from qnm_fem.fem.elements import BasixElement
from qnm_fem.parallel.mpi import Ranks

_MOST_INT32_ENTRIES = 2**29
"""`Pattern.places` adds up to four numbers of about the pattern's size, and the sum must stay below 2³¹."""


def topology_of(mesh: Mesh) -> Any:
    """The scikit-fem mesh with the same vertices and cells. It knows nothing of their curves."""
    kind = skfem.MeshTri1 if mesh.dimension == 2 else skfem.MeshTet1
    return kind(np.ascontiguousarray(mesh.vertices.real.T), np.ascontiguousarray(mesh.cells.T))


class Numbering:
    """scikit-fem's unknowns, less those on electric walls, reordered so that neighbours stay close.

    The unknowns of one vertex, edge, facet or interior form a block of consecutive numbers.
    Opposite walls of a periodic mesh each have their own, and `ties` pairs them.
    """

    def __init__(
        self, mesh: Mesh, element: BasixElement, walls: IntArray, orders: IntArray, has_field: BoolArray
    ) -> None:
        """`walls` holds the vertices of the facets on which the tangential field is zero.

        `orders` has each cell's order. Where cells meet, the lowest holds. A cell in a conductor,
        where `has_field` is False, gets no unknowns.
        """
        topology = topology_of(mesh)
        dofs = Dofs(topology, element)
        self.orientation = mesh.orientation * mesh.orientation[0]
        """The sign of each cell's Jacobian, relative to the first cell's."""
        numbers = group_rows(np.vstack([np.sort(topology.facets.T), walls]))[0]
        facets = np.flatnonzero(np.isin(numbers[: topology.nfacets], numbers[topology.nfacets :]))
        fixed = dofs.get_facet_dofs(facets).flatten()

        self.local_counts = element.counts[element.counts > 0]
        local_starts = np.cumsum(self.local_counts) - self.local_counts
        leaders = dofs.element_dofs.T[:, local_starts]
        # Each block is known by its first unknown, and keeps what the lowest order around it allows.
        own = np.add.reduceat(element.orders <= orders[:, None], local_starts, axis=1, dtype=int)
        kept = np.full(dofs.N, element.size)
        np.minimum.at(kept, leaders[has_field], own[has_field])
        kept[fixed] = 0
        originals, shifts = _across_walls(mesh, element, leaders, dofs.N)
        if mesh.ties is not None:
            # What lies in a conductor on one side of a wall is the conductor's surface on the other.
            kept[np.setdiff1d(leaders, leaders[has_field])] = 0
            np.minimum.at(kept, originals, kept.copy())
            kept = kept[originals]
        free = (kept[leaders] > 0) & has_field[:, None]
        # Blocks are numbered as a sweep through the cells, from the bottom up, first meets them.
        heights = mesh.vertices.real[mesh.cells, -1].sum(axis=1)
        sweep = np.argsort(heights, kind="stable")
        _, first, inverse = np.unique(leaders[sweep][free[sweep]], return_index=True, return_inverse=True)
        swept = np.full(leaders.shape, -1)
        swept[free[sweep]] = np.argsort(np.argsort(first))[inverse]
        self.blocks = swept[np.argsort(sweep)]
        """Each cell's blocks, −1 on a wall."""
        self.counts = np.zeros(len(first), dtype=int)
        self.counts[self.blocks[free]] = kept[leaders][free]
        self.starts = np.concatenate([[0], np.cumsum(self.counts)])
        self.size = int(self.starts[-1])
        self.local_block = np.repeat(np.arange(len(self.local_counts)), self.local_counts)
        within = _ranges(np.zeros_like(self.local_counts), self.local_counts)
        blocks = self.blocks[:, self.local_block]
        used = (within < kept[leaders][:, self.local_block]) & has_field[:, None]
        self.dofs = np.where(used, self.starts[blocks] + within, -1).astype(np.int32)
        """Each cell's unknowns, −1 on a wall or above the order."""
        self._patterns: dict[tuple[int, int], Pattern] = {}

        starts = np.zeros(dofs.N, dtype=int)
        starts[leaders[free]] = self.starts[self.blocks[free]]
        copies = np.flatnonzero((originals != np.arange(dofs.N)) & (kept > 0))
        pairs = (_ranges(starts[x], kept[copies]) for x in (copies, originals[copies]))
        self.ties = Ties(next(pairs), next(pairs), np.repeat(shifts[copies], kept[copies], axis=0))

    def pattern(self, ranks: Ranks) -> "Pattern":
        if (key := (ranks.rank, ranks.size)) not in self._patterns:
            self._patterns[key] = Pattern(self, ranks)
        return self._patterns[key]

    def forget_patterns(self) -> None:
        """A mode keeps its numbering alive, and the patterns are most of that memory."""
        self._patterns.clear()


def _across_walls(mesh: Mesh, element: BasixElement, leaders: IntArray, count: int) -> tuple[Any, Any]:
    """For the first unknown of each block, that of its original, and the shift from there."""
    originals = np.arange(count)
    if mesh.ties is None:
        return originals, np.zeros((count, 0), dtype=int)
    shifts = np.zeros((count, mesh.ties.shifts.shape[1]), dtype=int)
    entities = [sorted(entity) for entity, n in zip(element.entities, element.counts, strict=True) if n]
    for size in {len(entity) for entity in entities} - {mesh.dimension + 1}:
        alike = [i for i, entity in enumerate(entities) if len(entity) == size]
        own = leaders[:, alike].ravel()
        first, shifts[own] = translates(mesh, mesh.cells[:, [entities[i] for i in alike]].reshape(-1, size))
        originals[own] = own[first]
    return originals, shifts


def _ranges(starts: IntArray, counts: IntArray) -> IntArray:
    """arange(start, start + count) for each pair, end to end."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


class Pattern:
    """One rank's rows of the upper triangle that all matrices of a space share, as compressed rows.

    It is worked out block by block. Sorting the single entries, as a general assembly must, would
    take longer than computing them.
    """

    def __init__(self, numbering: Numbering, ranks: Ranks) -> None:
        self.numbering, self.ranks = numbering, ranks
        starts, counts = numbering.starts, numbering.counts
        even_share = numbering.size * (ranks.rank + np.arange(2)) / ranks.size
        first, last = np.searchsorted(starts, even_share)
        self.rows = slice(int(starts[first]), int(starts[last]))
        self.cells = np.flatnonzero(((numbering.blocks >= first) & (numbering.blocks < last)).any(axis=1))

        a, b = np.triu_indices(numbering.blocks.shape[1])
        blocks = numbering.blocks
        low, high = np.minimum(blocks[:, a], blocks[:, b]), np.maximum(blocks[:, a], blocks[:, b])
        mine = (low >= first) & (low < last)
        keys, pair = np.unique(low[mine] * len(counts) + high[mine], return_inverse=True)
        row, column = np.divmod(keys, len(counts))
        before = np.concatenate([[0], np.cumsum(counts[column])])
        row_begins = before[np.searchsorted(row, np.arange(first, last + 1))]

        within = _ranges(np.zeros(last - first, dtype=int), counts[first:last])
        lengths = np.repeat(np.diff(row_begins), counts[first:last]) - within
        self.size = int(lengths.sum())
        index = np.int32 if self.size < _MOST_INT32_ENTRIES else np.int64
        self.indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(index)
        self._listing = _ranges(starts[column], counts[column]).astype(np.int32)
        self._listed_from = np.repeat(row_begins[:-1], counts[first:last]) + within

        # An entry's place is _row_base[row] + column + _shift[cell, pair of blocks].
        self._row_base = np.zeros(numbering.size + 1, dtype=index)
        self._row_base[-1] = self.size + numbering.size + 1
        self._row_base[self.rows] = self.indptr[:-1] - within
        self._shift = np.full(low.shape, self.size + 1, dtype=index)
        self._shift[mine] = (before[:-1] - row_begins[row - first] - starts[column])[pair]
        self._pairs = np.zeros((blocks.shape[1],) * 2, dtype=int)
        self._pairs[a, b] = np.arange(len(a))

    @cached_property
    def indices(self) -> IntArray:
        return self._listing[_ranges(self._listed_from, np.diff(self.indptr))].astype(self.indptr.dtype)

    @cached_property
    def _keys(self) -> IntArray:
        """Each entry's index in the flattened matrix. These rise."""
        rows = np.repeat(np.arange(self.rows.start, self.rows.stop, dtype=np.int64), np.diff(self.indptr))
        return rows * self.numbering.size + self.indices

    def find(self, rows: IntArray, columns: IntArray) -> IntArray:
        """The places of single entries, which must be among this rank's."""
        return np.searchsorted(self._keys, rows.astype(np.int64) * self.numbering.size + columns)

    def to_owners(self, rows: IntArray, *others: Any) -> list[Any]:
        """Of the entries that all ranks give, those in this rank's rows."""
        if not (comm := self.ranks.comm):
            return [rows, *others]
        owners = np.searchsorted(comm.allgather(self.rows.stop), rows, side="right")
        received = comm.alltoall([[x[owners == rank] for x in (rows, *others)] for rank in range(comm.size)])
        return [np.concatenate(parts) for parts in zip(*received, strict=True)]

    def places(self, cells: IntArray, functions: Any = slice(None)) -> Any:
        """Where the upper triangles of these cells' matrices go. What is in no row here goes to `size`."""
        dofs, blocks = self.numbering.dofs[cells][:, functions], self.numbering.local_block[functions]
        a, b = np.triu_indices(len(blocks))
        i, j = dofs.take(a, axis=1), dofs.take(b, axis=1)
        places = self._row_base.take(np.minimum(i, j), mode="wrap") + np.maximum(i, j)
        places += self._shift[cells].take(self._pairs[blocks[a], blocks[b]], axis=1)
        return np.minimum(places, self.size, out=places)
