"""Points that depend on the shapes alone. Fields there fix a mode's sign, and identify it across meshes."""

from functools import lru_cache

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.scene.scene import Scene

_PLASTIC = 1.2207440846057594  # x⁴ = x + 1, whose powers give an even sequence in a cube


def _even_sequence(count: int) -> RealArray:
    return (0.5 + np.outer(np.arange(1, count + 1), _PLASTIC ** -np.arange(1.0, 4))) % 1


@lru_cache(maxsize=8)
def probe_points(scene: Scene) -> RealArray:
    """Points (n, 3) in and just around every shape, none of them close to a surface."""
    cloud = 2 * _even_sequence(max(60, 400 // len(scene.shapes))) - 1
    groups = []
    for shape in scene.shapes:
        points = shape.center + 1.1 * cloud * shape.half_size
        level, thickness = shape.level(points), min(shape.half_size)
        keep = (np.abs(level) > 0.03 * thickness) & (level < 0.1 * scene.size)
        groups.append(points[keep])
    return np.concatenate(groups)


def repeatable_sign(samples: ComplexArray) -> float:
    """The sign that makes a fixed, irregular sum of E at the probe points positive."""
    weights = _even_sequence(len(samples)) - 0.3
    total = np.sum(np.cos(1e3 * weights) * samples)
    return 1.0 if (total * np.exp(-0.3j)).real >= 0 else -1.0
