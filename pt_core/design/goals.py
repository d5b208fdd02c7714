"""What a design is to achieve, as a cost to lower."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geometry.arrays import RealArray
from geometry.errors import InputError, finite, positive, suggestion
from qnm_fem import units
from qnm_fem.driven.plane_wave import Frequencies, PlaneWave, energies_of
from qnm_fem.modes.mode import Mode, ModeSet, quality
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.resonator import Resonator

if TYPE_CHECKING:
    from pt_core.response.morphed_spectra import MorphedSpectra

POWERS = ("reflectance", "transmittance", "absorptance")
"""The quantities of a lattice's spectrum."""
QUANTITIES = ("extinction", "scattering", "absorption", *POWERS)
# Choices for a cost's noise.
_LOSS_ERROR = 0.01  # the largest relative error that is put on Im ω
_FIELD_ERROR = 0.2  # that of a cost which reads the fields, over the root of the error of ω


class Score(NamedTuple):
    cost: float
    noise: float
    """How far the errors of the full solve may have moved the cost."""
    warnings: tuple[str, ...] = ()


class Goal(ABC):
    least_squares: ClassVar[bool] = False
    """Whether `values` are residuals, whose norm is the cost. If not, its one entry is the cost."""

    @abstractmethod
    def values(self, modes: ModeSet) -> RealArray: ...

    def cost(self, values: RealArray) -> float:
        return float(np.linalg.norm(values) if self.least_squares else values[0])

    def score(self, modes: ModeSet) -> Score:
        """Of the chosen modes of a full solve."""
        cost, noise = self.cost(self.values(modes)), 0.0
        for index, mode in enumerate(modes):
            error = (mode.error_estimate or 0) * abs(mode.energy_ev)
            for shift in (error, -1j * min(error, -_LOSS_ERROR * mode.energy_ev.imag)):
                others = (
                    *modes[:index],
                    replace(mode, energy_ev=mode.energy_ev + shift),
                    *modes[index + 1 :],
                )
                noise += abs(self.cost(self.values(replace(modes, modes=others))) - cost)
        return Score(cost, noise)

    def is_met(self, score: Score, tolerance: float) -> bool:
        """Whether the cost is as low as the goal demands. Most demand only the least that there is."""
        return True


@dataclass(frozen=True)
class TargetFrequency(Goal):
    """Brings Re ω of the nearest mode to a frequency. The cost is their relative difference.

    With `q`, it brings that mode's Q there too. A miss of 1% then costs as much as the tolerance.
    """

    frequency: units.Frequency
    q: float | None = None
    least_squares = True

    def __post_init__(self) -> None:
        units.energy_ev(self.frequency, "frequency")
        if self.q is not None:
            positive("q", self.q)

    def values(self, modes: ModeSet) -> RealArray:
        target = units.energy_ev(self.frequency)
        energy = min((mode.energy_ev for mode in modes), key=lambda x: abs(x.real - target))
        if self.q is None:
            return np.array([energy.real / target - 1])
        # The root of the loss is an amplitude, which is linear in the shape near a bound state.
        miss = 2 * (np.sqrt(2 * self.q * abs(energy.imag / energy.real)) - 1)
        return np.array([energy.real / target - 1, miss * modes.request.tolerance / _LOSS_ERROR])

    def is_met(self, score: Score, tolerance: float) -> bool:
        return score.cost <= tolerance


@dataclass(frozen=True)
class HighestQ(Goal):
    """The cost is 1/Q of the best of the modes."""

    def values(self, modes: ModeSet) -> RealArray:
        return np.array([min(1 / quality(mode.energy_ev) for mode in modes)])


def may_couple(a: Mode, b: Mode) -> bool:
    """Whether symmetry lets two modes couple. Those that it keeps apart cross, and never coalesce."""
    first, second = (replace(mode.symmetry, turned=False) for mode in (a, b))
    if first.ky is not None:
        return first.agrees_with(second)
    only_m_is_known = Symmetry(first.m) in (first, second)
    return first.m == second.m and (first == second or only_m_is_known)


@dataclass(frozen=True)
class ExceptionalPoint(Goal):
    """Makes two modes coalesce. The cost is |ω1 − ω2|² / |ω|², since that square is smooth in the shape."""

    least_squares = True

    def values(self, modes: ModeSet) -> RealArray:
        pairs = [(a.energy_ev, b.energy_ev) for a, b in combinations(modes, 2) if may_couple(a, b)]
        if not pairs:
            raise InputError(
                "An exceptional point needs two modes of the same symmetry, and the chosen ones hold no "
                "such pair. Widen the window, or choose other modes."
            )
        square = min(((2 * (a - b) / (a + b)) ** 2 for a, b in pairs), key=abs)
        return np.array([square.real, square.imag])

    def is_met(self, score: Score, tolerance: float) -> bool:
        return score.cost <= score.noise + tolerance**2


@dataclass(frozen=True)
class Function(Goal):
    """The user's own cost."""

    function: Callable[[ModeSet], float]

    def values(self, modes: ModeSet) -> RealArray:
        return np.array([finite("What the goal returns", np.asarray(self.function(modes)).tolist())])

    def score(self, modes: ModeSet) -> Score:
        # It may depend on the fields, whose error is about the root of that of ω.
        cost, noise, _ = super().score(modes)
        return Score(
            cost, noise + _FIELD_ERROR * abs(cost) * max(x.error_estimate or 0 for x in modes) ** 0.5
        )


class TargetSpectrum(Goal):
    """Fits a cross-section in unit², or a lattice's share of the power, given at each frequency.

    The cost is the RMS misfit over the peak. Its cheap model is morph, or Eq. (4) for "first-order".
    `settings` go to `modal_spectrum`.
    """

    least_squares = True

    def __init__(
        self,
        frequencies: Frequencies,
        values: ArrayLike,
        wave: PlaneWave | None = None,
        quantity: str = "extinction",
        **settings: Any,
    ) -> None:
        self.energy_ev, self.wave, self.quantity, self.settings = (
            energies_of(frequencies),
            wave,
            quantity,
            settings,
        )
        self.target = np.array([finite("values", x) for x in np.ravel(values).tolist()])
        if self.target.shape != self.energy_ev.shape:
            raise InputError(
                f"values has {len(self.target)} entries. Give {len(self.energy_ev)}, one for each frequency."
            )
        if self.target.min() < 0 or not self.target.any():
            raise InputError(
                "values must be cross-sections or shares of power: none negative, and not all zero."
            )
        if quantity not in QUANTITIES:
            raise InputError(f'quantity cannot be "{quantity}". {suggestion(str(quantity), QUANTITIES)}')

    def check(self, resonator: Resonator) -> None:
        if (self.quantity in POWERS) != bool(resonator.lattice):
            kind, own = ("a lattice", POWERS) if resonator.lattice else ("a finite resonator", QUANTITIES[:3])
            raise InputError(f'quantity is "{self.quantity}", but {kind} has only {", ".join(own)}.')

    def misfit(self, spectrum: Any) -> RealArray:
        if (values := getattr(spectrum, self.quantity)) is None:
            raise InputError(
                "Where a body absorbs, Eq. (4) gives only the extinction. "
                'Use quantity = "extinction", or method = "morph".'
            )
        return (values - self.target) / (self.target.max() * np.sqrt(len(self.target)))

    def _solved(self, modes: ModeSet) -> Any:
        from pt_core.response.modal_spectrum import modal_spectrum  # late, as it loads SciPy
        from qnm_fem.diffraction.spectrum import lattice_spectrum

        solve = lattice_spectrum if modes.resonator.lattice else modal_spectrum
        return solve(modes.resonator, self.energy_ev, self.wave, **self.settings)

    def values(self, modes: ModeSet) -> RealArray:
        return self.misfit(self._solved(modes))

    def score(self, modes: ModeSet) -> Score:
        spectrum = self._solved(modes)
        noise = spectrum.error_estimate * getattr(spectrum, self.quantity).max() / self.target.max()
        return Score(self.cost(self.misfit(spectrum)), noise, () if spectrum.converged else spectrum.warnings)

    def model(self, modes: ModeSet) -> Callable[[Resonator], RealArray]:
        """`values` by Eq. (4), around the resonator of these modes."""
        from pt_core.response.deformed_spectra import DeformedSpectra  # late, as it loads SciPy

        theory = DeformedSpectra(modes.resonator, self.energy_ev, self.wave, **self.settings)
        return lambda target: self.misfit(theory.spectrum_of(target))

    def morphed(self, resonator: Resonator) -> "MorphedSpectra":
        from pt_core.response.morphed_spectra import MorphedSpectra  # late, as it loads SciPy

        return MorphedSpectra(resonator, self.energy_ev, self.wave, **self.settings)
