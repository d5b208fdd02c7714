"""Conductors as walls: regions of a mesh that have cells but no unknowns.

On a perfect conductor the tangential E is zero. On a real one it obeys Leontovich's condition, which adds
κ(ω) ∮ v_t·E_t dS to the wave operator. That is the term of a thin sheet with κ = −(ω/c)² χ(ω).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import BoolArray, IntArray
from geometry.mesh.mesh import Mesh
from qnm_fem.materials.model import Material


@dataclass(frozen=True)
class Wall:
    sheet: Material | None = None
    """Its poles give χ, in the length unit. None on a perfect conductor."""


Walls = tuple[Wall | None, ...]
"""An entry for each region, or none at all if no region is a wall."""


class WallFacets(NamedTuple):
    """The facets between a wall and a cell with a field."""

    vertices: IntArray
    cells: IntArray
    """On the side of the field."""
    opposite: IntArray
    """Which vertex of that cell each facet leaves out."""
    regions: IntArray
    """On the side of the wall."""

    def part(self, which: Any) -> "WallFacets":
        return WallFacets(*(array[which] for array in self))

    def of_kind(self, walls: Walls, kind: Wall) -> "WallFacets":
        return self.part(np.isin(self.regions, [region for region, wall in enumerate(walls) if wall == kind]))


def is_wall(walls: Walls, regions: IntArray) -> BoolArray:
    if not walls:
        return np.zeros(np.shape(regions), dtype=bool)
    return np.array([wall is not None for wall in walls])[regions]


def wall_facets(mesh: Mesh, walls: Walls) -> WallFacets:
    vertices, cells, opposite = mesh.facets
    inside = is_wall(walls, mesh.regions[cells])
    rows = np.flatnonzero((cells[:, 1] >= 0) & (inside[:, 0] != inside[:, 1]))
    side = inside[rows, 0].astype(int)
    behind = mesh.regions[cells[rows, 1 - side]]
    return WallFacets(vertices[rows], cells[rows, side], opposite[rows, side], behind)
