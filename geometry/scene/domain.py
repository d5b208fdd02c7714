"""The part of space that is meshed: what the mesher, the PML and a moving mesh ask of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from geometry.arrays import BoolArray, RealArray, Vector
from geometry.scene.boundaries import FlatSide
from geometry.scene.coordinates import COORDINATES, Coordinates
from geometry.shapes.shape import Shape


@dataclass(frozen=True)
class Domain(ABC):
    """The points within `radius` of a core. Each form of domain, such as `Capsule`, has its own core.

    The fields are plain values, so that a stored mesh can hold them.
    """

    center: Vector
    radius: float
    half_length: float = 0.0
    """Half the height of the core. Beside it the boundary is vertical, and only there do layers cross it."""
    mirrors: tuple[int, ...] = ()
    """The axes (0, 1, 2 for x, y, z) normal to a mirror plane through `center`. A mesh lies above each."""
    meshed_in: str = "space"
    """The coordinates of its meshes: "space", or "meridian" for the (r, z) half plane through its axis."""
    lattice: tuple[Vector, ...] = field(default=(), kw_only=True)
    """The vectors by which a `UnitCell` repeats."""

    def __post_init__(self) -> None:
        if self.meshed_in not in COORDINATES:
            raise ValueError(f'meshed_in cannot be "{self.meshed_in}". Use one of: {", ".join(COORDINATES)}.')

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """All of the domain as a solid, whatever part of it a mesh holds."""

    @property
    def half_core(self) -> RealArray:
        """Half the sides of the box around the core."""
        return np.array([0.0, 0.0, self.half_length])

    @abstractmethod
    def outward(self, points: RealArray) -> RealArray:
        """The way from the core to points of space or of a mesh, in units of `radius`. The PML follows it."""

    def contains(self, points: RealArray) -> BoolArray:
        return np.linalg.norm(self.outward(points), axis=-1) <= 1

    @property
    def coordinates(self) -> Coordinates:
        return COORDINATES[self.meshed_in](self.center)

    @property
    def flat_sides(self) -> list[FlatSide]:
        """The named boundaries that get no PML. A form with more walls adds them here."""
        return self.coordinates.flat_sides(self.mirrors)
