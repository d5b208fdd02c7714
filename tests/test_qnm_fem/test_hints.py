"""What a solve says about its request and its input."""

import re

import pytest
from pytest import approx

from pt_core import modal_spectrum
from qnm_fem import Background, Cylinder, Material, Resonator, Sphere, direct_spectrum, find_modes, fit_file


def test_an_empty_window_of_aluminium_points_to_its_dipole_and_not_to_a_pole_of_the_fit():
    """Mie theory puts it at 4.33 − 1.47i eV, with ω²ε of Rakić's table continued by a parabola."""
    window = ("250 nm", "700 nm")
    metal = fit_file("refractiveindex.info:Al/Rakic", window).material
    modes = find_modes(Resonator(Sphere(40), metal), window=window, m=0, parity="TM")
    hints = [text for text in modes.warnings if text.startswith("Just outside")]
    assert not modes and "lower min_q" in hints[0]
    assert [float(re.search(r"near (\S+) eV", x)[1]) for x in hints] == approx([4.33] * len(hints), abs=0.03)


@pytest.mark.parametrize("solve", [direct_spectrum, modal_spectrum])
def test_a_spectrum_joins_faces_that_miss_by_a_rounding_error(solve):
    def spectrum(gap):
        disk = Cylinder(100, 100, center=(0, 0, 50 + gap))
        glass = Background(substrate=Material(2.25))
        return solve(Resonator(disk, Material(12), background=glass), [1.0], tolerance=0.01)

    exact, rounded = spectrum(0), spectrum(0.005)
    assert rounded.unknowns == exact.unknowns and rounded.extinction == approx(exact.extinction, rel=1e-6)
    assert sum("rounding error" in text for text in rounded.warnings) == 1
