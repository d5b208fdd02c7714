"""The sum over all other modes in the second-order shift: S = Σ ω / (ω − ω_m) H[n, m] H[m, n′]."""

from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray
from qnm_fem.surface.green import Poles, SymmetryGreen

_OFFSET = 1e-3
"""How far from a mode's frequency, relative to it, the Green's tensor is taken."""


class Sum(NamedTuple):
    value: ComplexArray
    slope: ComplexArray
    """ω times the derivative of the part that the sampled modes leave. Large next to an unknown mode."""


def degenerate(first: ComplexArray, second: ComplexArray) -> BoolArray:
    """Which pairs of energies are too close to be told apart by a series."""
    return np.abs(first[:, None] - second) < 2 * _OFFSET * np.abs(second)


def _series(energy: complex, poles: Poles) -> ComplexArray:
    return np.tensordot(energy / (energy - poles.energies_ev), poles.products, 1)


def _without(poles: Poles, multiplet: ComplexArray) -> Poles:
    apart = ~degenerate(poles.energies_ev, multiplet).any(axis=1)
    return Poles(poles.energies_ev[apart], poles.products[apart])


def complete_sum(
    green: SymmetryGreen, multiplet: ComplexArray, probes: ComplexArray, sources: ComplexArray
) -> Sum:
    """Over every mode but those of `multiplet`: the Green's tensor without its pole, from two solves."""
    energy, known = complex(multiplet.mean()), green.known_poles(probes, sources)
    above, below = (
        -green.response(near, probes, sources) - _series(near, known)
        for near in (energy * (1 + _OFFSET), energy * (1 - _OFFSET))
    )
    others = _without(known, multiplet)
    return Sum((above + below) / 2 + _series(energy, others), (above - below) / (2 * _OFFSET))


def truncated_sum(
    green: SymmetryGreen,
    multiplet: ComplexArray,
    probes: ComplexArray,
    sources: ComplexArray,
    cutoff: float,
    sum_rule: bool,
) -> Sum:
    """Over the modes below `cutoff` but those of `multiplet`, and over the zero-frequency modes.

    Between two points of the surface the bare series misses a term in proportion to ω. In non-dispersive
    materials the sum rule Σ E_m ⊗ E_m / ω_m = 0 restores it. In others one solve at ω′ = i|ω| does.
    """
    energy = complex(multiplet.mean())
    poles, static = (
        green.poles(abs(energy), cutoff, probes, sources),
        green.static_response(probes, sources),
    )
    if sum_rule:
        linear = np.tensordot(1 / poles.energies_ev, poles.products, 1)
    else:
        anchor = 1j * abs(energy)
        linear = (static - green.response(anchor, probes, sources) - _series(anchor, poles)) / anchor
    total = _series(energy, _without(poles, multiplet)) - static + energy * linear
    return Sum(total, 0 * total)
