"""The plane waves by which power reaches a lattice and leaves it, at each of some real energies.

An amplitude is scaled so that its square is a share of the incident power. Its phase is that at the origin.
"""

from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.diffraction.incidence import check_lit
from qnm_fem.driven.plane_wave import PlaneWave
from qnm_fem.fields.open_orders import s_directions
from qnm_fem.materials.model import Material
from qnm_fem.problem.diffraction import at_angle, normal_wavenumber, orders_within
from qnm_fem.problem.resonator import Resonator

# All are choices.
_OPAQUE = 0.25
"""From this k / n on, a half space transmits nothing: what enters it counts as absorbed."""
_NEAR_ORDERS = 3
"""So many evanescent orders on each side still feed a lossy half space beyond the mesh."""
_EXACTLY_GRAZING = 1e-9
"""A share of a wavenumber that is zero but for rounding."""


class Order(NamedTuple):
    numbers: tuple[int, ...]
    """The multiples of the reciprocal vectors that it adds to the incident wavevector."""
    reflected: bool
    """Whether it leaves on the side from which the wave comes."""


class Side:
    """The orders in one half space. Arrays start with (energies, orders)."""

    def __init__(self, resonator: Resonator, sign: int, energies: RealArray, along: RealArray) -> None:
        """`sign` is +1 above. `along` (energies, 3) is the incident wavevector's level part."""
        assert resonator.lattice is not None
        medium: Material = resonator.background.materials[0 if sign > 0 else -1]
        vacuum, at = energies * resonator.wavenumber_per_ev, energies + 0j
        eps, mu = (
            np.broadcast_to(x, at.shape)[:, None] for x in (medium.permittivity(at), medium.permeability(at))
        )
        index = np.sqrt(eps * mu)
        is_clear = (np.abs(index.imag) < _OPAQUE * index.real) & (not medium.perfect_conductor)
        wavenumbers = np.where(is_clear, index.real, 0) * vacuum[:, None]
        reach = wavenumbers.max() + np.linalg.norm(along - along[0], axis=1).max()
        self.is_lossy = not medium.is_lossless
        reach += self.is_lossy * _NEAR_ORDERS * 2 * np.pi / resonator.lattice.lengths.min()
        self.sign = sign
        self.numbers, self.steps = orders_within(resonator.lattice, along[0], reach)
        self.along = along[:, None] + self.steps
        level = np.linalg.norm(self.along, axis=2)
        self.is_open = level < wavenumbers * (1 - _EXACTLY_GRAZING)
        normal = normal_wavenumber(eps * mu * vacuum[:, None] ** 2 - level**2)
        least = _EXACTLY_GRAZING * vacuum[:, None]
        self.normal = np.where(np.abs(normal) < least, least, np.where(normal.imag < -least, -normal, normal))
        """The wavenumber away from the lattice."""
        s = s_directions(self.along, vacuum[:, None])
        self.bases = np.stack([s, np.cross((0, 0, sign), s)], axis=2)
        """The level parts of the s and p directions of waves that leave, as unit vectors."""
        self.admittances = np.stack(
            [self.normal / (mu * vacuum[:, None]), eps * vacuum[:, None] / self.normal], 2
        )
        """Level H over level E, for s and p."""
        heights = [*resonator.scene.bounds[:, 2], *resonator.scene.interfaces]
        self.start = sign * max(sign * z for z in heights)
        """The height at which the half space begins, clear of all bodies."""
        self.listed = np.flatnonzero(self.is_open.any(axis=0))

    def to_amplitudes(self, height: float) -> ComplexArray:
        """What turns the level fields at a height into amplitudes, but for the incident power."""
        normal = np.where(self.is_open, self.normal, 0)
        exponent = -1j * self.sign * normal.real * height + normal.imag * self.sign * (height - self.start)
        return (self.is_open * np.exp(exponent))[..., None] * np.sqrt(np.abs(self.admittances.real))


class Ports:
    def __init__(self, resonator: Resonator, wave: PlaneWave, energies: RealArray) -> None:
        check_lit(resonator, wave, energies)
        sign = -1 if wave.direction[2] > 0 else 1
        level = np.array([wave.direction[0], wave.direction[1] * (not resonator.scene.is_planar), 0.0])
        self.wavevector = at_angle(resonator, level, slab=0 if sign > 0 else -1)
        self.along = self.wavevector(energies + 0j).real
        self.lit, self.dark = (Side(resonator, x, energies, self.along) for x in (sign, -sign))
        self.zeroth = int(np.flatnonzero(~self.lit.numbers.any(axis=1))[0])
        self.incident = self.lit.bases[:, self.zeroth] @ np.array(wave.polarization)
        """The incident wave's level E at the origin, along the `bases` of the zeroth reflected order."""
        self.power = (self.lit.admittances[:, self.zeroth].real * np.abs(self.incident) ** 2).sum(axis=1)
        self.orders = tuple(
            Order(tuple(side.numbers[i].tolist()), side is self.lit)
            for side in self.sides
            for i in side.listed
        )
        """Those that are open at any of the energies."""

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.lit, self.dark

    def least_normal(self, count: int) -> float:
        """How near any order comes to grazing at the first energies: its least |k_z| / |k|."""
        shares = [
            np.abs(x.normal) / np.hypot(np.abs(x.normal), np.linalg.norm(x.along, axis=2)) for x in self.sides
        ]
        return float(min(x[:count].min(initial=1.0) for x in shares))
