"""What all shapes share: a centre, a bounding box, a level function, and the checks of their sizes."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from geometry.arrays import RealArray, Vector
from geometry.errors import InputError, numbers, positive
from geometry.shapes.outline import (
    ROUNDING,
    Outline,
    reach,
    sample,
    signed_distance,
    simple_polygon,
)

MAX_CORNERS = 2000


class Drawn(tuple[float, ...]):
    """A centre that was given as "drawn". It is found anew when the points change."""


class _Origin(tuple[float, ...]):
    """The centre of a shape that was given none."""


@dataclass(frozen=True)
class Shape(ABC):
    """A solid. Lengths are in the unit of the resonator that holds it."""

    center: Any = field(default=_Origin((0.0, 0.0, 0.0)), kw_only=True)
    precision: ClassVar[float] = 1e-9
    """Of `level` and `center`, over the size."""
    crease: ClassVar[float] = 0.0
    """A smaller angle between two faces is no edge that a mesh need be graded into."""

    def __post_init__(self) -> None:
        given = self.center
        as_drawn = isinstance(given, Drawn) or (isinstance(given, str) and given.strip().lower() == "drawn")
        if not isinstance(given, _Origin):
            self._set("center", (0.0, 0.0, 0.0) if as_drawn else numbers("center", given, 3))
        self._check()
        if as_drawn:
            if self.drawn_center is None:
                raise InputError(
                    'center is "drawn", but only a revolved shape or a prism is. Give [x, y, z].'
                )
            self._set("center", Drawn(self.drawn_center))

    @property
    def has_center(self) -> bool:
        """Whether `center` was given."""
        return not isinstance(self.center, _Origin)

    @property
    def drawn_center(self) -> Vector | None:
        """Where its own points put it, if it is given by points."""
        return None

    def moved(self, offset: Any) -> "Shape":
        """The same solid, shifted by (x, y, z)."""
        shape = copy.copy(self)
        shape._set("center", tuple(np.add(self.center, offset).tolist()))
        return shape

    def reach(self, direction: RealArray) -> float:
        """The greatest product of a point of the solid with a unit vector."""
        if self.outline is None:
            return self._reach(direction) + float(direction @ self.center)
        return reach(self.outline, (np.hypot(*direction[:2]), direction[2])) + float(direction @ self.center)

    def _reach(self, direction: RealArray) -> float:
        return float((self._surface_points() @ direction).max())

    @abstractmethod
    def _check(self) -> None:
        """Refuse impossible sizes, and store the others as floats and tuples."""

    @property
    @abstractmethod
    def half_size(self) -> Vector:
        """Half the sides of the bounding box."""

    @property
    def outline(self) -> Outline | None:
        """The (r, z) profile about `center`, or None if this is no body of revolution."""
        return None

    @property
    def bounds(self) -> RealArray:
        """The lowest and the highest corner of the bounding box, shape (2, 3)."""
        return np.array([np.subtract(self.center, self.half_size), np.add(self.center, self.half_size)])

    def level(self, points: RealArray) -> RealArray:
        """For points (n, 3): negative inside, positive outside, and the distance close to the surface."""
        local = np.asarray(points, dtype=float) - self.center
        if self.outline is None:
            return self._level(local)
        return signed_distance(self.outline, np.stack([np.hypot(*local[:, :2].T), local[:, 2]], axis=1))

    def surface_points(self) -> RealArray:
        """Points (n, 3) on every face, enough to tell this shape from any other."""
        if self.outline is None:
            return self._surface_points() + self.center
        r, z = sample(self.outline, 9).T
        rings = [np.stack([r * np.cos(a), r * np.sin(a), z], axis=1) for a in np.arange(16) * np.pi / 8]
        return np.concatenate(rings) + self.center

    def _level(self, local: RealArray) -> RealArray:
        raise NotImplementedError("A shape needs an outline, or its own _level and _surface_points.")

    def _surface_points(self) -> RealArray:
        raise NotImplementedError("A shape needs an outline, or its own _level and _surface_points.")

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _lengths(self, *names: str, or_zero: bool = False) -> None:
        for name in names:
            self._set(name, positive(name, getattr(self, name), or_zero=or_zero))

    def _three_lengths(self, name: str) -> None:
        self._set(name, tuple(positive(name, x) for x in numbers(name, getattr(self, name), 3)))

    def _corners(self, name: str) -> None:
        points = getattr(self, name)
        if isinstance(points, str) or not hasattr(points, "__len__") or len(points) > MAX_CORNERS:
            raise InputError(f"{name} must be a list of at most {MAX_CORNERS} points.")
        self._set(name, tuple(numbers(f"{name}[{i}]", point, 2) for i, point in enumerate(points)))
        simple_polygon(name, getattr(self, name))

    def _rounding(self, value: float, room: float = np.inf) -> None:
        self._set("rounding", rounding := positive("rounding", value, or_zero=True))
        if rounding > (most := min(*self.half_size, room)) * (1 + ROUNDING):
            raise InputError(f"rounding is {rounding:g}, but at most {most:g} fits this shape.")
