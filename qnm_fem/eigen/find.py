"""Find a resonator's QNMs: the entry point of the library."""

import math
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from geometry.errors import InputError, QnmError, suggestion
from geometry.mesh.mesh import Mesh
from qnm_fem.eigen.nearest import nearest_of, region_near, solve_nearest
from qnm_fem.eigen.outside import just_outside
from qnm_fem.eigen.shape_error import with_shape_errors
from qnm_fem.eigen.stop import Interrupted
from qnm_fem.eigen.survey import Survey
from qnm_fem.eigen.wall_error import with_wall_errors
from qnm_fem.material_errors.of_modes import with_material_errors
from qnm_fem.materials.builtin import remedy_beyond_range
from qnm_fem.models.choice import model_for, model_of
from qnm_fem.models.size_checks import check_size
from qnm_fem.models.tilt import as_solved, frame_for
from qnm_fem.modes.mode import ModeSet
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.problem.request import ALL_M, MAX_M, Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.problem.rounding_errors import with_faces_joined
from qnm_fem.refinement.length_scales import Scales
from qnm_fem.refinement.levels import Plan
from qnm_fem.refinement.loop import Deadline, OutOfTime, refine
from qnm_fem.solvers.memory_estimate import Size, TooLarge, needed_gb
from qnm_fem.solvers.select import open_backend
from qnm_fem.solvers.window_search import FrequencyRegion

_ORDERS_AT_ONCE = 4
"""With m = "all". Orders that are solved together share a mesh."""
_PLASMON_ORDERS = 3
"""With m = "all", metals are always searched to the octupole."""


def find_modes(resonator: Resonator, request: Request | None = None, **keys: Any) -> ModeSet:
    """The QNMs that a `Request` asks for. Its keys may be given in its place, or to change it.

    A missed tolerance raises nothing: the result's `converged` is False, and its `warnings` say why.
    Ctrl-C raises a KeyboardInterrupt whose attribute `modes` holds the best result so far.
    """
    request = as_request(request, keys)
    check_size(resonator, request)
    if (frame := frame_for(resonator, request)) is None:
        return _found(resonator, request, resonator.notes)
    try:
        return frame.modes_out(_found(frame.upright, request, resonator.notes))
    except Interrupted as stop:
        raise Interrupted(frame.modes_out(stop.modes)) from None


def _found(resonator: Resonator, request: Request, notes: tuple[str, ...]) -> ModeSet:
    resonator, joints = with_faces_joined(resonator)
    backend = open_backend(request.backend)
    survey = Survey(resonator, request, backend, Deadline(request.numerics.max_minutes, backend.ranks))
    survey.notes.extend([*notes, *joints])
    try:
        with one_blas_thread():
            _solve(survey)
            found = _finished(survey)
            if not found and found.converged and request.window is not None:
                with suppress(OutOfTime, QnmError):
                    hints = just_outside(survey, search_region(request))
                    found = replace(found, warnings=(*found.warnings, *hints))
            return found
    except KeyboardInterrupt:
        raise Interrupted(_finished(survey, "interrupt")) from None
    except OutOfTime:
        return _finished(survey, "time")
    except (TooLarge, MemoryError):
        if not any(each.solved for each in survey.classes):
            raise
        return _finished(survey, "memory")
    finally:
        backend.close()


def _solve(survey: Survey) -> None:
    request = survey.request
    is_open = request.m == ALL_M and model_for(survey.resonator, request).orders(request) is not None
    if request.near is not None:
        if is_open:
            survey.request = replace(request, m=range(_trapped_orders(survey.resonator, request) + 1))
        solve_nearest(survey)
        return
    if is_open:
        _search_all_orders(survey)
    else:
        survey.search(search_region(request), request)
    refine(survey.classes)


def _trapped_orders(resonator: Resonator, request: Request) -> int:
    """A wave of order m turns back at n k r = m, so no higher order fits into a dielectric."""
    scales, scene = Scales.of(resonator, search_region(request)), resonator.scene
    trapped = math.ceil(scales.wave.max() * np.ptp(scene.bounds[:, 0]) / 2)
    return min(max(trapped, _PLASMON_ORDERS if scales.plasmon_order else 1), MAX_M)


def _search_all_orders(survey: Survey) -> None:
    """Plasmons have no such limit, so the search goes on until two orders in a row have no mode."""
    request, first = survey.request, 0
    last = _trapped_orders(survey.resonator, request)
    while first <= last:
        orders = range(first, min(first + _ORDERS_AT_ONCE, last + 1))
        survey.request = replace(request, m=range(orders.stop))
        for each in survey.search(search_region(request), replace(request, m=orders)):
            if each.wanted.any():
                last = min(max(last, (each.formulation.m or 0) + 2), MAX_M)
        first = orders.stop


_STOPS = {
    "interrupt": "The solve was interrupted.",
    "time": "The next step would have ended after max_minutes.",
    "memory": "Memory ran out.",
}


def _finished(survey: Survey, stopped: str = "") -> ModeSet:
    found, resonator = survey.result(), survey.resonator
    if stopped := stopped or found.stopped:
        note = f"{_STOPS[stopped]} This is the best result so far."
        found = replace(found, stopped=stopped, converged=False, warnings=(note, *found.warnings))
    if found.request.near is not None:
        found = nearest_of(found)
    modes, doubts = with_shape_errors(resonator, list(found), found.request.tolerance)
    found = with_wall_errors(replace(found, modes=tuple(modes), converged=found.converged and not doubts))
    found = with_material_errors(found, set_aside=found.request.near is None)
    notes = [*found.warnings, *doubts, *outside_data(found)]
    notes += [*survey.notes, *model_of(found).notes(found.request)]
    return replace(found, warnings=tuple(notes))


def as_request(request: Request | None, keys: dict[str, Any]) -> Request:
    known = [field.name for field in fields(Request)]
    for key in keys.keys() - known:
        raise InputError(f"{key} is not a key of a request. {suggestion(key, known)}")
    return Request(**keys) if request is None else replace(request, **keys)


def search_region(request: Request) -> FrequencyRegion:
    if request.near is not None:
        return region_near(request)
    return FrequencyRegion(*request.range_ev, 0.5 / request.min_q)


def estimate_size(resonator: Resonator, request: Request | None = None, **keys: Any) -> Size:
    """Mesh the resonator, and count what a space of the size that usually holds the tolerance would take."""
    return size_and_mesh(resonator, as_request(request, keys))[0]


def size_and_mesh(resonator: Resonator, request: Request) -> tuple[Size, Mesh]:
    check_size(resonator, request)
    resonator, _ = with_faces_joined(as_solved(resonator, request))
    backend = open_backend(request.backend)
    plan = Plan(resonator, request, search_region(request), backend.ranks)
    space = plan.usual_space(max(plan.classes, key=lambda group: len(group.formulation.families)).formulation)
    memory = needed_gb(space, backend.name, backend.ranks.size)
    return Size(
        plan.model.name, len(plan.classes), space.order, len(space.whole.cells), space.size, memory
    ), space.mesh


def outside_data(modes: ModeSet) -> list[str]:
    warnings = []
    for material in dict.fromkeys(modes.resonator.materials):
        low, high = material.valid_ev or (0, math.inf)
        if outside := [f"{x.energy_ev.real:.4g}" for x in modes if not low <= x.energy_ev.real <= high]:
            warnings.append(
                f"The modes at {', '.join(dict.fromkeys(outside))} eV lie outside {low:.4g} to {high:.4g} "
                f"eV, where the model of {material.name or 'a material'} follows its data. "
                + remedy_beyond_range(material)
            )
    return warnings
