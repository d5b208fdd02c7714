"""Split sources on the surface into the symmetry classes that they drive."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from geometry.arrays import ComplexArray
from geometry.errors import InputError
from geometry.mesh.surface_quadrature import Surface
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.planar import Planar
from qnm_fem.fem.symmetry_classes import azimuthal_classes, formulation_of, parities_under
from qnm_fem.surface.green import SymmetryGreen
from qnm_fem.surface.green_fem import FemGreen, SurfaceDrivenProblem
from qnm_fem.surface.green_sphere import SphereGreen
from qnm_fem.surface.sampler import FemSampler, Sampler, SphereSampler, WireSampler

_NEGLIGIBLE = 1e-6
"""The share of a source's power below which a class is left out."""
_KEPT_MERIDIAN_PROBLEMS = 8  # a choice that bounds the memory; of those in space only one is kept


class Sampled(Protocol):
    """The samples at which a deformation is known. `surface` is that of the other three."""

    @property
    def sampler(self) -> Sampler: ...

    @property
    def azimuths(self) -> int | None: ...

    @property
    def layers(self) -> bool: ...

    @property
    def surface(self) -> Surface: ...


class SurfaceGreen:
    """The Green's tensor at the samples of `change`, whatever its h."""

    def __init__(self, change: Sampled, backend: str = "auto") -> None:
        self.sampler, self.surface, self.backend = change.sampler, change.surface, backend
        if isinstance(self.sampler, WireSampler):
            raise InputError(
                "A sum over all modes of a wire needs its finite elements. Take the modes from find_modes."
            )
        self.azimuths, self.layers = change.azimuths, change.layers
        self._problems: dict[Formulation, SurfaceDrivenProblem] = {}
        self._of_sphere: dict[tuple[int, float], SphereGreen] = {}

    def _classes(self) -> Iterator[tuple[Formulation, bool]]:
        """Those that the samples tell apart, each with whether it is turned."""
        if self.sampler.is_revolved:
            own = sorted({abs(mode.m or 0) for mode in self.sampler.modes})
            orders = range((self.azimuths + 1) // 2) if self.azimuths else own
            classes = azimuthal_classes(orders, self.sampler.modes[0].symmetry.circulates)
            # With a bias, m = 0 may have either sense. That of the modes is the one that holds their poles.
            known = {x.formulation.symmetry: x.formulation for x in getattr(self.sampler, "spaces", ())}
            formulations = [known.get(x.formulation.symmetry, x.formulation) for x in classes]
        elif (own_class := self.sampler.modes[0].symmetry).ky is not None:
            kinds: Any = ("Ey", "Hy") if own_class.polarization else ("",)
            mirrored = parities_under(self.sampler.domain.mirrors)
            formulations = [Planar(kind, x.parities, own_class.ky) for kind in kinds for x in mirrored]
        else:
            formulations = [formulation_of(x) for x in parities_under(self.sampler.domain.mirrors)]
        return ((formulation, turned) for formulation in formulations for turned in formulation.turns)

    def _share(self, formulation: Formulation, turned: bool, fields: ComplexArray) -> float:
        """The largest share of any field's power that lies in a class."""
        surface, domain = self.surface, self.sampler.domain
        weighted = fields * np.sqrt(surface.weights)[:, None]
        unfold = formulation.unfold("field", domain, surface.points, turned).reshape(surface.copies, -1, 3, 3)
        parts = weighted.reshape(len(fields), surface.copies, -1, 3)
        folded = np.einsum("kcnx,cnxi->kni", parts, unfold.conj(), optimize=True)
        folded = folded[..., list(formulation.components)]
        own, whole = ((np.abs(x) ** 2).sum(axis=(1, 2)) for x in (folded, weighted))
        return float((own / np.maximum(surface.copies * whole, 1e-300)).max())

    def _problem(self, sampler: FemSampler, formulation: Formulation) -> SurfaceDrivenProblem:
        if formulation not in self._problems:
            finest = sampler.spaces[0]
            # The class of a sampled mode keeps that mode's space, so that the two have the very same pole.
            space = next((x for x in sampler.spaces if x.formulation == formulation), None)
            space = space or finest.of_class(formulation)
            if len(self._problems) >= (_KEPT_MERIDIAN_PROBLEMS if space.mesh.dimension == 2 else 1):
                del self._problems[next(iter(self._problems))]
            self._problems[formulation] = SurfaceDrivenProblem(sampler, space, self.layers, self.backend)
        return self._problems[formulation]

    def _harmonics(self, sampler: SphereSampler, m: int, turn: float) -> SphereGreen:
        if (m, turn) not in self._of_sphere:
            if len(self._of_sphere) >= _KEPT_MERIDIAN_PROBLEMS:
                del self._of_sphere[next(iter(self._of_sphere))]
            self._of_sphere[m, turn] = SphereGreen(sampler, self.azimuths, m, turn)
        return self._of_sphere[m, turn]

    def driven_by(self, fields: ComplexArray) -> Iterator[SymmetryGreen]:
        """The classes in which any of the fields (k, n, 3) has a part."""
        driven = [pair for pair in self._classes() if self._share(*pair, fields) > _NEGLIGIBLE]
        sampler = self.sampler
        if isinstance(sampler, FemSampler):
            return (FemGreen(self._problem(sampler, each), self.surface, turned) for each, turned in driven)
        assert isinstance(sampler, SphereSampler)
        # Both turns of a harmonic: a TE field has the parity of the other one.
        orders = sorted({each.m or 0 for each, _ in driven})
        turns = ((m, turn) for m in orders for turn in (0.0, np.pi / 2)[: 1 + bool(m)])
        return (self._harmonics(sampler, m, turn) for m, turn in turns)
