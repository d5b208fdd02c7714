"""How far a fitted permittivity lies from its measured data, at real and at complex frequencies."""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray, RealArray

# Choices. A parabola through five points leaves two for the scatter, and nine average over it.
_NEAREST_POINTS = 3
_PARABOLA_POINTS = (4, 5, 9)


@dataclass(frozen=True)
class Misfit:
    """The measured ε less the model's, at ascending energies. They reach beyond the range of the fit."""

    energy_ev: tuple[float, ...]
    difference: tuple[complex, ...]

    def around(self, energy: complex) -> ComplexArray:
        """Values that the data allow for Δε at a complex energy.

        They are the misfit at the points within the line's width, and that misfit continued off the real
        axis by parabolas over several ranges.
        """
        points, difference = np.array(self.energy_ev), np.array(self.difference)
        distance = np.abs(points - energy.real)
        nearest = np.argsort(distance, kind="stable")
        in_line = int(np.count_nonzero(distance <= abs(energy.imag)))
        values = list(difference[nearest[: max(in_line, _NEAREST_POINTS)]])
        for count in _PARABOLA_POINTS if energy.imag else ():
            own = nearest[: max(count, in_line)]
            values.append(continued(points[own], difference[own], energy))
        return np.array(values)


def continued(points: RealArray, values: ComplexArray, energy: complex) -> complex:
    """The value at a complex energy of the parabola that best follows values on the real axis."""
    offsets = (points - energy) / np.ptp(points)
    powers = np.vander(offsets, min(3, len(points)), increasing=True)
    return complex(np.linalg.lstsq(powers, values, rcond=None)[0][0])
