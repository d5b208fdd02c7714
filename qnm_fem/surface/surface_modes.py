"""Modes on the interfaces of their resonator: all that the perturbation theory sees of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.mesh.facet_quadrature import FacetRule, facet_rule
from geometry.mesh.mesh import Mesh
from geometry.mesh.surface_quadrature import Surface, sphere_meridian
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import media
from qnm_fem.fields.fem_field import FemField
from qnm_fem.materials.model import Material
from qnm_fem.modes.mode import Mode
from qnm_fem.sphere.field import SphereField
from qnm_fem.surface.mesh_transfer import carried, smoothing, transfer
from qnm_fem.surface.normal_derivative import recovered
from qnm_fem.surface.surface_polarization import SurfacePolarization
from qnm_fem.surface.traces import highest_derivative, in_cells


@dataclass(frozen=True, eq=False)
class SurfaceModes:
    """Plain data. Along a layer in the PML, each field holds the root of the area element's phase."""

    surface: Surface
    materials: tuple[Material, ...]
    """Of each region."""
    energies_ev: ComplexArray
    inside: ComplexArray
    outside: ComplexArray
    """E, then its normal derivatives, on each side: shape (derivatives + 1, modes, n, 3)."""

    def with_twins(self) -> "SurfaceModes":
        """These modes, then their twins (−ω*, E*). An overdamped mode is its own twin."""
        paired = self.energies_ev.real != 0
        inside, outside = (np.hstack([side, side[:, paired].conj()]) for side in (self.inside, self.outside))
        energies = np.concatenate([self.energies_ev, -self.energies_ev[paired].conj()])
        return replace(self, energies_ev=energies, inside=inside, outside=outside)

    def only(self, which: Sequence[int] | IntArray) -> "SurfaceModes":
        return replace(
            self,
            energies_ev=self.energies_ev[which],
            inside=self.inside[:, which],
            outside=self.outside[:, which],
        )

    def contrast(self, fields: ComplexArray, energies_ev: ComplexArray | None = None) -> ComplexArray:
        """Δε(ω) · field, for fields (k, n, 3) with an energy each: by default those of the modes."""
        energies = self.energies_ev if energies_ev is None else energies_ev
        tensors = np.array([material.tensor(energies) for material in self.materials])
        inner, outer = self.surface.inner, self.surface.outer
        return displacement(tensors, inner, fields) - displacement(tensors, outer, fields)

    @cached_property
    def polarization(self) -> ComplexArray:
        """Δε(ω_m) E_m(inside), the surface polarisation for each unit of h."""
        return self.contrast(self.inside[0])


def displacement(tensors: ComplexArray, regions: IntArray, fields: ComplexArray) -> ComplexArray:
    """ε · field, from ε (regions, k, 3, 3), a region for each of n points, and fields (k, n, 3)."""
    result = np.empty(fields.shape, dtype=complex)
    for region in np.unique(regions):
        result[:, regions == region] = fields[:, regions == region] @ tensors[region]
    return result


def with_partners(modes: Iterable[Mode]) -> tuple[Mode, ...]:
    """Every mode, each one with m > 0 followed by its partner."""
    return tuple(each for mode in modes for each in ((mode, mode.partner()) if mode.m else (mode,)))


class Placement(NamedTuple):
    """A space's surface samples, and the sparse matrices between them and one copy of the common ones."""

    rule: FacetRule
    to_own: Any
    to_common: Any


class Sampler:
    """Samples modes of one resonator at common points, and remembers the result.

    The points follow the finest of the modes' meshes, which is graded into sharp edges.
    """

    def __init__(self, modes: Sequence[Mode]) -> None:
        if not modes:
            raise InputError("There are no modes to start from. Widen the window, or lower min_q.")
        self.modes, self.resonator = tuple(modes), modes[0].resonator
        for mode in modes:
            highest_derivative(mode.fields)
        if len({(type(x.fields), x.m is None) for x in modes}) > 1 or any(
            x.resonator != self.resonator for x in modes
        ):
            raise InputError("modes must all be of one resonator and one model.")
        spaces = {id(x.fields.space): x.fields.space for x in modes if isinstance(x.fields, FemField)}
        self.spaces = sorted(spaces.values(), key=lambda space: (-len(space.mesh.cells), -space.order))
        self.is_revolved = modes[0].m is not None
        self._rules: dict[bool, list[FacetRule]] = {}
        self._placements: dict[tuple[Space, bool], Placement] = {}
        self._surfaces: dict[tuple[int, bool], Surface] = {}
        self._samples: dict[tuple[int, bool, int], SurfaceModes] = {}

    @cached_property
    def fewest_azimuths(self) -> int:
        """Enough to integrate exactly over φ when h does not depend on it."""
        orders = {mode.m or 0 for mode in self.modes}
        beats = {abs(a + sign * b) for a in orders for b in orders for sign in (1, -1)} - {0}
        return next(n for n in count(1) if all(beat % n for beat in beats))

    @cached_property
    def _degree(self) -> int:
        """Of the polynomials whose products the facets' quadrature integrates."""
        return max(space.order for space in self.spaces) + (6 if self.is_revolved else 1)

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

    def surface(self, azimuths: int | None = None, layers: bool = False) -> Surface:
        """The bodies' surfaces, and with `layers` the planes. If revolved, it has `azimuths` meridians."""
        key = self._key(azimuths, layers)
        if key not in self._surfaces:
            shape = self.resonator.scene.shapes[0]
            if self.spaces:
                part = Surface.joined([rule.surface for rule in self.rules(layers)])
            else:
                degree = max(
                    x.fields.multipole.degree for x in self.modes if isinstance(x.fields, SphereField)
                )
                part = sphere_meridian(shape.center, shape.half_size[0], degree + 45)
            self._surfaces[key] = (
                part.revolved(shape.center, key[0])
                if self.is_revolved
                else part.mirrored(self.spaces[0].mesh.domain)
            )
        return self._surfaces[key]

    def samples(
        self, azimuths: int | None = None, layers: bool = False, derivatives: int = 0
    ) -> SurfaceModes:
        key = *self._key(azimuths, layers), derivatives
        if key not in self._samples:
            highest_derivative(self.modes[0].fields, derivatives)
            surface = self.surface(azimuths, layers)
            sides = np.zeros((2, derivatives + 1, len(self.modes), len(surface), 3), dtype=complex)
            for index, mode in enumerate(self.modes):
                if isinstance(mode.fields, SphereField):
                    for side in (0, 1):
                        sides[side, :, index] = mode.fields.normal_derivatives(
                            surface.points, derivatives, outside=bool(side)
                        )
            for space in self.spaces:
                self._fill(sides, space, surface, layers)
            energies = np.array([mode.energy_ev for mode in self.modes])
            self._samples[key] = SurfaceModes(surface, self.resonator.materials, energies, *sides)
        return self._samples[key]

    def roughness(self, values: RealArray, azimuths: int | None, layers: bool) -> float:
        """The share of values at the samples that the elements, or a sphere's harmonics, cannot follow."""
        surface = self.surface(azimuths, layers)
        if self.spaces:
            smooth = smoothing(self.rules(layers)[0], min(space.order for space in self.spaces) - 1)
        else:
            cos = surface.first_copy.normals[:, 2]
            table = np.cos(np.outer(np.arccos(cos), np.arange(len(cos) - 20)))
            smooth = table @ np.linalg.pinv(table)
        rest = values - (values.reshape(-1, len(smooth)) @ smooth.T).ravel()
        return float(np.sqrt(surface.weights @ rest**2 / max(surface.weights @ values**2, 1e-300)))

    def _key(self, azimuths: int | None, layers: bool) -> tuple[int, bool]:
        return (azimuths or self.fewest_azimuths) if self.is_revolved else 1, layers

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

    def _fill(self, sides: ComplexArray, space: Space, surface: Surface, layers: bool) -> None:
        fields = {i: x.fields for i, x in enumerate(self.modes) if isinstance(x.fields, FemField)}
        fields = {i: field for i, field in fields.items() if field.space is space}
        vectors = np.stack([field.vector for field in fields.values()], axis=1)
        energies = np.array([field.energy_ev for field in fields.values()])
        rule, _, to_common = self.placed(space, layers)
        sheets = SurfacePolarization(self.resonator, space, rule) if sides.shape[1] > 1 else None
        for side, store in enumerate(sides):
            if sheets:
                values = recovered(sheets, vectors, energies, side)
            else:
                values = in_cells(space, "field", vectors, rule.cells[side], rule.local[side])
                values = values * np.sqrt(rule.phase)[:, None, None]
            values = carried(to_common, values)
            values = np.tile(values, (1, surface.copies, 1, 1))
            for turned in {field.turned for field in fields.values()}:
                columns = [k for k, field in enumerate(fields.values()) if field.turned == turned]
                unfold = space.formulation.unfold("field", space.mesh.domain, surface.points, turned)
                store[:, np.array(list(fields))[columns]] = np.moveaxis(unfold @ values[..., columns], -1, 1)
