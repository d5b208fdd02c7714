"""From a response F(ω) at even steps to the analytic signal A(t) = ∫ G(ω) F(ω) exp(−iωt) dω of a pulse.

The field is Re A, and its envelope is |A|. The terms r / (ω − ω_n) of the sharp poles are integrated in
closed form, however long they ring. What they leave is smooth, so the trapezoidal rule is exact for it in a
window of time, and outside that window it has died. Times are in fs from the pulse's arrival.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import wofz

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.fem.space import batches
from qnm_fem.pulses.pulse import Pulse
from qnm_fem.units import HBAR_EV_FS

# All are choices.
_WIDTHS = 7
"""The sum runs so many standard deviations from the pulse's centre, where G has fallen to 2e-11."""
_WINDOW = (-0.25, 0.5)
"""In periods of the trapezoidal rule. The last quarter of the period shows whether the signal has died."""
_SHARP = 6
"""In steps. A pole farther from the real axis decays to exp(−6π) = 7e-9 within the window."""
_STENCIL = 7
"""The samples through which a polynomial continues a pole's strength to the pole."""
_LEAST_LOSS = 1e-15
"""Of Re ω. Rounding may leave a pole with none, or with gain."""
_ENTRIES_AT_ONCE = 1_000_000  # bounds the memory, and changes no result


class Pole(NamedTuple):
    """The term strengths(ω) @ fields / (ω − energy) of a response. Its strengths are smooth."""

    energy: complex
    strengths: ComplexArray
    """Shape (energies, channels)."""
    fields: ComplexArray
    """Shape (channels, values)."""


class Transform:
    def __init__(self, pulse: Pulse, band: tuple[float, float], count: int) -> None:
        """About `count` energies fill the band. They are odd multiples of half a step, as are their twins."""
        self.pulse, self.step = pulse, (band[1] - band[0]) / count
        first, last = (math.floor(end / self.step) for end in band)
        self.energies = (np.arange(first, last + 1) + 0.5) * self.step
        low, high = (round((pulse.center_ev + x * _WIDTHS * pulse.width_ev) / self.step) for x in (-1, 1))
        self.nodes = (np.arange(low, high) + 0.5) * self.step
        self.weights = pulse.spectrum(self.nodes) * self.step
        self.period = 2 * math.pi * HBAR_EV_FS / self.step
        self.window = _WINDOW[0] * self.period, _WINDOW[1] * self.period

    def extended(self, samples: ComplexArray, first: int = 0, last: int | None = None) -> ComplexArray:
        """At `nodes`, with F(−ω) = F(ω)*. It is constant above the band, and linear across zero."""
        energies, samples = self.energies[first:last], samples[first:last]
        sizes = np.abs(self.nodes)
        values = samples[
            np.clip(np.rint((sizes - energies[0]) / self.step).astype(int), 0, len(energies) - 1)
        ]
        slopes = np.sign(self.nodes) * np.minimum(sizes / energies[0], 1)
        return values.real + 1j * slopes[:, None] * values.imag

    def beyond_band(self, samples: ComplexArray) -> float:
        """The error of `extended`, from how it changes where the band is cut shorter."""
        width = round(self.pulse.width_ev / self.step)
        first = min(width, math.ceil(self.energies[0] / self.step))
        change = self.extended(samples) - self.extended(samples, first, -width)
        sizes = np.abs(self.nodes)
        outside = (sizes < self.energies[0] - self.step / 2) | (sizes > self.energies[-1] + self.step / 2)
        return float(self.weights[outside] @ np.linalg.norm(change[outside], axis=1))

    def periodic(self, samples: ComplexArray, times: RealArray) -> ComplexArray:
        """The trapezoidal rule, shape (times, values)."""
        terms = self.weights[:, None] * self.extended(samples)
        signal = np.zeros((len(times), samples.shape[1]), dtype=complex)
        for part in batches(np.arange(len(times)), _ENTRIES_AT_ONCE // len(self.nodes) + 1):
            signal[part] = np.exp(-1j * np.outer(times[part], self.nodes / HBAR_EV_FS)) @ terms
        return signal

    def of_smooth(self, samples: ComplexArray, times: RealArray) -> ComplexArray:
        signal = np.zeros((len(times), samples.shape[1]), dtype=complex)
        inside = (self.window[0] <= times) & (times <= self.window[1])
        signal[inside] = self.periodic(samples, times[inside])
        return signal

    def undied(self, samples: ComplexArray) -> float:
        """The size of the signal outside the window, which is also about what wraps around into it."""
        times = np.arange(self.window[1], self.window[0] + self.period, self.pulse.duration_fs)
        return float(np.linalg.norm(self.periodic(samples, times), axis=1).max())

    def of_pole(self, energy: complex, times: RealArray) -> ComplexArray:
        """∫ G exp(−iωt) / (ω − ω_n) dω. After the pulse it is −2πi G(ω_n) exp(−iω_n t)."""
        pulse, energy = self.pulse, complex(energy.real, min(energy.imag, -_LEAST_LOSS * abs(energy.real)))
        detuning, u = (energy - pulse.center_ev) / pulse.width_ev, times / pulse.duration_fs
        z = -(detuning + 1j * u) / math.sqrt(2)
        # Faddeeva's function overflows below the real axis, where w(z) = 2 exp(−z²) − w(−z).
        sign = np.where(z.imag < 0, -1, 1)
        values = sign * np.exp(-(u**2) / 2 - 1j * pulse.center_ev * times / HBAR_EV_FS) * wofz(sign * z)
        values[sign < 0] += 2 * np.exp(-(detuning**2) / 2 - 1j * energy * times[sign < 0] / HBAR_EV_FS)
        return -1j * math.sqrt(math.pi / 2) / pulse.width_ev * values

    def is_sharp(self, pole: Pole) -> bool:
        return -pole.energy.imag < _SHARP * self.step

    def residue(self, pole: Pole) -> ComplexArray:
        """Of a sharp pole. That of one outside the band is taken at the band's end."""
        near = np.argsort(np.abs(self.energies - pole.energy.real))[:_STENCIL]
        place = np.clip(pole.energy.real, self.energies[0], self.energies[-1]) + 1j * pole.energy.imag
        powers = np.vander((self.energies[near] - place) / self.step, increasing=True)
        return np.linalg.solve(powers, pole.strengths[near])[0] @ pole.fields


class Signal:
    """Of a response with samples (energies, values), and those of its poles that are known."""

    def __init__(self, transform: Transform, samples: ComplexArray, poles: Sequence[Pole] = ()) -> None:
        self.transform, energies = transform, transform.energies[:, None]
        self.sharp = [(x.energy, transform.residue(x)) for x in poles if transform.is_sharp(x)]
        self.smooth = samples.copy()
        for energy, residue in self.sharp:
            # The twin at −ω* keeps F(−ω) = F(ω)*.
            self.smooth -= residue / (energies - energy) - residue.conj() / (energies + energy.conjugate())

    @classmethod
    def of_term(cls, transform: Transform, pole: Pole) -> "Signal":
        """That of one pole's term alone."""
        return cls(
            transform, pole.strengths @ pole.fields / (transform.energies[:, None] - pole.energy), [pole]
        )

    def at(self, times: RealArray) -> ComplexArray:
        """Shape (times, values)."""
        signal = self.transform.of_smooth(self.smooth, times)
        for energy, residue in self.sharp:
            signal += np.outer(self.transform.of_pole(energy, times), residue)
            signal -= np.outer(self.transform.of_pole(-energy.conjugate(), times), residue.conj())
        return signal
