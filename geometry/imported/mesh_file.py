"""Check a user's Gmsh mesh, and take from it the surface of each named region."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.imported.apart import Arrays
from geometry.imported.gmsh_reader import read_with_gmsh
from geometry.imported.polyhedron import Polyhedron
from geometry.shapes.curved_surface import Shell
from geometry.simplex.reference_cell import determinant, lattice, node_numbers, shape_functions
from geometry.simplex.row_groups import components, group_rows

_AGAIN = "Save it again from Gmsh, in the format 4.1 or 2.2."
_SIDES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])
"""Of a tetrahedron, anticlockwise from outside."""
_FLAT_CELL = 1e-13
"""A Jacobian below this, over the cube of the cell's size, is zero. Chosen to allow only rounding."""
_LEAST_SIZE = 1e-90
"""A floor for a cell's size, whose cube is still a double."""
_CHUNK = 2000
"""Cells are checked about this many at a time, which bounds the memory."""
_TOUCHING = 1e-7
"""Facets this near, over the size of the mesh, touch: OpenCASCADE's tolerance."""


@dataclass(frozen=True, eq=False)
class MeshFile:
    cells: IntArray
    nodes: RealArray
    degree: int
    volumes: IntArray
    """The number of each cell's volume."""
    numbers: IntArray
    """Those of the cells in the file."""
    regions: dict[str, BoolArray]
    """By name. A group with no name goes by its number, and a volume in no group is such as "volume 2"."""
    groups: dict[str, str]
    """The region of each group, by its number."""

    @cached_property
    def _facets(self) -> IntArray:
        """A number for each side of each cell, shared by the cell beyond it."""
        return group_rows(np.sort(self.cells[:, _SIDES]).reshape(-1, 3))[0].reshape(-1, 4)

    def _rim(self, chosen: BoolArray) -> tuple[IntArray, IntArray]:
        """The cells and their sides that bound the chosen cells."""
        counts = np.bincount(self._facets[chosen].ravel(), minlength=self._facets.max() + 1)
        cells, sides = np.nonzero(chosen[:, None] & (counts[self._facets] == 1))
        return cells, sides

    def _shell(self, cells: IntArray, sides: IntArray) -> Shell:
        weights = lattice(2, self.degree) @ np.eye(4, dtype=int)[_SIDES]
        return Shell(self.nodes[cells[:, None], node_numbers(weights, self.degree)[sides]], self.degree)

    def _parts(self, labels: IntArray) -> IntArray:
        """A number for each cell, shared by cells of one label that hang together."""
        keys = np.column_stack([self._facets.ravel(), np.repeat(labels, 4)])
        return components(group_rows(keys)[0].reshape(-1, 4))

    def surface(self, region: str) -> Polyhedron:
        # Gmsh often folds a curved cell in the surroundings, where it does no harm.
        self.check_cells(np.flatnonzero(self.regions[region]), self.degree)
        cells, sides = self._rim(self.regions[region])
        vertices = self.cells[cells[:, None], _SIDES[sides]]
        return Polyhedron(self._shell(cells, sides), vertices, self._parts(self.regions[region])[cells])

    def _owner(self, cell: int) -> str:
        name = next(name for name, chosen in self.regions.items() if chosen[cell])
        return f'"{name}" (volume {self.volumes[cell]})'

    def check_cells(self, cells: IntArray, degree: int) -> None:
        """As they are, or with `degree` 1 as straight cells."""
        steps = 2 * degree - 1
        table = shape_functions(degree, lattice(3, steps)[:, 1:] / steps, 1)[1:].swapaxes(0, 1)
        chosen = self.nodes[cells][:, node_numbers(lattice(3, degree) * (self.degree // degree), self.degree)]
        parts = []
        for nodes in np.array_split(chosen, len(cells) // _CHUNK + 1):
            jacobians = determinant(table @ (nodes - nodes[:, :1])[:, None])
            sizes = np.maximum(np.ptp(nodes, axis=1).max(axis=1), _LEAST_SIZE)
            parts.append(jacobians.min(axis=1) / sizes**3)
        least = np.concatenate(parts)
        if len(wrong := cells[~(least > _FLAT_CELL)]):
            more = f" ({len(wrong)} cells are)" * (len(wrong) > 1)
            remedy = "Set Mesh.HighOrderOptimize = 1, or refine it" if degree > 1 else "Mesh it again"
            cell = f"cell {self.numbers[wrong[0]]} of {self._owner(wrong[0])}"
            raise InputError(f"{cell} is inverted or flat{more}. {remedy}.")

    def check_contacts(self) -> None:
        """Where two volumes meet but share no facets, a free facet of one touches the other."""
        remedy = "Make their cells share faces, with BooleanFragments or Coherence in Gmsh."
        counts = np.bincount(self._facets.ravel())[self._facets]
        if (counts > 2).any():
            crowd = np.nonzero(self._facets == self._facets[counts > 2][0])[0]
            raise InputError(
                f"cells of {self._owner(crowd[0])} and {self._owner(crowd[-1])} overlap. {remedy}"
            )
        parts, (cells, sides) = self._parts(self.volumes), np.nonzero(counts == 1)
        middles = self._shell(cells, sides).everywhere(np.full((1, 2), 1 / 3))[0][:, 0]
        slack = _TOUCHING * np.ptp(middles, axis=0).max()
        for part in range(parts.max() + 1):
            own = self.nodes[parts == part]
            low, high = own.min(axis=(0, 1)) - slack, own.max(axis=(0, 1)) + slack
            near = ((low < middles) & (middles < high)).all(axis=1)
            if len(near := np.flatnonzero(near & (parts[cells] != part))) == 0:
                continue
            levels = self._shell(*self._rim(parts == part)).feet(middles[near]).level
            if levels.min() < slack:
                hit = near[levels.argmin()]
                pair = f"{self._owner(cells[hit])} and {self._owner(int((parts == part).argmax()))}"
                where = ", ".join(f"{x:.4g}" for x in middles[hit])
                raise InputError(
                    f"{pair} touch or overlap near ({where}), but do not share their faces. {remedy}"
                )


@lru_cache(maxsize=2)
def read_mesh(content: bytes) -> MeshFile:
    header = re.match(rb"\$MeshFormat\s+([\d.]+) +([01]) ", content)
    if not header:
        raise InputError(f"it is not a Gmsh mesh, which starts with $MeshFormat. {_AGAIN}")
    if header[1] not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
        raise InputError(f"it has the format {header[1].decode()}. {_AGAIN}")
    if b"$EndElements" not in content:
        raise InputError("it breaks off before the end of its cells. Copy or save it again.")
    if header[2] == b"0":
        content = re.sub(rb"[ \t]*\r*[\r\n]\s*", b"\n", content)
    # Results that follow the cells are of no use here, and a view in them may hold expressions.
    content = content[: content.index(b"$EndElements")] + b"$EndElements\n" + _names_after(content)
    arrays = read_with_gmsh(content, "msh", _AGAIN)
    if len(arrays["volumes"]) == 0:
        raise InputError(
            "it has no tetrahedra. Mesh it in 3D, and put each volume in a Physical Volume. "
            'For a body of revolution, use shape = "revolved".'
        )
    tags, degrees = arrays["volumes"].T
    if np.ptp(degrees):
        raise InputError("its volumes have cells of different orders. Give them all one order.")
    cells, nodes, numbers = (
        np.concatenate([arrays[f"{kind}{tag}"] for tag in tags]) for kind in ("cells", "nodes", "numbers")
    )
    volumes = np.repeat(tags, [len(arrays[f"cells{tag}"]) for tag in tags])
    # The format 2.2 repeats a cell for each group that holds it.
    same, kept = group_rows(np.column_stack([volumes, np.sort(cells)]))
    repeats = np.bincount(same) if header[1] != b"4.1" else None
    regions = _regions(arrays, volumes[kept], repeats)
    groups = {str(group): name for _, group, name in _memberships(arrays)}
    mesh = MeshFile(cells[kept], nodes[kept], int(degrees[0]), volumes[kept], numbers[kept], regions, groups)
    mesh.check_cells(np.arange(len(kept)), 1)
    mesh.check_contacts()
    return mesh


def _names_after(content: bytes) -> bytes:
    start, end = content.find(b"$PhysicalNames", content.index(b"$EndElements")), b"$EndPhysicalNames"
    return content[start : content.find(end, start)] + end + b"\n" if start > 0 else b""


def _memberships(arrays: Arrays) -> list[tuple[int, int, str]]:
    """Rows of a volume, a group that holds it, and the name of that region."""
    names, rows = arrays["names"].tolist(), []
    for (volume, group), name in zip(arrays["pairs"].tolist(), names, strict=True):
        rows.append((volume, group, name or (f"group {group}" if str(group) in names else str(group))))
    return rows


def _regions(arrays: Arrays, volumes: IntArray, repeats: Any) -> dict[str, BoolArray]:
    regions: dict[str, BoolArray] = {}
    memberships = _memberships(arrays)
    for volume in np.unique(volumes):
        groups = [(group, name) for own, group, name in memberships if own == volume]
        groups = groups or [(0, f"volume {volume}")]
        if repeats is not None and repeats[volumes == volume].min() < len(groups):
            raise InputError(
                f'"{groups[0][1]}" and "{groups[1][1]}" divide the cells of volume {volume} between them. '
                "Give the cells of each region an elementary tag of their own."
            )
        for _, name in groups:
            regions[name] = regions.get(name, False) | (volumes == volume)
    return regions
