"""A Bravais lattice of one, two or three vectors."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import Any

import numpy as np

from geometry.arrays import IntArray, RealArray
from geometry.errors import InputError, numbers, positive

# All are choices.
_LEAST_SINE = 1e-4
"""A cell whose volume is a smaller share of the product of its vectors' lengths is degenerate."""
_MOST_ASPECT = 1e3
"""Of the longest edge of a cell over its shortest. The mesh of a longer cell could not be solved."""
ROUNDING = 1e-9
"""Of a number of periods."""


class Periods(tuple[Any, ...]):
    """Vectors that were given by `period`. They are found anew when that changes."""


@dataclass(frozen=True)
class Lattice:
    """`Lattice(600)` repeats the bodies along x, and `Lattice((600, 500))` along x and y.

    In place of `period`, `vectors` gives any one, two or three vectors (x, y, z).
    """

    period: Any = None
    vectors: Any = None

    def __post_init__(self) -> None:
        has_vectors = self.vectors is not None and not isinstance(self.vectors, Periods)
        if (self.period is not None) == has_vectors:
            raise InputError(
                "period or vectors must be given, and not both. Write period = 600, period = [600, 500], "
                "or vectors = [[760, 0, 0], [380, 658.2, 0]]."
            )
        if has_vectors:
            vectors = tuple(numbers(f"vectors[{i}]", x, 3) for i, x in enumerate(_listed(self.vectors)))
        else:
            is_list = isinstance(self.period, list | tuple | np.ndarray)
            periods = tuple(positive("period", x) for x in (self.period if is_list else [self.period]))
            if not 1 <= len(periods) <= 3:
                raise InputError(f"period has {len(periods)} entries. Give one to three, along x, y and z.")
            object.__setattr__(self, "period", periods if is_list else periods[0])
            vectors = Periods(tuple((x * np.eye(3)[i]).tolist()) for i, x in enumerate(periods))
        object.__setattr__(self, "vectors", vectors)
        self._check("vectors" if has_vectors else "period")

    def _check(self, key: str) -> None:
        lengths = np.linalg.norm(self.matrix, axis=1)
        if not lengths.all():
            raise InputError(f"vectors[{lengths.argmin()}] has no length. Give it one, or leave it out.")
        if np.linalg.svd(self.matrix / lengths[:, None], compute_uv=False).prod() < _LEAST_SINE:
            fault = "are parallel" if len(lengths) == 2 else "lie in one plane"
            raise InputError(f"vectors {fault}, so the lattice is degenerate. Change one, or leave it out.")
        if (aspect := self.lengths.max() / self.lengths.min()) > _MOST_ASPECT:
            raise InputError(
                f"{key}: the cell is {aspect:.3g} times as long as it is wide, and the limit is "
                f"{_MOST_ASPECT:g}. Check the units."
            )

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def matrix(self) -> RealArray:
        """The vectors as rows."""
        return np.array(self.vectors, dtype=float)

    @cached_property
    def reciprocal(self) -> RealArray:
        """The rows b_i with a_i · b_j = 2π δ_ij, in the span of the vectors. So k = bloch @ reciprocal."""
        return 2 * np.pi * _dual(self.matrix)

    @cached_property
    def steps(self) -> IntArray:
        """The shortest vectors that span the same lattice, as whole multiples of the given ones."""
        steps, is_shorter = np.eye(len(self), dtype=int), True
        while is_shorter:
            is_shorter = False
            for i, j in permutations(range(len(self)), 2):
                a, b = steps[[i, j]] @ self.matrix
                if abs(ratio := a @ b / (b @ b)) > 0.5 + ROUNDING:
                    steps[i] -= round(ratio) * steps[j]
                    is_shorter = True
        return steps

    @cached_property
    def edges(self) -> RealArray:
        """Those of the cell that is meshed, as rows."""
        return self.steps @ self.matrix

    @cached_property
    def lengths(self) -> RealArray:
        return np.linalg.norm(self.edges, axis=1)

    @cached_property
    def across(self) -> RealArray:
        """The rows that give a point's coordinates along `edges`. Each is normal to a pair of walls."""
        return _dual(self.edges)

    @property
    def size(self) -> float:
        """The length, area or volume of a cell."""
        return float(np.sqrt(np.linalg.det(self.edges @ self.edges.T)))

    @property
    def is_level(self) -> bool:
        """Whether it runs along flat layers."""
        return bool((np.abs(self.edges[:, 2]) <= ROUNDING * self.lengths).all())

    @cached_property
    def neighbours(self) -> RealArray:
        """The ways to all cells that touch one."""
        return np.array([x for x in product((-1, 0, 1), repeat=len(self)) if any(x)]) @ self.edges

    def is_kept_by(self, matrix: RealArray) -> bool:
        """Whether an orthogonal matrix maps the lattice onto itself."""
        images = self.edges @ matrix.T
        misses = images - np.round(images @ self.across.T) @ self.edges
        return bool(np.abs(misses).max() <= ROUNDING * self.lengths.max())

    def edge_along(self, axis: int) -> int | None:
        """The edge that is parallel to an axis, if all others are at right angles to it."""
        shares = np.abs(self.edges[:, axis]) / self.lengths
        edge = int(shares.argmax())
        aside = np.abs(np.delete(self.edges[edge], axis)).max() / self.lengths[edge]
        return edge if max(aside, *np.delete(shares, edge), 0.0) <= ROUNDING else None

    def can_halve(self, axis: int) -> bool:
        """Whether a mirror plane normal to an axis cuts the cell in two like halves."""
        is_open = (np.abs(self.edges[:, axis]) <= ROUNDING * self.lengths).all()
        return bool(is_open) or self.edge_along(axis) is not None


def _dual(rows: RealArray) -> RealArray:
    return np.linalg.solve(rows @ rows.T, rows)


def _listed(vectors: Any) -> Any:
    if not isinstance(vectors, list | tuple | np.ndarray) or not 1 <= len(vectors) <= 3:
        raise InputError("vectors must list one, two or three vectors, as in [[760, 0, 0], [380, 658.2, 0]].")
    return vectors
