"""The ladder of discretisations for a driven solve: that for modes, with what a source needs on top."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError
from geometry.mesh.facet_quadrature import facet_rule
from geometry.meshing.sizing import Sizing
from geometry.shapes.placed import free_forms, misfit
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.space import Space
from qnm_fem.materials.kinds import check_reciprocal
from qnm_fem.models.choice import for_driving
from qnm_fem.models.open_sides import OpenSides
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.problem.bloch_vector import BlochVector
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.levels import Level, Plan
from qnm_fem.solvers.window_search import FrequencyRegion

_SMALL = 0.5
"""Of k times the size of the bodies."""
_CLEARANCE = 0.7
"""Of the padding, from a point to the PML. A choice."""
_DIPOLE_CLEARANCE = 0.8
"""k times the way from a dipole to the PML, which turns the error of a near field into a false loss.
At 0.25 that was 5% of a Purcell factor. Half the shortest wavelength caps it, for the size of the mesh."""


class DrivenPlan(Plan):
    probe_point: RealArray | None = None
    """A point at which the field is wanted. Set it before the plan is used."""

    def __init__(
        self, resonator: Resonator, request: Request, ranks: Ranks, point: RealArray | None, **moving: Any
    ) -> None:
        """`point` is where a dipole lies. A mesh that is to move adds the `keeps` and `room` of a `Plan`."""
        if resonator.lattice:
            raise InputError(
                "A lattice has no cross-sections, and a single dipole breaks its period. "
                "For its reflectance and transmittance, use lattice_spectrum."
            )
        check_reciprocal(resonator.background.materials, "The background of a finite resonator's spectrum")
        if resonator.scene.endless:
            raise InputError(
                "A driven solve cannot take an endless body, since its source would run through the PML. "
                "Leave endless out."
            )
        request = for_driving(resonator, request)
        super().__init__(resonator, request, FrequencyRegion(*request.range_ev, 0.02), ranks, **moving)
        self.point = point

    @cached_property
    def padding(self) -> float:
        """So much that a dipole or a probe lies well inside the mesh."""
        padding = super().padding
        if (point := self.probe_point if self.point is None else self.point) is None:
            return padding
        domain = self.model.domain(self.resonator.scene, padding, 0.0, (), self.is_extended)
        beyond = (float(np.linalg.norm(domain.outward(point))) - 1) * domain.radius
        clearance = _CLEARANCE * padding
        if self.point is not None:
            waves = np.abs(self.scales.outgoing)
            clearance = max(clearance, min(_DIPOLE_CLEARANCE / waves.min(), np.pi / waves.max()))
        return padding + max(beyond + clearance, 0)

    def sizing(self, size: float) -> Sizing:
        """Cells at a dipole are smaller than the way to the nearest surface, which shapes its near field."""
        if self.point is None:
            return super().sizing(size)
        scene, point = self.resonator.scene, self.point[None]
        gaps = [
            *(shape.level(point)[0] for shape in scene.shapes),
            *np.subtract(scene.interfaces, point[0, 2]),
        ]
        where = self.classes[0].formulation.fold(self.domain, point)[0]
        cell = size * max(0.5 * np.abs(gaps).min(), 1e-3 * scene.size)
        return replace(super().sizing(size), spots=((*where.tolist(), float(cell)),))

    def misfit(self) -> tuple[float, str]:
        """How far the mesh strays from a free-form body at any order, over its size, and the remedy."""
        shapes, worst = self.resonator.scene.shapes, (0.0, "")
        for index, shape in enumerate(shapes):
            if forms := free_forms(shape):
                surface = facet_rule(self.mesh(self.levels[0]), len(shapes), self.media, 6, False).surface
                if len(own := surface.part(surface.inner == index)):
                    mean = np.average(np.abs(misfit(shape, own.points)), weights=own.weights)
                    worst = max(worst, (float(mean / min(shape.half_size)), forms[0].remedy))
        return worst

    def space(self, formulation: Formulation, level: Level) -> Space:
        """A small body radiates only (ka)³ of its near field, so the layers that carry it must be thin."""
        space, k = super().space(formulation, level), np.abs(self.scales.outgoing).min()
        if k * self.resonator.scene.size > _SMALL:
            return space
        radii, depths, orders = self.domain.radius + np.append(0, space.depths), [], []
        for i, (near, far) in enumerate(zip(radii, radii[1:], strict=False)):
            growth = abs(far / near)
            count = int(np.ceil(np.log(growth) / np.log(1.45))) if k * abs(near) < 2 else 1
            steps = np.expm1(np.log(growth) * np.arange(1, count + 1) / count) / (growth - 1)
            depths += list(near + (far - near) * steps - self.domain.radius)
            orders += list(space.pml_orders[i : i + 1]) * count
        return replace(space, depths=np.array(depths, dtype=complex), pml_orders=tuple(orders))


class LatticePlan(DrivenPlan):
    """For a plane wave on a lattice. Its wavevector, which `sides` have, is proportional to ω."""

    def __init__(
        self, resonator: Resonator, request: Request, sides: OpenSides, ranks: Ranks, **moving: Any
    ) -> None:
        assert resonator.lattice is not None
        Plan.__init__(
            self, resonator, request, FrequencyRegion(*request.range_ev, 0.0), ranks, sides=sides, **moving
        )
        energy, self.point = request.range_ev[0], None
        along = sides.wavevector(np.array([energy + 0j]))[0].real / energy
        self.bloch = BlochVector(per_ev=tuple((resonator.lattice.matrix @ along / (2 * np.pi)).tolist()))

    def adaptable(self, level: Level) -> Level:
        """What the PML reflects enters an amplitude once, and the request's tolerance has room for that."""
        return super().adaptable(level)._replace(reflection=min(level.reflection, self.request.tolerance))

    def space(self, formulation: Formulation, level: Level) -> Space:
        return Plan.space(self, formulation, level)
