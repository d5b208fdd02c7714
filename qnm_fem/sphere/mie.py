"""The poles of a sphere's Mie coefficients, and the radial functions of its modes.

With z = n k a, and D = (z u)′/u for u = j_l inside and u = h_l outside, a pole is a zero of
D_in / w_in − D_out / w_out. The weight w is μ for TE (magnetic) modes and ε for TM (electric) modes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, jve

from geometry.arrays import ComplexArray
from geometry.errors import InputError
from qnm_fem.fields.radiation import outgoing_index
from qnm_fem.hankel import scaled_hankel
from qnm_fem.materials.law import Law
from qnm_fem.materials.model import Material
from qnm_fem.sphere.contour_zeros import Analytic, Rectangle, zeros

MAX_DEGREE = 400
_SERIES_TERMS = 20  # they fall about as 1 / k! where |z|² < l + 1
_TINY_LOSS = 1e-8  # below this Im ω / Re ω, its square is lost in rounding, so first order is exact
# Safety factors, chosen, on the degree from which D has its limit outside, and that of the last plasmon.
_OUTER_MARGIN = 1.6
_PLASMON_MARGIN = 1.5


def _series(b: float, z: ComplexArray) -> ComplexArray:
    """₀F₁(; b; −z²/4), for small z."""
    k = np.arange(_SERIES_TERMS)
    return 1 + np.cumprod(np.multiply.outer(-z * z / 4, 1 / ((k + 1) * (k + b))), axis=-1).sum(axis=-1)


def log_regular(degree: int, z: Any) -> ComplexArray:
    """log[(2l+1)!! j_l(z) / z^l], which is even in z and zero at z = 0."""
    z, order = np.asarray(z, dtype=complex), degree + 0.5
    result, small = np.empty_like(z), np.abs(z) ** 2 < degree + 1
    far = np.where(z.real < 0, -z, z)[~small]
    result[small] = np.log(_series(order + 1, z[small]))
    result[~small] = np.log(jve(order, far)) + np.abs(far.imag) + gammaln(order + 1) - order * np.log(far / 2)
    return result


def log_outgoing(degree: int, z: Any) -> ComplexArray:
    """log[i z^(l+1) h_l(z) / (2l−1)!!], which is zero at z = 0."""
    z, order = np.asarray(z, dtype=complex), degree + 0.5
    result, small = np.empty_like(z), np.abs(z) ** 2 < degree + 1
    near, far = z[small], z[~small]
    radiation = 1j * np.pi * (near / 2) ** (2 * degree + 1) * np.exp(-gammaln(order) - gammaln(order + 1))
    result[small] = np.log(_series(1 - order, near) + radiation * _series(order + 1, near))
    result[~small] = np.log(1j * np.pi * scaled_hankel(order, far)) + 1j * far + order * np.log(far / 2)
    result[~small] -= gammaln(order)
    return result


def log_slope(degree: int, z: Any, outside: bool) -> ComplexArray:
    """D = (z u)′/u."""
    if outside:
        return (
            z * z * np.exp(log_outgoing(degree - 1, z) - log_outgoing(degree, z)) / (2 * degree - 1) - degree
        )
    return degree + 1 - z * z * np.exp(log_regular(degree + 1, z) - log_regular(degree, z)) / (2 * degree + 3)


@dataclass(frozen=True)
class Multipole:
    """One degree l and one polarisation of a sphere. A `side` is 0 inside and 1 outside."""

    media: tuple[Material, Material]
    size: float
    """k a at ħω = 1 eV."""
    degree: int
    electric: bool
    """TM, as against TE."""

    def argument(self, energy: Any, side: int) -> Any:
        medium = self.media[side]
        square = medium.permittivity(energy) * (medium.permeability(energy) if medium.is_magnetic else 1)
        return outgoing_index(square) * energy * self.size

    def law(self, side: int) -> Law:
        return self.media[side].eps_law if self.electric else self.media[side].mu_law

    def weight(self, energy: Any, side: int) -> Any:
        return self.law(side).scalar(energy)

    def slope(self, energy: Any, side: int) -> Any:
        return log_slope(self.degree, self.argument(energy, side), bool(side))

    def slope_rate(self, z: Any, slope: Any) -> Any:
        """z dD/dz, by Bessel's equation."""
        return self.degree * (self.degree + 1) - z * z + slope * (1 - slope)

    def mismatch(self, energy: Any) -> Any:
        """The function whose zeros are the poles."""
        return self.slope(energy, 0) / self.weight(energy, 0) - self.slope(energy, 1) / self.weight(energy, 1)

    def mismatch_rate(self, energy: complex) -> complex:
        """ω times the derivative of `mismatch`."""
        terms = []
        for side, medium in enumerate(self.media):
            z, slope = self.argument(energy, side), self.slope(energy, side)
            of_eps, of_mu = (energy * x.scalar_slope(energy) / x.scalar(energy) for x in medium.laws.values())
            by_argument = self.slope_rate(z, slope)
            rate = by_argument * (1 + (of_eps + of_mu) / 2) - (of_eps if self.electric else of_mu) * slope
            terms.append(rate / self.weight(energy, side))
        return complex(terms[0] - terms[1])

    def poles(self, box: Rectangle, wanted: Callable[[Rectangle], bool]) -> list[complex]:
        """The poles in eV, in the wanted parts of a box."""
        singular = tuple(energy for medium in self.media for energy in material_poles(medium))
        function = Analytic(self._log_entire, self._pace, singular)
        return [self._with_exact_loss(pole) for pole in zeros(function, box, wanted)]

    def _pace(self, energy: ComplexArray) -> ComplexArray:
        return np.abs(self.argument(energy, 0).real) + 1j * np.abs(self.argument(energy, 1).real)

    def _log_entire(self, energy: ComplexArray) -> ComplexArray:
        """`mismatch` times its denominators."""
        z_in, z_out, degree = self.argument(energy, 0), self.argument(energy, 1), self.degree
        with np.errstate(all="ignore"):
            regular, outgoing = log_regular(degree, z_in), log_outgoing(degree, z_out)
            inner = degree + 1 - z_in**2 * np.exp(log_regular(degree + 1, z_in) - regular) / (2 * degree + 3)
            outer = z_out**2 * np.exp(log_outgoing(degree - 1, z_out) - outgoing) / (2 * degree - 1) - degree
            if not np.isfinite(regular + outgoing).all():
                raise InputError(f"The Bessel functions of degree {degree} overflow. Use a narrower window.")
            return (
                regular + outgoing + np.log(inner * self.weight(energy, 1) - outer * self.weight(energy, 0))
            )

    def _with_exact_loss(self, pole: complex) -> complex:
        """Rounding hides a tiny Im ω. In lossless media the Wronskian gives it."""
        lossless = all(medium.is_lossless for medium in self.media)
        if abs(pole.imag) > _TINY_LOSS * pole.real or not lossless:
            return pole
        z, order = complex(self.argument(pole.real, 1)), self.degree + 0.5
        if abs(z.imag) > z.real:
            return complex(pole.real)
        log_hankel = log_outgoing(self.degree, z).real + gammaln(order) - order * np.log(z.real / 2)
        leak = 2 * np.pi * np.exp(-2 * log_hankel) / self.weight(pole.real, 1)
        return complex(pole.real, (pole.real * leak / self.mismatch_rate(pole.real)).real)

    def last_degree(self, rim: ComplexArray) -> int:
        """No higher degree has a pole inside a contour that holds no pole of ε or μ and no w_in = −w_out.

        By Rouché's theorem, as D_in → l + 1 and D_out → −l.
        """
        inner, outer = (np.array([x.permittivity(rim), x.permeability(rim)]) for x in self.media)
        size = np.abs(rim) * self.size * np.sqrt(np.maximum(np.abs(inner), np.abs(outer))[::-1])
        if not any(medium.is_magnetic for medium in self.media):
            inner, outer, size = inner[0], outer[0], size[0]
        waves = max(
            np.abs(self.argument(rim, 0).real).max(), _OUTER_MARGIN * np.abs(self.argument(rim, 1)).max()
        )
        linear, constant = np.abs(outer / (inner + outer)), np.abs(inner * outer / (inner + outer)) * size**2
        return int(max(waves, (_PLASMON_MARGIN * linear + _PLASMON_MARGIN * np.sqrt(constant)).max())) + 2


def material_poles(material: Material) -> list[complex]:
    """The complex energies at which ε or μ is infinite."""
    return [complex(x) for law in material.laws.values() for each in law.oscillators for x in each.roots]
