"""When a search finds nothing, look briefly at what lies just outside the request."""

import logging
from dataclasses import replace

from qnm_fem.eigen.survey import Survey, modes_of
from qnm_fem.material_errors.of_modes import couplings
from qnm_fem.models.choice import model_for
from qnm_fem.models.model import Model
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.request import MAX_M, Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.series import limits
from qnm_fem.solvers.window_search import FrequencyRegion

log = logging.getLogger("qnm_fem")
# These are choices, which keep the look about as cheap as the search that found nothing.
_MARGIN = 0.2
_LOWER_Q, _LOWEST_Q = 10.0, 1.2
_ROUGH = 1e-2
_MOST_UNKNOWNS = 15_000
_CLEARANCE = 1.0
"""From a series of modes that the request did not reach, in units of its Im ω."""


def _rough(request: Request, model: Model) -> Request:
    """On the first space alone."""
    numerics = replace(request.numerics, order=model.start(_ROUGH).order)
    return replace(request, tolerance=max(request.tolerance, _ROUGH), numerics=numerics, model=model.name)


def _other_classes(request: Request, orders: tuple[int, ...] | None) -> Request | None:
    """With every parity, or with the neighbouring orders."""
    if request.parity or not orders:
        return replace(request, parity=None) if request.parity else None
    near = {min(abs(m + step), MAX_M) for m in orders for step in (-1, 1)} - set(orders)
    return replace(request, m=sorted(near)) if near else None


def _wider_region(resonator: Resonator, request: Request, region: FrequencyRegion) -> FrequencyRegion:
    """It keeps to where the materials hold, and clear of endless series, which are dear to search."""
    loss = max(region.most_loss, 0.5 / max(request.min_q / _LOWER_Q, _LOWEST_Q))
    low, high = region.low / (1 + _MARGIN), region.high * (1 + _MARGIN)
    for least, most in (x.valid_ev for x in resonator.materials if x.valid_ev):
        low, high = min(max(low, least), region.low), max(min(high, most), region.high)
    for limit in (x.energy for x in limits(resonator)):
        width = -_CLEARANCE * limit.imag
        is_new = region.distance(limit) > 0 and -limit.imag <= (1 + _MARGIN) * loss * limit.real
        if is_new and low < limit.real + width < region.high and limit.real < (region.low + region.high) / 2:
            low = limit.real + width
        elif is_new and low < limit.real - width < high and limit.real > region.high:
            high = limit.real - width
    return FrequencyRegion(low, high, loss)


def _is_real(mode: Mode) -> bool:
    """Not one that only a pole of a fit makes."""
    return mode.kind == "qnm" and not any(part.makes(mode.energy_ev) for part in couplings(mode))


def just_outside(survey: Survey, region: FrequencyRegion) -> list[str]:
    """A hint for each way in which the request could change to find a mode."""
    request, asked = survey.request, [x for each in survey.classes for x in each.group.symmetries]
    if max(each.space.size for each in survey.classes) <= _MOST_UNKNOWNS:
        log.info("nothing found: looking just outside the request")
        wider = _wider_region(survey.resonator, request, region)
        model = model_for(survey.resonator, request)
        survey = Survey(survey.resonator, request, survey.backend, survey.deadline)
        survey.search(wider, _rough(request, model))
        if others := _other_classes(request, model.orders(request)):
            survey.search(region, _rough(others, model))
    hints: dict[str, str] = {}
    modes = [mode for each in survey.classes for mode in modes_of(each) if _is_real(mode)]
    for mode in sorted(modes, key=lambda mode: region.distance(mode.energy_ev)):
        changes = []
        if mode.symmetry not in asked:
            changes.append("change m or parity")
        if not region.low <= mode.energy_ev.real <= region.high:
            changes.append("widen the window")
        if mode.q < request.min_q:
            changes.append("lower min_q")
        hints.setdefault(" and ".join(changes), _described(mode))
    fewest = sorted(filter(None, hints), key=lambda remedy: remedy.count(" and "))[:3]
    return [f"Just outside the request lies {hints[remedy]}. To find it, {remedy}." for remedy in fewest]


def _described(mode: Mode) -> str:
    energy = mode.energy_ev.real
    return f"a mode of class {mode.symmetry} near {energy:.4g} eV, with a Q of about {abs(mode.q):.2g}"
