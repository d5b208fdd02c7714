"""The cross-sections of a resonator under a plane wave, by a solve at each frequency."""

import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.driven.background_field import Incident
from qnm_fem.driven.direct import solve_each
from qnm_fem.driven.field import DrivenField, fields_at
from qnm_fem.driven.plane_wave import Frequencies, PlaneWave, energies_of, index_among
from qnm_fem.driven.plane_wave_source import Illumination
from qnm_fem.driven.refine import HowSolved, Refinement, request_for
from qnm_fem.material_errors.of_spectra import relative_misfit
from qnm_fem.models.tilt import frame_for
from qnm_fem.modes.frame import Frame
from qnm_fem.problem.resonator import Resonator
from qnm_fem.problem.rounding_errors import with_faces_joined

DIRECT_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Spectrum(HowSolved):
    """Cross-sections in the square of the resonator's length unit, at each of `energy_ev`."""

    energy_ev: RealArray
    extinction: RealArray
    scattering: RealArray
    absorption: RealArray
    error_estimate: float
    """The largest error of any of the three, relative to its own peak among these energies."""
    converged: bool
    warnings: tuple[str, ...]
    wave: PlaneWave
    resonator: Resonator = field(repr=False)
    light: Illumination = field(repr=False)
    refinement: Refinement = field(repr=False)

    @property
    def frame(self) -> Frame | None:
        """Of a lone turned body. `light` and `refinement` are then those of the upright one."""
        return self.light.frame

    @cached_property
    def phases(self) -> ComplexArray:
        """The wave's phase factor at the origin of `frame`, for each energy."""
        path = self.frame.offset @ self.wave.direction if self.frame else 0.0
        index = self.light.index[: len(self.energy_ev)]
        return np.exp(1j * index * self.energy_ev * self.resonator.wavenumber_per_ev * path)

    @cached_property
    def material_error(self) -> float:
        """What the fits to measured data may add to each cross-section, relative to the extinction's peak."""
        changes = relative_misfit(self.resonator, self.energy_ev) * self.refinement.values[4]
        return float(changes.max() / max(np.abs(self.extinction).max(), 1e-300))

    def index_of(self, frequency: units.Frequency) -> int:
        """Where a frequency stands in `energy_ev`."""
        return index_among(self.energy_ev, frequency)

    def field(self, frequency: units.Frequency) -> DrivenField:
        """The field at one of the spectrum's frequencies."""
        index = self.index_of(frequency)
        coarse, fine = (fields_at(self.refinement, level, index) for level in (0, 1))
        incident = Incident.of(self.light.resonator, self.light.wave, self.energy_ev[[index]])
        return DrivenField(
            float(self.energy_ev[index]), incident, fine, coarse, self.frame, self.phases[index]
        )


def checked_light(resonator: Resonator, wave: PlaneWave | None) -> PlaneWave:
    if not isinstance(resonator, Resonator):
        raise InputError(
            "resonator must be a Resonator, such as Resonator(Sphere(200), Material(eps=12.96))."
        )
    if not isinstance(wave, PlaneWave | None):
        raise InputError("wave must be a PlaneWave, such as PlaneWave((0, 0, -1), (1, 0, 0)).")
    return wave or PlaneWave()


Spectra = TypeVar("Spectra", bound=Spectrum)


def wave_in(frame: Frame, wave: PlaneWave) -> PlaneWave:
    return PlaneWave(*(frame.vectors_in(np.array(x)).tolist() for x in (wave.direction, wave.polarization)))


def turned_out(frame: Frame, spectrum: Spectra, wave: PlaneWave) -> Spectra:
    """The spectrum of an upright body under `wave_in`, as that of the turned body under `wave`."""
    warnings = tuple(dict.fromkeys([*frame.resonator.notes, *spectrum.warnings]))
    light = copy.copy(spectrum.light)
    light.frame = frame
    return replace(spectrum, resonator=frame.resonator, wave=wave, warnings=warnings, light=light)


def spectrum_fields(run: Refinement, light: Illumination) -> dict[str, Any]:
    """The fields of a `Spectrum`."""
    resonator, wave, values = light.resonator, light.wave, run.values[:3]
    energies = light.energies[: values.shape[1]]
    error = float((run.errors[:3].max(axis=1) / np.maximum(np.abs(values).max(axis=1), 1e-300)).max())
    error, converged, notes = run.verdict(error, float(run.values[4].max() / max(values[0].max(), 1e-300)))
    damping = wave.index(resonator, energies).imag * energies * resonator.wavenumber_per_ev
    if (loss := -np.expm1(-4 * damping.max() * resonator.scene.size)) > run.tolerance:
        place = (
            "the bodies' centre" if resonator.background.is_uniform else "the first interface that it meets"
        )
        notes.append(
            f"The medium of the incoming wave absorbs {loss:.1%} of it across the bodies. "
            f"Cross-sections refer to its intensity at {place}."
        )
    entries = energies, *values, error, converged, tuple(notes), wave, resonator, light, run
    return dict(zip((each.name for each in fields(Spectrum)), entries, strict=True))


def direct_spectrum(
    resonator: Resonator,
    frequencies: Frequencies,
    wave: PlaneWave | None = None,
    *,
    tolerance: float = DIRECT_TOLERANCE,
    **settings: Any,
) -> Spectrum:
    """Solve at each frequency. The default wave comes from above, with E along x.

    The settings are `model`, `symmetry`, `backend`, `assembly` and `numerics`, as in a `Request`.
    A missed tolerance raises nothing: `converged` is False, and `warnings` say why.
    """
    wave, energies = checked_light(resonator, wave), energies_of(frequencies)
    request = request_for(resonator, energies, tolerance, settings)
    if frame := frame_for(resonator, request):
        upright = direct_spectrum(
            frame.upright, energies, wave_in(frame, wave), tolerance=tolerance, **settings
        )
        return turned_out(frame, upright, wave)
    resonator, joints = with_faces_joined(resonator)
    light = Illumination(resonator, wave, energies)
    spectrum = Spectrum(**spectrum_fields(Refinement(light, request, tolerance, solve_each), light))
    return replace(spectrum, warnings=(*spectrum.warnings, *joints))
