"""The fields that bands and the driven solves of a lattice keep for drawing."""

import numpy as np
import pytest

from geometry import Circle, Lattice
from qnm_fem import Material, PlaneWave, Resonator, find_bands, find_modes, lattice_spectrum

RODS = Resonator(Circle(300), Material(eps=11.6), lattice=Lattice(1000))
KEYS = {"window": (0.46, 0.56), "parity": "Ey", "min_q": 10, "tolerance": 1e-3}
POINTS = np.array([(x, 0, z) for x in (-1200, -150, 90, 420, 1100) for z in (-220, 60, 350)], dtype=float)


def unlikeness(pattern, modes):
    """From the nearest mode, across three cells, so that a wrong Bloch phase shows."""
    a, b = (x.electric(POINTS).ravel() for x in (pattern, modes.nearest(pattern.energy_ev)))
    return 1 - abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


def test_each_branch_keeps_one_field_which_is_that_of_a_solve_there():
    bands = find_bands(RODS, path=[[0.05], [0.1]], points=3, **KEYS)
    assert {sum(x.pattern is not None for x in branch) for branch in bands.branches} == {1}
    mode = next(x for x in bands if x.pattern)
    assert unlikeness(mode.pattern, find_modes(RODS, bloch=mode.bloch, **KEYS)) < 1e-3


def test_a_pole_of_an_oblique_spectrum_has_the_field_of_the_mode_at_that_angle():
    wave = PlaneWave((np.sin(np.radians(10)), 0, -np.cos(np.radians(10))), "s")
    spectrum = lattice_spectrum(RODS, np.linspace(0.46, 0.56, 12), wave)
    pole = max((x for x in spectrum.modes if 0.46 < x.energy_ev.real < 0.56), key=lambda x: x.q)
    assert unlikeness(pole.pattern, find_modes(RODS, angle=10, **KEYS)) < 1e-3
    assert np.abs(pole.pattern.electric(POINTS)).max() == pytest.approx(1, abs=0.6)
