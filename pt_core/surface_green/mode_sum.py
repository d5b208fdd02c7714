"""The sum over all other modes in the second-order shift: S = Σ ω / (ω − ω_m) H[n, m] H[m, n′]."""

from collections.abc import Callable, Sequence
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
    static: ComplexArray
    """In a truncated sum, the part of `value` that is due to the zero-frequency modes."""
    terms: Poles
    """In a truncated sum, the part that is due to each other mode."""

    @classmethod
    def of(cls, sums: Sequence["Sum"], size: int) -> "Sum":
        """The total over symmetry classes."""
        zero = np.zeros((size, size), dtype=complex)
        value, slope, static = sum(
            (np.array([x.value, x.slope, x.static]) for x in sums), np.array([zero] * 3)
        )
        terms = zip(_no_terms(zero), *(each.terms for each in sums), strict=True)
        return cls(value, slope, static, Poles(*map(np.concatenate, terms)))

    def mapped(self, function: Callable[[ComplexArray], ComplexArray]) -> "Sum":
        """With a linear function applied to each matrix."""
        terms = Poles(self.terms.energies_ev, function(self.terms.products))
        return Sum(function(self.value), function(self.slope), function(self.static), terms)


def _no_terms(like: ComplexArray) -> Poles:
    return Poles(np.empty(0, dtype=complex), np.empty((0, *like.shape), dtype=complex))


def degenerate(first: ComplexArray, second: ComplexArray) -> BoolArray:
    """Which pairs of energies are too close to be told apart by a series."""
    return np.abs(first[:, None] - second) < 2 * _OFFSET * np.abs(second)


def beside_pole(energy: complex) -> tuple[complex, complex]:
    """Above and below a mode's energy. The mean of a function at the two is free of the mode's pole."""
    return energy * (1 + _OFFSET), energy * (1 - _OFFSET)


def _series(energy: complex, poles: Poles) -> ComplexArray:
    return np.tensordot(energy / (energy - poles.energies_ev), poles.products, 1)


def _without(poles: Poles, multiplet: ComplexArray) -> Poles:
    apart = ~degenerate(poles.energies_ev, multiplet).any(axis=1)
    return Poles(poles.energies_ev[apart], poles.products[apart])


def complete_sum(
    green: SymmetryGreen, multiplet: ComplexArray, probes: ComplexArray, sources: ComplexArray, sides: int = 2
) -> Sum:
    """Over every mode but those of `multiplet`: the Green's tensor without its pole, from solves beside it.

    One side alone gives about three digits, and no slope.
    """
    energy, known = complex(multiplet.mean()), green.known_poles(probes, sources)
    rests = [-green.response(x, probes, sources) - _series(x, known) for x in beside_pole(energy)[:sides]]
    total = np.mean(rests, axis=0) + _series(energy, _without(known, multiplet))
    return Sum(total, (rests[0] - rests[-1]) / (2 * _OFFSET), 0 * total, _no_terms(total))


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
    others = _without(poles, multiplet)
    terms = (energy / (energy - others.energies_ev))[:, None, None] * others.products
    total = terms.sum(axis=0) - static + energy * linear
    return Sum(total, 0 * total, -static, Poles(others.energies_ev, terms))
