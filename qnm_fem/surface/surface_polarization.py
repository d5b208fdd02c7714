"""A sheet of polarisation as the load of a finite element problem.

The normal part of a sheet makes the tangential E jump, which no field in H(curl) does. So the field is
written as u + ∇Λ, where the potential Λ lives in the cells on one side and carries the jump.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geometry.arrays import BoolArray, ComplexArray, IntArray
from geometry.mesh.facet_quadrature import FacetRule
from qnm_fem.fem.gradient_space import pairing, potential_functions, potentials_of, scattered
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import media
from qnm_fem.fields.traces import functions_in
from qnm_fem.materials.kinds import have_scalar_response
from qnm_fem.problem.resonator import Resonator

_REGULARISATION = 1e-12
"""Added to a Gram matrix's diagonal, relative to it, lest it be singular. Chosen just above rounding."""


class Load(NamedTuple):
    vectors: ComplexArray
    lifts: dict[int, ComplexArray]
    """The potentials Λ in each medium, as columns."""


class SurfacePolarization:
    """The surface samples as one space sees them. Fields are in the mesh's components: (k, n, 3)."""

    def __init__(self, resonator: Resonator, space: Space, rule: FacetRule) -> None:
        self.space, self.materials, self.rule = space, resonator.materials, rule
        surface, self.media = rule.surface, np.array(media(resonator))
        self.normals, self.sides = surface.normals, self.media[[surface.inner, surface.outer]]
        self.weights = surface.weights * np.real(space.formulation.measure(np.ones(2)))
        self._cell_media = self.media[space.whole.regions]
        self.potentials = potentials_of(space) if space.formulation.has_gradients else None
        self._cache: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Predicted modes refer to this, and may go to other processes. Factored matrices cannot."""
        return self.__dict__ | {"_cache": {}}

    def _rows(self, space: Space, side: int, functions: Any) -> Any:
        values = functions * np.sqrt(self.rule.phase)[:, None, None]
        rows = np.arange(values[..., 0].size).reshape(values.shape[:2])
        return scattered(values, rows, space.numbering.dofs[self.rule.cells[side]], (rows.size, space.size))

    def trace(self, space: Space, side: int) -> Any:
        """The sparse matrix from a vector to the components of its field on one side."""
        if (key := ("trace", id(space), side)) not in self._cache:
            functions = functions_in(space, "field", self.rule.cells[side], self.rule.local[side])
            self._cache[key] = self._rows(space, side, functions)
        return self._cache[key]

    @cached_property
    def values(self) -> Any:
        """The sparse matrix from a potential to its values."""
        assert self.potentials is not None
        functions = potential_functions(self.potentials, self.rule.cells[0], self.rule.local[0])
        return self._rows(self.potentials, 0, functions)

    def bounded(self, side: int) -> list[tuple[int, BoolArray]]:
        """Each medium on one side of a true interface, with the samples at which it lies there."""
        here = np.where(self.sides[0] != self.sides[1], self.sides[side], -1)
        return [(medium, here == medium) for medium in np.unique(here[here >= 0]).tolist()]

    def _gram(self, medium: int) -> tuple[IntArray, Any]:
        """The potential's unknowns on a medium's surface, and their factored Gram matrix."""
        if medium not in self._cache:
            bounding = (self.sides == medium).sum(axis=0) == 1
            gram = (self.values.T @ sparse.diags_array(self.weights * bounding) @ self.values).tocsr()
            used = np.flatnonzero(gram.diagonal())
            gram = gram[used][:, used] + _REGULARISATION * sparse.diags_array(gram.diagonal()[used])
            self._cache[medium] = used, splu(sparse.csc_matrix(gram, dtype=complex))
        return self._cache[medium]

    def with_moments(self, medium: int, moments: ComplexArray) -> ComplexArray:
        """The potentials Λ with these ∮ Ψ Λ dS on a medium's surface, and no other unknowns."""
        used, gram = self._gram(medium)
        result = np.zeros(moments.shape, dtype=complex)
        result[used] = gram.solve(np.asarray(moments[used], dtype=complex))
        return result

    def lifted(self, medium: int, values: ComplexArray) -> ComplexArray:
        """The potentials that come closest to values (n, k) on a medium's surface."""
        return self.with_moments(medium, self.values.T @ (self.weights[:, None] * values))

    def _cells_of_lift(self, medium: int) -> IntArray:
        assert self.potentials is not None
        touching = np.isin(self.potentials.numbering.dofs, self._gram(medium)[0]).any(axis=1)
        return np.flatnonzero(touching & (self._cell_media == medium))

    def pairings(self, space: Space, medium: int) -> tuple[Any, Any]:
        """∫ v·ε∞ ∇Λ and ∫ v·∇Λ over one medium, for each function v of `space`."""
        assert self.potentials is not None
        if (key := ("pairing", id(space), medium)) not in self._cache:
            cells, material = self._cells_of_lift(medium), self.materials[medium]
            plain, tensor = pairing(space, self.potentials, cells, np.eye(3)), material.eps_tensor
            full = (
                tensor[0, 0] * plain
                if material.is_isotropic
                else pairing(space, self.potentials, cells, tensor)
            )
            self._cache[key] = full, plain
        return self._cache[key]

    def _tensors(self, energy: complex) -> Any:
        """ε of each region."""
        tensors = np.array([material.tensor(energy) for material in self.materials])
        return self.space.formulation.in_components("field", tensors)

    def displacement(self, space: Space, medium: int, energy: complex, lift: ComplexArray) -> ComplexArray:
        """∫ v·ε(ω) ∇Λ."""
        assert self.potentials is not None
        if not have_scalar_response([material := self.materials[medium]]):
            tensor = self._tensors(energy)[medium]
            return pairing(space, self.potentials, self._cells_of_lift(medium), tensor) @ lift
        full, plain = self.pairings(space, medium)
        return full @ lift + material.susceptibility(energy) * (plain @ lift)

    def jumps(self, energy: complex, sources: ComplexArray, side: int) -> tuple[ComplexArray, ComplexArray]:
        """The jump of the potential across each source, shape (k, n), and the tangential rest of it."""
        tensors = self._tensors(energy)[self.sides[side]]
        flux = np.einsum("nxy,ny->nx", tensors, self.normals)
        jump = (sources * self.normals).sum(axis=2) / (flux * self.normals).sum(axis=1)
        return jump, sources - jump[..., None] * flux

    def load(self, space: Space, energy: complex, sources: ComplexArray, side: int) -> Load:
        """∮ v·source dS with v on the inner (0) or outer (1) side, in a form that holds in all of H(curl)."""
        jump, tangential = self.jumps(energy, sources, side)
        tangential = tangential * self.weights[:, None]
        vectors = self.trace(space, 0).T @ tangential.reshape(len(sources), -1).T
        lifts = {}
        for medium, rows in self.bounded(side) if self.potentials else ():
            lifts[medium] = (1 - 2 * side) * self.lifted(medium, (jump * rows).T)
            vectors = vectors + self.displacement(space, medium, energy, lifts[medium])
        return Load(vectors, lifts)

    def contrast(self, energy: complex, fields: ComplexArray) -> ComplexArray:
        tensors = self._tensors(energy)
        return np.einsum("nxy,kny->knx", tensors[self.sides[0]] - tensors[self.sides[1]], fields)
