"""Modes on the interfaces of their resonator: all that the perturbation theory sees of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geometry.arrays import ComplexArray, IntArray
from geometry.mesh.surface_quadrature import Surface
from qnm_fem.materials.model import Material
from qnm_fem.modes.mode import Mode


@dataclass(frozen=True, eq=False)
class SurfaceModes:
    """Plain data. Along a layer in the PML, each field holds the root of the area element's phase."""

    surface: Surface
    materials: tuple[Material, ...]
    """Of each region."""
    energies_ev: ComplexArray
    inside: ComplexArray
    outside: ComplexArray
    """E, then its normal derivatives, on each side: shape (derivatives + 1, modes, n, 3)."""
    at_walls: ComplexArray | None = None
    """The factors (E, H) and ±(D, B) of Slater's formula: shape (2, modes, n, 6). None with no conductor.

    They are zero off the walls, and `inside` and `outside` are zero on them."""
    magnetic: ComplexArray | None = None
    """H inside and outside: shape (2, modes, n, 3). None where μ = 1 everywhere."""

    def with_twins(self) -> "SurfaceModes":
        """These modes, then their twins (−ω*, E*). An overdamped mode is its own twin."""
        paired = self.energies_ev.real != 0
        inside, outside = (np.hstack([side, side[:, paired].conj()]) for side in (self.inside, self.outside))
        energies = np.concatenate([self.energies_ev, -self.energies_ev[paired].conj()])
        walls, magnetic = (
            None if x is None else np.hstack([x, x[:, paired].conj()]) for x in (self.at_walls, self.magnetic)
        )
        return SurfaceModes(self.surface, self.materials, energies, inside, outside, walls, magnetic)

    def only(self, which: Sequence[int] | IntArray) -> "SurfaceModes":
        return replace(
            self,
            energies_ev=self.energies_ev[which],
            inside=self.inside[:, which],
            outside=self.outside[:, which],
            at_walls=None if self.at_walls is None else self.at_walls[:, which],
            magnetic=None if self.magnetic is None else self.magnetic[:, which],
        )

    def contrast(self, fields: ComplexArray, energies_ev: ComplexArray | None = None) -> ComplexArray:
        """Δε(ω) · field, for fields (k, n, 3) with an energy each: by default those of the modes."""
        energies = self.energies_ev if energies_ev is None else energies_ev
        tensors = np.array([material.tensor(energies) for material in self.materials])
        inner, outer = self.surface.inner, self.surface.outer
        return displacement(tensors, inner, fields) - displacement(tensors, outer, fields)

    @cached_property
    def polarization(self) -> ComplexArray:
        """Δε(ω_m) E_m(inside), the surface polarisation for each unit of h."""
        return self.contrast(self.inside[0])

    @property
    def factors(self) -> list[tuple[ComplexArray, ComplexArray]]:
        """Pairs of fields (modes, n, components) whose products add up to the integrand of H[n, m] / h."""
        pairs = [(self.outside[0], self.polarization)]
        if self.magnetic is not None:
            # −H_n(outside) · Δμ(ω_m) H_m(inside), with the sign that H·H has in the norm.
            mu = np.array([material.mu_law.tensor(self.energies_ev) for material in self.materials])
            inner, outer = (
                displacement(mu, x, self.magnetic[0]) for x in (self.surface.inner, self.surface.outer)
            )
            pairs.append((self.magnetic[1], outer - inner))
        return pairs if self.at_walls is None else [*pairs, (self.at_walls[0], self.at_walls[1])]

    @property
    def density(self) -> ComplexArray:
        """The integrand of H[n, n] / h, shape (modes, n)."""
        return np.sum([(left * right).sum(axis=2) for left, right in self.factors], axis=0)


def displacement(tensors: ComplexArray, regions: IntArray, fields: ComplexArray) -> ComplexArray:
    """ε · field, from ε (regions, k, 3, 3), a region for each of n points, and fields (k, n, 3)."""
    result = np.empty(fields.shape, dtype=complex)
    for region in np.unique(regions):
        result[:, regions == region] = fields[:, regions == region] @ tensors[region]
    return result


def with_partners(modes: Iterable[Mode]) -> tuple[Mode, ...]:
    """Every mode, each one with m > 0 followed by its partner."""
    pairs = ((mode, mode.partner()) if mode.symmetry.partner else (mode,) for mode in modes)
    return tuple(each for pair in pairs for each in pair)
