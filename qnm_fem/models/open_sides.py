"""What a lattice, or a wavenumber along wires, asks of a plan: its symmetries, its padding and its PML."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from geometry.scene.domain import Domain
from geometry.scene.lattice import ROUNDING
from geometry.scene.unit_cell import UnitCell
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.symmetry_classes import Keeps
from qnm_fem.materials.model import Material
from qnm_fem.models.grazing import STILL_SHOWS, Needs, Orders, best_heading, orders_in
from qnm_fem.models.order_pml import CUT_ANGLE, order_layers
from qnm_fem.models.pml import DEFAULT_ANGLE
from qnm_fem.modes.probe_points import CLOUD_SIZE
from qnm_fem.problem.diffraction import (
    Wavevector,
    normal_squares,
    normal_wavenumber,
    open_media,
    orders_within,
    squared_indices,
)
from qnm_fem.problem.resonator import Resonator

# All are choices.
_PADDING = 0.25
"""Over the shortest period, or over the wavelength if that is less."""
_SAMPLES, _LOSSES = 41, (0.0, 0.1, 0.3, 0.6, 1.0)
"""The real parts of a region that the PML is made for, and the shares of its greatest loss."""
_BLIND_SHARE, _NARROWEST = 0.01, 0.01
"""Of a region's width, the part on each side of an anomaly in which an order decays too slowly to be provided
for, with the width taken as no less than the second share of ω. A deeper PML would crowd its modes there more
densely than a search of the region can part."""
_LEAST_DECAY = 0.02
"""Over the wavenumber. A pole with an order that decays more slowly is taken to belong to the anomaly."""
_BESIDE_CUT = 0.12
"""Below an anomaly, an order that decays by this share of the wavenumber is always provided for."""
_NEAR_ORDERS = 2.0
"""Over the wavenumber in vacuum. An order that decays faster is far from its anomaly."""
_ENOUGH_BESIDE_CUT = 1e-5
"""What the PML may reflect of those slow orders at any tolerance. Refinement deepens it for their modes."""
_ON_CUT = 0.25
"""An order that decays by less than this share of its normal wavenumber lies on the cut."""
_REAL_DEPTH = {2: 1.0, 3: 0.25}
"""By the mesh's dimension, how many wavelengths the PML may stay real."""
_MIDDLE_ANGLE = DEFAULT_ANGLE - 2.0
"""Levels turn the PML to either side of this."""


class FrequencyRegion(Protocol):
    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...
    @property
    def most_loss(self) -> float: ...


@dataclass(frozen=True)
class OpenSides:
    resonator: Resonator
    wavevector: Wavevector
    slowest: float | None = None
    """The least decay along the PML to provide for, over the wavenumber, if a region is not to decide."""
    close_up: float | None = None
    """The size, over ω, of a small region at an anomaly that is searched with next to no margin."""

    def keeping(self, keeps: Keeps) -> Keeps:
        """Those symmetries that also keep the wavevector, and of mirrors those that halve the cell."""
        if (lattice := self.resonator.lattice) is None:
            return keeps
        # The phases across the cell decide, and at a fixed angle these differ between any two energies.
        phases = self.wavevector(np.array([1.0, math.sqrt(2)]) + 0j) @ lattice.edges.T / (2 * np.pi)
        along = (phases - np.round(phases.real)) @ lattice.across

        def kept(matrix: RealArray) -> bool:
            is_mirror = np.array_equal(matrix, np.diag(np.diag(matrix)))
            if is_mirror and not all(map(lattice.can_halve, np.flatnonzero(np.diag(matrix) < 0))):
                return False
            return np.abs(along @ matrix.T - along).max() * lattice.lengths.min() <= ROUNDING and keeps(
                matrix
            )

        return kept

    def is_on_cut(self, energy: complex) -> bool:
        """Whether it lies so nearly below a Rayleigh anomaly that an order hardly decays in any PML."""
        at = np.array([energy])
        for material in open_media(self.resonator).values():
            wavenumber = np.abs(material.indices(at)).max() * abs(energy) * self.resonator.wavenumber_per_ev
            if np.isnan(squared_indices(material, at.real)).all():
                continue
            steps = orders_within(self.resonator.lattice, self.wavevector(at)[0].real, 2 * wavenumber)[1]
            waves = normal_wavenumber(normal_squares(self.resonator, self.wavevector, material, at, steps))
            if (
                (waves * np.exp(1j * CUT_ANGLE)).imag
                < np.maximum(_ON_CUT * np.abs(waves), _LEAST_DECAY * wavenumber)
            ).any():
                return True
        return False

    def padding(self, wavelength: float) -> float:
        """From the bodies and the layers to the PML."""
        scene = self.resonator.scene
        assert scene.lattice is not None
        reach = min(scene.lattice.lengths.min(), wavelength)
        return float(max(_PADDING * reach, 1.1 * (CLOUD_SIZE - 1) * scene.size))

    def layers(
        self,
        domain: Domain,
        padding: float,
        region: FrequencyRegion,
        formulation: Formulation,
        order: int,
        reflection: float,
        angle: float,
        strength: float,
        lean: bool,
    ) -> tuple[ComplexArray, tuple[int, ...]]:
        """The depths and orders of the PML's layers, as `pml_layers` gives them."""
        if not open_media(self.resonator):
            return np.empty(0, dtype=complex), ()
        is_flat = isinstance(domain, UnitCell) and domain.open_dimensions == 1
        dimension = domain.coordinates.dimension
        fastest = -math.log(reflection) / (2 * padding)
        haste = max(math.log(reflection) / math.log(_ENOUGH_BESIDE_CUT), 1)
        has_normal = not is_flat or _holds_uniform_field(formulation, domain)
        waves, wavenumber = self._waves(region, fastest, self._needs(region, haste), is_flat, has_normal)
        return order_layers(
            waves,
            padding,
            order,
            reflection,
            real_depth=_REAL_DEPTH[dimension] * 2 * np.pi / wavenumber,
            turn=angle - _MIDDLE_ANGLE,
            strength=strength,
            lean=lean,
            radius=0.0 if is_flat else domain.radius,
        )

    def is_blind(self, region: FrequencyRegion, real: RealArray, losses: RealArray) -> BoolArray:
        """Where, at `real` (1 − i `losses`), a QNM may not show with the PML that is made for a region."""
        heading, needs = self._heading(region), self._needs(region)
        is_blind = np.zeros((len(losses), len(real)), dtype=bool)
        for orders in self._orders(open_media(self.resonator).values(), real, losses, _NEAR_ORDERS):
            is_blind |= (orders.served(heading, needs) < STILL_SHOWS).any(axis=(2, 3))
        return is_blind

    def _needs(self, region: FrequencyRegion, haste: float = 1.0) -> Needs:
        width = self.close_up or max(math.log(region.high / region.low), _NARROWEST)
        beside = haste * _BESIDE_CUT
        return Needs(self.slowest or min(haste * math.sqrt(_BLIND_SHARE * width), beside), beside)

    def _orders(
        self, media: Iterable[Material], real: RealArray, losses: RealArray, beyond: float, **keys: Any
    ) -> list[Orders]:
        """With the evanescent ones that decay `beyond` times as fast as a wave in vacuum turns."""
        fastest = beyond * real.max() * self.resonator.wavenumber_per_ev
        found = (orders_in(self.resonator, self.wavevector, x, real, losses, fastest, **keys) for x in media)
        return [orders for orders in found if orders is not None and orders.normal.size]

    def _heading(self, region: FrequencyRegion) -> float:
        """A spectrum keeps its cuts straight below the anomalies, where `is_on_cut` expects them."""
        if self.slowest:
            return CUT_ANGLE
        media = self._orders(open_media(self.resonator).values(), *_samples(region), _NEAR_ORDERS)
        return best_heading(media, self._needs(region))

    def _waves(
        self, region: FrequencyRegion, fastest: float, needs: Needs, is_flat: bool, has_normal: bool
    ) -> tuple[ComplexArray, float]:
        """The normal wavenumbers of the orders throughout a region, and the greatest wavenumber."""
        resonator, (real, losses), heading = self.resonator, _samples(region), self._heading(region)
        media = open_media(resonator).values() if is_flat else resonator.background.materials
        vacuum = region.high * resonator.wavenumber_per_ev
        waves, greatest = [np.array([1j * fastest])], vacuum
        for material in dict.fromkeys(media):
            # In a metal the field is evanescent too.
            skins = np.abs(material.indices(real * (1 + 1e-9j)).imag) * real[:, None] * vacuum / region.high
            skins = np.clip(
                skins[np.isnan(squared_indices(material, real))], needs.slowest * greatest, fastest
            )
            waves.append(1j * skins[np.isfinite(skins)])
            for orders in self._orders([material], real, losses, fastest / vacuum, has_normal=has_normal):
                greatest = max(greatest, orders.wavenumbers.max())
                waves += orders.waves(heading, needs)
        return np.unique(np.concatenate(waves)), float(greatest)


def _samples(region: FrequencyRegion) -> tuple[RealArray, RealArray]:
    return np.geomspace(region.low, region.high, _SAMPLES), region.most_loss * np.array(_LOSSES)


def _holds_uniform_field(formulation: Formulation, domain: Domain) -> bool:
    """Whether a class has a wave that leaves along the normal. If it has none, it may hold bound states."""
    assert isinstance(domain, UnitCell)
    if not domain.grid.is_level:
        return True
    axes = {"Ey": (1,), "Hy": (0,)}.get(formulation.symmetry.polarization or "", (0, 1))
    upright = [axis for axis in domain.mirrors if axis != 2]
    return any(all((x in formulation.electric_walls) == (x == axis) for x in upright) for axis in axes)
