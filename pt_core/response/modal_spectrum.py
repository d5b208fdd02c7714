"""The response to a plane wave as a sum over QNMs, and the smooth remainder that they leave out.

The scattered field is Σ β_n E_n, with β_n = ω B_n / (ω_n − ω) and B_n = ∫ E_n·Δε(ω_n) E_in dV in the bodies.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from pt_core.response.tilted_spectra import frame_of_start, spectrum_out, start_in
from qnm_fem.driven.plane_wave import Frequencies, PlaneWave, energies_of
from qnm_fem.driven.plane_wave_source import Illumination
from qnm_fem.driven.reduced_basis import excited_modes, solve_reduced
from qnm_fem.driven.refine import Refinement, request_for, settings_of
from qnm_fem.driven.spectrum import Spectrum, checked_light, spectrum_fields, wave_in
from qnm_fem.driven.total_field import TotalFieldDrive, cuts_a_wall
from qnm_fem.eigen.adjoints import with_adjoints
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.solved_field import solved
from qnm_fem.modes.frame import upright_mode
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.problem.resonator import Resonator
from qnm_fem.problem.rounding_errors import with_faces_joined
from qnm_fem.surface.surface_modes import with_partners
from qnm_fem.units import Frequency

MODAL_TOLERANCE = 1e-2
# Choices: so many energies, over a range wider by this factor, show where the nearest poles lie.
_FEWEST_ENERGIES = 12
_WIDENING = 1.002
# Two solves of one mode may differ by this many error estimates, and this much more. Generous choices,
# since a mode that is counted twice spoils the shares.
_ESTIMATES_APART = 3
_LEAST_SLACK = 1e-5


def _overlaps_of(mode: Mode, light: Illumination) -> ComplexArray:
    """With a bias, the wave excites the mode through its adjoint."""
    own, adjoint = _one_sided_overlaps(mode, light), mode.adjoint()
    return own if adjoint is mode else np.array([_one_sided_overlaps(adjoint, light)[0], own[1]])


def _one_sided_overlaps(mode: Mode, light: Illumination) -> ComplexArray:
    field = solved(mode.fields)
    if isinstance(field, FemField) and cuts_a_wall(field.space, mode.resonator):
        # No Δε describes a hole in a conductor.
        return TotalFieldDrive(light.resonator, light.wave, light.energies, field.space).overlaps(field)
    return light.overlaps(field.interior(mode.resonator), mode.energy_ev)


def overlaps(modes: Iterable[Mode], light: Illumination) -> ComplexArray:
    """B_n, and C_n = ∫ E_in*·Δε(ω_n) E_n dV, for `with_partners(modes)`: shape (2, energies, modes)."""
    parts = [_overlaps_of(mode, light) for mode in modes]
    return np.concatenate([np.empty((2, len(light.energies), 0), dtype=complex), *parts], axis=2)


def excitation(energies: RealArray, poles: ComplexArray, sources: ComplexArray) -> ComplexArray:
    """β_n = ω B_n / (ω_n − ω), shape (energies, modes)."""
    return energies[:, None] * sources / (poles - energies[:, None])


def pair_sums(modes: Sequence[Mode], values: RealArray) -> RealArray:
    """Add up the columns for `with_partners(modes)` into one for each mode."""
    return values @ np.repeat(np.eye(len(modes)), [mode.degeneracy for mode in modes], axis=0)


def same_resonance(mode: Mode, other: Mode) -> bool:
    """Whether two solves have found the same mode, or members of one multiplet."""
    own, others = mode.symmetry.solved_class, other.symmetry.solved_class
    # Mirrors part the members of a multiplet, so only the azimuthal classes tell resonances apart.
    if None not in (own.m, others.m) and own != others:
        return False
    if own.ky is not None and own.polarization != others.polarization:
        return False
    slack = _ESTIMATES_APART * ((mode.error_estimate or 0) + (other.error_estimate or 0)) + _LEAST_SLACK
    return abs(mode.energy_ev / other.energy_ev - 1) <= slack


def found_by(run: Refinement) -> list[Mode]:
    """The QNMs that a reduced solve has met."""
    found = [excited_modes(each.solutions, run.source.resonator) for each in run.classes]
    if any(material.is_gyrotropic for material in run.source.resonator.materials):
        found = [with_adjoints(modes, run.backend) for modes in found]
    return [mode for modes in found for mode in modes]


def completed(given: Sequence[Mode], found: Sequence[Mode]) -> tuple[Mode, ...]:
    """`given`, then those of `found` that are not among them."""
    extra = [mode for mode in found if not any(same_resonance(mode, other) for other in given)]
    return *given, *sorted(extra, key=lambda mode: mode.energy_ev.real)


def starting_point(
    modes: ModeSet | Resonator, settings: dict[str, Any]
) -> tuple[Resonator, tuple[Mode, ...], dict[str, Any]]:
    """The resonator, its known modes, and the settings with those of their search as defaults."""
    if isinstance(modes, Resonator):
        return with_faces_joined(modes)[0], (), settings
    if not isinstance(modes, ModeSet):
        raise InputError("modes must be a Resonator, or what find_modes or sphere_modes returns.")
    return modes.resonator, tuple(modes), settings_of(modes.request) | settings


def joints_of(modes: ModeSet | Resonator) -> list[str]:
    """The note on the faces that `starting_point` has joined. Modes carry their own."""
    return with_faces_joined(modes)[1] if isinstance(modes, Resonator) else []


def with_neighbours(energies: RealArray) -> RealArray:
    """`energies`, then more around them if they are too few to show where the poles lie."""
    if len(np.unique(energies)) >= _FEWEST_ENERGIES:
        return energies
    return np.concatenate(
        [energies, np.geomspace(energies.min() / _WIDENING, energies.max() * _WIDENING, _FEWEST_ENERGIES)]
    )


@dataclass(frozen=True, eq=False)
class ModalSpectrum(Spectrum):
    """A spectrum with the part that each mode plays in it. The totals include the remainder."""

    modes: tuple[Mode, ...] = field(repr=False)
    """The modes that were given, then the others that the wave excites."""

    @property
    def basis(self) -> tuple[Mode, ...]:
        """`modes`, each one with m > 0 followed by its partner."""
        return with_partners(self.modes)

    @cached_property
    def _overlaps(self) -> ComplexArray:
        upright = overlaps(map(upright_mode, self.modes), self.light)[:, : len(self.energy_ev)]
        return upright * np.array([self.phases, self.phases.conj()])[..., None]

    @cached_property
    def coefficients(self) -> ComplexArray:
        """β_n for a wave of unit amplitude, shape (energies, basis)."""
        return excitation(
            self.energy_ev, np.array([mode.energy_ev for mode in self.basis]), self._overlaps[0]
        )

    @cached_property
    def shares(self) -> RealArray:
        """Each mode's part of the extinction, (ω/nc) Im β_n C_n, of either sign: shape (energies, modes)."""
        to_area = self.light.to_area[: len(self.energy_ev), None]
        return pair_sums(self.modes, to_area * (self.coefficients * self._overlaps[1]).imag)

    @property
    def remainder(self) -> RealArray:
        """The part of the extinction that is due to all other modes."""
        return self.extinction - self.shares.sum(axis=1)

    def modal_field(self, frequency: Frequency, points: ArrayLike) -> ComplexArray:
        """Σ β_n E_n at points (..., 3): the scattered E without the remainder. `field` has all of it."""
        terms = zip(self.coefficients[self.index_of(frequency)], self.basis, strict=True)
        return sum(
            (beta * mode.electric(points) for beta, mode in terms if beta),
            np.zeros(np.shape(points), complex),
        )


def reduced_spectrum(
    modes: ModeSet | Resonator,
    frequencies: Frequencies,
    wave: PlaneWave | None,
    tolerance: float,
    settings: dict[str, Any],
    reversed_too: bool = False,
) -> ModalSpectrum:
    resonator, given, settings = starting_point(modes, settings)
    wave, energies = checked_light(resonator, wave), energies_of(frequencies)
    request = request_for(resonator, energies, tolerance, settings)
    if frame := frame_of_start(modes, request):
        own = start_in(frame, modes), energies, wave_in(frame, wave)
        return spectrum_out(frame, reduced_spectrum(*own, tolerance, settings, reversed_too), wave)
    light = Illumination(resonator, wave, with_neighbours(energies), reversed_too)
    run = Refinement(light, request, tolerance, solve_reduced, len(energies))
    spectrum = ModalSpectrum(**spectrum_fields(run, light), modes=completed(given, found_by(run)))
    return replace(spectrum, warnings=(*spectrum.warnings, *joints_of(modes)))


def modal_spectrum(
    modes: ModeSet | Resonator,
    frequencies: Frequencies,
    wave: PlaneWave | None = None,
    *,
    tolerance: float = MODAL_TOLERANCE,
    **settings: Any,
) -> ModalSpectrum:
    """The spectrum from a few factorisations, whose solutions give the excited QNMs and the remainder.

    The totals hold the tolerance whichever modes are given, or if only the resonator is. The arguments are
    otherwise those of `direct_spectrum`.
    """
    return reduced_spectrum(modes, frequencies, wave, tolerance, settings)
