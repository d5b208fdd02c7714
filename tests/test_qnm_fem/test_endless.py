"""A cavity in an endless fibre, against its exact frequency."""

import numpy as np
import pytest
from scipy.optimize import newton
from scipy.special import jv, kv

from qnm_fem import Background, Body, Cylinder, InputError, Layer, Material, Resonator, far_field, find_modes

RADIUS, LENGTH, CORE, STEP = 400.0, 500.0, 6.0, 8.0


def exact_energy(wavenumber_per_ev, guess):
    """With ε = ε(r) + ε(z), E_φ separates into the fibre's TE01 mode and a Fabry-Pérot resonance."""

    def mismatch(energy):
        k = energy * wavenumber_per_ev
        v = k * RADIUS * np.sqrt(CORE - 1)

        def guided(u):
            w = np.sqrt(v**2 - u**2)
            return u * jv(0, u) * kv(1, w) + w * kv(0, w) * jv(1, u)

        outer = np.sqrt(CORE * k**2 - (newton(guided, 3 + 0j, tol=1e-13) / RADIUS) ** 2)
        inner = np.sqrt(outer**2 + STEP * k**2)
        return 1 - ((inner - outer) / (inner + outer) * np.exp(1j * inner * LENGTH)) ** 2

    return newton(mismatch, guess, tol=1e-12)


def fibre(drawn):
    center = (0, 0, -LENGTH / 2)
    bodies = {
        "fibre": Body(Cylinder(RADIUS, drawn, center=center), Material(eps=CORE), endless="z"),
        "cavity": Body(Cylinder(RADIUS, LENGTH, center=center), Material(eps=CORE + STEP)),
    }
    return Resonator(bodies, background=Background(layers=[Layer(Material(eps=1 + STEP), LENGTH)]))


@pytest.mark.parametrize("drawn", [700, 2000])
def test_a_cavity_leaks_into_its_fibre_as_the_exact_solution_does(drawn):
    resonator = fibre(drawn)
    exact = exact_energy(resonator.wavenumber_per_ev, 1.1 - 0.13j)
    modes = find_modes(resonator, window=("1.06 eV", "1.08 eV"), m=0, parity="TE", min_q=3, tolerance=1e-5)
    mode = min(modes, key=lambda x: abs(x.energy_ev - exact))
    assert abs(mode.energy_ev / exact - 1) < mode.error_estimate < 1e-5


def test_no_field_is_given_beyond_the_mesh_of_an_endless_body():
    """The background is uniform, but the sources that run on into the PML are not known."""
    resonator = Resonator(fibre(700).bodies)
    mode = find_modes(resonator, near="1.1 eV", m=0, parity="TE", tolerance=1e-2)[0]
    for point in ((0, 0, 1e4), (1e4, 0, 0)):
        with pytest.raises(InputError, match="inside the PML"):
            mode.electric(point)
    with pytest.raises(InputError, match="endless"):
        far_field(mode, (1, 0, 0))
