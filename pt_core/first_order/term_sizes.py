"""How large the terms of each power of h can be, from the surface samples alone and with no solve.

The first-order shift is the integral of h times a density. Each further power of h comes with an inverse
length: a curvature, a wavenumber, a gap, or the slope of h. Their sum times h is the local strain. Nothing
is allowed to cancel in these integrals, so they overstate what they stand for.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import jv

from geometry.arrays import TINY, BoolArray, ComplexArray, RealArray
from geometry.mesh.surface_quadrature import Surface
from geometry.shapes.primitives import Sphere
from pt_core.first_order.deformation import Deformation
from pt_core.first_order.smoothness import steepness
from pt_core.surface_green.mode_sum import degenerate
from qnm_fem.fem.symmetry_classes import media
from qnm_fem.fem.walls import is_wall
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.diffraction import open_media
from qnm_fem.problem.request import ALL_M, Request
from qnm_fem.problem.resonator import Resonator

_DEPTHS = np.geomspace(2e-3, 1, 19)
"""At which the next interface is looked for, over the scene's size. A choice: each is 1.4 times the last."""
# The weight of each inverse length. Chosen on the cases of studies/benchmarks/trust.py.
_OF_WAVE, _OF_CURVATURE, _OF_GAP, _OF_MODE, _OF_SLOPE = 0.5, 0.5, 1.5, 0.5, 1.0


class Size(NamedTuple):
    """Of one term of Δω / ω, for each sampled mode."""

    whole: RealArray
    loss: RealArray
    """The part that can be imaginary because the mode's own field is complex."""


class Sizes(NamedTuple):
    first: Size
    second: Size
    radiated: RealArray
    """The loss that the second order may add by scattering the mode into open channels."""
    lacks_orders: BoolArray
    """Where a multiplet is not whole, so that even the first order may be wrong."""

    @property
    def strain(self) -> RealArray:
        """The share of each term that the next one may have."""
        return self.second.whole / (self.first.whole + TINY)


def _clearances(resonator: Resonator, surface: Surface) -> RealArray:
    """The distance along the normal to the nearest other interface: a gap, or a thickness. Else infinite."""
    scene, numbers, part = resonator.scene, np.array(media(resonator)), surface.first_copy
    depths, clear = scene.size * _DEPTHS, np.full(len(part), np.inf)
    for sign, region in (-1, part.inner), (1, part.outer):
        points = part.points + sign * depths[:, None, None] * part.normals
        other = numbers[scene.region_at(points.reshape(-1, 3))].reshape(len(depths), -1) != numbers[region]
        clear = np.minimum(clear, np.where(other, depths[:, None], np.inf).min(axis=0))
    return np.tile(clear, surface.copies)


def _contrasts(values: ComplexArray, surface: Surface) -> RealArray:
    """|Δε| / |ε_in + ε_out| from ε (regions, modes): how strongly a flat surface answers a ripple."""
    inner, outer = values[surface.inner].T, values[surface.outer].T
    return np.abs(inner - outer) / (np.abs(inner + outer) + TINY)


def _escape_rate(mode: Mode, change: Deformation) -> float:
    """The wavenumber outside, times the share of a scattered field that can leave the resonator.

    A small body radiates as a dipole. An order m that h keeps must tunnel out, as J_m² does.
    """
    resonator, energy = mode.resonator, abs(mode.energy_ev)
    outside = [material for material in open_media(resonator).values() if not material.perfect_conductor]
    if not outside or mode.bound == "guided":
        return 0.0
    index = max(np.abs(material.indices(energy).real).max() for material in outside)
    wavenumber = index * energy * resonator.wavenumber_per_ev
    if resonator.lattice or change.layers:
        return float(wavenumber)
    phase, order = wavenumber * resonator.scene.size, abs(mode.m or 0) - 1 if change.keeps_m else 0
    tunnels = (jv(order, phase) / jv(order, order)) ** 2 if phase < order else 1
    return float(wavenumber * tunnels * min(phase, 1) ** (1 if resonator.scene.is_planar else 2))


def _lacks_orders(change: Deformation, request: Request) -> BoolArray:
    """Which modes of a sphere may have equals of another m, not given, that the change mixes in."""
    modes, shapes = change.sampler.modes, change.sampler.resonator.scene.shapes
    is_round = all(isinstance(shape, Sphere) and shape.center == shapes[0].center for shape in shapes)
    is_round = is_round and change.sampler.resonator.background.is_uniform and change.sampler.is_revolved
    if request.m == ALL_M or change.keeps_m or not is_round:
        return np.zeros(len(modes), dtype=bool)
    energies, orders = np.array([mode.energy_ev for mode in modes]), np.abs([mode.m or 0 for mode in modes])
    # Where the degree l is not known, only an order that lacks the mode shows that there are no more.
    tops = [
        x.symmetry.degree or orders[own].max() + 1
        for x, own in zip(modes, degenerate(energies, energies), strict=True)
    ]
    return np.array([not set(range(top + 1)) <= set(request.orders) for top in tops])


class TermSizes:
    """For any h at the samples of `change`."""

    def __init__(self, change: Deformation, request: Request) -> None:
        self.lacks_orders = _lacks_orders(change, request)
        modes, surface, sampler = change.samples(), change.surface, change.sampler
        energies, materials = modes.energies_ev, modes.materials
        products = np.concatenate([left * right for left, right in modes.factors], axis=2)
        # The parts along and across the surface may cancel in the shift, but not in its error.
        across = ((modes.left.outside[0] * surface.normals).sum(axis=2)) * (
            (modes.polarization * surface.normals).sum(axis=2)
        )
        parts = np.array(
            [across, products[..., :3].sum(axis=2) - across, *np.moveaxis(products[..., 3:], 2, 0)]
        )
        self.whole, self.loss = (np.abs(x).sum(axis=0) * surface.weights for x in (parts, parts.imag))
        self.loss += self.whole * np.abs(energies.imag / energies)[:, None]

        contrast = np.maximum(*(
            _contrasts(np.array([x.laws[name].principal(energies).mean(axis=1) for x in materials]), surface)
            for name in materials[0].laws
        ))  # fmt: skip
        on_wall = is_wall(sampler.walls, surface.inner) | is_wall(sampler.walls, surface.outer)
        self.contrast = np.where(on_wall, 1.0, contrast)
        indices = np.array([np.abs(x.indices(np.abs(energies)).real).max(axis=1) for x in materials])
        indices[is_wall(sampler.walls, np.arange(len(materials)))] = 0
        index = np.maximum(indices[surface.inner], indices[surface.outer]).T
        wavenumbers = index * np.abs(energies[:, None]) * sampler.resonator.wavenumber_per_ev
        self.rates = (
            _OF_WAVE * wavenumbers
            + _OF_CURVATURE * 2 * np.abs(surface.mean_curvature)
            + _OF_GAP / _clearances(sampler.resonator, surface)
            # The field that a unit of h displaces: the inverse of the depth that the mode fills.
            + _OF_MODE * self.whole.sum(axis=1, keepdims=True)
        )
        self.escape_rates = np.array([_escape_rate(mode, change) for mode in sampler.modes])

    def __call__(self, change: Deformation) -> Sizes:
        h, depth = change.h, np.abs(change.h)
        slopes = steepness(
            change.surface, h, around_axis=bool(change.azimuths and change.sampler.is_revolved)
        )
        strain = np.minimum(depth * self.rates, 1) + _OF_SLOPE * self.contrast * slopes
        first = Size(self.whole @ depth, self.loss @ depth)
        second = Size((self.whole * strain) @ depth, (self.loss * strain) @ depth)
        radiated = _OF_WAVE * self.escape_rates * ((self.whole * self.contrast) @ depth**2)
        return Sizes(first, second, radiated, self.lacks_orders)
