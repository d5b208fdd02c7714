"""A sphere's response by miepython, whose index is n − ik."""

import miepython
import numpy as np
from scipy.special import spherical_jn, spherical_yn

from qnm_fem.units import wavenumber


def relative_index(resonator, energies):
    inner, outer = (np.sqrt(material.permittivity(np.asarray(energies))) for material in resonator.materials)
    return (inner / outer).conj(), outer.real * wavenumber(np.asarray(energies), resonator.length_unit)


def cross_sections(resonator, energies):
    """Extinction, scattering and absorption."""
    (index, k), radius = relative_index(resonator, energies), resonator.scene.size
    extinction, scattering, *_ = miepython.efficiencies_mx(index, k * radius)
    absorption = np.where(index.imag != 0, extinction - scattering, 0)
    return np.pi * radius**2 * np.array([extinction, scattering, absorption])


def computed(spectrum):
    return np.array([spectrum.extinction, spectrum.scattering, spectrum.absorption])


def error_of(spectrum, exact=None):
    """The largest error of a cross-section over its peak."""
    exact = cross_sections(spectrum.resonator, spectrum.energy_ev) if exact is None else exact
    return (np.abs(computed(spectrum) - exact).max(axis=1) / np.maximum(exact.max(axis=1), 1e-300)).max()


def purcell_series(resonator, distance, energy, terms=30):
    """Of a radial and a tangential dipole outside the sphere. Ruppin, J. Chem. Phys. 76, 1681 (1982)."""
    index, k = relative_index(resonator, energy)
    a, b = miepython.an_bn(complex(index), float(k * resonator.scene.size), terms)
    n, y = np.arange(1, terms + 1), k * distance
    h, slope = (spherical_jn(n, y, d) + 1j * spherical_yn(n, y, d) for d in (False, True))
    radial = 1.5 * (2 * n + 1) * n * (n + 1) * a * (h / y) ** 2
    tangential = 0.75 * (2 * n + 1) * (b * h**2 + a * (h / y + slope) ** 2)
    return 1 - radial.sum().real, 1 - tangential.sum().real
