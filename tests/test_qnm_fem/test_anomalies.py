"""The modes beside a Rayleigh anomaly, against the Fourier modal method with Rayleigh's exact condition."""

import numpy as np
import pytest
from scipy.optimize import newton

from pt_core import Morph
from qnm_fem import Circle, Lattice, Material, Rectangle, Resonator, find_modes
from qnm_fem.modes.series import BESIDE_ANOMALY

PERIOD, BLOCH = 1000.0, 0.1
GRAZING = 2 * np.pi * (1 - BLOCH) / PERIOD


def lattice_resonance(size, eps, per_ev):
    """Of thin bars in air, for an Ey that is even in z. The unknown is the decay of the order −1."""
    (width, height), n = size, np.arange(-60, 61)
    along = 2 * np.pi * (n + BLOCH) / PERIOD
    fourier = np.eye(len(n)) + (eps - 1) * width / PERIOD * np.sinc((n[:, None] - n) * width / PERIOD)

    def mismatch(decay):
        square = GRAZING**2 - decay**2
        normal = np.where(n == 0, np.sqrt(square - along**2), 1j * np.sqrt(along**2 - square))
        normal[n == -1] = 1j * decay
        squares, modes = np.linalg.eig(square * fourier - np.diag(along**2))
        slopes = -np.sqrt(squares) * np.tan(np.sqrt(squares) * height / 2)
        values = np.linalg.eigvals(modes * slopes @ np.linalg.inv(modes) - 1j * np.diag(normal))
        return values[np.abs(values).argmin()]

    weak = GRAZING**2 * (eps - 1) * width * height / (2 * PERIOD) + 0j
    return np.sqrt(GRAZING**2 - newton(mismatch, weak, x1=1.01 * weak, tol=1e-12) ** 2) / per_ev


def is_named(modes, energy):
    ranges = [(x.unsearched_ev, x.unsearched_im_ev) for x in modes.series if x.kind == BESIDE_ANOMALY]
    return any(a <= energy.real <= b and c <= energy.imag <= d for (a, b), (c, d) in ranges)


def bars(size, loss=0.0):
    grating = Resonator(Rectangle(size), Material(2.25, loss_tangent=loss), lattice=Lattice(PERIOD))
    return grating, lattice_resonance(size, 2.25 * (1 + 1j * loss), grating.wavenumber_per_ev)


@pytest.mark.parametrize(
    ("size", "loss"),
    [
        pytest.param((100, 30), 0.0, id="6e-5 from the anomaly"),
        pytest.param((300, 100), 0.38, id="beside the cut", marks=pytest.mark.regression),
    ],
)
def test_a_lattice_resonance_is_found_in_a_window_that_spans_its_anomaly(size, loss):
    grating, exact = bars(size, loss)
    modes = find_modes(grating, window=(1.05, 1.14), bloch=[BLOCH], parity="Ey z+", min_q=20)
    (mode,) = modes
    assert modes.converged and abs(mode.energy_ev / exact - 1) <= mode.error_estimate + 1e-8
    assert abs(mode.energy_ev.imag / exact.imag - 1) <= 0.01 and not is_named(modes, exact)


@pytest.mark.regression
def test_a_resonance_that_is_too_near_to_be_found_lies_in_a_named_range():
    grating, exact = bars((30, 8))
    modes = find_modes(grating, window=(1.05, 1.14), bloch=[BLOCH], parity="Ey z+", min_q=20, tolerance=1e-2)
    assert not modes and is_named(modes, exact)
    assert not is_named(modes, exact - 0.003) and not is_named(modes, exact + 0.003)


def test_no_mode_of_the_pml_is_listed_beside_the_light_line():
    rods = Resonator(Circle(300), Material(11.6), lattice=Lattice(PERIOD))
    modes = find_modes(rods, window=(0.36, 0.45), bloch=[0.3], parity="Ey z+", min_q=14, tolerance=1e-3)
    light_line = 2 * np.pi * 0.3 / PERIOD / rods.wavenumber_per_ev
    assert modes.converged and [mode.energy_ev.real > 1.15 * light_line for mode in modes] == [True]


@pytest.mark.regression
def test_morph_follows_a_lattice_resonance_and_no_mode_of_the_pml():
    (grating, start), exact = bars((300, 100)), bars((300, 104))[1]
    modes = find_modes(
        grating, window=(0.99 * start.real, 1.001 * start.real), bloch=[BLOCH], parity="Ey z+", min_q=100
    )
    (mode,) = Morph(modes).modes_of({"body.size.z": 104})
    assert abs(mode.energy_ev - exact) < 0.02 * abs(exact - start)
