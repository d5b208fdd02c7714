"""The finite element field of a sheet of polarisation, whose tangential part jumps at the sheet."""

from dataclasses import dataclass, field, replace

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.locate import locate
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.fem_field import FemField
from qnm_fem.problem.resonator import Resonator
from qnm_fem.surface.surface_polarization import SurfacePolarization


@dataclass(frozen=True, eq=False, kw_only=True)
class SheetField(FemField):
    """u + ∇Λ, where `vector` is u and each medium beside the sheet has a Λ of its own."""

    polarization: SurfacePolarization = field(repr=False)
    source: ComplexArray = field(repr=False)
    """The sheet, on the outer side of the samples of `polarization`: shape (n, 3)."""
    lifts: dict[int, ComplexArray] = field(repr=False)
    """∇Λ of each medium, as a vector of the space."""

    def _gradients(self, regions: IntArray) -> list[tuple[IntArray, FemField]]:
        """Each ∇Λ, with the entries of `regions` at which it counts."""
        media = self.polarization.media[regions]
        return [
            (rows, FemField(self.space, lift, self.energy_ev, self.resonator, self.turned))
            for medium, lift in self.lifts.items()
            if len(rows := np.flatnonzero(media == medium))
        ]

    def in_mesh(self, quantity: Quantity, points: RealArray, regions: IntArray | None = None) -> ComplexArray:
        values, mesh = super().in_mesh(quantity, points, regions), self.space.mesh
        if quantity == "field" and self.lifts:
            folded = self.space.formulation.fold(mesh.domain, self._in_cell(points)[0])
            found = mesh.regions[locate(mesh, folded, regions)[0]]
            for rows, gradient in self._gradients(found):
                values[rows] += gradient.in_mesh(quantity, points[rows], found[rows])
        return values

    def trace(
        self, quantity: Quantity, points: RealArray, normals: RealArray, regions: IntArray
    ) -> ComplexArray:
        values = super().trace(quantity, points, normals, regions)
        for rows, gradient in self._gradients(regions) if quantity == "field" else ():
            values[:, rows] += gradient.trace(quantity, points[rows], normals[rows], regions[rows])
        return values

    def interior(self, resonator: Resonator) -> Interior:
        """The sheet radiates too, so its samples follow those of the bodies."""
        bodies, own = super().interior(resonator), self.polarization
        for rows, gradient in self._gradients(bodies.bodies):
            bodies.electric[rows] += gradient.interior(resonator).electric[rows]
        surface, wavenumber = own.rule.surface, self.energy_ev * resonator.wavenumber_per_ev
        # Within the sheet E is a delta function, which polarises the medium that the sheet lies in.
        within = -own.jumps(self.energy_ev, self.source[None], 1)[0].T * own.normals
        return replace(
            bodies,
            x=np.vstack([bodies.x, bodies.formulation.fold(bodies.domain, surface.points)]),
            weights=np.concatenate([bodies.weights, own.weights]),
            bodies=np.concatenate([bodies.bodies, surface.outer]),
            electric=np.vstack([bodies.electric, within]),
            wall_curls=np.vstack([0 * bodies.electric, wavenumber**2 * self.source]),
        )
