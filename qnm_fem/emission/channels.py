"""The flux of Re E × H* into each channel, for fields at a real frequency."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from geometry.arrays import RealArray
from qnm_fem.emission.absorption import Carried, around_bodies, in_bodies
from qnm_fem.emission.guided import SlabMode
from qnm_fem.emission.outflow import Outflow
from qnm_fem.emission.result import SIDES, Fluxes, GuidedWave, HalfSpace
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.layer_waves import DOWN, UP, Layers, is_clear
from qnm_fem.fields.open_orders import has_plane_orders, order_powers
from qnm_fem.fields.reciprocity import Currents, Excess, grids_in, reach_of
from qnm_fem.fields.source_grids import Grid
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


def channels_of(
    parts: Sequence[Part],
    energy: complex,
    layers: Layers,
    modes: Sequence[SlabMode],
    frame: Frame | None,
    dipoles: Sequence[Grid] = (),
    phase: complex = 1.0,
) -> Fluxes:
    """Of a finite resonator. `energy` is that of the fields, and `layers` are those at its real part."""
    resonator, domain = parts[0].interior.resonator, parts[0].interior.domain
    reach = max([reach_of(layers), *(mode.index.real for mode in modes)])
    grids = [
        x for part in parts for x in grids_in(part.interior, part.field, energy, layers, reach, part.excess)
    ]
    currents = Currents(layers, [*dipoles, *grids], resonator.scene.center, resonator.scene.is_planar)
    outflow = Outflow(currents, modes, frame, phase)
    heat, guided = np.sum([part.heat(energy.real) for part in parts], axis=0), []
    way = layers.wavenumber.real * (domain.radius + domain.half_core[:2].max())
    for mode, launched in zip(modes, outflow.launched, strict=True):
        index = complex(mode.index.real, mode.damping)
        guided.append(GuidedWave(_KINDS[mode.polarization], index, float(launched * mode.kept)))
        # What the wave loses on its way through the mesh is counted with it, and so not as heat.
        heat[len(resonator.bodies) :] -= launched * mode.absorbed * way * exprel(-2 * mode.damping * way)
    absorbed = _by_material(resonator, np.maximum(heat, 0), layers.clear)
    return Fluxes(outflow.half_spaces, tuple(x for x in guided if x.power > 0), absorbed, outflow.far_field)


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
    absorbed = _by_material(resonator, part.heat(energy), [name in half_spaces for name in SIDES])
    return Fluxes(half_spaces, (), absorbed, None)


def _in_cone(angles: RealArray, powers: RealArray, angle: float) -> float:
    return float(powers[angles <= angle].sum())


def _by_material(resonator: Resonator, heat: RealArray, clear: Sequence[bool]) -> dict[str, float]:
    """What enters a transparent half space is radiation, and is not counted again where it is absorbed."""
    materials, layers = resonator.materials, range(len(resonator.background.slabs))
    ends = len(resonator.bodies), len(materials) - 1
    radiating = [region for region, radiates in zip(ends, clear, strict=True) if radiates]
    # A material with no name is called after the first place that it fills.
    places = [*resonator.bodies, "background", *(f"layer {i}" for i in layers), "substrate"]
    absorbed: dict[str, float] = {}
    for region, material in enumerate(materials):
        if not material.is_lossless and region not in radiating:
            name = material.name or places[materials.index(material)]
            absorbed[name] = absorbed.get(name, 0.0) + float(heat[region])
    return absorbed
