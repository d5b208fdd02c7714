"""Modes on the interfaces of their resonator: all that the perturbation theory sees of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
    adjoint: "SurfaceModes | None" = None
    """The left eigenvectors, where they differ from the modes."""

    @property
    def left(self) -> "SurfaceModes":
        """What stands on the left in each overlap."""
        return self.adjoint or self

    def with_twins(self, of_adjoints: bool = False) -> "SurfaceModes":
        """These modes, then their twins (−ω*, E*). An overdamped mode is its own twin.

        A twin lies at −k. So those at these modes' own k are the twins `of_adjoints`.
        """
        sources = (self.left, self) if of_adjoints else (self, self.left)
        adjoint = self.adjoint and self.adjoint._with_twins_of(sources[1])
        return replace(self._with_twins_of(sources[0]), adjoint=adjoint)

    def _with_twins_of(self, other: "SurfaceModes") -> "SurfaceModes":
        paired = self.energies_ev.real != 0

        def joined(name: str) -> Any:
            own = getattr(self, name)
            return None if own is None else np.hstack([own, getattr(other, name)[:, paired].conj()])

        energies = np.concatenate([self.energies_ev, -self.energies_ev[paired].conj()])
        fields = map(joined, ("inside", "outside", "at_walls", "magnetic"))
        return SurfaceModes(self.surface, self.materials, energies, *fields)

    def only(self, which: Sequence[int] | IntArray) -> "SurfaceModes":
        return replace(
            self,
            energies_ev=self.energies_ev[which],
            inside=self.inside[:, which],
            outside=self.outside[:, which],
            at_walls=None if self.at_walls is None else self.at_walls[:, which],
            magnetic=None if self.magnetic is None else self.magnetic[:, which],
            adjoint=self.adjoint and self.adjoint.only(which),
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
        left = self.left
        pairs = [(left.outside[0], self.polarization)]
        if self.magnetic is not None and left.magnetic is not None:
            # −H_n(outside) · Δμ(ω_m) H_m(inside), with the sign that H·H has in the norm.
            mu = np.array([material.mu_law.tensor(self.energies_ev) for material in self.materials])
            inner, outer = (
                displacement(mu, x, self.magnetic[0]) for x in (self.surface.inner, self.surface.outer)
            )
            pairs.append((left.magnetic[1], outer - inner))
        if self.at_walls is not None and left.at_walls is not None:
            pairs.append((left.at_walls[0], self.at_walls[1]))
        return pairs

    @property
    def density(self) -> ComplexArray:
        """The integrand of H[n, n] / h, shape (modes, n)."""
        return np.sum([(left * right).sum(axis=2) for left, right in self.factors], axis=0)


def displacement(tensors: ComplexArray, regions: IntArray, fields: ComplexArray) -> ComplexArray:
    """ε · field, from ε (regions, k, 3, 3), a region for each of n points, and fields (k, n, 3)."""
    result = np.empty(fields.shape, dtype=complex)
    for region in np.unique(regions):
        result[:, regions == region] = fields[:, regions == region] @ tensors[region].swapaxes(1, 2)
    return result


def with_partners(modes: Iterable[Mode]) -> tuple[Mode, ...]:
    """Every mode, each one with m > 0 followed by its partner."""
    pairs = ((mode, mode.partner()) if mode.symmetry.partner else (mode,) for mode in modes)
    return tuple(each for pair in pairs for each in pair)
