"""The discretisation by itself: closed cavities, the cell kernel and the shift-and-invert step."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import skfem
from pytest import approx
from scipy import sparse, special
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot

from geometry import Sphere
from geometry.mesh.mesh import Mesh
from geometry.meshing.mesher import mesh_scene
from geometry.meshing.sizing import Sizing
from geometry.scene.capsule import Capsule
from geometry.scene.scene import Scene
from geometry.simplex.reference_cell import lattice
from qnm_fem import AIR, Material, Pole
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.fem.formulations import Azimuthal, Cartesian
from qnm_fem.fem.space import Space
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.select import open_backend
from qnm_fem.solvers.shift_invert import ShiftInvert
from qnm_fem.solvers.window_search import FrequencyRegion, search

CLOSED = np.empty(0, dtype=complex)
UNIT_BALL = Capsule((0.0, 0.0, 0.0), 1.0)
UNIT_DISC = replace(UNIT_BALL, meshed_in="meridian")
# Modes of a metal can of radius and height 1, from the zeros of Bessel functions.
CAN = {
    Azimuthal(0, "TM"): np.hypot(special.jn_zeros(0, 1)[0], 2 * np.pi),
    Azimuthal(0, "TE"): np.hypot(special.jnp_zeros(0, 1)[0], 2 * np.pi),
    Azimuthal(1): np.hypot(special.jn_zeros(1, 1)[0], np.pi),
}


def straight(topology, degree=1):
    corners = topology.p.T[topology.t.T]
    nodes = lattice(topology.dim(), degree) / degree @ corners
    domain = UNIT_DISC if topology.dim() == 2 else UNIT_BALL
    return Mesh.sorted(topology.t.T, nodes, np.zeros(len(nodes), dtype=int), degree, domain)


def cube(cuts, dimension=3):
    return (skfem.MeshTri, skfem.MeshTet)[dimension - 2].init_tensor(
        *[np.linspace(0, 1, cuts + 1)] * dimension
    )


def curved(cuts, dimension=3):
    """The same cube or square, with its cells bent by a cubic map."""
    mesh = straight(cube(cuts, dimension), 3)
    x = mesh.nodes
    return replace(mesh, nodes=x + 0.5 * x * (1 - x) * (np.roll(x, 1, axis=2) - 0.4))


def wavenumbers(mesh, formulation, order, low, high):
    operator = Operator(Space(mesh, CLOSED, formulation, order), [AIR], 1.0)
    found = search(operator, open_backend(), FrequencyRegion(low, high, 0.01, -0.01), CLOSED, thorough=True)
    assert not found.missed
    return np.sort(Eigenpairs.of(operator, found.energies, found.vectors).energies.real)


def rate(meshes, ratio, formulation, order, exact, count=1):
    found = [wavenumbers(mesh, formulation, order, 0.92 * exact, 1.08 * exact) for mesh in meshes]
    coarse, fine = (np.sort(np.abs(values / exact - 1))[:count].max() for values in found)
    return np.log(coarse / fine) / np.log(ratio)


def test_a_metal_cube_has_its_exact_modes_with_their_multiplicities():
    exact = sorted(
        np.pi * np.linalg.norm(n)
        for n in product(range(3), repeat=3)
        for _ in range(max(np.count_nonzero(n) - 1, 0))
        if np.dot(n, n) <= 6
    )
    assert len(exact) == 3 + 2 + 6 + 6
    assert wavenumbers(straight(cube(2)), Cartesian(), 5, 3, 8.3) == approx(exact, rel=2e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 6])
@pytest.mark.parametrize("formulation", CAN, ids=str)
def test_axisymmetric_frequencies_converge_at_twice_the_order(formulation, order):
    meshes = [curved(cuts, 2) for cuts in ((12, 18) if order < 3 else (6, 9) if order < 5 else (4, 6))]
    assert rate(meshes, 1.5, formulation, order, CAN[formulation]) > 2 * order - 0.7


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_frequencies_on_curved_tetrahedra_converge_at_twice_the_order(order):
    meshes = [curved(cuts) for cuts in ((4, 6) if order < 3 else (2, 3))]
    assert rate(meshes, 1.5, Cartesian(), order, np.pi * np.sqrt(2), 3) > 2 * order - 0.9


def test_shuffled_vertex_numbers_change_nothing():
    mesh, random = curved(2), np.random.default_rng(1)
    cells = random.permutation(len(mesh.vertices))[mesh.cells]
    rows = random.permutation(len(cells))
    shuffled = Mesh.sorted(cells[rows], mesh.nodes[rows], mesh.regions, mesh.degree, mesh.domain)
    assert not np.array_equal(shuffled.nodes, mesh.nodes[rows])
    found = [wavenumbers(x, Cartesian(), 4, 4, 5.8) for x in (mesh, shuffled)]
    assert len(found[0]) == 5
    # Not to rounding: a quadrature rule is not quite the same from every vertex.
    assert found[1] == approx(found[0], rel=1e-6)


def test_the_fast_kernel_equals_a_plain_form():
    topology = skfem.MeshTet(cube(1).p + 0.1 * np.sin(7 * cube(1).p[::-1]), np.sort(cube(1).t, axis=0))
    tensor = np.array([[3, 1, 0.5], [1, 2, 0], [0.5, 0, 4]])
    space = Space(straight(topology), CLOSED, Cartesian(), 2)

    class Plain(skfem.ElementHcurl):
        refdom, maxdeg, dofnames = space.element.refdom, 2, space.element.dofnames
        edge_dofs, facet_dofs = space.element.edge_dofs, space.element.facet_dofs

        def orient(self, mapping, i, tind=None):
            return np.ones(topology.nelements)

        def lbasis(self, points, i):
            features = space.element.features(points.T)
            return features["e"][..., i].T, features["curl e"][..., i].T

    basis = skfem.Basis(topology, Plain(), intorder=4)
    plain = skfem.BilinearForm(
        lambda u, v, _: dot(u.curl, v.curl) - 1.5**2 * dot(np.einsum("ij,j...->i...", tensor, u), v)
    ).assemble(basis)
    dofs = space.numbering.dofs
    theirs = np.empty(space.size, dtype=int)
    theirs[dofs[dofs >= 0]] = basis.element_dofs.T[dofs >= 0]
    fast = Operator(space, [Material(tensor.tolist())], 1.0).matrix(1.5).to_scipy().toarray()
    assert len(fast) > 10
    assert fast == approx(plain.toarray()[np.ix_(theirs, theirs)], abs=1e-11 * np.abs(fast).max())


def test_cells_of_lower_order_assemble_to_a_part_of_the_full_matrix():
    octant = replace(
        straight(skfem.MeshTet.init_refdom().refined()), domain=replace(UNIT_BALL, mirrors=(0, 1, 2))
    )
    full = Space(octant, np.array([0.2 + 0.2j, 0.3 + 0.4j]), Cartesian((1, -1, 1)), 3)
    lowered = replace(full, pml_orders=(3, 2))
    dofs = lowered.numbering.dofs
    kept = np.empty(lowered.size, dtype=int)
    kept[dofs[dofs >= 0]] = full.numbering.dofs[dofs >= 0]
    whole, part = (Operator(x, [AIR], 1.0).matrix(2.0).to_scipy() for x in (full, lowered))
    assert lowered.size < 0.9 * full.size
    # The lower order also has the smaller quadrature rule.
    assert sparse.linalg.norm(whole[kept][:, kept] - part) < 2e-3 * sparse.linalg.norm(part)


def test_the_eliminated_step_equals_that_of_the_assembled_pencil():
    metal = Material(2.0, [Pole(3.0, 0.2), Pole(1.0, 0.3, 2.5)])
    sizing = Sizing((1.0, 1.0), (1.0, 1.0), 1.0, 1.0, 1.0, 2)
    mesh = mesh_scene(Scene((Sphere(0.5),)), UNIT_DISC, sizing)
    operator = Operator(Space(mesh, np.array([0.5 + 1j]), Azimuthal(1), 2), [metal, AIR], 1.0)
    stiffness, mass, metal_mass = (term.to_scipy() for term in operator.terms)
    sigma, (part,) = 1.3 - 0.1j, operator.dispersive
    one, small = sparse.identity(operator.space.size, format="csr"), sparse.identity(len(part.support))
    restrict = one[part.support]

    # The rows say F = ωE and K E = ω (M F + Σ M_r J), and for each pole J = ωP and ω0² P − iγ J − ωp² E = ωJ.
    a, b = ([[None] * 6 for _ in range(6)] for _ in range(2))
    a[0][1], b[0][0], a[1][0], b[1][1] = one, one, stiffness, mass
    sizes = [1, sigma]
    for p, pole in zip((2, 4), metal.poles, strict=True):
        a[p][p + 1], b[p][p], b[1][p + 1], b[p + 1][p + 1] = small, small, metal_mass @ restrict.T, small
        a[p + 1][0] = -(pole.plasma**2) * restrict
        a[p + 1][p], a[p + 1][p + 1] = pole.resonance**2 * small, -1j * pole.damping * small
        size = max(1, abs(pole.plasma**2 / pole.denominator(sigma)))
        sizes += [size, size * sigma]
    a, b = sparse.bmat(a).tocsc(), sparse.bmat(b).tocsc()
    scale = np.repeat(sizes, [one.shape[0]] * 2 + [len(part.support)] * 4)

    step = ShiftInvert(operator, sigma, open_backend().factor(operator.matrix(sigma)))
    x = np.random.default_rng(0).standard_normal(2 * step.size).view(complex)
    expected = sigma * spsolve(a - sigma * b, b @ (scale * x)) / scale
    assert step(x) == approx(expected, abs=1e-9 * np.abs(expected).max())
