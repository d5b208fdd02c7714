"""Copies of a shape in rows, grids, hexagonal patches, circles and concentric rings."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from geometry.arrays import RealArray, Vector
from geometry.errors import InputError, finite, numbers, positive
from geometry.shapes.placed import Placed
from geometry.shapes.placement import Rotation
from geometry.shapes.primitives import Revolved, Ring, Sphere, Torus
from geometry.shapes.shape import Shape

MAX_COPIES = 1000
Site = tuple[int, ...]


def count_of(name: str, value: Any, least: int = 1) -> int:
    """A whole number within the limit. Arithmetic may have made it a float."""
    number = finite(name, value)
    if number != round(number) or not least <= number <= MAX_COPIES:
        raise InputError(f"{name} is {number:g}. Give a whole number from {least} to {MAX_COPIES}.")
    return round(number)


def _listed(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,)


def _site(name: str, value: Any) -> Site:
    if not all(isinstance(x, int | np.integer) and not isinstance(x, bool) for x in _listed(value)):
        raise InputError(f"{name} has {value!r}, which is no site. Give whole numbers, as in [2, 0].")
    return tuple(map(int, _listed(value)))


def _vector(name: str, value: Any) -> Any:
    """(x, y, z), from that or from (x, y)."""
    return numbers(name, (*value, 0.0) if len(_listed(value)) == 2 else value, 3)


@dataclass(frozen=True)
class Shift:
    """Moves the copy at one site of a pattern."""

    site: Any
    by: Vector

    def __post_init__(self) -> None:
        object.__setattr__(self, "site", _site("site", self.site))
        object.__setattr__(self, "by", _vector("by", self.by))


@dataclass(frozen=True)
class Pattern(ABC):
    """Sites, of which `omit` lists those that stay empty, and `shift` those whose copies are moved."""

    omit: Sequence[Any] = field(default=(), kw_only=True)
    shift: Sequence[Shift] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        self._check()
        if (most := self._most_sites()) > 4 * MAX_COPIES or (most := len(self._sites())) > MAX_COPIES:
            raise InputError(f"This makes about {most:,} sites, and the limit is {MAX_COPIES:,}. Take fewer.")
        self._set("omit", tuple(_site("omit", site) for site in _listed(self.omit)))
        self._set("shift", _listed(self.shift))
        if not all(isinstance(x, Shift) for x in self.shift):
            raise InputError("shift must be a list such as [Shift(site=(2, 0), by=(60, 0))].")
        known, named = self._sites(), set[Site]()
        for key, site in [*(("omit", x) for x in self.omit), *(("shift", x.site) for x in self.shift)]:
            if site not in known:
                raise InputError(
                    f"{key} has {list(site)}, which is no site of this pattern. "
                    f"They run from {list(known[0])} to {list(known[-1])}."
                )
            if site in named:
                raise InputError(
                    f"{key} has {list(site)}, which is left out or shifted already. Name it once."
                )
            named.add(site)
        if not self.sites:
            raise InputError("omit leaves out every site. Keep at least one.")

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @abstractmethod
    def _check(self) -> None: ...

    def _most_sites(self) -> int:
        return math.prod(_listed(self.count))  # type: ignore[attr-defined]

    def _sites(self) -> list[Site]:
        return list(product(*map(range, _listed(self.count))))  # type: ignore[attr-defined]

    @property
    def sites(self) -> list[Site]:
        """Those that hold a copy."""
        return [site for site in self._sites() if site not in self.omit]

    @abstractmethod
    def _offset(self, site: Site) -> RealArray: ...

    def rotation(self, site: Site) -> Rotation | None:
        """How the copy at a site is turned."""
        return None

    def copy(self, shape: Shape, site: Site, pivot: Vector) -> Shape:
        """The shape at one site. A copy that turns does so about `pivot`, the centre of its body."""
        offset = self._offset(site) + next((x.by for x in self.shift if x.site == site), 0.0)
        if (turn := self.rotation(site)) is None:
            return shape.moved(offset)
        offset = offset + (turn.matrix - np.eye(3)) @ np.subtract(shape.center, pivot)
        is_round = isinstance(shape, Sphere) or (shape.outline is not None and not isinstance(shape, Placed))
        return shape.moved(offset) if is_round else Placed(shape.moved(offset), rotate=turn)


@dataclass(frozen=True)
class Row(Pattern):
    """`count` copies, `step` apart and centred on the body's place. Sites count from 0."""

    count: int
    step: Vector

    def _check(self) -> None:
        self._set("count", count_of("count", self.count))
        self._set("step", _vector("step", self.step))
        if not any(self.step):
            raise InputError("step is zero, so all copies would coincide. Give the way to the next one.")

    def _offset(self, site: Site) -> RealArray:
        return (site[0] - (self.count - 1) / 2) * np.array(self.step)


@dataclass(frozen=True)
class Grid(Pattern):
    """Copies along x and y, or x, y and z, centred on the body's place. Sites count from 0."""

    count: tuple[int, ...]
    pitch: Any

    def _check(self) -> None:
        if len(_listed(self.count)) not in (2, 3):
            raise InputError("count must be a list of 2 or 3 whole numbers: along x, y and z.")
        self._set("count", tuple(count_of("count", x) for x in self.count))
        if isinstance(self.pitch, list | tuple | np.ndarray):
            self._set(
                "pitch", tuple(positive("pitch", x) for x in numbers("pitch", self.pitch, len(self.count)))
            )
        else:
            self._set("pitch", positive("pitch", self.pitch))

    def _offset(self, site: Site) -> RealArray:
        steps = np.subtract(site, np.subtract(self.count, 1) / 2) * self.pitch
        return np.pad(steps, (0, 3 - len(site)))


@dataclass(frozen=True)
class Hexagonal(Pattern):
    """The site (i, j) lies at pitch · (i + j/2, j √3/2) from the body's place.

    The patch is a hexagon with so many `rings` around (0, 0), or a rectangle: `count` then gives the sites in
    its middle row, and its rows.
    """

    pitch: float
    rings: int | None = None
    count: tuple[int, ...] | None = None

    def _check(self) -> None:
        self._set("pitch", positive("pitch", self.pitch))
        if (self.rings is None) == (self.count is None):
            raise InputError("Give either rings, for a hexagon, or count = [columns, rows], for a rectangle.")
        if self.count is None:
            self._set("rings", count_of("rings", self.rings))
            return
        self._set("count", tuple(count_of("count", x) for x in numbers("count", self.count, 2)))
        if not all(x % 2 for x in self.count):
            raise InputError(
                f"count is {list(self.count)}. Make both odd, so that a site lies at the centre."
            )

    def _most_sites(self) -> int:
        rings = self.rings or 0
        return math.prod(self.count) if self.count else 3 * rings * (rings + 1) + 1

    def _sites(self) -> list[Site]:
        columns, rows = (x // 2 for x in self.count) if self.count else (self.rings or 0,) * 2
        near = [(i, j) for j in range(-rows, rows + 1) for i in range(-columns - rows, columns + rows + 1)]
        if self.count:
            return [(i, j) for i, j in near if abs(2 * i + j) <= 2 * columns]
        return [(i, j) for i, j in near if max(abs(i), abs(i + j)) <= rows]

    def _offset(self, site: Site) -> RealArray:
        i, j = site
        return self.pitch * np.array([i + j / 2, j * math.sqrt(3) / 2, 0])


@dataclass(frozen=True)
class CircularArray(Pattern):
    """`count` copies on a circle about the body's place, anticlockwise from site 0 on the x axis.

    Each is turned about z by the angle of its site, unless `turn` is False.
    """

    count: int
    radius: float
    turn: bool = True

    def _check(self) -> None:
        self._set("count", count_of("count", self.count))
        self._set("radius", positive("radius", self.radius, or_zero=self.turn is True))
        if not isinstance(self.turn, bool):
            raise InputError(f"turn must be true or false, not {self.turn!r}.")

    def _angle(self, site: Site) -> Rotation:
        return Rotation("z", 360 * site[0] / self.count)

    def _offset(self, site: Site) -> RealArray:
        return self.radius * self._angle(site).matrix[:, 0]

    def rotation(self, site: Site) -> Rotation | None:
        return self._angle(site) if self.turn and site[0] else None


@dataclass(frozen=True)
class Concentric(Pattern):
    """`count` copies of a ring, a torus or a revolved profile, each `pitch` farther from the axis."""

    count: int
    pitch: float

    def _check(self) -> None:
        self._set("count", count_of("count", self.count))
        self._set("pitch", positive("pitch", self.pitch))

    def _offset(self, site: Site) -> RealArray:
        return np.zeros(3)

    def copy(self, shape: Shape, site: Site, pivot: Vector) -> Shape:
        return super().copy(_widened(shape, site[0] * self.pitch), site, pivot)


def _widened(shape: Shape, dr: float) -> Shape:
    if isinstance(shape, Placed):
        return replace(shape, base=_widened(shape.base, dr))
    if isinstance(shape, Ring):
        return replace(shape, inner_radius=shape.inner_radius + dr, outer_radius=shape.outer_radius + dr)
    if isinstance(shape, Torus):
        return replace(shape, major_radius=shape.major_radius + dr)
    if isinstance(shape, Revolved):
        return replace(
            shape, profile=tuple((r + dr, z) for r, z in shape.profile), center=tuple(shape.center)
        )
    raise InputError("repeat is concentric, which needs a ring, a torus or a revolved profile as its shape.")
