"""Find the multiplets nearest to a frequency, and refine only them."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from qnm_fem.eigen.classify import of_kind
from qnm_fem.eigen.refine import ModeRefinement
from qnm_fem.eigen.survey import Survey
from qnm_fem.models.choice import choose_model
from qnm_fem.modes.mode import ModeSet
from qnm_fem.modes.multiplets import reach_of
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.length_scales import Scales
from qnm_fem.refinement.loop import first_short, refine
from qnm_fem.solvers.window_search import FrequencyRegion

log = logging.getLogger("qnm_fem")
_FIRST_SPREAD, _WIDEST = 0.06, 0.8
"""Of the disc around `near`, over its frequency. They are choices."""
_FIRST_SPREAD_OF_PLASMONS = 0.08
"""A Q of 8 alone puts a plasmon 6% from any real frequency."""
_SPARE_MODES = 12
"""That the first disc should hold beyond `count`. A choice: each mode costs about four Krylov steps, and a
disc that holds too few costs a new search."""


def region_near(request: Request, spread: float = _FIRST_SPREAD) -> FrequencyRegion:
    target = request.range_ev[0]
    loss = min(0.5 / request.min_q, spread / (1 - spread))
    return FrequencyRegion(target * (1 - spread), target * (1 + spread), loss)


def _modes_per_log(resonator: Resonator, request: Request) -> float:
    """About dN / d ln ω of one class in the plane, by Weyl's law for the boxes of the dielectric bodies.

    It is 0 in 3D, where only a crystal is that large, and its gap holds far fewer modes than the law says.
    """
    model, energy = choose_model(resonator, request.model), request.range_ev[0]
    if model.meshed_in == "space":
        return 0.0
    orders, total = model.orders(request), 0.0
    for sides, material in zip(np.ptp(resonator.scene.boxes, axis=1), resonator.materials, strict=False):
        if (index := material.indices(energy + 0j).max()).real > abs(index.imag):
            wavenumber = index.real * energy * resonator.wavenumber_per_ev
            # A wave of order m turns back at k r = m.
            width = sides[0] if orders is None else max(sides[0] / 2 - min(orders) / wavenumber, 0)
            total += wavenumber**2 * width * sides[2] / math.pi
    return float(total)


def _first_spread(resonator: Resonator, request: Request) -> float:
    if Scales.of(resonator, region_near(request)).plasmon_order > 0:
        return _FIRST_SPREAD_OF_PLASMONS
    expected = 2 * _FIRST_SPREAD * _modes_per_log(resonator, request)
    return _FIRST_SPREAD / max(expected / ((request.count or 1) + _SPARE_MODES), 1)


def _reach(classes: Sequence[ModeRefinement], request: Request) -> float:
    """How far from `near` the wanted multiplets may lie, by what is known so far."""
    energies, errors = [], []
    for each in classes:
        result = each.result
        own = of_kind(result.kinds, "qnm") & each.window.holds(result.pairs.energies)
        energies.append(result.pairs.energies[own])
        errors.append(result.estimate.errors[own])
    return reach_of(np.concatenate(energies), np.concatenate(errors), request.range_ev[0], request.count or 1)


def solve_nearest(survey: Survey) -> None:
    """Widen a disc on the first spaces until it holds enough multiplets, and then refine those."""
    request = survey.request
    spread, target = _first_spread(survey.resonator, request), request.range_ev[0]
    while True:
        log.info("looking within %.2g%% of %.6g eV", 100 * spread, target)
        survey.classes.clear()
        reach = _reach(survey.search(region_near(request, spread), request), request)
        if reach <= spread or spread >= _WIDEST:
            break
        spread = min(2 * spread, 1.05 * reach, _WIDEST)

    def is_wanted(energies: ComplexArray, errors: RealArray) -> BoolArray:
        return np.abs(energies / target - 1) - np.minimum(errors, spread) <= min(reach, spread)

    def choose(classes: Sequence[ModeRefinement]) -> ModeRefinement | None:
        # Better frequencies part what looked like one multiplet, so fewer modes may be wanted than were.
        nonlocal reach
        reach = min(reach, _reach(classes, request))
        return first_short(classes)

    for each in survey.classes:
        each.is_wanted = is_wanted
    refine(survey.classes, choose)


def nearest_of(found: ModeSet) -> ModeSet:
    target, count = found.request.range_ev[0], found.request.count or 1
    energies = np.array([mode.energy_ev for mode in found], dtype=complex)
    errors = np.array([mode.error_estimate or 0 for mode in found])
    reach = reach_of(energies, errors, target, count, with_errors=False)
    if reach < math.inf:
        return replace(
            found, modes=tuple(x for x in found if abs(x.energy_ev / target - 1) <= reach * (1 + 1e-12))
        )
    short = f"Fewer than {count} multiplets lie within {_WIDEST:.0%} of near. Lower min_q, or move near."
    return found if found.stopped else replace(found, converged=False, warnings=(*found.warnings, short))
