"""A rotation and a set of clipping planes, as a body's keys give them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from geometry.arrays import RealArray, Vector
from geometry.errors import InputError, finite, numbers, suggestion

_AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
_ROUNDING = 1e-15
"""An entry of a matrix this near to 0 or ±1 is that, so that a quarter turn keeps planes in line."""


@dataclass(frozen=True)
class Rotation:
    """Anticlockwise as seen from the tip of `axis`, which is a vector or "x", "y" or "z".

    The axis passes through the point `about`, or else through the centre of the shape.
    """

    axis: Any
    degrees: float
    about: Vector | None = None

    def __post_init__(self) -> None:
        axis = self.axis
        if isinstance(axis, str) and (axis := _AXES.get(axis.strip().lower())) is None:
            raise InputError(
                f'axis cannot be "{self.axis}". {suggestion(self.axis, _AXES)} Or give a vector.'
            )
        object.__setattr__(self, "axis", numbers("axis", axis, 3))
        if not np.linalg.norm(self.axis) > 0:
            raise InputError("axis is zero. Give a direction, such as [0, 1, 0].")
        object.__setattr__(self, "degrees", finite("degrees", self.degrees))
        if self.about is not None:
            object.__setattr__(self, "about", numbers("about", self.about, 3))

    @cached_property
    def matrix(self) -> RealArray:
        """By Rodrigues' formula."""
        cross = np.cross(np.eye(3), self.axis / np.linalg.norm(self.axis))
        angle = np.radians(self.degrees % 360)
        matrix = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
        return np.where(np.abs(matrix - np.rint(matrix)) < _ROUNDING, np.rint(matrix), matrix) + 0.0

    def moved(self, offset: Any) -> "Rotation":
        return self if self.about is None else replace(self, about=tuple(np.add(self.about, offset)))


@dataclass(frozen=True, kw_only=True)
class Clip:
    """Keeps what lies between these planes, which are in the resonator's coordinates."""

    x_min: float | None = None
    x_max: float | None = None
    y_min: float | None = None
    y_max: float | None = None
    z_min: float | None = None
    z_max: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.planes.items():
            object.__setattr__(self, name, finite(name, value))
        for axis, low, high in zip("xyz", *self.bounds, strict=True):
            if low >= high:
                raise InputError(f"{axis}_min is {low:g}. Make it less than {axis}_max, {high:g}.")

    @property
    def planes(self) -> dict[str, float]:
        """Those that are given."""
        return {x.name: value for x in fields(self) if (value := getattr(self, x.name)) is not None}

    @property
    def bounds(self) -> RealArray:
        """The lowest and the highest corner, shape (2, 3). An open side is infinite."""
        sides = (("min", -np.inf), ("max", np.inf))
        return np.array([[self.planes.get(f"{axis}_{end}", far) for axis in "xyz"] for end, far in sides])

    def moved(self, offset: Any) -> "Clip":
        return Clip(**{name: value + offset["xyz".index(name[0])] for name, value in self.planes.items()})
