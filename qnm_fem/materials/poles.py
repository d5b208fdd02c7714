"""The resonances of a material, with ħω in eV and time as exp(−iωt)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError, finite, numbers
from qnm_fem.materials import tensors
from qnm_fem.materials.tensors import Constant
from qnm_fem.units import Frequency, energy_ev

ROOT_ROUNDING = 1e-9
"""A root's relative real part that counts as rounding. A choice, well above double precision's."""


class Oscillator(NamedTuple):
    """χ(ω) = (strength − iω rate) / (square − ω² − iω damping): any two simple poles.

    The solvers know no other function of ω. A Lorentz pole has no rate, and a conductivity nothing else.
    The numbers are real, but for those of 1/μ where μ has both poles and a constant loss.
    """

    strength: Any
    rate: Any = 0.0
    damping: Any = 0.0
    square: Any = 0.0

    def numerator(self, energy: Any) -> Any:
        return self.strength - 1j * self.rate * energy if self.rate else self.strength

    def denominator(self, energy: Any) -> Any:
        return self.square - energy * (energy + 1j * self.damping)

    def at(self, energy: Any) -> Any:
        return self.numerator(energy) / self.denominator(energy)

    def difference(self, a: Any, b: Any) -> Any:
        """(χ(a) − χ(b)) / (a − b), in a form that is free of cancellation and holds at a = b."""
        top = self.strength * (a + b + 1j * self.damping) - 1j * self.rate * (self.square + a * b)
        return top / (self.denominator(a) * self.denominator(b))

    def difference_with_square(self, a: Any, b: Any) -> Any:
        """The same of ω² χ(ω)."""
        total, product = a + b, a * b
        top = self.strength * (self.square * total - 1j * self.damping * product)
        if self.rate:
            cubic = self.square * (total**2 - product) - product * (product + 1j * self.damping * total)
            top = top - 1j * self.rate * cubic
        return top / (self.denominator(a) * self.denominator(b))

    def times(self, factor: Any) -> "Oscillator":
        return self._replace(strength=factor * self.strength, rate=factor * self.rate)

    @property
    def roots(self) -> ComplexArray:
        """The two energies at which the denominator vanishes."""
        root = np.sqrt(complex(self.square - self.damping**2 / 4))
        return np.array([root, -root]) - 0.5j * self.damping

    @property
    def size(self) -> float:
        """An energy that is typical of it."""
        return float(max(abs(self.strength) ** 0.5, abs(self.square) ** 0.5, abs(self.rate)))


def _weights(axes: Any) -> Constant:
    if isinstance(axes, str):
        if not axes or set(axes) - set("xyz"):
            raise InputError(
                f'axes is "{axes}". Name the axes along which the pole acts, such as "xy" or "z".'
            )
        return tensors.as_constant(np.diag([float(axis in axes) for axis in "xyz"]))
    if not hasattr(axes, "__len__"):
        if abs(finite("axes", axes) - 1) <= tensors.ROUNDING:
            return 1.0
        raise InputError(f'axes is {axes!r}. Give letters such as "xy", a direction or a 3 × 3 list.')
    if any(hasattr(row, "__len__") for row in axes):
        weights = tensors.passive("axes", axes)
        if not weights:
            raise InputError("axes is zero, so the pole acts along no direction. Leave the pole out.")
        return weights if isinstance(weights, tuple) else tuple(map(tuple, (weights * np.eye(3)).tolist()))
    direction = np.array(numbers("axes", axes, 3))
    if not direction @ direction:
        raise InputError("axes is zero. Give the direction along which the pole acts, such as [1, 1, 0].")
    return tensors.as_constant(np.outer(direction, direction) / (direction @ direction))


@dataclass(frozen=True, init=False)
class Pole:
    """A Lorentz pole, or with no resonance a Drude pole. It takes any frequency units, and holds eV.

    It adds ωp² (cos φ − i sin φ ω/ω0) / (ω0² − ω² − iγω) to ε or μ. A `phase` φ, in degrees, makes it a
    general pair of complex poles, which is passive only in a sum with others. `axes` confines it to some
    axes ("xy") or to one direction ([1, 1, 0]), or is the symmetric tensor that multiplies it.
    """

    plasma: float
    damping: float
    resonance: float
    phase: float = 0.0
    axes: Constant = 1.0

    def __init__(
        self,
        plasma: Frequency,
        damping: Frequency = 0.0,
        resonance: Frequency = 0.0,
        phase: float = 0.0,
        axes: Any = 1.0,
    ) -> None:
        object.__setattr__(self, "plasma", energy_ev(plasma, "plasma"))
        object.__setattr__(self, "damping", energy_ev(damping, "damping", or_zero=True))
        object.__setattr__(self, "resonance", energy_ev(resonance, "resonance", or_zero=True))
        # `vars` of a plain pole lists its three frequencies alone.
        if finite("phase", phase):
            if not self.resonance:
                raise InputError("phase needs a resonance above zero. Give one, or leave the phase out.")
            object.__setattr__(self, "phase", float(phase))
        if (weights := _weights(axes)) != 1.0:
            object.__setattr__(self, "axes", weights)

    def denominator(self, energy: Any) -> Any:
        """ω0² − ω² − iγω."""
        return self.oscillator.denominator(energy)

    @property
    def oscillator(self) -> Oscillator:
        angle, square = math.radians(self.phase), self.plasma**2
        rate = square * math.sin(angle) / self.resonance if self.phase % 180 else 0.0
        return Oscillator(square * math.cos(angle), rate, self.damping, self.resonance**2)

    def turned(self, matrix: RealArray) -> "Pole":
        return replace(self, axes=tensors.turned(self.axes, matrix))


def polynomials(constant: Any, oscillators: Sequence[Oscillator]) -> tuple[Polynomial, Polynomial, float]:
    """`constant` plus the oscillators as a ratio of polynomials in ω / scale, and that scale."""
    scale = max(each.size for each in oscillators)
    energy = Polynomial([0, scale])
    top, bottom = Polynomial([constant]), Polynomial([1])
    for each in oscillators:
        factor = each.denominator(energy) / scale**2
        top = top * factor + bottom * each.numerator(energy) / scale**2
        bottom = bottom * factor
    return top, bottom, scale


def merged(oscillators: Sequence[Oscillator]) -> tuple[Oscillator, ...]:
    """The same sum, with each denominator once."""
    sums: dict[tuple[Any, Any], Oscillator] = {}
    for each in oscillators:
        before = sums.get((each.damping, each.square), Oscillator(0.0))
        total = each._replace(strength=before.strength + each.strength, rate=before.rate + each.rate)
        sums[each.damping, each.square] = total
    return tuple(sums.values())


def energies_where(constant: complex, poles: Sequence[Pole | Oscillator]) -> ComplexArray:
    """The complex energies with Re ω > 0 at which `constant` plus the poles' susceptibility vanishes."""
    if not poles:
        return np.empty(0, dtype=complex)
    top, _, scale = polynomials(constant, merged([x.oscillator if isinstance(x, Pole) else x for x in poles]))
    roots = top.roots().astype(complex) * scale
    return roots[roots.real > ROOT_ROUNDING * scale]


def reciprocal(constant: Any, oscillators: Sequence[Oscillator]) -> tuple[Oscillator, ...]:
    """The oscillators of 1 / (constant + Σ χ), whose own constant is 1 / constant. They are as many."""
    if not oscillators:
        return ()
    top, bottom, scale = polynomials(constant, merged(oscillators))
    # Each zero goes with its mirror image −ω*, or with its neighbour on the imaginary axis.
    zeros, denominators = sorted(top.roots().astype(complex).tolist(), key=lambda x: abs(x.real)), []
    while zeros:
        zero = zeros.pop()
        other = zeros.pop(int(np.abs(np.array(zeros) + zero.conjugate()).argmin()))
        denominators.append(Oscillator(0.0, 0.0, 1j * (zero + other), -zero * other))
    denominators.sort(key=lambda each: abs(each.square))
    # Partial fractions: bottom − top / constant = constant · Σ_k numerator_k Π_(j≠k) denominator_j.
    size, x = 2 * len(denominators), Polynomial([0, 1])
    factors = [each.denominator(x) for each in denominators]
    others = [math.prod(factors[:k] + factors[k + 1 :], start=x**0) for k in range(len(factors))]
    columns = [constant * other * numerator for other in others for numerator in (1, -1j * x)]
    *matrix, wanted = (np.pad(p.coef, (0, size))[:size] for p in (*columns, bottom - top / constant))
    numerators = np.linalg.lstsq(np.transpose(matrix), wanted, rcond=None)[0].reshape(-1, 2)
    values = np.hstack([numerators, [each[2:] for each in denominators]]) * scale ** np.array([2, 1, 1, 2])
    return tuple(Oscillator(*row) for row in (values if np.imag(constant) else values.real).tolist())
