"""Run the [spectrum] of a lattice: at each angle, and for each shape of [deform]."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from geometry.errors import QnmError
from pt_core.response.morphed_spectra import MorphedSpectra
from qnm_fem.diffraction.spectrum import TOLERANCES, LatticeSpectrum, lattice_spectrum
from qnm_fem.driven.refine import settings_of
from studies.case.tables.deform import DeformTable
from studies.case.tables.spectrum import SpectrumTable
from studies.runtime import terminal
from studies.spectra.compute import raised, swept
from studies.storage.open_input import Input

METHODS = ("morph", "full-wave")
"""Those of [deform] that give the spectrum of a lattice."""


class Point(NamedTuple):
    parameters: dict[str, float]
    """Empty for the case's own shape."""
    angle: float | None
    spectrum: LatticeSpectrum
    method: str = "full-wave"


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
    tolerance = table.tolerance or TOLERANCES[table.method]
    deform = case.get(DeformTable)
    grid, asked = (deform.points(), deform.methods) if deform else ([], [])
    methods = [name for name in dict.fromkeys(asked) if name in METHODS] or ["full-wave"]
    if skipped := [name for name in asked if name not in METHODS]:
        result.notes.append(
            f"deform.methods: {', '.join(skipped)} gives no spectrum of a lattice."
            + (' Each shape is solved anew. For many, "morph" is faster.' if "morph" not in methods else "")
        )
    angles: list[Any] = table.angles or [None]
    waves = list(zip(angles, table.waves(), strict=True))
    jobs: list[Any] = [({}, "full-wave", index) for index in range(len(waves))]
    jobs += [(shape, name, index) for shape in grid for name in methods for index in range(len(waves))]

    @lru_cache(maxsize=1)
    def morphed(index: int) -> Iterator[Any]:
        theory = MorphedSpectra(
            case.resonator, table.energies_ev(), waves[index][1], tolerance=tolerance, **settings
        )
        return swept(theory, grid)

    # One angle at a time, so that only one model is in memory. The points are then put back in order.
    order = sorted(range(len(jobs)), key=lambda i: (bool(jobs[i][0]), jobs[i][2]))
    found: dict[int, Point] = {}
    for number in terminal.progress(order, "spectra", len(jobs)) if jobs[1:] else order:
        parameters, name, index = jobs[number]
        angle, wave = waves[index]
        try:
            if name == "morph":
                spectrum = raised(next(morphed(index)))
            else:
                resonator = case.resonator.with_parameters(parameters) if parameters else case.resonator
                spectrum = lattice_spectrum(
                    resonator, table.energies_ev(), wave, method=table.method, tolerance=tolerance, **settings
                )
        except QnmError as error:
            named = type(error)(f"{name_of(parameters, angle) or 'spectrum'}: {error}")
            if not found:
                raise named from None
            result.failures.append(named)
        else:
            # A map would otherwise keep the fields of all its angles.
            found[number] = Point(parameters, angle, spectrum.without_fields() if found else spectrum, name)
    result.points = [found[number] for number in sorted(found)]
    return result
