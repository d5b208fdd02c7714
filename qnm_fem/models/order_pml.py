"""The PML for diffraction orders: a path of complex depths along which each of them decays.

An open order needs imaginary depth, an evanescent one real depth, and one that grazes needs much of both.
"""

import math

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.models.pml import NEPERS_PER_ORDER, near_field_thickness, wave_thickness

CUT_ANGLE = math.radians(45)
"""Of a path whose own modes lie straight below each Rayleigh anomaly, and so hide no QNM."""
# The others are choices.
_STEEPEST = math.radians(75)
"""For open orders alone. What is left of the evanescent ones then still decays."""
_EVANESCENT = math.radians(80)
"""The argument of a normal wavenumber above which a real depth damps it about as well as any."""
_CATCH_UP = 0.7
"""Of the angle by which the path so far misses the best direction."""
_GROWTH = 2.5
"""The thickest layer, over the distance from the bodies at which it starts."""
_MOST_LAYERS = 60


def order_layers(
    waves: ComplexArray,
    padding: float,
    order: int,
    reflection: float,
    *,
    real_depth: float,
    turn: float = 0.0,
    strength: float = 1.0,
    lean: bool = False,
    radius: float = 0.0,
) -> tuple[ComplexArray, tuple[int, ...]]:
    """As `pml_layers`, for waves exp(i `waves` depth) that start `padding` before it.

    The path is real while evanescent orders live, up to `real_depth`: a complex one would blur the small loss
    of a high Q. Then it heads where the orders that are left decay best, turned by `turn` degrees.
    A PML that is round has a `radius`.
    """
    needed = -strength * math.log(reflection)
    depth = 0j
    depths: list[complex] = []
    orders: list[int] = []
    while len(depths) < _MOST_LAYERS:
        decay = 2 * (waves * (padding + depth)).imag
        if depths and decay.min() >= needed:
            break
        alive = decay <= max(needed, decay.min())
        decay, angles = decay[alive], np.angle(waves[alive])
        spared = decay.min() / NEPERS_PER_ORDER if lean and depths else 0
        p = max(order - max(int(spared + 0.25), 0), 1)
        thickness = wave_thickness(np.abs(waves[alive]), decay, p, reflection)
        thickness = min(thickness, _GROWTH * abs(padding + depth))
        if radius:
            thickness = min(
                thickness, near_field_thickness(abs(radius + depth), np.exp(-decay.min()) / reflection, p)
            )
        is_near = depth.imag == 0 and depth.real + thickness / 2 < real_depth
        if angles.min() > _EVANESCENT or (is_near and angles.max() > _EVANESCENT):
            depth += thickness
        else:
            best = math.pi / 2 - (angles.min() + angles.max()) / 2
            # The whole depth decides where the cut lies, so a layer makes up for the real start.
            best += (best - np.angle(padding + depth)) * _CATCH_UP
            depth += thickness * np.exp(1j * (np.clip(best, 0, _STEEPEST) + math.radians(turn)))
        depths.append(depth)
        orders.append(p)
    return np.array(depths, dtype=complex), tuple(orders) if lean else ()
