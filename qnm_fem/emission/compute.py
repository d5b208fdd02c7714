"""Split the power of a mode, of a scatterer under a plane wave, or of a dipole into its channels."""

from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.driven.background_field import Incident
from qnm_fem.driven.dipole_source import Emitter
from qnm_fem.driven.field import fields_at, lit_interior
from qnm_fem.driven.plane_wave import index_among
from qnm_fem.driven.refine import Refinement
from qnm_fem.driven.spectrum import Spectrum
from qnm_fem.driven.total_field import Cutoff, needs_total_field
from qnm_fem.emission.channels import Channels, Part, channels_of_cell
from qnm_fem.emission.guided import slab_modes
from qnm_fem.emission.result import Radiation
from qnm_fem.fem.wall_terms import WallRule
from qnm_fem.fields.body_quadrature import interior_in
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.layer_waves import DOWN, UP, Layers
from qnm_fem.fields.open_orders import has_plane_orders
from qnm_fem.fields.solved_field import solved
from qnm_fem.fields.source_grids import Block
from qnm_fem.modes.frame import frame_of_mode, upright_mode
from qnm_fem.modes.mode import Mode
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.problem.resonator import Resonator

_CHECKED_ANGLES = np.radians(np.arange(10, 91, 10))
"""The cones whose powers two refinements are compared in."""


def radiation_of(source: Any, frequency: units.Frequency | None = None) -> Radiation:
    """The far field and the channels of loss of a `Mode`, or of a `Spectrum` or a `Purcell` at a frequency.

    The frequency must be one of those that were solved, and may be left out if there is only one.
    """
    with one_blas_thread():
        if isinstance(source, Mode):
            if frequency is not None:
                raise InputError("frequency is that of the mode itself. Leave it out.")
            return _of_mode(source)
        run = getattr(source, "refinement", None)
        if not isinstance(run, Refinement) or run.source.resonator.lattice:
            raise InputError(
                "source must be one mode, or the result of direct_spectrum, modal_spectrum or "
                "purcell_factor. The spectrum of a lattice lists its orders itself."
            )
        if frequency is None and len(source.energy_ev) > 1:
            raise InputError("frequency is missing. Give one of those in the source's energy_ev.")
        return _of_driven(source, run, 0 if frequency is None else index_among(source.energy_ev, frequency))


def check_radiates(resonator: Resonator, energy: float, ky: float | None = None) -> None:
    """Refuse, before any solve, a resonator whose power cannot be followed."""
    if resonator.scene.endless:
        raise InputError(
            "An endless body has modes of its own, which are not computed, so the loss cannot be split. "
            "Leave endless out, or give a sheet as a layer."
        )
    if resonator.lattice:
        is_open = len(resonator.lattice) + resonator.scene.is_planar < 3
        if is_open and not has_plane_orders(resonator):
            raise InputError(
                "Only a level grating or metasurface between isotropic media radiates into plane waves. "
                "The loss of a chain cannot be split."
            )
        return
    if ky:
        raise InputError("With ky a wire radiates into a cone, whose power is not computed. Leave ky out.")
    layers = Layers.of(resonator, complex(energy))
    for side in (UP, DOWN):
        if layers.clear[side]:
            layers.index(side)


def _of_mode(mode: Mode) -> Radiation:
    frame, own = frame_of_mode(mode), upright_mode(mode)
    field, energy, resonator = solved(own.fields), mode.energy_ev, own.resonator
    if mode.kind != "qnm" or energy.real <= 0:
        raise InputError("Only a QNM with a positive frequency has a loss to split.")
    if mode.bound or mode.q_at_least or not energy.imag < 0:
        raise InputError("This mode has no loss that can be told from its error, so there is none to split.")
    check_radiates(resonator, energy.real, mode.symmetry.ky)
    if isinstance(field, FemField) and (resonator.lattice or field.space.is_closed):
        part = Part(field, interior_in(field.space, field.vector, resonator, field.turned, energy))
        fluxes = channels_of_cell(part)
    else:
        layers, part = Layers.of(resonator, complex(energy.real)), Part(field, field.interior(resonator))
        if not isinstance(field, FemField) and (layers.radiates_into_loss(UP) or not layers.clear[UP]):
            raise InputError("What a background absorbs of an exact mode is not computed. Use find_modes.")
        fluxes = Channels([part], energy, layers, slab_modes(layers), frame).fluxes()
    # 1/Q is the power over ω times the energy.
    scale = 1 / (energy.real * resonator.wavenumber_per_ev * _stored_energy(part, energy))
    return Radiation("mode", energy.real, 1 / mode.q, mode.q_error or 0.0, mode.resonator, fluxes, scale)


def _stored_energy(part: Part, energy: complex) -> float:
    """Half the norm, which is 1, and what the bodies store beyond it where E is not in phase throughout.

    The norm has no conjugate, so it misses that part. It is large only if other modes overlap this one.
    """
    field, interior = part.field, part.interior
    left = right = interior.electric
    if isinstance(field, FemField) and field.left is not None:
        left = interior_in(field.space, field.left, interior.resonator, field.turned, energy).electric
    laws = [material.eps_law for material in interior.resonator.materials]
    slopes = [
        np.trace(x.tensor(energy.real) + energy.real * x.tensor_slope(energy.real)).real / 3 for x in laws
    ]
    weights = interior.weights * np.abs(slopes)[interior.bodies]
    squares = [weights @ (np.abs(x) ** 2).sum(axis=1) for x in (left, right)]
    return float(0.5 + np.sqrt(np.prod(squares)) - abs(weights @ (left * right).sum(axis=1)))


def _of_driven(source: Any, run: Refinement, index: int) -> Radiation:
    resonator, energy, frame = run.source.resonator, float(source.energy_ev[index]), source.frame
    check_radiates(resonator, energy)
    layers = Layers.of(resonator, complex(energy))
    modes, kind = slab_modes(layers), "plane wave" if isinstance(source, Spectrum) else "dipole"
    if isinstance(emitter := run.source, Emitter):
        incident, phase, dipoles = None, 1.0, [_dipole(emitter)]
        total, scale = source.total[index], 1 / (layers.wavenumber.real * emitter.in_bulk[index])
    else:
        incident = Incident.of(resonator, source.light.wave, source.energy_ev[[index]])
        phase, dipoles = source.phases[index], []
        total, scale = source.extinction[index], 1 / source.light.index[index]
    coarse, fine = (
        Channels(
            [_lit(x, incident) for x in fields_at(run, level, index)],
            energy,
            layers,
            modes,
            frame,
            dipoles,
            phase,
        )
        for level in (0, 1)
    )
    # The total's own error holds that of a reduced basis, and the orders m that were left out.
    change = max(scale * np.abs(_powers(fine) - _powers(coarse)).max(), run.errors[0, index])
    change /= max(abs(total), 1e-300)
    return Radiation(
        kind,
        energy,
        float(total),
        float(change),
        frame.resonator if frame else resonator,
        fine.fluxes(),
        float(scale),
    )


def _dipole(emitter: Emitter) -> Block:
    x, y, z = (emitter.position - emitter.resonator.scene.center * (1, 1, 0))[:, None]
    return Block(x, y, z, emitter.orientation.reshape(1, 1, 1, 3).astype(complex))


def _lit(field: FemField, incident: Incident | None) -> Part:
    """A dipole's solution is the total field, and that under a wave lacks some or all of the wave."""
    if incident is None:
        return Part(field, field.interior(field.resonator))
    if not needs_total_field(field.space, field.resonator):
        return Part(field, lit_interior(field, incident))
    space, cutoff = field.space, Cutoff(field.space, field.resonator)

    def wave(x: RealArray) -> ComplexArray:
        parts = incident.in_class(space.formulation, space.mesh.domain.center, np.concatenate(x))
        return parts[field.turned].reshape(*x.shape[:2], 3)

    def carried(cells: IntArray, local: RealArray, x: RealArray) -> ComplexArray:
        return cutoff.at(cells, local)[..., None] * wave(x)

    def excess(rule: WallRule) -> ComplexArray:
        return np.cross(cutoff.gradient(rule.facets.cells, rule.jacobian), wave(rule.x))

    return Part(field, lit_interior(field, incident), carried, excess)


def _powers(channels: Channels) -> RealArray:
    outflow = channels.outflow
    cones = [side.within(angle) for side in outflow.half_spaces.values() for angle in _CHECKED_ANGLES]
    return np.array([*cones, outflow.launched.sum(), *channels.meshed_heat])
