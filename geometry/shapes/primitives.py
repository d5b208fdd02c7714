"""The shapes of bodies. Axes are along z, and `center` is the centre of the bounding box."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from geometry.arrays import TINY, RealArray, Vector
from geometry.errors import InputError
from geometry.shapes.outline import (
    NEGLIGIBLE,
    ROUNDING,
    Arc,
    Outline,
    Point,
    polygon,
    profile,
    reach,
    sample,
    signed_distance,
    simple_polygon,
)
from geometry.shapes.shape import Shape

QUARTER = np.pi / 2


def _half_ellipse(a: float, b: float) -> Outline:
    return Arc((0, 0), a, b, -QUARTER, 0), Arc((0, 0), a, b, 0, QUARTER)


def _rounded_rectangle(radius: float, half_height: float, rounding: float) -> Outline:
    corners = [(0, -half_height), (radius, -half_height), (radius, half_height), (0, half_height)]
    return profile(corners, [0, rounding, rounding, 0])


def _rounded_level(excess: RealArray, rounding: float) -> RealArray:
    """The distance from a rounded solid, given the distances (n, k) beyond its perpendicular faces."""
    core = excess + rounding
    return np.linalg.norm(np.maximum(core, 0), axis=1) + np.minimum(core.max(axis=1), 0) - rounding


def _directions() -> RealArray:
    grid = np.array([p for p in product(range(-3, 4), repeat=3) if max(map(abs, p)) == 3], dtype=float)
    return grid / np.linalg.norm(grid, axis=1, keepdims=True)


@dataclass(frozen=True)
class Sphere(Shape):
    """A ball about `center`."""

    radius: float

    def _check(self) -> None:
        self._lengths("radius")

    @property
    def half_size(self) -> Vector:
        return self.radius, self.radius, self.radius

    @property
    def outline(self) -> Outline:
        return _half_ellipse(self.radius, self.radius)


@dataclass(frozen=True)
class Spheroid(Shape):
    """An ellipsoid of revolution: `radius` is that of its equator, and `polar_radius` lies along z."""

    radius: float
    polar_radius: float

    def _check(self) -> None:
        self._lengths("radius", "polar_radius")

    @property
    def half_size(self) -> Vector:
        return self.radius, self.radius, self.polar_radius

    @property
    def outline(self) -> Outline:
        return _half_ellipse(self.radius, self.polar_radius)


@dataclass(frozen=True)
class Cylinder(Shape):
    """A rod or a disk along z, with both rims rounded by `rounding`."""

    radius: float
    height: float
    rounding: float = 0.0

    def _check(self) -> None:
        self._lengths("radius", "height")
        self._rounding(self.rounding)

    @property
    def half_size(self) -> Vector:
        return self.radius, self.radius, self.height / 2

    @cached_property
    def outline(self) -> Outline:
        return _rounded_rectangle(self.radius, self.height / 2, self.rounding)


@dataclass(frozen=True)
class Capsule(Shape):
    """A cylinder with a half sphere on each end. `height` runs from tip to tip."""

    radius: float
    height: float

    def _check(self) -> None:
        self._lengths("radius", "height")
        if self.height < 2 * self.radius * (1 - ROUNDING):
            raise InputError(
                f"height is {self.height:g}, but it runs from tip to tip. "
                f"Make it at least the diameter, {2 * self.radius:g}."
            )

    @property
    def half_size(self) -> Vector:
        return self.radius, self.radius, self.height / 2

    @property
    def rounding(self) -> float:
        return self.radius

    @cached_property
    def outline(self) -> Outline:
        return _rounded_rectangle(self.radius, self.height / 2, self.radius)


@dataclass(frozen=True)
class Ring(Shape):
    """A cylinder with a hole along its axis, and all four edges rounded by `rounding`."""

    inner_radius: float
    outer_radius: float
    height: float
    rounding: float = 0.0

    def _check(self) -> None:
        self._lengths("inner_radius", "outer_radius", "height")
        if self.inner_radius >= self.outer_radius:
            raise InputError(
                f"inner_radius is {self.inner_radius:g}. "
                f"Make it less than outer_radius, {self.outer_radius:g}."
            )
        self._rounding(self.rounding, (self.outer_radius - self.inner_radius) / 2)

    @property
    def half_size(self) -> Vector:
        return self.outer_radius, self.outer_radius, self.height / 2

    @cached_property
    def outline(self) -> Outline:
        inner, outer, z = self.inner_radius, self.outer_radius, self.height / 2
        return profile([(inner, -z), (outer, -z), (outer, z), (inner, z)], self.rounding)


@dataclass(frozen=True)
class Cone(Shape):
    """A truncated cone along z. One of its radii may be 0, which gives a tip."""

    bottom_radius: float
    top_radius: float
    height: float

    def _check(self) -> None:
        self._lengths("bottom_radius", "top_radius", or_zero=True)
        self._lengths("height")
        if self.bottom_radius == self.top_radius == 0:
            raise InputError("bottom_radius and top_radius are both zero. Make one of them positive.")

    @property
    def half_size(self) -> Vector:
        radius = max(self.bottom_radius, self.top_radius)
        return radius, radius, self.height / 2

    @cached_property
    def outline(self) -> Outline:
        z = self.height / 2
        return profile([(0, -z), (self.bottom_radius, -z), (self.top_radius, z), (0, z)])


@dataclass(frozen=True)
class Dumbbell(Shape):
    """Three cylinders of equal height. The middle one is the waist, which may be the widest."""

    end_diameter: float
    waist_diameter: float
    height: float

    def _check(self) -> None:
        self._lengths("end_diameter", "waist_diameter", "height")

    @property
    def half_size(self) -> Vector:
        radius = max(self.end_diameter, self.waist_diameter) / 2
        return radius, radius, self.height / 2

    @cached_property
    def outline(self) -> Outline:
        # Equal diameters keep three side walls, so the mesh has a vertex where a shift of the waist jumps.
        end, waist, z = self.end_diameter / 2, self.waist_diameter / 2, self.height / 2
        lower = [(0, -z), (end, -z), (end, -z / 3), (waist, -z / 3)]
        return profile(lower + [(r, -height) for r, height in reversed(lower)])


@dataclass(frozen=True)
class Torus(Shape):
    """A tube of `minor_radius`, whose centre line is a circle of `major_radius` about the z axis."""

    major_radius: float
    minor_radius: float

    def _check(self) -> None:
        self._lengths("major_radius", "minor_radius")
        if self.minor_radius >= self.major_radius:
            raise InputError(
                f"minor_radius is {self.minor_radius:g}, which closes the hole. "
                f"Make it less than major_radius, {self.major_radius:g}."
            )

    @property
    def half_size(self) -> Vector:
        radius = self.major_radius + self.minor_radius
        return radius, radius, self.minor_radius

    @property
    def outline(self) -> Outline:
        centre, a = (self.major_radius, 0.0), self.minor_radius
        return tuple(Arc(centre, a, a, i * QUARTER, (i + 1) * QUARTER) for i in range(4))


@dataclass(frozen=True)
class Revolved(Shape):
    """A polygon of (r, z) points, turned about the axis. `center` places it, or is "drawn"."""

    profile: tuple[Point, ...]

    def _check(self) -> None:
        self._corners("profile")
        if (least := min(r for r, _ in self.profile)) < 0:
            raise InputError(f"profile has r = {least:g}. Give only the half with r ≥ 0.")

    @property
    def drawn_center(self) -> Vector:
        heights = [z for _, z in self.profile]
        return 0.0, 0.0, (min(heights) + max(heights)) / 2

    @property
    def half_size(self) -> Vector:
        r, z = np.array(self.profile).T
        return r.max(), r.max(), np.ptp(z) / 2

    @cached_property
    def outline(self) -> Outline:
        corners = simple_polygon("profile", self.profile)
        return profile(corners - [0, (corners[:, 1].min() + corners[:, 1].max()) / 2])


@dataclass(frozen=True)
class Ellipsoid(Shape):
    """An ellipsoid whose `semi_axes` lie along x, y and z."""

    semi_axes: Vector

    def _check(self) -> None:
        self._three_lengths("semi_axes")

    @property
    def half_size(self) -> Vector:
        return self.semi_axes

    @property
    def outline(self) -> Outline | None:
        a, b, c = self.semi_axes
        return _half_ellipse(a, c) if a == b else None

    def _level(self, local: RealArray) -> RealArray:
        scaled = np.linalg.norm(local / self.semi_axes, axis=1)
        slope = np.linalg.norm(local / np.square(self.semi_axes), axis=1)
        return (scaled - 1) * np.where(slope > 0, scaled / np.maximum(slope, TINY), min(self.semi_axes))

    def _surface_points(self) -> RealArray:
        return _directions() * self.semi_axes

    def _reach(self, direction: RealArray) -> float:
        return float(np.linalg.norm(direction * self.semi_axes))


@dataclass(frozen=True)
class Box(Shape):
    """A cuboid with all edges and corners rounded by `rounding`."""

    size: Vector
    rounding: float = 0.0

    def _check(self) -> None:
        self._three_lengths("size")
        self._rounding(self.rounding)

    @property
    def half_size(self) -> Vector:
        return self.size[0] / 2, self.size[1] / 2, self.size[2] / 2

    @cached_property
    def outline(self) -> Outline | None:
        x, y, z = self.half_size
        return _rounded_rectangle(x, z, x) if x == y == self.rounding else None

    def _level(self, local: RealArray) -> RealArray:
        return _rounded_level(np.abs(local) - self.half_size, self.rounding)

    def _surface_points(self) -> RealArray:
        normals = _directions()
        return np.sign(normals) * np.subtract(self.half_size, self.rounding) + self.rounding * normals

    def _reach(self, direction: RealArray) -> float:
        return float(np.abs(direction) @ np.subtract(self.half_size, self.rounding) + self.rounding)


@dataclass(frozen=True)
class Prism(Shape):
    """A polygon of (x, y) points, extruded along z, with all edges and corners rounded by `rounding`."""

    polygon: tuple[Point, ...]
    height: float
    rounding: float = 0.0

    def _check(self) -> None:
        self._corners("polygon")
        self._lengths("height")
        self._rounding(self.rounding)
        # The rounded rims of opposite sides must not pass through each other.
        t, cores = np.linspace(0, 1, 5), []
        for segment in self.section if self.rounding else ():
            inward = segment.tangent(t)[:, ::-1] * (-1, 1)
            cores.append(segment.at(t) + self.rounding * inward / np.hypot(*inward.T)[:, None])
        if cores and signed_distance(self.section, np.vstack(cores)).max() > -self.rounding * (
            1 - NEGLIGIBLE
        ):
            raise InputError(
                f"rounding is {self.rounding:g}, but the polygon has a neck narrower than twice that."
            )

    @cached_property
    def corners(self) -> RealArray:
        """The polygon anticlockwise, about the centre of its bounding box before rounding."""
        corners = simple_polygon("polygon", self.polygon)
        return corners - (corners.min(axis=0) + corners.max(axis=0)) / 2

    @property
    def drawn_center(self) -> Vector:
        x, y = ((np.min(self.polygon, axis=0) + np.max(self.polygon, axis=0)) / 2).tolist()
        return x, y, 0.0

    def _reach(self, direction: RealArray) -> float:
        across = reach(self.section, direction[:2]) - self.rounding * np.hypot(*direction[:2])
        return float(across + (self.height / 2 - self.rounding) * abs(direction[2]) + self.rounding)

    @cached_property
    def section(self) -> Outline:
        """The cross-section at half height."""
        return polygon(self.corners, self.rounding)

    @property
    def half_size(self) -> Vector:
        x, y = self.corners.max(axis=0)
        return x, y, self.height / 2

    def _level(self, local: RealArray) -> RealArray:
        excess = [signed_distance(self.section, local[:, :2]), np.abs(local[:, 2]) - self.height / 2]
        return _rounded_level(np.stack(excess, axis=1), self.rounding)

    def _surface_points(self) -> RealArray:
        rim, z = sample(self.section, 5), self.height / 2 - self.rounding
        return np.concatenate([np.column_stack([rim, np.full(len(rim), height)]) for height in (-z, 0, z)])
