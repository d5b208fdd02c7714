"""Find a resonator's QNMs: the entry point of the library."""

import logging
import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from geometry.errors import InputError, suggestion
from geometry.imported.mesh_region import unused_regions
from qnm_fem.eigen.refine import ModeRefinement
from qnm_fem.eigen.shape_error import with_shape_errors
from qnm_fem.fem.symmetry_classes import SymmetryClass, exchanged
from qnm_fem.fields.fem_field import FemField
from qnm_fem.models.choice import choose_model, model_of
from qnm_fem.models.size_checks import check_size
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.probe_points import repeatable_sign
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.length_scales import pile_ups
from qnm_fem.refinement.levels import Plan
from qnm_fem.refinement.loop import refine
from qnm_fem.solvers.memory_estimate import Size, needed_gb
from qnm_fem.solvers.select import open_backend
from qnm_fem.solvers.window_search import FrequencyRegion

log = logging.getLogger("qnm_fem")
_MAX_FAULTS = 4


def find_modes(resonator: Resonator, request: Request | None = None, **keys: Any) -> ModeSet:
    """The QNMs that a `Request` asks for. Its keys may be given in its place, or to change it.

    A missed tolerance raises nothing: the result's `converged` is False, and its `warnings` say why.
    """
    request = as_request(request, keys)
    check_size(resonator, request)
    found = _in_window(resonator, request) if request.near is None else _nearest(resonator, request)
    notes = [*found.warnings, *outside_data(found), *unused_regions(resonator.scene.shapes)]
    notes += model_of(found).notes(request)
    return replace(found, warnings=tuple(notes))


def as_request(request: Request | None, keys: dict[str, Any]) -> Request:
    known = [field.name for field in fields(Request)]
    for key in keys.keys() - known:
        raise InputError(f"{key} is not a key of a request. {suggestion(key, known)}")
    return Request(**keys) if request is None else replace(request, **keys)


def search_region(request: Request, spread: float = 0.05) -> FrequencyRegion:
    low, high = request.range_ev
    if request.near is not None:
        low, high = low * (1 - spread), high * (1 + spread)
    return FrequencyRegion(low, high, min(0.5 / request.min_q, spread / (1 - spread) if request.near else 1))


def estimate_size(resonator: Resonator, request: Request | None = None, **keys: Any) -> Size:
    """Mesh the resonator, and count what the level that usually holds the tolerance would take."""
    request = as_request(request, keys)
    check_size(resonator, request)
    backend = open_backend(request.backend)
    plan = Plan(resonator, request, search_region(request), backend.ranks)
    spaces = [plan.space(group.formulation, plan.expected_level) for group in plan.classes]
    space = max(spaces, key=lambda space: space.size)
    memory = needed_gb(space, backend.name, backend.ranks.size)
    return Size(plan.model.name, len(spaces), space.order, len(space.whole.cells), space.size, memory)


def _in_window(resonator: Resonator, request: Request, window: FrequencyRegion | None = None) -> ModeSet:
    backend = open_backend(request.backend)
    plan = Plan(resonator, request, window or search_region(request), backend.ranks)
    modes: list[Mode] = []
    faults: list[str] = []
    missed: list[FrequencyRegion] = []
    unknowns = 0
    try:
        with one_blas_thread():
            for group in plan.classes:
                refine([own := ModeRefinement(plan, group.formulation, backend)])
                modes += _modes(plan, group, own)
                missed += own.missed
                unknowns = max(unknowns, own.classification.pairs.space.size)
                shown = own.faults()[-_MAX_FAULTS:]
                if hidden := len(own.faults()) - len(shown):
                    shown.append(f"{hidden} more modes fail likewise.")
                faults += [f"{group.formulation.symmetry}: {fault}" for fault in shown]
    finally:
        backend.close()
    if faults and plan.has_edges and plan.scales.contrast > -4:
        faults.append(
            "A metal with a sharp edge has no converged modes where its ε lies between about −3 and −1/3 "
            "times its neighbour's. Round the edge."
        )
    faults += _gaps(plan, missed)
    modes = sorted(
        (x for x in modes if plan.region.holds(np.array(x.energy_ev))), key=lambda x: x.energy_ev.real
    )
    modes, doubts = with_shape_errors(resonator, modes, request.tolerance)
    faults += doubts
    true, others = (tuple(x for x in modes if (x.kind == "qnm") == wanted) for wanted in (True, False))
    return ModeSet(
        true, resonator, request, plan.model.name, backend.name, unknowns, not faults, tuple(faults), others
    )


def _modes(plan: Plan, group: SymmetryClass, outcome: ModeRefinement) -> list[Mode]:
    classification, pairs, resonator = outcome.classification, outcome.classification.pairs, plan.resonator
    modes = []
    for space in (pairs.space, *(exchanged(pairs.space, axes) for axes in group.copies)):
        samples = classification.samples if space is pairs.space else plan.probe(space, pairs.vectors)
        for i, (energy, kind) in enumerate(zip(pairs.energies.tolist(), classification.kinds, strict=True)):
            vector = pairs.vectors[:, i] * repeatable_sign(np.nan_to_num(samples[..., i]))
            error = float(classification.errors[i]) if kind == "qnm" else None
            field, residual = FemField(space, vector, energy, resonator), float(pairs.residuals[i])
            symmetry = space.formulation.symmetry
            modes.append(Mode.of(energy, symmetry, error, resonator, field, residual=residual, kind=kind))
    return modes


def _gaps(plan: Plan, missed: list[FrequencyRegion]) -> list[str]:
    """A warning for each stretch of the window in which modes may be lacking."""
    spans: list[list[float]] = []
    for part in sorted(missed, key=lambda part: part.low):
        if spans and part.low <= 1.02 * spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], part.high)
        else:
            spans.append([part.low, part.high])
    warnings = []
    for low, high in spans:
        causes = [
            why for energy, why in pile_ups(plan.resonator).items() if 0.9 * low < energy.real < 1.1 * high
        ]
        cause = (
            f"modes pile up without end where {causes[0]}" if causes else "eigenvalues lie too densely there"
        )
        warnings.append(
            f"Modes may be lacking from {low:.4g} to {high:.4g} eV: {cause}. "
            "Keep the window clear of that range, or raise min_q."
        )
    return warnings


def _nearest(resonator: Resonator, request: Request) -> ModeSet:
    """Widen a disc around `near` until it holds `count` modes: roughly at first, then to the tolerance."""
    target, count = request.range_ev[0], request.count or 1
    order = choose_model(resonator, request.model).start(1e-3).order + 1
    numerics = replace(request.numerics, order=request.numerics.order or order)
    rough = replace(request, tolerance=max(request.tolerance, 1e-3), numerics=numerics)
    current, spread, widest = rough, 0.06, 0.8
    while True:
        log.info("looking within %.0f%% of %.6g eV", 100 * spread, target)
        found = _in_window(resonator, current, search_region(request, spread))
        distances = np.sort([abs(mode.energy_ev / target - 1) for mode in found])
        reach = distances[count - 1] if len(found) >= count else math.inf
        if reach > spread and spread < widest:
            spread = min(2 * spread, reach + 0.01, widest)
        elif current != request:
            current, spread = request, min(reach + 0.01, widest)
        else:
            break
    # A multiplet is never cut in two.
    chosen = [x for x in found if abs(x.energy_ev / target - 1) <= reach + 6 * (x.error_estimate or 0)]
    found = replace(found, modes=tuple(chosen))
    if len(chosen) >= count:
        return found
    short = f"Only {len(chosen)} of {count} modes lie within {widest:.0%} of near. Lower min_q, or move near."
    return replace(found, converged=False, warnings=(*found.warnings, short))


def outside_data(modes: ModeSet) -> list[str]:
    warnings = []
    for material in dict.fromkeys(modes.resonator.materials):
        low, high = material.valid_ev or (0, math.inf)
        if outside := [f"{x.energy_ev.real:.4g}" for x in modes if not low <= x.energy_ev.real <= high]:
            warnings.append(
                f"The modes at {', '.join(dict.fromkeys(outside))} eV lie outside {low:.4g} to {high:.4g} "
                f"eV, where the model of {material.name or 'a material'} follows its data. Fit a wider range."
            )
    return warnings
