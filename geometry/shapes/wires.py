"""Wires: shapes that run along y without end, and are known by their section in the (x, z) plane."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from geometry.arrays import RealArray, Vector
from geometry.errors import InputError, numbers, positive
from geometry.shapes.outline import (
    ROUNDING,
    Arc,
    Outline,
    Point,
    polygon,
    reach,
    sample,
    signed_distance,
    simple_polygon,
)
from geometry.shapes.placed import Placed, sources
from geometry.shapes.primitives import QUARTER
from geometry.shapes.shape import Drawn, Shape

_POINTS_PER_SEGMENT = 17
"""Of `surface_points`. A choice: the domain is fitted around them, and they miss a circle by 0.1%."""


@dataclass(frozen=True)
class Wire(Shape):
    """`center` is given as (x, z), and kept as (x, 0, z).

    Along y, `half_size` and `bounds` are those of a piece as long as the wire is thin, so that the least and
    the greatest of its sizes are those of its section.
    """

    runs_along_y: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.has_center and not isinstance(self.center, str | Drawn):
            given = self.center
            is_in_space = hasattr(given, "__len__") and len(given) == 3
            x, *y, z = numbers("center", given, 3 if is_in_space else 2)
            if any(y):
                raise InputError(f"center has y = {y[0]:g}, but a wire has no place along y. Give [x, z].")
            self._set("center", (x, 0.0, z))
        super().__post_init__()

    @property
    @abstractmethod
    def section(self) -> Outline:
        """In (x, z), about `center`."""

    @property
    @abstractmethod
    def half_section(self) -> Point:
        """Half the sides of the box around the section."""

    @property
    def half_size(self) -> Vector:
        x, z = self.half_section
        return x, min(x, z), z

    def moved(self, offset: Any) -> Shape:
        return super().moved((offset[0], 0.0, offset[2]))

    def _level(self, local: RealArray) -> RealArray:
        return signed_distance(self.section, local[:, ::2])

    def _surface_points(self) -> RealArray:
        return np.insert(sample(self.section, _POINTS_PER_SEGMENT), 1, 0, axis=1)

    def _reach(self, direction: RealArray) -> float:
        return reach(self.section, direction[::2]) + abs(float(direction[1])) * self.half_size[1]

    def _two_lengths(self, name: str) -> None:
        self._set(name, tuple(positive(name, x) for x in numbers(name, getattr(self, name), 2)))


def _ellipse(a: float, b: float) -> Outline:
    return tuple(Arc((0, 0), a, b, i * QUARTER, (i + 1) * QUARTER) for i in range(4))


def rounded_rectangle(x: float, z: float, rounding: float) -> Outline:
    """From its half sides."""
    return polygon([(-x, -z), (x, -z), (x, z), (-x, z)], rounding)


@dataclass(frozen=True)
class Circle(Wire):
    """A round wire, which is endless along y."""

    radius: float

    def _check(self) -> None:
        self._lengths("radius")

    @property
    def half_section(self) -> Point:
        return self.radius, self.radius

    @property
    def section(self) -> Outline:
        return _ellipse(self.radius, self.radius)


@dataclass(frozen=True)
class Ellipse(Wire):
    """A wire of elliptic section, which is endless along y."""

    semi_axes: Point
    """Along x and z."""

    def _check(self) -> None:
        self._two_lengths("semi_axes")

    @property
    def half_section(self) -> Point:
        return self.semi_axes

    @property
    def section(self) -> Outline:
        return _ellipse(*self.semi_axes)


@dataclass(frozen=True)
class Rectangle(Wire):
    """A bar that is endless along y, with its four edges rounded by `rounding`."""

    size: Point
    """Along x and z."""
    rounding: float = 0.0

    def _check(self) -> None:
        self._two_lengths("size")
        self._rounding(self.rounding)

    @property
    def half_section(self) -> Point:
        return self.size[0] / 2, self.size[1] / 2

    @cached_property
    def section(self) -> Outline:
        return rounded_rectangle(*self.half_section, self.rounding)


@dataclass(frozen=True)
class Polygon(Wire):
    """Its (x, z) points stay where they are drawn, unless `center` is given."""

    points: tuple[Point, ...]
    rounding: float = 0.0

    def __post_init__(self) -> None:
        if not self.has_center:
            self._set("center", "drawn")
        super().__post_init__()

    def _check(self) -> None:
        self._corners("points")
        self._rounding(self.rounding)
        polygon(self.corners, self.rounding)

    @cached_property
    def corners(self) -> RealArray:
        """Anticlockwise, about the centre of their bounding box."""
        corners = simple_polygon("points", self.points)
        return corners - (corners.min(axis=0) + corners.max(axis=0)) / 2

    @property
    def drawn_center(self) -> Vector:
        x, z = ((np.min(self.points, axis=0) + np.max(self.points, axis=0)) / 2).tolist()
        return x, 0.0, z

    @property
    def half_section(self) -> Point:
        x, z = self.corners.max(axis=0).tolist()
        return x, z

    @cached_property
    def section(self) -> Outline:
        return polygon(self.corners, self.rounding)


def is_wire(shape: Shape) -> bool:
    """Whether it runs along y without end. Refuses a wire that is turned or cut so that it does not."""
    made_of = sources(shape)
    if not any(isinstance(x, Wire) for x in made_of):
        return False
    for part in made_of:
        if not isinstance(part, Wire | Placed):
            raise InputError("A wire and a finite shape cannot cut each other. Use shapes of one kind.")
        if isinstance(part, Placed) and abs(part.matrix[1, 1]) < 1 - ROUNDING:
            raise InputError('rotate tilts a wire, which must run along y. Turn it about axis = "y".')
        if isinstance(part, Placed) and part.clip and {"y_min", "y_max"} & set(part.clip.planes):
            raise InputError("clip ends a wire along y. For a finite one, use a cylinder, a box or a prism.")
    return True
