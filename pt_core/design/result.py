"""What a design returns: its history, its answer, and how isolated its modes were."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from geometry.errors import QnmError
from pt_core.first_order.coupled_modes import FirstOrder
from qnm_fem.modes.mode import ModeSet
from qnm_fem.problem.resonator import Resonator

ISOLATED = 0.3
"""The `isolation` above which a warning is given."""
_UNCOUPLED = 1e-7  # a choice: a smaller share of the largest coupling is put down to the quadrature


@dataclass(frozen=True)
class Step:
    """One full solve."""

    parameters: dict[str, float]
    cost: float | None
    """None if the solve failed, or the chosen modes were not found in it."""
    predicted_cost: float | None
    accepted: bool
    radius: float
    """Of the next trust region."""
    energies_ev: tuple[complex, ...]
    """Of the chosen modes."""
    orders: tuple[int | None, ...]
    isolation: float | None = None
    """Over this step. See `isolation`."""


@dataclass(frozen=True, eq=False)
class DesignResult:
    """The best parameters that a design found, with their cost and every step that led there."""

    parameters: dict[str, float]
    cost: float
    modes: ModeSet = field(repr=False)
    """The chosen modes, from the full solve of the answer."""
    history: tuple[Step, ...] = field(repr=False)
    method: str
    converged: bool
    """False if the solves ran out, or the goal is out of reach. `warnings` says which."""
    warnings: tuple[str, ...]

    @property
    def full_solves(self) -> int:
        return len(self.history)

    @property
    def isolation(self) -> float | None:
        """The worst of the accepted steps'. The paper asks that it be well below 1."""
        return max(
            (x.isolation for x in self.history if x.accepted and x.isolation is not None), default=None
        )


def isolation(modes: ModeSet, chosen: Sequence[int], target: Resonator) -> float | None:
    """The paper's test: the largest |ω H_nM| / |ω_n − ω_M| between a chosen mode M and another, n.

    None if no other mode that couples to them is known, or the change is no normal shift.
    """
    if not 0 < len(chosen) < len(modes):
        return None
    try:
        matrix = FirstOrder(modes).matrix(target)
    except QnmError:
        return None
    owners = np.repeat(range(len(modes)), [mode.degeneracy for mode in modes])
    energies, own = np.array([modes[i].energy_ev for i in owners]), np.isin(owners, chosen)
    coupling = np.abs(matrix[: len(own), : len(own)] * energies)[~own][:, own]
    coupled = coupling > _UNCOUPLED * np.abs(matrix).max() * np.abs(energies).max()
    distances = np.abs(energies[~own, None] - energies[own]) + 1e-12
    return float((coupling / distances)[coupled].max()) if coupled.any() else None
