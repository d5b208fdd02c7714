"""The diffraction orders throughout a region of complex frequencies, and how well a PML can damp them.

An order with the normal wavenumber β decays along a PML of the direction θ at the rate Im(β exp(iθ)). Where
that rate is zero lie the PML's own modes, on a line that starts at the order's Rayleigh anomaly. At θ = 45°
it runs straight down. In a region that lies on one side of the anomaly, θ can turn the line out of it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from geometry.scene.lattice import ROUNDING
from qnm_fem.materials.model import Material
from qnm_fem.models.order_pml import CUT_ANGLE
from qnm_fem.problem.diffraction import (
    Wavevector,
    normal_squares,
    normal_wavenumber,
    orders_within,
    squared_indices,
)
from qnm_fem.problem.resonator import Resonator

# All are choices.
_HEADINGS = (CUT_ANGLE, *np.radians([37, 53, 28, 62, 20, 70]).tolist())
"""The directions to choose from, the cheapest first. A flatter one would hardly damp the open orders."""
_OFF_CUT = 0.6
"""The least rate over |β| that is provided for. An order that turns more often while it decays would take
many layers, with modes of their own."""
STILL_SHOWS = 0.6
"""Of the least rate that is provided for. A mode with so much is still told from those of the PML."""
_WRONG_SHEET = 5.0
"""How much worse an order that grows is than one that decays too slowly."""
_SAMPLES = 41


class Needs(NamedTuple):
    """Rates of decay over the wavenumber."""

    slowest: float
    """No slower order is provided for."""
    beside: float
    """Every faster one is, however near to a cut."""


class Orders(NamedTuple):
    """Those of one medium. Arrays have the shape (losses, real parts, principal indices, orders)."""

    normal: ComplexArray
    """β, continued straight down from the real axis."""
    wavenumbers: RealArray
    opens: bool
    """Whether an anomaly lies inside the region."""

    def rates(self, heading: float) -> RealArray:
        return (self.normal * np.exp(1j * heading)).imag / self.wavenumbers

    def served(self, heading: float, needs: Needs) -> RealArray:
        """Each rate over the least that a PML of this direction provides for."""
        sizes = _OFF_CUT * np.abs(self.normal) / self.wavenumbers
        return np.nan_to_num(self.rates(heading) / np.clip(sizes, *needs), nan=1.0)

    def waves(self, heading: float, needs: Needs) -> Iterator[ComplexArray]:
        """The values of β for which to make a PML, with stand-ins for those that graze."""
        is_served: BoolArray = self.served(heading, needs) >= 1
        yield self.normal[is_served & np.isfinite(self.normal)]
        if self.opens or not is_served.all():
            sine = math.sin(CUT_ANGLE)
            nearest = 0.0 if self.opens else np.nanmin(np.abs(self.normal) / self.wavenumbers) * sine
            rates = np.geomspace(np.clip(nearest, *needs), needs.beside, _SAMPLES)
            rates *= self.wavenumbers.flat[np.nanargmin(self.rates(heading))]
            yield np.outer(rates / sine * np.exp(1j * (CUT_ANGLE - heading)), [1, 1j]).ravel()


def orders_in(
    resonator: Resonator,
    wavevector: Wavevector,
    material: Material,
    real: RealArray,
    losses: RealArray,
    fastest: float = 0.0,
    has_normal: bool = True,
) -> Orders | None:
    """At the energies `real` (1 − i `losses`), up to a decay of `fastest`. None if no wave travels there."""
    index = np.sqrt(np.nan_to_num(squared_indices(material, real)).max())
    if not (wavenumber := index * real.max() * resonator.wavenumber_per_ev):
        return None
    # A region may end on an anomaly, and then belongs to one side of it.
    real = np.clip(real, real.min() * (1 + ROUNDING), real.max() * (1 - ROUNDING))
    energies = np.outer(1 - 1j * losses, real)
    along = wavevector(energies.ravel()).real
    reach = np.hypot(wavenumber, fastest) + np.linalg.norm(along - along[0], axis=1).max()
    steps = orders_within(resonator.lattice, along[0], reach)[1]
    if not has_normal:
        steps = steps[np.abs(along[:, None] + steps).max(axis=(0, 2), initial=0) > ROUNDING * wavenumber]
    squares = normal_squares(resonator, wavevector, material, energies.ravel(), steps)
    squares = squares.reshape(*energies.shape, 3, len(steps))[:, :, : 1 if material.is_isotropic else 3]
    is_open, is_shut = (squares[0].real > 0).any(axis=0), (squares[0].real < 0).any(axis=0)
    normal = np.where(is_open, np.sqrt(squares), 1j * np.sqrt(-squares))
    if opens := bool((is_open & is_shut).any()):
        normal = normal_wavenumber(squares)
    local = np.broadcast_to(wavenumber / real.max() * real[:, None, None], normal.shape)
    return Orders(normal, local, opens)


def best_heading(media: Sequence[Orders], needs: Needs) -> float:
    """The direction of the PML that hides the least of a region."""
    if any(orders.opens for orders in media):
        return CUT_ANGLE

    def shortfall(heading: float) -> float:
        total = 0.0
        for orders in media:
            # No direction serves the anomaly itself.
            is_apart = np.abs(orders.normal) * _OFF_CUT > needs.slowest * orders.wavenumbers
            served = orders.served(heading, needs)[is_apart] / STILL_SHOWS
            total += np.maximum(1 - served, 0).sum() + _WRONG_SHEET * np.maximum(-served, 0).sum()
        return total

    return min(_HEADINGS, key=shortfall)
