"""The field in time under a pulse: the incident pulse, the modes that it sets ringing, and the remainder."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.driven.plane_wave import PlaneWave, checked_tolerance
from qnm_fem.driven.refine import HowSolved, request_for, settings_of
from qnm_fem.driven.spectrum import checked_light, wave_in
from qnm_fem.fem.space import batches
from qnm_fem.models.tilt import frame_for
from qnm_fem.modes.frame import Frame
from qnm_fem.modes.mode import ModeSet, as_points
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.problem.rounding_errors import with_faces_joined
from qnm_fem.pulses.pulse import PULSE_TOLERANCE, Probe, Pulse, check_pulse, times_of
from qnm_fem.pulses.refine import PulseRefinement
from qnm_fem.pulses.ringing import RingingMode, ringing_modes, times_until_quiet
from qnm_fem.pulses.source import PulsedLight, transit_fs
from qnm_fem.pulses.transform import Signal, Transform

log = logging.getLogger("qnm_fem")
# All are choices.
_COUNTS = (200, 800, 3200)
"""Of the energies in the band. The window of the transform is then about 80, 320 or 1300 durations."""
_TRANSITS = 8
"""The window must hold so many times the light's way across the bodies, the layers and the probe."""
_UNDIED_SHARE = 0.15
"""Of the tolerance: what the remainder may have left at the end of the window."""
_SENSITIVITY = 3.0
"""About how much the field changes, over its peak, with the logarithm of the bodies' size."""
_VALUES_AT_ONCE = 3_000_000  # bounds the memory, and changes no result


@dataclass(frozen=True, eq=False)
class PulseResponse(HowSolved):
    """E at the probe over the peak of the incoming pulse, at each of `time_fs`. Fields have shape (times, 3).

    `electric` is the sum of `incident`, `modal` and `remainder`.
    """

    time_fs: RealArray
    analytic: ComplexArray = field(repr=False)
    """The analytic signal, whose real part is `electric`."""
    analytic_incident: ComplexArray = field(repr=False)
    """That of `incident`."""
    modes: tuple[RingingMode, ...] = field(repr=False)
    """Those that the pulse sets ringing at the probe, by rising Re ω."""
    peak: float
    """The largest value of the envelope, also between the times."""
    error_estimate: float
    """The largest error of a component up to the last time, over `peak`, or over 0.05 if that is more."""
    material_error: float | None
    """What the fits to measured data may add to that through the modes. Not known in a lattice."""
    converged: bool
    warnings: tuple[str, ...]
    pulse: Pulse
    wave: PlaneWave
    probe: RealArray
    resonator: Resonator = field(repr=False)
    refinement: PulseRefinement = field(repr=False)
    frame: Frame | None = field(repr=False)
    """Of a lone turned body. `refinement` is then that of the upright one."""
    arrival_fs: float
    """When the incoming pulse alone would peak at the probe."""
    signal: Signal = field(repr=False)

    def at(self, times: units.Time | Iterable[units.Time]) -> "PulseResponse":
        """The same at other times, with no new solve. The estimate holds no later than `time_fs` ends."""
        time_fs, source = times_of(times), self.refinement.source
        delays, turn = time_fs - self.arrival_fs, self.frame.matrix.T if self.frame else np.eye(3)
        return replace(
            self,
            time_fs=time_fs,
            analytic=self.signal.at(delays) @ turn,
            analytic_incident=source.transform.of_smooth(source.incident(*source.at_probe), delays) @ turn,
            modes=tuple(replace(mode, analytic=mode.signal.at(delays) @ turn) for mode in self.modes),
        )

    @property
    def electric(self) -> RealArray:
        return self.analytic.real

    @property
    def incident(self) -> RealArray:
        """The field of the background alone, with the reflections from its layers."""
        return self.analytic_incident.real

    @property
    def envelope(self) -> RealArray:
        """|E| of the analytic signal, shape (times,). It does not follow the carrier."""
        return np.linalg.norm(self.analytic, axis=1)

    @cached_property
    def modal(self) -> RealArray:
        """The sum of the modes' fields."""
        return sum((mode.electric for mode in self.modes), np.zeros(self.analytic.shape))

    @property
    def remainder(self) -> RealArray:
        """What is due to all other modes. It ends soon after the pulse."""
        return self.electric - self.incident - self.modal

    def analytic_at(self, points: ArrayLike, times: units.Time | Iterable[units.Time]) -> ComplexArray:
        """The analytic signal of the total E at points (..., 3), shape (times, ..., 3). It solves nothing.

        It is NaN beyond the mesh. The error estimate is for the probe alone.
        """
        where, delays, source = as_points(points), times_of(times) - self.arrival_fs, self.refinement.source
        flat = self.frame.points_in(where.reshape(-1, 3)) if self.frame else where.reshape(-1, 3)
        solutions = [each.solutions[-1] for each in self.refinement.classes]
        values = np.empty((len(delays), *flat.shape), dtype=complex)
        for part in batches(np.arange(len(flat)), _VALUES_AT_ONCE // (3 * len(source.transform.nodes)) + 1):
            values[:, part] = source.signal(solutions, flat[part]).at(delays).reshape(len(delays), -1, 3)
        return (self.frame.vectors_out(values) if self.frame else values).reshape(len(delays), *where.shape)


def _solved(
    resonator: Resonator,
    pulse: Pulse,
    wave: PlaneWave,
    probe: Probe,
    last_fs: float | None,
    request: Request,
    tolerance: float,
) -> tuple[PulseRefinement, Signal]:
    """With the fewest energies for which all that no pole holds has died within the window."""
    scene = resonator.scene
    heights = [*scene.bounds[:, 2], *scene.interfaces, probe.point[2]]
    across = 2 * scene.size + np.ptp(heights) + np.linalg.norm(probe.point - scene.center)
    transit = transit_fs(resonator, wave, pulse.center_ev, float(across))
    for count in _COUNTS:
        transform, is_last = Transform(pulse, pulse.band(tolerance), count), count == _COUNTS[-1]
        source = PulsedLight(resonator, wave, transform, probe, last_fs)
        echoes = transform.undied(source.incident(*source.at_probe))
        if not is_last and (transform.window[1] < _TRANSITS * transit or echoes > _UNDIED_SHARE * tolerance):
            continue
        run = PulseRefinement(source, request, tolerance)
        signal = source.signal([each.solutions[-1] for each in run.classes], *source.at_probe)
        if (
            is_last
            or run.relative(np.array(transform.undied(signal.smooth))).max() <= _UNDIED_SHARE * tolerance
        ):
            break
        log.info("the remainder rings on, so the spectrum is taken at finer steps")
    return run, signal


def _verdict(run: PulseRefinement, signal: Signal) -> tuple[float, bool, list[str]]:
    """The error of the mesh and of the transform, whether it holds the tolerance, and the warnings."""
    source, transform, tolerance = run.source, run.source.transform, run.tolerance
    error, converged, notes = run.verdict(float(run.relative(run.errors).max()), _SENSITIVITY)
    polarization, beyond = np.array(source.wave.polarization), transform.beyond_band(signal.smooth)
    # F(−ω) = F(ω)* holds only for a real polarisation.
    negative = transform.weights[transform.nodes < 0].sum() * np.linalg.norm(signal.smooth, axis=1).max()
    faults = {
        f"The field still rings after {transform.window[1]:.3g} fs in a way that no listed mode holds, as a "
        "cavity between the layers or a grazing order does, and that part is cut off there. Take a longer "
        "pulse.": transform.undied(signal.smooth),
        f"The pulse is so short that its spectrum reaches below {transform.energies[0]:.3g} eV, where the "
        "field is only interpolated. Take a longer pulse.": beyond,
        "The pulse is so short that its spectrum reaches zero frequency, where a complex polarization has no "
        "meaning. Take a longer pulse, or a real polarization.": 2
        * np.linalg.norm(polarization.imag)
        * negative,
    }
    shares = {text: float(run.relative(np.array(size)).max()) for text, size in faults.items()}
    error += sum(shares.values())
    if error > tolerance:
        notes += [
            f"{text} It adds an error of {x:.1e}."
            for text, x in shares.items()
            if x > _UNDIED_SHARE * tolerance
        ]
        if converged and max(shares.values()) <= _UNDIED_SHARE * tolerance:
            notes.append(f"The error is {error:.2e}, just above the tolerance of {tolerance:g}.")
    return error, bool(converged and error <= tolerance), notes


def pulse_response(
    resonator: Resonator | ModeSet,
    pulse: Pulse,
    probe: ArrayLike = (0, 0, 0),
    times: units.Time | Iterable[units.Time] | None = None,
    wave: PlaneWave | None = None,
    *,
    tolerance: float = PULSE_TOLERANCE,
    **settings: Any,
) -> PulseResponse:
    """The field at a point under a pulsed plane wave, from a few factorisations.

    By default the times run until the field has rung down, and the wave comes from above with E along x.
    A set of modes gives its resonator and its settings. These are `model`, `symmetry`, `backend`, `assembly`
    and `numerics`, as in a `Request`. A missed tolerance raises nothing: `converged` is False, and `warnings`
    say why.
    """
    if isinstance(resonator, ModeSet):
        settings = settings_of(resonator.request) | settings
        resonator = resonator.resonator
    if not isinstance(pulse, Pulse):
        raise InputError('pulse must be a Pulse, such as Pulse("1.15 eV", "4 fs").')
    wave, given = checked_light(resonator, wave), None if times is None else times_of(times)
    place = Probe.at(resonator, probe)
    check_pulse(resonator, pulse, wave, place, checked_tolerance(tolerance))
    request = request_for(resonator, np.array(pulse.band(tolerance)), tolerance, settings)
    if frame := frame_for(resonator, request):
        solved, joints, own_wave = frame.upright, [*resonator.notes], wave_in(frame, wave)
        own_probe = Probe.at(solved, frame.points_in(place.point))
    else:
        (solved, joints), own_wave = with_faces_joined(resonator), wave
        own_probe = Probe.at(solved, place.point)
    arrival = transit_fs(resonator, wave, pulse.center_ev, place.point @ wave.direction)
    last = None if given is None else given.max() - arrival
    run, signal = _solved(solved, pulse, own_wave, own_probe, last, request, tolerance)
    envelope = np.linalg.norm(signal.at(run.source.checks), axis=1)
    modes = ringing_modes(run, signal, float(envelope.max()), frame)
    error, converged, notes = _verdict(run, signal)
    of_fits = np.array(sum(mode.material_drift for mode in modes))
    timeless = PulseResponse(
        time_fs=np.empty(0),
        analytic=np.empty((0, 3), dtype=complex),
        analytic_incident=np.empty((0, 3), dtype=complex),
        modes=tuple(modes),
        peak=float(envelope.max()),
        error_estimate=error,
        material_error=None if resonator.lattice else float(run.relative(of_fits).max()),
        converged=converged,
        warnings=tuple(filter(None, dict.fromkeys([*joints, place.note, *notes]))),
        pulse=pulse,
        wave=wave,
        probe=place.point,
        resonator=resonator,
        refinement=run,
        frame=frame,
        arrival_fs=arrival,
        signal=signal,
    )
    return timeless.at(arrival + times_until_quiet(run.source, envelope, modes) if given is None else given)
