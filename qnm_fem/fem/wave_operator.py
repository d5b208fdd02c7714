"""The wave operator T(ω) = K − ω² (M + Σ χ_r(ω) M_r), with ħω in eV.

K is ∫ curl·curl, M is ∫ E·ε∞·E, and M_r is ∫ E·E over dispersive material r, whose poles give χ_r.
The mass matrices include (ω/c)² at 1 eV.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray
from qnm_fem.fem.assembly import Kernel, Symmetric
from qnm_fem.fem.space import Space, batches
from qnm_fem.materials.model import Material
from qnm_fem.parallel.mpi import ALONE, Ranks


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
        kernels = {
            order: (Kernel(space, "curl", order), Kernel(space, "field", order))
            for order in {space.order, *space.pml_orders}
        }
        stiffness, mass = np.zeros((2, pattern.size + 1), dtype=complex)
        self.dispersive: list[Dispersive] = []
        for material in dict.fromkeys(materials):
            own = np.array([other == material for other in materials])[space.whole.regions]
            plain = np.zeros_like(mass) if material.poles else None
            for order, batch in _like_cells(space, pattern.cells[own[pattern.cells]]):
                curl, field = kernels[order]
                rule, places = space.rule(batch, order), pattern.places(batch, curl.functions).ravel()
                magnetic = rule._replace(weights=rule.weights / space.permeability[batch, None])
                _add(stiffness, places, curl(magnetic))
                if material.is_isotropic:
                    _add(mass, places, material.eps_tensor[0, 0] * (unit := field(rule)))
                else:
                    _add(mass, places, field(rule, material.eps_tensor))
                if plain is not None:
                    _add(plain, places, unit if material.is_isotropic else field(rule))
            if plain is not None and own.any():
                used, support = np.flatnonzero(plain[:-1]), np.unique(space.numbering.dofs[own])
                matrix = Symmetric(pattern, wavenumber_per_ev**2 * plain[used], used)
                self.dispersive.append(Dispersive(material, matrix, support[support >= 0]))
        mass *= wavenumber_per_ev**2
        self.stiffness, self.mass = Symmetric(pattern, stiffness[:-1]), Symmetric(pattern, mass[:-1])

    @property
    def terms(self) -> list[Symmetric]:
        """K, M and each M_r."""
        return [self.stiffness, self.mass, *(part.mass for part in self.dispersive)]

    def factors(self, energy: complex) -> ComplexArray:
        """What multiplies each of `terms` in T(ω)."""
        susceptibilities = [part.material.susceptibility(energy) for part in self.dispersive]
        return np.array([1, *(-(energy**2) * chi for chi in [1, *susceptibilities])], dtype=complex)

    def slopes(self, energy: complex) -> ComplexArray:
        """What multiplies each of `terms` in T′(ω)."""
        materials = [part.material for part in self.dispersive]
        poles = [2 * x.susceptibility(energy) + energy * x.susceptibility_slope(energy) for x in materials]
        return -energy * np.array([0, 2, *poles], dtype=complex)

    def is_longitudinal(self, energies: ComplexArray) -> BoolArray:
        """Whether each energy is a zero of a permittivity."""
        zeros = [np.abs(part.material.principal(energies)).min(axis=1) < 1e-5 for part in self.dispersive]
        return np.any([np.zeros(len(energies), dtype=bool), *zeros], axis=0)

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


def _like_cells(space: Space, cells: IntArray) -> Iterator[tuple[int, IntArray]]:
    """Batches of one order. Physical cells go by themselves, since their arithmetic is real."""
    for part in np.split(cells, [np.searchsorted(cells, len(space.mesh.cells))]):
        for order in np.unique(space.cell_orders[part]).tolist():
            size = 1_000_000 // int((space.element.orders <= order).sum()) ** 2 + 64
            for batch in batches(part[space.cell_orders[part] == order], min(size, 1000)):
                yield order, batch


def _add(data: ComplexArray, places: IntArray, values: ComplexArray) -> None:
    np.add.at(data if np.iscomplexobj(values) else data.real, places, np.ravel(values))
