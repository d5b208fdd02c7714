"""Paths and grids of Bloch vectors, in units of the reciprocal vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError, finite, numbers, suggestion
from geometry.scene.lattice import Lattice
from qnm_fem.problem.request import whole
from qnm_fem.problem.resonator import Resonator

DEFAULT_POINTS, MAX_POINTS = 50, 10_000
_ALIKE = 1e-4
"""Users round the vectors of a hexagonal lattice to about this. A choice."""
_FARTHEST = 100
"""A larger entry of a Bloch vector is a wavenumber in some other unit. A choice."""


def named_points(lattice: Lattice) -> tuple[dict[str, tuple[float, ...]], str]:
    """The zone's points of high symmetry, and the usual path through them."""
    if len(lattice) == 1:
        return {"Γ": (0.0,), "X": (0.5,)}, "ΓX"
    lengths = np.linalg.norm(lattice.matrix, axis=1)
    cosines = lattice.matrix @ lattice.matrix.T / np.outer(lengths, lengths)
    if len(lattice) == 3:
        if np.abs(cosines - np.eye(3)).max() > _ALIKE:
            return {"Γ": (0.0, 0.0, 0.0)}, ""
        halves = {"Γ": "000", "X": "100", "Y": "010", "Z": "001", "M": "110", "R": "111"}
        return {name: tuple(int(x) / 2 for x in digits) for name, digits in halves.items()}, "ΓXMΓR"
    if abs(abs(cosines[0, 1]) - 0.5) < _ALIKE and abs(lengths[0] / lengths[1] - 1) < _ALIKE:
        return {"Γ": (0.0, 0.0), "M": (0.5, 0.0), "K": (2 / 3 if cosines[0, 1] > 0 else 1 / 3, 1 / 3)}, "ΓMKΓ"
    return {"Γ": (0.0, 0.0), "X": (0.5, 0.0), "Y": (0.0, 0.5), "M": (0.5, 0.5)}, "ΓXMΓ"


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def _point(name: str, value: Any, lattice: Lattice) -> tuple[str, tuple[float, ...]]:
    """Its label and its place."""
    if isinstance(value, str):
        known, text = named_points(lattice)[0], value.strip().upper()
        if (label := "Γ" if text in ("G", "GAMMA") else text) not in known:
            raise InputError(
                f'{name} is "{value}", which is no point of this zone. {suggestion(text, known)}'
            )
        return label, known[label]
    place = numbers(name, value if _is_list(value) else [value], len(lattice))
    if max(map(abs, place)) > _FARTHEST:
        raise InputError(
            f"{name} lies far beyond the zone. Give it in reciprocal vectors: the edge is at 0.5."
        )
    return ", ".join(f"{x:.3g}" for x in place), tuple(place)


@dataclass(frozen=True, eq=False)
class BlochPoints:
    """Bloch vectors in an order in which each lies next to the one before."""

    bloch: RealArray
    """Shape (points, lattice vectors)."""
    corners: tuple[tuple[int, str], ...] = ()
    """Of a path: the index and the label of each. A grid has none."""

    @classmethod
    def path(cls, lattice: Lattice, path: Any = None, points: int = DEFAULT_POINTS) -> "BlochPoints":
        """About evenly spaced points on straight lines between corners, which are named or given."""
        if path is None and not (path := list(named_points(lattice)[1])):
            raise InputError("path is missing, and this lattice has no usual one. List its corners.")
        if not _is_list(path) or len(path) < 2:
            raise InputError('path must list two corners or more, as ["G", "X"] or [[0, 0], [0.2, 0]].')
        labels, places = zip(*(_point(f"path[{i}]", x, lattice) for i, x in enumerate(path)), strict=True)
        lengths = np.linalg.norm(np.diff(places, axis=0) @ lattice.reciprocal, axis=1)
        if not lengths.all():
            raise InputError(f"path[{lengths.argmin() + 1}] is the same as the corner before. Leave it out.")
        spare = whole("points", points, len(places), MAX_POINTS) - len(places)
        indices = np.arange(len(places)) + np.round(spare * np.cumsum([0, *lengths]) / lengths.sum())
        bloch = np.column_stack([np.interp(np.arange(points), indices, x) for x in np.transpose(places)])
        return cls(np.round(bloch, 14) + 0.0, tuple(zip(indices.astype(int).tolist(), labels, strict=True)))

    @classmethod
    def grid(cls, lattice: Lattice, grid: Any) -> "BlochPoints":
        """From (first, last, count) for each vector of the lattice. Its rows run back and forth."""
        if (
            not _is_list(grid)
            or len(grid) != len(lattice)
            or not all(_is_list(x) and len(x) == 3 for x in grid)
        ):
            example = ", ".join(["[-0.1, 0.1, 11]"] * len(lattice))
            raise InputError(f"grid needs [first, last, count] for each vector of the lattice: [{example}].")
        axes = []
        for i, (first, last, count) in enumerate(grid):
            ends = [finite(f"grid[{i}]", x) for x in (first, last)]
            if max(map(abs, ends)) > _FARTHEST:
                raise InputError(f"grid[{i}] reaches far beyond the zone, whose edge is at 0.5.")
            axes.append(np.linspace(ends[0], ends[1], whole(f"grid[{i}]'s count", count, 1, MAX_POINTS)))
        if (count := np.prod([len(x) for x in axes], dtype=float)) > MAX_POINTS:
            raise InputError(f"grid has {count:.0f} points, and the limit is {MAX_POINTS}. Make it coarser.")
        rows: list[tuple[float, ...]] = [()]
        for axis in axes:
            rows = [(*row, x) for i, row in enumerate(rows) for x in (axis[::-1] if i % 2 else axis)]
        return cls(np.round(rows, 14) + 0.0)


def bloch_points(resonator: Resonator, path: Any, points: int, grid: Any) -> BlochPoints:
    if (lattice := resonator.lattice) is None:
        raise InputError("Bands need a lattice. Add [lattice] with a period.")
    if path is not None and grid is not None:
        raise InputError("path and grid are both given. Keep one of them.")
    return BlochPoints.path(lattice, path, points) if grid is None else BlochPoints.grid(lattice, grid)


def distances_along(lattice: Lattice, bloch: RealArray) -> RealArray:
    """From the start of a path, in radians per length unit."""
    return np.cumsum([0, *np.linalg.norm(np.diff(bloch, axis=0) @ lattice.reciprocal, axis=1)])


def light_lines(lattice: Lattice, bloch: RealArray, most: float, ky: float = 0.0) -> RealArray:
    """|k + G| at each point, for each order that comes below the wavenumber `most`: (orders, points)."""
    reach = np.ceil(most * np.linalg.norm(lattice.matrix, axis=1) / (2 * np.pi))
    ranges = map(np.arange, np.floor(-bloch.max(axis=0) - reach), np.ceil(-bloch.min(axis=0) + reach) + 1)
    orders = np.array(list(product(*ranges)))
    lines = np.hypot(np.linalg.norm((bloch + orders[:, None]) @ lattice.reciprocal, axis=2), ky)
    return lines[lines.min(axis=1) < most]
