"""A Gaussian pulse, and the point at which its field is wanted, checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError, numbers, positive
from qnm_fem import units
from qnm_fem.diffraction.incidence import check_lit
from qnm_fem.driven.plane_wave import PlaneWave
from qnm_fem.materials.kinds import check_reciprocal
from qnm_fem.problem.resonator import Resonator

PULSE_TOLERANCE = 1e-2
MAX_TIMES = 200_000
# The rest are choices.
_LEFT_OUT = 0.01
"""Of the tolerance: the share of the pulse's spectrum beyond the band that is solved."""
_WIDEST_BAND = 16
"""The ratio of its ends. Below it the field is nearly static, and is interpolated."""
_CYCLES = (0.02, 1e7)
"""The range of the duration, in periods. Beyond it a wrong unit is likely, or rounding takes the band."""
_MAX_WAVELENGTHS = 5.0
"""From the bodies to the probe. The mesh must hold both, and a wrong unit is likelier."""
_BESIDE = 1e-6
"""Of the scene's size: a probe so near to an interface is taken to lie on it."""


@dataclass(frozen=True, init=False)
class Pulse:
    """At the origin the incoming field is exp(−t² / (2 duration²)) cos(ω t), along the wave's polarisation.

    The full width at half maximum of its intensity is 1.665 durations. A bare `center` is in eV, and a bare
    `duration` in fs.
    """

    center_ev: float
    duration_fs: float

    def __init__(self, center: units.Frequency, duration: units.Time) -> None:
        object.__setattr__(self, "center_ev", units.energy_ev(center, "center"))
        object.__setattr__(self, "duration_fs", positive("duration", units.time_fs(duration, "duration")))
        if not _CYCLES[0] <= (cycles := self.duration_fs / self.period_fs) <= _CYCLES[1]:
            raise InputError(
                f"duration is {cycles:.3g} periods of center, and must lie between {_CYCLES[0]:g} and "
                f"{_CYCLES[1]:g}. Check both units. For a wave that hardly changes, take a spectrum."
            )

    @property
    def period_fs(self) -> float:
        return 2 * math.pi * units.HBAR_EV_FS / self.center_ev

    @property
    def width_ev(self) -> float:
        """The standard deviation of its spectrum."""
        return units.HBAR_EV_FS / self.duration_fs

    def strength(self, energies: Any) -> Any:
        """Its spectrum, over the peak of that."""
        return np.exp(-(((energies - self.center_ev) / self.width_ev) ** 2) / 2)

    def spectrum(self, energies: Any) -> Any:
        """G, per eV, such that the pulse is Re ∫ G exp(−iωt) dħω over all real ω."""
        return self.strength(energies) / (math.sqrt(2 * math.pi) * self.width_ev)

    def share_outside(self, low: float, high: float) -> float:
        """Of ∫ G, where |ħω| does not lie between two energies."""
        below = NormalDist(self.center_ev, self.width_ev).cdf
        return 1 - (below(high) - below(low)) - (below(-low) - below(-high))

    def band(self, tolerance: float = PULSE_TOLERANCE) -> tuple[float, float]:
        """The energies between which the resonator is solved."""
        reach = -NormalDist().inv_cdf(_LEFT_OUT * tolerance / 2) * self.width_ev
        high = self.center_ev + reach
        return max(self.center_ev - reach, high / _WIDEST_BAND), high


def times_of(times: units.Time | Iterable[units.Time]) -> RealArray:
    """One time or several, in any units, in fs."""
    listed = list(times) if isinstance(times, Iterable) and not isinstance(times, str) else [times]
    if not 0 < len(listed) <= MAX_TIMES:
        raise InputError(f'times needs 1 to {MAX_TIMES:,} entries, such as ["0 fs", "3 fs"].')
    return np.array([units.time_fs(time, "times") for time in listed])


class Probe(NamedTuple):
    point: RealArray
    region: int
    note: str
    """Which side it takes, if it lies on an interface."""

    @classmethod
    def at(cls, resonator: Resonator, position: Any) -> "Probe":
        """On an interface it lies outside a body, or above a layer, unless that is in a perfect conductor."""
        point, scene, materials = (
            np.array(numbers("probe", position, 3)),
            resonator.scene,
            resonator.materials,
        )
        if scene.is_planar:
            point[1] = 0
        around = scene.region_at(point + _BESIDE * scene.size * np.vstack([np.eye(3), -np.eye(3)])).tolist()
        region = min(around, key=lambda x: (materials[x].perfect_conductor, x < len(scene.shapes), x))
        if materials[region].perfect_conductor:
            raise InputError(f"probe is {point.tolist()}, in a perfect conductor, where E is zero. Move it.")
        note = ""
        if len({materials[x] for x in around}) > 1:
            side = materials[region].name or "the outer or upper medium"
            note = f"The probe lies on an interface, where the normal E jumps. The field is that in {side}."
        return cls(point, region, note)


def check_pulse(resonator: Resonator, pulse: Pulse, wave: PlaneWave, probe: Probe, tolerance: float) -> None:
    """Refuses a pulse that cannot arrive, and a probe that no mesh could hold."""
    check_reciprocal(resonator.materials, "A pulse")
    band, scene = np.linspace(*pulse.band(tolerance)), resonator.scene
    try:
        if resonator.lattice:
            check_lit(resonator, wave, band)
        index = wave.index(resonator, band).real.max()
    except InputError as error:
        raise InputError(
            f"{error} The pulse's spectrum runs from {band[0]:.4g} to {band[-1]:.4g} eV."
        ) from None
    heights = np.array([*scene.bounds[:, 2], *(scene.interfaces if resonator.lattice else ())])
    beyond = np.maximum(np.abs(probe.point - scene.center) - scene.size, 0) * (not resonator.lattice)
    beyond[2] = max(probe.point[2] - heights.max(), heights.min() - probe.point[2], 0)
    waves = np.linalg.norm(beyond) * index * pulse.center_ev * resonator.wavenumber_per_ev / (2 * np.pi)
    if waves > _MAX_WAVELENGTHS:
        raise InputError(
            f"probe lies {waves:.3g} wavelengths from the bodies, and the limit is {_MAX_WAVELENGTHS:g}, "
            f"since the mesh must hold it. Its unit is {resonator.length_unit}."
        )
