"""The s and p waves of the layers, at any wavenumber along them and at a complex frequency too.

Lengths are in units of c/ω. A wave goes as exp(−i q x), towards the bodies from far out along +x. It is
given by u, which is E_y for s and H_y for p, and by v = (du/dz) / (iα). Both are continuous. For s, α is μ
and η is ε; for p they swap. The plane wave of a driven solve (`Incident`) takes any tensor, but needs a real
frequency and μ = 1.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.linalg import solve_banded

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from qnm_fem.fields.radiation import outgoing_index
from qnm_fem.problem.resonator import Resonator

Polarization = Literal["s", "p"]
POLARIZATIONS: tuple[Polarization, ...] = ("s", "p")
UP, DOWN = 0, -1
"""The half spaces, as indices of slabs."""

_PERFECT = -1e20
"""The ε that stands for a perfect conductor. Its reflection is off by 2 / √|ε|."""
_OPAQUE = 0.1  # as for the medium of a plane wave: at this k / n, most power is lost within one wavelength
_LEVEL = 1e-7
"""The least |k_z| in a layer, over ω/c. At zero its two waves would be one. A choice, far below any error."""
_ROUNDING = 1e-12


def is_clear(indices: Any) -> bool:
    """Whether a half space with these principal indices lets any wave reach the far field."""
    return bool(np.any(np.abs(indices.imag) < _OPAQUE * indices.real))


@dataclass(frozen=True, eq=False)
class Layers:
    """The background at one frequency. A uniform one has an interface with no contrast."""

    wavenumber: complex
    """ω/c."""
    interfaces: RealArray
    """In the resonator's unit, from the top down."""
    eps: ComplexArray
    """Along the layers and across them, shape (slabs, 2)."""
    mu: ComplexArray
    clear: tuple[bool, bool]
    """Whether the half spaces above and below are transparent."""

    @classmethod
    def of(cls, resonator: Resonator, energy: complex) -> "Layers":
        background = resonator.background
        materials = background.materials * (2 if background.is_uniform else 1)
        eps = np.array([x.tensor(energy) * (_PERFECT if x.perfect_conductor else 1) for x in materials])
        mu = np.array([x.mu_law.tensor(energy) for x in materials])
        for material, *tensors in zip(materials, eps, mu, strict=True):
            if any(
                abs(x - np.diag(x.diagonal()[[0, 0, 2]])).max() > _ROUNDING * abs(x).max() for x in tensors
            ):
                raise InputError(
                    f"The background's {material.name or 'medium'} is gyrotropic, or has an axis that is not "
                    "vertical. A far field needs layers whose waves are s and p waves."
                )
        up, down = (
            not x.perfect_conductor and is_clear(x.indices(np.array([energy.real])))
            for x in (materials[UP], materials[DOWN])
        )
        heights = np.array(background.interfaces or [resonator.scene.center[2]])
        eps, mu = (x[:, [0, 2], [0, 2]].astype(complex) for x in (eps, mu))
        return cls(energy * resonator.wavenumber_per_ev, heights, eps, mu, (up, down))

    def slabs_at(self, z: RealArray) -> IntArray:
        return (z[:, None] < self.interfaces).sum(axis=1)

    def index(self, side: int) -> complex:
        """Of a half space, which must be isotropic."""
        eps, mu = self.eps[side], self.mu[side]
        if not np.allclose([eps[0], mu[0]], [eps[1], mu[1]], _ROUNDING, 0):
            raise InputError(
                f"The half space {'above' if side == UP else 'below'} is anisotropic. A far field needs an "
                "isotropic one: give it the mean of its indices."
            )
        return complex(outgoing_index(eps[0]) * outgoing_index(mu[0]))

    def radiates_into_loss(self, side: int) -> bool:
        """At a real frequency: whether a half space is transparent and yet absorbs, as water may."""
        return self.clear[side] and bool(self.eps[side].imag.any() or self.mu[side].imag.any())

    def without_loss_in(self, *sides: int) -> "Layers":
        """At a real frequency: what enters a transparent half space is radiated, even if lost later."""
        eps, mu = self.eps.copy(), self.mu.copy()
        for side in sides:
            if self.clear[side] and not self.wavenumber.imag:
                # A uniform background stays uniform, or its interface would reflect grazing waves.
                own = slice(None) if (eps == eps[0]).all() and (mu == mu[0]).all() else side
                eps[own], mu[own] = eps[own].real, mu[own].real
        return replace(self, eps=eps, mu=mu)

    def laws(self, polarization: Polarization) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """α along the layers, α across them, and η along them."""
        alpha, eta = (self.mu, self.eps) if polarization == "s" else (self.eps, self.mu)
        return alpha[:, 0], alpha[:, 1], eta[:, 0]

    def vertical(self, polarization: Polarization, q: Any) -> ComplexArray:
        """k_z of the waves that rise or decay upward, shape (n, slabs)."""
        alpha, across, eta = self.laws(polarization)
        roots = outgoing_index(alpha * (eta - np.square(q)[:, None] / across))
        inner = roots[:, 1:-1]
        inner[(inner * self.wavenumber).imag < 0] *= -1
        inner[np.abs(inner) < _LEVEL] = _LEVEL
        return roots

    def fields(self, polarization: Polarization, q: Any, slabs: IntArray, u: Any, v: Any) -> ComplexArray:
        """E and H (n, heights, 6) from u and v (n, heights)."""
        normal, zero = q[:, None] * u / self.laws(polarization)[1][slabs], np.zeros_like(u)
        if polarization == "s":
            return np.stack([zero, u, zero, -v, zero, -normal], axis=-1)
        return np.stack([v, zero, normal, zero, u, zero], axis=-1)

    def response(self, polarization: Polarization, q: Any, face: int, sense: int) -> ComplexArray:
        """The sinking and the rising wave of each slab (n, slabs, 2), if u = 1 meets an interface.

        That wave rises for `sense` = 1 and sinks for −1, and is left out. Each of the others refers to the
        face at which it enters its slab, so that nothing overflows.
        """
        kz, count = self.vertical(polarization, q), len(self.interfaces)
        ratio = kz / self.laws(polarization)[0]
        passage = np.exp(1j * kz * self.wavenumber * np.pad(-np.diff(self.interfaces), 1))
        # Rows 2i + 1 and 2i + 2 join u and v at interface i. The first and the last let nothing in.
        scale = np.maximum(np.abs(ratio[:, :-1]) + np.abs(ratio[:, 1:]), _ROUNDING)
        above, below = ratio[:, :-1] / scale, ratio[:, 1:] / scale
        bands = np.zeros((5, len(q), count + 1, 2), dtype=complex)
        bands[2, :, 0, 0] = bands[2, :, -1, 1] = 1
        bands[3, :, :-1, 0], bands[4, :, :-1, 0] = passage[:, :-1], -above * passage[:, :-1]
        bands[2, :, :-1, 1], bands[3, :, :-1, 1] = 1, above
        bands[1, :, 1:, 0], bands[2, :, 1:, 0] = -1, below
        bands[0, :, 1:, 1], bands[1, :, 1:, 1] = -passage[:, 1:], -below * passage[:, 1:]
        given = np.zeros((len(q), 2 * count + 2), dtype=complex)
        given[:, 2 * face + 1], given[:, 2 * face + 2] = sense, (below if sense > 0 else above)[:, face]
        waves = solve_banded((2, 2), bands.reshape(5, -1), given.ravel()).reshape(len(q), -1, 2)
        waves[:, 0, 0] = waves[:, -1, 1] = 0
        return waves

    def profile(
        self, polarization: Polarization, q: Any, amplitudes: ComplexArray, z: RealArray
    ) -> ComplexArray:
        """E and H (n, heights, 6) of those waves."""
        slabs, heights = self.slabs_at(z), self.interfaces
        kz = self.vertical(polarization, q)[:, slabs]
        paths = np.append(heights[0], heights)[slabs] - z, z - np.append(heights, heights[-1])[slabs]
        # A wave that does not arrive would overflow in its half space.
        sinking, rising = (
            size * np.exp(np.where(size == 0, 0, 1j * kz * self.wavenumber * path))
            for size, path in zip(np.moveaxis(amplitudes[:, slabs], 2, 0), paths, strict=True)
        )
        ratio = kz / self.laws(polarization)[0][slabs]
        return self.fields(polarization, q, slabs, sinking + rising, ratio * (rising - sinking))

    def arriving(self, polarization: Polarization, q: Any, side: int, z: RealArray) -> ComplexArray:
        """E and H (n, heights, 6) under a wave from one side, whose u is 1 at the first interface."""
        face, sense = (0, -1) if side == UP else (len(self.interfaces) - 1, 1)
        amplitudes = self.response(polarization, q, face, sense)
        amplitudes[:, side, side] = 1
        return self.profile(polarization, q, amplitudes, z)
