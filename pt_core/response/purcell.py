"""The Purcell factor of a point dipole, mode by mode and in all."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from pt_core.response.modal_spectrum import (
    MODAL_TOLERANCE,
    completed,
    excitation,
    found_by,
    joints_of,
    pair_sums,
    starting_point,
    with_neighbours,
)
from pt_core.response.tilted_spectra import frame_of_start, start_in
from qnm_fem.driven.dipole_source import Emitter
from qnm_fem.driven.plane_wave import Frequencies, energies_of
from qnm_fem.driven.reduced_basis import solve_reduced
from qnm_fem.driven.refine import Refinement, request_for
from qnm_fem.material_errors.of_modes import couplings, errors_of
from qnm_fem.material_errors.of_spectra import misfit_at
from qnm_fem.modes.frame import Frame
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.problem.resonator import Resonator
from qnm_fem.surface.surface_modes import with_partners

_SMOOTH_SENSITIVITY = 3
"""d ln F / d ln size away from a resonance, taken as that of a near field, which falls as 1 / r³."""


@dataclass(frozen=True, eq=False)
class Purcell:
    """The power that a dipole emits, over that in its own medium alone. What is absorbed nearby counts."""

    energy_ev: RealArray
    total: RealArray
    modes: tuple[Mode, ...] = field(repr=False)
    """The modes that were given, then the others that the dipole excites."""
    shares: RealArray = field(repr=False)
    """Each mode's part of the total, shape (energies, modes). It may be negative."""
    error_estimate: float
    """Of the total, relative to its peak."""
    converged: bool
    warnings: tuple[str, ...]
    material_error: float = 0.0
    """What the fits to measured data may add to the total, relative to its peak."""
    refinement: Refinement | None = field(default=None, repr=False)
    """The solves, from which `radiation_of` takes the dipole's field."""
    frame: Frame | None = field(default=None, repr=False)
    """Of a lone turned body. `refinement` is then that of the upright one."""

    @property
    def remainder(self) -> RealArray:
        """The part that is due to all other modes."""
        return self.total - self.shares.sum(axis=1)


def purcell_shares(
    modes: Sequence[Mode], position: Any, orientation: Any, frequencies: Frequencies
) -> RealArray:
    """Im[ω (E_n·u)² / (ω_n − ω)] · 6π / (n (ω/c)³), shape (energies, modes). Nothing is solved."""
    energies, basis = energies_of(frequencies), with_partners(modes)
    if not basis:
        return np.empty((len(energies), 0))
    emitter = Emitter(basis[0].resonator, position, orientation, energies)
    along = np.array([mode.electric(emitter.position) @ emitter.orientation for mode in basis])
    left = np.array([mode.adjoint().electric(emitter.position) @ emitter.orientation for mode in basis])
    fields = excitation(energies, np.array([mode.energy_ev for mode in basis]), left) * along
    return pair_sums(modes, fields.imag / emitter.in_bulk[:, None])


def purcell_factor(
    modes: ModeSet | Resonator,
    position: Any,
    orientation: Any,
    frequencies: Frequencies,
    *,
    tolerance: float = MODAL_TOLERANCE,
    **settings: Any,
) -> Purcell:
    """The shares of the modes, and the total from a few solves with the dipole as the source.

    The other arguments are those of `modal_spectrum`.
    """
    resonator, given, settings = starting_point(modes, settings)
    energies = energies_of(frequencies)
    request = request_for(resonator, energies, tolerance, settings)
    emitter = Emitter(resonator, position, orientation, with_neighbours(energies))
    if frame := frame_of_start(modes, request):
        dipole = frame.points_in(emitter.position), frame.vectors_in(emitter.orientation)
        upright = purcell_factor(start_in(frame, modes), *dipole, energies, tolerance=tolerance, **settings)
        return replace(upright, modes=tuple(map(frame.mode_out, upright.modes)), frame=frame)
    known = purcell_shares(given, position, orientation, energies)
    run = Refinement(emitter, request, tolerance, solve_reduced, len(energies))
    every = completed(given, found_by(run))
    shares = np.hstack([known, purcell_shares(every[len(given) :], position, orientation, energies)])
    peak = np.abs(run.values).max()
    sensitivity = _SMOOTH_SENSITIVITY + (np.abs(shares) @ [abs(mode.q) for mode in every]).max() / peak
    error, converged, notes = run.verdict(float(run.errors.max() / peak), float(sensitivity))
    material = float(_material_error(resonator, every, shares, run.values[0], energies).max() / peak)
    return Purcell(
        energies, run.values[0], every, shares, error, converged, (*notes, *joints_of(modes)), material, run
    )


def _material_error(
    resonator: Resonator, modes: Sequence[Mode], shares: RealArray, total: RealArray, energies: RealArray
) -> RealArray:
    """Each line moves by its mode's material error. The rest changes in proportion to ε."""
    change = np.zeros(len(energies))
    if not (measured := [x for x in resonator.materials if x.misfit]):
        return change
    for mode, share in zip(modes, shares.T, strict=True):
        shift = errors_of(mode.energy_ev, couplings(mode))[0] * abs(mode.energy_ev)
        # A share is the imaginary part of A / (ω_n − ω), so its peak gives about |A|.
        distance = np.abs(mode.energy_ev - energies)
        change += shift * np.abs(share * distance).max() / distance**2
    of_eps = np.zeros(len(energies))
    for material in measured:
        misfit = misfit_at(material, energies)
        of_eps = np.maximum(of_eps, misfit / np.abs(material.principal(energies)).min(axis=1))
    return change + of_eps * np.abs(total - shares.sum(axis=1))
