"""Refine one symmetry class, level by level, until its QNMs hold the tolerance."""

import logging
from dataclasses import dataclass, field

import numpy as np

from geometry.arrays import BoolArray
from qnm_fem.eigen.classify import HIGHEST_Q, LOSS_TOLERANCE, Classification, classify
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.refinement.length_scales import pile_ups
from qnm_fem.refinement.levels import Plan
from qnm_fem.solvers.backend import Backend
from qnm_fem.solvers.memory_estimate import TooLarge, check_memory
from qnm_fem.solvers.window_search import FrequencyRegion, regions_around, search

log = logging.getLogger("qnm_fem")


@dataclass
class Outcome:
    classification: Classification
    missed: list[FrequencyRegion]
    faults: list[str] = field(default_factory=list)
    """Why the result does not hold the tolerance, if it does not."""


def class_name(formulation: Formulation) -> str:
    name = f"m = {formulation.m} {formulation.label}" if formulation.m is not None else formulation.label
    return name.strip() or "whole"


def refine_class(plan: Plan, formulation: Formulation, backend: Backend) -> Outcome:
    resonator, window, tolerance = plan.resonator, plan.region, plan.request.tolerance
    crowds = np.array(list(pile_ups(resonator)), dtype=complex)
    # Extrapolating from three levels saves a 3D solve its dearest one. In 2D we can afford not to.
    least_gain = 1.0 if plan.dimension == 2 else 0.5 if plan.has_edges else 0.3
    outcome: Outcome | None = None
    thorough, shifts, history = plan.dimension == 3, 0, []
    for index, level in enumerate(plan.levels):
        space = plan.space(formulation, level)
        try:
            check_memory(space, backend, plan.request)
        except TooLarge as refusal:
            if outcome is None or index < 2:
                raise
            outcome.faults.append(f"The next refinement does not fit. {refusal}")
            break
        operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, backend.ranks)
        region = [window.widened(0.03 if level.order < 3 else 0.01)]
        if outcome and (known := _known_patches(outcome, region[0])) and len(known) <= shifts:
            region = known
        found = search(operator, backend, region, crowds, thorough)
        shifts = max(shifts, found.shifts)
        backend.close()
        pairs, thorough = Eigenpairs.of(operator, found.energies, found.vectors), found.repeated
        del operator
        space.numbering.forget_patterns()
        samples = plan.probe(space, pairs.vectors)
        classification = classify(pairs, samples, outcome.classification if outcome else None, least_gain)
        outcome = Outcome(classification, [part for part in found.missed if part.meets(window)])
        outcome.faults = _faults(classification, window, tolerance)
        wanted = _wanted(classification, window)
        history.append(classification.errors[wanted].max(initial=0))
        error = f", error {history[-1]:.0e}" if 0 < history[-1] < np.inf else ""
        log.info(
            "%s: order %d, %d unknowns, %d modes%s",
            class_name(formulation),
            level.order,
            space.size,
            wanted.sum(),
            error,
        )
        for i, kind in enumerate(classification.kinds):
            measures = pairs.drift[i], pairs.roughness[i], pairs.shape_errors[i], abs(classification.moves[i])
            text = "    %s %-9s drift %.0e, roughness %.0e, shape %.0e, move %.0e"
            log.debug(text, f"{pairs.energies[i]:.8f}", kind, *measures)
        if plan.request.numerics.order is not None or index == 0:
            continue
        stalled = index >= 3 and history[-1] > tolerance and not history[-1] < 0.5 * history[-3]
        if (not outcome.faults and level.order >= 3) or stalled:
            break
    assert outcome is not None
    for energy in classification.pairs.energies[wanted & _lossless(classification)].real:
        outcome.faults.append(
            f"The mode at {energy:.6g} eV has a Q above {HIGHEST_Q:g}. Its loss is only rounding."
        )
    return outcome


def _known_patches(outcome: Outcome, region: FrequencyRegion) -> list[FrequencyRegion]:
    """Where the QNMs are, if two levels agree on them and nothing else could turn out to be one."""
    classification, pairs = outcome.classification, outcome.classification.pairs
    inside = region.holds(pairs.energies)
    true, move = inside & classification.of_kind("qnm"), np.abs(classification.moves)
    doubtful = inside & ~true & ~(classification.of_kind("pml") & (pairs.drift > 0.5))
    if (
        outcome.missed
        or doubtful.any()
        or region.holds(classification.lost).any()
        or (move[true] > 0.01).any()
    ):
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
