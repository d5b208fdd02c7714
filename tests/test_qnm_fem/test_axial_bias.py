"""Bodies of revolution with a magnetic bias along their axis, whose modes m and −m differ."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from pytest import approx

from geometry.errors import InputError
from pt_core import FirstOrder, FullWave, Morph, SecondOrder
from qnm_fem import (
    Ferrite,
    Magnetoplasma,
    Material,
    PlaneWave,
    Request,
    Resonator,
    Sphere,
    Spheroid,
    far_field,
    find_modes,
    index_sensitivity,
    radiation_of,
)
from qnm_fem.driven.plane_wave_source import Illumination
from qnm_fem.driven.refine import request_for
from qnm_fem.fem.formulations import Azimuthal
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fields.radiation import radiated_by
from qnm_fem.models.choice import model_for
from studies import load_modes, save_modes
from studies.output.vtu import write_vtu

RADIUS = 200.0
GARNET = Material(eps=9, gyration=(0, 0, 2), loss_tangent=0.01)
BOTH = replace(GARNET, mu=1.1, mu_gyration=(0, 0, 0.2))
ASKED = {"window": (0.8, 1.12), "m": [0, 1], "min_q": 3}
POINT = np.array([70.0, -40.0, 55.0])


@pytest.fixture(scope="module")
def garnet():
    return find_modes(Resonator(Sphere(RADIUS), GARNET), **ASKED)


@pytest.fixture(scope="module")
def magnetic():
    return find_modes(Resonator(Sphere(RADIUS), BOTH), **ASKED)


def ball(radius):
    """Points and weights."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    r, cos, phi = np.meshgrid(radius * (nodes + 1) / 2, nodes, np.arange(10) * np.pi / 5, indexing="ij")
    across = r * np.sqrt(1 - cos**2)
    points = np.stack([across * np.cos(phi), across * np.sin(phi), r * cos], axis=-1)
    return points.reshape(-1, 3), (np.outer(weights, weights)[..., None] * r**2 * radius * np.pi / 10).ravel()


def test_a_small_ferrite_sphere_has_kittels_mode_and_it_precesses_anticlockwise():
    larmor, saturation, damping = 0.2, 1.2, 0.01
    yig = Material(eps=15, ferrite=Ferrite(larmor, saturation, damping, axis=(0, 0, 1)))
    modes = find_modes(Resonator(Sphere(0.5), yig), window=(0.58, 0.62), m=1, min_q=10)
    (mode,) = modes
    assert modes.model == "axisymmetric" and modes.converged
    assert (mode.m, mode.label, mode.degeneracy) == (1, "anticlockwise", 1)
    # Walker's (1, 1, 0) mode, at which μ+ = −2.
    exact = (larmor + saturation / 3) / (1 + 1j * damping)
    assert mode.energy_ev == approx(exact, rel=1e-4)
    h = mode.magnetic([0.1, 0.2, -0.1])
    assert h / h[0] == approx([1, 1j, 0], abs=2e-3)
    # With μ+ + 2 = 0, only the slope of μ+ is left in the norm.
    slope = saturation * (1 + 1j * damping) / (saturation / 3) ** 2
    product = mode.adjoint().magnetic([0.1, 0.2, -0.1]) @ h
    assert -exact * slope * product * 4 * np.pi / 3 * 0.5**3 == approx(1, rel=3e-3)


@pytest.mark.parametrize("bias", [1, -1])
def test_a_small_magnetoplasma_sphere_has_froehlichs_split_lines(bias):
    plasma, cyclotron, damping = 3.0, 0.04, 0.01
    metal = Material(eps=1, magnetoplasma=Magnetoplasma(plasma, cyclotron, damping, axis=(0, 0, bias)))
    modes = find_modes(Resonator(Sphere(0.5), metal), window=(1.69, 1.77), m=[0, 1], min_q=20)
    assert modes.converged and [mode.m for mode in modes] == [-bias, 0, bias]
    for mode in modes:
        # ω (ω + iγ ∓ ωc) = ωp² / 3
        exact = max(np.roots([1, 1j * damping - mode.m * bias * cyclotron, -(plasma**2) / 3]), key=np.real)
        assert mode.energy_ev == approx(exact, rel=1e-4)


def test_the_fields_obey_maxwells_equations_and_run_as_their_order_says(magnetic):
    assert sorted({mode.m for mode in magnetic}) == [-1, 0, 1]
    steps, turn = 0.05 * np.eye(3), np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])

    def curl(field):
        slopes = (field(POINT + steps) - field(POINT - steps)) / 0.1
        return np.cross(np.eye(3), slopes).sum(axis=0)

    for mode in (*magnetic, *(x.adjoint() for x in magnetic)):
        material, k = mode.resonator.materials[0], mode.energy_ev * mode.resonator.wavenumber_per_ev
        e, h = mode.electric(POINT), mode.magnetic(POINT)
        b, d = material.mu_law.tensor(mode.energy_ev) @ h, material.tensor(mode.energy_ev) @ e
        assert curl(mode.electric) / (1j * k) == approx(b, abs=1e-4 * np.linalg.norm(b))
        assert curl(mode.magnetic) / (-1j * k) == approx(d, abs=0.05 * np.linalg.norm(d))
        assert mode.electric(turn @ POINT) == approx(1j**mode.m * turn @ e, abs=1e-9 * np.linalg.norm(e))


def test_the_norm_gives_the_shift_with_the_index(magnetic):
    step, (points, weights) = 1e-3, ball(RADIUS)
    denser = find_modes(Resonator(Sphere(RADIUS), replace(BOTH, eps=9 + step)), **ASKED)
    change = replace(BOTH, eps=9 + step).tensor(1.0) - BOTH.tensor(1.0)
    for mode, other in zip(magnetic, denser, strict=True):
        products = (mode.adjoint().electric(points) * (mode.electric(points) @ change.T)).sum(axis=1)
        shift = other.energy_ev - mode.energy_ev
        assert -mode.energy_ev * weights @ products == approx(shift, rel=5e-3)


def test_the_index_sensitivity_of_a_garnet_is_the_slope_of_its_frequency(garnet):
    denser = replace(GARNET, eps=9.001)
    change = np.sqrt(denser.tensor(1.0)[2, 2]) - np.sqrt(GARNET.tensor(1.0)[2, 2])
    others = find_modes(Resonator(Sphere(RADIUS), denser), **ASKED)
    for mode, other, shifts in zip(garnet, others, index_sensitivity(garnet), strict=True):
        assert shifts["body"].shift_ev * change == approx(other.energy_ev - mode.energy_ev, rel=5e-3)


def test_the_losses_add_up_and_the_field_goes_on_beyond_the_mesh(magnetic):
    for mode in magnetic:
        assert radiation_of(mode).balance == approx(1, abs=0.1)  # at a Q of 7, lines overlap
        outside = np.array([[180.0, 150.0, 120.0]])
        radiated = radiated_by(mode.fields.interior(mode.resonator), mode.energy_ev, "field", outside)
        assert radiated == approx(mode.electric(outside), abs=3e-3 * np.linalg.norm(radiated))
        direction = POINT / np.linalg.norm(POINT)
        k, far = mode.energy_ev * mode.resonator.wavenumber_per_ev, 1e5
        amplitude = mode.electric(far * direction) * far / np.exp(1j * k * far)
        assert far_field(mode, direction) == approx(amplitude, abs=0.02 * np.linalg.norm(amplitude))


def test_a_wave_meets_a_mode_as_the_integral_over_the_body_says(magnetic):
    wave, (points, weights) = PlaneWave((0.36, 0.48, -0.8), "p"), ball(RADIUS)
    light = Illumination(magnetic.resonator, wave, np.array([1.0]))
    phases = np.exp(1j * magnetic.resonator.wavenumber_per_ev * points @ wave.direction)[:, None]
    e_in, h_in = phases * wave.polarization, phases * np.cross(wave.direction, wave.polarization)
    for mode in magnetic:
        p = weights[:, None] * mode.electric(points) @ (BOTH.tensor(1.0) - np.eye(3)).T
        m = weights[:, None] * mode.magnetic(points) @ (BOTH.mu_law.tensor(1.0) - np.eye(3)).T
        exact = [(p * e_in - m * h_in).sum(), (p * e_in.conj() + m * h_in.conj()).sum()]
        found = light.overlaps(mode.fields.interior(mode.resonator), mode.energy_ev)
        assert found.ravel() == approx(exact, rel=5e-3)


def test_both_assemblies_give_the_same_symmetric_matrices(magnetic):
    materials = [replace(GARNET, ferrite=Ferrite(0.25, 0.3, 0.002, axis=(0, 0, 1))), Material(1.0)]
    for m in (0, -1):
        space = magnetic.nearest(1.0, m).fields.space
        space = space.with_orders(0 * space.cell_orders + 1)
        fast, plain = (
            Operator(replace(space, assembly=x), materials, 0.005) for x in ("kernel", "scikit-fem")
        )
        assert fast.is_symmetric
        fast, plain = (x.matrix(0.8 - 0.1j).to_scipy() for x in (fast, plain))
        assert abs(fast - plain).max() < 1e-11 * abs(fast).max()
    with pytest.raises(InputError, match='model = "3d"'):
        Operator(space.of_class(Azimuthal(1)), materials, 0.005)


def test_stored_modes_and_vtu_files_keep_the_sense(magnetic, tmp_path):
    save_modes(tmp_path / "modes.h5", magnetic)
    for mode, stored in zip(magnetic, load_modes(tmp_path / "modes.h5"), strict=True):
        assert (stored.m, stored.degeneracy, stored.adjoint().m) == (mode.m, 1, -mode.m)
        assert stored.volume(POINT) == approx(mode.volume(POINT))
    write_vtu(tmp_path / "mode.vtu", mode := magnetic.nearest(1.0, -1))
    grid = meshio.read(tmp_path / "mode.vtu")
    inside = np.flatnonzero(np.linalg.norm(grid.points, axis=1) < 0.8 * RADIUS)[::97]
    h = (grid.point_data["H_re"] + 1j * grid.point_data["H_im"])[inside]
    assert h == approx(mode.magnetic(grid.points[inside]), abs=0.02 * np.abs(h).max())


def test_the_theories_follow_each_sense(garnet):
    target = Resonator(Spheroid(RADIUS * 1.01, RADIUS * 0.99), GARNET)
    solved = FullWave(garnet).modes_of(target)
    assert not solved.warnings
    for method, share in ((FirstOrder, 0.04), (SecondOrder, 0.005), (Morph, 0.001)):
        predicted = method(garnet).modes_of(target)
        assert [mode.m for mode in predicted] == [-1, 0, 1]
        for mode, old, new in zip(predicted, garnet, solved, strict=True):
            assert mode.energy_ev - old.energy_ev == approx(new.energy_ev - old.energy_ev, rel=share)
            start, guess, end = (x.volume(POINT, (1, 1, 1)) for x in (old, mode, new))
            assert guess - start == approx(end - start, rel=0.1)


def test_morph_changes_a_bias_but_adds_none():
    asked = {"window": (0.85, 0.96), "m": 1, "min_q": 3, "tolerance": 1e-3}
    strong, weak, none = (Resonator(Sphere(RADIUS), replace(GARNET, gyration=(0, 0, x))) for x in (2, 1.8, 0))
    start, (end,) = find_modes(strong, **asked), find_modes(weak, **asked)
    (mode,) = Morph(start).modes_of(weak)
    assert mode.energy_ev - start[0].energy_ev == approx(end.energy_ev - start[0].energy_ev, rel=0.02)
    with pytest.raises(InputError, match="adds none"):
        Morph.check(none, weak)


def test_the_3d_model_has_the_same_frequency_and_normalised_field(magnetic):
    modes = find_modes(magnetic.resonator, window=(0.83, 0.87), min_q=5, parity="z-", tolerance=3e-3)
    (other,), mode = modes, magnetic.nearest(0.85, -1)
    assert modes.model == "3d" and abs(other.energy_ev / mode.energy_ev - 1) < other.error_estimate
    ours, theirs = (np.outer(x.adjoint().electric(POINT), x.electric(POINT)) for x in (mode, other))
    assert ours == approx(theirs, rel=0.06)


def test_what_needs_standing_waves_or_breaks_the_axis_takes_the_3d_model(garnet):
    sphere = garnet.resonator
    assert request_for(sphere, np.array([1.0]), 1e-2, {}).model == "3d"
    across = Resonator(Sphere(RADIUS), Material(eps=9, gyration=(0, 1, 0)))
    assert model_for(across, Request(near=1.0)).name == "3d"
    with pytest.raises(InputError, match="mixes TE and TM"):
        find_modes(sphere, near=1.0, m=0, parity="TE")
    with pytest.raises(InputError, match="partner"):
        garnet.nearest(1.0, 1).partner()
