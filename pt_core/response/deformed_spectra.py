"""Eq. (4): the spectrum of a deformed resonator from the modes of the undeformed one.

H0 β = ω (1 + H) β + ω (B + S), with H of Eq. (2b), B_n = ∫ E_n·Δε(ω_n) E_in dV over the undeformed bodies,
and S_n = ∮ E_n(outside)·h Δε(ω_n) E_in dS. The extinction is (ω/nc) Im Σ β_n (C_n + D_n), where C and D are
B and S with E_in* for E_in, and D takes E_n inside.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Self, cast

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError, suggestion
from pt_core.first_order.coupled_modes import FirstOrder
from pt_core.first_order.deformation import Deformation
from pt_core.first_order.matrices import coupling, overlap
from pt_core.method import Target
from pt_core.response import remainder as remainders
from pt_core.response.modal_spectrum import (
    MODAL_TOLERANCE,
    ModalSpectrum,
    completed,
    excitation,
    found_by,
    overlaps,
    reduced_spectrum,
    same_resonance,
    starting_point,
)
from pt_core.response.tilted_spectra import SpectraInOwnAxes, frame_of_start, start_in
from qnm_fem.driven.plane_wave import Frequencies, PlaneWave, energies_of
from qnm_fem.driven.plane_wave_source import Illumination
from qnm_fem.driven.refine import SETTINGS
from qnm_fem.driven.spectrum import checked_light, wave_in
from qnm_fem.fem.space import batches
from qnm_fem.materials.kinds import have_scalar_response
from qnm_fem.models.choice import model_of
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.surface.wall_fields import refuse_walls

_NO_WALLS = 'Its source is the incident field on both sides of each surface. Use "morph" or "full-wave".'
NO_ESTIMATE = (
    "Eq. (4) has no error estimate, and has been seen to err by a third of the peak. "
    'For a spectrum with an estimate, use the method "morph" (in Python, MorphedSpectra).'
)
REMAINDERS = ("full", "zero-frequency", "none")
# All of these are choices.
_INSET = 1e-6  # of the scene's size, so that a body that rests on an interface does not cross it
_ABSORBING = 0.01  # the largest Im ε of a displaced medium that is neglected
_NEGATIVE = 0.02  # warn if the extinction falls below zero by this share of its peak
_SPIKE = 0.01  # of a line's half width: poles that differ by more leave a spike
_ENTRIES_AT_ONCE = 1_000_000  # bounds the memory
# The wave's orders m die out a little beyond those in which it is strong.
_ORDER_FACTOR = 1.3
_SPARE_ORDERS = 4


@dataclass(frozen=True, eq=False)
class DeformedSpectrum:
    """Cross-sections in the square of the length unit.

    Eq. (4) has no estimate of its error, which may be a third of the peak. `MorphedSpectra` has one.
    """

    energy_ev: RealArray
    extinction: RealArray
    scattering: RealArray | None
    absorption: RealArray | None
    """These two are None if a body absorbs: Eq. (4) does not split the extinction."""
    coefficients: ComplexArray = field(repr=False)
    """β, shape (energies, modes): for `DeformedSpectra.basis`, then for their twins."""
    resonator: Resonator = field(repr=False)
    warnings: tuple[str, ...]
    remainder: str = "full"
    """What stood in for the modes outside the basis. Only "zero-frequency" is the paper's."""

    @property
    def error_estimate(self) -> None:
        """There is none."""
        return None

    def __repr__(self) -> str:
        return f"<The spectrum at {len(self.energy_ev)} frequencies by Eq. (4). {NO_ESTIMATE}>"


class DeformedSpectra:
    """Predicts the spectra of deformed resonators, each without a solve, and with no error estimate.

    `remainder` says what stands in for the modes that are not in the basis:
    "none"; "zero-frequency", the electrostatic field, as in the paper; or "full", all of them, from
    `modal_spectrum`. Only "full" is exact at h = 0 and to first order in h. It also adds the excited QNMs
    that `modes` lacks, so a resonator will do for `modes`. The other arguments are those of `modal_spectrum`.
    """

    def __init__(
        self,
        modes: ModeSet | Resonator,
        frequencies: Frequencies,
        wave: PlaneWave | None = None,
        *,
        remainder: str = "full",
        tolerance: float = MODAL_TOLERANCE,
        **settings: Any,
    ) -> None:
        if remainder not in REMAINDERS:
            raise InputError(f'remainder cannot be "{remainder}". {suggestion(str(remainder), REMAINDERS)}')
        resonator, basis, settings = starting_point(modes, settings)
        self.remainder, self.energy_ev = remainder, energies_of(frequencies)
        self.check(resonator, resonator, self.energy_ev, remainder)
        self.undeformed: ModalSpectrum | None = None
        """With the full remainder, the spectrum at h = 0."""
        if remainder == "full":
            if isinstance(modes, ModeSet):
                # The solved fields are sampled at the points of the modes, so both need the same symmetry.
                settings |= {"model": model_of(modes).name, "symmetry": modes.request.symmetry}
            self.undeformed = reduced_spectrum(
                modes, self.energy_ev, wave, tolerance, settings, reversed_too=True
            )
            self.light, run = self.undeformed.light, self.undeformed.refinement
            if not isinstance(modes, ModeSet):
                modes = ModeSet(
                    (), resonator, run.plan.request, run.plan.model.name, run.backend.name, run.unknowns
                )
            if not modes.is_exact:
                modes = replace(modes, modes=_consistent(basis, found_by(run)))
        elif isinstance(modes, ModeSet):
            self.light = Illumination(resonator, checked_light(resonator, wave), self.energy_ev)
        else:
            raise InputError(f'remainder "{remainder}" needs modes. Solve for them, or use "full".')
        if not modes:
            raise InputError(
                "Eq. (4) has no basis, since no mode was given and none lies near these frequencies. "
                'Solve for the nearest modes, or use "morph".'
            )
        self._theory, self._backend = FirstOrder(modes), settings.get("backend", "auto")
        refuse_walls("Eq. (4)", _NO_WALLS, resonator, self._theory.sampler.walls)
        self.basis = self._theory.sampler.modes
        """The modes, each one with m > 0 followed by its partner."""
        sources = overlaps(modes, self.light)[:, : len(self.energy_ev)]
        paired = np.array([mode.energy_ev.real != 0 for mode in self.basis])
        self._sources = np.concatenate([sources, sources[::-1, :, paired].conj()], axis=2)
        self._drives: dict[int | None, remainders.SurfaceDrive] = {}

    @wraps(__init__, assigned=())  # type: ignore[misc]  # so that `help` shows its arguments
    def __new__(cls, modes: Any = None, frequencies: Any = (), wave: Any = None, **named: Any) -> Self:
        """A lone turned body gets the theory of the upright one, under a turned wave."""
        if isinstance(modes, ModeSet | Resonator):
            settings = {name: named[name] for name in SETTINGS if name in named}
            # Only the settings decide on the frame, so any frequency will do.
            if frame := frame_of_start(modes, Request(near=1.0, **settings)):
                wave = checked_light(frame.resonator, wave)
                upright = cls(start_in(frame, modes), frequencies, wave_in(frame, wave), **named)
                return cast(Self, SpectraInOwnAxes(frame, wave, upright))
        return super().__new__(cls)

    @staticmethod
    def check(base: Resonator, target: Resonator, energies: RealArray, remainder: str = "full") -> None:
        """Refuse, before any solve, a pair of resonators that Eq. (4) does not join."""
        FirstOrder.check(base, target)
        refuse_walls("Eq. (4)", _NO_WALLS, base)
        if not have_scalar_response(base.materials):
            raise InputError(
                "Eq. (4) is derived for μ = 1, and for poles and losses that are isotropic. "
                'Use "morph" or "full-wave".'
            )
        if base.scene.interfaces != target.scene.interfaces:
            raise InputError(
                'Moving a layer changes the incident field, which Eq. (4) keeps. Use "morph" or "full-wave".'
            )
        for resonator in (base, target):
            for name, body in resonator.bodies.items():
                ends = body.shape.bounds[:, 2] + np.array([_INSET, -_INSET]) * resonator.scene.size
                bottom, top = resonator.scene.slab_at(ends)
                if any(
                    x.susceptibility(energies).imag.max() > _ABSORBING
                    for x in resonator.materials[top : bottom + 1]
                ):
                    raise InputError(
                        f'Body "{name}" displaces a medium that absorbs, which Eq. (4) leaves out. '
                        'Use "morph" or "full-wave".'
                    )
                if top != bottom and remainder == "zero-frequency":
                    raise InputError(f'Body "{name}" crosses an interface. Use remainder = "full".')

    def spectrum_of(self, target: Target) -> DeformedSpectrum:
        """The target is a shape, a resonator, parameters like {"rod.radius": 210}, or h(points, normals)."""
        change, energies = self._deformation(target), self.energy_ev
        modes, weights = self._theory.samples(change), change.surface.weights * change.h
        b, c = self._sources
        poles = modes.energies_ev
        plain = np.array([excitation(energies, poles, source) for source in (b, c)])
        drive = self._drive(change, plain)
        # Only the full remainder comes with its own Δε(ω).
        left = modes.outside[0] if self.undeformed else modes.contrast(modes.outside[0])
        s = drive.forward_weights @ overlap(drive.forward, weights, left)
        d = drive.backward_weights @ overlap(drive.backward, weights, modes.polarization)

        metric, beta = np.eye(len(poles)) + coupling(modes, change.h), np.empty_like(b)
        for part in batches(np.arange(len(energies)), _ENTRIES_AT_ONCE // len(poles) ** 2 + 1):
            omega = energies[part, None, None]
            matrices, drives = np.diag(poles) - omega * metric, omega * (b + s)[part, :, None]
            beta[part] = np.linalg.solve(matrices, drives)[..., 0]
        amplitude, to_area = (beta * (c + d)).sum(axis=1), self.light.to_area[: len(energies)]
        if self.undeformed:
            direct = drive.backward_weights @ overlap(drive.backward, weights, drive.forward)
            amplitude += (direct * drive.forward_weights).sum(axis=1) - (plain[0] * c).sum(axis=1)
            amplitude += 1j * self.undeformed.extinction / to_area
        extinction = to_area * amplitude.imag

        notes = [*change.warnings, *(self.undeformed.warnings if self.undeformed else ())]
        if extinction.min() < -_NEGATIVE * extinction.max():
            where = energies[extinction.argmin()]
            notes.append(
                f"The extinction is negative at {where:.4g} eV, so there this shape is beyond Eq. (4)."
            )
        lossy = not all(body.material.is_lossless for body in change.resonator.bodies.values())
        scattering, absorption = (None, None) if lossy else (extinction.copy(), np.zeros(len(energies)))
        return DeformedSpectrum(
            energies, extinction, scattering, absorption, beta, change.resonator, tuple(notes), self.remainder
        )

    def _deformation(self, target: Target) -> Deformation:
        """With enough meridians for the products of the modes and the wave."""
        resolved = self._theory.resolved(target)
        if isinstance(resolved, Resonator):
            self.check(self.light.resonator, resolved, self.energy_ev, self.remainder)
        change = self._theory.deformation(resolved)
        if not change.sampler.is_revolved:
            return change
        strong, last = self.light.orders()
        classes = self.undeformed.refinement.classes if self.undeformed else []
        orders = [mode.m or 0 for mode in self.basis] + [each.formulation.m or 0 for each in classes]
        needed = 2 * max(*orders, int(min(_ORDER_FACTOR * strong + _SPARE_ORDERS, last))) + 1
        if change.keeps_m:
            meridian = change.h[: len(change.h) // change.surface.copies]
            return replace(change, h=np.tile(meridian, needed), azimuths=needed)
        return (
            change if (change.azimuths or 0) >= 2 * needed else self._theory.deformation(resolved, 2 * needed)
        )

    def _drive(self, change: Deformation, plain: ComplexArray) -> remainders.SurfaceDrive:
        if change.azimuths not in self._drives:
            if self.undeformed:
                solutions = [each.solutions[-1] for each in self.undeformed.refinement.classes]
                drive = remainders.all_but_the_modes(
                    self.light, solutions, self._theory.samples(change), plain
                )
            elif self.remainder == "zero-frequency":
                drive = remainders.with_zero_frequency(self.light, change, self._backend)
            else:
                drive = remainders.incident_alone(self.light, change.surface)
            self._drives[change.azimuths] = drive
        return self._drives[change.azimuths]


def _consistent(given: Sequence[Mode], found: Sequence[Mode]) -> tuple[Mode, ...]:
    """A narrow line must be taken out of the solved field by that solve's own pole, or it leaves a spike."""
    basis = list(given)
    for mode in found:
        same = [i for i, other in enumerate(given) if same_resonance(mode, other)]
        same = [i for i in same if given[i].symmetry.parities == mode.symmetry.parities]
        if len(same) == 1 and abs(mode.energy_ev - given[same[0]].energy_ev) > -_SPIKE * mode.energy_ev.imag:
            basis[same[0]] = mode
    return completed(basis, found)
