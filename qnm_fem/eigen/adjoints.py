"""The second side of modes that were found by their fields alone, as the poles of a driven solve are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qnm_fem.fem.wave_operator import Operator
from qnm_fem.modes.mode import Mode
from qnm_fem.solvers.backend import Backend
from qnm_fem.solvers.left_vectors import by_inverse_iteration


def with_adjoints(modes: Sequence[Mode], backend: Backend) -> list[Mode]:
    """Modes of one space, each with its left eigenvector and the norm 1. Each costs a factorisation."""
    if not modes:
        return []
    fields: list[Any] = [mode.fields for mode in modes]
    resonator, found = modes[0].resonator, []
    operator = Operator(fields[0].space, resonator.materials, resonator.wavenumber_per_ev, backend.ranks)
    transposed = operator.transposed()
    try:
        for mode, field in zip(modes, fields, strict=True):
            right = field.vector / np.linalg.norm(field.vector)
            left = by_inverse_iteration(transposed, backend, mode.energy_ev, right.conj()[:, None])[:, 0]
            forms = [left @ (term @ right) for term in operator.terms]
            root = np.sqrt(forms @ operator.norm_factors(mode.energy_ev))
            found.append(replace(mode, fields=replace(field, vector=right / root, left=left / root)))
    finally:
        backend.close()
    return found
