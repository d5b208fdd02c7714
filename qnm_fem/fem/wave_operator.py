"""The wave operator T(ω) = K + Σ χ_r(ω) K_r − ω² (M + Σ χ_r(ω) M_r), with ħω in eV.

`coefficients.py` says what each term is. The mass matrices include (ω/c)² at 1 eV.
T is symmetric unless a medium is gyrotropic or a Bloch vector ties the walls. Then it has two sides: each
mode u has a left eigenvector v with vᵀ T = 0, which is the mode at the opposite Bloch vector and bias.
A bias along the axis of a body of revolution leaves T symmetric: see `circulating.py`.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray
from qnm_fem.fem.assembly import Assembler, Integrand, KernelAssembler, SparseMatrix
from qnm_fem.fem.coefficients import Coefficients, Term, terms_of
from qnm_fem.fem.curved_basis import FormAssembler
from qnm_fem.fem.numbering import Pattern
from qnm_fem.fem.space import Space, batches
from qnm_fem.fem.wall_terms import wall_terms
from qnm_fem.materials.model import Material
from qnm_fem.parallel.mpi import ALONE, Ranks

_ZERO_PERMITTIVITY = 1e-5
"""A choice: far above the eigensolver's error of such a mode, and far below the |ε| of a plasmon."""

ASSEMBLERS: dict[str, Callable[[Space, Pattern, int], Assembler]] = {
    "kernel": KernelAssembler,
    "scikit-fem": FormAssembler,
}


class Dispersive(NamedTuple):
    term: Term
    matrix: SparseMatrix
    support: IntArray
    """The unknowns that the term's material touches."""

    @property
    def material(self) -> Material:
        assert self.term.material is not None
        return self.term.material


def distinct_integrands(terms: Sequence[Term]) -> tuple[list[Integrand], list[int]]:
    """What to integrate, and which of those each term is a multiple of. Isotropic terms share theirs."""
    keys = [term.quantity if term.tensor is None else number for number, term in enumerate(terms)]
    distinct = {key: Integrand(term.quantity, term.tensor) for key, term in zip(keys, terms, strict=True)}
    return list(distinct.values()), [list(distinct).index(key) for key in keys]


def _unit(term: Term, wavenumber_per_ev: float) -> float:
    return wavenumber_per_ev**2 if term.quantity == "field" else 1.0


def _zeros(pattern: Pattern, integrands: Sequence[Integrand]) -> ComplexArray:
    """Room for their sum. The last place takes what belongs to a wall or to another rank."""
    return np.zeros((1 if all(x.is_symmetric for x in integrands) else 2, pattern.size + 1), dtype=complex)


class Operator:
    def __init__(
        self, space: Space, materials: Sequence[Material], wavenumber_per_ev: float, ranks: Ranks = ALONE
    ) -> None:
        """`materials` has an entry for each region of the mesh."""
        self.space, self.materials, self.ranks = space, tuple(materials), ranks
        self.wavenumber_per_ev = wavenumber_per_ev
        self.pattern = pattern = space.numbering.pattern(ranks)
        kind = ASSEMBLERS[space.assembly]
        assemblers = {order: kind(space, pattern, order) for order in np.unique(space.cell_orders).tolist()}
        terms_by = {material: terms_of(material, space.formulation) for material in materials}
        shared = [[Integrand(x.quantity, x.tensor) for x in terms[:2]] for terms in terms_by.values()]
        stiffness, mass = (_zeros(pattern, integrands) for integrands in zip(*shared, strict=True))
        self.dispersive: list[Dispersive] = []
        dispersive = []
        for material, terms in terms_by.items():
            own = np.array([other == material for other in materials])[space.whole.regions] & space.has_field
            integrands, which = distinct_integrands(terms)
            sums = [stiffness, mass, *(_zeros(pattern, [integrands[index]]) for index in which[2:])]
            for order, cells in space.by_order(pattern.cells[own[pattern.cells]]):
                for batch in batches(cells, assemblers[order].batch_size):
                    entries = assemblers[order](batch, integrands)
                    for term, index, data in zip(terms, which, sums, strict=True):
                        entries[index].add_to(data, term.scalar)
            if material.is_dispersive and own.any():
                dispersive.append(material)
                support = np.unique(space.numbering.dofs[own])
                for term, data in zip(terms[2:], sums[2:], strict=True):
                    used = np.flatnonzero(data[:, :-1].any(axis=0))
                    matrix = SparseMatrix.of(pattern, _unit(term, wavenumber_per_ev) * data[:, used], used)
                    self.dispersive.append(Dispersive(term, matrix, support[support >= 0]))
        for sheet, data, support in wall_terms(space, pattern):
            dispersive.append(sheet)
            used = np.flatnonzero(data[:-1])
            matrix = SparseMatrix(pattern, wavenumber_per_ev**2 * data[used], used)
            self.dispersive.append(Dispersive(terms_of(sheet)[2], matrix, support))
        mass *= wavenumber_per_ev**2
        self.stiffness, self.mass = (SparseMatrix.of(pattern, x[:, :-1]) for x in (stiffness, mass))
        self.coefficients = Coefficients(dispersive)

    @property
    def terms(self) -> list[SparseMatrix]:
        """K, M, and each M_r and K_r."""
        return [self.stiffness, self.mass, *(part.matrix for part in self.dispersive)]

    @property
    def is_reciprocal(self) -> bool:
        return all(term.skew is None for term in self.terms)

    @property
    def is_symmetric(self) -> bool:
        condition = self.space.condition(1.0)
        return self.is_reciprocal and (condition is None or condition.is_symmetric)

    @property
    def is_hermitian(self) -> bool:
        """At real ω, as in a crystal without loss. A left eigenvector is then the conjugate of the right."""
        has_loss = (
            len(self.space.depths) or self.space.sheets or not all(x.is_lossless for x in self.materials)
        )
        return not (has_loss or any(self.space.bloch_per_ev))

    def transposed(self) -> "Operator":
        other = copy.copy(self)
        other.space = self.space.reversed()
        other.stiffness, other.mass = self.stiffness.transposed(), self.mass.transposed()
        other.dispersive = [part._replace(matrix=part.matrix.transposed()) for part in self.dispersive]
        return other

    def at_bloch(self, bloch: Sequence[float]) -> "Operator":
        """The same matrices, with the walls tied by another Bloch vector."""
        other = copy.copy(self)
        other.space = self.space.changed(bloch=tuple(bloch))
        return other

    def factors(self, energy: complex) -> ComplexArray:
        """What multiplies each of `terms` in T(ω)."""
        return self.coefficients.factors(energy)

    def slopes(self, energy: complex) -> ComplexArray:
        """What multiplies each of `terms` in T′(ω)."""
        return self.coefficients.slopes(energy)

    def is_longitudinal(self, energies: ComplexArray) -> BoolArray:
        """Whether each energy is a zero of a permittivity or a permeability."""
        zero = np.zeros(len(energies), dtype=bool)
        for material in self.coefficients.dispersive:
            for law in () if material in self.space.sheets else material.laws.values():
                zero |= np.abs(law.principal(energies)).min(axis=1) < _ZERO_PERMITTIVITY
        return zero

    def matrix(self, energy: complex) -> SparseMatrix:
        """T(ω)."""
        data = self.stiffness.data.copy()
        skew = None if self.is_reciprocal else np.zeros_like(data)
        if skew is not None and self.stiffness.skew is not None:
            skew += self.stiffness.skew
        for term, factor in zip(self.terms[1:], self.factors(energy)[1:], strict=True):
            term.add_to(data, factor, skew)
        return SparseMatrix(self.pattern, data, None, skew, self.space.condition(energy))

    def residual(self, energy: complex, products: ComplexArray) -> float:
        """‖T(ω) u‖ over the size of its terms, from the products of `terms` with u."""
        terms = self.factors(energy) * products.T
        if condition := self.space.condition(energy):
            terms = condition.gathered(terms)
        return float(np.linalg.norm(terms.sum(axis=1)) / np.linalg.norm(terms, axis=0).sum())

    def wall_slopes(self, energy: complex, left: ComplexArray, right: ComplexArray) -> ComplexArray:
        """What the phases add to Vᵀ T′ U at a fixed angle, where they change with ω."""
        if not any(self.space.bloch_per_ev) or (condition := self.space.condition(energy)) is None:
            return np.zeros((left.shape[1], right.shape[1]), dtype=complex)
        matrix, copies, slopes = self.matrix(energy), condition.ties.copies, 1j * condition.delays[:, None]
        ahead = (matrix.transposed() @ left)[copies].T @ (slopes * right[copies])
        return ahead - (slopes * left[copies]).T @ (matrix @ right)[copies]

    def project(self, vectors: ComplexArray) -> ComplexArray:
        """Vᵀ A V for each of `terms`, shape (terms, k, k). Nothing is conjugated."""
        return np.array([vectors.T @ (term @ vectors) for term in self.terms])

    def norm_factors(self, energy: complex) -> ComplexArray:
        """What multiplies each uᵀ A u in the norm ∫ E·∂(ωε)/∂ω·E − H·∂(ωμ)/∂ω·H, or −uᵀ T′ u / (ω/c²)."""
        return -self.slopes(energy) / (energy * self.wavenumber_per_ev**2)
