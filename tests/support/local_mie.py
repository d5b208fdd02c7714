"""Mie poles of a sphere straight from a table of ε, with no fit and none of the solver's code."""

import numpy as np
from scipy.optimize import newton
from scipy.special import spherical_jn, spherical_yn

HBAR_C_EV_NM = 197.3269804


def local_pole(energy, eps, start, radius, degree, electric, index=1.0):
    """The pole near `start`, for the parabola through the points within its line, and at least five."""
    distance = np.abs(energy - start.real)
    own = np.argsort(distance)[: max(5, np.count_nonzero(distance < abs(start.imag)))]
    parabola = np.polyfit(energy[own] - start.real, eps[own], 2)

    def mismatch(w):
        m, x = np.sqrt(np.polyval(parabola, w - start.real)) / index, w * radius * index / HBAR_C_EV_NM
        inner = 1 / (m * x) + spherical_jn(degree, m * x, True) / spherical_jn(degree, m * x)
        value, slope = (spherical_jn(degree, x, d) + 1j * spherical_yn(degree, x, d) for d in (False, True))
        return (inner / m if electric else inner * m) - 1 / x - slope / value

    return complex(newton(mismatch, start, x1=start * 1.0001, tol=1e-11))
