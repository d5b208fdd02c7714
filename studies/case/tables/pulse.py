"""The [pulse] table: a pulsed plane wave, and the place and the times at which its field is wanted."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.driven.plane_wave import PlaneWave, checked_tolerance
from qnm_fem.problem.request import CHOICES, whole
from qnm_fem.problem.resonator import Resonator
from qnm_fem.pulses.pulse import MAX_TIMES, PULSE_TOLERANCE, Probe, Pulse, check_pulse, times_of
from studies.case.keys import brief, spelled_keys
from studies.case.table import FrequencyText, Number, Table, Triple, as_list, one_of

_SPAN = ("from", "to", "points")


def _time_text(value: Any, name: str) -> str:
    """A checked time. In a case file only zero may go without a unit."""
    if value == 0 and not isinstance(value, bool):
        return "0 fs"
    if not isinstance(value, str):
        raise InputError(f'{name} is {brief(value)}, which has no unit. Write it in quotes, as "4 fs".')
    units.time_fs(value, name)
    return value


def _read_times(raw: Any) -> Any:
    if not isinstance(raw, Mapping):
        return None if raw is None else [_time_text(time, "times") for time in as_list(raw)]
    keys = spelled_keys(raw, _SPAN, "a range of times", _SPAN)
    ends = {end: _time_text(keys[end], f"times.{end}") for end in _SPAN[:2]}
    return ends | {"points": whole("times.points", keys["points"], 2, MAX_TIMES)}


class PulseTable(Table):
    title: ClassVar[str] = "[pulse]"

    center: FrequencyText
    duration: Annotated[str, BeforeValidator(lambda value: _time_text(value, "duration"))]
    probe: Triple = [0.0, 0.0, 0.0]
    times: Annotated[Any, BeforeValidator(_read_times)] = None
    direction: Triple = [0.0, 0.0, -1.0]
    polarization: Any = [1.0, 0.0, 0.0]
    tolerance: Number = PULSE_TOLERANCE
    model: Annotated[str, one_of(*CHOICES["model"])] | None = None
    symmetry: Annotated[str, one_of(*CHOICES["symmetry"])] | None = None
    backend: Annotated[str, one_of(*CHOICES["backend"])] | None = None
    assembly: Annotated[str, one_of(*CHOICES["assembly"])] | None = None

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        checked_tolerance(self.tolerance)
        self.pulse(), self.wave(), self.times_fs()
        return self

    def pulse(self) -> Pulse:
        return Pulse(self.center, self.duration)

    def wave(self) -> PlaneWave:
        return PlaneWave(self.direction, self.polarization)

    def times_fs(self) -> list[float] | None:
        if isinstance(self.times, Mapping):
            first, last = times_of([self.times["from"], self.times["to"]])
            return np.linspace(first, last, self.times["points"]).tolist()
        return None if self.times is None else times_of(self.times).tolist()

    @property
    def unit(self) -> str:
        """The unit in which the user gave the frequency."""
        return units.split_frequency(self.center)[1]

    def energies_ev(self) -> list[float]:
        return list(self.pulse().band(self.tolerance))

    def checked(self, resonator: Resonator) -> Self:
        check_pulse(resonator, self.pulse(), self.wave(), Probe.at(resonator, self.probe), self.tolerance)
        return self
