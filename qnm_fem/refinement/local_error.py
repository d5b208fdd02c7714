"""Where a solution's error lies, from small solves with the functions of the next order.

A star is the set of cells around one edge of a 3D mesh, or one vertex of a plane one. With r the residual
in the space of the next order, each star solves T z = r on its own unknowns, and zᵀ r is its share of the
error. A star holds its unknowns in use as well as the new ones, since those alone cannot form a gradient.

Where T has two sides, the share is zᵀ s, with s the residual of the left eigenvector. A star on a periodic
wall is one of the endless mesh: the cells at the opposite wall join it, with the Bloch phase of their move.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray
from geometry.simplex.row_groups import group_rows
from qnm_fem.bloch.condition import phases_of
from qnm_fem.bloch.translates import translates
from qnm_fem.fem.space import Space
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.parallel.threads import allowed_threads
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.cell_terms import CellTerms, cell_terms

_ENTRIES_AT_ONCE = 15_000_000
"""Of the stars' matrices. A choice: a quarter of a gigabyte, and few cells are visited twice."""
_SHARED_SHIFT = 0.3
"""Fields share the stars' matrices within this share of their distance from 0 and from a series' limit."""
_LEAST_SHARED = 20_000
"""The stars of fewer unknowns take too little time to share among threads."""
_PADDING = 6
"""Stars are padded to a multiple of this size, so that few batches of one size hold them all."""
_FARTHEST_SHIFT = 4
"""More lattice vectors than lie between any unknown of a star and its original."""


class Stars(NamedTuple):
    """The stars of a space's whole mesh, with the PML."""

    of_cells: IntArray
    """The stars that each cell belongs to."""
    vertices: IntArray
    """Those at the middle of each star."""
    shifts: IntArray
    """The lattice vectors from those vertices to where each cell has them: (cells, its stars, vectors)."""

    @classmethod
    def of(cls, space: Space) -> "Stars":
        cells = space.whole.cells
        middles = cells[:, _middles(space)].reshape(-1, space.mesh.dimension - 1)
        shifts = np.zeros((len(middles), 0), dtype=int)
        if space.whole.ties is not None:
            originals, shifts = translates(space.whole, middles)
            middles = middles[originals]
        numbers, first = group_rows(middles)
        numbers = numbers.reshape(len(cells), -1)
        return cls(numbers, middles[first], shifts.reshape(*numbers.shape, shifts.shape[1]))


class Residuals(NamedTuple):
    """Fields, each with its own frequency and perhaps a source."""

    energies: ComplexArray
    vectors: ComplexArray
    shifts: ComplexArray
    """For each field, a frequency near its own at which the stars are solved. Few should differ."""
    loads: ComplexArray | None = None
    """In the space of the next order."""
    left: ComplexArray | None = None
    """The left eigenvectors, if they are not `vectors`."""


def centres_of(energies: ComplexArray, limits: Sequence[complex] = ()) -> ComplexArray:
    """For each energy, one near it that as many others as possible share. Sharp lines choose first."""
    scales = np.abs(energies[:, None] - np.array([0, *limits])).min(axis=1)
    centres = np.full(len(energies), np.nan, dtype=complex)
    for index in np.argsort(np.abs(energies.imag)):
        if np.isnan(centres[index]):
            near = np.abs(energies - energies[index]) < _SHARED_SHIFT * scales
            centres[near & np.isnan(centres)] = energies[index]
    return centres


def _middles(space: Space) -> list[tuple[int, ...]]:
    dimension = space.mesh.dimension
    return list(combinations(range(dimension + 1), dimension - 1))


def star_errors(
    space: Space, rich: Space, stars: Stars, resonator: Resonator, fields: Residuals, ranks: Ranks
) -> ComplexArray:
    """rᵀ T⁻¹ r for each star and field. `rich` is the fields' space, raised by one order."""
    errors = np.zeros((len(stars.vertices), len(fields.energies)), dtype=complex)
    shifts, group = np.unique(fields.shifts, return_inverse=True)
    threads = allowed_threads(ranks.size) if rich.size >= _LEAST_SHARED else 1
    sides = [fields.vectors] if fields.left is None else [fields.vectors, fields.left]

    def raised(vectors: ComplexArray, part: CellTerms) -> ComplexArray:
        local = np.zeros((len(part.cells), len(part.functions), len(group)), dtype=complex)
        in_use = space.in_cells(vectors, part.cells)[:, space.element.orders < part.order]
        local[:, rich.element.orders[part.functions] < part.order] = in_use
        return local

    def estimate(chosen: IntArray) -> None:
        systems = _StarSystems(rich, stars, chosen, group, space.bloch_at(fields.energies), len(sides))
        for part in cell_terms(rich, resonator, systems.cells):
            residuals = [-part.times(fields.energies, raised(x, part), i == 1) for i, x in enumerate(sides)]
            for index, shift in enumerate(shifts):
                systems.add(part, index, shift, [x[..., group == index] for x in residuals], fields.loads)
        errors[chosen] = systems.solve(fields.loads)

    chunks = _chunks(ranks, threads, rich, stars, len(shifts)) if len(shifts) else ()
    with ThreadPoolExecutor(threads) as pool:
        list((pool.map if threads > 1 else map)(estimate, chunks))
    return ranks.total(errors)


def _chunks(ranks: Ranks, threads: int, rich: Space, stars: Stars, copies: int) -> Iterator[IntArray]:
    """This rank's stars, in slices across the longest side of the mesh."""
    places = rich.whole.vertices.real[stars.vertices].mean(axis=1)
    along = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
    # The facets of a star have about as many unknowns as one of its cells.
    functions = (rich.numbering.dofs >= 0).sum(axis=1)
    sizes = np.zeros(len(along))
    np.maximum.at(sizes, stars.of_cells, functions[:, None])
    work = np.cumsum(sizes[along] ** 2)
    workers = ranks.size * threads
    count = workers * int(copies * work[-1] / _ENTRIES_AT_ONCE / workers + 1)
    chunks = np.split(along, np.searchsorted(work, work[-1] * np.arange(1, count) / count))
    return (chunk for chunk in chunks[ranks.rank :: ranks.size] if len(chunk))


class _StarSystems:
    """The matrices and residuals of some stars, with the interiors of their cells condensed."""

    def __init__(
        self, rich: Space, stars: Stars, chosen: IntArray, group: IntArray, bloch: ComplexArray, sides: int
    ) -> None:
        """Field k is solved with the matrices of `group[k]`, and has the Bloch vector `bloch[:, k]`."""
        self.bloch, self._shifts = bloch, stars.shifts
        self.rich, self.group, self.count = rich, group, len(chosen)
        numbers = np.full(len(stars.vertices), -1)
        numbers[chosen] = np.arange(len(chosen))
        self.star = numbers[stars.of_cells]
        self.cells = np.flatnonzero((self.star >= 0).any(axis=1))
        self._rows = np.full(len(self.star), -1)
        self._rows[self.cells] = np.arange(len(self.cells))

        element = rich.element
        entity = np.repeat(np.arange(len(element.entities)), element.counts)
        self._is_interior = entity == len(element.entities) - 1
        holds = np.array([[set(middle) <= set(x) for x in element.entities] for middle in _middles(rich)])
        # For each star of a cell, the cell's functions that belong to it, those of low order first.
        self._functions = np.array([np.flatnonzero(row[entity] & ~self._is_interior) for row in holds])
        self._functions = self._functions[:, np.argsort(element.orders[self._functions[0]], kind="stable")]

        dofs = rich.numbering.dofs[self.cells][:, self._functions]
        star = np.broadcast_to(self.star[self.cells][..., None], dofs.shape)
        used = (dofs >= 0) & (star >= 0)
        # In the endless mesh, an unknown is known by its original and by its shift from that.
        originals, shifts = rich.numbering.ties.for_all(rich.size)
        moves = shifts[dofs[used]] - stars.shifts[self.cells][np.nonzero(used)[:2]]
        keys = star[used] * rich.size + originals[dofs[used]]
        for column in moves.T:
            keys = keys * 2 * _FARTHEST_SHIFT + column + _FARTHEST_SHIFT
        keys, seen, inverse = np.unique(keys, return_index=True, return_inverse=True)
        owners, self._dofs, self._moves = star[used][seen], originals[dofs[used][seen]], moves[seen]
        sizes = np.bincount(owners, minlength=len(chosen))
        within = np.arange(len(keys)) - (np.cumsum(sizes) - sizes)[owners]
        # One row more takes all that is not in use.
        self.sizes = (sizes // _PADDING + 1) * _PADDING
        self._places = (self.sizes[star] - 1).astype(np.int32)
        self._places[used] = within[inverse]
        self._used = used

        self._rising = np.argsort(self.sizes, kind="stable")
        self._first_entry, self._first_row = np.empty((2, len(chosen)), dtype=int)
        for first, lengths in ((self._first_entry, self.sizes**2), (self._first_row, self.sizes)):
            first[self._rising] = np.cumsum(lengths[self._rising]) - lengths[self._rising]
        self._own_rows = self._first_row[owners] + within
        self.matrices = np.zeros((group.max() + 1, int((self.sizes**2).sum())), dtype=complex)
        self.residuals = np.zeros((sides, int(self.sizes.sum()), len(group)), dtype=complex)
        self.interiors = np.zeros((len(chosen), len(group)), dtype=complex)

    def add(self, part: CellTerms, index: int, shift: complex, residuals: list[Any], loads: Any) -> None:
        """Add some cells, for the fields of one group. `residuals` has those of one side or of both."""
        columns = np.flatnonzero(self.group == index)
        inner = np.flatnonzero(self._is_interior[part.functions])
        outer = np.flatnonzero(~self._is_interior[part.functions])
        matrices, star = part.at(shift), self.star[part.cells]
        condensed, reduced = matrices[:, : len(outer), : len(outer)], [x[:, outer] for x in residuals]
        if len(inner):
            inward, outward = matrices[:, len(outer) :, : len(outer)], matrices[:, : len(outer), len(outer) :]
            sources = [x[:, inner] for x in residuals]
            if loads is not None:
                sources[0] += self.rich.in_cells(loads[:, columns], part.cells)[:, part.functions[inner]]
            inverse = np.linalg.inv(matrices[:, len(outer) :, len(outer) :])
            response, coupling = inverse @ sources[0], inverse @ inward
            condensed = condensed - outward @ coupling
            reduced[0] -= outward @ response
            if len(reduced) > 1:
                reduced[1] -= coupling.swapaxes(1, 2) @ sources[1]
            share = (sources[-1] * response).sum(axis=1) / star.shape[1]
            cell, slot = np.nonzero(star >= 0)
            np.add.at(self.interiors, (star[cell, slot, None], columns), share[cell])

        width = int((self.rich.element.orders[self._functions[0]] <= part.order).sum())
        for which, functions in enumerate(self._functions[:, :width]):
            mine = np.flatnonzero(star[:, which] >= 0)
            own, local = star[mine, which], np.searchsorted(part.functions, functions)
            places = self._places[self._rows[part.cells[mine]], which, :width]
            starts = self._first_entry[own, None] + places * self.sizes[own, None]
            block = condensed.take(local, axis=1).take(local, axis=2)
            block = block if len(mine) == len(star) else block[mine]
            target = self.matrices[index] if np.iscomplexobj(block) else self.matrices[index].real
            np.add.at(target, (starts[:, :, None] + places[:, None]).ravel(), block.ravel())
            rows = (self._first_row[own, None] + places)[..., None] * len(self.group) + columns
            shifts = self._shifts[part.cells[mine], which]
            for sums, side, sign in zip(self.residuals, reduced, (-1, 1), strict=False):
                values = side[mine][:, local]
                if shifts.any():
                    values = values * phases_of(sign * shifts, self.bloch[:, columns])[:, None]
                np.add.at(sums.ravel(), rows.ravel(), values.ravel())

    def _tied(self, loads: ComplexArray) -> ComplexArray:
        """The load on each unknown of the stars."""
        if not len((ties := self.rich.numbering.ties).copies):
            return loads[self._dofs]
        loads = loads.astype(complex)
        np.add.at(loads, ties.originals, loads[ties.copies] * phases_of(-ties.shifts, self.bloch))
        return loads[self._dofs] * phases_of(self._moves, self.bloch)

    def solve(self, loads: Any) -> ComplexArray:
        in_use = np.zeros(self.residuals.shape[1], dtype=bool)
        in_use[self._own_rows] = True
        if loads is not None:
            self.residuals[0, self._own_rows] += self._tied(loads)
        self.residuals[:, ~in_use] = 0
        errors = self.interiors
        for batch in _runs(self._rising, self.sizes):
            size, entry, row = self.sizes[batch[0]], self._first_entry[batch[0]], self._first_row[batch[0]]
            rows = slice(row, row + len(batch) * size)
            spare = np.nonzero(~in_use[rows].reshape(-1, size))
            for index, flat in enumerate(self.matrices):
                matrices = flat[entry : entry + len(batch) * size**2].reshape(-1, size, size)
                matrices[:, -1], matrices[:, :, -1] = 0, 0
                matrices[spare[0], spare[1], spare[1]] = 1
                columns = np.flatnonzero(self.group == index)
                sides = [x[rows, columns].reshape(len(batch), size, -1) for x in self.residuals]
                shares = sides[-1] * np.linalg.solve(matrices, sides[0])
                errors[batch[:, None], columns] += shares.sum(axis=1)
        return errors


def _runs(rising: IntArray, sizes: IntArray) -> Sequence[IntArray]:
    return np.split(rising, np.flatnonzero(np.diff(sizes[rising])) + 1)
