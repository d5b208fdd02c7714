"""Run the [spectrum] of a lattice: at each angle, and for each shape of [deform]."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from geometry.errors import QnmError
from qnm_fem.diffraction.spectrum import LatticeSpectrum, lattice_spectrum
from qnm_fem.driven.refine import settings_of
from studies.case.tables.deform import DeformTable
from studies.case.tables.spectrum import SpectrumTable
from studies.runtime import terminal
from studies.storage.open_input import Input


class Point(NamedTuple):
    parameters: dict[str, float]
    """Empty for the case's own shape."""
    angle: float | None
    spectrum: LatticeSpectrum


@dataclass
class Result:
    table: SpectrumTable
    points: list[Point] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[QnmError] = field(default_factory=list)

    @property
    def spectrum(self) -> LatticeSpectrum:
        """Of the case's own shape, at the first angle."""
        return self.points[0].spectrum

    @property
    def converged(self) -> bool:
        return all(point.spectrum.converged for point in self.points)

    @property
    def warnings(self) -> list[str]:
        own = self.spectrum.warnings
        others = [
            f"{name_of(x.parameters, x.angle)}: {text}"
            for x in self.points[1:]
            for text in x.spectrum.warnings
            if text not in own
        ]
        return [*self.notes, *own, *others]


def name_of(parameters: dict[str, float], angle: float | None) -> str:
    named = parameters | ({} if angle is None else {"angle": angle})
    return ", ".join(f"{key} = {value:g}" for key, value in named.items())


def compute(job: Input, table: SpectrumTable) -> Result:
    """A later angle or shape that fails loses none of the others."""
    case, result = job.case, Result(table)
    settings: dict[str, Any] = settings_of(case.solve) if case.solve else {}
    settings |= table.model_dump(include={"model", "symmetry", "backend", "assembly"}, exclude_none=True)
    settings |= {"method": table.method, "tolerance": table.tolerance}
    deform = case.get(DeformTable)
    if deform and set(deform.methods) != {"full-wave"}:
        result.notes.append("deform.methods: the spectrum of a lattice is solved anew for each shape.")
    angles: list[Any] = table.angles or [None]
    shapes: list[dict[str, float]] = [{}, *(deform.points() if deform else ())]
    waves = list(zip(angles, table.waves(), strict=True))
    jobs = [(shape, *wave) for shape in shapes for wave in waves]
    for parameters, angle, wave in terminal.progress(jobs, "spectra", len(jobs)) if jobs[1:] else jobs:
        try:
            resonator = case.resonator.with_parameters(parameters) if parameters else case.resonator
            spectrum = lattice_spectrum(resonator, table.energies_ev(), wave, **settings)
        except QnmError as error:
            named = type(error)(f"{name_of(parameters, angle) or 'spectrum'}: {error}")
            if not result.points:
                raise named from None
            result.failures.append(named)
        else:
            # A map would otherwise keep the fields of all its angles.
            result.points.append(
                Point(parameters, angle, spectrum.without_fields() if result.points else spectrum)
            )
    return result
