"""Where the power of a mode, a scatterer or an emitter goes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError, finite
from qnm_fem.fields.multipoles import unit_directions
from qnm_fem.problem.resonator import Resonator

SIDES = ("up", "down")
_BALANCED = 0.05
"""A choice: channels whose sum is further than this from the total get a warning."""
_VAGUE = 2.0
"""Over Q. The modes of spheres with ε = 2.1, 4 and 12.96 are out of balance by up to 1.5 / Q."""
_TOTALS = {"mode": "1/Q", "plane wave": "the extinction", "dipole": "the Purcell factor"}


class GuidedWave(NamedTuple):
    """A slab mode or a surface plasmon of the layers."""

    polarization: str
    """Either "TE" or "TM"."""
    effective_index: complex
    power: float
    """What is launched into it, less what it leaks into the far field."""


class HalfSpace(NamedTuple):
    n: float
    impedance: float
    """μ / n. The power per solid angle is |F|² over it."""
    within: Callable[[float], float]
    """The power at less than an angle from the vertical, in radians."""


class Fluxes(NamedTuple):
    """The channels of a field, as fluxes of Re E × H*."""

    half_spaces: dict[str, HalfSpace]
    """Those that are transparent."""
    guided: tuple[GuidedWave, ...]
    absorbed: dict[str, float]
    amplitude: Callable[[RealArray], ComplexArray] | None
    """F along unit vectors. None for a lattice or a closed cavity."""


@dataclass(frozen=True, eq=False)
class Radiation:
    """The channels of the power at one real frequency, each computed by itself.

    All powers are in the unit of `total`. For a mode that is 1/Q, for a plane wave the extinction
    cross-section, and for a dipole its Purcell factor.
    """

    kind: str
    """One of "mode", "plane wave" and "dipole"."""
    energy_ev: float
    total: float
    field_error: float
    """Of any channel, over the total: that of the solve, or for a mode the error of its Q."""
    resonator: Resonator = field(repr=False)
    fluxes: Fluxes = field(repr=False)
    scale: float = field(repr=False)
    """Turns a flux into the unit of `total`."""

    @property
    def method(self) -> str:
        """How the channels were found, and what `error_estimate` leaves out."""
        source = "The mode's field at Re ω" if self.kind == "mode" else "The solved field"
        if self.has_pattern:
            way = "radiation and guided waves by reciprocity with the waves of the layers"
        else:
            way = "radiation from the open orders" if self.resonator.lattice else "no radiation"
        vague = ", and that a mode's split has a meaning only to about 1/Q" * (self.kind == "mode")
        return (
            f"{source}: {way}, and absorption by integrals of the field. "
            f"The error leaves out that of the materials' data{vague}."
        )

    @property
    def guided_waves(self) -> tuple[GuidedWave, ...]:
        return tuple(wave._replace(power=self.scale * wave.power) for wave in self.fluxes.guided)

    @property
    def absorbed(self) -> dict[str, float]:
        """By material, without what guided waves carry off first."""
        return {name: self.scale * power for name, power in self.fluxes.absorbed.items()}

    @property
    def up(self) -> float:
        """The power that is radiated into the upper half space."""
        return self._radiated("up")

    @property
    def down(self) -> float:
        """The same for the lower one, with the light beyond the critical angle."""
        return self._radiated("down")

    def _radiated(self, side: str) -> float:
        return (
            self.scale * self.fluxes.half_spaces[side].within(np.pi / 2)
            if side in self.fluxes.half_spaces
            else 0.0
        )

    @property
    def guided(self) -> float:
        return float(sum(wave.power for wave in self.guided_waves))

    @property
    def channels(self) -> dict[str, float]:
        """Each power, by a name for people to read."""
        heat = {f"absorbed in {name}": power for name, power in self.absorbed.items()}
        return {"up": self.up, "down": self.down, "guided": self.guided} | heat

    @property
    def balance(self) -> float:
        """The sum of the channels over the total. It should be 1."""
        return sum(self.channels.values()) / self.total if self.total else 1.0

    def share_of(self, power: Any) -> Any:
        """Over the total. For a mode it is over the sum of the channels, which needs no stored energy."""
        return power / ((sum(self.channels.values()) if self.kind == "mode" else self.total) or np.inf)

    @property
    def shares(self) -> dict[str, float]:
        return {name: self.share_of(power) for name, power in self.channels.items()}

    @property
    def error_estimate(self) -> float:
        """Of any share or efficiency, as a difference: that of the field, or the imbalance if it is more."""
        return max(self.field_error, abs(self.balance - 1))

    @property
    def warnings(self) -> tuple[str, ...]:
        if abs(self.balance - 1) <= _BALANCED:
            return ()
        remedy = "Lower the tolerance."
        if self.kind == "mode" and abs(self.balance - 1) < _VAGUE * self.total:
            remedy = "At so low a Q, the split of a mode is no sharper. Drive it with a wave or an emitter."
        return (f"The channels add up to {self.balance:.3g} times {_TOTALS[self.kind]}. {remedy}",)

    def index(self, side: str) -> float | None:
        """The refractive index "up" or "down". None where that half space is opaque."""
        if side not in SIDES:
            raise InputError(f'side must be "up" or "down", not {side!r}.')
        return self.fluxes.half_spaces[side].n if side in self.fluxes.half_spaces else None

    def collected(self, na: float, side: str = "up", *, na_min: float = 0.0) -> float:
        """The power into an objective on the vertical axis, with `na_min` < n sin θ < `na`.

        n is the index of the half space, so an aperture above it takes all of that side.
        """
        if not 0 <= finite("na_min", na_min) < finite("na", na):
            raise InputError(f"na must be above na_min, and that at least 0, not {na:g} and {na_min:g}.")
        if (index := self.index(side)) is None:
            return 0.0
        inner, outer = (float(np.arcsin(min(x / index, 1))) for x in (na_min, na))
        within = self.fluxes.half_spaces[side].within
        return self.scale * (within(outer) - (within(inner) if inner else 0.0))

    def efficiency(self, na: float, side: str = "up", *, na_min: float = 0.0) -> float:
        """The share of all the power that is `collected`."""
        return self.share_of(self.collected(na, side, na_min=na_min))

    @property
    def has_pattern(self) -> bool:
        return self.fluxes.amplitude is not None

    def far_field(self, directions: ArrayLike) -> ComplexArray:
        """F in directions (..., 3), where E → F exp(ikr) / r from the bodies' centre, or / √r for wires.

        The wave has unit amplitude, and the dipole the moment ε0 times a unit of volume. A mode's currents
        radiate at Re ω here, and at its complex ω in `qnm_fem.far_field`.
        """
        if self.fluxes.amplitude is None:
            raise InputError("A lattice radiates into orders, and a closed cavity not at all: no pattern.")
        units = unit_directions(directions, self.resonator)
        return self.fluxes.amplitude(units.reshape(-1, 3)).reshape(units.shape)

    def intensity(self, directions: ArrayLike) -> RealArray:
        """The power per solid angle in directions (..., 3), or for wires per radian."""
        squares = (np.abs(self.far_field(directions)) ** 2).sum(axis=-1)
        up, down = (
            self.fluxes.half_spaces[x].impedance if x in self.fluxes.half_spaces else np.inf for x in SIDES
        )
        z = np.asarray(directions, dtype=float)[..., 2]
        return self.scale * squares / np.where((z > 0) | ((z == 0) & np.isfinite(up)), up, down)
