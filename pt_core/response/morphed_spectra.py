"""Spectra and Purcell factors of deformed shapes by morph: to a tolerance, and with an error estimate."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from pt_core.method import Target
from pt_core.morph.driven_model import Predicted
from pt_core.response.anchors import MorphedResponse
from pt_core.response.modal_spectrum import MODAL_TOLERANCE, starting_point
from qnm_fem.diffraction.source import LatticeLight
from qnm_fem.diffraction.spectrum import LatticeSpectrum, lattice_result
from qnm_fem.driven.dipole_source import Emitter
from qnm_fem.driven.plane_wave import Frequencies, PlaneWave, energies_of
from qnm_fem.driven.plane_wave_source import Illumination
from qnm_fem.driven.source import Source
from qnm_fem.driven.spectrum import Spectrum, checked_light, spectrum_fields, wave_in
from qnm_fem.modes.frame import Frame
from qnm_fem.modes.mode import ModeSet
from qnm_fem.problem.resonator import Resonator

_NEAR_FIELD_SENSITIVITY = 3
"""d ln F / d ln size away from a resonance, taken as that of a near field, which falls as 1 / r³."""


def _route(run: Predicted) -> str:
    return "interpolated" if run.is_interpolated else "solved on the moved mesh"


@dataclass(frozen=True, eq=False)
class MorphedSpectrum:
    """Cross-sections in the square of the resonator's length unit, at each of `energy_ev`."""

    energy_ev: RealArray
    extinction: RealArray
    scattering: RealArray
    absorption: RealArray
    error_estimate: float
    """The largest error of any of the three, relative to its own peak among these energies."""
    converged: bool
    warnings: tuple[str, ...]
    material_error: float
    """What the fits to measured data may add to each cross-section, relative to the extinction's peak."""
    resonator: Resonator = field(repr=False)
    route: str
    """"interpolated", or "solved on the moved mesh" where no interpolated model was built."""


@dataclass(frozen=True, eq=False)
class MorphedLatticeSpectrum(LatticeSpectrum):
    """It lists no modes, and has no fields."""

    route: str


@dataclass(frozen=True, eq=False)
class MorphedPurcellFactor:
    """The power that a dipole emits, over that in its own medium alone. What is absorbed nearby counts."""

    energy_ev: RealArray
    total: RealArray
    error_estimate: float
    """Relative to the peak. It leaves out the error of fits to measured data."""
    converged: bool
    warnings: tuple[str, ...]
    resonator: Resonator = field(repr=False)
    route: str


class MorphedSpectra(MorphedResponse[Any]):
    """Predicts the spectra of deformed resonators, or the reflectance and transmittance of deformed lattices.

    It needs no modes, and takes from any that are given only their resonator and their settings. The other
    arguments are those of `modal_spectrum`. A sweep builds one model for all its targets. A lone target
    builds one that reaches somewhat beyond it, for later calls.
    """

    def __init__(
        self,
        resonator: ModeSet | Resonator,
        frequencies: Frequencies,
        wave: PlaneWave | None = None,
        *,
        tolerance: float = MODAL_TOLERANCE,
        **settings: Any,
    ) -> None:
        self.wave = checked_light(starting_point(resonator, settings)[0], wave)
        super().__init__(resonator, frequencies, tolerance, settings)

    def spectrum_of(self, target: Target) -> Any:
        """A `MorphedSpectrum`, or a `MorphedLatticeSpectrum`.

        The target is a shape, a resonator, parameters like {"rod.radius": 210}, or h(points, normals).
        """
        return self.predict(target)

    def light_in(self, frame: Frame | None) -> PlaneWave:
        return wave_in(frame, self.wave) if frame else self.wave

    def source_on(self, resonator: Resonator, light: PlaneWave, energies: RealArray) -> Source:
        if resonator.lattice:
            return LatticeLight(resonator, light, energies, len(self.energy_ev))
        return Illumination(resonator, light, energies)

    def result(self, run: Predicted, resonator: Resonator) -> MorphedSpectrum | MorphedLatticeSpectrum:
        if isinstance(run.source, LatticeLight):
            lattice = lattice_result(run, run.source).without_fields()
            values: dict[str, Any] = {x.name: getattr(lattice, x.name) for x in fields(lattice)}
            values["resonator"] = resonator
            return MorphedLatticeSpectrum(**values, route=_route(run))
        assert isinstance(run.source, Illumination)
        solved = Spectrum(**spectrum_fields(run, run.source))
        shared = {x.name: getattr(solved, x.name) for x in fields(MorphedSpectrum)[:-2]}
        return MorphedSpectrum(**shared, resonator=resonator, route=_route(run))


class MorphedPurcell(MorphedResponse[MorphedPurcellFactor]):
    """Predicts the Purcell factor of a dipole that stays where it is while the resonator is deformed.

    The arguments are those of `purcell_factor`, and the methods like those of `MorphedSpectra`.
    """

    def __init__(
        self,
        resonator: ModeSet | Resonator,
        position: Any,
        orientation: Any,
        frequencies: Frequencies,
        *,
        tolerance: float = MODAL_TOLERANCE,
        **settings: Any,
    ) -> None:
        emitter = Emitter(
            starting_point(resonator, settings)[0], position, orientation, energies_of(frequencies)
        )
        self.position, self.orientation = emitter.position, emitter.orientation
        super().__init__(resonator, frequencies, tolerance, settings)

    def purcell_of(self, target: Target) -> MorphedPurcellFactor:
        return self.predict(target)

    def light_in(self, frame: Frame | None) -> tuple[tuple[float, ...], ...]:
        dipole = self.position, self.orientation
        if frame:
            dipole = frame.points_in(self.position), frame.vectors_in(self.orientation)
        return tuple(tuple(x.tolist()) for x in dipole)

    def source_on(self, resonator: Resonator, light: Any, energies: RealArray) -> Source:
        return Emitter(resonator, light[0], light[1], energies)

    def result(self, run: Predicted, resonator: Resonator) -> MorphedPurcellFactor:
        total, rising = run.values[0], np.argsort(self.energy_ev)
        peak = np.abs(total).max()
        # A change of size moves each line as the opposite change of frequency would.
        slopes = np.abs(np.diff(total[rising])) / np.maximum(np.diff(np.log(self.energy_ev[rising])), 1e-12)
        sensitivity = _NEAR_FIELD_SENSITIVITY + slopes.max(initial=0) / peak
        error, converged, notes = run.verdict(float(run.errors.max() / peak), float(sensitivity))
        return MorphedPurcellFactor(
            self.energy_ev, total, error, converged, tuple(notes), resonator, _route(run)
        )
