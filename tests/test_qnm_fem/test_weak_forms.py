"""scikit-fem's assembly of the weak forms, and the fast kernel, give the same matrices."""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from geometry.meshing.mesher import mesh_scene
from geometry.meshing.sizing import Sizing
from geometry.scene.capsule import Domain
from geometry.scene.scene import Scene
from qnm_fem import AIR, Material, Pole, Sphere
from qnm_fem.fem.formulations import Azimuthal, Cartesian
from qnm_fem.fem.gradient_space import Gradients
from qnm_fem.fem.space import Space
from qnm_fem.fem.wave_operator import Operator

POLES = [Pole(3.0, 0.2), Pole(1.0, 0.3, 2.5)]
DEPTHS = np.array([0.2 + 0.1j, 0.5 + 1j])
CLASSES = [
    *(Azimuthal(0, "TE"), Azimuthal(0, "TM"), Azimuthal(1), Azimuthal(3)),
    *(Cartesian((1, -1, 1)), Cartesian((-1, -1, -1))),
]
GRADIENTS = [Gradients(Azimuthal(0, "TM")), Gradients(Azimuthal(2)), Gradients(Cartesian((1, -1, 1)))]


@cache
def curved_ball(dimension):
    domain = Domain((0.0, 0.0, 0.0), 1.0, mirrors=(0, 1, 2) if dimension == 3 else ())
    return mesh_scene(
        Scene((Sphere(0.5),)), domain, Sizing((1.0, 1.0), (1.0, 1.0), 1.0, 1.0, 1.0, 3), dimension
    )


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


def test_the_kernel_equals_the_forms_where_tiny_cells_have_a_raised_permeability():
    space = Space(curved_ball(2), 1e5 * DEPTHS, Azimuthal(1), 2)
    assert space.permeability.max() > 2
    assert_same_matrices(space, [Material(4.0), AIR])
