"""The laws that the modes of a lattice obey."""

from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import newton
from scipy.sparse.linalg import LinearOperator, eigs, splu

from geometry.scene.lattice import Lattice
from qnm_fem import (
    AIR,
    Background,
    Body,
    Circle,
    InputError,
    Layer,
    Material,
    Numerics,
    Pole,
    Polygon,
    Rectangle,
    Resonator,
    Sphere,
    assemble_pencils,
    find_modes,
)
from qnm_fem.fem.wave_operator import Operator
from studies import load_modes, save_modes

SILICON, GLASS = Material(12.96), Material(2.25)
TOOTH = np.array([[-250, 0], [250, 0], [150, 300]])
ASKED = {"window": (0.7, 0.85), "min_q": 8, "parity": "Ey"}


def sawtooth(*shifts, period=700, material=SILICON):
    """A grating with no mirror plane."""
    bodies = {f"tooth{i}": Body(Polygon((TOOTH + (x, 0)).tolist()), material) for i, x in enumerate(shifts)}
    return Resonator(bodies, background=Background(AIR, substrate=GLASS), lattice=Lattice(period))


@pytest.fixture(scope="module")
def mode():
    (found,) = find_modes(sawtooth(0), bloch=[0.12], **ASKED)
    return found


def agree(first, second):
    return abs(first.energy_ev / second.energy_ev - 1) <= first.error_estimate + second.error_estimate


@pytest.mark.parametrize(
    ("body", "vectors", "bloch", "window"),
    [
        (Circle(200), [[1000, 0, 0], [300, 0, 900]], (0.21, -0.37), (0.2, 1.0)),
        (Sphere(200), [[1000, 0, 0], [200, 900, 0], [0, 100, 1100]], (0.31, 0.12, -0.2), (0.25, 0.7)),
    ],
)
def test_an_empty_lattice_has_the_folded_light_lines(body, vectors, bloch, window):
    lattice = Lattice(vectors=vectors)
    crystal = Resonator(body, GLASS, background=GLASS, lattice=lattice)
    modes = find_modes(crystal, window=window, bloch=bloch, tolerance=1e-3)
    orders = np.array(list(product(range(-3, 4), repeat=len(vectors))))
    lines = np.linalg.norm((orders + bloch) @ lattice.reciprocal, axis=1) / 1.5 / crystal.wavenumber_per_ev
    exact = np.sort(np.repeat(lines[(window[0] < lines) & (lines < window[1])], 2))
    assert len(exact) >= 4 and [mode.energy_ev for mode in modes] == approx(exact, rel=1e-3)


@pytest.mark.parametrize("keys", [{"bloch": [0.05]}, {"angle": 35}, {"angle": -35, "backend": "scipy"}])
def test_a_bare_slab_has_its_fabry_perot_mode_and_its_field_far_away(keys):
    background = Background(AIR, layers=[Layer(SILICON, 300)])
    slab = Resonator(
        Rectangle((100, 100), center=(0, -150)), SILICON, background=background, lattice=Lattice(200)
    )
    (mode,) = find_modes(slab, window=(1.0, 1.35), min_q=3, parity="Ey", **keys)

    def wavenumbers(energy):
        k = energy * slab.wavenumber_per_ev
        along = k * np.sin(np.radians(keys["angle"])) if "angle" in keys else 2 * np.pi * 0.05 / 200
        return along, np.sqrt(k**2 - along**2), np.sqrt(12.96 * k**2 - along**2)

    def mismatch(energy):
        _, outer, inner = wavenumbers(energy)
        return inner * np.tan(150 * inner) + 1j * outer

    exact = newton(mismatch, mode.energy_ev, tol=1e-13)
    assert abs(mode.energy_ev / exact - 1) <= mode.error_estimate <= 1e-4
    along, outer, inner = wavenumbers(exact)
    assert mode.bloch[0] == approx(along * 200 / (2 * np.pi), rel=1e-4)
    middle, far = mode.electric([[0, 0, -150], [930, 0, 1700]])[:, 1]
    assert far / middle == approx(np.cos(150 * inner) * np.exp(1j * (930 * along + 1700 * outer)), rel=3e-3)
    # The norm is −d/dω² of ∫ (k_x² − εk²) E² + E′², with k_x following ω at a fixed angle.
    tilt = np.sin(np.radians(keys.get("angle", 0))) ** 2
    inside, outside = 150 + np.sin(300 * inner) / (2 * inner), 1j * np.cos(150 * inner) ** 2 / outer
    norm = 2 * 200 * ((12.96 - tilt) * inside + (1 - tilt) * outside)
    assert middle * mode.adjoint().electric([0, 0, -150])[1] == approx(1 / norm, rel=2e-3)


def test_the_adjoint_is_the_mode_at_the_opposite_bloch_vector(mode):
    (other,) = find_modes(sawtooth(0), bloch=[-0.12], backend="scipy", **ASKED)
    points = [[0, 0, 100], [900, 0, 40], [-300, 0, 2000], [50, 0, -1500]]
    assert agree(mode, other) and other.bloch == mode.adjoint().bloch
    products = [
        x.electric(points)[:, 1, None] * y.electric(points)[:, 1]
        for x, y in ((mode, mode.adjoint()), (other.adjoint(), other))
    ]
    assert products[0] == approx(products[1], rel=1e-2)


def test_a_doubled_and_shifted_cell_has_the_same_mode_with_half_its_square(mode):
    doubled = find_modes(sawtooth(333, 1033, period=1400), bloch=[0.24], **ASKED | {"window": (0.76, 0.79)})
    same = doubled.nearest(mode.energy_ev)
    assert agree(mode, same)
    assert same.volume([433, 0, 100], [0, 1, 0]) == approx(
        2 * mode.volume([100, 0, 100], [0, 1, 0]), rel=1e-2
    )


def test_a_shifted_cell_changes_only_the_place_of_the_field(mode):
    (same,) = find_modes(sawtooth(333), bloch=[0.12], **ASKED)
    points = np.array([[0, 0, 100], [300, 0, 40], [-900, 0, 700]])
    assert agree(mode, same)
    assert abs(same.electric(points + (333, 0, 0))) == approx(abs(mode.electric(points)), rel=1e-2)


def test_a_doubled_cell_has_all_modes_of_the_two_bloch_vectors_that_fold_together():
    def energies(shifts, bloch):
        bodies = {f"tooth{x}": Body(Polygon((TOOTH + (x, 0)).tolist()), SILICON) for x in shifts}
        lattice = Lattice(vectors=[[700 * len(shifts), 0, 0], [0, 0, 600]])
        modes = find_modes(
            Resonator(bodies, lattice=lattice), window=(0.2, 1.0), bloch=[bloch, 0.3], parity="Ey"
        )
        return [mode.energy_ev.real for mode in modes]

    folded = sorted(energies([0], 0.12) + energies([0], 0.62))
    assert len(folded) >= 4 and energies([0, 700], 0.24) == approx(folded, rel=2e-4)


def test_only_a_reversed_bias_restores_the_frequency_at_the_opposite_bloch_vector():
    garnet = Material(12.96, gyration=(0, 3, 0))
    keys = {"window": (0.85, 1.0), "min_q": 6, "parity": "Hy", "tolerance": 3e-4}
    forward, backward, both = (
        find_modes(sawtooth(0, material=material), bloch=[bloch], **keys).nearest(0.95)
        for material, bloch in ((garnet, 0.12), (garnet, -0.12), (garnet.with_bias_reversed(), -0.12))
    )
    assert agree(forward, both) and not agree(forward, backward)


def test_modes_and_adjoints_are_biorthogonal():
    lattice = Lattice(vectors=[[700, 0, 0], [100, 0, 600]])
    lossy = Resonator(Polygon(TOOTH.tolist()), Material(12.96, loss_tangent=0.1), lattice=lattice)
    modes = find_modes(lossy, window=(0.2, 1.1), bloch=[0.2, 0.3], parity="Ey", numerics=Numerics(order=3))
    right, left = (np.transpose([getattr(x.fields, side) for x in modes]) for side in ("vector", "left"))
    mass = Operator(modes[0].fields.space, lossy.materials, lossy.wavenumber_per_ev).mass
    overlaps = 2 * left.T @ (mass @ right) / lossy.wavenumber_per_ev**2
    assert len(modes) >= 3 and overlaps == approx(np.eye(len(modes)), abs=1e-5)


def test_bound_states_are_labelled_and_no_pml_mode_of_an_anomaly_is_listed():
    rods = Resonator(Circle(300), Material(10), lattice=Lattice(1000))
    (protected,) = find_modes(rods, window=(0.5, 0.6), min_q=50, parity="Ey z+")
    (accidental,) = find_modes(rods, window=(0.7, 0.8), min_q=200, parity="Ey z+", bloch=[0.220608])
    assert protected.bound == accidental.bound == "continuum" and protected.energy_ev.imag == 0
    assert protected.q_at_least == 1e12 and accidental.q_at_least > 1e8
    edge = find_modes(rods, window=(0.4, 0.63), min_q=100, parity="Ey z-", bloch=[0.5])
    assert edge.converged and [mode.bound for mode in edge] == ["guided"]


def test_a_stored_mode_keeps_its_phases_and_its_adjoint(tmp_path):
    modes = find_modes(sawtooth(0), angle=20, tolerance=1e-3, **ASKED)
    save_modes(tmp_path / "modes.h5", modes)
    stored, point = load_modes(tmp_path / "modes.h5")[0], (2500.0, 0.0, 900.0)
    assert stored.bloch == modes[0].bloch and stored.bloch[0].imag < 0
    assert stored.adjoint().magnetic(point) == approx(modes[0].adjoint().magnetic(point))


def test_the_pencil_of_a_lattice_gives_the_same_normalised_mode(mode):
    (pencil,) = assemble_pencils(sawtooth(0), bloch=[0.12], assembly="scikit-fem", **ASKED)
    factors, shift = splu((pencil.a - (0.775 - 0.02j) * pencil.b).tocsc()), 0.775 - 0.02j
    values, vectors = eigs(
        LinearOperator(pencil.a.shape, lambda x: factors.solve(pencil.b @ x), dtype=complex), 1
    )
    own = pencil.mode(shift + 1 / values[0], vectors[:, 0])
    assert own.energy_ev == approx(mode.energy_ev, rel=1e-4)
    assert own.volume([100, 0, 100], [0, 1, 0]) == approx(mode.volume([100, 0, 100], [0, 1, 0]), rel=1e-2)


def test_an_angle_needs_a_plain_medium_above_and_has_no_pencil():
    with pytest.raises(InputError, match="real, constant index"):
        find_modes(
            Resonator(Circle(100), SILICON, background=Material(2, loss_tangent=0.1), lattice=Lattice(500)),
            angle=10,
            **ASKED,
        )
    with pytest.raises(InputError, match="no pencil"):
        assemble_pencils(sawtooth(0), angle=10, **ASKED)


def test_the_error_counts_the_shift_by_the_raised_mu_of_tiny_cells(monkeypatch):
    monkeypatch.setattr("qnm_fem.fem.space._FINEST", 5e-4)
    drude = Material(1, poles=[Pole(plasma="1.26e16 rad/s", damping="1.41e14 rad/s")])
    slits = Resonator(Rectangle((347.5, 130)), drude, lattice=Lattice(482.5))
    keys = {"window": (1.88, 1.94), "bloch": [0.2], "parity": "Hy z-", "min_q": 20, "tolerance": 1e-6}
    (mode,) = modes = find_modes(slits, numerics=Numerics(order=5), **keys)
    # The reference is that of the slit grating in tests/regression/lattices.toml.
    error = abs(mode.energy_ev / (1.909422729 - 0.03253291147j) - 1)
    assert not modes.converged and 3e-5 < error <= mode.error_estimate < 1.5 * error
