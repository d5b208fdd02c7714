"""Media that a static magnetic field makes gyrotropic, with ħω in eV and time as exp(−iωt).

About a bias along b, each law is χ± for the two circular polarisations, of which χ+ turns anticlockwise as
seen from the tip of b. As a tensor that is χ (1 − b bᵀ) − iκ e_ijk b_k, with χ± = χ ± κ.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from geometry.arrays import RealArray, Vector
from geometry.errors import InputError, finite, numbers
from qnm_fem.materials.poles import Oscillator
from qnm_fem.materials.tensors import Constant, as_constant
from qnm_fem.units import Frequency, energy_ev

Terms = list[tuple[Constant, Oscillator]]
NO_GYRATION = (0.0, 0.0, 0.0)


def cross_tensor(vector: Vector) -> RealArray:
    """e_ijk g_k."""
    x, y, z = vector
    return np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]], dtype=float)


def turned_axial(vector: Vector, matrix: RealArray) -> Vector:
    """An axial vector after a rotation or a mirror."""
    return tuple((np.sign(np.linalg.det(matrix)) * matrix @ vector + 0.0).tolist())


def checked_gyration(name: str, value: Any, of: str, tensor: RealArray) -> Vector:
    vector: Any = numbers(name, value, 3)
    if np.linalg.eigvalsh(tensor + 1j * cross_tensor(vector)).min() <= 0:
        raise InputError(
            f"{name} is as large as {of} or larger, so one circular polarisation would see a negative "
            "constant. Lower it, or describe the medium as a ferrite or a magnetoplasma."
        )
    return vector


class _Biased:
    axis: Vector
    """The direction of the static magnetic field."""

    def _set_axis(self, axis: Any) -> None:
        vector = numbers("axis", axis, 3)
        if not np.dot(vector, vector):
            raise InputError("axis is zero. Give the direction of the static magnetic field, as [0, 1, 0].")
        object.__setattr__(self, "axis", vector)

    @property
    def _weights(self) -> tuple[Constant, Constant, Constant]:
        """The projectors along the bias and across it, and e_ijk b_k."""
        b: Any = np.array(self.axis) / np.linalg.norm(self.axis)
        skew = tuple(map(tuple, cross_tensor(b).tolist()))
        return as_constant(np.outer(b, b)), as_constant(np.eye(3) - np.outer(b, b)), skew

    def turned(self, matrix: RealArray) -> Self:
        return replace(self, axis=turned_axial(self.axis, matrix))  # type: ignore[type-var]


@dataclass(frozen=True, init=False)
class Ferrite(_Biased):
    """Polder's μ of a saturated ferrite: χ± = ω_M / (ω_H ∓ ω), with ω_H = larmor − i damping ω.

    `larmor` is γ μ0 H0, `saturation` is ω_M = γ μ0 M_s, and `damping` is Gilbert's α.
    """

    larmor: float
    saturation: float
    damping: float
    axis: Vector

    def __init__(self, larmor: Frequency, saturation: Frequency, damping: float = 0.0, *, axis: Any) -> None:
        if not 0 <= finite("damping", damping) < 1:
            raise InputError(f"damping is Gilbert's α, a number from 0 to below 1, and not {damping:g}.")
        object.__setattr__(self, "larmor", energy_ev(larmor, "larmor"))
        object.__setattr__(self, "saturation", energy_ev(saturation, "saturation"))
        object.__setattr__(self, "damping", float(damping))
        self._set_axis(axis)

    def terms(self) -> Terms:
        return self._polder(self.larmor, self.saturation)

    def inverse_terms(self, mu: Any) -> Terms:
        """Those of 1 / (mu + χ±), which has Polder's form again."""
        return self._polder(self.larmor + self.saturation / mu, -self.saturation / mu**2)

    def _polder(self, larmor: Any, saturation: Any) -> Terms:
        (_, across, skew), scale = self._weights, 1 / (1 + self.damping**2)
        size, denominator = scale * saturation, (2 * scale * self.damping * larmor, scale * larmor**2)
        return [
            (across, Oscillator(size * larmor, size * self.damping, *denominator)),
            (skew, Oscillator(0.0, size, *denominator)),
        ]


@dataclass(frozen=True, init=False)
class Magnetoplasma(_Biased):
    """Free electrons in a static magnetic field: χ± = −ωp² / (ω (ω + iγ ∓ ωc)), and Drude's law along it.

    For holes, reverse the axis.
    """

    plasma: float
    cyclotron: float
    damping: float
    axis: Vector

    def __init__(
        self, plasma: Frequency, cyclotron: Frequency, damping: Frequency = 0.0, *, axis: Any
    ) -> None:
        object.__setattr__(self, "plasma", energy_ev(plasma, "plasma"))
        object.__setattr__(self, "cyclotron", energy_ev(cyclotron, "cyclotron"))
        object.__setattr__(self, "damping", energy_ev(damping, "damping", or_zero=True))
        self._set_axis(axis)

    def terms(self) -> Terms:
        """In partial fractions: a static conductivity, and an oscillator at the cyclotron frequency."""
        (along, across, skew), gamma = self._weights, self.damping
        square = self.cyclotron**2 + gamma**2
        ohm, hall = (self.plasma**2 * x / square for x in (gamma, self.cyclotron))
        terms = [
            (along, Oscillator(self.plasma**2, damping=gamma)),
            (across, Oscillator(self.plasma**2 - 2 * gamma * ohm, -ohm, 2 * gamma, square)),
            (skew, Oscillator(2 * gamma * hall, hall, 2 * gamma, square)),
            (skew, Oscillator(0.0, -hall)),
        ]
        return [*terms, (across, Oscillator(0.0, ohm))] if gamma else terms
