"""The field of a sphere under a pulse, by Mie's series and a plain sum over frequency.

Bohren and Huffman, Absorption and Scattering of Light by Small Particles, Eqs. (4.40) to (4.53).
"""

import numpy as np
from scipy.special import spherical_jn, spherical_yn

HBAR_C_EV_NM, HBAR_EV_FS = 197.3269804, 0.6582119569


def _riccati(n, x, outgoing=False):
    value, slope = (spherical_jn(n, x, d) + (1j * spherical_yn(n, x, d) if outgoing else 0) for d in (0, 1))
    return x * value, value + x * slope


def mie_field(energies, eps, radius, point, index=1.0, degrees=12):
    """The total E (energies, 3) at a point off the centre, under x̂ exp(ikz)."""
    k, m, r = index * energies / HBAR_C_EV_NM, np.sqrt(eps + 0j) / index, np.linalg.norm(point)
    theta, phi = np.arccos(point[2] / r), np.arctan2(point[1], point[0])
    inside, pi, before, total = r < radius, 1.0, 0.0, 0
    for n in range(1, degrees + 1):
        (psi, dpsi), (xi, dxi) = _riccati(n, k * radius), _riccati(n, k * radius, True)
        own, down = _riccati(n, m * k * radius)
        electric, magnetic = m * own * dxi - xi * down, own * dxi - m * xi * down
        if inside:
            of_m, of_n, rho = 1j * m / magnetic, m / electric, m * k * r
        else:
            of_m, rho = -(own * dpsi - m * psi * down) / magnetic, k * r
            of_n = 1j * (m * own * dpsi - psi * down) / electric
        z, dz = (x / rho for x in _riccati(n, rho, not inside))
        tau = n * np.cos(theta) * pi - (n + 1) * before
        parts = (
            np.cos(phi) * n * (n + 1) * np.sin(theta) * pi * of_n * z / rho,
            np.cos(phi) * (pi * of_m * z + tau * of_n * dz),
            -np.sin(phi) * (tau * of_m * z + pi * of_n * dz),
        )
        total += 1j**n * (2 * n + 1) / (n * (n + 1)) * np.transpose(parts)
        pi, before = ((2 * n + 1) * np.cos(theta) * pi - (n + 1) * before) / n, pi
    along_phi = np.array([-np.sin(phi), np.cos(phi), 0])
    field = total @ np.array([np.divide(point, r), np.cross(along_phi, np.divide(point, r)), along_phi])
    return field if inside else field + np.outer(np.exp(1j * k * point[2]), (1, 0, 0))


def in_time(response, pulse, times, count=4000):
    """Re ∫ G F exp(−iωt) dω, where `response` gives F (energies, 3) at positive energies."""
    width = HBAR_EV_FS / pulse.duration_fs
    edges = np.linspace(max(pulse.center_ev - 6 * width, 0), pulse.center_ev + 6 * width, count + 1)
    energies, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    weights = sum(np.exp(-(((x * energies - pulse.center_ev) / width) ** 2) / 2) for x in (1, -1))
    terms = (weights * step / (np.sqrt(2 * np.pi) * width))[:, None] * response(energies)
    return np.array([(np.exp(-1j * energies * time / HBAR_EV_FS) @ terms).real for time in times])
