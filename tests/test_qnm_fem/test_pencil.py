"""The assembled pencil, in SciPy's eigensolver, has the modes that find_modes returns."""

import numpy as np
import pytest
from pytest import approx
from scipy.sparse.linalg import LinearOperator, eigs, splu

from qnm_fem import InputError, Material, Numerics, Pole, Resonator, Sphere, assemble_pencils, find_modes

METAL = Material(2.0, [Pole(7.0, 0.1), Pole(1.0, 0.3, 5.5)])
POINTS = [[10, 5, 20], [50, 20, -30]]


def nearest_pair(pencil, shift):
    factors = splu(pencil.a - shift * pencil.b)
    step = LinearOperator(pencil.a.shape, lambda x: factors.solve(pencil.b @ x), dtype=complex)
    values, vectors = eigs(step, k=1, v0=np.ones(step.shape[0]))
    return shift + 1 / values[0], vectors[:, 0]


@pytest.mark.parametrize(
    ("ball", "window", "blocks"),
    [
        (Resonator(Sphere(200), Material(12.96)), (0.7, 0.9), ["E", "F"]),
        (Resonator(Sphere(40), METAL), (2.8, 3.3), ["E", "F", "P0", "J0", "P1", "J1"]),
    ],
    ids=["dielectric", "metal"],
)
def test_an_eigenpair_of_the_pencil_is_the_normalised_mode(ball, window, blocks):
    keys = {"window": window, "m": 1, "numerics": Numerics(order=3)}
    expected = find_modes(ball, **keys)[0]
    (pencil,) = assemble_pencils(ball, **keys, assembly="scikit-fem")

    energy, x = nearest_pair(pencil, 0.99 * expected.energy_ev)
    mode = pencil.mode(energy, x)

    assert list(pencil.blocks) == blocks
    assert energy == approx(expected.energy_ev, rel=1e-8)
    assert mode.m == 1 and mode.residual < 1e-7 and mode.error_estimate is None
    # The norm leaves the sign open.
    assert mode.electric(POINTS) ** 2 == approx(expected.electric(POINTS) ** 2, rel=1e-5, abs=1e-16)
    with pytest.raises(InputError, match="one whole column"):
        pencil.mode(energy, x[pencil.blocks["E"]])


def test_classes_that_share_their_matrices_each_give_a_field_of_their_own_parity():
    ball = Resonator(Sphere(200), Material(12.96))
    pencils = assemble_pencils(ball, window=(0.7, 0.9), model="3d", numerics=Numerics(order=1))
    assert len({pencil.label for pencil in pencils}) == 8
    point = np.array([50.0, 70.0, 90.0])
    for pencil in pencils:
        mode = pencil.mode(0.8, np.random.default_rng(0).standard_normal(pencil.a.shape[0]))
        for word, mirror in zip(pencil.label.split(), 1 - 2 * np.eye(3), strict=True):
            sign = 1 if word[1] == "+" else -1
            assert mode.electric(mirror * point) == approx(sign * mirror * mode.electric(point))
