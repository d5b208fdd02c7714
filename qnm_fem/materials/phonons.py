"""Polar phonons, given by their transverse (TO) and longitudinal (LO) frequencies, as poles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError
from qnm_fem.materials.poles import Oscillator, Pole
from qnm_fem.materials.tensors import ROUNDING
from qnm_fem.units import Frequency, energy_ev

_GAIN_SAMPLES = np.geomspace(0.5, 2, 1401)
"""Energies over that of a phonon at which its law must have no gain. A choice: steps of 0.1%."""


@dataclass(frozen=True, init=False)
class Phonon:
    """The factor (lo² − ω² − i lo_damping ω) / (to² − ω² − i damping ω) of ε along some `axes`.

    It takes any frequency units, and holds eV. `lo_damping` is `damping` unless it is given.
    """

    to: float
    lo: float
    damping: float
    lo_damping: float
    axes: str

    def __init__(
        self,
        to: Frequency,
        lo: Frequency,
        damping: Frequency = 0.0,
        lo_damping: Frequency | None = None,
        axes: str = "xyz",
    ) -> None:
        own = energy_ev(damping, "damping", or_zero=True)
        other = own if lo_damping is None else energy_ev(lo_damping, "lo_damping", or_zero=True)
        # The class is frozen.
        vars(self).update(
            to=energy_ev(to, "to"), lo=energy_ev(lo, "lo"), damping=own, lo_damping=other, axes=axes
        )
        if not isinstance(axes, str) or not axes or set(axes) - set("xyz"):
            raise InputError(
                f'axes is {axes!r}. Name the axes along which the phonon acts, such as "xy" or "z".'
            )
        if self.damping >= 2 * self.to:
            raise InputError("damping is over twice the TO frequency, so nothing oscillates. Check its unit.")

    @property
    def transverse(self) -> Oscillator:
        return Oscillator(1.0, damping=self.damping, square=self.to**2)

    @property
    def longitudinal(self) -> Oscillator:
        return Oscillator(1.0, damping=self.lo_damping, square=self.lo**2)


def _check(phonons: Sequence[Phonon]) -> None:
    pairs = zip(sorted(x.to for x in phonons), sorted(x.lo for x in phonons), strict=True)
    if (np.diff(np.ravel(list(pairs))) <= 0).any():
        raise InputError(
            "phonons must have TO and LO frequencies that alternate along each axis, with a TO lowest, or "
            "there is gain. See whether to and lo are exchanged, and give a crystal's phonons their axes."
        )
    energy = np.outer([x.to for x in phonons], _GAIN_SAMPLES).ravel() * (1 + 1j * ROUNDING)
    eps = np.prod([x.longitudinal.denominator(energy) * x.transverse.at(energy) for x in phonons], axis=0)
    if (gain := eps.imag < -ROUNDING * np.abs(eps)).any():
        raise InputError(
            f"phonons give gain at {energy[gain][0].real:.4g} eV, since their dampings differ too much. "
            "Bring them nearer to each other, or give each line as a Lorentz pole in poles."
        )


def _along_one_axis(eps: float, phonons: Sequence[Phonon]) -> list[Pole]:
    """The partial fractions of ε∞ times the product of the factors."""
    _check(phonons)
    poles = []
    for phonon in phonons:
        root = phonon.transverse.roots[0]
        numerator = eps * math.prod(x.longitudinal.denominator(root) for x in phonons)
        numerator *= math.prod(x.transverse.at(root) for x in phonons if x is not phonon)
        # At the root, the numerator is strength − iω rate.
        rate = -numerator.imag / root.real
        weight = complex(numerator.real - rate * root.imag, rate * phonon.to)
        # Equal dampings give a plain Lorentz pole, but for rounding.
        phase = math.degrees(np.angle(weight)) if abs(np.angle(weight)) > ROUNDING else 0.0
        poles.append(Pole(math.sqrt(abs(weight)), phonon.damping, phonon.to, phase))
    return poles


def phonon_poles(eps: RealArray, phonons: Sequence[Phonon]) -> list[Pole]:
    """The poles of a crystal with the tensor ε∞. Each LO frequency is then a zero of ε, as given."""
    if phonons and (eps != np.diag(eps.diagonal())).any():
        raise InputError("phonons need a diagonal eps. Give the crystal in its own axes, and turn it after.")
    axes: dict[Pole, str] = {}
    for index, axis in enumerate("xyz"):
        if own := [phonon for phonon in phonons if axis in phonon.axes]:
            for pole in _along_one_axis(eps[index, index], own):
                axes[pole] = axes.get(pole, "") + axis
    return [replace(pole, axes=letters) for pole, letters in axes.items()]  # type: ignore[arg-type]
