"""Refine a driven solve until the field at the probe holds the tolerance at every time."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError, SolverError
from geometry.mesh.locate import locate
from qnm_fem.diffraction.tied_projection import TiedProjection
from qnm_fem.driven.direct import RitzPair, Solution
from qnm_fem.driven.levels import DrivenPlan, LatticePlan
from qnm_fem.driven.reduced_basis import Projection, solve_reduced
from qnm_fem.driven.refine import DrivenClass, Refinement
from qnm_fem.driven.source import Allowance, Drive
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.materials.builtin import remedy_beyond_range
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.problem.request import Request
from qnm_fem.pulses.source import PulsedLight
from qnm_fem.pulses.transform import Signal
from qnm_fem.refinement.loop import Wishes
from qnm_fem.solvers.backend import Backend
from qnm_fem.units import HBAR_EV_FS

# All are choices.
_POLE_SHARE = 0.1
"""Of the tolerance: what the basis may add through the phase of one mode."""
_BEST_POLE = 1e-11
"""The relative error of a pole below which rounding decides."""
_WING = 0.3
"""The share of its peak below which the pulse's spectrum is a wing."""
_WATCHED_WIDTHS = (-1.5, 0.0, 1.5)
"""Where in the pulse's spectrum the field steers the refinement, beside the line that rings most."""
_OUTSIDE_RANGE = 0.3
"""Of the tolerance: the share of the spectrum that may lie outside a material's range with no warning."""


class _WeightedProjection(Projection):
    """In the wings of the pulse's spectrum, the basis may be as much worse as the pulse is weaker."""

    def change(self, old: ComplexArray, new: ComplexArray, which: IntArray) -> RealArray:
        drive: Any = self.drive
        strengths = drive.source.transform.pulse.strength(self.energies[which])
        return super().change(old, new, which) * np.minimum(strengths / _WING, 1)


class _WeightedTiedProjection(_WeightedProjection, TiedProjection):
    pass


class PulseClass(DrivenClass):
    run: "PulseRefinement"

    def watched(self) -> IntArray:
        source, transform = self.run.source, self.run.source.transform
        energies = [transform.pulse.center_ev + x * transform.pulse.width_ev for x in _WATCHED_WIDTHS]
        if poles := source.poles(self.solutions[-1], *source.at_probe):
            sizes = [
                np.abs(Signal.of_term(transform, x).at(source.checks)).max() / abs(x.energy.imag or 1)
                for x in poles
            ]
            energies.append(poles[int(np.argmax(sizes))].energy.real)
        return np.unique([np.abs(source.energies - energy).argmin() for energy in energies])

    def wishes(self) -> Wishes:
        """The probe's own cell is always refined, or two spaces could share its error."""
        wishes, mesh = super().wishes(), self.space.mesh
        point, region = self.run.source.at_probe
        point = point if mesh.ties is None else mesh.domain.wrapped(point)[0]  # type: ignore[attr-defined]
        own = wishes.stars.of_cells[locate(mesh, self.formulation.fold(mesh.domain, point), region)[0]]
        wishes.steps[own], wishes.shares[own] = 1, wishes.shares.max()
        return wishes

    @property
    def share(self) -> float:
        """A field at a point converges more slowly than a frequency, so all of the last change counts."""
        return max(super().share, 1.0)

    def is_stalled(self) -> bool:
        """Not while a mode that rings long is still out of phase, which makes all changes alike."""
        worst = self.run.source.checks[self.changes[-1].max(axis=0).argmax()] if self.changes else 0.0
        return worst < self.run.source.transform.window[1] and super().is_stalled()


class PulseRefinement(Refinement):
    """`values` and `errors` are of the analytic signal, shape (3, checks)."""

    kind = PulseClass
    source: PulsedLight

    def __init__(self, source: PulsedLight, request: Request, tolerance: float) -> None:
        super().__init__(source, request, tolerance, self._solve, plan=partial(_plan, source, request))

    def _solve(
        self, operator: Operator, backend: Backend, drive: Drive, energies: RealArray, _: Allowance
    ) -> Solution:
        source, transform = self.source, self.source.transform
        weights = transform.pulse.spectrum(energies) * transform.step

        def allowed(values: RealArray) -> RealArray:
            # Errors within this add up to the tolerance, times 2 ∫ G |F| dω.
            sizes = np.linalg.norm(values, axis=0)
            mean = max(weights @ sizes, 1.0) / len(energies)
            return self.tolerance * (sizes + mean / weights) + 0 * values

        projection = _WeightedTiedProjection if source.resonator.lattice else _WeightedProjection
        solution = solve_reduced(operator, backend, drive, energies, allowed, projection, self._pole_excess)
        samples, poles = source.samples(solution, *source.at_probe), source.poles(solution, *source.at_probe)
        if not np.isfinite(samples).all():
            raise SolverError("The probe was not found in the mesh. Move it a little, or raise padding.")
        values: Any = Signal(transform, samples, poles).at(source.checks).T
        of_basis = np.hypot(*np.split(solution.errors, 2)) @ weights
        errors = of_basis[:, None] + np.zeros(values.shape)
        for pair, pole in zip(solution.poles, poles, strict=True):
            if transform.is_sharp(pole):
                drift = np.minimum(pair.error * abs(pair.energy) * np.abs(source.checks) / HBAR_EV_FS, 2)
                errors += (
                    np.abs(np.outer(transform.residue(pole), transform.of_pole(pole.energy, source.checks)))
                    * drift
                )
        return replace(solution, values=values, errors=errors)

    def _pole_excess(self, pole: RitzPair) -> float:
        """A pole's error δω turns its mode by δω t, until the mode has decayed or the times end."""
        pulse = self.source.transform.pulse
        rate = max(-pole.energy.imag, HBAR_EV_FS / self.source.checks[-1])
        if pole.error < _BEST_POLE or rate > pulse.width_ev:
            return 0.0
        strength = pulse.strength(pole.energy.real)
        return float(strength * pole.error * abs(pole.energy) / rate / (_POLE_SHARE * self.tolerance))

    def place(self, column: int) -> str:
        return f"{self.source.checks[column] + self.source.arrival:.4g} fs"

    def beyond_ranges(self) -> list[str]:
        notes = []
        for material in dict.fromkeys(self.source.resonator.materials):
            low, high = material.valid_ev or (0, math.inf)
            if (
                share := self.source.transform.pulse.share_outside(low, high)
            ) > _OUTSIDE_RANGE * self.tolerance:
                notes.append(
                    f"The model of {material.name or 'a material'} follows its data from {low:.4g} to "
                    f"{high:.4g} eV only, and {100 * share:.3g}% of the pulse's spectrum lies outside. The "
                    f"error estimate leaves that out. {remedy_beyond_range(material)}"
                )
        return notes


def _plan(source: PulsedLight, request: Request, ranks: Ranks) -> DrivenPlan:
    resonator = source.resonator
    if resonator.lattice:
        plan: DrivenPlan = LatticePlan(resonator, request, source.light.sides, ranks)
    else:
        plan = DrivenPlan(resonator, request, ranks, None)
    if plan.walls and plan.walls[source.probe.region]:
        raise InputError("probe lies in a conductor that the field does not enter. Move it outside.")
    plan.probe_point = source.probe.point
    return plan
