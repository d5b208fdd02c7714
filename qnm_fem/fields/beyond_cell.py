"""A periodic field beyond its mesh, as the sum of its diffraction orders: Rayleigh's expansion.

The field is sampled where the mesh ends. Each order of each Cartesian component then goes on as an outgoing
wave: a plane one from a grating or a metasurface, and a cylindrical one from a chain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from qnm_fem.fem.space import Space, batches
from qnm_fem.hankel import scaled_hankel
from qnm_fem.materials.model import Material
from qnm_fem.problem.resonator import Resonator

# These numbers are choices.
_INSIDE = {1: 1e-6, 2: 0.02}
"""How far inside the mesh the samples lie, over its radius. A chain's curved cells need more room."""
_SAMPLES = {2: 256, 3: 48}
"""In each direction, by the mesh's dimension. So many average the elements' error out of low orders."""
_KEPT = 1 / 3
"""Of those, the share up to which orders are kept on each side of the one that is nearest to the normal."""
_PAIRS_AT_ONCE = 1_000_000

Sampler = Callable[[RealArray], ComplexArray]


class Orders(NamedTuple):
    """The plane waves amplitude · exp(i wavevector · (r − origin)) on one side of a lattice."""

    numbers: IntArray
    """The multiples of the reciprocal vectors that are added to the Bloch vector."""
    wavevectors: ComplexArray
    amplitudes: ComplexArray
    origin: RealArray

    def at(self, points: RealArray) -> ComplexArray:
        pieces = batches(np.arange(len(points)), _PAIRS_AT_ONCE // len(self.numbers))
        waves = (np.exp(1j * (points[x] - self.origin) @ self.wavevectors.T) for x in pieces)
        return np.concatenate([wave @ self.amplitudes for wave in waves])


def medium_on(resonator: Resonator, side: int) -> Material:
    """The half space above for +1, and below for −1."""
    return resonator.background.materials[0 if side > 0 else -1]


def _across(space: Space, square: complex, along: ComplexArray) -> ComplexArray:
    """The wavenumber away from the lattice, on the branch that the PML makes decay."""
    roots = np.sqrt(square - (along**2).sum(axis=-1))
    return roots * np.where((roots * space.depths[-1]).imag < 0, -1, 1)


def _grid(space: Space, energy: complex) -> tuple[RealArray, IntArray, ComplexArray]:
    """Even points of a cell, from its centre, and the orders that they resolve with their wavevectors."""
    lattice, count = space.mesh.domain.grid, _SAMPLES[space.mesh.dimension]  # type: ignore[attr-defined]

    def table(values: Any) -> Any:
        return np.stack(np.meshgrid(*[values] * len(lattice)), axis=-1).reshape(-1, len(lattice))

    bloch, reach = space.bloch_at(energy), int(_KEPT * count)
    # The cell's edges may be other vectors than the lattice was given by.
    numbers = np.round(
        table(np.arange(-reach, reach + 1)) @ np.linalg.inv(lattice.steps).T - np.round(bloch.real)
    )
    offsets = table((np.arange(count) + 0.5) / count - 0.5) @ lattice.edges
    return offsets, numbers.astype(int), (bloch + numbers) @ lattice.reciprocal


def _square(resonator: Resonator, space: Space, side: int, energy: complex) -> complex:
    """k² in a half space, less the part along a wire."""
    medium, ky = medium_on(resonator, side), space.formulation.symmetry.ky or 0.0
    index = medium.permittivity(energy) * medium.permeability(energy)
    return complex(index * (energy * resonator.wavenumber_per_ev) ** 2 - ky**2)


def plane_orders(
    sample: Sampler, space: Space, resonator: Resonator, energy: complex, side: int, most: float = np.inf
) -> Orders:
    """Above a grating or a metasurface for `side` = +1, and below for −1, up to a level wavenumber `most`."""
    domain: Any = space.mesh.domain
    normal = side * domain.open_axes[0]
    origin = domain.center + normal * (domain.half_length + domain.radius * (1 - _INSIDE[1]))
    offsets, numbers, along = _grid(space, energy)
    kept = np.linalg.norm(along.real, axis=1) < most
    numbers, along = numbers[kept], along[kept]
    amplitudes = np.exp(-1j * along @ offsets.T) @ sample(origin + offsets) / len(offsets)
    across = _across(space, _square(resonator, space, side, energy), along)
    return Orders(numbers, along + across[:, None] * normal, amplitudes, origin)


def beyond_cell(
    sample: Sampler, space: Space, resonator: Resonator, energy: complex, points: RealArray
) -> ComplexArray:
    """The field at points beyond the open sides of the mesh. Those of wires lie in the section y = 0."""
    domain: Any = space.mesh.domain
    if domain.open_dimensions == 2:
        return _beyond_chain(sample, space, _square(resonator, space, 1, energy), energy, points)
    sides, values = np.sign((points - domain.center) @ domain.open_axes[0]), np.zeros(points.shape, complex)
    for side in (1, -1):
        if (own := sides == side).any() and not medium_on(resonator, side).perfect_conductor:
            values[own] = plane_orders(sample, space, resonator, energy, side).at(points[own])
    return values


def _beyond_chain(
    sample: Sampler, space: Space, square: complex, energy: complex, points: RealArray
) -> ComplexArray:
    domain: Any = space.mesh.domain
    offsets, _, along = _grid(space, energy)
    count, radius = _SAMPLES[3], domain.radius * (1 - _INSIDE[2])
    angles, m = 2 * np.pi * np.arange(count) / count, np.arange(-int(_KEPT * count), int(_KEPT * count) + 1)
    ring = radius * np.column_stack([np.cos(angles), np.sin(angles)]) @ domain.open_axes
    values = sample((domain.center + offsets[:, None] + ring).reshape(-1, 3)).reshape(len(offsets), count, 3)
    harmonics = np.exp(-1j * np.outer(m, angles)) @ values / count
    amplitudes = np.tensordot(np.exp(-1j * along @ offsets.T), harmonics, 1) / len(offsets)
    across, places = _across(space, square, along), points - domain.center
    x, y = domain.open_axes @ places.T
    distance, turns = np.hypot(x, y), np.exp(1j * np.outer(np.arctan2(y, x), m))
    field = np.zeros(points.shape, dtype=complex)
    for k, kappa, amplitude in zip(along, across, amplitudes, strict=True):
        waves = turns * scaled_hankel(m, kappa * distance[:, None]) / scaled_hankel(m, kappa * radius)
        field += np.exp(1j * (places @ k + kappa * (distance - radius)))[:, None] * (waves @ amplitude)
    return field
