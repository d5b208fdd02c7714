"""The exact field of a sphere's mode, from vector spherical harmonics.

With a real harmonic Y, X = ∇Y × r̂ on the unit sphere, and a radial function u that is 1 on the surface,
M = u X and curl M = l(l+1) (u/r) Y r̂ + ((r u)′/r) ∇Y. A TE mode has E ∝ M, and a TM mode H ∝ M.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import factorial

from geometry.arrays import ComplexArray, IntArray, RealArray, Vector
from geometry.scene.capsule import Capsule
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.symmetry_classes import formulation_of
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.harmonics import harmonics
from qnm_fem.fields.solved_field import SolvedField
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.resonator import Resonator
from qnm_fem.sphere.mie import Multipole, log_outgoing, log_regular, log_slope

_SPARE_NODES = 14
"""Gauss points beyond l + |nka|, where the rule starts to converge faster than any power. A choice."""


@dataclass(frozen=True)
class SphereField(SolvedField):
    multipole: Multipole
    energy_ev: complex
    m: int
    radius: float
    center: Vector
    sign: float = 1.0
    turn: float = 0.0
    """m times the angle by which the field is turned about the axis."""
    amplitudes: tuple[complex, complex] | None = None
    """Of M inside and outside, if sources on the surface drive it. A mode's follow from its norm."""
    trace_order = 12  # a choice: every order is exact, and the Taylor series must end somewhere

    @property
    def symmetry(self) -> Symmetry:
        # Each quarter turn makes a partner, and two a sign.
        turned = bool(round(2 * self.turn / np.pi) % 2)
        return Symmetry(
            self.m, "TM" if self.multipole.electric else "TE", degree=self.multipole.degree, turned=turned
        )

    @property
    def harmonic_turn(self) -> float:
        """The `turn` of Y. In a TE mode with m > 0, E_z goes as cos mφ if Y goes as sin mφ."""
        return self.turn + (np.pi / 2 if self.m and not self.multipole.electric else 0.0)

    def electric(self, points: RealArray) -> ComplexArray:
        return self._field(points, magnetic=False)

    def magnetic(self, points: RealArray) -> ComplexArray:
        return self._field(points, magnetic=True)

    def partner(self) -> "SphereField":
        return replace(self, turn=self.turn + np.pi / 2)

    def interior(self, resonator: Resonator) -> Interior:
        """Gauss points in the radius and in cos θ."""
        pole, m, radius = self.multipole, self.m, self.radius
        formulation, turned = formulation_of(self.symmetry), self.symmetry.turned
        count = int(pole.degree + abs(pole.argument(self.energy_ev, 0))) + _SPARE_NODES
        nodes, weights = np.polynomial.legendre.leggauss(count)
        distance = radius * (nodes + 1) / 2
        r = np.outer(distance, np.sqrt(1 - nodes**2)).ravel()
        z = np.outer(distance, nodes).ravel()
        around = np.pi if m else 2 * np.pi
        volumes = np.outer(distance**2 * weights * radius / 2, weights).ravel() * around
        # On this meridian neither cos mφ nor sin mφ vanishes.
        phi = np.pi / 4 / max(m, 1)
        points = self.center + np.stack([r * np.cos(phi), r * np.sin(phi), z], axis=1)
        domain = Capsule(self.center, 2 * radius, meshed_in="meridian")
        unfold = formulation.unfold("field", domain, points, turned)
        values = np.linalg.solve(unfold, self.electric(points)[..., None])[..., 0]
        x = np.stack([r, points[:, 2]], axis=1)
        magnetic = None
        if any(medium.is_magnetic for medium in pole.media):
            unfold = formulation.unfold("curl", domain, points, turned)
            magnetic = np.linalg.solve(unfold, self.magnetic(points)[..., None])[..., 0]
        bodies = np.zeros(len(r), dtype=int)
        return Interior(resonator, formulation, domain, x, volumes, bodies, values, turned, magnetic=magnetic)

    def trace(
        self, quantity: Quantity, points: RealArray, normals: RealArray, regions: IntArray
    ) -> ComplexArray:
        magnetic = quantity == "curl"
        inside = self.normal_derivatives(points, self.trace_order, outside=False, magnetic=magnetic)
        outside = self.normal_derivatives(points, self.trace_order, outside=True, magnetic=magnetic)
        return np.where(regions[:, None] == 0, inside, outside)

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
        return harmonics(self.multipole.degree, self.m, self.harmonic_turn, local)

    def _radial(
        self, u: ComplexArray, over_r: ComplexArray, slope: ComplexArray, side: int, magnetic: bool
    ) -> ComplexArray:
        """The factors of the three harmonics, from u, u/r and (r u)′/r with r in units of the radius."""
        pole, zero = self.multipole, np.zeros_like(u)
        amplitude = self.amplitudes[side] if self.amplitudes else self._amplitude
        if magnetic == pole.electric:
            return amplitude * np.array([zero, zero, u])
        factor = (1j if pole.electric else -1j) / (
            self.energy_ev * pole.size * pole.weight(self.energy_ev, side)
        )
        return amplitude * factor * np.array([pole.degree * (pole.degree + 1) * over_r, slope, zero])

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
