"""Laws that the modes of `find_modes` obey, in the axisymmetric model."""

import numpy as np
import pytest
from pytest import approx

from geometry import Cylinder, InputError, Sphere
from qnm_fem import Background, Body, Layer, Material, Numerics, Pole, Resonator, find_modes, sphere_modes
from qnm_fem.eigen.classify import first_look
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.select import open_backend
from qnm_fem.solvers.window_search import FrequencyRegion, search

SILICON = Material(12.96)
SILVER = Material(1.0, [Pole("9 eV", "0.021 eV")])
GOLD = Material(6.0, [Pole(8.67, 0.04), Pole(3.67, 0.88, 3.01)])
BALL = Resonator(Sphere(200), SILICON)
ROD = Resonator(Cylinder(200, 400), SILICON)
WINDOW = ("0.7 eV", "1.3 eV")
# In units of the radius: inside, outside, on the axis, and beyond the mesh.
POINTS = np.array(
    [[0.3, 0.2, -0.4], [-0.6, 0.1, 0.5], [0.9, -0.7, 0.3], [0, 0, 0.5], [0, 0, -1.3], [3, 2, 1]]
)


def energies(modes):
    return np.array([mode.energy_ev for mode in modes])


def assert_same_fields(found, expected, points, rel):
    for name in ("electric", "magnetic"):
        values = getattr(expected, name)(points)
        assert getattr(found, name)(points) == approx(values, abs=rel * np.abs(values).max())


@pytest.fixture(scope="module")
def ball():
    return find_modes(BALL, window=WINDOW, min_q=3, tolerance=1e-6)


@pytest.mark.parametrize(
    ("resonator", "window", "min_q"),
    [
        (BALL, WINDOW, 3),
        (Resonator(Sphere(50), SILVER), ("3 eV", "5 eV"), 1.5),
        (Resonator(Sphere(40), GOLD, background=Material(n=1.33)), ("1.9 eV", "2.3 eV"), 2),
    ],
    ids=["dielectric", "drude", "drude-lorentz"],
)
def test_a_sphere_has_the_exact_modes_and_normalised_fields(resonator, window, min_q):
    found = find_modes(resonator, window=window, min_q=min_q, m=[0, 1], tolerance=1e-6)
    exact = sphere_modes(resonator, window=window, min_q=min_q, m=[0, 1])
    assert found.converged and len(found) == len(exact) > 0
    for mode in found:
        other = exact.nearest(mode.energy_ev, mode.m)
        assert abs(mode.energy_ev / other.energy_ev - 1) <= mode.error_estimate <= 1e-6
        assert mode.residual < 1e-5
        assert_same_fields(mode, other, POINTS * resonator.scene.size, 2e-3)
        assert mode.volume() == approx(other.volume(), rel=4e-3)


def test_a_quadrupole_is_the_same_for_every_m(ball):
    quadrupoles = [ball.nearest("1.194 eV", m).energy_ev for m in (0, 1, 2)]
    assert quadrupoles == approx([quadrupoles[0]] * 3, rel=2e-6)


def test_distinct_modes_are_orthogonal(ball):
    """For constant ε, ∫ E_a·ε·E_b over the mesh and the PML is 1/2 or 0."""
    modes = [mode for mode in ball if mode.m == 1]
    operator = Operator(modes[0].fields.space, BALL.materials, BALL.wavenumber_per_ev)
    mass = operator.project(np.column_stack([mode.fields.vector for mode in modes]))[1]
    assert len(modes) == 3
    assert 2 * mass / BALL.wavenumber_per_ev**2 == approx(np.eye(3), abs=1e-7)


def test_the_two_back_ends_agree(slepc):
    resonator = Resonator(Cylinder(40, 20, 8), GOLD)
    first, second = (find_modes(resonator, window=(1.9, 2.25), m=1, backend=x) for x in ("slepc", "scipy"))
    assert (first.backend, second.backend) == ("slepc", "scipy") and len(first) > 0
    assert energies(second) == approx(energies(first), rel=1e-10)
    for a, b in zip(first, second, strict=True):
        assert_same_fields(a, b, 30 * POINTS[:5], 1e-6)


def test_frequency_and_norm_do_not_depend_on_the_pml():
    first, second = (
        find_modes(ROD, window=(1.05, 1.15), min_q=3, m=0, tolerance=1e-6, numerics=numerics)[0]
        for numerics in (Numerics(), Numerics(padding=450, pml_angle=40, pml_strength=1.5))
    )
    assert first.q < 5
    assert second.energy_ev == approx(first.energy_ev, rel=1e-6)
    assert_same_fields(second, first, 200 * POINTS, 1e-3)


def test_the_length_unit_changes_nothing():
    nano = find_modes(ROD, window=("1500 nm", "1800 nm"), m=1)[0]
    large = Resonator(Cylinder(0.02, 0.04), SILICON, length_unit="m")
    micro = find_modes(large, window=("150 mm", "180 mm"), m=1)[0]
    assert micro.energy_ev == approx(nano.energy_ev / 1e5, rel=1e-7)
    assert micro.volume() * 1e12 == approx(nano.volume(), rel=1e-4)


def test_a_high_q_has_its_loss_to_one_percent():
    resonator, keys = (
        Resonator(Sphere(1500), Material(n=2.0)),
        {"window": (1.80, 1.92), "min_q": 1e6, "m": 24},
    )
    found, exact = find_modes(resonator, **keys), sphere_modes(resonator, **keys)
    assert found.converged and len(found) == len(exact) > 0 and exact[0].q > 1e7
    assert energies(found).imag == approx(energies(exact).imag, rel=0.01)


def test_a_shell_of_the_background_and_layers_of_it_change_nothing(ball):
    air = Material(1.0, name="also air")
    bodies = {"shell": Body(Sphere(260), air), "core": Body(Sphere(200), SILICON)}
    stack = Background(layers=[Layer(air, 90)], substrate=air)
    (mode,) = find_modes(Resonator(bodies, background=stack), window=(0.75, 0.9), m=1)
    assert mode.energy_ev == approx(ball.nearest(0.82, 1).energy_ev, rel=mode.error_estimate + 1e-6)


def test_numerical_modes_are_labelled_and_kept_apart():
    # At the plasma frequency ε is zero, and every gradient inside the metal solves the equations.
    found = find_modes(Resonator(Sphere(50), SILVER), window=(8.8, 9.2), min_q=20, m=0, parity="tm")
    assert found.converged and len(found) == 0
    assert {mode.kind for mode in found.numerical} == {"gradient"}
    assert SILVER.permittivity(found.numerical[0].energy_ev) == approx(0, abs=1e-6)


def test_the_modes_of_the_pml_drift_with_it_and_a_qnm_does_not(ball):
    space = ball.nearest(0.82, 0).fields.space
    operator = Operator(space, BALL.materials, BALL.wavenumber_per_ev)
    found = search(
        operator,
        open_backend(),
        [FrequencyRegion(0.8, 0.85, 0.1), FrequencyRegion(0.3, 0.4, 2.2, 1.2)],
        np.empty(0),
    )
    pairs = Eigenpairs.of(operator, found.energies, found.vectors)
    kinds = np.array(first_look(pairs, [], in_doubt=False))
    assert len(kinds) > 2 and set(kinds[:-1]) == {"pml"} and pairs.drift[-1] < 1e-5


def test_a_q_beyond_rounding_is_a_lower_bound():
    found = find_modes(Resonator(Sphere(3000), SILICON), window=(0.605, 0.615), min_q=1e3, m=28)
    assert len(found) == 1 and found.converged and found[0].q == found[0].q_at_least == 1e12


def test_near_returns_the_nearest_modes(ball):
    found = find_modes(BALL, near="1.1 eV", count=2, m=1)
    assert energies(found) == approx([ball.nearest(x, 1).energy_ev for x in (1.157 - 0.1j, 1.194)], rel=1e-4)


def test_a_tolerance_that_is_missed_is_reported():
    found = find_modes(ROD, window=(0.7, 0.8), m=1, tolerance=1e-9, numerics=Numerics(order=3))
    assert not found.converged and "above the tolerance" in found.warnings[0]
    assert found[0].error_estimate > 1e-9


def test_a_point_in_the_pml_of_a_layered_background_is_refused():
    resonator = Resonator(
        Sphere(200, center=(0, 0, 200)), SILICON, background=Background(substrate=Material(2.25))
    )
    (mode,) = find_modes(resonator, window=(0.78, 0.86), min_q=5, m=0)
    with pytest.raises(InputError, match="larger padding"):
        mode.electric([3000, 0, 0])
