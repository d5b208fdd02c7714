"""The field of a mode up to a factor. That is enough to draw it, and needs no left eigenvector."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from geometry.arrays import TINY, ComplexArray
from qnm_fem.fields.fem_field import FemField
from qnm_fem.modes.mode import as_points
from qnm_fem.modes.probe_points import probe_points, repeatable_phase
from qnm_fem.problem.resonator import Resonator


@dataclass(frozen=True, eq=False)
class ModePattern:
    """A lattice's mode that is not normalised. Its |E| is about 1 where it is largest around the bodies."""

    energy_ev: complex
    error_estimate: float
    fields: FemField = field(repr=False)
    q_error: float | None = None
    q_at_least: float | None = None
    m = None
    degeneracy = 1
    material_error = 0.0

    @property
    def resonator(self) -> Resonator:
        return self.fields.resonator

    @property
    def label(self) -> str:
        return self.fields.space.formulation.symmetry.label

    @cached_property
    def _factor(self) -> complex:
        samples = np.nan_to_num(self.fields.in_mesh("field", probe_points(self.resonator.scene)))
        return repeatable_phase(samples) / (float(np.linalg.norm(samples, axis=1).max(initial=0)) + TINY)

    def electric(self, points: ArrayLike) -> ComplexArray:
        where = as_points(points)
        return self._factor * self.fields.electric(where.reshape(-1, 3)).reshape(where.shape)

    def magnetic(self, points: ArrayLike) -> ComplexArray:
        where = as_points(points)
        return self._factor * self.fields.magnetic(where.reshape(-1, 3)).reshape(where.shape)
