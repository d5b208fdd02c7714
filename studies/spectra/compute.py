"""Run what the [spectrum] and [deform] tables of a case ask for."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from geometry.errors import InputError, QnmError
from pt_core.response.anchors import MorphedResponse
from pt_core.response.deformed_spectra import DeformedSpectra, DeformedSpectrum
from pt_core.response.modal_spectrum import MODAL_TOLERANCE, modal_spectrum
from pt_core.response.morphed_spectra import (
    MorphedPurcell,
    MorphedPurcellFactor,
    MorphedSpectra,
    MorphedSpectrum,
)
from pt_core.response.purcell import Purcell, purcell_factor
from qnm_fem.driven.dipole_source import Emitter
from qnm_fem.driven.refine import request_for, settings_of
from qnm_fem.driven.spectrum import DIRECT_TOLERANCE, Spectrum, direct_spectrum
from qnm_fem.modes.mode import ModeSet
from qnm_fem.problem.resonator import Resonator
from studies.case.tables.deform import DeformTable
from studies.case.tables.spectrum import SpectrumTable
from studies.runtime import terminal
from studies.storage.open_input import Input

log = logging.getLogger("studies")
METHODS = ("first-order", "morph", "full-wave")
"""Those of [deform] that give a spectrum."""
MOST_WARNINGS, SHOWN_WARNINGS = 12, 10
"""Of the shapes. A longer list is cut to the second number, so that it fits on a screen."""


class Shape(NamedTuple):
    parameters: dict[str, float]
    method: str
    spectrum: Spectrum | DeformedSpectrum | MorphedSpectrum
    purcell: Purcell | MorphedPurcellFactor | None = None

    @property
    def name(self) -> str:
        return shape_name(self.method, self.parameters)

    @property
    def remainder(self) -> str | None:
        """What stood in for the modes outside the basis of Eq. (4)."""
        return self.spectrum.remainder if isinstance(self.spectrum, DeformedSpectrum) else None


def shape_name(method: str, parameters: dict[str, float]) -> str:
    return f"{method} at " + ", ".join(f"{key} = {value:g}" for key, value in parameters.items())


@dataclass
class Result:
    table: SpectrumTable
    spectrum: Spectrum
    given: int
    """How many of the listed modes come from [solve]. The spectrum has found the others itself."""
    notes: list[str]
    purcell: Purcell | None = None
    shapes: list[Shape] = field(default_factory=list)
    failures: list[QnmError] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        parts = [self.spectrum, self.purcell, *(x for s in self.shapes for x in (s.spectrum, s.purcell))]
        return all(part.converged for part in parts if part and not isinstance(part, DeformedSpectrum))

    @property
    def warnings(self) -> list[str]:
        own = self.spectrum.warnings
        others = [f"{x.name}: {text}" for x in self.shapes for text in x.spectrum.warnings if text not in own]
        others += [
            f"{x.name}: emitter: {text}"
            for x in self.shapes
            if x.purcell
            for text in x.purcell.warnings
            if text not in (*own, *x.spectrum.warnings)
        ]
        if len(others) > MOST_WARNINGS:
            hidden = len(others) - SHOWN_WARNINGS
            others = others[:SHOWN_WARNINGS]
            others.append(f"There are {hidden} more warnings, which --json lists for each shape.")
        emitted = [f"emitter: {x}" for x in self.purcell.warnings if x not in own] if self.purcell else []
        return [*self.notes, *own, *emitted, *others]


@contextmanager
def _about(place: str) -> Iterator[None]:
    try:
        yield
    except QnmError as error:
        raise type(error)(f"{place}{error}") from None


def swept(theory: MorphedResponse[Any], targets: Sequence[Any]) -> Iterator[Any]:
    """The result for each target, or the error that it raised. The sweep goes on after one."""
    results = theory.sweep(targets)
    for index in range(len(targets)):
        try:
            yield next(results)
        except QnmError as error:
            results = theory.sweep(targets[index + 1 :])
            yield error


def raised(result: Any) -> Any:
    if isinstance(result, QnmError):
        raise result
    return result


def _methods(deform: DeformTable | None, notes: list[str]) -> list[str]:
    if deform is None:
        return []
    methods = [name for name in dict.fromkeys(deform.methods) if name in METHODS] or ["first-order"]
    if skipped := [name for name in deform.methods if name not in METHODS]:
        notes.append(
            f"deform.methods: {', '.join(skipped)} gives no spectrum. Using {' and '.join(methods)}."
        )
    return methods


def compute(job: Input, table: SpectrumTable) -> Result:
    """All input is checked before the first solve. A shape that fails loses none of the others."""
    case = job.case
    energies = np.array(table.energies_ev())
    wave = table.wave()
    deform = case.get(DeformTable)
    settings: dict[str, Any] = settings_of(case.solve) if case.solve else {}
    settings |= table.model_dump(include={"model", "symmetry", "backend", "assembly"}, exclude_none=True)
    tolerance = table.tolerance or (DIRECT_TOLERANCE if table.method == "direct" else MODAL_TOLERANCE)
    notes: list[str] = []
    methods = _methods(deform, notes)
    grid = deform.points() if deform else []
    with _about("spectrum: "):
        request_for(case.resonator, energies, tolerance, settings)
    if table.emitter:
        with _about("spectrum.emitter."):
            Emitter(case.resonator, table.emitter.position, table.emitter.orientation, energies)
    if predicted := "first-order" in methods:
        if table.remainder != "full" and case.solve is None:
            raise InputError(
                f'spectrum.remainder is "{table.remainder}", which needs the modes of [solve]. Add it.'
            )
        for parameters in grid:
            with _about(f"{shape_name('first-order', parameters)}: "):
                DeformedSpectra.check(
                    case.resonator, case.resonator.with_parameters(parameters), energies, table.remainder
                )

    start: ModeSet | Resonator = case.resonator
    if case.solve and (table.method == "modes" or predicted):
        start = job.modes
        notes += [f"[solve]: {warning}" for warning in start.warnings]
    elif predicted:
        log.info("With no [solve], first-order lacks the modes that are dark until the shape changes.")
    options = settings | {"tolerance": tolerance}
    solve = direct_spectrum if table.method == "direct" else modal_spectrum
    theory = (
        DeformedSpectra(start, energies, wave, remainder=table.remainder, **options) if predicted else None
    )
    if table.method == "direct":
        spectrum = direct_spectrum(case.resonator, energies, wave, **options)
    else:
        spectrum = (theory and theory.undeformed) or modal_spectrum(start, energies, wave, **options)
    if theory and not theory.undeformed:
        miss = np.abs(theory.spectrum_of(case.resonator).extinction - spectrum.extinction).max()
        miss /= max(spectrum.extinction.max(), np.finfo(float).tiny)
        if miss > MODAL_TOLERANCE:
            notes.append(
                f'With remainder = "{table.remainder}", first-order is off by {miss:.0%} of the peak even '
                'for the undeformed shape. Lower min_q and widen the window of [solve], or use "full".'
            )
    result = Result(table, spectrum, len(start) if isinstance(start, ModeSet) else 0, notes)

    of_dipole = options | {"tolerance": table.tolerance or MODAL_TOLERANCE}
    dipole = (table.emitter.position, table.emitter.orientation) if table.emitter else None
    morphed = (
        swept(MorphedSpectra(case.resonator, energies, wave, **options), grid) if "morph" in methods else None
    )
    emitted = (
        swept(MorphedPurcell(case.resonator, *dipole, energies, **of_dipole), grid)
        if morphed and dipole
        else None
    )

    def shape_by(name: str, parameters: dict[str, float]) -> Shape:
        target = case.resonator.with_parameters(parameters)
        if theory and name == "first-order":
            return Shape(parameters, name, theory.spectrum_of(target))
        if morphed and name == "morph":
            factor = next(emitted) if emitted else None
            shape = Shape(parameters, name, raised(next(morphed)))
        else:
            shape = Shape(parameters, name, solve(target, energies, wave, **options))
        try:
            if dipole and name != "morph":
                factor = purcell_factor(target, *dipole, energies, **of_dipole)
            return shape._replace(purcell=raised(factor)) if dipole else shape
        except QnmError as error:
            notes.append(f"{shape.name}: there is no Purcell factor. {error}")
            return shape

    for parameters in terminal.progress(grid, "shapes", len(grid)) if grid else ():
        for name in methods:
            try:
                with _about(f"{shape_name(name, parameters)}: "):
                    result.shapes.append(shape_by(name, parameters))
            except QnmError as error:
                result.failures.append(error)
    if dipole:
        log.info("the emitter")
        try:
            with _about("spectrum.emitter: "):
                result.purcell = purcell_factor(start, *dipole, energies, **of_dipole)
        except QnmError as error:
            result.failures.append(error)
    return result
