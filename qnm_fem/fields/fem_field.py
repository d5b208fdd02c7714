"""A finite element field at any points in space."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from geometry.arrays import TINY, BoolArray, ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.mesh.locate import locate
from qnm_fem.bloch.condition import phases_of
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches, transformed
from qnm_fem.fields.beyond_cell import beyond_cell, medium_on
from qnm_fem.fields.body_quadrature import Interior, body_cells, interior_in
from qnm_fem.fields.radiation import radiated_by
from qnm_fem.fields.solved_field import SolvedField
from qnm_fem.fields.traces import POINTS_AT_ONCE, value_and_slope
from qnm_fem.materials.kinds import inverse_permeabilities
from qnm_fem.materials.model import Material
from qnm_fem.modes.probe_points import repeatable_phase
from qnm_fem.problem.resonator import Resonator

_RIM = 0.01
"""A point this near to the domain's edge, over its radius, may miss the curved cells. A generous choice."""
_CELLS_AT_ONCE = 100  # bounds the memory, and changes no result


def sample(
    space: Space,
    quantity: Quantity,
    vectors: ComplexArray,
    points: RealArray,
    regions: IntArray | None = None,
    turned: bool = False,
    located: tuple[IntArray, RealArray] | None = None,
    inverse_mu: ComplexArray | None = None,
) -> ComplexArray:
    """Cartesian E or μ⁻¹ curl E of vectors (size, k) at points (n, 3): (n, 3, k). NaN outside the mesh.

    `inverse_mu` has a tensor for each region.
    """
    formulation, domain = space.formulation, space.mesh.domain
    cells, local = located or locate(space.mesh, formulation.fold(domain, points), regions)
    values = np.full((len(points), 3, vectors.shape[1]), np.nan, dtype=complex)
    for batch in batches(np.flatnonzero(cells >= 0), POINTS_AT_ONCE):
        functions = space.functions_at(quantity, cells[batch], local[batch])
        cartesian = formulation.unfold(quantity, domain, points[batch], turned) @ functions
        values[batch] = cartesian @ space.in_cells(vectors, cells[batch])
    if quantity == "curl" and inverse_mu is not None:
        values = inverse_mu[space.mesh.regions[cells]] @ values
    return values / space.permeability[cells, None, None] if quantity == "curl" else values


def balancing_factors(
    space: Space, resonator: Resonator, vectors: ComplexArray, left: ComplexArray, samples: ComplexArray
) -> ComplexArray:
    """The norm fixes only the product of a mode and its left vector. These multiply the one and divide the
    other, so that both have the same ∫|E|² in the bodies, and the mode a phase that no mesh changes."""
    cells = body_cells(space, resonator)
    cells = cells if len(cells) else np.flatnonzero(space.has_field[: len(space.mesh.cells)])
    squares = np.zeros((2, vectors.shape[1]))
    for order, alike in space.by_order(cells) if vectors.size else ():
        for batch in batches(alike, _CELLS_AT_ONCE):
            rule = space.rule(batch, order)
            transform = space.formulation.transform("field", rule.x, rule.jacobian)
            for total, side in zip(squares, (vectors, left), strict=True):
                values = transformed(transform, space.reference_values("field", side, batch, order))
                total += np.einsum("cp,cpik->k", rule.weights, np.abs(values) ** 2)
    phases = [repeatable_phase(np.nan_to_num(samples[..., i])) for i in range(vectors.shape[1])]
    return np.array(phases) * ((squares[1] + TINY) / (squares[0] + TINY)) ** 0.25


@dataclass(frozen=True, eq=False)
class FemField(SolvedField):
    """A source-free field: one vector of a space, at one complex frequency."""

    space: Space
    vector: ComplexArray
    energy_ev: complex
    resonator: Resonator
    turned: bool = False
    """Whether this is the partner of a field with m > 0."""
    left: ComplexArray | None = field(default=None, kw_only=True, repr=False)
    """A mode's left eigenvector, where T has two sides."""
    trace_order = 1

    def electric(self, points: RealArray, regions: IntArray | None = None) -> ComplexArray:
        """`regions` picks the side for points on an interface."""
        return self._evaluate("field", points, regions)

    def magnetic(self, points: RealArray, regions: IntArray | None = None) -> ComplexArray:
        wavenumber = self.energy_ev * self.resonator.wavenumber_per_ev
        return self._evaluate("curl", points, regions) / (1j * wavenumber)

    def in_mesh(self, quantity: Quantity, points: RealArray, regions: IntArray | None = None) -> ComplexArray:
        """E or μ⁻¹ curl E, and NaN beyond the mesh."""
        inverse_mu = inverse_permeabilities(self.resonator.materials, self.energy_ev)
        vectors, (points, phases) = self.vector[:, None], self._in_cell(points)
        values = sample(self.space, quantity, vectors, points, regions, self.turned, None, inverse_mu)
        return phases * values[..., 0]

    def _in_cell(self, points: RealArray) -> tuple[RealArray, Any]:
        """The images of points in the cell that is meshed, and the Bloch phases from there."""
        if self.space.mesh.ties is None:
            return points, 1.0
        points, shifts = self.space.mesh.domain.wrapped(points)  # type: ignore[attr-defined]
        return points, phases_of(shifts, self.space.bloch_at(self.energy_ev))[:, None]

    @property
    def is_two_sided(self) -> bool:
        """Whether its adjoint is another field. That of one which circulates is its mirror image."""
        return self.left is not None or bool(self.space.formulation.sense)

    def adjoint(self) -> "FemField":
        """The field of the left eigenvector, in the resonator with any bias reversed."""
        if not self.is_two_sided:
            return self
        resonator = self.resonator
        if any(material.is_gyrotropic for material in resonator.materials):
            resonator = resonator.described_by(
                resonator.description.with_materials(Material.with_bias_reversed)
            )
        other = replace(self, space=self.space.reversed(), resonator=resonator)
        return other if self.left is None else replace(other, vector=self.left, left=self.vector)

    def partner(self) -> "FemField":
        return replace(self, turned=not self.turned)

    def interior(self, resonator: Resonator) -> Interior:
        if self.space.is_closed:
            raise InputError("A closed cavity radiates nothing, so it has no far field and no multipoles.")
        if self.space.mesh.ties is not None:
            raise InputError(
                "A lattice radiates into diffraction orders, so it has no far field or multipoles."
            )
        return interior_in(self.space, self.vector, resonator, self.turned, self.energy_ev)

    def trace(
        self, quantity: Quantity, points: RealArray, normals: RealArray, regions: IntArray
    ) -> ComplexArray:
        points, phases = self._in_cell(points)
        in_mesh = value_and_slope(self.space, quantity, self.vector, points, normals, regions)
        unfold = self.space.formulation.unfold(quantity, self.space.mesh.domain, points, self.turned)
        values = phases * (unfold @ in_mesh)[..., 0]
        if quantity == "curl":
            if (inverse_mu := inverse_permeabilities(self.resonator.materials, self.energy_ev)) is not None:
                values = (inverse_mu[regions] @ values[..., None])[..., 0]
            return values / (1j * self.energy_ev * self.resonator.wavenumber_per_ev)
        return values

    def reaches(self, points: RealArray) -> BoolArray:
        """Where the field is known: in the mesh, and everywhere in a uniform, isotropic or conducting one."""
        background = self.resonator.background
        radiates = (
            background.is_uniform and background.material.is_isotropic and not self.resonator.scene.endless
        )
        domain: Any = self.space.mesh.domain
        if self.space.mesh.ties is not None and domain.open_dimensions == 1:
            above = (points - domain.center) @ domain.open_axes[0] > 0
            top, bottom = (medium_on(self.resonator, side).is_isotropic for side in (1, -1))
            is_plain = np.where(above, top, bottom)
            return domain.contains(points) | (is_plain & (not self.resonator.scene.endless))
        return domain.contains(points) | (self.space.is_closed or radiates)

    def _evaluate(self, quantity: Quantity, points: RealArray, regions: IntArray | None) -> ComplexArray:
        values = self.in_mesh(quantity, points, regions)
        if self.space.is_closed:
            return np.nan_to_num(values)
        if (beyond := np.isnan(values[:, 0])).any():
            domain = self.space.mesh.domain
            distance = (np.linalg.norm(domain.outward(points[beyond]), axis=1) - 1) * domain.radius
            if regions is not None and distance.min() < -_RIM * domain.radius:
                raise InputError(
                    f"The point {points[beyond][distance.argmin()].tolist()} is not in its region."
                )
            if not self.reaches(points[beyond]).all():
                raise InputError(
                    f"The point {points[beyond][distance.argmax()].tolist()} lies {distance.max():.3g} "
                    f"{self.resonator.length_unit} inside the PML, where the field is not the physical one. "
                    "Solve with a larger padding."
                )
            values[beyond] = self._beyond(quantity, points[beyond])
        return values

    def _beyond(self, quantity: Quantity, points: RealArray) -> ComplexArray:
        if self.space.mesh.ties is None:
            return radiated_by(self.interior(self.resonator), self.energy_ev, quantity, points)
        continued = partial(beyond_cell, space=self.space, resonator=self.resonator, energy=self.energy_ev)
        values = continued(partial(self.in_mesh, quantity), points=points)
        if ky := self.space.formulation.symmetry.ky:
            # The components that vanish in the section y = 0 are those of a quarter of a wave further on.
            quarter = continued(lambda x: self.in_mesh(quantity, x + (0, np.pi / 2 / ky, 0)), points=points)
            angles = ky * (points[:, 1:2] - self.space.mesh.domain.center[1])
            return values * np.cos(angles) + quarter * np.sin(angles)
        return values
