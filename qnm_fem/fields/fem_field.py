"""A finite element field at any points in space."""

from dataclasses import dataclass, replace

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.mesh.locate import locate
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches
from qnm_fem.problem.resonator import Resonator


def sample(
    space: Space,
    quantity: Quantity,
    vectors: ComplexArray,
    points: RealArray,
    regions: IntArray | None = None,
    turned: bool = False,
    located: tuple[IntArray, RealArray] | None = None,
) -> ComplexArray:
    """Cartesian E or curl E / μ of vectors (size, k) at points (n, 3): (n, 3, k). NaN outside the mesh."""
    formulation, domain = space.formulation, space.mesh.domain
    cells, local = located or locate(space.mesh, formulation.fold(domain, points), regions)
    values = np.full((len(points), 3, vectors.shape[1]), np.nan, dtype=complex)
    for batch in batches(np.flatnonzero(cells >= 0), 2000):
        functions = space.functions_at(quantity, cells[batch], local[batch])
        cartesian = formulation.unfold(quantity, domain, points[batch], turned) @ functions
        values[batch] = cartesian @ space.in_cells(vectors, cells[batch])
    return values / space.permeability[cells, None, None] if quantity == "curl" else values


@dataclass(frozen=True, eq=False)
class FemField:
    """A source-free field: one vector of a space, at one complex frequency."""

    space: Space
    vector: ComplexArray
    energy_ev: complex
    resonator: Resonator
    turned: bool = False
    """Whether this is the partner of a field with m > 0."""

    def electric(self, points: RealArray, regions: IntArray | None = None) -> ComplexArray:
        """`regions` picks the side for points on an interface."""
        return self._evaluate("field", points, regions)

    def magnetic(self, points: RealArray, regions: IntArray | None = None) -> ComplexArray:
        wavenumber = self.energy_ev * self.resonator.wavenumber_per_ev
        return self._evaluate("curl", points, regions) / (1j * wavenumber)

    def partner(self) -> "FemField":
        return replace(self, turned=not self.turned)

    def reaches(self, points: RealArray) -> BoolArray:
        """Where the field is known: in the mesh, and everywhere in a uniform, isotropic background."""
        background = self.resonator.background
        return self.space.mesh.domain.contains(points) | (
            background.is_uniform and background.material.is_isotropic
        )

    def _evaluate(self, quantity: Quantity, points: RealArray, regions: IntArray | None) -> ComplexArray:
        values = sample(self.space, quantity, self.vector[:, None], points, regions, self.turned)[..., 0]
        if (beyond := np.isnan(values[:, 0])).any():
            domain = self.space.mesh.domain
            distance = (np.linalg.norm(domain.outward(points[beyond]), axis=1) - 1) * domain.radius
            if regions is not None and distance.min() < -0.01 * domain.radius:
                raise InputError(
                    f"The point {points[beyond][distance.argmin()].tolist()} is not in its region."
                )
            if not self.reaches(points[beyond]).all():
                raise InputError(
                    f"The point {points[beyond][distance.argmax()].tolist()} lies {distance.max():.3g} "
                    f"{self.resonator.length_unit} inside the PML, where the field is not the physical one. "
                    "Solve with a larger padding."
                )
            from qnm_fem.fields.radiation import radiated

            values[beyond] = radiated(self, quantity, points[beyond])
        return values
