"""How far a fitted permittivity lies from its measured data, at real and at complex frequencies."""

from dataclasses import dataclass, replace

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.materials import tensors
from qnm_fem.materials.law import Law
from qnm_fem.materials.tensors import Constant

# Choices. A parabola through five points leaves two for the scatter, and nine average over it.
_NEAREST_POINTS = 3
_PARABOLA_POINTS = (4, 5, 9)
_SPARSE_POINTS = 5


@dataclass(frozen=True)
class Misfit:
    """The measured ε less the model's, at ascending energies. They reach beyond the range of the fit."""

    energy_ev: tuple[float, ...]
    difference: tuple[complex, ...]
    axes: Constant = 1.0
    """The projector on the axes along which it was measured."""
    may_refit: bool = False
    """Whether the range of the fit was left to the program."""

    def turned(self, matrix: RealArray) -> "Misfit":
        return replace(self, axes=tensors.turned(self.axes, matrix))

    def covers(self, energy: float) -> bool:
        return self.energy_ev[0] <= energy <= self.energy_ev[-1]

    def along(self, tensor: ComplexArray) -> ComplexArray:
        """The mean of tensors (..., 3, 3) over the measured axes."""
        projector = tensors.as_array(self.axes)
        return (tensor * projector).sum(axis=(-2, -1)) / projector.trace()

    def measured(self, law: Law) -> ComplexArray:
        """The measured ε, given the fitted law."""
        return self.along(law.tensor(np.array(self.energy_ev))) + np.array(self.difference)

    def around(self, energy: complex, law: Law) -> ComplexArray:
        """Values that the data allow for Δε at a complex energy, given the fitted law.

        They are the misfit at the points within the line's width, and that misfit continued off the real
        axis by parabolas over several ranges. Where the points are too sparse to resolve the line, the data
        themselves are continued too, since other models would pass through the same points.
        """
        points, difference = np.array(self.energy_ev), np.array(self.difference)
        distance = np.abs(points - energy.real)
        nearest = np.argsort(distance, kind="stable")
        in_line = int(np.count_nonzero(distance <= abs(energy.imag)))
        values = list(difference[nearest[: max(in_line, _NEAREST_POINTS)]])
        for count in _PARABOLA_POINTS if energy.imag else ():
            own = nearest[: max(count, in_line)]
            values.append(continued(points[own], difference[own], energy))
            if in_line <= count <= _SPARSE_POINTS:
                values.append(self.continued_data(energy, law, count) - self.along(law.tensor(energy)))
        return np.array(values)

    def continued_data(self, energy: complex, law: Law, count: int = _SPARSE_POINTS) -> complex:
        """The measured ε at a complex energy, by a parabola through the line's width or so many points."""
        points = np.array(self.energy_ev)
        distance = np.abs(points - energy.real)
        own = np.argsort(distance, kind="stable")[
            : max(count, np.count_nonzero(distance <= abs(energy.imag)))
        ]
        return continued(points[own], self.measured(law)[own], energy)


def continued(points: RealArray, values: ComplexArray, energy: complex) -> complex:
    """The value at a complex energy of the parabola that best follows values on the real axis."""
    offsets = (points - energy) / np.ptp(points)
    powers = np.vander(offsets, min(3, len(points)), increasing=True)
    return complex(np.linalg.lstsq(powers, values, rcond=None)[0][0])
