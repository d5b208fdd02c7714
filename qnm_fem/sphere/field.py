"""The exact field of a sphere's mode, from vector spherical harmonics.

With a real harmonic Y, X = ∇Y × r̂ on the unit sphere, and a radial function u that is 1 on the surface,
M = u X and curl M = l(l+1) (u/r) Y r̂ + ((r u)′/r) ∇Y. A TE mode has E ∝ M, and a TM mode H ∝ M.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import factorial, sph_legendre_p

from geometry.arrays import ComplexArray, RealArray, Vector
from qnm_fem.sphere.mie import Multipole, log_outgoing, log_regular, log_slope


def harmonics(degree: int, m: int, turn: float, directions: RealArray) -> RealArray:
    """Y r̂, ∇Y and X, shape (3, n, 3), for Y ∝ P_l^m(cos θ) cos(mφ − turn) with ∮ X·X dΩ = 1."""
    x, y, z = directions.T
    theta, phi = np.clip(np.arctan2(np.hypot(x, y), z), 1e-12, np.pi - 1e-12), np.arctan2(y, x)
    scale = np.sqrt((2 if m else 1) / (degree * (degree + 1)))
    value, slope = scale * sph_legendre_p(degree, m, theta, diff_n=1)
    sin, cos = np.sin(theta), np.cos(theta)
    radial = np.stack([sin * np.cos(phi), sin * np.sin(phi), cos])
    polar = np.stack([cos * np.cos(phi), cos * np.sin(phi), -sin])
    azimuthal = np.stack([-np.sin(phi), np.cos(phi), np.zeros_like(phi)])
    wave = m * phi - turn
    down, around = slope * np.cos(wave), -m * value / sin * np.sin(wave)
    vectors = (
        value * np.cos(wave) * radial,
        down * polar + around * azimuthal,
        around * polar - down * azimuthal,
    )
    return np.transpose(vectors, (0, 2, 1))


@dataclass(frozen=True)
class SphereField:
    multipole: Multipole
    energy_ev: complex
    m: int
    radius: float
    center: Vector
    sign: float = 1.0
    turn: float = 0.0
    """m times the angle by which the field is turned about the axis."""

    def electric(self, points: RealArray) -> ComplexArray:
        return self._field(points, magnetic=False)

    def magnetic(self, points: RealArray) -> ComplexArray:
        return self._field(points, magnetic=True)

    def partner(self) -> "SphereField":
        return replace(self, turn=self.turn + np.pi / 2)

    def normal_derivatives(
        self, points: RealArray, order: int, *, outside: bool, magnetic: bool = False
    ) -> ComplexArray:
        """∂ʲE/∂rʲ, or that of H, for j up to `order`, on one side of the surface: (order + 1, n, 3)."""
        pole, side, count = self.multipole, int(outside), order + 2
        z2, spin = pole.argument(self.energy_ev, side) ** 2, pole.degree * (pole.degree + 1)
        # Taylor coefficients in r/a − 1, from Bessel's equation. Two zeros at the end serve as u[−1], u[−2].
        u = np.zeros(count + 2, dtype=complex)
        u[:2] = 1, pole.slope(self.energy_ev, side) - 1
        for j in range(count - 2):
            known = (
                2 * (j + 1) ** 2 * u[j + 1]
                + (j * (j + 1) + z2 - spin) * u[j]
                + z2 * (2 * u[j - 1] + u[j - 2])
            )
            u[j + 2] = -known / ((j + 1) * (j + 2))
        power = np.arange(order + 1)
        over_r = np.convolve(u[: order + 1], (-1.0) ** power)[: order + 1]
        radial = self._radial(u[power], over_r, over_r + (power + 1) * u[power + 1], side, magnetic)
        radial *= factorial(power) / self.radius**power
        return np.einsum("cj,cnx->jnx", radial, self._harmonics(points - self.center))

    @cached_property
    def _amplitude(self) -> complex:
        """From the residue of the Green's function on the surface, X X / (a · mismatch)."""
        wavenumber = self.energy_ev * self.multipole.size / self.radius
        square = wavenumber**2 / (self.radius * self.multipole.mismatch_rate(self.energy_ev))
        return self.sign * np.sqrt(square if self.multipole.electric else -square)

    def _harmonics(self, local: RealArray) -> RealArray:
        # In a TE mode with m > 0, E_z goes as cos mφ if Y goes as sin mφ.
        turn = self.turn + (np.pi / 2 if self.m and not self.multipole.electric else 0.0)
        return harmonics(self.multipole.degree, self.m, turn, local)

    def _radial(
        self, u: ComplexArray, over_r: ComplexArray, slope: ComplexArray, side: int, magnetic: bool
    ) -> ComplexArray:
        """The factors of the three harmonics, from u, u/r and (r u)′/r with r in units of the radius."""
        pole, zero = self.multipole, np.zeros_like(u)
        if magnetic == pole.electric:
            return self._amplitude * np.array([zero, zero, u])
        factor = (1j if pole.electric else -1j) / (
            self.energy_ev * pole.size * pole.weight(self.energy_ev, side)
        )
        return self._amplitude * factor * np.array([pole.degree * (pole.degree + 1) * over_r, slope, zero])

    def _field(self, points: RealArray, magnetic: bool) -> ComplexArray:
        local, degree = points - self.center, self.multipole.degree
        distance = np.maximum(np.linalg.norm(local, axis=1) / self.radius, 1e-30)
        radial = np.empty((3, len(points)), dtype=complex)
        for side, log, power in ((0, log_regular, degree), (1, log_outgoing, -degree - 1)):
            here = (distance >= 1) == side
            r, z = distance[here], self.multipole.argument(self.energy_ev, side)
            u = np.exp(log(degree, z * r) - log(degree, z) + power * np.log(r))
            radial[:, here] = self._radial(
                u, u / r, log_slope(degree, z * r, bool(side)) * u / r, side, magnetic
            )
        return np.einsum("cn,cnx->nx", radial, self._harmonics(local))
