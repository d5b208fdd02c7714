"""Real vector spherical harmonics."""

import numpy as np
from scipy.special import sph_legendre_p

from geometry.arrays import RealArray

_OFF_AXIS = 1e-12  # the least θ, so that Y / sin θ is finite


def harmonics(degree: int, m: int, turn: float, directions: RealArray) -> RealArray:
    """Y r̂, ∇Y and X, shape (3, n, 3), for Y ∝ P_l^m(cos θ) cos(mφ − turn) with ∮ X·X dΩ = 1."""
    x, y, z = directions.T
    theta, phi = np.clip(np.arctan2(np.hypot(x, y), z), _OFF_AXIS, np.pi - _OFF_AXIS), np.arctan2(y, x)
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
