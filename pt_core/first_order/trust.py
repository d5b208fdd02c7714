"""How far a prediction of the first or second order can be trusted: its errors, and a warning."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geometry.arrays import TINY, ComplexArray, RealArray
from pt_core.first_order.term_sizes import Sizes
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.closed_cavity import has_infinite_q

ROUGH = (
    "The errors are the rough size of the second order, and mostly too large. They leave out any close mode "
    "that was not solved for."
)
COMPUTED = (
    "The errors come from the computed second order, and a guess of the third. They leave out a loss that "
    "sets in at a higher order."
)
THIRD = (
    "The errors are a guess of the third order, from the size of the second. They leave out a loss that sets "
    "in at a higher order."
)
# These two are chosen on the cases of studies/benchmarks/trust.py.
_OF_SECOND_TERM = 1.5
"""The third order is taken as this many strains of the second."""
_OF_FIRST_TERM = 0.1
"""The second may vanish by chance, so this many strains of the first are added to it."""
# These are choices.
_MOST_Q_ERROR = 0.1
"""Warn above this error of Q."""
_ABOVE_NOISE = 10
"""A new loss counts once it is so many times the bound on the old one."""
_LOST_BOUND = 0.1
"""Warn where a lower bound on Q falls below this share of what it was."""
_MOST_OF_SHIFT = 0.5
"""Warn where the error of ω exceeds this share of the shift, unless it is within the tolerance."""


class Error(NamedTuple):
    """Over |ω|."""

    whole: float
    loss: float
    """Of Im ω."""

    def plus(self, other: "Error", times: float = 1.0) -> "Error":
        return Error(self.whole + times * other.whole, self.loss + times * other.loss)

    @classmethod
    def of(cls, shift: complex, energy: complex) -> "Error":
        return cls(abs(shift / energy), abs(shift.imag / energy))


class Mixture(NamedTuple):
    """A predicted mode and its adjoint, as sums of the sampled modes."""

    right: ComplexArray
    left: ComplexArray

    @property
    def shares(self) -> RealArray:
        """Of each sampled mode. They add up to about 1, and to more near an exceptional point."""
        return np.abs(self.right * self.left)

    @property
    def main(self) -> int:
        return int(self.shares.argmax())

    def mean(self, whole: RealArray, loss: RealArray) -> Error:
        """Complex coefficients turn a part of any error into one of the loss."""
        turned = np.abs((self.right * self.left).imag) @ whole
        return Error(float(self.shares @ whole), float(self.shares @ loss + turned))


def rough_second_order(sizes: Sizes, mixture: Mixture) -> Error:
    """What the second order may amount to, where it is not computed."""
    return mixture.mean(
        sizes.second.whole, np.minimum(sizes.second.loss + sizes.radiated, sizes.second.whole)
    )


def third_order(sizes: Sizes, mixture: Mixture, first: Error, second: Error, mixing: float = 0) -> Error:
    """From the sizes of the first two orders, and the share of the mode that the change passes to others."""
    strain, rough = (
        float(mixture.shares @ sizes.strain / (mixture.shares.sum() + TINY)),
        mixture.mean(*sizes.second),
    )
    last = second.plus(first, _OF_FIRST_TERM * strain)
    # A complex field turns a part of each shift into one of the loss.
    last = last.plus(Error(0, last.whole * rough.loss / (rough.whole + TINY)))
    # A close mode is mixed in by a coupling over a gap, and the first order changes that gap.
    close = mixture.mean(*sizes.first).plus(second)
    return Error(0, 0).plus(last, _OF_SECOND_TERM * strain).plus(close, min(mixing, 1))


def _error_of_loss(mode: Mode) -> float:
    if mode.q_at_least:
        return 1 / (2 * mode.q_at_least)
    return (mode.q_error or 0) * abs(mode.energy_ev.imag / mode.energy_ev)


def _inherited(basis: Sequence[Mode], sizes: Sizes, mixture: Mixture) -> tuple[Error, float]:
    """The error that the sampled modes bring along, and that of their materials."""
    errors = np.array([mode.error_estimate or 0 for mode in basis])
    losses = np.array([_error_of_loss(mode) for mode in basis])
    # The error of a field, and so of the shift, is about the root of that of its frequency.
    whole, loss = np.sqrt(errors) * sizes.first
    materials = np.array([mode.material_error for mode in basis])
    return mixture.mean(errors + whole, losses + loss), float(mixture.shares @ materials)


def with_errors(mode: Mode, basis: Sequence[Mode], sizes: Sizes, mixture: Mixture, of_series: Error) -> Mode:
    inherited, of_materials = _inherited(basis, sizes, mixture)
    error, energy = of_series.plus(inherited), mode.energy_ev
    mode = replace(mode, error_estimate=error.whole, material_error=of_materials)
    main, loss = basis[mixture.main], abs(energy.imag / energy)
    if has_infinite_q(mode.resonator) or not (loss or error.loss):
        return mode
    if (main.q_at_least or main.bound or not loss) and loss <= max(error.loss, _ABOVE_NOISE * inherited.loss):
        # The mode had no loss that could be told from its error, and none can be told now.
        return replace(mode, q_at_least=1 / (2 * (loss + error.loss)))
    return replace(mode, q_error=error.loss / loss + error.whole)


def doubts(name: str, modes: Sequence[Mode], starts: Sequence[Mode], tolerance: float) -> list[str]:
    """A warning about the modes whose shift or Q is lost in its error. Each comes from one of `starts`."""
    faults = []
    for mode, start in zip(modes, starts, strict=True):
        energy, error, q_error = mode.energy_ev, mode.error_estimate or 0, mode.q_error or 0
        added, shift = error - (start.error_estimate or 0), abs(energy / start.energy_ev - 1)
        if q_error - (start.q_error or 0) > _MOST_Q_ERROR:
            by = f"by {q_error:.0%}" if q_error < 1 else "entirely"
            faults.append((q_error, f"the Q of {mode.q:.3g} at {energy.real:.5g} eV may be wrong {by}"))
        elif mode.q_at_least and start.bound != "guided" and mode.q_at_least < _LOST_BOUND * start.q:
            faults.append((1, f"the Q at {energy.real:.5g} eV may have fallen as far as {mode.q:.2g}"))
        elif added > max(_MOST_OF_SHIFT * shift, tolerance):
            sizes = f"{error * abs(energy):.1e} eV, where it shifts by {shift * abs(energy):.1e} eV"
            faults.append((error, f"the mode at {energy.real:.5g} eV may be off by {sizes}"))
    if not faults:
        return []
    others = f" So it is with {len(faults) - 1} more of the {len(modes)} modes." if len(faults) > 1 else ""
    return [f'The change is too large to trust {name}: {max(faults)[1]}.{others} Use "morph".']
