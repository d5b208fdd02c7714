"""The flux of Re E × H* into each channel, for fields at a real frequency."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import RealArray
from qnm_fem.emission.absorption import Carried, around_bodies, in_bodies
from qnm_fem.emission.beyond_mesh import BeyondMesh
from qnm_fem.emission.guided import TRAPPED, SlabMode
from qnm_fem.emission.outflow import Outflow
from qnm_fem.emission.result import SIDES, Fluxes, GuidedWave, HalfSpace
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.layer_waves import DOWN, UP, Layers, is_clear
from qnm_fem.fields.open_orders import absorbed_beyond, has_plane_orders, order_powers
from qnm_fem.fields.reciprocity import Currents, Excess, grids_in, reach_of
from qnm_fem.fields.source_grids import Block, Grid
from qnm_fem.modes.frame import Frame
from qnm_fem.problem.resonator import Resonator

_KINDS = {"s": "TE", "p": "TM"}


class Part(NamedTuple):
    """The total field of one symmetry class."""

    field: Any
    interior: Interior
    carried: Carried | None = None
    excess: Excess | None = None

    def heat(self, energy: float) -> RealArray:
        """What each region absorbs."""
        around = around_bodies(self.field, self.carried) if isinstance(self.field, FemField) else 0
        return in_bodies(self.interior, energy) + around


@dataclass(frozen=True, eq=False)
class Channels:
    """Of a finite resonator. `energy` is that of the fields, and `layers` are those at its real part."""

    parts: Sequence[Part]
    energy: complex
    layers: Layers
    modes: Sequence[SlabMode]
    frame: Frame | None
    dipoles: Sequence[Block] = ()
    phase: complex = 1.0

    @property
    def resonator(self) -> Resonator:
        return self.parts[0].interior.resonator

    def _currents(self, reach: float) -> Currents:
        grids: list[Grid] = [*self.dipoles]
        for part in self.parts:
            grids += grids_in(part.interior, part.field, self.energy, self.layers, reach, part.excess)
        return Currents(self.layers, grids, self.resonator.scene.center, self.resonator.scene.is_planar)

    @cached_property
    def outflow(self) -> Outflow:
        reach = max([reach_of(self.layers), *(mode.index.real for mode in self.modes)])
        return Outflow(self._currents(reach), self.modes, self.frame, self.phase)

    @cached_property
    def meshed_heat(self) -> RealArray:
        """What each region absorbs within the mesh."""
        return np.sum([part.heat(self.energy.real) for part in self.parts], axis=0)

    def _distant_heat(self) -> RealArray:
        """What each slab absorbs beyond the mesh. A transparent half space counts less its radiation."""
        interior, center = self.parts[0].interior, self.resonator.scene.center
        domain = interior.domain
        dipoles = [np.concatenate([x.x + center[0], x.y + center[1], x.z])[None] for x in self.dipoles]
        farthest = max(
            np.linalg.norm(domain.outward(x), axis=1).max(initial=0) for x in (interior.x, *dipoles)
        )
        beyond = BeyondMesh(self.layers, self.modes, domain, float(domain.radius * (1 - farthest)))
        heat = beyond.absorbed(self._currents(beyond.reach))
        for name, side in zip(SIDES, (UP, DOWN), strict=True):
            if self.layers.radiates_into_loss(side):
                heat[side] -= self.outflow.half_spaces[name].within(np.pi / 2)
        return heat.sum(keepdims=True) if self.resonator.background.is_uniform else heat

    def fluxes(self) -> Fluxes:
        heat, outflow = self.meshed_heat.copy(), self.outflow
        in_slabs = heat[len(self.resonator.bodies) :]
        # A uniform background that is opaque is meshed as far as its field reaches.
        is_meshed = self.resonator.background.is_uniform and not self.layers.clear[UP]
        if not (is_meshed or all(x.is_lossless for x in self.resonator.background.materials)):
            in_slabs += self._distant_heat()
        waves = list(zip(self.modes, outflow.launched, strict=True))
        # What a guided wave loses on its way is counted with it, and so not again as heat.
        carried = sum(power * x.absorbed / (2 * x.damping) for x, power in waves if x.damping >= TRAPPED)
        # A strongly damped wave is not orthogonal to the near field, and may seem to carry more than is lost.
        cap = min(in_slabs.sum() / np.sum(carried), 1) if np.sum(carried) > 0 else 1
        in_slabs -= cap * carried
        guided = [
            GuidedWave(
                _KINDS[x.polarization],
                complex(x.index.real, x.damping),
                float(power * x.kept * (cap if x.damping >= TRAPPED else 1)),
            )
            for x, power in waves
        ]
        absorbed = _by_material(self.resonator, heat)
        return Fluxes(
            outflow.half_spaces, tuple(x for x in guided if x.power > 0), absorbed, outflow.far_field
        )


def channels_of_cell(part: Part) -> Fluxes:
    """Of a lattice, whose open orders carry all that it radiates, or of a closed cavity."""
    resonator, energy = part.field.resonator, part.field.energy_ev.real
    orders, half_spaces = order_powers(part.field) if has_plane_orders(resonator) else [], {}
    for name, side in zip(SIDES, (UP, DOWN), strict=True):
        if own := [order for order in orders if order.above == (side == UP)]:
            angles = np.arccos([min(abs(order.direction[2]), 1) for order in own])
            index = resonator.background.materials[side].indices(np.array([energy]))[0, 0]
            if is_clear(index):
                within = partial(_in_cone, angles, np.array([order.share for order in own]))
                half_spaces[name] = HalfSpace(float(index.real), 1.0, within)
    heat = part.heat(energy)
    if has_plane_orders(resonator):
        heat[len(resonator.bodies)] += absorbed_beyond(part.field, 1, "up" in half_spaces)
        heat[-1] += absorbed_beyond(part.field, -1, "down" in half_spaces)
    return Fluxes(half_spaces, (), _by_material(resonator, heat), None)


def _in_cone(angles: RealArray, powers: RealArray, angle: float) -> float:
    return float(powers[angles <= angle].sum())


def _by_material(resonator: Resonator, heat: RealArray) -> dict[str, float]:
    """A region's heat may be a difference, which the error can make negative."""
    materials, layers = resonator.materials, range(len(resonator.background.slabs))
    # A material with no name is called after the first place that it fills.
    places = [*resonator.bodies, "background", *(f"layer {i}" for i in layers), "substrate"]
    absorbed: dict[str, float] = {}
    for region, material in enumerate(materials):
        if not material.is_lossless:
            name = material.name or places[materials.index(material)]
            absorbed[name] = absorbed.get(name, 0.0) + max(float(heat[region]), 0.0)
    return absorbed
