"""The Green's tensor between the two sides of a resonator's surface, one symmetry class at a time."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray
from qnm_fem.modes.mode import Field
from qnm_fem.problem.resonator import Resonator

_CONDUCTOR = 1e6
"""A Drude metal's static ε. Chosen to screen well, and to leave the matrices ten digits."""
_SLOW = 1e-4
"""The stand-in for ω = 0 over a resonance of ε, or over c / size. Chosen so that its square is negligible."""


class Poles(NamedTuple):
    energies_ev: ComplexArray
    products: ComplexArray
    """∮ probe·Δε(ω_m) E_m(inside) dS times ∮ E_m(outside)·source dS, shape (modes, probes, sources)."""


class Static(NamedTuple):
    """Electrostatic fields at the surface samples."""

    inside: ComplexArray
    outside: ComplexArray
    """Each (k, n, 3). The sources lie between the two."""
    potential: ComplexArray
    """On the inner side, shape (k, n)."""


class SymmetryGreen(ABC):
    """One class of fields. Probes and sources are arrays (k, n, 3) at the surface samples.

    A source is a surface polarisation on the outer side. Its field is E = ω² G · source.
    """

    members: IntArray
    """The sampled modes that lie in this class."""

    @abstractmethod
    def fields_of(self, energy: complex, source: ComplexArray) -> list[Field]:
        """Fields that add up to that of one source (n, 3), everywhere."""

    @abstractmethod
    def known_overlaps(self, source: ComplexArray) -> ComplexArray:
        """∮ E_m(outside)·source dS of the `members`, exactly as `fields_of` holds them."""

    @abstractmethod
    def response(self, energy: complex, probes: ComplexArray, sources: ComplexArray) -> ComplexArray:
        """∮ probe·Δε(ω) E(inside) dS. This is −Σ ω / (ω − ω_m) · product_m over all modes."""

    @abstractmethod
    def static_response(self, probes: ComplexArray, sources: ComplexArray) -> ComplexArray:
        """The part of `response` that is due to the zero-frequency modes."""

    @abstractmethod
    def static_field(self, energy: complex, sources: ComplexArray, charges: ComplexArray) -> Static:
        """The electrostatic field of sources and surface charges (k, n), with the ε of `energy`."""

    @abstractmethod
    def known_poles(self, probes: ComplexArray, sources: ComplexArray) -> Poles:
        """The sampled modes of this class, exactly as `response` holds them."""

    @abstractmethod
    def poles(self, low: float, cutoff: float, probes: ComplexArray, sources: ComplexArray) -> Poles:
        """The modes with 0 < |ω| < cutoff, with twins and numerical modes, for use at about `low` eV."""


def static_energy(resonator: Resonator) -> complex:
    """A stand-in for ω = 0, at which ε is static, and a Drude metal's is large but finite."""
    poles = [pole for material in resonator.materials for pole in material.poles]
    rates = [
        np.hypot(p.damping / 2, p.plasma / _CONDUCTOR**0.5) - p.damping / 2 for p in poles if not p.resonance
    ]
    rates += [_SLOW * p.resonance for p in poles if p.resonance]
    return 1j * min(rates, default=_SLOW / (resonator.wavenumber_per_ev * resonator.scene.size))
