"""Exact sphere modes, against Mie poles computed elsewhere and against Maxwell's equations."""

import miepython
import numpy as np
import pytest
from pytest import approx

from geometry import Box, Cylinder, InputError, Sphere
from qnm_fem import Material, Pole, Resonator, sphere_modes
from qnm_fem.materials.builtin import GOLD, SILICON, SILVER
from qnm_fem.sphere.exact_modes import sphere_basis

SILICON_BALL = Resonator(Sphere(200, center=(10, -20, 30)), SILICON)
SILVER_BALL = Resonator(Sphere(50), SILVER)
VOID = Resonator(Sphere(60), Material(2.0), background=SILVER)
IN_DYE = Resonator(Sphere(50), SILVER, background=Material(1.8, [Pole(1.0, 0.1, 7.0)]))
WINDOWS = [
    (SILICON_BALL, {"window": (0.7, 1.3), "min_q": 3}),
    (SILVER_BALL, {"window": (3, 5.55), "min_q": 1.5}),
    (VOID, {"window": (2, 4.5)}),
    (IN_DYE, {"window": (2, 4.2), "min_q": 1}),
]
DIRECTIONS = np.array([[1.0, 2, 2], [-2, 1, -2], [0, 0, 3], [0, 0, -3], [3, 0, 0]]) / 3


@pytest.fixture(scope="module", params=WINDOWS, ids=["silicon", "silver", "void", "in dye"])
def modes(request):
    found = sphere_modes(request.param[0], **request.param[1])
    assert found
    return found


# Origin of these poles: the Mie denominators solved with 30 digits.
@pytest.mark.parametrize(
    ("resonator", "keys", "poles", "total"),
    [
        (
            *WINDOWS[0],
            [0.821245722 - 0.03348368j, 1.157225618 - 0.108640448j, 1.194173984 - 0.011382011j],
            11,
        ),
        (
            *WINDOWS[1],
            [3.31218663 - 0.763058671j, 4.824375347 - 0.178727907j, 5.471990667 - 0.026665057j],
            13,
        ),
    ],
)
def test_a_window_holds_every_pole_once(resonator, keys, poles, total):
    modes = sphere_modes(resonator, **keys)
    assert [mode.energy_ev for mode in modes if mode.m == 0] == approx(poles, rel=1e-8)
    assert sum(mode.degeneracy for mode in modes) == total


def test_every_sharp_peak_of_miepython_is_a_pole():
    modes = sphere_modes(SILICON_BALL, window=(1, 3), min_q=100, m=0)
    assert len(modes) > 5
    for mode in modes:
        size = mode.energy_ev.real * 200 * SILICON_BALL.wavenumber_per_ev
        electric, magnetic = miepython.an_bn(3.6, size, 12)
        coefficient = (electric if "TM" in mode.label else magnetic)[mode.fields.multipole.degree - 1]
        assert abs(coefficient) == approx(1, abs=0.02)


def test_a_loss_below_rounding_keeps_falling_geometrically_with_the_degree():
    ball = Resonator(Sphere(1000), SILICON)
    q = [sphere_modes(ball, window=(0.5, 2.5), m=n, degrees=[n], min_q=50)[0].q for n in range(8, 32, 4)]
    assert q[0] < 1e8 and q[-1] > 1e20
    assert np.diff(np.log(q)) == approx(np.log(q[3] / q[2]), rel=0.08)


def test_fields_obey_maxwell(modes):
    shape, resonator = modes.resonator.scene.shapes[0], modes.resonator
    step = 1e-5 * shape.radius
    for mode in [*modes, modes[-1].partner()]:
        k = mode.energy_ev * resonator.wavenumber_per_ev
        for distance, medium in zip((0.6, 1.3), resonator.materials, strict=True):
            points = shape.center + distance * shape.radius * DIRECTIONS
            e, h = mode.electric(points), mode.magnetic(points)
            for field, expected in (
                (mode.electric, h),
                (mode.magnetic, -medium.permittivity(mode.energy_ev) * e),
            ):
                curl = sum(
                    np.cross(u, field(points + step * u) - field(points - step * u)) for u in np.eye(3)
                )
                assert curl / (2j * k * step) == approx(expected, abs=1e-6 * np.abs(expected).max())


def test_the_norm_gives_the_derivative_of_the_pole_by_the_radius(modes):
    shape, (inner, outer) = modes.resonator.scene.shapes[0], modes.resonator.materials
    cos, weights = np.polynomial.legendre.leggauss(12)
    cos, phi = (grid.ravel() for grid in np.meshgrid(cos, np.arange(12) * np.pi / 6, indexing="ij"))
    normals = np.stack([np.sqrt(1 - cos**2) * np.cos(phi), np.sqrt(1 - cos**2) * np.sin(phi), cos], axis=1)
    area = np.repeat(weights, 12) * np.pi / 6 * shape.radius**2
    larger, smaller = (
        sphere_modes(modes.resonator.with_parameters({"body.radius": shape.radius + h}), modes.request)
        for h in (1e-3, -1e-3)
    )
    for mode, plus, minus in zip(modes, larger, smaller, strict=True):
        sides = [mode.electric(shape.center + shape.radius * r * normals) for r in (1 - 1e-12, 1 + 1e-12)]
        contrast = inner.permittivity(mode.energy_ev) - outer.permittivity(mode.energy_ev)
        slope = -mode.energy_ev * contrast * area @ (sides[0] * sides[1]).sum(axis=1)
        assert slope == approx((plus.energy_ev - minus.energy_ev) / 2e-3, rel=1e-6)


def test_normal_derivatives_sum_to_the_field(modes):
    shape = modes.resonator.scene.shapes[0]
    surface = shape.center + shape.radius * DIRECTIONS
    for mode in modes:
        for step in (-0.1 * shape.radius, 0.1 * shape.radius):
            series = mode.fields.normal_derivatives(surface, 18, outside=step > 0)
            total = np.tensordot(np.cumprod([1, *(step / np.arange(1, 19))]), series, 1)
            assert total == approx(
                mode.electric(surface + step * DIRECTIONS), abs=1e-11 * np.abs(total).max()
            )


def test_azimuthal_conventions():
    for mode in sphere_modes(Resonator(Sphere(200), SILICON), window=(0.7, 1.3), m=[1, 2]):
        phi = np.array([0, 0.4])
        points = np.stack([90 * np.cos(phi), 90 * np.sin(phi), [50, 50]], axis=1)
        e_z = mode.electric(points)[:, 2]
        assert e_z[1] == approx(e_z[0] * np.cos(0.4 * mode.m), rel=1e-9, abs=0)
        assert mode.partner().electric(points)[1, 2] == approx(e_z[0] * np.sin(0.4 * mode.m), rel=1e-9, abs=0)


def test_near_gives_the_nearest_modes_of_any_shape_that_is_a_sphere():
    modes = sphere_modes(Resonator(Box((400, 400, 400), 200), SILICON), near=1.1, count=2, m=0)
    assert [mode.label for mode in modes] == ["TM l=1", "TE l=2"]


def test_a_basis_holds_the_overdamped_modes():
    eddies = [mode.energy_ev for mode in sphere_basis(SILVER_BALL, 60, [1], [0]) if mode.energy_ev.real == 0]
    assert sum(-0.021 < energy.imag < 0 for energy in eddies) >= 6


@pytest.mark.parametrize(
    ("resonator", "window", "message"),
    [
        (Resonator(Cylinder(1, 1), SILICON), (1, 2), "one sphere"),
        (Resonator(Sphere(200), Material((2, 2, 3))), (1, 2), "isotropic"),
        (SILVER_BALL, (3, 7), "pile up"),
        (Resonator(Sphere(30), GOLD), (2.9, 3.1), "infinite"),
    ],
)
def test_refusals(resonator, window, message):
    with pytest.raises(InputError, match=message):
        sphere_modes(resonator, window=window)


def test_near_counts_multiplets_and_all_takes_every_order():
    """The magnetic dipole, the electric dipole and the magnetic quadrupole hold 3 + 3 + 5 modes."""
    modes = sphere_modes(SILICON_BALL, near=1.0, count=3, m="all")
    assert sum(mode.degeneracy for mode in modes) == 11
    octupoles = sphere_modes(SILICON_BALL, window=(1.4, 1.6), m="all", degrees=[3])
    assert [mode.m for mode in octupoles] == list(octupoles.request.orders) == [0, 1, 2, 3]


def test_a_leaky_gallery_of_high_degree_is_a_peak_of_miepython():
    bead = Resonator(Sphere(27_000), Material(n=1.45), background=Material(n=1.33))
    modes = sphere_modes(bead, window=(0.79, 0.81), m=150, degrees=[150], min_q=100)
    assert len(modes) == 2
    for mode in modes:
        size = 1.33 * mode.energy_ev.real * 27_000 * bead.wavenumber_per_ev
        electric, magnetic = miepython.an_bn(1.45 / 1.33, size, 170)
        assert abs((electric if "TM" in mode.label else magnetic)[149]) == approx(1, abs=0.02)
