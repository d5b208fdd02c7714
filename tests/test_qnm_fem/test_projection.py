"""The reduced basis and the small eigensolver, on a random operator with a Drude and a Lorentz pole."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from qnm_fem import Material, Pole
from qnm_fem.fem.coefficients import Coefficients
from qnm_fem.solvers.reduced_basis import ReducedBasis
from qnm_fem.solvers.small_eigenproblem import ProjectedEigenproblem

SIZE = 8
COEFFICIENTS = Coefficients([Material(eps=2, poles=[Pole(0.9, 0.05), Pole(0.5, 0.1, 3.0)])])


def random_columns(count, seed):
    return np.random.default_rng(seed).standard_normal((SIZE, 2 * count)).view(complex)


def random_terms():
    roots = np.random.default_rng(0).standard_normal((len(COEFFICIENTS), SIZE, SIZE))
    terms = roots @ roots.transpose(0, 2, 1) / SIZE + np.eye(SIZE)
    return terms * np.array([1, 1 + 0.1j, 1])[:, None, None]


@pytest.mark.parametrize("options", [{}, {"real": True}, {"weights": np.geomspace(1e-3, 1e3, SIZE)}])
def test_a_basis_is_orthonormal_holds_what_it_was_given_and_projects_the_terms(options):
    operator = SimpleNamespace(terms=random_terms(), space=SimpleNamespace(size=SIZE), is_reciprocal=True)
    basis, given = ReducedBasis(operator, **options), random_columns(3, 1)
    basis.add(given[:, :1])
    basis.add(given)
    assert basis.add(given @ [[1], [2j], [3]]).vectors.size == 0
    assert len(basis) == (6 if options.get("real") else 3)
    v = basis.vectors
    assert (v.conj().T * options.get("weights", 1)) @ v == approx(np.eye(len(basis)), abs=1e-12)
    assert basis.expanded(basis.coordinates(given)) == approx(given)
    assert basis.terms == approx(v.T @ operator.terms @ v)


def test_newtons_method_and_the_linear_pencil_find_the_same_zeros_of_the_determinant():
    problem = ProjectedEigenproblem(random_terms(), COEFFICIENTS)
    spectrum, _ = problem.whole_spectrum()
    centre = 1.3 - 0.05j
    found = [problem.newton(guess).pairs for guess in problem.guesses(centre, 0.25)]
    assert len(found) > 1
    for (energy,), vector in found:
        assert np.abs(spectrum - energy).min() < 1e-9
        assert np.linalg.norm(problem.matrix(energy) @ vector) < 1e-8
