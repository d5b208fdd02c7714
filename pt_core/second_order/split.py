"""The shift of a multiplet as a sum over its causes."""

from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray
from pt_core.method import Part, Split
from qnm_fem.modes.multiplets import groups
from qnm_fem.surface.green import Poles

_SAME_ENERGY = 1e-6
"""Relative. Modes this close make one part, since any mixture of them is a mode too. A choice."""
_UNCOUPLED = 1e-9
"""A mode's part below this share of the largest part is taken for rounding, and is not listed."""


class Terms(NamedTuple):
    """Matrices that add up to M, where the new energies are the eigenvalues of (1 + M) diag(ω)."""

    named: dict[str, ComplexArray]
    modes: Poles
    """The term of each other mode."""


def splits(terms: Terms, energies: ComplexArray, vectors: ComplexArray) -> list[Split]:
    """For each eigenvector, the share of each term in its eigenvalue: left vector · term · right vector."""
    left, right = np.linalg.inv(vectors), energies[:, None] * vectors

    def shares(matrix: ComplexArray) -> ComplexArray:
        return np.diagonal(left @ matrix @ right)

    poles = terms.modes.energies_ev
    alike = groups(np.abs(poles[:, None] - poles) <= _SAME_ENERGY * np.abs(poles)) if len(poles) else []
    causes: list[tuple[str, ComplexArray, complex | None]] = [
        *((name, shares(matrix), None) for name, matrix in terms.named.items()),
        *(("mode", shares(terms.modes.products[x].sum(axis=0)), complex(poles[x].mean())) for x in alike),
    ]
    result = []
    for index, start in enumerate(shares(np.eye(len(energies)))):
        parts = [Part(cause, complex(shifts[index]), energy) for cause, shifts, energy in causes]
        parts.sort(key=lambda part: -abs(part.shift_ev))
        least = _UNCOUPLED * abs(parts[0].shift_ev)
        listed = (part for part in parts if part.energy_ev is None or abs(part.shift_ev) > least)
        result.append(Split(complex(start), tuple(listed)))
    return result
