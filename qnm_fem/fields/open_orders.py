"""What a mode of a grating or a metasurface radiates into each open diffraction order."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError
from qnm_fem.fields.beyond_cell import medium_on, plane_orders
from qnm_fem.fields.fem_field import FemField
from qnm_fem.problem.diffraction import squared_indices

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


def s_directions(along: RealArray, wavenumber: Any) -> RealArray:
    """The unit vectors z × k of level wavevectors (..., 3), and y where a wave is vertical."""
    s = np.cross((0.0, 0.0, 1.0), along)
    lengths = np.linalg.norm(s, axis=-1)
    is_vertical = (lengths <= _VERTICAL * wavenumber)[..., None]
    return np.where(is_vertical, (0.0, 1.0, 0.0), s / np.where(is_vertical, 1, lengths[..., None]))


def open_orders(field: FemField) -> list[OpenOrder]:
    """Those above, then those below. A mode under the light line has none."""
    space, resonator, energy = field.space, field.resonator, field.energy_ev
    domain: Any = space.mesh.domain
    if not resonator.lattice or domain.open_dimensions != 1 or not resonator.lattice.is_level:
        raise InputError("Only a level grating or metasurface radiates into plane waves above and below it.")
    if space.formulation.symmetry.ky:
        raise InputError("With ky, a mode stands along the wires, and each of its orders is two plane waves.")
    vacuum, found = energy.real * resonator.wavenumber_per_ev, []
    for side in (1, -1):
        medium = medium_on(resonator, side)
        if not medium.is_isotropic:
            raise InputError("A half space is anisotropic, so its orders are not s and p waves.")
        wavenumber = vacuum * np.sqrt(squared_indices(medium, np.array([energy.real]))[0, 0])
        if medium.perfect_conductor or np.isnan(wavenumber):
            continue
        orders = plane_orders(partial(field.in_mesh, "field"), space, resonator, energy, side)
        along = orders.wavevectors.real * (1, 1, 0)
        for i in np.flatnonzero(np.linalg.norm(along, axis=1) < wavenumber):
            k, s = orders.wavevectors[i], s_directions(along[i], vacuum)
            middle = orders.amplitudes[i] * np.exp(1j * k @ (domain.center - orders.origin))
            normal = np.sqrt(wavenumber**2 - along[i] @ along[i])
            direction = (along[i] + (0, 0, side * normal)) / wavenumber
            parts = complex(middle @ s), complex(middle @ np.cross(k, s) / np.sqrt(k @ k))
            power = normal / abs(medium.permeability(energy.real)) * np.linalg.norm(parts) ** 2
            numbers = tuple(orders.numbers[i].tolist())
            found.append(OpenOrder(numbers, side > 0, tuple(direction.tolist()), *parts, float(power)))
    total = sum(order.share for order in found) or 1.0
    return [order._replace(share=order.share / total) for order in found]
