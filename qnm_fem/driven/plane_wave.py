"""A plane wave, and the frequencies at which it shines, checked."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, RealArray, Vector
from geometry.errors import InputError, finite, numbers
from qnm_fem import units
from qnm_fem.materials.model import Material
from qnm_fem.problem.resonator import Resonator

Frequencies = units.Frequency | Iterable[units.Frequency]
_SKEW = 0.02
"""The cosine between direction and polarisation that rounded input may leave."""
_SAME_ENERGY = 1e-9  # relative; allows for the rounding of a change of unit
_VERTICAL = 1e-12  # a smaller horizontal part of the direction is rounding
_GRAZING = 1e-3  # a choice: the least vertical part of a direction that meets layers
_OPAQUE = 0.1  # a choice: at this k / n, a wave loses most of its power within one wavelength


def energies_of(frequencies: Frequencies) -> RealArray:
    """One frequency or several, in any units, as energies in eV."""
    listed = (
        frequencies
        if isinstance(frequencies, Iterable) and not isinstance(frequencies, str)
        else [frequencies]
    )
    energies = np.array([units.energy_ev(frequency, "frequencies") for frequency in listed])
    if len(energies) == 0:
        raise InputError('frequencies is empty. Give some, such as ["0.7 eV", "1550 nm"].')
    return energies


def index_among(energies: RealArray, frequency: units.Frequency) -> int:
    """Where a frequency stands among those of a spectrum."""
    energy = units.energy_ev(frequency)
    index = int(np.abs(energies - energy).argmin())
    if abs(energies[index] / energy - 1) > _SAME_ENERGY:
        raise InputError(
            f"frequency is {energy:.10g} eV, which is not one of this spectrum's. "
            f"The nearest is {energies[index]:.12g} eV."
        )
    return index


def checked_tolerance(tolerance: float) -> float:
    if not 1e-8 <= finite("tolerance", tolerance) <= 0.1:
        raise InputError(f"tolerance must lie between 1e-8 and 0.1, not {tolerance:g}.")
    return tolerance


def unit_vector(name: str, vector: Any) -> Any:
    if not (largest := np.abs(vector).max()) > 1e-100:
        raise InputError(f"{name} is zero. Give a vector, such as [0, 0, 1]. Its length does not matter.")
    return vector / largest / np.linalg.norm(vector / largest)


def _component(value: Any) -> complex:
    if isinstance(value, complex):
        value = value.real, value.imag
    if isinstance(value, list | tuple):
        return complex(*numbers("polarization: a complex entry [re, im]", value, 2))
    return complex(finite("polarization", value))


def _polarization(value: Any, direction: RealArray) -> ComplexArray:
    if isinstance(value, str) and value.strip().lower() in ("s", "p"):
        x, y, _ = direction
        s = (
            unit_vector("s", np.array([-y, x, 0.0]))
            if np.hypot(x, y) > _VERTICAL
            else np.array([0.0, 1.0, 0.0])
        )
        return (s if value.strip().lower() == "s" else np.cross(direction, s)).astype(complex)
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 3:
        raise InputError(f'polarization must be a list of 3 numbers, or "s" or "p", not {value!r}.')
    vector = unit_vector("polarization", np.array([_component(entry) for entry in value]))
    if abs(along := vector @ direction) > _SKEW:
        raise InputError(
            f"polarization is at {np.degrees(np.arccos(min(abs(along), 1))):.0f}° to direction, but light is "
            'transverse. Make them perpendicular, or write polarization = "s" or "p".'
        )
    return unit_vector("polarization", vector - along * direction)


@dataclass(frozen=True, init=False)
class PlaneWave:
    """E = polarization · exp(i n (ω/c) direction·r), where it comes from. Both become unit vectors.

    `polarization` may be complex. "s" is horizontal and "p" lies in the vertical plane of `direction`.
    """

    direction: Vector
    polarization: tuple[complex, ...]

    def __init__(self, direction: Any = (0, 0, -1), polarization: Any = (1, 0, 0)) -> None:
        along = unit_vector("direction", np.array(numbers("direction", direction, 3)))
        object.__setattr__(self, "direction", tuple(along.tolist()))
        object.__setattr__(self, "polarization", tuple(_polarization(polarization, along).tolist()))

    def medium(self, resonator: Resonator) -> Material:
        return resonator.background.materials[-1 if self.direction[2] > 0 else 0]

    def _check_on_wires(self, resonator: Resonator) -> None:
        if abs(self.direction[1]) > _VERTICAL:
            raise InputError(
                "direction has a part along y, but a spectrum of wires needs a wave that travels across "
                "them. Give [x, 0, z]."
            )
        for material in resonator.materials:
            if not material.is_kept_by(np.diag([1.0, -1.0, 1.0])):
                raise InputError(
                    f"{material.name or 'A material'} mixes Ey and Hy, which a spectrum of wires solves "
                    "apart. Its axes must lie along and across the wires."
                )

    def index(self, resonator: Resonator, energies: RealArray) -> ComplexArray:
        """n of the medium from which the wave comes. Refuses a wave that cannot arrive."""
        medium, layered = self.medium(resonator), not resonator.background.is_uniform
        name = f"{medium.name or 'a medium'}{' below' if layered and self.direction[2] > 0 else ''}"
        if resonator.scene.is_planar:
            self._check_on_wires(resonator)
        if layered and abs(self.direction[2]) < _GRAZING:
            raise InputError("direction runs along the layers. Let the wave come from above or from below.")
        if medium.perfect_conductor:
            remedy = (
                "Let it come from the other side."
                if layered
                else "A closed cavity has modes, but no cross-section."
            )
            raise InputError(f"direction: the wave comes through a perfect conductor. {remedy}")
        if not medium.is_isotropic:
            raise InputError(
                f"direction: the wave comes through {name}, which is anisotropic. It must not be."
            )
        # The mesh of a lattice holds the total field, and so needs no formula for its layers.
        for slab in (medium,) if resonator.lattice else resonator.background.materials:
            if slab.is_magnetic:
                raise InputError(
                    f"The background's {slab.name or 'medium'} is magnetic, and the incident wave is known "
                    "only in layers with μ = 1. Give a magnetic part as a body."
                )
        with np.errstate(all="ignore"):
            for material in resonator.materials:
                if (infinite := ~np.isfinite(material.indices(energies)).all(axis=1)).any():
                    raise InputError(
                        f"ε or μ of {material.name or 'a material'} is infinite at "
                        f"{energies[infinite][0]:.6g} eV. Give its pole some damping."
                    )
        index = np.sqrt(medium.permittivity(energies))
        if (opaque := np.abs(index.imag) >= _OPAQUE * index.real).any():
            raise InputError(
                f"direction: the wave comes through {name}, which is opaque at {energies[opaque][0]:.4g} eV. "
                f"Let it come {'from the other side, or ' * layered}through a transparent medium."
            )
        return index
