"""What walls mean for a result: the error of a surface impedance, and the infinite Q of a closed cavity."""

from collections.abc import Iterable
from dataclasses import replace

from qnm_fem.fem.space import Space
from qnm_fem.fields.fem_field import FemField
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.problem.closed_cavity import has_infinite_q
from qnm_fem.surface.impedance_error import ImpedanceError, impedance_note


def _with_real_energy(mode: Mode, field: FemField) -> Mode:
    energy = complex(mode.energy_ev.real)
    return replace(
        mode, energy_ev=energy, fields=replace(field, energy_ev=energy), q_error=None, q_at_least=None
    )


def _with_error(mode: Mode, error: float) -> Mode:
    q_error = mode.q_error
    if q_error is not None and mode.energy_ev.imag:
        q_error += error * abs(mode.energy_ev / mode.energy_ev.imag)
    return replace(mode, error_estimate=(mode.error_estimate or 0) + error, q_error=q_error)


def impedance_errors(modes: Iterable[Mode]) -> list[float]:
    """What surface impedances add to the error of each ω, relative to |ω|."""
    walls: dict[Space, ImpedanceError] = {}
    errors = []
    for mode in modes:
        if isinstance(field := mode.fields, FemField) and field.space.sheets:
            if field.space not in walls:
                walls[field.space] = ImpedanceError(mode.resonator, field.space)
            errors.append(walls[field.space].of_mode(field))
        else:
            errors.append(0.0)
    return errors


def with_wall_errors(found: ModeSet) -> ModeSet:
    """With the error of each surface impedance in the estimates, and a note that names it."""
    resonator, modes, errors = found.resonator, list(found), impedance_errors(found)
    notes: list[str] = []
    for i, (mode, error) in enumerate(zip(found, errors, strict=True)):
        if not isinstance(field := mode.fields, FemField):
            continue
        if has_infinite_q(resonator):
            modes[i] = _with_real_energy(mode, field)
        elif field.space.sheets:
            modes[i] = _with_error(mode, error)
            notes = notes or impedance_note(resonator, field.space.walls, mode.energy_ev.real)
    worst = max(errors, default=0.0)
    if is_too_rough := worst > found.request.tolerance:
        notes.append(
            f"The surface impedance may move a mode by {worst:.1e}, above the tolerance: the metal is thin, "
            'sharp or strongly curved beside its skin depth. Round it, or set skin = "meshed".'
        )
    converged = found.converged and not is_too_rough
    return replace(found, modes=tuple(modes), converged=converged, warnings=(*found.warnings, *notes))
