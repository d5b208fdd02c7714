"""Modes whose frequencies cannot be told apart."""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray


def groups(linked: BoolArray) -> list[IntArray]:
    """The connected parts of a graph."""
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def multiplets(energies: ComplexArray, errors: RealArray | float) -> list[IntArray]:
    """The groups of energies that agree within their relative errors."""
    widths = np.abs(energies) * errors
    return groups(np.abs(energies[:, None] - energies) <= widths[:, None] + widths)


def reach_of(
    energies: ComplexArray, errors: RealArray, target: float, count: int, with_errors: bool = True
) -> float:
    """The relative distance from a target within which its `count` nearest multiplets lie whole."""
    distances = np.abs(energies / target - 1)
    nearest = sorted(multiplets(energies, errors), key=lambda group: distances[group].min())
    if len(nearest) < count:
        return math.inf
    return float((distances + with_errors * errors)[np.concatenate(nearest[:count])].max())
