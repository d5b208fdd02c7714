"""Each law against its formula, and its modes and spectra against Mie theory and duality."""

from dataclasses import replace

import magnetic_mie as mie
import numpy as np
import pytest
from pytest import approx
from scipy.sparse.linalg import LinearOperator, eigs, splu

from geometry.errors import InputError
from qnm_fem import (
    Material,
    Pole,
    Resonator,
    Sphere,
    assemble_pencils,
    direct_spectrum,
    far_field,
    find_modes,
    sphere_modes,
)
from qnm_fem.fem.coefficients import Coefficients
from qnm_fem.materials.phonons import Phonon
from qnm_fem.materials.sellmeier import Sellmeier

RADIUS, SEARCH = 200, {"window": (0.7, 1.0), "m": 1, "min_q": 2, "tolerance": 1e-5}
# Each material, with its ε and μ written out. ħ/ε0 is 7.43392e-5 eV for each S/m.
LAWS = {
    "k": (Material(n=3.5, k=0.07), lambda e: (3.5 + 0.07j) ** 2, lambda e: 1),
    "conductivity": (Material(12, conductivity=5e3), lambda e: 12 + 5e3j * 7.43392e-5 / e, lambda e: 1),
    "phase": (
        Material(9, [Pole(3, 0.2, 2, phase=-10)]),
        lambda e: 9 + 9 * (np.cos(np.pi / 18) + 0.5j * e * np.sin(np.pi / 18)) / (4 - e * e - 0.2j * e),
        lambda e: 1,
    ),
    "mu": (
        Material(6, mu=1.5, mu_loss_tangent=0.01, mu_poles=[Pole(1, 0.1, 2), Pole(1.5, 0.3, 3)]),
        lambda e: 6,
        lambda e: 1.5 + 0.015j + 1 / (4 - e * e - 0.1j * e) + 2.25 / (9 - e * e - 0.3j * e),
    ),
}
MAGNETIC = Resonator(Sphere(RADIUS), LAWS["mu"][0])
CRYSTAL = Material(
    [7, 7, 4], [Pole(2, 0.2, 2, axes="xy"), Pole(3, 0.1, 2.5, axes="z")], loss_tangent=[0, 0, 0.02]
)


@pytest.mark.parametrize("law", LAWS)
def test_a_sphere_has_the_poles_of_mie_theory(law):
    material, eps, mu = LAWS[law]
    ball = Resonator(Sphere(RADIUS), material)
    exact, solved = sphere_modes(ball, **SEARCH), find_modes(ball, **SEARCH)
    assert len(exact) == len(solved) > 0
    points = np.array([[60.0, 30, 90], [150, -120, 140], [900, 500, -700]])
    for a, b in zip(exact, solved, strict=True):
        pole = mie.pole(a.energy_ev, RADIUS, eps, mu, a.symmetry.degree, a.symmetry.polarization == "TM")
        assert a.energy_ev == approx(pole, rel=1e-7)
        assert b.energy_ev == approx(pole, rel=1e-5)
        for field in ("electric", "magnetic"):
            ours, theirs = (getattr(x, field)(points) ** 2 for x in (b, a))
            assert ours == approx(theirs, abs=0.01 * abs(theirs).max())


@pytest.mark.parametrize("keys", [{"backend": "scipy"}, {"assembly": "scikit-fem"}], ids=str)
def test_exchanging_eps_and_mu_keeps_the_frequencies(keys):
    dual = Material(1, mu=CRYSTAL.eps, mu_poles=CRYSTAL.poles, mu_loss_tangent=CRYSTAL.loss_tangent)
    search = {"window": (0.9, 1.2), "m": 0, "min_q": 2, "tolerance": 1e-4}
    first = find_modes(Resonator(Sphere(RADIUS), CRYSTAL), **search)
    second = find_modes(Resonator(Sphere(RADIUS), dual), **search, **keys)
    assert len(first) and [x.energy_ev for x in second] == approx([x.energy_ev for x in first], rel=1e-4)


def test_the_far_field_of_a_magnetic_sphere_is_the_limit_of_its_field():
    mode, direction, r = sphere_modes(MAGNETIC, **SEARCH)[0], np.array([0.48, 0.6, 0.64]), 2e5
    k = mode.energy_ev / mie.HBAR_C_EV_NM
    limit = mode.electric(r * direction) * r * np.exp(-1j * k * r)
    assert far_field(mode, direction) == approx(limit, abs=5e-3 * abs(limit).max())


def test_the_public_pencil_holds_the_poles_of_mu():
    exact = sphere_modes(MAGNETIC, **SEARCH)[0].energy_ev
    (pencil,) = assemble_pencils(MAGNETIC, **SEARCH | {"tolerance": 1e-3})
    solve = splu((pencil.a - exact * pencil.b).tocsc()).solve
    step = LinearOperator(pencil.a.shape, lambda x: solve(pencil.b @ x), dtype=complex)
    assert abs(1 / eigs(step, 1)[0][0]) < 1e-3 * abs(exact)


@pytest.mark.parametrize("law", ["k", "conductivity", "mu"])
def test_cross_sections_are_those_of_mie_theory(law):
    material, eps, mu = LAWS[law]
    spectrum = direct_spectrum(Resonator(Sphere(RADIUS), material), [0.8, 0.9], tolerance=1e-3)
    exact = np.array([mie.cross_sections(e, RADIUS, eps(e), mu(e)) for e in (0.8, 0.9)]).T
    assert np.array([spectrum.extinction, spectrum.scattering]) == approx(exact, abs=1e-3 * exact.max())


def test_the_terms_have_the_slopes_of_their_factors_and_mu_its_inverse():
    material = replace(LAWS["mu"][0], poles=LAWS["phase"][0].poles, conductivity=[1e3, 1e3, 0])
    terms, a, b = Coefficients([material]), 0.9 - 0.1j, 1.7 - 0.3j
    assert terms.differences(a, b) == approx((terms.factors(a) - terms.factors(b)) / (a - b))
    assert material.mu_law.inverse.scalar(a) == approx(1 / LAWS["mu"][2](a))


def test_a_constant_loss_keeps_the_twins():
    assert CRYSTAL.tensor(-0.9 - 0.1j) == approx(CRYSTAL.tensor(0.9 - 0.1j).conj())


def test_phonons_give_the_product_of_their_factors_along_their_axes():
    lines = [Phonon(0.05, 0.06, 0.001, 0.0011), Phonon(0.1, 0.13, 0.002, 0.0022, "xy")]
    e = 0.08 - 0.003j
    a, b = ((x.lo**2 - e * (e + 1j * x.lo_damping)) / (x.to**2 - e * (e + 1j * x.damping)) for x in lines)
    assert Material([4, 4, 3], phonons=lines).tensor(e) == approx(np.diag([4 * a * b, 4 * a * b, 3 * a]))


def test_sellmeier_terms_give_their_formula():
    glass = Material(sellmeier=[Sellmeier(0.7, c=0.005), Sellmeier(-0.1, resonance="10 um")])
    assert glass.permittivity(1.239841984) == approx(1 + 0.7 / (1 - 0.005) - 0.1 / (1 - 100))
    assert glass.is_lossless


def test_a_turned_crystal_has_the_turned_tensor():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    assert CRYSTAL.turned(turn).tensor(1.1) == approx(turn @ CRYSTAL.tensor(1.1) @ turn.T)
    assert not CRYSTAL.is_kept_by(turn) and CRYSTAL.is_kept_by(np.eye(3)[[1, 0, 2]])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"n": 0.2, "k": 3}, "k must be less than n"),
        ({"eps": 4, "k": 0.1}, "k needs n"),
        ({"eps": 4 - 0.1j}, "no gain"),
        ({"n": 2, "mu": 2}, "Give eps"),
        ({"eps": 4, "conductivity": -1}, "no gain"),
        ({"eps": 4, "phonons": [Phonon(0.12, 0.1)]}, "exchanged"),
        ({"eps": 4, "phonons": [Phonon(0.1, 0.12, 0.001, 0.01)]}, "give gain"),
        ({"mu": [1, 2, 3], "mu_poles": [Pole(1, axes=[1, 1, 0])]}, "principal axes"),
    ],
)
def test_bad_laws_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Material(**keys)
