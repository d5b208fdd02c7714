"""The fields of a body of revolution whose magnetic bias lies along its axis.

The bias joins cos mφ to sin mφ, so a class is a wave that runs around the axis. In its components ε and μ are
symmetric, and so is the wave operator: the adjoint is the same vector with the other sense.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, RealArray, Vector
from geometry.scene.domain import Domain
from qnm_fem.fem.formulations import Azimuthal, Profile, Quantity
from qnm_fem.modes.symmetry import Symmetry

_HALVES = Azimuthal(0, "TE"), Azimuthal(0, "TM")


@dataclass(frozen=True)
class Circulating(Azimuthal):
    """E = (E_r, −i s E_φ, E_z) exp(i s m φ) / √2, with the components of `Azimuthal`, m ≥ 0 and s = ±1.

    That is (cos + i s sin) / √2 of the standing pair. For m = 0 it is TM − i s TE, with no √2.
    """

    sense: int = 1

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.sense * self.m, circulates=True)

    def reversed(self) -> "Circulating":
        return replace(self, sense=-self.sense)

    @property
    def standing_shares(self) -> ComplexArray:
        if self.m:
            return np.array([[1], [1j * self.sense]]) / np.sqrt(2)
        return np.array([[-1j * self.sense], [1]])

    def features(self, quantity: Quantity) -> tuple[str, ...]:
        if self.m:
            return super().features(quantity)
        return tuple(name for half in _HALVES for name in half.features(quantity))

    def transform(self, quantity: Quantity, x: Any, jacobian: Any) -> Any:
        if self.m:
            return super().transform(quantity, x, jacobian)
        return np.concatenate([half.transform(quantity, x, jacobian) for half in _HALVES], axis=-1)

    def _phases(self, quantity: Quantity) -> ComplexArray:
        lag = -1j * self.sense
        return np.array([1, lag, 1] if quantity == "field" else [lag, 1, lag])

    def in_components(self, quantity: Quantity, tensor: Any) -> Any:
        phases = self._phases(quantity)
        own = phases.conj()[:, None] * tensor * phases
        return own if own.imag.any() else own.real

    def unfold(self, quantity: Quantity, domain: Domain, points: RealArray, turned: bool = False) -> Any:
        phi = np.arctan2(points[:, 1] - domain.center[1], points[:, 0] - domain.center[0])
        wave = np.exp(1j * self.sense * self.m * phi) / np.sqrt(2 if self.m else 1)
        return _HALVES[0].unfold(quantity, domain, points) * wave[:, None, None] * self._phases(quantity)

    def parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        classes = [Azimuthal(self.m)] if self.m else _HALVES
        return [part for each in classes for part in each.parts_of_wave(profile, transverse, center, x)]

    def magnetic_parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        classes = [Azimuthal(self.m)] if self.m else _HALVES
        wave = profile, transverse, center, x
        return [part for each in classes for part in each.magnetic_parts_of_wave(*wave)]
