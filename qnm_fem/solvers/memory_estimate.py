"""Estimate the memory of a solve before anything is factored."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse.linalg import splu

from geometry.arrays import IntArray
from geometry.errors import InputError
from qnm_fem.fem.space import Space
from qnm_fem.solvers.backend import Backend

_BASE_GB = 0.25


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
    rows = np.repeat(np.arange(len(cells)), cells.shape[1])
    incidence = sparse.csr_array((np.ones(cells.size), (rows, cells.ravel())))
    graph = sparse.csc_array(incidence.T @ incidence + sparse.identity(incidence.shape[1]))
    factors = splu(graph, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    weights = (incidence.T @ functions / np.maximum(incidence.sum(axis=0), 1))[np.argsort(factors.perm_c)]
    # On a large 3D mesh, MUMPS's nested dissection fills less than this minimum degree.
    fill = 0.13 if space.mesh.dimension == 2 else 0.38 * min(1e4 / len(cells), 1) ** 0.3
    return fill * float(weights @ ((factors.L != 0) @ weights))


def needed_gb(space: Space, backend: str, ranks: int = 1) -> float:
    """The peak memory of all ranks together, from a fit to measured runs (see docs/performance.md)."""
    functions = (space.numbering.dofs >= 0).sum(axis=1)
    matrices = 80 * float((functions**2).sum()) + 1500 * space.size
    factors = (22 if backend == "slepc" else 70) * _factor_entries(space, functions)
    # Ranks hold copies of the mesh, and of parts of the largest fronts.
    return ranks * _BASE_GB + (matrices + factors) * (1.2 if ranks > 1 else 1) / 1e9


def free_gb() -> float:
    """What this process may use in all, within a container's or a batch job's limit."""
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    try:
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2])
        limits = [folder / "memory.max" for folder in (group, *group.parents)]
        texts = [path.read_text().strip() for path in limits if path.is_file()]
    except OSError:
        texts = []
    return min([free, *(int(text) for text in texts if text.isdigit())]) / 1e9


def check_memory(space: Space, backend: Backend, max_memory_gb: Any) -> None:
    """Raises TooLarge, on every rank, if a solve in this space exceeds the limit, or else the free memory."""
    if hasattr(max_memory_gb, "numerics"):
        max_memory_gb = max_memory_gb.numerics.max_memory_gb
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
