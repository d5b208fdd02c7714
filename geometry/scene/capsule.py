"""The part of space that is meshed."""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import BoolArray, RealArray, Vector
from geometry.scene.boundaries import AXIS, MIRRORS, FlatSide
from geometry.scene.scene import Scene
from geometry.shapes.primitives import Cylinder


@dataclass(frozen=True)
class Domain:
    """A capsule: the points within `radius` of a vertical segment. With no length it is a ball.

    Flat layers cross only its straight part, so that cells which grow outward from it keep them flat.
    A mesh holds the (r, z) half plane through its axis, or the part above each of the `mirrors`.
    """

    center: Vector
    radius: float
    half_length: float = 0.0
    mirrors: tuple[int, ...] = ()
    """The axes (0, 1, 2 for x, y, z) that are normal to a mirror plane through `center`."""

    @classmethod
    def around(cls, scene: Scene, padding: float, below: float = 0.0) -> "Domain":
        """The capsule that clears all shapes by `padding`, and is straight to `below` under the layers."""
        points = np.concatenate([shape.surface_points() for shape in scene.shapes])
        x, y, middle = scene.center
        across = np.hypot(points[:, 0] - x, points[:, 1] - y)
        excess = np.ptp(scene.bounds[:, 2]) / 2 - across.max()
        excess = excess if excess > 0.3 * scene.size else 0.0
        low, high = middle - excess, middle + excess
        if scene.interfaces:
            # A straight part that ended close to a layer would leave slivers.
            top, bottom, near = scene.interfaces[0], scene.interfaces[-1] - below, 0.5 * across.max()
            low, high = low if low < bottom - near else bottom, high if high > top + near else top
        reach = np.hypot(across, points[:, 2] - np.clip(points[:, 2], low, high)).max()
        center = float(x), float(y), float(low + high) / 2
        return cls(center, float(reach + padding), float(high - low) / 2)

    @property
    def shape(self) -> Cylinder:
        return Cylinder(self.radius, 2 * (self.half_length + self.radius), self.radius, center=self.center)

    def outward(self, points: RealArray) -> RealArray:
        """The way from the segment to points (..., 3) or (..., 2) as (r, z), in units of `radius`."""
        offset = points - (self.center if points.shape[-1] == 3 else (0, self.center[2]))
        offset[..., -1] -= np.clip(offset[..., -1], -self.half_length, self.half_length)
        return offset / self.radius

    def contains(self, points: RealArray) -> BoolArray:
        return np.linalg.norm(self.outward(points), axis=-1) <= 1

    def flat_sides(self, dimension: int) -> list[FlatSide]:
        mirrors = [FlatSide(MIRRORS[axis], axis, self.center[axis]) for axis in self.mirrors]
        return mirrors if dimension == 3 else [FlatSide(AXIS, 0, 0.0)]

    def planes(self, dimension: int) -> dict[int, float]:
        """The flat sides of a mesh, by normal axis and coordinate: the mirrors, or the axis r = 0."""
        return {axis: self.center[axis] for axis in self.mirrors} if dimension == 3 else {0: 0.0}
