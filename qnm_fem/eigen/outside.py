"""When a search finds nothing, look briefly at what lies just outside the request."""

import logging
from dataclasses import replace

from qnm_fem.eigen.survey import Survey, modes_of
from qnm_fem.models.choice import choose_model
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.request import MAX_M, Request
from qnm_fem.solvers.window_search import FrequencyRegion

log = logging.getLogger("qnm_fem")
# These are choices, which keep the look about as cheap as the search that found nothing.
_MARGIN = 0.2
_LOWER_Q, _LOWEST_Q = 10.0, 1.5
_MOST_UNKNOWNS = 15_000


def _wider(request: Request, orders: tuple[int, ...] | None) -> Request:
    """With the neighbouring orders, and every parity."""
    near = orders and sorted({min(abs(m + step), MAX_M) for m in orders for step in (-1, 0, 1)})
    return replace(request, m=near or None, parity=None)


def just_outside(survey: Survey, region: FrequencyRegion) -> list[str]:
    """A hint for each way in which the request could change to find a mode."""
    request, asked = survey.request, [x for each in survey.classes for x in each.group.symmetries]
    if max(each.space.size for each in survey.classes) <= _MOST_UNKNOWNS:
        log.info("nothing found: looking just outside the request")
        loss = max(region.most_loss, 0.5 / max(request.min_q / _LOWER_Q, _LOWEST_Q))
        wider = FrequencyRegion(region.low / (1 + _MARGIN), region.high * (1 + _MARGIN), loss)
        orders = choose_model(survey.resonator, request.model).orders(request)
        survey = Survey(survey.resonator, request, survey.backend, survey.deadline)
        survey.search(wider, _wider(request, orders))
    hints: dict[str, str] = {}
    modes = [mode for each in survey.classes for mode in modes_of(each) if mode.kind == "qnm"]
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
