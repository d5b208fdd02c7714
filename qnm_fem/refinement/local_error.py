"""Where a solution's error lies, from small solves with the functions of the next order.

A star is the set of cells around one edge of a 3D mesh, or one vertex of a plane one. With r the residual
in the space of the next order, each star solves T z = r on its own unknowns, and zᵀ r is its share of the
error. A star holds its unknowns in use as well as the new ones, since those alone cannot form a gradient.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray
from geometry.simplex.row_groups import group_rows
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


class Stars(NamedTuple):
    """The stars of a space's whole mesh, with the PML."""

    of_cells: IntArray
    """The stars that each cell belongs to."""
    vertices: IntArray
    """Those at the middle of each star."""

    @classmethod
    def of(cls, space: Space) -> "Stars":
        cells = space.whole.cells
        middles = cells[:, _middles(space)].reshape(-1, space.mesh.dimension - 1)
        numbers, first = group_rows(middles)
        return cls(numbers.reshape(len(cells), -1), middles[first])


class Residuals(NamedTuple):
    """Fields, each with its own frequency and perhaps a source."""

    energies: ComplexArray
    vectors: ComplexArray
    shifts: ComplexArray
    """For each field, a frequency near its own at which the stars are solved. Few should differ."""
    loads: ComplexArray | None = None
    """In the space of the next order."""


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

    def estimate(chosen: IntArray) -> None:
        systems = _StarSystems(rich, stars, chosen, group)
        for part in cell_terms(rich, resonator, systems.cells):
            local = np.zeros((len(part.cells), len(part.functions), len(group)), dtype=complex)
            in_use = space.in_cells(fields.vectors, part.cells)[:, space.element.orders < part.order]
            local[:, rich.element.orders[part.functions] < part.order] = in_use
            residuals = -part.times(fields.energies, local)
            for index, shift in enumerate(shifts):
                systems.add(part, index, shift, residuals[..., group == index], fields.loads)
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

    def __init__(self, rich: Space, stars: Stars, chosen: IntArray, group: IntArray) -> None:
        """Field k is solved with the matrices of `group[k]`."""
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
        keys, inverse = np.unique(star[used] * rich.size + dofs[used], return_inverse=True)
        owners, self._dofs = np.divmod(keys, rich.size)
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
        self.residuals = np.zeros((int(self.sizes.sum()), len(group)), dtype=complex)
        self.interiors = np.zeros((len(chosen), len(group)), dtype=complex)

    def add(self, part: CellTerms, index: int, shift: complex, residuals: ComplexArray, loads: Any) -> None:
        """Add some cells, for the fields of one group."""
        columns = np.flatnonzero(self.group == index)
        inner = np.flatnonzero(self._is_interior[part.functions])
        outer = np.flatnonzero(~self._is_interior[part.functions])
        matrices, star = part.at(shift), self.star[part.cells]
        condensed, left = matrices[:, : len(outer), : len(outer)], residuals[:, outer]
        if len(inner):
            coupling, source = matrices[:, len(outer) :, : len(outer)], residuals[:, inner]
            if loads is not None:
                source = source + self.rich.in_cells(loads[:, columns], part.cells)[:, part.functions[inner]]
            inverse = np.linalg.inv(matrices[:, len(outer) :, len(outer) :])
            response = inverse @ source
            condensed = condensed - coupling.swapaxes(1, 2) @ (inverse @ coupling)
            left = left - coupling.swapaxes(1, 2) @ response
            share = (source * response).sum(axis=1) / star.shape[1]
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
            np.add.at(self.residuals.ravel(), rows.ravel(), left[mine][:, local].ravel())

    def solve(self, loads: Any) -> ComplexArray:
        in_use = np.zeros(len(self.residuals), dtype=bool)
        in_use[self._own_rows] = True
        if loads is not None:
            self.residuals[self._own_rows] += loads[self._dofs]
        self.residuals[~in_use] = 0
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
                residuals = self.residuals[rows, columns].reshape(len(batch), size, -1)
                errors[batch[:, None], columns] += (residuals * np.linalg.solve(matrices, residuals)).sum(
                    axis=1
                )
        return errors


def _runs(rising: IntArray, sizes: IntArray) -> Sequence[IntArray]:
    return np.split(rising, np.flatnonzero(np.diff(sizes[rising])) + 1)
