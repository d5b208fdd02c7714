"""Refine one symmetry class, level by level, until its QNMs hold the tolerance."""

import logging

import numpy as np

from geometry.arrays import BoolArray, RealArray
from qnm_fem.eigen.classify import HIGHEST_Q, Classification, classify
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.space import Space
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.refinement.estimate import LOSS_TOLERANCE, has_stalled
from qnm_fem.refinement.length_scales import pile_ups
from qnm_fem.refinement.levels import Level, Plan
from qnm_fem.refinement.loop import ClassRefinement
from qnm_fem.solvers.backend import Backend
from qnm_fem.solvers.window_search import FrequencyRegion, regions_around, search

log = logging.getLogger("qnm_fem")


_LEAST_ORDER = 3
"""Lower orders cannot tell a mode of the mesh from a QNM."""
_MARGINS = {False: 0.03, True: 0.01}
"""How far beyond the window a level searches: about its own error, below `_LEAST_ORDER` and from it on."""


class ModeRefinement(ClassRefinement):
    classification: Classification

    def __init__(self, plan: Plan, formulation: Formulation, backend: Backend) -> None:
        super().__init__(plan, formulation, backend)
        self.missed: list[FrequencyRegion] = []
        self._thorough, self._shifts = plan.rules.has_multiplets, 0

    def solve(self, level: Level, space: Space) -> bool:
        plan, resonator, backend = self.plan, self.plan.resonator, self.backend
        before = self.classification if self.solved else None
        operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, backend.ranks)
        regions = [plan.region.widened(_MARGINS[level.order >= _LEAST_ORDER])]
        known = _known_patches(before, regions[0]) if before and not self.missed else []
        if 0 < len(known) <= self._shifts:
            regions = known
        crowds = np.array(list(pile_ups(resonator)), dtype=complex)
        found = search(operator, backend, regions, crowds, self._thorough)
        backend.close()
        self._shifts, self._thorough = max(self._shifts, found.shifts), found.repeated
        pairs = Eigenpairs.of(operator, found.energies, found.vectors)
        self.classification = classify(pairs, plan.probe(space, pairs.vectors), before, plan.least_share)
        self.missed = [part for part in found.missed if part.meets(plan.region)]
        errors = self._errors()
        error = f", error {errors.max():.0e}" if 0 < errors.max(initial=0) < np.inf else ""
        name = self.formulation.symmetry
        log.info("%s: order %d, %d unknowns, %d modes%s", name, level.order, space.size, len(errors), error)
        return True

    def _errors(self) -> RealArray:
        return self.classification.errors[_wanted(self.classification, self.plan.region)]

    def excess(self) -> float:
        return float(self._errors().max(initial=0)) / self.plan.request.tolerance

    @property
    def holds(self) -> bool:
        faults = _faults(self.classification, self.plan.region, self.plan.request.tolerance)
        return not faults and self.classification.pairs.space.order >= _LEAST_ORDER

    def is_stalled(self) -> bool:
        return has_stalled(self.excesses) and self.excesses[-1] > 1

    def faults(self) -> list[str]:
        """Why the result does not hold the tolerance, if it does not."""
        classification, window = self.classification, self.plan.region
        faults = _faults(classification, window, self.plan.request.tolerance)
        if self.is_cut_short:
            faults.append(self.end)
        lossless = _wanted(classification, window) & _lossless(classification)
        for energy in classification.pairs.energies[lossless].real:
            faults.append(
                f"The mode at {energy:.6g} eV has a Q above {HIGHEST_Q:g}. Its loss is only rounding."
            )
        return faults


def _known_patches(classification: Classification, region: FrequencyRegion) -> list[FrequencyRegion]:
    """Where the QNMs are, if two levels agree on them and nothing else could turn out to be one."""
    pairs = classification.pairs
    inside = region.holds(pairs.energies)
    true, move = inside & classification.of_kind("qnm"), np.abs(classification.moves)
    doubtful = inside & ~true & ~(classification.of_kind("pml") & (pairs.drift > 0.5))
    if doubtful.any() or region.holds(classification.lost).any() or (move[true] > 0.01).any():
        return []
    return regions_around(pairs.energies[true], 0.002 + 1.5 * move[true].max(initial=0))


def _wanted(classification: Classification, window: FrequencyRegion) -> BoolArray:
    """The modes that may be QNMs, and that lie in the window or within their error of it."""
    margins = np.minimum(classification.errors, 0.003)
    inside = [
        window.widened(x).holds(energy)
        for energy, x in zip(classification.pairs.energies, margins, strict=True)
    ]
    return np.array(inside, dtype=bool) & classification.of_kind("qnm", "undecided")


def _lossless(classification: Classification) -> BoolArray:
    energies = classification.pairs.energies
    return np.abs(energies.imag / energies) + np.abs(classification.moves.imag) < 0.5 / HIGHEST_Q


def _faults(classification: Classification, window: FrequencyRegion, tolerance: float) -> list[str]:
    faults = []
    for i in np.flatnonzero(_wanted(classification, window)):
        mode = f"The mode at {classification.pairs.energies[i]:.6g} eV"
        if classification.kinds[i] == "undecided":
            faults.append(f"{mode} changes with every refinement. It is left out, but may be a QNM.")
        elif classification.errors[i] > tolerance:
            faults.append(f"{mode} has an error of {classification.errors[i]:.1e}, above the tolerance.")
        elif classification.loss_errors[i] > LOSS_TOLERANCE and not _lossless(classification)[i]:
            faults.append(f"{mode} holds the tolerance, but its loss and Q are not right to 1%.")
    for energy in classification.lost[window.holds(classification.lost)]:
        faults.append(f"The mode at {energy:.6g} eV vanished in the last refinement. It may be a QNM.")
    return faults
