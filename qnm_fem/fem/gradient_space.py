"""The gradients among a space's fields. They are its zero-frequency modes, and they carry dipole layers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.scene.domain import Domain
from qnm_fem.fem.formulations import Formulation, Quantity
from qnm_fem.fem.space import Space, batches
from qnm_fem.modes.symmetry import Symmetry

_ROUNDING = 1e-9
"""A choice: a reference function, whose size is about 1, is below this only where it should be zero."""
_CELLS_PER_BATCH = 200
"""A choice, which keeps temporary arrays small."""


@dataclass(frozen=True)
class Gradients(Formulation):
    """E = ∇Ψ in the symmetry class `of`, with u in H¹ and Ψ = u, u cos ky, or −r u cos(mφ) / m for m > 0.

    On these fields the wave operator is −ω² ∫ ∇Ψ·ε·∇Ψ, so a driven solve is an electrostatic one.
    """

    of: Formulation

    def __post_init__(self) -> None:
        object.__setattr__(self, "dimension", self.of.dimension)
        object.__setattr__(self, "m", self.of.m)

    @property
    def symmetry(self) -> Symmetry:
        return self.of.symmetry

    @property
    def families(self) -> tuple[str, ...]:
        return ("lagrange",)

    @property
    def electric_walls(self) -> tuple[int, ...]:
        return self.of.electric_walls

    def features(self, quantity: Quantity) -> tuple[str, ...]:
        if quantity == "curl":
            return ("u",)
        return ("u", "grad u") if self.m or self.symmetry.ky else ("grad u",)

    def transform(self, quantity: Quantity, x: Any, jacobian: Any) -> Any:
        if quantity == "curl":
            return np.zeros((*x.shape[:-1], 3, 1))
        whole = self.of.transform(quantity, x, jacobian)
        if (ky := self.symmetry.ky) is None:
            return whole[..., -2:] if self.m == 0 else whole[..., -3:]
        return whole[..., [2, 0, 1]] * [-ky, 1, 1] if ky else whole[..., :2]

    def in_components(self, quantity: Quantity, tensor: Any) -> Any:
        return self.of.in_components(quantity, tensor)

    def measure(self, x: Any) -> Any:
        return self.of.measure(x)

    def fold(self, domain: Domain, points: RealArray) -> RealArray:
        return self.of.fold(domain, points)

    def unfold(
        self, quantity: Quantity, domain: Domain, points: RealArray, turned: bool = False
    ) -> RealArray:
        return self.of.unfold(quantity, domain, points, turned)


def potentials_of(space: Space) -> Space:
    return space.of_class(Gradients(space.formulation))


def potential_functions(potentials: Space, cells: IntArray, local: RealArray) -> Any:
    """Ψ of each function of the cells, at one reference point each: shape (n, 1, functions)."""
    values = potentials.element.features(local)["u"]
    values = np.where(np.abs(values) > _ROUNDING, values, 0)
    if m := potentials.formulation.m:
        return -values * potentials.whole.map_each(cells, local)[0][:, :1, None] / m
    return values


def as_fields(potentials: Space, space: Space, vectors: ComplexArray) -> ComplexArray:
    """The gradients of potentials (size, k), as vectors of the space that holds them."""
    points = space.reference_rule[0]
    own, gradients = space.table("field", points), potentials.table("field", points)
    missing = own.shape[1] - gradients.shape[1]
    if (ky := space.formulation.symmetry.ky) is None:
        gradients = np.pad(gradients, ((0, 0), (missing, 0), (0, 0)))
    elif ky:
        gradients = gradients[:, [1, 2, 0]] * [[1], [1], [-ky]]
    else:
        gradients = np.pad(gradients, ((0, 0), (0, missing), (0, 0)))
    embedding = np.linalg.lstsq(np.concatenate(own), np.concatenate(gradients), rcond=None)[0]
    return space.from_cells(embedding @ potentials.in_cells(vectors))


def scattered(blocks: Any, rows: IntArray, columns: IntArray, shape: tuple[int, int]) -> Any:
    """The sparse sum of blocks (n, i, j) at `rows` (n, i) and `columns` (n, j). An index of −1 is dropped."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    keep = (rows >= 0) & (columns >= 0) & (blocks != 0)
    return sparse.csr_array((blocks[keep], (rows[keep], columns[keep])), shape)


def pairing(space: Space, potentials: Space, cells: IntArray, tensor: RealArray) -> Any:
    """The sparse matrix ∫ v·tensor·∇Ψ over some cells, for v of `space` and Ψ of `potentials`."""
    left, right = (each.table("field", space.reference_rule[0]) for each in (space, potentials))
    total = sparse.csr_array((space.size, potentials.size), dtype=complex)
    for batch in batches(cells, _CELLS_PER_BATCH):
        rule = space.rule(batch)
        a, b = (each.formulation.transform("field", rule.x, rule.jacobian) for each in (space, potentials))
        metric = rule.weights[..., None, None] * (np.swapaxes(a, -1, -2) @ tensor @ b)
        blocks = np.concatenate(left).T @ (metric @ right).reshape(len(batch), -1, right.shape[2])
        total += scattered(blocks, space.numbering.dofs[batch], potentials.numbering.dofs[batch], total.shape)
    return total
