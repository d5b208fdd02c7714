"""What wires radiate into a uniform background. Each point of their section is a line of dipoles."""

import numpy as np
from scipy.special import hankel1

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import batches

_PAIRS = 100_000  # of a line and a point that are held at once; bounds the memory, and changes no result
_TRAVELLING: dict[Quantity, ComplexArray] = {"field": np.array([1, -1j, 1]), "curl": np.array([-1j, 1, -1j])}
"""From the factors of cos ky and sin ky in a standing wave to those of exp(iky), which is one half of it."""


def green_of_lines(
    ky: float,
    k: complex,
    lines: tuple[RealArray, ComplexArray],
    kind: Quantity,
    result: Quantity,
    points: RealArray,
) -> ComplexArray:
    """Σ (1 + ∇∇/k²) g p, with g = (i/4) H_0(κρ) and κ² = k² − ky², or its curl if `result` is not `kind`.

    `lines` has their places and moments p, each (n, 3), which have the symmetry of `kind`. Like the sum,
    they are the factors of cos ky and sin ky.
    """
    sources, moments = lines
    # The root that leaves above the light line, and decays below it.
    kappa = k * np.exp(0.25j * np.pi) * np.sqrt(-1j * (1 - (ky / k) ** 2))
    moments = moments * _TRAVELLING[kind] if ky else moments
    along, values = 1j * ky * np.array([0, 1, 0]), np.empty(points.shape, dtype=complex)
    for batch in batches(np.arange(len(points)), _PAIRS // len(sources) + 1):
        offset = (points[batch, None] - sources) * (1, 0, 1)
        distance = np.linalg.norm(offset, axis=2, keepdims=True)
        unit = offset / distance
        green, slope = 0.25j * hankel1(0, kappa * distance), -0.25j * kappa * hankel1(1, kappa * distance)
        gradient = slope * unit + green * along
        if result != kind:
            values[batch] = np.cross(gradient, moments).sum(axis=1)
            continue
        radial, axial = (unit * moments).sum(axis=2, keepdims=True), (moments @ along)[:, None]
        bend = slope / distance * (moments * (1, 0, 1) - 2 * radial * unit) - kappa**2 * green * radial * unit
        second = bend + slope * radial * along + gradient * axial
        values[batch] = (green * moments + second / k**2).sum(axis=1)
    return values / _TRAVELLING[result] if ky else values
