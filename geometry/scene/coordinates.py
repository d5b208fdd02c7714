"""How the coordinates of a mesh relate to space. The last coordinate of every mesh is the height z."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from geometry.arrays import RealArray, Vector
from geometry.scene.boundaries import AXIS, MIRRORS, FlatSide

_LEAST_PHASE = np.radians(-5)
"""Of an area in the PML. Its true phase is not negative, and this allows for the cells' curvature."""


@dataclass(frozen=True)
class Coordinates(ABC):
    """Points and vectors have their components along the last axis. In a PML, points are complex."""

    center: Vector
    """That of the domain, in space."""
    dimension: ClassVar[int]

    @property
    @abstractmethod
    def origin(self) -> tuple[float, ...]:
        """`center` in the coordinates of the mesh."""

    @abstractmethod
    def flat_sides(self, mirrors: tuple[int, ...]) -> list[FlatSide]:
        """The sides at which symmetry cuts the mesh off. All pass through `origin`."""

    @abstractmethod
    def to_space(self, points: Any) -> Any:
        """Points of the mesh as (x, y, z)."""

    @abstractmethod
    def from_space(self, points: RealArray) -> RealArray:
        """The points of the mesh that stand for points (x, y, z). Mirrors play no part."""

    @abstractmethod
    def vectors_to_space(self, vectors: Any) -> Any:
        """Vectors of the mesh as (x, y, z), at the places that `to_space` gives."""

    @abstractmethod
    def vectors_from_space(self, vectors: Any) -> Any:
        """The inverse of `vectors_to_space`."""

    @abstractmethod
    def area_element(self, points: Any, gram: Any) -> Any:
        """Area in space per unit of a reference facet. `gram` is the determinant of its metric."""

    @abstractmethod
    def weingarten_to_space(self, weingarten: RealArray, points: RealArray, normals: RealArray) -> RealArray:
        """The gradient of the normal along a surface in space (n, 3, 3), from that along its facets."""


class WholeSpace(Coordinates):
    """The mesh's coordinates are x, y and z."""

    dimension = 3

    @property
    def origin(self) -> tuple[float, ...]:
        return self.center

    def flat_sides(self, mirrors: tuple[int, ...]) -> list[FlatSide]:
        return [FlatSide(MIRRORS[axis], axis, self.center[axis]) for axis in mirrors]

    def to_space(self, points: Any) -> Any:
        return points

    def from_space(self, points: RealArray) -> RealArray:
        return points

    def vectors_to_space(self, vectors: Any) -> Any:
        return vectors

    def vectors_from_space(self, vectors: Any) -> Any:
        return vectors

    def area_element(self, points: Any, gram: Any) -> Any:
        # On a layer in the PML it is a product of two lengths, each with a phase between 0 and 90°.
        root = np.sqrt(gram)
        return np.where(np.angle(root) < _LEAST_PHASE, -root, root)

    def weingarten_to_space(self, weingarten: RealArray, points: RealArray, normals: RealArray) -> RealArray:
        return weingarten


class Meridian(Coordinates):
    """The half plane (r, z) at φ = 0, which lies along x from the vertical through `center`."""

    dimension = 2

    @property
    def origin(self) -> tuple[float, ...]:
        return 0.0, self.center[2]

    def flat_sides(self, mirrors: tuple[int, ...]) -> list[FlatSide]:
        return [FlatSide(AXIS, 0, 0.0)]

    def to_space(self, points: Any) -> Any:
        x, y, _ = self.center
        return self.vectors_to_space(points) + (x, y, 0.0)

    def from_space(self, points: RealArray) -> RealArray:
        x, y, _ = self.center
        r = np.hypot(points[..., 0] - x, points[..., 1] - y)
        return np.stack([r, points[..., 2]], axis=-1)

    def vectors_to_space(self, vectors: Any) -> Any:
        return np.insert(vectors, 1, 0, axis=-1)

    def vectors_from_space(self, vectors: Any) -> Any:
        return vectors[..., ::2]

    def area_element(self, points: Any, gram: Any) -> Any:
        """For one radian of φ."""
        return np.sqrt(gram) * points[:, 0]

    def weingarten_to_space(self, weingarten: RealArray, points: RealArray, normals: RealArray) -> RealArray:
        in_space = np.zeros((len(points), 3, 3))
        in_space[:, ::2, ::2] = weingarten
        in_space[:, 1, 1] = normals[:, 0] / points[:, 0]  # the curvature around the axis
        return in_space


class Plane(Coordinates):
    """The section (x, z) of wires, at y = 0."""

    dimension = 2

    @property
    def origin(self) -> tuple[float, ...]:
        return self.center[::2]

    def flat_sides(self, mirrors: tuple[int, ...]) -> list[FlatSide]:
        return [FlatSide(MIRRORS[axis], axis // 2, self.center[axis]) for axis in mirrors]

    def to_space(self, points: Any) -> Any:
        return self.vectors_to_space(points)

    def from_space(self, points: RealArray) -> RealArray:
        return points[..., ::2]

    def vectors_to_space(self, vectors: Any) -> Any:
        return np.insert(vectors, 1, 0, axis=-1)

    def vectors_from_space(self, vectors: Any) -> Any:
        return vectors[..., ::2]

    def area_element(self, points: Any, gram: Any) -> Any:
        """For one unit of length along y."""
        return np.sqrt(gram)

    def weingarten_to_space(self, weingarten: RealArray, points: RealArray, normals: RealArray) -> RealArray:
        in_space = np.zeros((len(points), 3, 3))
        in_space[:, ::2, ::2] = weingarten
        return in_space


COORDINATES: dict[str, type[Coordinates]] = {"space": WholeSpace, "meridian": Meridian, "plane": Plane}
"""By the name that a domain, and a stored mesh, gives as `meshed_in`."""
