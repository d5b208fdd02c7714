"""Every method of deformation follows turned, cut and repeated bodies, and parameters."""

import numpy as np
import pytest

from pt_core import FirstOrder, Morph, SecondOrder, derivatives
from qnm_fem import (
    SILICON,
    Background,
    Body,
    Box,
    Clip,
    Cylinder,
    InputError,
    Material,
    Placed,
    Resonator,
    Rotation,
    Row,
    Sphere,
    find_modes,
    sphere_modes,
)

SEARCH = {"near": "0.85 eV", "m": [0], "parity": "TE", "tolerance": 1e-6}
GLASS = Background(substrate=Material(2.25))
BALL = {"ball": Body(Placed(Sphere(200), bottom=-20, clip=Clip(z_min=0)), SILICON)}
PAIR = {"disk": Body(Cylinder(220, 100), SILICON, repeat=Row(2, (0, 0, 160)))}
CASES = {
    "facet": Resonator(BALL, background=GLASS, parameters={"p": 20}, formulas={"ball.bottom": "-p"}),
    "cavity": Resonator(
        {"shell": Body(Placed(Sphere(200), minus=Sphere(90)), SILICON)},
        parameters={"p": 30},
        formulas={"shell.minus.0.radius": "p^2 / 10"},
    ),
    "pair at a fixed volume": Resonator(
        PAIR,
        parameters={"p": 100},
        formulas={"disk.height": "p", "disk.radius": "2200 / sqrt(p)", "disk.repeat.step.z": "p + 60"},
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.regression] * (x != "cavity")) for x in CASES]
)
def test_the_methods_agree_with_full_solves(name):
    base = CASES[name]
    p = base.parameter("p")
    modes, step = find_modes(base, **SEARCH), 0.03 * p
    less, more = (
        find_modes(base.with_parameters({"p": p + x}), **SEARCH)[0].energy_ev for x in (-step, step)
    )
    start, target = modes[0].energy_ev, {"p": p + step}
    assert Morph(modes).modes_of(target)[0].energy_ev == pytest.approx(more, rel=2e-6)
    first, second = (abs(x(modes).modes_of(target)[0].energy_ev - more) for x in (FirstOrder, SecondOrder))
    assert max(first, second) < 0.25 * abs(more - start)
    found = derivatives(modes, "p")
    assert found.gradient[0, 0] == pytest.approx((more - less) / (2 * step), rel=0.01)
    assert found.hessian[0, 0, 0] == pytest.approx((more + less - 2 * start) / step**2, rel=0.05)


def test_a_cut_that_appears_is_refused():
    base = Resonator(Placed(Sphere(200), clip=Clip(z_min=-210)), SILICON)
    modes = find_modes(base, **SEARCH | {"tolerance": 1e-3})
    for method in (FirstOrder, Morph):
        with pytest.raises(InputError, match="gains or loses"):
            method(modes).modes_of({"body.clip.z_min": -190})


@pytest.mark.parametrize("seed", range(2))
def test_a_rigid_motion_changes_no_frequency(seed):
    offset = np.random.default_rng(seed).uniform(-500, 500, 3)
    bowl = Placed(Sphere(200), minus=Sphere(100, center=(0, 0, 150)))
    moved = Placed(bowl.moved(offset), rotate=Rotation((*offset[:2], 0), 180))
    one, other = (find_modes(Resonator(x, SILICON), **SEARCH) for x in (bowl, moved))
    assert other.model == "axisymmetric" and other[0].energy_ev == pytest.approx(one[0].energy_ev, rel=2e-6)


def test_cuts_that_leave_a_ball_give_its_mie_mode():
    ball = Placed(Cylinder(300, 600), intersect=Sphere(200))
    exact = sphere_modes(Resonator(Sphere(200), SILICON), window=("0.8 eV", "0.9 eV"), m=[0])[0]
    found = find_modes(Resonator(ball, SILICON), **SEARCH)[0]
    assert found.energy_ev == pytest.approx(exact.energy_ev, rel=2e-6)


def test_a_mesh_follows_a_tilted_box_that_is_clipped():
    from gmsh_files import meshed

    from geometry.deform.mesh_motion import Motion
    from geometry.scene.scene import Scene

    old, new = (
        Scene((Placed(Box((200, 150, 300)), rotate=Rotation("y", angle), clip=Clip(z_min=z)),))
        for angle, z in ((25, -60), (29, -66))
    )
    mesh = meshed(old.shapes[0])[0]
    motion = Motion(mesh, old, [new], ["box"])
    moves = motion(new)
    assert motion.misfit(new, moves) < 1e-9 and motion.distortions(moves).max() < 2
