"""The assembled linear eigenproblem A x = ω B x, for users who bring their own eigensolver.

With ħω in eV, x holds E, F = ωE, and for each pole P = χ(ω) E and J = ωP on its material's unknowns:

    F = ω E        K E = ω (M F + Σ M_r J)        J = ω P        ω0² P − iγ J − ωp² E = ω J

`Coefficients.linear_blocks` has the rows of a conductivity, of a pole with a phase, and of the poles of 1/μ.
In a lattice, x holds the unknowns of only one of each pair of opposite walls.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from geometry.errors import InputError
from qnm_fem.eigen.find import as_request, search_region
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import exchanged
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fields.fem_field import FemField
from qnm_fem.models.size_checks import check_size
from qnm_fem.modes.mode import Mode
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.levels import Plan
from qnm_fem.solvers.left_vectors import by_inverse_iteration
from qnm_fem.solvers.select import open_backend


@dataclass(frozen=True, eq=False)
class Pencil:
    """A x = ω B x for one symmetry class. `a` and `b` are SciPy matrices, and neither is Hermitian."""

    a: Any = field(repr=False)
    b: Any = field(repr=False)
    blocks: dict[str, slice]
    """Where "E", "F", and each pole's "P0", "J0", "P1" and so on lie in x."""
    _operator: Operator = field(repr=False)
    _space: Space = field(repr=False)
    _resonator: Resonator = field(repr=False)

    @property
    def symmetry(self) -> Symmetry:
        return self._space.formulation.symmetry

    @property
    def m(self) -> int | None:
        """The azimuthal order, or None in the 3D model."""
        return self.symmetry.m

    @property
    def label(self) -> str:
        """The symmetry class, as a mode names it."""
        return self.symmetry.label

    def mode(self, energy_ev: complex, eigenvector: ArrayLike) -> Mode:
        """The normalised mode of an eigenpair.

        One discretisation gives no error estimate, nor tells a QNM from a mode of the PML or the mesh.
        So its kind is "undecided". Where the pencil is not symmetric, the left eigenvector for the norm costs
        one factorisation.
        """
        x, energy, operator = np.asarray(eigenvector, dtype=complex), complex(energy_ev), self._operator
        if x.shape != self.a.shape[:1]:
            raise InputError(
                f"eigenvector has shape {x.shape}, but this pencil's have {self.a.shape[:1]}. "
                "Give one whole column, such as vectors[:, 0]."
            )
        e = x[self.blocks["E"]]
        if not (np.isfinite(x).all() and e.any() and np.isfinite(energy) and energy):
            raise InputError("energy_ev and the E of eigenvector must be finite, and not zero.")
        e, left = _fill(operator.space) @ e, None
        products = np.array([term @ e for term in operator.terms])
        residual = operator.residual(energy, products)
        if not operator.is_symmetric:
            backend = open_backend("scipy")
            left = by_inverse_iteration(operator.transposed(), backend, energy, e.conj()[:, None])[:, 0]
            left *= np.linalg.norm(e)
        root = np.sqrt(operator.norm_factors(energy) @ (products @ (e if left is None else left)))
        left = None if left is None else left / root
        fields = FemField(self._space, e / root, energy, self._resonator, left=left)
        bloch = tuple(self._space.bloch_at(energy).tolist())
        return Mode.of(
            energy,
            self.symmetry,
            None,
            self._resonator,
            fields,
            residual=residual,
            kind="undecided",
            bloch=bloch,
        )


def assemble_pencils(resonator: Resonator, request: Request | None = None, **keys: Any) -> list[Pencil]:
    """The pencil of each symmetry class. It takes the arguments of `find_modes`.

    The mesh, order and PML are those that usually hold the tolerance in the window. Under MPI, each rank
    that calls this gets the whole matrices.
    """
    request = as_request(request, keys)
    check_size(resonator, request)
    if request.angle:
        raise InputError("At a fixed angle the Bloch phases depend on ω, so there is no pencil. Give bloch.")
    plan = Plan(resonator, request, search_region(request))
    pencils = []
    for group in plan.classes:
        space = plan.space(group.formulation, plan.expected_level)
        operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev)
        pencil = Pencil(*linearise(operator), operator, space, resonator)
        pencils += [pencil, *(replace(pencil, _space=exchanged(space, axes)) for axes in group.copies)]
    return pencils


def _fill(space: Space) -> Any:
    """The matrix from the unknowns of a pencil to those of the space, which has both of opposite walls."""
    if (condition := space.condition(1.0)) is None:
        return sparse.identity(space.size, format="csr")
    columns = np.unique(condition.ties.for_all(space.size)[0], return_inverse=True)[1]
    return sparse.csr_array((condition.spread(np.ones(space.size)), (np.arange(space.size), columns)))


def linearise(operator: Operator) -> tuple[Any, Any, dict[str, slice]]:
    """A, B, and where each field lies in x."""
    fill, test = _fill(operator.space), _fill(operator.space.reversed()).T
    one = sparse.identity(fill.shape[1], format="csr")
    restrictions = [one, one, *(one[np.unique(fill[part.support].indices)] for part in operator.dispersive)]
    matrices = [test @ term.to_scipy() @ fill for term in operator.terms]
    a, b = operator.coefficients.linear_blocks(matrices, restrictions, one)
    sizes = {row: block.shape[0] for (row, column), block in b.items() if row == column}

    def joined(blocks: dict[tuple[str, str], Any]) -> Any:
        rows = [[blocks.get((row, column)) for column in sizes] for row in sizes]
        return sparse.csc_array(sparse.bmat(rows, dtype=complex))

    ends = np.cumsum(list(sizes.values())).tolist()
    places = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
    return joined(a), joined(b), places
