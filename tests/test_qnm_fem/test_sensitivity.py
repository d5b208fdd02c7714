"""The shift of a mode with the index of a region is the slope of the pole."""

import numpy as np
import pytest
from local_mie import local_pole

from geometry import Circle, Cylinder, Lattice, Rectangle, Sphere
from geometry.errors import InputError
from pt_core import FirstOrder
from qnm_fem import (
    SILVER,
    Background,
    Body,
    Layer,
    Material,
    Resonator,
    find_modes,
    index_sensitivity,
    sphere_modes,
)

STEP = 1e-4


def slope(pole):
    return (pole(STEP) - pole(-STEP)) / (2 * STEP)


def mie_slopes(material, radius, mode, degree, electric, outer):
    """With the index of the sphere and of the background. ε is a parabola through the pole's own ε."""
    near = mode.energy_ev + 1e-3 * np.arange(-2, 3)

    def pole(inner_step, outer_step):
        # The root that is n + iκ, with κ > 0, on the real axis.
        eps = (np.sqrt(-1j * material.permittivity(near)) * np.sqrt(1j) + inner_step) ** 2
        return local_pole(near, eps, mode.energy_ev, radius, degree, electric, outer + outer_step)

    return {"body": slope(lambda x: pole(x, 0)), "background": slope(lambda x: pole(0, x))}


@pytest.mark.parametrize("solve", [find_modes, sphere_modes])
@pytest.mark.parametrize(
    ("material", "radius", "near", "electric"),
    [(Material(eps=12.96), 200, 0.82, False), (SILVER, 30, 3.3, True)],
)
def test_the_shift_is_a_finite_difference_of_the_mie_pole(solve, material, radius, near, electric):
    ball = Resonator(Sphere(radius), material, background=Material(n=1.33))
    mode = solve(ball, window=(0.85 * near, 1.1 * near), m=1, min_q=2).nearest(near)
    (shifts,) = index_sensitivity(mode)
    for name, exact in mie_slopes(material, radius, mode, 1, electric, 1.33).items():
        found = shifts[name]
        assert abs(found.shift_ev - exact) < found.error_ev + 1e-6 < 0.02 * abs(exact)
        assert found.nm_per_riu == pytest.approx((-1239.842 * exact / mode.energy_ev**2).real, rel=1e-3)
        assert found.figure_of_merit == pytest.approx(abs(exact.real / (2 * mode.energy_ev.imag)), rel=1e-3)


def assert_follows_new_solves(resonator_with, names, **request):
    """`resonator_with` takes the steps of the named regions' indices."""
    modes = find_modes(resonator_with(), **request)
    mode, shifts = modes[0], index_sensitivity(modes, names)[0]
    for i, name in enumerate(names):
        ends = [
            find_modes(resonator_with(*[0] * i, x), **request).nearest(mode.energy_ev) for x in (0.01, -0.01)
        ]
        assert shifts[name].shift_ev == pytest.approx(
            (ends[0].energy_ev - ends[1].energy_ev) / 0.02, rel=3e-3
        )


@pytest.mark.regression
def test_a_layer_and_the_half_spaces_count_with_their_pml():
    def wire(layer=0, substrate=0, above=0):
        stack = Background(
            Material(n=1.33 + above), [Layer(Material(n=1.8 + layer), 60)], Material(n=1.45 + substrate)
        )
        return Resonator(Rectangle((300, 200), center=(0, 100)), Material(n=3.5), background=stack)

    assert_follows_new_solves(
        wire, ["layers.0", "substrate", "background"], near=1.1, parity="Ey", tolerance=1e-4
    )


def test_one_of_two_mirror_images_has_half_the_shift_of_both():
    def pair(left=0, below=0):
        wires = {"left": (-140, left), "right": (140, 0)}
        bodies = {
            x: Body(Circle(100, center=(at, -150)), Material(n=3.5 + step)) for x, (at, step) in wires.items()
        }
        stack = Background(Material(n=1), [Layer(Material(n=1.5), 300)], Material(n=1 + below))
        return Resonator(bodies, background=stack)

    assert_follows_new_solves(pair, ["left", "substrate"], near=1.3, parity="Ey", tolerance=1e-4)


@pytest.mark.regression
def test_at_a_fixed_angle_the_wavevector_follows_the_background():
    def grating(above=0, body=0):
        stack = Background(Material(n=1.33 + above), substrate=Material(n=1.45))
        ridge = Rectangle((250, 150), center=(0, 75))
        return Resonator(ridge, Material(n=2.6 + body), background=stack, lattice=Lattice(500))

    assert_follows_new_solves(
        grating, ["background", "body"], near=1.25, angle=10, parity="Ey", tolerance=1e-4
    )


def test_a_shell_of_the_background_senses_its_part_of_it():
    water, glass = Material(n=1.33, name="water"), Material(n=3.5)
    bodies = {"film": Body(Sphere(210), water), "ball": Body(Sphere(200), glass)}
    modes = find_modes(Resonator(bodies, background=water), near=0.82, m=1)
    (shifts,) = index_sensitivity(
        mode := modes[0], ["film", "background", "materials.water", "film+background"]
    )
    exact = mie_slopes(glass, 200, mode, 1, False, 1.33)["background"]
    assert (
        shifts["materials.water"].shift_ev
        == shifts["film+background"].shift_ev
        == pytest.approx(exact, rel=1e-3)
    )
    assert 0.01 < abs(shifts["film"].shift_ev / exact) < 0.9
    with pytest.raises(InputError, match="not from a prediction"):
        index_sensitivity(FirstOrder(modes, next_order=False).modes_of({"ball.radius": 201}))


def test_a_filled_cavity_goes_as_one_over_its_index_and_its_wall_has_none():
    cavity = Resonator(Cylinder(500, 300), Material(n=1.5), background=Material(perfect_conductor=True))
    modes = find_modes(cavity, near=0.63, m=0)
    assert list(shifts := index_sensitivity(modes)[0]) == ["body"]
    assert shifts["body"].shift_ev == pytest.approx(-modes[0].energy_ev / 1.5, rel=1e-6)
    with pytest.raises(InputError, match="wall"):
        index_sensitivity(modes, "background")
    with pytest.raises(InputError, match='no region "bdy".*body'):
        index_sensitivity(modes, "bdy")


def test_a_medium_with_an_anisotropic_mu_has_no_index_to_raise():
    wire = Resonator(Circle(200), Material(9, mu=(1, 1.5, 2)))
    modes = find_modes(wire, near=0.8, parity="Ey", tolerance=1e-2)
    assert list(index_sensitivity(modes)[0]) == ["background"]
    with pytest.raises(InputError, match='"body" has an anisotropic'):
        index_sensitivity(modes, "body")
