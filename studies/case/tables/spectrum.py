"""The [spectrum] table: a plane wave, and the real frequencies at which it shines."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.diffraction.incidence import check_lit
from qnm_fem.driven.plane_wave import PlaneWave, checked_tolerance, unit_vector
from qnm_fem.problem.request import CHOICES
from qnm_fem.problem.resonator import Resonator
from studies.case.table import FrequencyPair, FrequencyText, Listed, Number, Table, Triple, one_of
from studies.case.tables.grid import read_grid

MAX_FREQUENCIES, MAX_ANGLES = 20_000, 1000


def _read_angles(raw: Any) -> Any:
    return None if raw is None else read_grid({"angles": raw}).get("angles", raw)


class EmitterTable(Table):
    title: ClassVar[str] = "an emitter"

    position: Triple
    orientation: Triple

    @model_validator(mode="after")
    def _points_somewhere(self) -> Self:
        unit_vector("orientation", np.array(self.orientation))
        return self


class SpectrumTable(Table):
    title: ClassVar[str] = "[spectrum]"

    range: FrequencyPair | None = None
    at: Listed[FrequencyText] | None = None
    points: Annotated[int, Field(ge=2, le=MAX_FREQUENCIES)] = 200
    direction: Triple = [0.0, 0.0, -1.0]
    polarization: Any = [1.0, 0.0, 0.0]
    method: Annotated[str, one_of("modes", "direct")] = "modes"
    tolerance: Number | None = None
    remainder: Annotated[str, one_of("full", "zero-frequency", "none")] = "full"
    emitter: EmitterTable | None = None
    model: Annotated[str, one_of(*CHOICES["model"])] | None = None
    symmetry: Annotated[str, one_of(*CHOICES["symmetry"])] | None = None
    backend: Annotated[str, one_of(*CHOICES["backend"])] | None = None
    assembly: Annotated[str, one_of(*CHOICES["assembly"])] | None = None

    angles: Annotated[list[Number] | None, BeforeValidator(_read_angles)] = None
    """Of a lattice: angles of incidence in degrees, in the plane and on the side of `direction`."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.range is None) == (self.at is None):
            raise InputError('range or at is needed, but not both: range = ["0.6 eV", "1.2 eV"].')
        if self.tolerance is not None:
            checked_tolerance(self.tolerance)
        self.waves()
        return self

    def waves(self) -> list[PlaneWave]:
        """One for each of `angles`, or else `wave` alone."""
        wave = self.wave()
        if self.angles is None:
            return [wave]
        if not isinstance(self.polarization, str):
            raise InputError('angles needs polarization = "s" or "p", which turns with the wave.')
        if len(self.angles) > MAX_ANGLES or not all(abs(angle) < 90 for angle in self.angles):
            raise InputError(f"angles must be at most {MAX_ANGLES:,} angles between −90 and 90 degrees.")
        x, y, z = wave.direction
        heading = np.array([x, y, 0.0]) / np.hypot(x, y) if x or y else np.eye(3)[0]
        s, waves = np.cross((0, 0, 1), heading), []
        for angle in np.radians(self.angles):
            direction = np.sin(angle) * heading + (0, 0, np.cos(angle) * (1 if z > 0 else -1))
            waves.append(
                PlaneWave(
                    direction, s if self.polarization.strip().lower() == "s" else np.cross(direction, s)
                )
            )
        return waves

    def wave(self) -> PlaneWave:
        return PlaneWave(self.direction, self.polarization)

    @property
    def unit(self) -> str:
        """The unit in which the user gave frequencies."""
        return units.split_frequency((self.at or self.range or [])[0])[1]

    def energies_ev(self) -> list[float]:
        """Those of `at`, or rising through `range` in even steps of its own unit."""
        if self.at is not None:
            return [units.energy_ev(frequency) for frequency in self.at]
        low, high = units.energy_range(self.range)
        if self.unit in units.WAVELENGTH_METRES:
            return (1 / np.linspace(1 / low, 1 / high, self.points)).tolist()
        return np.linspace(low, high, self.points).tolist()

    def checked(self, resonator: Resonator) -> Self:
        energies = np.array(self.energies_ev())
        if not resonator.lattice:
            if self.angles is not None:
                raise InputError("angles needs a lattice. For a finite resonator, give direction.")
            self.wave().index(resonator, energies)
        elif self.emitter:
            raise InputError("emitter is one dipole, which breaks the period of a lattice. Leave it out.")
        else:
            for wave in self.waves():
                check_lit(resonator, wave, energies)
        return self
