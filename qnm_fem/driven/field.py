"""The field of a resonator under a plane wave, at one frequency and any points."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from geometry.arrays import BoolArray, ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem.driven.background_field import Incident
from qnm_fem.driven.direct import solve_at
from qnm_fem.driven.refine import Refinement
from qnm_fem.driven.total_field import carried_wave, needs_total_field, total_interior
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.radiation import radiated_by
from qnm_fem.modes.frame import Frame
from qnm_fem.modes.mode import as_points


@dataclass(frozen=True, eq=False)
class DrivenField:
    """Relative to the amplitude of the incoming wave. H is Z0 times the SI field."""

    energy_ev: float
    incident: Incident
    parts: tuple[FemField, ...]
    """The scattered field of each symmetry class."""
    coarser: tuple[FemField, ...]
    """The same, one refinement earlier."""
    frame: Frame | None = None
    """Of a lone turned body. The wave and the parts are then those of the upright one."""
    phase: complex = 1.0
    """Of the wave, at the origin of that frame."""

    def electric(self, points: ArrayLike, part: str = "total") -> ComplexArray:
        """E at points (..., 3). `part` is "total", "scattered", or "incident" with its reflections."""
        return self._field("field", points, part)

    def magnetic(self, points: ArrayLike, part: str = "total") -> ComplexArray:
        return self._field("curl", points, part)

    def error(self, points: ArrayLike) -> RealArray:
        """An estimate of |δE| at each point: the last refinement's change, and the last order m of a sum."""
        where = as_points(points)
        flat = self._own(where)
        top = max(part.space.formulation.symmetry.m or 0 for part in self.parts)
        change = self._scattered(self.parts, "field", flat) - self._scattered(self.coarser, "field", flat)
        last = tuple(part for part in self.parts if top > 1 and part.space.formulation.symmetry.m == top)
        errors = np.linalg.norm([change, self._scattered(last, "field", flat)], axis=2).sum(axis=0)
        return errors.reshape(where.shape[:-1])

    def _field(self, quantity: Quantity, points: ArrayLike, part: str) -> ComplexArray:
        if part not in ("total", "scattered", "incident"):
            raise InputError(f'part must be "total", "scattered" or "incident", not {part!r}.')
        where = as_points(points)
        flat = self._own(where)
        values = self._scattered(() if part == "incident" else self.parts, quantity, flat)
        if quantity == "curl":
            values /= 1j * self.energy_ev * self.parts[0].resonator.wavenumber_per_ev
        if part != "scattered":
            values += self.incident.at(flat, magnetic=quantity == "curl")[..., 0]
        return (self.phase * self.frame.vectors_out(values) if self.frame else values).reshape(where.shape)

    def _own(self, points: RealArray) -> RealArray:
        flat = points.reshape(-1, 3)
        return self.frame.points_in(flat) if self.frame else flat

    def reaches(self, points: RealArray) -> BoolArray:
        """Where the field is known, of points (n, 3)."""
        return self.parts[0].reaches(self._own(points))

    def _scattered(self, parts: tuple[FemField, ...], quantity: Quantity, points: RealArray) -> ComplexArray:
        total = np.zeros(points.shape, dtype=complex)
        for part in parts:
            values = part.in_mesh(quantity, points)
            if needs_total_field(part.space, part.resonator):
                values -= carried_wave(part, self.incident, quantity, points)
            if (beyond := np.isnan(values[:, 0])).any():
                if not part.resonator.background.is_uniform:
                    raise InputError(
                        f"The point {points[beyond][0].tolist()} lies inside the PML, where the "
                        "field is not the physical one. Solve with a larger padding."
                    )
                inside = lit_interior(part, self.incident)
                values[beyond] = radiated_by(inside, self.energy_ev, quantity, points[beyond])
            total += values
        return total


def lit_interior(part: FemField, incident: Incident) -> Interior:
    """The total field in the bodies, from one class of the solution under a plane wave."""
    if needs_total_field(part.space, part.resonator):
        return total_interior(part, incident)
    inside = part.interior(part.resonator)
    lit = incident.in_class(inside.formulation, inside.domain.center, inside.x)[part.turned]
    return replace(inside, electric=inside.electric + lit[..., 0])


def fields_at(run: Refinement, level: int, index: int) -> tuple[FemField, ...]:
    """Each class's solution at one of the source's energies. Level 1 is the last, and 0 the one before."""
    resonator, energy, fields = run.source.resonator, float(run.source.energies[index]), []
    for solution in (each.solutions[level] for each in run.classes):
        space = solution.space
        if solution.basis is not None and solution.coefficients is not None:
            vectors = list(solution.coefficients[index] @ solution.basis.T)
        else:
            operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, run.backend.ranks)
            vectors = solve_at(operator, run.backend, run.source.drive(space), index, energy)
            run.backend.close()
        pairs = zip(solution.channels, vectors, strict=True)
        fields += [FemField(space, u, energy, resonator, c.turned) for c, u in pairs if not c.conjugate]
    return tuple(fields)
