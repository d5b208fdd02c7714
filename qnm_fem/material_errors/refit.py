"""Fit measured materials again around the modes that were found, where that is worth a second solve."""

import logging
from collections.abc import Callable
from dataclasses import replace

from geometry.errors import QnmError
from qnm_fem.material_errors.of_modes import couplings, errors_of
from qnm_fem.materials.measured.refit import refitted
from qnm_fem.materials.model import Material
from qnm_fem.modes.mode import ModeSet
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Background, Resonator

log = logging.getLogger("qnm_fem")

# Choices.
_FAIR, _FAIR_FOR_Q = 3e-3, 0.05
"""Material errors of ω and of Q that need no second fit."""
_WORTH_A_SOLVE = 1.5
"""The factor by which the new fit must promise to divide the worst of them."""


def with_better_fits(modes: ModeSet, solve: Callable[[Resonator, Request], ModeSet]) -> ModeSet:
    """The same set, or the one that `solve` gives with new fits. Its `resonator` then holds those."""
    materials = dict.fromkeys(modes.resonator.materials)
    if not modes or modes.stopped or not any(misfit.may_refit for x in materials for misfit in x.misfit):
        return modes
    parts = [(mode.energy_ev, couplings(mode)) for mode in modes]

    def worst(swap: dict[Material, Material]) -> float:
        errors = []
        for energy, own in parts:
            own = [
                x._replace(material=new, misfit=new.misfit[0]) if (new := swap.get(x.material)) else x
                for x in own
            ]
            error, of_q = errors_of(energy, own)
            errors += [error / _FAIR, of_q / _FAIR_FOR_Q]
        return max(errors)

    if (before := worst({})) <= 1:
        return modes
    low = min(energy.real + energy.imag for energy, _ in parts)
    high = max(energy.real - energy.imag for energy, _ in parts)
    focus, searched = (max(low, high / 1e3), high), modes.request.range_ev
    swap = {old: new for old in materials if (new := refitted(old, focus, searched)) is not old}
    if not swap or worst(swap) * _WORTH_A_SOLVE > before:
        return modes
    log.info("fitting again around the modes, from %.4g to %.4g eV", low, high)
    try:
        again = solve(_with_materials(modes.resonator, swap), modes.request)
    except QnmError as error:
        log.warning("The first fit is kept, since the solve with the second failed: %s", error)
        return modes
    # The new fit is looser in the rest of the window, and must not cost modes or accuracy there.
    is_better = max((x.material_error for x in again), default=0) <= max(x.material_error for x in modes) or (
        max((x.q_error or 0 for x in again), default=0) <= max(x.q_error or 0 for x in modes)
    )
    is_whole = modes.request.near is not None or len(again) == len(modes)
    return again if again and is_better and is_whole and again.converged >= modes.converged else modes


def _with_materials(resonator: Resonator, swap: dict[Material, Material]) -> Resonator:
    def new(material: Material) -> Material:
        return swap.get(material, material)

    stack = resonator.background
    layers = [replace(layer, material=new(layer.material)) for layer in stack.layers]
    background = Background(new(stack.material), layers, stack.substrate and new(stack.substrate))
    bodies = {name: replace(body, material=new(body.material)) for name, body in resonator.bodies.items()}
    return replace(resonator, bodies=bodies, background=background)
