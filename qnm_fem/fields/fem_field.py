"""A finite element field at any points in space."""

from dataclasses import dataclass, replace

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.mesh.locate import locate
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches
from qnm_fem.fields.body_quadrature import Interior, interior_in
from qnm_fem.fields.radiation import radiated_by
from qnm_fem.fields.solved_field import SolvedField
from qnm_fem.fields.traces import POINTS_AT_ONCE, value_and_slope
from qnm_fem.materials.kinds import inverse_permeabilities
from qnm_fem.problem.resonator import Resonator

_RIM = 0.01
"""A point this near to the domain's edge, over its radius, may miss the curved cells. A generous choice."""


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


@dataclass(frozen=True, eq=False)
class FemField(SolvedField):
    """A source-free field: one vector of a space, at one complex frequency."""

    space: Space
    vector: ComplexArray
    energy_ev: complex
    resonator: Resonator
    turned: bool = False
    """Whether this is the partner of a field with m > 0."""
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
        vectors = self.vector[:, None]
        return sample(self.space, quantity, vectors, points, regions, self.turned, None, inverse_mu)[..., 0]

    def partner(self) -> "FemField":
        return replace(self, turned=not self.turned)

    def interior(self, resonator: Resonator) -> Interior:
        if self.space.is_closed:
            raise InputError("A closed cavity radiates nothing, so it has no far field and no multipoles.")
        return interior_in(self.space, self.vector, resonator, self.turned, self.energy_ev)

    def trace(
        self, quantity: Quantity, points: RealArray, normals: RealArray, regions: IntArray
    ) -> ComplexArray:
        in_mesh = value_and_slope(self.space, quantity, self.vector, points, normals, regions)
        unfold = self.space.formulation.unfold(quantity, self.space.mesh.domain, points, self.turned)
        values = (unfold @ in_mesh)[..., 0]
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
        return self.space.mesh.domain.contains(points) | (self.space.is_closed or radiates)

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
            values[beyond] = radiated_by(
                self.interior(self.resonator), self.energy_ev, quantity, points[beyond]
            )
        return values
