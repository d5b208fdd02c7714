"""Searches where the modes lie densely."""

import logging

import numpy as np
import pytest

from qnm_fem import Material, Resonator, Sphere, find_modes, sphere_modes
from qnm_fem.solvers.window_search import PileUp, regions_around


@pytest.mark.parametrize("energy", [3.60 - 0.045j, 3.83 - 0.045j])
def test_a_region_around_a_mode_stays_on_its_side_of_a_limit(energy):
    series = PileUp.around(3.71 - 0.045j, 0.06)
    (region,) = regions_around(np.array([energy]), 0.1, [series])
    assert region.holds(np.array(energy))
    assert not region.meets(series.region)


def test_near_starts_small_in_a_large_body_and_still_finds_the_nearest_mie_poles(caplog):
    ball = Resonator(Sphere(1000), Material(12.96, loss_tangent=0.01))
    with caplog.at_level(logging.INFO, "qnm_fem"):
        found = find_modes(ball, near="1.0 eV", count=2, m=1, tolerance=1e-3)
    first = next(record for record in caplog.records if record.msg.startswith("looking within"))
    assert first.args[0] < 4
    exact = sphere_modes(ball, window=("0.95 eV", "1.05 eV"), m=1)
    nearest = np.sort_complex(sorted((x.energy_ev for x in exact), key=lambda x: abs(x - 1))[:2])
    assert [x.energy_ev for x in found] == pytest.approx(nearest, rel=1e-3)
