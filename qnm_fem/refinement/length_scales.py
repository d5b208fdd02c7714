"""The lengths that the materials set in a range of frequencies."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.materials.surface_impedance import conducts
from qnm_fem.problem.resonator import Resonator
from qnm_fem.solvers.window_search import FrequencyRegion

_MAX_PLASMON_ORDER = 8.0


def neighbours(resonator: Resonator) -> list[tuple[int, int]]:
    """The pairs of regions that may touch, judged by their bounding boxes."""
    scene = resonator.scene
    return [(i, j) for i, j in scene.pairs_within(1e-9 * scene.size, slabs=True).tolist()]


@dataclass(frozen=True)
class Scales:
    """Wavenumbers are the greatest in the range, per length unit, with an entry for each region."""

    wave: RealArray
    decay: RealArray
    """The inverse skin depth of a metal, and zero elsewhere."""
    surface_wave: RealArray
    """Of the plasmons on the region's interfaces."""
    plasmon_order: float
    """About the highest multipole order of a small particle's plasmons."""
    contrasts: RealArray
    """A metal's ε over its neighbour's, or the inverse, where it is nearest to −1. −∞ if it is no metal."""
    outgoing: ComplexArray
    """The wavenumbers in the transparent slabs, at the corners of the range."""

    @property
    def contrast(self) -> float:
        return float(self.contrasts.max())

    @classmethod
    def of(cls, resonator: Resonator, patch: FrequencyRegion) -> "Scales":
        energies = np.geomspace(patch.low, patch.high, 9) * (1 - 0.005j)
        vacuum = np.abs(energies)[:, None] * resonator.wavenumber_per_ev
        eps = np.array([material.principal(energies) for material in resonator.materials])
        mu = np.array([material.mu_law.principal(energies) for material in resonator.materials])
        # The strongest μ goes with each ε.
        strongest = np.take_along_axis(mu, np.abs(mu).argmax(axis=2)[..., None], axis=2)
        index = np.sqrt(eps * strongest)
        # In a good conductor the wave dies within its own length, and the layers of the skin resolve it.
        is_metal = ((eps * strongest).real < 0) | conducts(eps)
        wave = (np.where(conducts(eps), 1, np.abs(index.real)) * vacuum).max(axis=(1, 2))
        decay = np.where(is_metal, np.abs(index.imag) * vacuum, 0).max(axis=(1, 2))

        surface, order, contrasts = np.zeros(len(eps)), 0.0, np.full(len(eps), -np.inf)
        for pair in neighbours(resonator):
            for (metal, other), law in product((pair, pair[::-1]), (eps, mu)):
                a, b = law[metal].mean(axis=1), law[other].mean(axis=1)
                if (opposed := (a.real < 0) & (b.real > 0)).any():
                    a, b, k = a[opposed], b[opposed], vacuum[opposed, 0]
                    gap = np.maximum(np.abs(a / b + 1), 1 / _MAX_PLASMON_ORDER)
                    surface[metal] = max(surface[metal], (k * np.sqrt(np.abs(a) / gap)).max())
                    order = max(order, 1 / gap.min())
                    contrasts[metal] = max(contrasts[metal], -np.exp(np.abs(np.log(np.abs(a / b))).min()))

        corners = np.outer(energies.real[::4], [1, 1 - 1j * patch.most_loss]).ravel()
        # The waves of an endless body are no shorter than those of its own medium.
        guides = [resonator.materials[index] for index, _ in resonator.scene.endless]
        leaving = (*resonator.background.materials, *guides)
        slabs = np.hstack([material.indices(corners.real * (1 + 1e-9j)) ** 2 for material in leaving])
        # A slab's own loss only helps the PML, so it is left out. Waves in a metal never arrive.
        waves = (np.sqrt(slabs).real * corners[:, None])[(slabs.real > 0.05) & ~conducts(slabs)]
        outgoing = np.unique(waves) if len(waves) else corners
        return cls(wave, decay, surface, order, contrasts, outgoing * resonator.wavenumber_per_ev)
