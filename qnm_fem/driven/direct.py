"""Solve one space at each frequency, with a factorisation for each."""

import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.driven.source import Allowance, Channel, Drive
from qnm_fem.fem.space import Space, batches
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.backend import Backend, Step

log = logging.getLogger("qnm_fem")
_CHUNK = 12
"""How many frequencies are measured together. So few keep their fields. More are solved again on demand."""


class RitzPair(NamedTuple):
    """A normalised eigenpair of a projected operator."""

    energy: complex
    error: float
    residual: float
    vector: ComplexArray
    amplitudes: Any = None
    """In a lattice, its term of the amplitudes of the orders."""
    strengths: Any = None
    """Its term of the field is `vector` times these, over ω − `energy`. Shape (energies, channels)."""


@dataclass(frozen=True, eq=False)
class Solution:
    """Of one symmetry class on one level. Its fields are `basis @ coefficients[energy, channel]`, if kept."""

    space: Space
    channels: list[Channel]
    values: RealArray
    errors: RealArray
    """Of the values, against exact solves in the same space."""
    factorizations: int
    basis: ComplexArray | None = None
    coefficients: ComplexArray | None = None
    poles: list[RitzPair] = field(default_factory=list)


def factored(operator: Operator, backend: Backend, energy: float) -> Step:
    """T(ω)⁻¹ for whole vectors, on every rank."""
    solve, rows = backend.factor(operator.matrix(energy)), operator.pattern.rows
    return lambda load: backend.ranks.join(solve(load[rows]))


def solve_at(
    operator: Operator, backend: Backend, drive: Drive, index: int, energy: float
) -> list[ComplexArray]:
    """The vector of each channel."""
    solve = factored(operator, backend, energy)
    return [solve(drive.loads @ mix) for mix in drive.mix[index]]


def solve_each(
    operator: Operator, backend: Backend, drive: Drive, energies: RealArray, allowed: Allowance
) -> Solution:
    parts = []
    for chunk in batches(np.arange(len(energies)), _CHUNK):
        vectors = np.column_stack(
            [x for i in chunk for x in solve_at(operator, backend, drive, i, energies[i])]
        )
        picks = np.eye(vectors.shape[1], dtype=complex).reshape(len(chunk), len(drive.channels), -1)
        parts.append(drive.measure(vectors, picks, chunk))
        if operator.space.mesh.dimension == 3 and len(energies) > _CHUNK:
            log.info("  %d of %d frequencies", chunk[-1] + 1, len(energies))
    values, kept = np.hstack(parts), (vectors, picks) if len(parts) == 1 else (None, None)
    return Solution(operator.space, drive.channels, values, np.zeros_like(values), len(energies), *kept)
