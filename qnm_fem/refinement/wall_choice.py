"""Decide which materials are walls: perfect conductors, and metals whose skin is too thin to matter."""

import numpy as np

from geometry.deform.surface_maps import has_edges
from geometry.errors import InputError
from qnm_fem.fem.walls import Wall, Walls
from qnm_fem.materials.model import Material
from qnm_fem.materials.surface_impedance import LEAST_CONTRAST, conducts, decay_rate, edge_error, sheet_of
from qnm_fem.problem.resonator import Resonator
from qnm_fem.solvers.window_search import FrequencyRegion

_LEAST_SKIN_DEPTHS = 10.0
"""The thickness of a wall. Less than 5e-5 of the field then comes through."""
_THICKEST_SKIN = 0.1
"""Over the least half size of a body, beyond which the impedance is no guide at any tolerance. A choice."""
_THINNEST_MESHED = 2e-4
"""Over the size of the scene. A thinner skin is never meshed unasked. A choice: it takes many layers,
and the impedance is right to 1e-5 even at sharp edges."""
_MISFITS = 1e-7, 1e-3
"""The bounds on the misfit of κ, which is otherwise the tolerance. The impedance itself moves ω little."""
_MARGIN = 1.15
"""The sheet holds this far beyond the window, where the search looks too."""


def _thickness(resonator: Resonator, metal: Material) -> float:
    bodies = [2 * min(x.shape.half_size) for x in resonator.bodies.values() if x.material == metal]
    layers = [layer.thickness for layer in resonator.background.layers if layer.material == metal]
    return min([np.inf, *bodies, *layers])


def _wall(
    resonator: Resonator, metal: Material, region: FrequencyRegion, tolerance: float, skin: str
) -> Wall | None:
    if metal.perfect_conductor:
        return Wall()
    energies = np.geomspace(region.low / _MARGIN, region.high * _MARGIN, 15)
    with np.errstate(all="ignore"):
        if skin == "meshed" or not metal.is_isotropic or not conducts(metal.permittivity(energies)).all():
            return None
    depth = 1 / decay_rate(metal, energies, resonator.wavenumber_per_ev).real.min()
    size, least = resonator.scene.size, min(min(shape.half_size) for shape in resonator.scene.shapes)
    is_sharp = any(has_edges(shape) for shape in resonator.scene.shapes)
    expected = depth / size * (edge_error(depth, least) if is_sharp else depth / least)
    is_thin = depth <= _THICKEST_SKIN * least and (expected <= tolerance or depth <= _THINNEST_MESHED * size)
    if skin == "auto" and not (is_thin and _thickness(resonator, metal) >= _LEAST_SKIN_DEPTHS * depth):
        return None
    patch = np.outer(energies, 1 - 1j * region.most_loss * np.linspace(0, 1, 4)).ravel()
    return Wall(sheet_of(metal, patch, resonator.wavenumber_per_ev, float(np.clip(tolerance, *_MISFITS))))


def choose_walls(
    resonator: Resonator, region: FrequencyRegion, tolerance: float, skin: str = "auto"
) -> Walls:
    """`skin` is "auto", "meshed" or "impedance". All regions of one material are treated alike."""
    kinds = {x: _wall(resonator, x, region, tolerance, skin) for x in dict.fromkeys(resonator.materials)}
    if skin == "impedance" and not any(wall and wall.sheet for wall in kinds.values()):
        raise InputError(
            f'skin is "impedance", but no isotropic metal has |ε| above {LEAST_CONTRAST:g} at all these '
            "frequencies. Leave skin out."
        )
    if all(kinds.values()):
        raise InputError(
            "Every material is a conductor, so there is no room for a field. "
            'Give the cavity as a body of another material, such as "air".'
        )
    return tuple(kinds[x] for x in resonator.materials) if any(kinds.values()) else ()


def is_closed(resonator: Resonator, walls: Walls) -> bool:
    """Whether all of the background is a wall, so that nothing radiates and no PML is needed."""
    return bool(walls) and all(walls[len(resonator.bodies) :])
