"""Points that depend on the shapes alone. Fields there fix a mode's sign, and identify it across meshes."""

from functools import lru_cache

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.scene.scene import Scene

_PLASTIC = 1.2207440846057594  # x⁴ = x + 1, whose powers give an even sequence in a cube
# The numbers in this file are choices, and must stay: stored signs and fingerprints depend on the points.
_POINTS_IN_ALL, _LEAST_POINTS_OF_A_SHAPE = 400, 60
CLOUD_SIZE = 1.1
"""Over a shape's bounding box, so that some points see the field just outside."""
_CLEARANCE = 0.03
"""From a surface, where E jumps, over the shape's least half size."""
_FARTHEST = 0.1
"""From a shape, over the size of the scene, so that the points lie within the mesh of a compact one."""


def _even_sequence(count: int) -> RealArray:
    return (0.5 + np.outer(np.arange(1, count + 1), _PLASTIC ** -np.arange(1.0, 4))) % 1


@lru_cache(maxsize=8)
def probe_points(scene: Scene, wavelength: float = np.inf) -> RealArray:
    """Points (n, 3) in and just around every shape, none of them close to a surface.

    The mesh of a large body ends within a `wavelength` of it. With that given, the points stay in it too.
    """
    reach = _FARTHEST * min(scene.size, wavelength)
    cloud = 2 * _even_sequence(max(_LEAST_POINTS_OF_A_SHAPE, _POINTS_IN_ALL // len(scene.shapes))) - 1
    groups = []
    for shape in scene.shapes:
        points = shape.center + CLOUD_SIZE * cloud * shape.half_size
        level, thickness = shape.level(points), min(shape.half_size)
        keep = (np.abs(level) > _CLEARANCE * thickness) & (level < reach)
        groups.append(points[keep])
    return np.concatenate(groups)


def _irregular_sum(samples: ComplexArray) -> complex:
    weights = _even_sequence(len(samples)) - 0.3
    return complex(np.sum(np.cos(1e3 * weights) * samples))


def repeatable_sign(samples: ComplexArray) -> float:
    """The sign that makes a fixed, irregular sum of E at the probe points positive."""
    return 1.0 if (_irregular_sum(samples) * np.exp(-0.3j)).real >= 0 else -1.0


def repeatable_phase(samples: ComplexArray) -> complex:
    """The phase that does so, for a field whose norm leaves its phase free."""
    return complex(np.exp(-1j * np.angle(_irregular_sum(samples))))
