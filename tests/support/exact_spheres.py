"""Spheres whose poles are known exactly at every radius."""

from dataclasses import replace
from functools import cache

import numpy as np

from geometry import Sphere
from qnm_fem import Material, Pole, Resonator, sphere_modes
from qnm_fem.materials.builtin import SILICON, SILVER

# A Drude metal has TE modes only above its plasma frequency.
DOPED = Material(4.0, [Pole(1.0, 0.05)])
GROWING = {
    "silicon TE": (SILICON, 200, (0.7, 0.95)),
    "silicon TM": (SILICON, 200, (1.05, 1.25)),
    "Drude TE": (DOPED, 200, (1.3, 1.7)),
    "silver TM": (SILVER, 50, (3, 4)),
}


@cache
def exact_mode(name, scale=1.0):
    """The set of one dipole mode, with m = 0."""
    material, radius, window = GROWING[name]
    modes = sphere_modes(
        Resonator(Sphere(radius * scale), material), window=window, m=0, min_q=1.5, degrees=[1]
    )
    (mode,) = (mode for mode in modes if mode.label.startswith(name[-2:]))
    return replace(modes, modes=(mode,))


def energies(modes):
    return np.array([mode.energy_ev for mode in modes])


def log_slope(steps, errors):
    return np.polyfit(np.log(np.abs(steps)), np.log(np.abs(errors)), 1)[0]
