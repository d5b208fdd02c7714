"""A quiet Gmsh model whose failures are messages, and the frame in which it is built."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from geometry.arrays import IntArray, RealArray
from geometry.cad.signals import restore_signals
from geometry.errors import MeshError
from geometry.simplex.reference_cell import barycentric, node_numbers, vertex_nodes

Entities = list[tuple[int, int]]
_ONE_AT_A_TIME = threading.RLock()
_DIGITS = 12
"""A choice: fewer than a change of unit leaves intact, and far more than OpenCASCADE's tolerance of 1e-7."""


@contextmanager
def gmsh_model(options: dict[str, float] | None = None) -> Iterator[Any]:
    """Yields the gmsh module with an empty model. A Gmsh session of the user's is left as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise MeshError(
            f"Gmsh does not load: {error}. Run `qnm-fem doctor` to see what to install."
        ) from None
    settings = {"General.Terminal": 0, "General.NumThreads": 1, **(options or {})}
    with _ONE_AT_A_TIME:
        if ours := not gmsh.isInitialized():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            restore_signals()
        before = {name: gmsh.option.getNumber(name) for name in settings}
        current = gmsh.model.getCurrent()
        try:
            for name, value in settings.items():
                gmsh.option.setNumber(name, value)
            gmsh.model.add("qnm-fem")
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises nothing but the base class
                raise
            raise MeshError(
                f"Gmsh failed: {error}. Look for surfaces that just touch or nearly coincide, "
                "and overlap them or part them a little."
            ) from None
        finally:
            if ours:
                gmsh.finalize()
            else:
                gmsh.model.remove()
                gmsh.model.setCurrent(current)
                for name, value in before.items():
                    gmsh.option.setNumber(name, value)


@dataclass(frozen=True)
class Frame:
    """Gmsh's tolerances are absolute, so it sees lengths near 1, rounded to be the same in any unit."""

    origin: RealArray
    scale: float

    def length(self, value: Any) -> Any:
        return np.round(np.asarray(value) / self.scale, _DIGITS) + 0.0  # the sum turns −0 into 0

    def point(self, value: Any) -> RealArray:
        return self.length(np.subtract(value, self.origin))


def node_tags(gmsh: Any, dimension: int, tag: int) -> tuple[IntArray, int]:
    """Gmsh's numbers of the nodes of one entity's cells, in our order, and the cells' degree."""
    kinds, _, numbers = gmsh.model.mesh.getElements(dimension, tag)
    if len(kinds) != 1:
        raise Exception("a region has no cells" if len(kinds) == 0 else "a region mixes kinds of cells")
    name, _, degree, count, local, corners = gmsh.model.mesh.getElementProperties(kinds[0])
    if corners != dimension + 1:
        raise MeshError(f"The mesh has cells of the kind {name}. Use triangles or tetrahedra only.")
    weights = barycentric(local.reshape(count, -1)) * degree
    own = node_numbers(np.rint(weights).astype(int), degree)
    return numbers[0].reshape(-1, count)[:, np.argsort(own)], degree


def read_cells(gmsh: Any, dimension: int, tag: int) -> tuple[IntArray, RealArray, int]:
    """The vertex numbers, the nodes (cells, nodes, 3) in our order, and the degree of one entity's cells."""
    return read_all_cells(gmsh, dimension, [tag])[0]


def read_all_cells(gmsh: Any, dimension: int, entities: list[int]) -> list[tuple[IntArray, RealArray, int]]:
    """`read_cells` of each entity. The nodes are fetched once, since Gmsh gives all of them at a time."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    tags, points, parts = tags[by_tag], coordinates.reshape(-1, 3)[by_tag], []
    for table, degree in (node_tags(gmsh, dimension, tag) for tag in entities):
        vertices = table[:, vertex_nodes(dimension, degree)].astype(int)
        parts.append((vertices, points[np.searchsorted(tags, table)], degree))
    return parts
