"""The wave operator T(ω) = K − ω² (M + Σ χ_r(ω) M_r), with ħω in eV.

K is ∫ curl·curl, M is ∫ E·ε∞·E, and M_r is ∫ E·E over dispersive material r, whose poles give χ_r.
The mass matrices include (ω/c)² at 1 eV.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from qnm_fem.fem.assembly import Assembler, Kernel, KernelAssembler, Symmetric
from qnm_fem.fem.coefficients import Coefficients
from qnm_fem.fem.curved_basis import FormAssembler
from qnm_fem.fem.numbering import Pattern
from qnm_fem.fem.space import Space, batches
from qnm_fem.materials.model import Material
from qnm_fem.parallel.mpi import ALONE, Ranks

_ZERO_PERMITTIVITY = 1e-5
"""A choice: far above the eigensolver's error of such a mode, and far below the |ε| of a plasmon."""
_CELL_ENTRIES = 400_000
"""Of the cell matrices in one batch. A choice, which keeps them in the processor's cache."""

ASSEMBLERS: dict[str, Callable[[Space, Pattern, int], Assembler]] = {
    "kernel": KernelAssembler,
    "scikit-fem": FormAssembler,
}


class Dispersive(NamedTuple):
    material: Material
    mass: Symmetric
    support: IntArray
    """The unknowns that the material touches."""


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
        # The last place takes what belongs to a wall or to another rank.
        stiffness, mass = np.zeros((2, pattern.size + 1), dtype=complex)
        self.dispersive: list[Dispersive] = []
        for material in dict.fromkeys(materials):
            own = np.array([other == material for other in materials])[space.whole.regions]
            plain = np.zeros_like(mass) if material.poles else None
            # ε∞ comes first, and last the identity if the poles need it. A scalar ε∞ shares that one.
            scalar = material.eps_tensor[0, 0] if material.is_isotropic else 1.0
            tensors: list[RealArray | None] = [] if material.is_isotropic else [material.eps_tensor]
            if material.is_isotropic or material.poles:
                tensors.append(None)
            for order, cells in space.by_order(pattern.cells[own[pattern.cells]]):
                for batch in batches(cells, assemblers[order].batch_size):
                    curls, *masses = assemblers[order](batch, tensors)
                    curls.add_to(stiffness)
                    masses[0].add_to(mass, scalar)
                    if plain is not None:
                        masses[-1].add_to(plain)
            if plain is not None and own.any():
                used = np.flatnonzero(plain[:-1])
                support = np.unique(space.numbering.dofs[own])
                matrix = Symmetric(pattern, wavenumber_per_ev**2 * plain[used], used)
                self.dispersive.append(Dispersive(material, matrix, support[support >= 0]))
        mass *= wavenumber_per_ev**2
        self.stiffness, self.mass = Symmetric(pattern, stiffness[:-1]), Symmetric(pattern, mass[:-1])
        self.coefficients = Coefficients(part.material for part in self.dispersive)

    @property
    def terms(self) -> list[Symmetric]:
        """K, M and each M_r."""
        return [self.stiffness, self.mass, *(part.mass for part in self.dispersive)]

    def factors(self, energy: complex) -> ComplexArray:
        """What multiplies each of `terms` in T(ω)."""
        return self.coefficients.factors(energy)

    def slopes(self, energy: complex) -> ComplexArray:
        """What multiplies each of `terms` in T′(ω)."""
        return self.coefficients.slopes(energy)

    def is_longitudinal(self, energies: ComplexArray) -> BoolArray:
        """Whether each energy is a zero of a permittivity."""
        zero = np.zeros(len(energies), dtype=bool)
        for part in self.dispersive:
            zero |= np.abs(part.material.principal(energies)).min(axis=1) < _ZERO_PERMITTIVITY
        return zero

    def matrix(self, energy: complex) -> Symmetric:
        """T(ω)."""
        data = self.stiffness.data.copy()
        for term, factor in zip(self.terms[1:], self.factors(energy)[1:], strict=True):
            term.add_to(data, factor)
        return Symmetric(self.pattern, data)

    def project(self, vectors: ComplexArray) -> ComplexArray:
        """Vᵀ A V for each of `terms`, shape (terms, k, k). Nothing is conjugated."""
        return np.array([vectors.T @ (term @ vectors) for term in self.terms])

    def norm_factors(self, energy: complex) -> ComplexArray:
        """What multiplies each uᵀ A u in the norm ∫ E·∂(ωε)/∂ω·E − H·H, which is −uᵀ T′ u / (ω/c²)."""
        return -self.slopes(energy) / (energy * self.wavenumber_per_ev**2)


class CellMatrices(NamedTuple):
    """The terms of T(ω) in some cells of one order and one material."""

    cells: IntArray
    order: int
    functions: IntArray
    coefficients: Coefficients
    terms: list[tuple[int, Any]]
    """The number of a term, and the matrices (cells, functions, functions) that these cells add to it."""

    def at(self, energy: complex) -> Any:
        """T(ω) of each cell. It is real where it can be."""
        factors = self.coefficients.factors(energy)
        return sum(matrices * np.real_if_close(factors[term]) for term, matrices in self.terms)

    def times(self, energies: ComplexArray, columns: BoolArray, local: ComplexArray) -> Any:
        """T(ω_k) u_k, for coefficients (cells, n, k) of n of the functions."""
        whole = np.zeros((len(local), len(columns), local.shape[2]), dtype=complex)
        whole[:, columns] = local
        factors = self.coefficients.factors(energies)
        return sum(_product(matrices, whole) * factors[:, term] for term, matrices in self.terms)


def _product(matrices: Any, vectors: ComplexArray) -> Any:
    if np.iscomplexobj(matrices):
        return matrices @ vectors
    return (matrices @ vectors.view(float)).view(complex)


def cell_matrices(
    space: Space, materials: Sequence[Material], wavenumber_per_ev: float, cells: IntArray
) -> Iterator[CellMatrices]:
    """The terms of `Operator` in some cells, with no global matrix."""
    square = wavenumber_per_ev**2
    for order, alike in space.by_order(cells):
        curl, field = Kernel(space, "curl", order), Kernel(space, "field", order)
        size = len(curl.functions)
        triangle = np.zeros((size, size), dtype=int)
        triangle[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
        full = np.maximum(triangle, triangle.T)
        for material in dict.fromkeys(materials):
            own = np.array([other == material for other in materials])[space.whole.regions[alike]]
            coefficients = Coefficients([material] if material.poles else [])
            for batch in batches(alike[own], _CELL_ENTRIES // size**2 + 32):
                rule = space.rule(batch, order)
                terms = [(0, curl(rule._replace(weights=rule.weights / space.permeability[batch, None])))]
                terms.append((1, field(rule, square * material.eps_tensor)))
                if material.poles:
                    terms.append(
                        (2, terms[1][1] / material.eps if material.is_isotropic else square * field(rule))
                    )
                terms = [(term, values.take(full, axis=1)) for term, values in terms]
                yield CellMatrices(batch, order, curl.functions, coefficients, terms)
