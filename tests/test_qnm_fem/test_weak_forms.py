"""scikit-fem's assembly of the weak forms, and the fast kernel, give the same matrices."""

from dataclasses import replace
from functools import cache, cached_property
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from geometry.meshing.mesher import mesh_scene
from geometry.meshing.sizing import Sizing
from geometry.scene.capsule import Capsule
from geometry.scene.scene import Scene
from geometry.shapes.wires import Circle
from qnm_fem import AIR, Material, Numerics, Pole, Request, Resonator, Sphere, direct_spectrum, find_modes
from qnm_fem.fem.formulations import Azimuthal, Cartesian
from qnm_fem.fem.gradient_space import Gradients
from qnm_fem.fem.planar import Planar
from qnm_fem.fem.space import Space
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fem.weak_forms import FORMS
from qnm_fem.models.choice import MODELS
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.refinement.levels import Plan
from qnm_fem.solvers.window_search import FrequencyRegion

POLES = [Pole(3.0, 0.2), Pole(1.0, 0.3, 2.5)]
BALL = Resonator(Sphere(100), Material(4.0, POLES))
WIRE = Resonator(Circle(100), Material(4.0, POLES))
EXAMPLES = {"axisymmetric": BALL, "planar": WIRE, "3d": BALL}
"""A resonator for each model. A new model needs one here."""
DEPTHS = np.array([0.2 + 0.1j, 0.5 + 1j])
CLASSES = [
    *(Azimuthal(0, "TE"), Azimuthal(0, "TM"), Azimuthal(1), Azimuthal(3)),
    *(Cartesian((1, -1, 1)), Cartesian((-1, -1, -1))),
]
GRADIENTS = [Gradients(Azimuthal(0, "TM")), Gradients(Azimuthal(2)), Gradients(Cartesian((1, -1, 1)))]


@cache
def curved_ball(dimension):
    kind = {"meshed_in": "meridian"} if dimension == 2 else {"mirrors": (0, 1, 2)}
    sizing = Sizing((1.0, 1.0), (1.0, 1.0), 1.0, 1.0, 1.0, 3)
    return mesh_scene(Scene((Sphere(0.5),)), Capsule((0.0, 0.0, 0.0), 1.0, **kind), sizing)


def assert_same_matrices(space, materials):
    fast, plain = (Operator(replace(space, assembly=x), materials, 1.3) for x in ("kernel", "scikit-fem"))
    for ours, theirs in zip(fast.terms, plain.terms, strict=True):
        ours, theirs = ours.to_scipy(), theirs.to_scipy()
        assert sparse.linalg.norm(ours - theirs) <= 1e-12 * sparse.linalg.norm(ours)
        # Function by function too, since their sizes differ widely.
        assert theirs.diagonal() == approx(ours.diagonal(), rel=1e-9, abs=1e-14 * abs(ours).max())
    assert abs(fast.mass.data.imag).max() > 0 or not len(space.depths)


@pytest.mark.parametrize("formulation", CLASSES + GRADIENTS, ids=str)
def test_the_kernel_equals_the_forms_with_curved_cells_a_pml_and_any_material(formulation):
    eps = [2, 2, 5] if formulation.dimension == 2 else [[3, 1, 0.5], [1, 2, 0], [0.5, 0, 4]]
    space = Space(curved_ball(formulation.dimension), DEPTHS, formulation, 5 - formulation.dimension)
    assert_same_matrices(space, [Material(eps, POLES), Material(2.0, POLES[:1])])


@pytest.mark.parametrize("formulation", [Cartesian((1, -1, 1))], ids=str)
def test_the_kernel_equals_the_forms_when_each_cell_has_its_own_order(formulation):
    class Mixed(Space):
        @cached_property
        def cell_orders(self):
            return np.random.default_rng(0).integers(1, 4, len(self.whole.cells))

    space = Mixed(curved_ball(formulation.dimension), DEPTHS, formulation, 3)
    assert_same_matrices(space, [Material(4.0), AIR])


@pytest.mark.parametrize(
    "formulation",
    [Planar(ky=0.7), Planar(), *(Gradients(x) for x in (Planar("Hy"), Planar(), Planar(ky=0.7)))],
    ids=str,
)
def test_the_kernel_equals_the_forms_on_a_wire_with_all_three_components(formulation):
    sizing = Sizing((1.0, 1.0), (1.0, 1.0), 1.0, 1.0, 1.0, 3)
    mesh = mesh_scene(Scene((Circle(0.5),)), Capsule((0.0, 0.0, 0.0), 1.0, meshed_in="plane"), sizing)
    crystal = Material([[3, 1, 0.5], [1, 2, 0], [0.5, 0, 4]], POLES)
    assert_same_matrices(Space(mesh, DEPTHS, formulation, 2), [crystal, AIR])


def test_the_kernel_equals_the_forms_where_tiny_cells_have_a_raised_permeability():
    space = Space(curved_ball(2), 1e5 * DEPTHS, Azimuthal(1), 2)
    assert space.permeability.max() > 2
    assert_same_matrices(space, [Material(4.0), AIR])


@pytest.mark.parametrize("model", MODELS)
def test_every_class_of_every_model_has_forms_that_equal_its_kernel(model):
    resonator = EXAMPLES[model]
    request = Request(window=(1.0, 1.2), model=model, numerics=Numerics(order=2, mesh_scale=2))
    plan = Plan(resonator, request, FrequencyRegion(1.0, 1.2, 0.1))
    assert plan.classes
    for group in plan.classes:
        assert type(group.formulation) in FORMS, "Add this model to qnm_fem/fem/weak_forms.py."
        assert_same_matrices(plan.space(group.formulation, plan.levels[-1]), resonator.materials)


def test_the_ranks_rows_make_up_the_whole_matrix():
    space = Space(curved_ball(2), DEPTHS, Azimuthal(1), 2)
    materials, plain = [Material(2.0, POLES), AIR], replace(space, assembly="scikit-fem")
    ranks = [Ranks(SimpleNamespace(rank=rank, size=3)) for rank in range(3)]
    rows = sparse.vstack([Operator(plain, materials, 1.0, own).matrix(1.5).upper for own in ranks])
    whole = Operator(space, materials, 1.0).matrix(1.5).upper
    assert sparse.linalg.norm(rows - whole) < 1e-12 * sparse.linalg.norm(whole)


def test_modes_and_spectra_go_through_the_forms_when_asked(monkeypatch):
    ball, numerics = Resonator(Sphere(200), Material(12.96)), Numerics(order=3)

    def solve(assembly):
        modes = find_modes(ball, window=(0.7, 0.9), m=1, numerics=numerics, assembly=assembly)
        spectrum = direct_spectrum(ball, [0.8], numerics=numerics, assembly=assembly)
        return [modes[0].energy_ev, spectrum.extinction[0]]

    fast = solve("kernel")
    monkeypatch.delattr("qnm_fem.fem.assembly.Kernel")
    assert solve("scikit-fem") == approx(fast, rel=1e-8)
