"""Estimate the memory of a solve before anything is factored."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geometry.arrays import IntArray
from geometry.errors import InputError
from qnm_fem.fem.space import Space
from qnm_fem.parallel.limits import free_gb
from qnm_fem.solvers.backend import Backend

# These are fitted to the peak memory of measured runs (see docs/performance.md).
_BASE_GB = 0.25
"""Of each process."""
_BYTES_PER_CELL_ENTRY, _BYTES_PER_UNKNOWN = 80, 1500
_BYTES_PER_FACTOR_ENTRY = {"slepc": 22, "scipy": 70}
_FILL_2D, _FILL_3D = 0.13, 0.38
"""The true entries of the factors, over those of the weighted factorisation on the vertices."""
_LARGE_MESH, _FILL_DECAY = 1e4, 0.3
"""Beyond so many cells in 3D, MUMPS's nested dissection gains on that minimum degree, by this power."""
_COPIES_ON_RANKS = 1.2
"""Ranks hold copies of the mesh, and of parts of the largest fronts."""


@dataclass(frozen=True)
class Size:
    """The largest problem that a solve is expected to need."""

    model: str
    classes: int
    order: int
    cells: int
    unknowns: int
    memory_gb: float


class TooLarge(InputError):
    """A factorisation would not fit in memory."""


def _factor_entries(space: Space, functions: IntArray) -> float:
    """From the fill of a factorisation on the vertices alone, each weighted by its cells' functions."""
    cells = space.whole.cells
    if space.whole.ties is not None:
        cells = np.unique(space.whole.ties.original, return_inverse=True)[1][cells]
    rows = np.repeat(np.arange(len(cells)), cells.shape[1])
    incidence = sparse.csr_array((np.ones(cells.size), (rows, cells.ravel())))
    graph = sparse.csc_array(incidence.T @ incidence + sparse.identity(incidence.shape[1]))
    factors = splu(graph, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    weights = (incidence.T @ functions / np.maximum(incidence.sum(axis=0), 1))[np.argsort(factors.perm_c)]
    gain = min(_LARGE_MESH / len(cells), 1) ** _FILL_DECAY
    fill = _FILL_2D if space.mesh.dimension == 2 else _FILL_3D * gain
    return fill * float(weights @ ((factors.L != 0) @ weights))


def needed_gb(space: Space, backend: str, ranks: int = 1) -> float:
    """The peak memory of all ranks together."""
    functions = (space.numbering.dofs >= 0).sum(axis=1)
    matrices = _BYTES_PER_CELL_ENTRY * float((functions**2).sum()) + _BYTES_PER_UNKNOWN * space.size
    factors = _BYTES_PER_FACTOR_ENTRY[backend] * _factor_entries(space, functions)
    if (condition := space.condition(1.0)) and not condition.is_symmetric and backend == "slepc":
        matrices, factors = 2 * matrices, 2 * factors  # both triangles
    copies = _COPIES_ON_RANKS if ranks > 1 else 1
    return ranks * _BASE_GB + (matrices + factors) * copies / 1e9


def check_memory(space: Space, backend: Backend, max_memory_gb: float | None) -> None:
    """Raises TooLarge, on every rank, if a solve in this space exceeds the limit, or else the free memory."""
    ranks, needed = backend.ranks, needed_gb(space, backend.name, backend.ranks.size)
    free = max_memory_gb or float(ranks.total(free_gb() / ranks.neighbours))
    if needed > free:
        remedies = ["loosen the tolerance", "narrow the window"]
        if space.mesh.dimension == 3:
            remedies += ["round sharp edges", "keep mirror planes", "spread it over more nodes with mpiexec"]
        if backend.name == "scipy":
            remedies.append("install SLEPc, whose factors are a third the size")
        raise TooLarge(
            f"Order {space.order} with {space.size} unknowns needs about {needed:.1f} GB, and {free:.1f} GB "
            f"are available. To make it fit: {', '.join(remedies)}, or raise max_memory_gb to try anyway."
        )
