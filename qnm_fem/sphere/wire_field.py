"""The poles of a circular wire's Mie coefficients, and the exact fields of its modes.

ψ is E_y for an "Ey" mode, and H_y for an "Hy" one. It is u cos nφ or u sin nφ, with φ from x towards z, and
u = J_n inside and H_n outside, scaled to 1 on the surface. With z = nka and D = z u′/u, a pole is a zero of
D_in / w_in − D_out / w_out, where w is μ for Ey and ε for Hy.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import h1vp, hankel1, jv, jve, jvp

from geometry.arrays import ComplexArray, IntArray, RealArray, Vector
from geometry.errors import InputError
from geometry.scene.capsule import Capsule
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.planar import Planar
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.solved_field import SolvedField
from qnm_fem.hankel import scaled_hankel
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.resonator import Resonator
from qnm_fem.sphere.mie import Multipole

_SPARE_NODES = 14
"""Gauss points beyond n + |nka|, where the rule starts to converge faster than any power. A choice."""
_TINY_LOSS = 1e-8  # below this Im ω / Re ω, its square is lost in rounding, so first order is exact


@dataclass(frozen=True)
class WireMultipole(Multipole):
    """`degree` is the order n. An `electric` one is "Hy", whose E lies in the plane of the section."""

    def slope(self, energy: Any, side: int) -> Any:
        z, bessel = self.argument(energy, side), scaled_hankel if side else jve
        return self.degree - z * bessel(self.degree + 1, z) / bessel(self.degree, z)

    def slope_rate(self, z: Any, slope: Any) -> Any:
        return self.degree**2 - z * z - slope**2

    def _log_entire(self, energy: ComplexArray) -> ComplexArray:
        z_in, z_out, n = self.argument(energy, 0), self.argument(energy, 1), self.degree
        with np.errstate(all="ignore"):
            logs = np.log(jve(n, z_in)) + np.abs(z_in.imag) - n * np.log(z_in)
            logs += np.log(scaled_hankel(n, z_out)) + 1j * z_out + n * np.log(z_out)
            if not np.isfinite(logs).all():
                raise InputError(f"The Bessel functions of order {n} overflow. Use a narrower window.")
            # For n = 0, D_in vanishes with w_in.
            weights = self.weight(energy, 1) * (self.weight(energy, 0) if n else 1)
            return logs + np.log(self.mismatch(energy) * weights)

    def _with_exact_loss(self, pole: complex) -> complex:
        if abs(pole.imag) > _TINY_LOSS * pole.real or not all(medium.is_lossless for medium in self.media):
            return pole
        z = complex(self.argument(pole.real, 1))
        if abs(z.imag) > z.real:
            return complex(pole.real)
        leak = 2 / (np.pi * abs(hankel1(self.degree, z.real)) ** 2 * self.weight(pole.real, 1))
        return complex(pole.real, (pole.real * leak / self.mismatch_rate(pole.real)).real)


@dataclass(frozen=True)
class WireField(SolvedField):
    multipole: WireMultipole
    energy_ev: complex
    radius: float
    center: Vector
    is_odd: bool = False
    """Whether ψ goes as sin nφ."""
    sign: float = 1.0
    trace_order = 12  # a choice: every order is exact, and the Taylor series must end somewhere

    @property
    def symmetry(self) -> Symmetry:
        pole = self.multipole
        # H_y is an axial vector, which a mirror gives one more sign.
        z = (-1) ** (self.is_odd + pole.electric)
        parities = z * (-1) ** pole.degree, 0, z
        return Symmetry(None, "Hy" if pole.electric else "Ey", parities, ky=0.0)

    def electric(self, points: RealArray) -> ComplexArray:
        return self._field(points, magnetic=False)

    def magnetic(self, points: RealArray) -> ComplexArray:
        return self._field(points, magnetic=True)

    def partner(self) -> "WireField":
        raise InputError("Both modes of a wire's pair are listed, so neither has a partner.")

    def interior(self, resonator: Resonator) -> Interior:
        """Gauss points in the radius, on a quarter of the section."""
        pole = self.multipole
        count = int(pole.degree + abs(pole.argument(self.energy_ev, 0))) + _SPARE_NODES
        nodes, weights = np.polynomial.legendre.leggauss(count)
        r, phi = self.radius * (nodes + 1) / 2, (np.arange(count) + 0.5) * np.pi / 2 / count
        x, z = np.outer(r, np.cos(phi)).ravel(), np.outer(r, np.sin(phi)).ravel()
        points = self.center + np.stack([x, 0 * x, z], axis=1)
        return Interior(
            resonator,
            Planar("Hy" if pole.electric else "Ey", self.symmetry.parities),
            Capsule(self.center, 2 * self.radius, mirrors=(0, 2), meshed_in="plane"),
            points[:, ::2],
            np.repeat(r * weights * self.radius * np.pi / count, count),
            np.zeros(len(x), dtype=int),
            self.electric(points),
            magnetic=self.magnetic(points) if any(each.is_magnetic for each in pole.media) else None,
        )

    def trace(
        self, quantity: Quantity, points: RealArray, normals: RealArray, regions: IntArray
    ) -> ComplexArray:
        inside, outside = (
            self.normal_derivatives(points, self.trace_order, outside=x, magnetic=quantity == "curl")
            for x in (False, True)
        )
        return np.where(regions[:, None] == 0, inside, outside)

    def normal_derivatives(
        self, points: RealArray, order: int, *, outside: bool, magnetic: bool = False
    ) -> ComplexArray:
        """∂ʲE/∂rʲ, or that of H, for j up to `order`, on one side of the surface: (order + 1, n, 3)."""
        phi = self._polar(points)[1]
        return np.array([self._at(1.0, phi, int(outside), magnetic, j) for j in range(order + 1)])

    @cached_property
    def _amplitude(self) -> complex:
        """The norm is ∓ ω d/dω of ∮ ψ [∂ψ/∂r / w] ds over (ω/c)², where [ ] is the jump at the surface."""
        pole = self.multipole
        wavenumber, around = self.energy_ev * pole.size / self.radius, np.pi if pole.degree else 2 * np.pi
        square = wavenumber**2 / (around * pole.mismatch_rate(self.energy_ev))
        return self.sign * np.sqrt(square if pole.electric else -square)

    def _polar(self, points: RealArray) -> tuple[RealArray, RealArray]:
        x, _, z = (points - self.center).T
        return np.hypot(x, z) / self.radius, np.arctan2(z, x)

    def _field(self, points: RealArray, magnetic: bool) -> ComplexArray:
        (r, phi), values = self._polar(points), np.empty(points.shape, dtype=complex)
        for side in (0, 1):
            here = (r >= 1) == side
            values[here] = self._at(r[here], phi[here], side, magnetic)
        return values

    def _at(self, r: Any, phi: RealArray, side: int, magnetic: bool, derivative: int = 0) -> ComplexArray:
        """At radii r, in units of the wire's. ∇ψ is a sum of the orders n − 1 and n + 1."""
        pole, n = self.multipole, self.multipole.degree
        z, bessel = pole.argument(self.energy_ev, side), h1vp if side else jvp
        scale = self._amplitude * (z / self.radius) ** derivative / (hankel1 if side else jv)(n, z)

        def wave(order: int, lag: float = 0.0) -> ComplexArray:
            return (
                scale
                * bessel(order, z * r, derivative)
                * np.cos(order * phi - (self.is_odd + lag) * np.pi / 2)
            )

        zero = np.zeros(len(phi))
        if magnetic == pole.electric:
            return np.stack([zero, wave(n), zero], axis=1)
        by_x, by_z = wave(n - 1) - wave(n + 1), -wave(n - 1, 1) - wave(n + 1, 1)
        factor = (0.5j if pole.electric else -0.5j) * z / (self.energy_ev * pole.size)
        return factor / pole.weight(self.energy_ev, side) * np.stack([-by_z, zero, by_x], axis=1)
