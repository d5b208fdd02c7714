"""Decide which eigenpairs are QNMs, and how accurate, by comparing one level with the one before."""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from qnm_fem.eigen.eigenpairs import MESH_ROUGHNESS, Eigenpairs
from qnm_fem.modes.mode import Kind
from qnm_fem.modes.tracking import predecessors
from qnm_fem.refinement.estimate import share_left

PML_DRIFT = 0.05
"""A choice between the drift of a PML's own mode, about 1, and that of a QNM, its small error."""
_SURELY_MESH = 0.85
"""A choice: a field with so little in the low polynomials is no QNM at any order."""
_SETTLED = 0.04
"""About the error of the coarsest level, with a margin."""
_NOISE = 1e-9
"""Smaller moves say nothing of the rate of convergence."""
_ROUNDING = 1e-12
_LARGEST_FALL = 300.0
"""Levels gain 10 to 100. A smaller move is small by chance, as when an error changes its sign."""
HIGHEST_Q = 1e12
"""Rounding errors hide the loss of a higher one."""


@dataclass(frozen=True, eq=False)
class Classification:
    pairs: Eigenpairs
    samples: ComplexArray
    """E at the probe points, shape (points, 3, pairs)."""
    kinds: list[Kind]
    moves: ComplexArray
    """The change of ω since the level before, over |ω|. Infinite for a mode that was not there."""
    errors: RealArray
    """Relative to |ω|."""
    loss_errors: RealArray
    """Relative to Im ω."""
    lost: ComplexArray
    """The QNMs of the level before that have no successor."""

    def of_kind(self, *kinds: Kind) -> BoolArray:
        return np.array([kind in kinds for kind in self.kinds], dtype=bool)


def classify(
    pairs: Eigenpairs, samples: ComplexArray, before: Classification | None, least_gain: float
) -> Classification:
    """`least_gain` bounds how much of the last move the error is taken to be, where convergence is fast."""
    energies, count = pairs.energies, len(pairs.energies)
    moves, earlier = np.full(count, np.inf, dtype=complex), np.full(count, np.inf, dtype=complex)
    lost = np.empty(0, dtype=complex)
    if before is not None:
        old = before.pairs.energies
        match = predecessors(energies, samples, old, before.samples)
        known = match >= 0
        moves[known] = (energies[known] - old[match[known]]) / np.abs(energies[known])
        earlier[known] = before.moves[match[known]]
        was = before.of_kind("qnm")
        lost = old[was][predecessors(old[was], before.samples[..., was], energies, samples) < 0]

    kinds: list[Kind] = []
    for i in range(count):
        if pairs.longitudinal[i]:
            kinds.append("gradient")
        elif pairs.drift[i] > PML_DRIFT:
            kinds.append("pml")
        elif pairs.roughness[i] > MESH_ROUGHNESS:
            # Low orders cannot tell a mesh mode from a QNM that they barely resolve.
            doubt = pairs.blends[i] < MESH_ROUGHNESS or pairs.space.order < 4
            kinds.append("undecided" if doubt and pairs.roughness[i] < _SURELY_MESH else "mesh")
        else:
            kinds.append("qnm" if abs(moves[i]) < _SETTLED else "undecided")

    last, known = np.abs(moves), np.isfinite(earlier)
    gain = share_left(last, np.maximum(np.abs(earlier), _NOISE), least_gain)
    chance = np.where(known, np.abs(earlier), 0) * least_gain / _LARGEST_FALL
    errors = np.maximum.reduce([gain * last, chance, pairs.drift / 10, np.full(count, _ROUNDING)])
    errors += pairs.shape_errors
    loss = np.where(np.isfinite(moves), gain * np.abs(moves.imag), np.inf) + 1e-15
    loss_errors = loss * np.abs(energies) / np.maximum(-energies.imag, 1e-18 * np.abs(energies))
    return Classification(pairs, samples, kinds, moves, errors, loss_errors, lost)
