"""The error of a mode that comes from the shape itself, which no change of the order shows.

A mesh follows a free-form body only so closely, and a user's mesh may be a faceted copy of a smooth one.
"""

from dataclasses import replace

import numpy as np

from geometry.arrays import RealArray
from geometry.shapes.placed import free_forms, misfit
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.resonator import Resonator
from qnm_fem.surface.sampler import sampler_for


def _bounds(resonator: Resonator, modes: list[Mode]) -> RealArray:
    """First-order theory with no cancellation, ∮ |h| |E_out · Δε E_in| dS, for each body and mode."""
    bounds = np.zeros((len(resonator.bodies), len(modes)))
    spaces = [id(getattr(mode.fields, "space", None)) for mode in modes]
    for space in set(spaces):
        group = [i for i, other in enumerate(spaces) if other == space]
        samples = sampler_for([modes[i] for i in group]).samples()
        density = np.abs(samples.density) * samples.surface.weights
        part = samples.surface.first_copy
        density = density.reshape(len(group), -1, len(part)).sum(axis=1)
        for index, shape in enumerate(resonator.scene.shapes):
            own = part.inner == index
            bounds[index, group] = density[:, own] @ misfit(shape, part.points[own])
    return bounds


def with_shape_errors(
    resonator: Resonator, modes: list[Mode], tolerance: float
) -> tuple[list[Mode], list[str]]:
    """The modes with the error of the shapes in their estimates, and why that misses the tolerance."""
    free = [(i, x) for i, shape in enumerate(resonator.scene.shapes) for x in free_forms(shape)]
    which = [i for i, mode in enumerate(modes) if mode.error_estimate is not None]
    if not free or not which:
        return modes, []
    bounds = _bounds(resonator, [modes[i] for i in which])
    own, added = np.array([modes[i].error_estimate for i in which]), bounds.sum(axis=0)
    # Each of the two is a bound with a margin, and they are seldom alike in size.
    errors, modes = np.maximum(own, added), list(modes)
    for i, error in zip(which, errors.tolist(), strict=True):
        modes[i] = replace(modes[i], error_estimate=error)
    if added.max() <= tolerance:
        return modes, []
    index, shape = max(free, key=lambda pair: bounds[pair[0]].max())
    return modes, [
        f"The surface of {list(resonator.bodies)[index]} is uncertain by enough to move a mode by "
        f"{added.max():.1e}, above the tolerance. {shape.remedy}"
    ]
