"""A pulse as the source of a driven solve, whose observable is the field at one point."""

from functools import cached_property
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.mesh import Mesh
from qnm_fem.bloch.condition import phases_of
from qnm_fem.diffraction.source import LatticeLight
from qnm_fem.driven.background_field import Incident
from qnm_fem.driven.direct import Solution
from qnm_fem.driven.meter import Meter
from qnm_fem.driven.plane_wave import PlaneWave
from qnm_fem.driven.plane_wave_source import Illumination
from qnm_fem.driven.source import Channel, Drive
from qnm_fem.driven.total_field import carried_waves, needs_total_field
from qnm_fem.fem.space import Space
from qnm_fem.fields.fem_field import sample
from qnm_fem.problem.resonator import Resonator
from qnm_fem.pulses.pulse import Probe
from qnm_fem.pulses.transform import Pole, Signal, Transform
from qnm_fem.units import HBAR_EV_FS

# All are choices.
BEFORE = 5
"""So many durations before its arrival a pulse is down to 4e-6."""
FAINT = 0.05
"""Of the incoming pulse. The error of a smaller peak is taken relative to this."""
_LAST_PERIOD = 1e11
"""The last time that is checked, in periods. No Q is known well enough to matter later."""
_CHECKS_PER_DURATION, _CHECKS_PER_DOUBLING = 3, 6
"""How densely the error is checked, in the window of the transform and after it."""


def transit_fs(resonator: Resonator, wave: PlaneWave, energy: float, path: Any) -> float:
    """The time in which the phase of the incoming wave travels a path."""
    index = wave.index(resonator, np.array([energy]))[0].real
    return float(index * path * resonator.wavenumber_per_ev * HBAR_EV_FS)


class PulsedLight:
    """A `Source` whose observables are the analytic signal of E at the probe, at the times `checks`.

    Spectra and times refer to the moment `arrival` at which the incoming pulse would peak at the probe.
    """

    position = None

    def __init__(
        self, resonator: Resonator, wave: PlaneWave, transform: Transform, probe: Probe, last_fs: float | None
    ) -> None:
        """`last_fs` is the last time after the arrival that is wanted, if there is one."""
        self.resonator, self.wave, self.transform, self.probe = resonator, wave, transform, probe
        self.energies, pulse = transform.energies, transform.pulse
        self.arrival = transit_fs(resonator, wave, pulse.center_ev, probe.point @ wave.direction)
        self._advance = np.exp(-1j * self.energies * self.arrival / HBAR_EV_FS)[:, None]
        end = transform.window[1]
        early = np.arange(transform.window[0] / 2, end, pulse.duration_fs / _CHECKS_PER_DURATION)
        doublings = np.log2(max(_LAST_PERIOD * pulse.period_fs / end, 1))
        self.checks = np.append(early, end * 2 ** np.arange(0, doublings, 1 / _CHECKS_PER_DOUBLING))
        if last_fs is not None:
            last = max(last_fs, BEFORE * pulse.duration_fs)
            self.checks = np.append(self.checks[self.checks < last], last)

    @cached_property
    def light(self) -> Any:
        if self.resonator.lattice:
            return LatticeLight(self.resonator, self.wave, self.energies, len(self.energies))
        return Illumination(self.resonator, self.wave, self.energies)

    @cached_property
    def _background(self) -> Incident:
        return Incident.of(self.resonator, self.wave, self.energies)

    def incident(self, points: RealArray, regions: IntArray | None = None) -> ComplexArray:
        """The field of the background alone, shape (energies, 3 × points). Zero among magnetic layers."""
        if any(material.is_magnetic for material in self.resonator.background.materials):
            return np.zeros((len(self.energies), points.size), dtype=complex)
        slabs, bodies = self._background.slabs_at(points[:, 2]), len(self.resonator.bodies)
        slabs = slabs if regions is None else np.where(regions < bodies, slabs, regions - bodies)
        return self._advance * self._background.at(points, slabs).reshape(points.size, -1).T

    def unsolved(self, points: RealArray, regions: IntArray | None = None) -> ComplexArray:
        """What the classes' fields lack of the total. The mesh of a lattice holds all of it."""
        return self.incident(points, regions) * (not self.resonator.lattice)

    @property
    def at_probe(self) -> tuple[RealArray, IntArray]:
        return self.probe.point[None], np.array([self.probe.region])

    def _sampled(
        self, space: Space, channels: list[Channel], vectors: ComplexArray, points: RealArray, regions: Any
    ) -> tuple[ComplexArray, IntArray | None]:
        """E of vectors (channels, vectors, 3 × points) in the meshed cell, and the shifts to the points."""
        shifts = None
        if space.mesh.ties is not None:
            points, shifts = space.mesh.domain.wrapped(points)  # type: ignore[attr-defined]
        values = [sample(space, "field", vectors, points, regions, channel.turned) for channel in channels]
        return np.reshape(values, (len(channels), points.size, -1)).swapaxes(1, 2), shifts

    def fields(
        self,
        space: Space,
        channels: list[Channel],
        vectors: ComplexArray,
        coefficients: ComplexArray,
        which: IntArray,
        points: RealArray,
        regions: IntArray | None = None,
    ) -> ComplexArray:
        """A class's part of E at some energies, shape (n, 3 × points). NaN beyond the mesh."""
        values, shifts = self._sampled(space, channels, vectors, points, regions)
        fields = np.tensordot(coefficients, values, 2) * _bloch_phases(space, shifts, self.energies[which])
        if not self.resonator.lattice and needs_total_field(space, self.resonator):
            for channel in channels:
                carried = carried_waves(space, self.resonator, channel.turned, self._background, points)
                fields -= carried.reshape(points.size, -1).T[which]
        return self._advance[which] * fields

    def samples(self, solution: Solution, points: RealArray, regions: IntArray | None = None) -> ComplexArray:
        """`fields` of a solution, at every energy."""
        assert solution.basis is not None and solution.coefficients is not None
        known = solution.space, solution.channels, solution.basis, solution.coefficients
        return self.fields(*known, np.arange(len(self.energies)), points, regions)

    def poles(self, solution: Solution, points: RealArray, regions: IntArray | None = None) -> list[Pole]:
        """The terms of `samples`. The factor ω_n / ω makes them the β_n E_n of a spectrum."""
        if not solution.poles:
            return []
        vectors, poles = np.column_stack([pole.vector for pole in solution.poles]), []
        values, shifts = self._sampled(solution.space, solution.channels, vectors, points, regions)
        for pole, fields in zip(solution.poles, values.swapaxes(0, 1), strict=True):
            strengths = self._advance * pole.strengths * (pole.energy / self.energies[:, None])
            phases = _bloch_phases(solution.space, shifts, np.array([pole.energy]))
            poles.append(Pole(pole.energy, strengths, fields * phases))
        return poles

    def signal(self, solutions: list[Solution], points: RealArray, regions: IntArray | None = None) -> Signal:
        """Of the total field."""
        samples = sum((self.samples(x, points, regions) for x in solutions), self.unsolved(points, regions))
        return Signal(self.transform, samples, [x for y in solutions for x in self.poles(y, points, regions)])

    def drive(self, space: Space, at_rest: Mesh | None = None) -> "ProbeDrive":
        return ProbeDrive(self, space)

    def orders(self) -> tuple[float, float]:
        return self.light.orders()

    @cached_property
    def _unsolved_signal(self) -> ComplexArray:
        return self.transform.of_smooth(self.unsolved(*self.at_probe), self.checks).T

    def scales(self, values: Any, tolerance: float) -> RealArray:
        peak = np.linalg.norm(values + self._unsolved_signal, axis=0).max()
        return np.full(values.shape, max(peak, FAINT))

    def least_errors(self, values: RealArray) -> RealArray:
        return np.zeros(values.shape)


def _bloch_phases(space: Space, shifts: IntArray | None, energies: Any) -> Any:
    """Shape (energies, 3 × points)."""
    return 1.0 if shifts is None else np.repeat(phases_of(shifts, space.bloch_at(energies)).T, 3, axis=1)


class ProbeDrive(Drive):
    """It has the loads of the plane wave, and measures Re E and Im E at the probe."""

    def __init__(self, source: PulsedLight, space: Space) -> None:
        self.source, self.space, wave = source, space, source.light.drive(space)
        self.channels, self.loads, self.mix, self.strength = (
            wave.channels,
            wave.loads,
            wave.mix,
            wave.strength,
        )
        self._wave = wave

    def __getattr__(self, name: str) -> Any:
        """The projection of a lattice asks its drive for more."""
        return getattr(self._wave, name)

    def meter(self, vectors: ComplexArray, which: IntArray) -> Meter:
        def read(coefficients: ComplexArray) -> RealArray:
            source = self.source
            fields = source.fields(self.space, self.channels, vectors, coefficients, which, *source.at_probe)
            return np.vstack([fields.real.T, fields.imag.T])

        return read
