"""The terms of second order in h that Eq. (2) lacks, which are most of its error."""

from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from pt_core.first_order import matrices as coupling
from pt_core.first_order.deformation import Deformation
from pt_core.first_order.smoothness import singularity
from pt_core.first_order.trust import Error, Mixture
from pt_core.surface_green.mode_sum import degenerate
from pt_core.surface_green.shared_sums import SharedSums
from qnm_fem.materials.kinds import have_plain_poles
from qnm_fem.surface.sampler import FemSampler, Sampler, WireSampler


def has_surface_terms(sampler: Sampler) -> bool:
    """Whether the paper's second order holds for these modes: plain poles, and no lattice, bias or wall."""
    is_lone = not (sampler.resonator.lattice or sampler.is_two_sided)
    return is_lone and have_plain_poles(sampler.resonator.materials) and not sampler.walls


def is_cheap(change: Deformation) -> bool:
    """Whether those terms are finite, and cost much less than a solve: on a plane mesh, in few classes."""
    sampler = change.sampler
    is_wire = isinstance(sampler, FemSampler) and sampler.resonator.scene.is_planar
    if isinstance(sampler, WireSampler) or not (has_surface_terms(sampler) and (change.keeps_m or is_wire)):
        return False
    return not singularity(change.surface, change.h)


class MissingTerms(NamedTuple):
    """Over the sampled modes. They are known within each multiplet, and zero between them."""

    matrix: ComplexArray
    """S less the terms of the given modes, less D."""
    together: BoolArray
    """Which pairs of modes are of one multiplet."""

    @classmethod
    def of(
        cls,
        sums: SharedSums,
        multiplets: list[IntArray],
        h: RealArray,
        first: ComplexArray,
        energies: ComplexArray,
    ) -> "MissingTerms":
        """`first` is H, and `energies` are those of its rows: of the modes, then of their twins."""
        count = len(sums.samples.energies_ev)
        missing = cls(np.zeros((count, count), complex), np.zeros((count, count), bool))
        sums.include(h)
        # The terms cancel in part, so they must be those of one h.
        local = coupling.second_order_terms(sums.samples, sums.nearest(h))
        for own in multiplets:
            total, block = sums(own, h), np.ix_(own, own)
            others = np.flatnonzero(~degenerate(energies, energies[own]).any(axis=1))
            weights = 1 / (1 - energies[others] / energies[own].mean())
            given = first[np.ix_(own, others)] * weights @ first[np.ix_(others, own)]
            missing.matrix[block], missing.together[block] = total.value - given - local[block], True
        return missing

    def error(self, energy: complex, mixture: Mixture) -> Error:
        """By how much they would move a predicted mode."""
        known = Error.of(energy * complex(mixture.left @ self.matrix @ mixture.right), energy)
        # An entry between two multiplets is taken as the geometric mean of their own.
        roots = np.sqrt(np.abs(self.matrix).max(axis=1))
        pairs = np.outer(mixture.left * roots, mixture.right * roots) * ~self.together
        return known.plus(Error(np.abs(pairs).sum(), np.abs(pairs.imag).sum()))
