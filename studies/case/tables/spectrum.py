"""The [spectrum] table: a plane wave, and the real frequencies at which it shines."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.driven.plane_wave import PlaneWave, checked_tolerance, unit_vector
from qnm_fem.problem.request import CHOICES
from qnm_fem.problem.resonator import Resonator
from studies.case.table import FrequencyPair, FrequencyText, Listed, Number, Table, Triple, one_of

MAX_FREQUENCIES = 20_000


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

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.range is None) == (self.at is None):
            raise InputError('range or at is needed, but not both: range = ["0.6 eV", "1.2 eV"].')
        if self.tolerance is not None:
            checked_tolerance(self.tolerance)
        self.wave()
        return self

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
        self.wave().index(resonator, np.array(self.energies_ev()))
        return self
