"""The diffraction orders of a lattice, and the Rayleigh anomalies at which they open."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.scene.lattice import ROUNDING, Lattice
from qnm_fem.materials.model import Material
from qnm_fem.materials.surface_impedance import conducts
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator

Wavevector = Callable[[Any], Any]
"""From energies (n,) in eV to the wavevectors (n, 3) of the zeroth order along the lattice, or the wires."""
_LEAST_EPS = 0.05
"""Below this n², a medium is taken to carry no wave. A choice, as for the PML of a finite resonator."""
_SAMPLES = 201
"""Between so many energies anomalies are sought. Only a dispersive medium opens and shuts one order."""


@dataclass(frozen=True)
class Anomaly:
    """Where a diffraction order grazes the lattice. It is a branch point of the response, and no mode."""

    energy_ev: float
    order: tuple[int, ...]
    medium: str
    """Where the order runs: "above" or "below" the layers, or "around" in a uniform background."""

    @property
    def cause(self) -> str:
        side = "" if self.medium == "around" else f" {self.medium}"
        wave = f"the order ({', '.join(map(str, self.order))})" if self.order else "the wave along the wires"
        return f"{wave} grazes{side}"


def wavevector_of(resonator: Resonator, request: Request) -> Wavevector:
    fixed = np.array([0.0, request.ky or 0.0, 0.0])
    if resonator.lattice and request.bloch:
        fixed += request.bloch @ resonator.lattice.reciprocal
    return at_angle(resonator, np.sin(np.radians(request.angle or 0.0)) * np.eye(3)[0], fixed)


def at_angle(resonator: Resonator, along: RealArray, fixed: Any = 0.0, slab: int = 0) -> Wavevector:
    """`fixed`, plus `along` times the wavenumber in one slab of the background."""
    medium = resonator.background.materials[slab]

    def wavevector(energies: Any) -> Any:
        index = medium.indices(energies)[:, 0] if along.any() else 0.0
        return fixed + np.outer(index * energies * resonator.wavenumber_per_ev, along)

    return wavevector


def normal_wavenumber(square: Any) -> Any:
    """The root that leaves or decays at a real ω, continued straight down to a complex one."""
    return np.exp(0.25j * np.pi) * np.sqrt(-1j * np.asarray(square))


def orders_within(lattice: Lattice | None, wavevector: RealArray, reach: float) -> tuple[IntArray, RealArray]:
    """The orders with |k + G| ≤ `reach`, in the lattice's own vectors, and G (n, 3) of each."""
    if lattice is None:
        return np.zeros((1, 0), dtype=int), np.zeros((1, 3))
    middle, half = -lattice.edges @ wavevector / (2 * np.pi), reach * lattice.lengths / (2 * np.pi)
    ranges = map(np.arange, np.floor(middle - half), np.ceil(middle + half) + 1)
    steps = 2 * np.pi * np.array(list(product(*ranges))) @ lattice.across
    steps = steps[np.linalg.norm(wavevector + steps, axis=1) <= reach]
    return np.rint(steps @ lattice.matrix.T / (2 * np.pi)).astype(int), steps


def open_media(resonator: Resonator) -> dict[str, Material]:
    """The media into which waves leave. A crystal has none."""
    materials, lattice = resonator.background.materials, resonator.lattice
    if lattice and len(lattice) == 3 - resonator.scene.is_planar:
        return {}
    if materials[0] == materials[-1]:
        return {"around": materials[0]}
    return {"above": materials[0], "below": materials[-1]}


def squared_indices(material: Material, energies: Any) -> RealArray:
    """n² (energies, 3) at real energies without the loss, and NaN where no wave travels."""
    squares = material.indices(energies * (1 + 1e-9j)) ** 2
    return np.where((squares.real > _LEAST_EPS) & ~conducts(squares), np.sqrt(squares).real ** 2, np.nan)


def normal_squares(
    resonator: Resonator, wavevector: Wavevector, material: Material, energies: ComplexArray, steps: RealArray
) -> ComplexArray:
    """n² ω²/c² − (k + G)², for each energy, principal index and order."""
    whole = squared_indices(material, energies.real) * (energies[:, None] * resonator.wavenumber_per_ev) ** 2
    return whole[:, :, None] - ((wavevector(energies)[:, None] + steps) ** 2).sum(axis=2)[:, None]


def anomalies(resonator: Resonator, wavevector: Wavevector, low: float, high: float) -> list[Anomaly]:
    """Those from `low` to `high` eV, the light lines of the zeroth order among them."""
    if resonator.lattice is None and not wavevector(np.array([high + 0j])).any():
        return []
    from scipy.optimize import brentq

    energies, found = np.linspace(low * (1 - ROUNDING), high * (1 + ROUNDING), _SAMPLES) + 0j, []
    along = wavevector(energies).real
    for name, material in open_media(resonator).items():
        index = np.sqrt(np.nan_to_num(squared_indices(material, energies.real)).max())
        reach = index * high * resonator.wavenumber_per_ev + np.linalg.norm(along - along[0], axis=1).max()
        orders, steps = orders_within(resonator.lattice, along[0], reach)

        def square(energy: float, axis: int, step: RealArray, material: Material = material) -> float:
            return normal_squares(resonator, wavevector, material, np.array([energy + 0j]), step)[
                0, axis, 0
            ].real

        squares = normal_squares(resonator, wavevector, material, energies, steps).real
        crosses = ((squares[1:] > 0) & (squares[:-1] <= 0)) | ((squares[1:] <= 0) & (squares[:-1] > 0))
        for i, axis, order in np.argwhere(crosses[:, : 1 if material.is_isotropic else 3]):
            energy = brentq(square, *energies.real[i : i + 2], args=(axis, steps[[order]]), xtol=1e-14 * low)
            found.append(Anomaly(float(energy), tuple(orders[order].tolist()), name))
    return sorted(set(found), key=lambda x: (round(x.energy_ev, 9), x.order, x.medium))
