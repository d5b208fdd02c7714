"""What a mode of a grating or a metasurface radiates into each open diffraction order."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem.fields.beyond_cell import Sampler, medium_on, plane_orders
from qnm_fem.fields.fem_field import FemField
from qnm_fem.problem.diffraction import squared_indices
from qnm_fem.problem.resonator import Resonator

_VERTICAL = 1e-9
"""A smaller level part of a wavevector, over ω/c, is rounding."""


class OpenOrder(NamedTuple):
    numbers: tuple[int, ...]
    """The multiples of the reciprocal vectors that it adds to the Bloch vector."""
    above: bool
    direction: tuple[float, ...]
    """At Re ω."""
    s: complex
    p: complex
    """The normalised mode's E along the s and p of a `PlaneWave`, continued to the middle of the cell."""
    share: float
    """Of the power that the mode radiates."""
    degrees: float = 0.0
    """The angle from x of the long axis of E, seen from above. It lies between −90 and 90."""

    @property
    def ellipticity(self) -> float:
        """Stokes's S3 / S0: 0 for a linear polarisation, and +1 where E turns from s to p."""
        return 2 * (self.s.conjugate() * self.p).imag / ((abs(self.s) ** 2 + abs(self.p) ** 2) or 1.0)


def s_directions(along: RealArray, wavenumber: Any) -> RealArray:
    """The unit vectors z × k of level wavevectors (..., 3), and y where a wave is vertical."""
    s = np.cross((0.0, 0.0, 1.0), along)
    lengths = np.linalg.norm(s, axis=-1)
    is_vertical = (lengths <= _VERTICAL * wavenumber)[..., None]
    return np.where(is_vertical, (0.0, 1.0, 0.0), s / np.where(is_vertical, 1, lengths[..., None]))


def has_plane_orders(resonator: Resonator) -> bool:
    """Whether it is a level grating or metasurface between isotropic half spaces."""
    lattice = resonator.lattice
    is_sheet = lattice and lattice.is_level and len(lattice) + resonator.scene.is_planar == 2
    return bool(is_sheet) and all(medium_on(resonator, side).is_isotropic for side in (1, -1))


def _travelling(field: FemField, points: RealArray) -> ComplexArray:
    """E, or with ky the sum with its partner that travels towards +y."""
    values = field.in_mesh("field", points)
    return (
        values + 1j * field.partner().in_mesh("field", points)
        if field.space.formulation.symmetry.ky
        else values
    )


def open_orders(field: FemField, sample: Sampler | None = None) -> list[OpenOrder]:
    """Those above, then those below. A mode under the light line has none. `sample` may give E faster."""
    found = order_powers(field, sample)
    total = sum(order.share for order in found) or 1.0
    return [order._replace(share=order.share / total) for order in found]


def order_powers(field: FemField, sample: Sampler | None = None) -> list[OpenOrder]:
    """The same, with the flux of Re E × H* out of one cell as each `share`."""
    space, resonator, energy = field.space, field.resonator, field.energy_ev
    domain: Any = space.mesh.domain
    if not resonator.lattice or domain.open_dimensions != 1 or not resonator.lattice.is_level:
        raise InputError("Only a level grating or metasurface radiates into plane waves above and below it.")
    along_wires = np.array([0, space.formulation.symmetry.ky or 0, 0])
    vacuum, found = energy.real * resonator.wavenumber_per_ev, []
    for side in (1, -1):
        medium = medium_on(resonator, side)
        if not medium.is_isotropic:
            raise InputError("A half space is anisotropic, so its orders are not s and p waves.")
        wavenumber = vacuum * np.sqrt(squared_indices(medium, np.array([energy.real]))[0, 0])
        if medium.perfect_conductor or np.isnan(wavenumber):
            continue
        orders = plane_orders(
            sample or partial(_travelling, field), space, resonator, energy, side, wavenumber
        )
        along = orders.wavevectors.real * (1, 1, 0) + along_wires
        for i in np.flatnonzero(np.linalg.norm(along, axis=1) < wavenumber):
            k, s = orders.wavevectors[i] + along_wires, s_directions(along[i], vacuum)
            middle = orders.amplitudes[i] * np.exp(1j * k @ (domain.center - orders.origin))
            normal = np.sqrt(wavenumber**2 - along[i] @ along[i])
            direction = (along[i] + (0, 0, side * normal)) / wavenumber
            parts = complex(middle @ s), complex(middle @ np.cross(k, s) / np.sqrt(k @ k))
            admittance = normal / (vacuum * abs(medium.permeability(energy.real)))
            power = _area(field) * admittance * np.linalg.norm(parts) ** 2
            # A lossy half space absorbs nothing before its face.
            power *= np.exp(-2 * _decay(field, side, along[i]) * _to_face(field, side))
            numbers = tuple(orders.numbers[i].tolist())
            x, y = middle[:2]
            degrees = float(
                np.degrees(np.arctan2(2 * (x * y.conjugate()).real, abs(x) ** 2 - abs(y) ** 2)) / 2
            )
            found.append(
                OpenOrder(numbers, side > 0, tuple(direction.tolist()), *parts, float(power), degrees)
            )
    return found


def _area(field: FemField) -> float:
    """Of a cell. With ky the travelling field is the sum of two modes, and so has twice the power of one."""
    edges = field.space.mesh.domain.grid.edges  # type: ignore[attr-defined]
    return float(np.sqrt(np.linalg.det(edges @ edges.T))) / (2 if field.space.formulation.symmetry.ky else 1)


def _to_face(field: FemField, side: int) -> float:
    """The way from the middle of the cell to a half space, or zero if it lies in that."""
    faces, middle = field.resonator.background.interfaces, field.space.mesh.domain.center[2]
    return max(side * (faces[0 if side > 0 else -1] - middle), 0.0) if faces else 0.0


def _decay(field: FemField, side: int, along: RealArray) -> Any:
    """|Im k_z| in a half space at Re ω, for level wavevectors (..., 3)."""
    medium, energy = medium_on(field.resonator, side), field.energy_ev.real
    square = medium.permittivity(energy) * medium.permeability(energy) + 0j
    vacuum = energy * field.resonator.wavenumber_per_ev
    return np.abs(np.sqrt(square * vacuum**2 - (along**2).sum(axis=-1)).imag)


def absorbed_beyond(field: FemField, side: int, radiates: bool) -> float:
    """The flux that all orders together lose in a half space, beyond the mesh of one cell.

    If it `radiates`, the power of its open orders is no heat, and is taken off: also their part in the mesh.
    """
    space, resonator, energy = field.space, field.resonator, field.energy_ev
    medium, domain = medium_on(resonator, side), space.mesh.domain
    if medium.is_lossless or (space.walls and space.walls[len(resonator.bodies) if side > 0 else -1]):
        return 0.0
    orders = plane_orders(partial(_travelling, field), space, resonator, energy, side)
    vacuum, k = energy.real * resonator.wavenumber_per_ev, orders.wavevectors
    eps, mu = medium.permittivity(energy.real), medium.permeability(energy.real)
    to_rim = domain.center[2] + side * (domain.half_core[2] + domain.radius) - orders.origin[2]
    electric = orders.amplitudes * np.exp(1j * k[:, 2:] * to_rim)
    k = k + (0, space.formulation.symmetry.ky or 0, 0)
    magnetic = np.cross(k, electric) / (vacuum * mu)
    densities = vacuum * (eps.imag * np.abs(electric) ** 2 + mu.imag * np.abs(magnetic) ** 2).sum(axis=1)
    along = k.real * (1, 1, 0)
    decay = _decay(field, side, along)
    fluxes = densities / (2 * decay)
    if radiates:
        is_open = np.linalg.norm(along, axis=1) < vacuum * np.sqrt(eps * mu).real
        meshed = domain.half_core[2] + domain.radius - _to_face(field, side)
        fluxes[is_open] *= -np.expm1(2 * decay[is_open] * meshed)
    return _area(field) * float(fluxes.sum())
