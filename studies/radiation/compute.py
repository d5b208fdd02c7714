"""Split the power of a case's modes, of its plane wave and of its emitter into channels."""

import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from geometry.errors import InputError
from pt_core.response.modal_spectrum import modal_spectrum
from pt_core.response.purcell import purcell_factor
from qnm_fem.driven.dipole_source import Emitter
from qnm_fem.driven.refine import settings_of
from qnm_fem.driven.spectrum import direct_spectrum
from qnm_fem.emission.compute import check_radiates, radiation_of
from qnm_fem.emission.result import Radiation
from qnm_fem.modes.mode import Mode
from studies.case.model import Case
from studies.case.tables.radiation import RadiationTable
from studies.case.tables.spectrum import SpectrumTable
from studies.runtime import terminal
from studies.storage.open_input import Input

log = logging.getLogger("studies")


class ModeLoss(NamedTuple):
    number: int
    mode: Mode
    radiation: Radiation | None
    """None if the mode has no loss to split."""


class Driven(NamedTuple):
    """A plane wave or an emitter, by rising energy."""

    points: list[Radiation]
    unit: str

    @property
    def peak(self) -> Radiation:
        return max(self.points, key=lambda point: point.total)


@dataclass
class Result:
    case: Case
    table: RadiationTable
    losses: list[ModeLoss] | None = None
    driven: dict[str, Driven] = field(default_factory=dict)
    """Under "wave" and "emitter"."""
    converged: bool = True
    warnings: list[str] = field(default_factory=list)


def _sources(case: Case, table: RadiationTable) -> list[str]:
    """By default the modes, and the emitter or else the wave."""
    spectrum = None if case.resonator.lattice else case.get(SpectrumTable)
    given = {"modes": case.solve, "wave": spectrum, "emitter": spectrum and spectrum.emitter}
    needs = {"modes": "[solve]", "wave": "[spectrum], and no lattice", "emitter": "an emitter in [spectrum]"}
    for name in table.sources or ():
        if not given[name]:
            raise InputError(f'radiation.sources has "{name}", which needs {needs[name]}.')
    usual = [name for name in ("modes", "emitter" if given["emitter"] else "wave") if given[name]]
    if not usual:
        raise InputError("Nothing radiates. Add [solve] for modes, or [spectrum] for a wave or an emitter.")
    return list(dict.fromkeys(table.sources or usual))


def compute(job: Input, table: RadiationTable) -> Result:
    """All input is checked before the first solve."""
    case, spectrum = job.case, job.case.get(SpectrumTable)
    sources = _sources(case, table)
    energies = spectrum.energies_ev() if spectrum and sources != ["modes"] else case.request.range_ev
    check_radiates(case.resonator, energies[0], case.request.ky if "modes" in sources else None)
    if spectrum and spectrum.emitter and "emitter" in sources:
        try:
            Emitter(
                case.resonator, spectrum.emitter.position, spectrum.emitter.orientation, np.array(energies)
            )
        except InputError as error:
            raise InputError(f"spectrum.emitter.{error}") from None
    if "modes" in sources:
        job.refit()
    result = Result(job.case, table)
    for name in sources:
        if name == "modes":
            _add_modes(result, job)
        elif spectrum:
            _add_driven(result, name, spectrum)
    result.warnings = list(dict.fromkeys(result.warnings))
    return result


def _add_modes(result: Result, job: Input) -> None:
    modes, result.losses = job.modes, []
    result.converged &= modes.converged
    result.warnings += modes.warnings
    for number, mode in enumerate(terminal.progress(modes, "far fields", len(modes))):
        radiation = None if mode.bound or mode.q_at_least or mode.q == np.inf else radiation_of(mode)
        result.losses.append(ModeLoss(number, mode, radiation))
        result.warnings += [f"mode {number}: {text}" for text in (radiation.warnings if radiation else ())]


def _add_driven(result: Result, name: str, table: SpectrumTable) -> None:
    case, energies = result.case, np.unique(table.energies_ev())
    options: dict[str, Any] = settings_of(case.solve) if case.solve else {}
    options |= table.model_dump(
        include={"model", "symmetry", "backend", "assembly", "tolerance"}, exclude_none=True
    )
    log.info("the %s", name)
    source: Any
    if name == "emitter" and table.emitter:
        dipole = table.emitter.position, table.emitter.orientation
        source = purcell_factor(case.resonator, *dipole, energies, **options)
        peak = source.total.argmax()
    else:
        solve = direct_spectrum if table.method == "direct" else modal_spectrum
        source = solve(case.resonator, energies, table.wave(), **options)
        peak = source.extinction.argmax()
    even = np.linspace(0, len(energies) - 1, min(result.table.points, len(energies))).round().astype(int)
    picked = energies[np.union1d(even, peak) if len(even) > 1 else [peak]]
    points = [radiation_of(source, float(x)) for x in terminal.progress(picked, "far fields", len(picked))]
    result.driven[name] = Driven(points, table.unit)
    result.converged &= source.converged
    worst = max(points, key=lambda point: abs(point.balance - 1))
    result.warnings += [
        *source.warnings,
        *(f"{name} at {worst.energy_ev:.6g} eV: {x}" for x in worst.warnings),
    ]
