"""The Mie poles of concentric spheres, from a transfer matrix. No finite element enters.

With u = r times the radial function, u and r u′/w are continuous. The weight w is 1 for TE and ε for TM.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.materials.model import Material
from qnm_fem.sphere.contour_zeros import Analytic, Rectangle, zeros
from qnm_fem.sphere.mie import log_outgoing, log_regular, log_slope, material_poles


@dataclass(frozen=True)
class LayeredSphere:
    """One degree l and one polarisation."""

    media: tuple[Material, ...]
    """From the core outwards. The last is the background, which has no poles."""
    sizes: tuple[float, ...]
    """k r of each surface at ħω = 1 eV."""
    degree: int
    electric: bool

    def poles(self, box: Rectangle, wanted: Callable[[Rectangle], bool]) -> list[complex]:
        """In eV, in the wanted parts of a box."""
        singular = tuple(energy for medium in self.media for energy in material_poles(medium))
        return zeros(Analytic(self._log_determinant, self._pace, singular), box, wanted)

    def _wavenumber(self, energy: ComplexArray, layer: int) -> ComplexArray:
        return np.sqrt(self.media[layer].permittivity(energy)) * energy

    def _weight(self, energy: ComplexArray, layer: int) -> ComplexArray:
        return self.media[layer].permittivity(energy) if self.electric else np.ones_like(energy)

    def _pace(self, energy: ComplexArray) -> ComplexArray:
        inside = sum(np.abs(self._wavenumber(energy, i).real) * size for i, size in enumerate(self.sizes))
        return inside + 1j * np.abs(self._wavenumber(energy, -1).real) * self.sizes[-1]

    def _log_determinant(self, energy: ComplexArray) -> ComplexArray:
        """It is analytic but at the poles of ε. Factors that may overflow are kept in `scale`."""
        degree, z = self.degree, self._wavenumber(energy, 0) * self.sizes[0]
        scale, value, flux = log_regular(degree, z), self._weight(energy, 0), log_slope(degree, z, False)
        for layer in range(1, len(self.sizes)):
            k, weight = self._wavenumber(energy, layer), self._weight(energy, layer)
            # Either root spans the same solutions. With this one j grows and h decays, so they stay distinct.
            z = np.outer(self.sizes[layer - 1 : layer + 1], np.where(k.imag < 0, -k, k))
            regular, outgoing = log_slope(degree, z, False), log_slope(degree, z, True)
            ratio = np.log(self.sizes[layer] / self.sizes[layer - 1])
            rise = np.diff(log_regular(degree, z), axis=0)[0] + (degree + 1) * ratio
            fall = np.diff(log_outgoing(degree, z), axis=0)[0] - degree * ratio
            first = weight * flux - outgoing[0] * value
            second = (regular[0] * value - weight * flux) * np.exp(fall - rise)
            scale = scale + rise - np.log(regular[0] - outgoing[0])
            value, flux = weight * (first + second), first * regular[1] + second * outgoing[1]
        z = self._wavenumber(energy, -1) * self.sizes[-1]
        mismatch: ComplexArray = flux * self._weight(energy, -1) - value * log_slope(degree, z, True)
        with np.errstate(divide="ignore"):
            return scale + log_outgoing(degree, z) + np.log(mismatch)
