"""Permittivities ε(ω) = ε∞ − Σ ωp² / (ω² − ω0² + iγω), with ħω in eV and time as exp(−iωt)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError, finite, numbers, positive
from qnm_fem.units import Frequency, energy_ev


@dataclass(frozen=True, init=False)
class Pole:
    """A Lorentz pole, or with no resonance a Drude pole. It takes any frequency units, and holds eV."""

    plasma: float
    damping: float
    resonance: float

    def __init__(self, plasma: Frequency, damping: Frequency = 0.0, resonance: Frequency = 0.0) -> None:
        object.__setattr__(self, "plasma", energy_ev(plasma, "plasma"))
        object.__setattr__(self, "damping", energy_ev(damping, "damping", or_zero=True))
        object.__setattr__(self, "resonance", energy_ev(resonance, "resonance", or_zero=True))

    def denominator(self, energy: Any) -> Any:
        """ω0² − ω² − iγω. The pole adds ωp² over this to ε."""
        return self.resonance**2 - energy * (energy + 1j * self.damping)


Tensor = tuple[tuple[float, ...], ...]

# Relative sizes that count as rounding. Each is a choice, well above what double precision leaves behind.
ASYMMETRY_ROUNDING = 1e-12
ANISOTROPY_ROUNDING = 1e-14
ROOT_ROUNDING = 1e-9


def _constant_part(eps: Any) -> float | Tensor:
    remedy = "Describe a metal or a loss with poles."
    if isinstance(eps, str) or not hasattr(eps, "__len__"):
        if isinstance(eps, complex) or finite("eps", eps) <= 0:
            raise InputError(f"eps must be real and positive, not {eps!r}. {remedy}")
        return float(eps)
    if len(eps) == 3 and all(hasattr(row, "__len__") for row in eps):
        tensor = np.array([numbers("eps", row, 3) for row in eps])
    else:
        tensor = np.diag(numbers("eps", eps, 3))
    if np.abs(tensor - tensor.T).max() > ASYMMETRY_ROUNDING * np.abs(tensor).max():
        raise InputError("eps is not symmetric. Only reciprocal materials are supported: make ε_ij = ε_ji.")
    if np.linalg.eigvalsh(tensor).min() <= 0:
        raise InputError(f"eps must be positive along every direction. {remedy}")
    if np.abs(tensor - tensor[0, 0] * np.eye(3)).max() <= ANISOTROPY_ROUNDING * tensor[0, 0]:
        return float(tensor[0, 0])
    return tuple(map(tuple, ((tensor + tensor.T) / 2).tolist()))


@dataclass(frozen=True, init=False)
class Material:
    """`eps` is ε∞: a number, three diagonal entries or a symmetric 3 × 3 list. Or give the index `n`.

    The poles are isotropic. `valid_ev` is the range in which the model follows measured data.
    """

    eps: float | Tensor
    poles: tuple[Pole, ...]
    name: str
    source: str
    valid_ev: tuple[float, float] | None

    def __init__(
        self,
        eps: Any = None,
        poles: Sequence[Pole] = (),
        *,
        n: float | None = None,
        name: str = "",
        source: str = "",
        valid_ev: tuple[float, float] | None = None,
    ) -> None:
        if eps is not None and n is not None:
            raise InputError("eps and n are both given. Keep one of them.")
        if eps is None and n is None and not poles:
            raise InputError("eps is missing. Give eps, n or poles.")
        if not all(isinstance(pole, Pole) for pole in poles):
            raise InputError('poles must be a list such as [Pole(plasma="9 eV", damping="0.021 eV")].')
        if eps is None:
            eps = 1.0 if n is None else positive("n", n) ** 2
        values = _constant_part(eps), tuple(poles), name, source, valid_ev
        for key, value in zip(("eps", "poles", "name", "source", "valid_ev"), values, strict=True):
            object.__setattr__(self, key, value)

    @property
    def is_isotropic(self) -> bool:
        return isinstance(self.eps, float)

    @property
    def eps_tensor(self) -> RealArray:
        """ε∞ as a 3 × 3 array."""
        return self.eps * np.eye(3) if isinstance(self.eps, float) else np.array(self.eps)

    def susceptibility(self, energy: Any) -> Any:
        """The poles' part of ε, for complex energies."""
        return sum((pole.plasma**2 / pole.denominator(energy) for pole in self.poles), 0j * energy)

    def susceptibility_slope(self, energy: Any) -> Any:
        """dε/d(ħω), per eV."""
        terms = (p.plasma**2 * (2 * energy + 1j * p.damping) / p.denominator(energy) ** 2 for p in self.poles)
        return sum(terms, 0j * energy)

    def permittivity(self, energy: Any) -> Any:
        """ε of an isotropic material."""
        if not isinstance(self.eps, float):
            raise InputError(f"material {self.name!r} is anisotropic, and this needs an isotropic one.")
        return self.eps + self.susceptibility(energy)

    def tensor(self, energy: Any) -> ComplexArray:
        """ε of any material, shape (..., 3, 3)."""
        return self.eps_tensor + np.multiply.outer(self.susceptibility(energy), np.eye(3))

    def principal(self, energy: Any) -> ComplexArray:
        """ε along the three principal axes, shape (..., 3)."""
        return np.add.outer(self.susceptibility(energy), np.linalg.eigvalsh(self.eps_tensor))


def energies_where(constant: float, poles: Sequence[Pole]) -> ComplexArray:
    """The complex energies with Re ω > 0 at which `constant` plus the poles' susceptibility vanishes."""
    if not poles:
        return np.empty(0, dtype=complex)
    scale = max(max(pole.plasma, pole.resonance) for pole in poles)
    top, bottom = Polynomial([constant]), Polynomial([1])
    for pole in poles:
        factor = pole.denominator(Polynomial([0, scale])) / scale**2
        top = top * factor + bottom * (pole.plasma / scale) ** 2
        bottom = bottom * factor
    roots = top.roots().astype(complex) * scale
    return roots[roots.real > ROOT_ROUNDING * scale]


AIR = Material(eps=1.0, name="air")
