"""What a solved field offers beyond its values: its sources in the bodies, and its traces on them."""

from abc import ABC, abstractmethod
from typing import ClassVar

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.modes.mode import Field
from qnm_fem.problem.resonator import Resonator


class SolvedField(ABC):
    """A field that solves Maxwell's equations for its resonator, unlike that of a predicted mode."""

    trace_order: ClassVar[int]
    """The highest normal derivative in `trace`."""

    @abstractmethod
    def interior(self, resonator: Resonator) -> Interior:
        """E at quadrature points throughout the bodies."""

    @abstractmethod
    def trace(
        self, quantity: Quantity, points: RealArray, normals: RealArray, regions: IntArray
    ) -> ComplexArray:
        """E or H and its normal derivatives, in the `regions` beside surface points: (terms, n, 3)."""


def solved(field: Field) -> SolvedField:
    """Refuses the field of a predicted mode."""
    if not isinstance(field, SolvedField):
        raise InputError("modes must come from find_modes or sphere_modes, not from a prediction.")
    return field
