"""The modes of a lattice or a waveguide that lose nothing: guided ones, and bound states in the continuum."""

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import symmetries_of
from qnm_fem.fields.fem_field import sample
from qnm_fem.modes.mode import Bound
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.problem.diffraction import open_media, orders_within, squared_indices, wavevector_of
from qnm_fem.refinement.levels import Plan

HIGHEST_Q = 1e12
"""Rounding errors hide the loss of a higher one."""
_NOISE = 3.0
"""Times its error, the most that a mode with no loss may seem to have. A choice."""
_NORMAL = 1e-9
"""A smaller part of a wavevector, over the wavenumber, is rounding."""
_TURNS = np.pi, 2 * np.pi / 3
"""About the normal. Every group of a lattice that protects a mode holds one of these."""
_SAME_FIELD = 0.1
"""Of |E|², the most that a turn which keeps a field may change. A choice: the others give 3 or 4."""


def highest_q(plan: Plan) -> float:
    """Above this Q a bound on it will do. In a lattice the loss may be zero, which no mesh could resolve.

    A loss is the square of an amplitude, so this is where that amplitude falls below the tolerance.
    """
    if plan.resonator.lattice is None or not _is_lossless(plan):
        return HIGHEST_Q
    return float(np.clip(plan.request.tolerance**-2, 1e6, HIGHEST_Q))


def _is_lossless(plan: Plan) -> bool:
    return all(material.is_lossless for material in plan.resonator.materials)


def _open_orders(plan: Plan, energy: float) -> RealArray:
    """The wavevectors along the lattice of the orders that travel on either side, over ω/c."""
    resonator, energies = plan.resonator, np.array([energy])
    squares = [
        squared_indices(x, energies) for x in open_media(resonator).values() if not x.perfect_conductor
    ]
    if not (index := np.sqrt(max((np.nan_to_num(x).max() for x in squares), default=0))):
        return np.empty((0, 3))
    vacuum = energy * resonator.wavenumber_per_ev
    along = wavevector_of(resonator, plan.request)(energies + 0j)[0].real
    along = along + orders_within(resonator.lattice, along, index * vacuum)[1]
    return along[np.linalg.norm(along, axis=1) <= index * vacuum] / vacuum


def _is_kept_by_a_turn(plan: Plan, space: Space, vector: ComplexArray) -> bool:
    """Whether a turn about the normal keeps both the resonator and this field. The mesh need not have it."""
    scene, keeps = plan.resonator.scene, symmetries_of(plan.resonator)
    for c, s in zip(np.cos(_TURNS), np.sin(_TURNS), strict=True):
        if not keeps(turn := np.round([[c, -s, 0], [s, c, 0], [0, 0, 1]], 15)):
            continue
        images = scene.center + (probe_points(scene) - scene.center) @ turn.T
        turned = plan.probe(space, vector[:, None])[..., 0] @ turn.T
        change = sample(space, "field", vector[:, None], images)[..., 0] - turned
        known = np.isfinite(change)
        if np.linalg.norm(change[known]) ** 2 < _SAME_FIELD * np.linalg.norm(turned[known]) ** 2:
            return True
    return False


def _can_radiate(plan: Plan, space: Space, energy: float, vector: ComplexArray) -> bool:
    """Whether any open order has a polarisation with the symmetry of this mode."""
    orders, lattice = _open_orders(plan, energy), plan.resonator.lattice
    is_sheet = lattice and lattice.is_level and len(lattice) + plan.resonator.scene.is_planar == 2
    if not is_sheet or (np.abs(orders) > _NORMAL).any():
        return bool(len(orders))
    # Along the normal, E_x is odd under the mirror normal to x and even under the other, and E_y likewise.
    parities, components = space.formulation.symmetry.parities, space.formulation.components
    if not len(orders) or not any(x in components and parities[x] <= 0 <= parities[1 - x] for x in (0, 1)):
        return False
    # No turn keeps such a wave. Where the class has every upright mirror, it has told so already.
    has_mirrors = parities[0] and (parities[1] or plan.resonator.scene.is_planar)
    return bool(has_mirrors) or not _is_kept_by_a_turn(plan, space, vector)


def protected(
    plan: Plan, space: Space, energies: ComplexArray, vectors: ComplexArray, errors: RealArray
) -> BoolArray:
    """The modes whose loss is exactly zero: nothing absorbs, and no open order has their symmetry."""
    if not (plan.resonator.lattice or plan.request.ky) or not _is_lossless(plan):
        return np.zeros(len(energies), dtype=bool)
    is_real = (np.abs(energies.imag) <= _NOISE * errors * np.abs(energies)) & (errors < 1)
    for i in np.flatnonzero(is_real):
        is_real[i] = not _can_radiate(plan, space, energies[i].real * (1 + errors[i]), vectors[:, i])
    return is_real


def kind_of_bound(plan: Plan, energy: float) -> Bound:
    """Of a mode whose loss could not be told from zero."""
    if not (plan.resonator.lattice or plan.request.ky) or not open_media(plan.resonator):
        return ""
    return "continuum" if len(_open_orders(plan, energy)) else "guided"
