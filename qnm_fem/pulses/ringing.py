"""The modes that a pulse sets ringing at the probe, and how long they ring."""

import math
from dataclasses import dataclass, field

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.diffraction.spectrum import pattern_of
from qnm_fem.driven.reduced_basis import excited_modes, settled_poles
from qnm_fem.fields.pattern import ModePattern
from qnm_fem.material_errors.of_modes import couplings, errors_of
from qnm_fem.modes.frame import Frame
from qnm_fem.modes.mode import Mode, quality
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.pulses.refine import PulseRefinement
from qnm_fem.pulses.source import BEFORE, PulsedLight
from qnm_fem.pulses.transform import Signal
from qnm_fem.units import HBAR_EV_FS

# All are choices.
_LEAST_PEAK, _LEAST_SHARE = 1e-3, 1e-4
"""Of the whole field. A mode that has less of both is left in the remainder."""
_QUIET, _RUNG_DOWN = 1e-3, 1e-2
"""The default times end when the field is below the first share of its peak, and each mode that matters is
below the second of its own."""
_MATTERS = 1e-3
"""The least `share` of such a mode."""
_STEPS_PER_PERIOD, _STEPS_PER_DURATION = 16, 8
_MOST_TIMES = 8000
"""Beyond so many even steps, the default times do not follow the carrier to the end."""


@dataclass(frozen=True, eq=False)
class RingingMode:
    """A QNM with its term β_n(t) E_n of the field at the probe. A pair with m > 0 counts as one."""

    energy_ev: complex
    symmetry: Symmetry = field(repr=False)
    error_estimate: float
    """Of ω, relative to |ω|."""
    material_error: float
    """What the fits to measured data add to that. It is not computed in a lattice."""
    peak: float
    """The largest value of its envelope, over the peak of the incoming pulse."""
    share: float
    """Its part of ∫ |E|² dt at the probe, with half of its interference with all else. It has either sign."""
    mode: Mode | None = field(repr=False)
    """The normalised mode, with its field. A lattice has none."""
    signal: Signal = field(repr=False)
    analytic: ComplexArray = field(repr=False, default_factory=lambda: np.empty((0, 3), dtype=complex))
    """Its analytic signal at the times of the response."""
    pattern: ModePattern | None = field(repr=False, default=None)
    """In a lattice, its field up to a factor, for `plot_field`."""

    @property
    def electric(self) -> RealArray:
        return self.analytic.real

    @property
    def m(self) -> int | None:
        return self.symmetry.m

    @property
    def degeneracy(self) -> int:
        return self.symmetry.degeneracy

    @property
    def q(self) -> float:
        return quality(self.energy_ev)

    @property
    def q_error(self) -> float:
        return (self.error_estimate + self.material_error) * 2 * abs(self.q)

    @property
    def material_drift(self) -> float:
        """How far `material_error` may move its field, before that has decayed."""
        return self.peak * min(2 * abs(self.q) * self.material_error, 2) if self.material_error else 0.0

    @property
    def lifetime_fs(self) -> float:
        """In this time its energy falls to 1/e. Its field takes twice as long."""
        return -HBAR_EV_FS / (2 * self.energy_ev.imag) if self.energy_ev.imag < 0 else math.inf


def _overlap(a: Signal, b: Signal) -> float:
    """Re ∫ A*·B dt over all times: a sum within the window, and the closed form of the ringing after it."""
    transform = a.transform
    step = transform.pulse.duration_fs / 2
    times = np.arange(transform.window[0], transform.window[1], step)
    total, end = complex(np.vdot(a.at(times), b.at(times))) * step, times[-1:] + step / 2
    late_a, late_b = (
        [(x, residue * transform.of_pole(x, end)) for x, residue in each.sharp] for each in (a, b)
    )
    for first, left in late_a:
        for second, right in late_b:
            rate = complex(max(-second.imag - first.imag, 1e-15 * first.real), second.real - first.real)
            total += complex(np.vdot(left, right)) * HBAR_EV_FS / rate
    return float(total.real)


def ringing_modes(
    run: PulseRefinement, total: Signal, highest: float, frame: Frame | None
) -> list[RingingMode]:
    """The poles that stay from one level to the next. `highest` is the peak of the whole field."""
    source, found, whole = run.source, [], _overlap(total, total)
    for each in run.classes:
        fine, settled = each.solutions[-1], list(settled_poles(each.solutions))
        terms = {pole.energy: pole for pole in source.poles(fine, *source.at_probe)}
        modes = (
            [None] * len(settled)
            if source.resonator.lattice
            else excited_modes(each.solutions, source.resonator)
        )
        for (pair, error), mode in zip(settled, modes, strict=True):
            signal = Signal.of_term(source.transform, terms[pair.energy])
            peak = float(np.linalg.norm(signal.at(source.checks), axis=1).max())
            share = _overlap(signal, total) / whole
            if peak > _LEAST_PEAK * highest or abs(share) > _LEAST_SHARE:
                of_fits = errors_of(pair.energy, couplings(mode))[0] if mode else 0.0
                turned = frame.mode_out(mode) if frame and mode else mode
                pattern = None if mode else pattern_of(pair, error, fine.space, source.resonator)
                facts = pair.energy, each.formulation.symmetry, error, of_fits, peak, share
                found.append(RingingMode(*facts, turned, signal, pattern=pattern))
    return sorted(found, key=lambda mode: mode.energy_ev.real)


def times_until_quiet(source: PulsedLight, envelope: RealArray, modes: list[RingingMode]) -> RealArray:
    """From before the pulse until it has rung down. `envelope` is that of the field at the source's checks.

    The steps are even while they can follow the carrier, and else follow the envelope in ever longer steps.
    """
    pulse, checks = source.transform.pulse, source.checks
    loud = np.flatnonzero(envelope >= _QUIET * envelope.max())
    start = min(-BEFORE * pulse.duration_fs, checks[loud[0]] - pulse.duration_fs)
    ends = [BEFORE * pulse.duration_fs, checks[min(loud[-1] + 1, len(checks) - 1)]]
    ends += [
        pulse.duration_fs - 2 * x.lifetime_fs * math.log(_RUNG_DOWN) for x in modes if abs(x.share) > _MATTERS
    ]
    end = min(max(ends), checks[-1])
    step = min(pulse.period_fs / _STEPS_PER_PERIOD, pulse.duration_fs / _STEPS_PER_DURATION)
    if end - start <= _MOST_TIMES * step:
        return np.arange(start, end + step, step)
    half = _MOST_TIMES // 2
    early = start + max(step, -3 * start / half) * np.arange(half)
    if end - start <= _MOST_TIMES * (early[1] - start):
        return np.arange(start, end, early[1] - start)
    return np.append(early[:-1], np.geomspace(early[-1], end, half))
