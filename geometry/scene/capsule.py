"""The capsule, which is the domain of a resonator in open space or on layers."""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import RealArray
from geometry.scene.domain import Domain
from geometry.scene.scene import Scene
from geometry.shapes.primitives import Cylinder

# Both are choices: a short straight part saves few cells, and makes slivers.
_SHORTEST_HALF_LENGTH = 0.3
"""Over the size of the scene. A scene that would need less gets a ball."""
_LAYER_CLEARANCE = 0.5
"""The straight part ends on a layer, or at least this far beyond it, over the radius of the scene."""


@dataclass(frozen=True)
class Capsule(Domain):
    """The points within `radius` of a vertical segment. With no length it is a ball.

    Flat layers cross only its straight part, so that cells which grow outward from it keep them flat.
    """

    @classmethod
    def around(cls, scene: Scene, padding: float, below: float = 0.0) -> "Capsule":
        """The capsule that clears all shapes by `padding`, and is straight to `below` under the layers."""
        points = np.concatenate([shape.surface_points() for shape in scene.shapes])
        x, y, middle = scene.center
        across = np.hypot(points[:, 0] - x, points[:, 1] - y)
        excess = np.ptp(scene.bounds[:, 2]) / 2 - across.max()
        if excess <= _SHORTEST_HALF_LENGTH * scene.size:
            excess = 0.0
        low, high = middle - excess, middle + excess
        if scene.interfaces:
            top, bottom = scene.interfaces[0], scene.interfaces[-1] - below
            clearance = _LAYER_CLEARANCE * across.max()
            if low >= bottom - clearance:
                low = bottom
            if high <= top + clearance:
                high = top
        beyond_ends = points[:, 2] - np.clip(points[:, 2], low, high)
        reach = np.hypot(across, beyond_ends).max()
        center = float(x), float(y), float(low + high) / 2
        return cls(center, float(reach + padding), float(high - low) / 2)

    @property
    def shape(self) -> Cylinder:
        return Cylinder(self.radius, 2 * (self.half_length + self.radius), self.radius, center=self.center)

    def outward(self, points: RealArray) -> RealArray:
        offset = points - (self.center if points.shape[-1] == 3 else self.coordinates.origin)
        offset[..., -1] -= np.clip(offset[..., -1], -self.half_length, self.half_length)
        return offset / self.radius
