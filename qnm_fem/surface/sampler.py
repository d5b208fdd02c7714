"""Sample modes, of finite elements or exact, at common points of their resonator's interfaces."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import circulant

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from geometry.mesh.facet_quadrature import FacetRule, facet_rule
from geometry.mesh.mesh import Mesh
from geometry.mesh.surface_quadrature import Surface, circle_section, sphere_meridian
from geometry.scene.capsule import Capsule
from geometry.scene.domain import Domain
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import media
from qnm_fem.fem.walls import Walls
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.solved_field import solved
from qnm_fem.fields.traces import in_cells
from qnm_fem.materials.kinds import have_scalar_response
from qnm_fem.modes.mode import Mode
from qnm_fem.sphere.field import SphereField
from qnm_fem.sphere.wire_field import WireField
from qnm_fem.surface.mesh_transfer import carried, smoothing, transfer
from qnm_fem.surface.normal_derivative import recovered
from qnm_fem.surface.surface_modes import SurfaceModes
from qnm_fem.surface.surface_polarization import SurfacePolarization
from qnm_fem.surface.wall_fields import mend_normal_fields, on_walls, slater_factors

_SPARE_DEGREE_REVOLVED = 6
_SPARE_DEGREE_3D = 1
"""Of the facets' quadrature, beyond the elements' order, so that it follows h too. Chosen by the cost:
a meridian has few points, and a whole surface many."""
_SPARE_LATITUDES = 45
"""On a sphere, beyond the modes' highest l. A choice, which leaves room for the harmonics of h."""
_UNRESOLVED_WAVES = 20
"""The last so many waves along a sphere's meridian count as rough. A choice, below `_SPARE_LATITUDES`."""


class Placement(NamedTuple):
    """A space's surface samples, and the sparse matrices between them and one copy of the common ones."""

    rule: FacetRule
    to_own: Any
    to_common: Any


class Sampler(ABC):
    """Samples modes of one resonator at common points, and remembers the result."""

    walls: Walls = ()
    is_two_sided = False
    """Whether the left eigenvectors differ from the modes."""

    def __init__(self, modes: Sequence[Mode]) -> None:
        self.modes, self.resonator = tuple(modes), modes[0].resonator
        self.is_revolved = modes[0].m is not None
        self._surfaces: dict[tuple[int, bool], Surface] = {}
        self._samples: dict[tuple[int, bool, int], SurfaceModes] = {}

    @property
    @abstractmethod
    def domain(self) -> Domain:
        """Its centre and mirrors unfold the samples."""

    @abstractmethod
    def _first_copy(self, layers: bool) -> Surface:
        """The samples on one meridian, or on one side of the mirrors."""

    @abstractmethod
    def _fill(self, sides: ComplexArray, surface: Surface, layers: bool) -> None:
        """Write E and its normal derivatives into `sides`, shape (2, derivatives + 1, modes, n, 3)."""

    @abstractmethod
    def _fill_magnetic(self, sides: ComplexArray, surface: Surface, layers: bool) -> None:
        """Write H into `sides`, shape (2, modes, n, 3)."""

    def _magnetic(self, surface: Surface, layers: bool) -> ComplexArray | None:
        if not any(material.is_magnetic for material in self.resonator.materials):
            return None
        sides = np.zeros((2, len(self.modes), len(surface), 3), dtype=complex)
        self._fill_magnetic(sides, surface, layers)
        sides[..., on_walls(surface, self.walls), :] = 0
        return sides

    @abstractmethod
    def _smoothing(self, surface: Surface, layers: bool) -> RealArray:
        """The matrix that projects a run of samples on what the modes' own basis can follow."""

    def _at_walls(self, surface: Surface, layers: bool) -> ComplexArray | None:
        """See `SurfaceModes.at_walls`."""
        return None

    @cached_property
    def adjoint(self) -> "Sampler":
        """That of the left eigenvectors, at the same points."""
        return self

    @cached_property
    def fewest_azimuths(self) -> int:
        """Enough to integrate exactly over φ when h does not depend on it."""
        orders = {mode.m or 0 for mode in self.modes}
        beats = {abs(a + sign * b) for a in orders for b in orders for sign in (1, -1)} - {0}
        return next(n for n in count(1) if all(beat % n for beat in beats))

    def surface(self, azimuths: int | None = None, layers: bool = False) -> Surface:
        """The bodies' surfaces, and with `layers` the planes. If revolved, it has `azimuths` meridians."""
        key = self._key(azimuths, layers)
        if key not in self._surfaces:
            part, scene = self._first_copy(layers), self.resonator.scene
            if self.is_revolved:
                whole = part.revolved(scene.shapes[0].center, key[0])
            else:
                whole = part.mirrored(self.domain, scene, media(self.resonator))
            self._surfaces[key] = whole.along_wire(ky) if (ky := self.modes[0].symmetry.ky) else whole
        return self._surfaces[key]

    def samples(
        self, azimuths: int | None = None, layers: bool = False, derivatives: int = 0
    ) -> SurfaceModes:
        if derivatives and (self.resonator.lattice or self.is_two_sided):
            raise InputError(
                "The surface terms beyond first order in h are derived for one reciprocal resonator, and not "
                'for a lattice or a gyrotropic medium. Use "first-order", "second-order" or "morph".'
            )
        if derivatives and not have_scalar_response(self.resonator.materials):
            raise InputError(
                "The terms beyond first order in h are derived for μ = 1 and for poles and losses that are "
                'isotropic. Use "first-order", "second-order" or "morph".'
            )
        key = *self._key(azimuths, layers), derivatives
        if key not in self._samples:
            self._samples[key] = self._sampled(self.surface(azimuths, layers), layers, derivatives)
        return self._samples[key]

    def _sampled(self, surface: Surface, layers: bool, derivatives: int) -> SurfaceModes:
        sides = np.zeros((2, derivatives + 1, len(self.modes), len(surface), 3), dtype=complex)
        self._fill(sides, surface, layers)
        energies = np.array([mode.energy_ev for mode in self.modes])
        if not derivatives:
            mend_normal_fields(sides[:, 0], surface, self.resonator, energies)
        sides[..., on_walls(surface, self.walls), :] = 0
        others = self._at_walls(surface, layers), self._magnetic(surface, layers)
        return SurfaceModes(surface, self.resonator.materials, energies, sides[0], sides[1], *others)

    def roughness(self, values: RealArray, azimuths: int | None, layers: bool) -> float:
        """The share of values at the samples that the elements, or a sphere's harmonics, cannot follow."""
        surface = self.surface(azimuths, layers)
        smooth = self._smoothing(surface, layers)
        rest = values - (values.reshape(-1, len(smooth)) @ smooth.T).ravel()
        return float(np.sqrt(surface.weights @ rest**2 / max(surface.weights @ values**2, 1e-300)))

    def _key(self, azimuths: int | None, layers: bool) -> tuple[int, bool]:
        return (azimuths or self.fewest_azimuths) if self.is_revolved else 1, layers


class SphereSampler(Sampler):
    """Exact modes, on Gauss points of a meridian. `WireSampler` shares all but those points."""

    def __init__(self, modes: Sequence[Mode], fields: Sequence[Any]) -> None:
        super().__init__(modes)
        self.fields = tuple(fields)

    @property
    def domain(self) -> Domain:
        return Capsule.around(self.resonator.scene, 1.0, 0.0)

    def _first_copy(self, layers: bool) -> Surface:
        shape = self.resonator.scene.shapes[0]
        degree = max(field.multipole.degree for field in self.fields)
        return sphere_meridian(shape.center, shape.half_size[0], degree + _SPARE_LATITUDES)

    def _fill(self, sides: ComplexArray, surface: Surface, layers: bool) -> None:
        order = sides.shape[1] - 1
        for index, field in enumerate(self.fields):
            sides[0, :, index] = field.normal_derivatives(surface.points, order, outside=False)
            sides[1, :, index] = field.normal_derivatives(surface.points, order, outside=True)

    def _fill_magnetic(self, sides: ComplexArray, surface: Surface, layers: bool) -> None:
        for index, field in enumerate(self.fields):
            for side, store in enumerate(sides):
                store[index] = field.normal_derivatives(surface.points, 0, outside=bool(side), magnetic=True)[
                    0
                ]

    def _smoothing(self, surface: Surface, layers: bool) -> RealArray:
        theta = np.arccos(surface.first_copy.normals[:, 2])
        table = np.cos(np.outer(theta, np.arange(len(theta) - _UNRESOLVED_WAVES)))
        return table @ np.linalg.pinv(table)


class WireSampler(SphereSampler):
    """The exact modes of a wire, on evenly spaced points around it."""

    def _first_copy(self, layers: bool) -> Surface:
        shape = self.resonator.scene.shapes[0]
        degree = max(field.multipole.degree for field in self.fields)
        return circle_section(shape.center, shape.half_size[0], 4 * (degree + _SPARE_LATITUDES))

    def _smoothing(self, surface: Surface, layers: bool) -> RealArray:
        orders = np.abs(np.fft.fftfreq(len(surface), 1 / len(surface)))
        return np.asarray(circulant(np.fft.ifft(orders < orders.max() - _UNRESOLVED_WAVES).real))


class FemSampler(Sampler):
    """The points follow the finest of the modes' meshes, which is graded into sharp edges."""

    def __init__(self, modes: Sequence[Mode], fields: Sequence[FemField]) -> None:
        super().__init__(modes)
        self.fields = tuple(fields)
        spaces = {id(field.space): field.space for field in fields}
        self.spaces = sorted(spaces.values(), key=lambda space: (-len(space.mesh.cells), -space.order))
        self.walls = self.spaces[0].walls
        if len({tuple(map(bool, space.walls)) for space in self.spaces}) > 1:
            raise InputError("A metal is a wall for some of the modes, and meshed for others. Set skin.")
        self.is_two_sided = any(field.is_two_sided for field in fields)
        self._rules: dict[bool, list[FacetRule]] = {}
        self._placements: dict[tuple[Space, bool], Placement] = {}
        self._polarizations: dict[tuple[Space, bool], SurfacePolarization] = {}

    @property
    def domain(self) -> Domain:
        return self.spaces[0].mesh.domain

    @cached_property
    def adjoint(self) -> Sampler:
        if not self.is_two_sided:
            return self
        spaces = {space: space.reversed() for space in self.spaces}
        fields = [replace(field.adjoint(), space=spaces[field.space]) for field in self.fields]
        modes = [replace(mode.adjoint(), fields=x) for mode, x in zip(self.modes, fields, strict=True)]
        return FemSampler(modes, fields)

    def _sampled(self, surface: Surface, layers: bool, derivatives: int) -> SurfaceModes:
        own = super()._sampled(surface, layers, derivatives)
        if not self.is_two_sided:
            return own
        if self.modes[0].symmetry.circulates:
            return replace(own, adjoint=Sampler._sampled(self.adjoint, surface, layers, derivatives))
        # The left vectors stay on the modes' spaces, whose Bloch vector plays no part within the cell.
        left, adjoints = copy(self), [field.adjoint() for field in self.fields]
        left.is_two_sided, left.resonator = False, adjoints[0].resonator
        left.fields = tuple(
            FemField(field.space, x.vector, x.energy_ev, x.resonator, x.turned)
            for field, x in zip(self.fields, adjoints, strict=True)
        )
        return replace(own, adjoint=left._sampled(surface, layers, derivatives))

    @cached_property
    def _degree(self) -> int:
        """Of the polynomials whose products the facets' quadrature integrates."""
        return max(space.order for space in self.spaces) + (
            _SPARE_DEGREE_REVOLVED if self.spaces[0].mesh.dimension == 2 else _SPARE_DEGREE_3D
        )

    def _rule(self, mesh: Mesh, layers: bool) -> FacetRule:
        return facet_rule(mesh, len(self.resonator.bodies), media(self.resonator), 2 * self._degree, layers)

    def rules(self, layers: bool = False) -> list[FacetRule]:
        """The finest mesh's rule, then with `layers` one in each space's PML."""
        if layers not in self._rules:
            rules = self._rules[layers] = [self._rule(self.spaces[0].mesh, layers)]
            for space in self.spaces if layers else ():
                whole = self._rule(space.whole, layers)
                rules.append(whole.part(whole.cells[0] >= len(space.mesh.cells)))
        return self._rules[layers]

    def _first_copy(self, layers: bool) -> Surface:
        return Surface.joined([rule.surface for rule in self.rules(layers)])

    def _smoothing(self, surface: Surface, layers: bool) -> RealArray:
        return smoothing(self.rules(layers)[0], min(space.order for space in self.spaces) - 1)

    def placed(self, space: Space, layers: bool) -> Placement:
        """A space's own samples. They hold its PML, if it is a mode's space, and no other."""
        if (key := (space, layers)) not in self._placements:
            common, *tails = self.rules(layers)
            rule, to_own = common, sparse.eye_array(len(common.surface))
            to_common = to_own
            if space.mesh is not self.spaces[0].mesh:
                rule = self._rule(space.mesh, layers)
                to_own = transfer(self.spaces[0], common, self._degree, rule.surface)
                to_common = transfer(space, rule, self._degree, common.surface)
            owned = [tail for tail, owner in zip(tails, self.spaces, strict=False) if owner is space]
            mask = np.repeat([x is space for x in self.spaces[: len(tails)]], [len(x.surface) for x in tails])
            picked = sparse.eye_array(len(mask)).tocsr()[np.flatnonzero(mask)]
            if len(mask):
                to_own, to_common = (
                    sparse.block_diag([to_own, picked]),
                    sparse.block_diag([to_common, picked.T]),
                )
            self._placements[key] = Placement(
                FacetRule.joined([rule, *owned]), to_own.tocsr(), to_common.tocsr()
            )
        return self._placements[key]

    def polarization(self, space: Space, layers: bool) -> SurfacePolarization:
        """The loads of sheets on a space. Those of the modes' own spaces are kept."""
        if (known := self._polarizations.get((space, layers))) is None:
            known = SurfacePolarization(self.resonator, space, self.placed(space, layers).rule)
            if space in self.spaces:
                self._polarizations[space, layers] = known
        return known

    def _fill(self, sides: ComplexArray, surface: Surface, layers: bool) -> None:
        if sides.shape[1] - 1 > FemField.trace_order:
            raise InputError("order is at most 2 for finite element modes. Exact sphere modes allow any.")
        for space in self.spaces:
            self._fill_from(space, sides, surface, layers)

    def _fill_from(self, space: Space, sides: ComplexArray, surface: Surface, layers: bool) -> None:
        fields = {i: field for i, field in enumerate(self.fields) if field.space is space}
        vectors = np.stack([field.vector for field in fields.values()], axis=1)
        energies = np.array([field.energy_ev for field in fields.values()])
        rule, _, to_common = self.placed(space, layers)
        polarization = self.polarization(space, layers) if sides.shape[1] > 1 else None
        for side, store in enumerate(sides):
            if polarization:
                values = recovered(polarization, vectors, energies, side)
            else:
                values = in_cells(space, "field", vectors, rule.cells[side], rule.local[side])
                values = values * np.sqrt(rule.phase)[:, None, None]
            self._unfold(store, "field", carried(to_common, values), space, surface)

    def _fill_magnetic(self, sides: ComplexArray, surface: Surface, layers: bool) -> None:
        for space in self.spaces:
            fields = [field for field in self.fields if field.space is space]
            vectors = np.stack([field.vector for field in fields], axis=1)
            energies = np.array([field.energy_ev for field in fields])
            inverse_mu = np.linalg.inv([x.mu_law.tensor(energies) for x in self.resonator.materials])
            inverse_mu = space.formulation.in_components("curl", inverse_mu)
            rule, _, to_common = self.placed(space, layers)
            for side, cells in enumerate(rule.cells):
                curl = in_cells(space, "curl", vectors, cells, rule.local[side])
                curl *= (np.sqrt(rule.phase) / space.permeability[cells])[:, None, None]
                values = np.einsum("nkxy,tnyk->tnxk", inverse_mu[space.whole.regions[cells]], curl)
                values /= 1j * energies * self.resonator.wavenumber_per_ev
                self._unfold(sides[side : side + 1], "curl", carried(to_common, values), space, surface)

    def _unfold(
        self, store: ComplexArray, quantity: Quantity, values: ComplexArray, space: Space, surface: Surface
    ) -> None:
        """Write a space's modes on the first copy (terms, n, 3, k) into (terms, modes, n, 3)."""
        fields = {i: field for i, field in enumerate(self.fields) if field.space is space}
        values = np.tile(values, (1, surface.copies, 1, 1))
        for turned in {field.turned for field in fields.values()}:
            columns = [k for k, field in enumerate(fields.values()) if field.turned == turned]
            unfold = space.formulation.unfold(quantity, space.mesh.domain, surface.points, turned)
            store[:, np.array(list(fields))[columns]] = np.moveaxis(unfold @ values[..., columns], -1, 1)

    def _at_walls(self, surface: Surface, layers: bool) -> ComplexArray | None:
        if not self.walls:
            return None
        store = np.zeros((2, len(self.modes), len(surface), 6), dtype=complex)
        for space in self.spaces:
            fields = [field for field in self.fields if field.space is space]
            vectors = np.stack([field.vector for field in fields], axis=1)
            energies = np.array([field.energy_ev for field in fields])
            rule, _, to_common = self.placed(space, layers)
            electric, magnetic = slater_factors(self.resonator, space, rule, vectors, energies).swapaxes(0, 1)
            self._unfold(store[..., :3], "field", carried(to_common, electric), space, surface)
            self._unfold(store[..., 3:], "curl", carried(to_common, magnetic), space, surface)
        return store


def sampler_for(modes: Sequence[Mode]) -> Sampler:
    """The sampler that suits the modes' fields."""
    if not modes:
        raise InputError("There are no modes to start from. Widen the window, or lower min_q.")
    fields: list[Any] = [solved(mode.fields) for mode in modes]
    kinds = {(type(mode.fields), mode.m is None) for mode in modes}
    if len(kinds) > 1 or any(mode.resonator != modes[0].resonator for mode in modes):
        raise InputError("modes must all be of one resonator and one model.")
    sampler = next(each for kind, each in _SAMPLERS.items() if isinstance(fields[0], kind))
    return sampler(modes, fields)


_SAMPLERS: dict[type, Any] = {FemField: FemSampler, SphereField: SphereSampler, WireField: WireSampler}
