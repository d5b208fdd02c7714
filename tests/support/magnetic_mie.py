"""Mie theory with ε and μ, straight from the Riccati–Bessel functions. It uses none of the project's code."""

import numpy as np
from scipy.optimize import newton
from scipy.special import spherical_jn, spherical_yn

HBAR_C_EV_NM = 197.3269804


def _riccati(degree, z, outgoing):
    value, slope = (spherical_jn(degree, z, d) + outgoing * 1j * spherical_yn(degree, z, d) for d in (0, 1))
    return z * value, value + z * slope


def _fraction(degree, x, eps, mu, electric):
    n, weight = np.sqrt(eps * mu + 0j), eps if electric else mu
    psi, slope = _riccati(degree, n * x, False)
    return [weight * psi * b - n * slope * a for a, b in (_riccati(degree, x + 0j, out) for out in (0, 1))]


def pole(start, radius, eps, mu, degree, electric):
    """In vacuum, for functions `eps` and `mu` of the energy in eV and a radius in nm."""
    return newton(
        lambda e: _fraction(degree, e * radius / HBAR_C_EV_NM, eps(e), mu(e), electric)[1], start, tol=1e-13
    )


def cross_sections(energy, radius, eps, mu):
    """Extinction and scattering in nm²."""
    k, degrees = energy / HBAR_C_EV_NM, np.arange(1, 12)
    terms = np.array([np.divide(*_fraction(degrees, k * radius, eps, mu, tm)) for tm in (False, True)])
    return [2 * np.pi / k**2 * ((2 * degrees + 1) * x).sum() for x in (terms.real, abs(terms) ** 2)]
