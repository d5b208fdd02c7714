"""A shape that is turned, set down at a height, and cut."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import RealArray, Vector
from geometry.errors import InputError, finite
from geometry.shapes.cut_outline import as_profile, common_profile, raised, upside_down
from geometry.shapes.freeform import Freeform
from geometry.shapes.outline import NEGLIGIBLE, ROUNDING, Outline, profile, reach
from geometry.shapes.placement import Clip, Rotation
from geometry.shapes.primitives import Box, Sphere
from geometry.shapes.shape import Shape

MAX_TOOLS = 100
MAX_NESTING = 8
# These are choices.
_STEP = 1e-6
"""Of a central difference, over the shape's size. Near the cube root of rounding, where it errs least."""
_NEWTON_STEPS, _PARALLEL = 10, 1e-6
"""Of the search for points on a cut's edges, and the least singular value that it trusts."""
_GRID = np.array(list(product((np.arange(9) + 0.5) / 9, repeat=3)))
"""Points of the unit cube, with which a box is searched for the inside of a shape."""


class NothingLeft(InputError):
    """The cuts remove all of a shape."""


class Part(NamedTuple):
    """An uncut shape on whose surface some faces of a cut one lie."""

    shape: Shape
    sign: int
    """+1 if the body lies inside it, and −1 if outside."""


def slopes(shape: Any, points: RealArray) -> RealArray:
    """The gradient of the shape's level, which on its surface is the normal."""
    step = _STEP * min(shape.half_size)
    differences = [shape.level(points + step * e) - shape.level(points - step * e) for e in np.eye(3)]
    return np.stack(differences, axis=1) / (2 * step)


def grid_in(bounds: RealArray) -> RealArray:
    return bounds[0] + _GRID * (bounds[1] - bounds[0])


def inner_points(shape: Shape, depth: float) -> RealArray:
    """Points inside the shape: all through it, and about `depth` under its surface."""
    surface = shape.surface_points()
    points = np.vstack([grid_in(shape.bounds), surface - depth * slopes(shape, surface)])
    return points[shape.level(points) < -depth / 4]


@dataclass(frozen=True)
class Placed(Shape):
    """`base`, turned about its centre, raised or lowered until its lowest z is `bottom`, and then cut.

    What is left lies within `clip`, inside every shape of `intersect` and outside every shape of `minus`.
    Those are in the resonator's coordinates. `center` follows, and is that of a box around what is left.
    """

    base: Shape
    bottom: float | None = field(default=None, kw_only=True)
    rotate: Rotation | None = field(default=None, kw_only=True)
    clip: Clip | None = field(default=None, kw_only=True)
    minus: Sequence[Shape] = field(default=(), kw_only=True)
    intersect: Sequence[Shape] = field(default=(), kw_only=True)
    center: Vector = field(default=(0.0, 0.0, 0.0), init=False, repr=False, compare=False)

    def _check(self) -> None:
        self._check_keys()
        size = max(self.base.half_size)
        # An attribute of the class, which a shape from a file passes on.
        for name in ("precision", "crease"):
            self._set(name, max(getattr(x, name) for x in (self.base, *self.minus, *self.intersect)))
        if self.is_cut:
            bounds = self._cut_bounds()
        else:
            bounds = np.array([[side * self.reach(side * e) for e in np.eye(3)] for side in (-1, 1)])
        if np.min(bounds[1] - bounds[0]) <= NEGLIGIBLE * size:
            raise self._nothing_left()
        self._set("center", tuple(bounds.mean(axis=0).tolist()))
        self._set("_half_size", tuple(((bounds[1] - bounds[0]) / 2).tolist()))
        is_thin = self.is_cut and not self.outline and self.level(grid_in(bounds)).min() > -NEGLIGIBLE * size
        if is_thin and not (len(self._points) and len(inner_points(self, _STEP * size))):
            raise self._nothing_left()

    def _check_keys(self) -> None:
        if not isinstance(self.base, Shape):
            raise InputError("base must be a shape, such as Cylinder(radius=200, height=400).")
        for name, kind in (("rotate", Rotation), ("clip", Clip)):
            if isinstance(value := getattr(self, name), Mapping):
                with suppress(TypeError):
                    self._set(name, kind(**value))
            if not isinstance(getattr(self, name), kind | None):
                raise InputError(f"{name} must be a {kind.__name__}, or a dict of its keys, not {value!r}.")
        if self.clip is not None and not self.clip.planes:
            self._set("clip", None)
        for name in ("minus", "intersect"):
            given = getattr(self, name)
            self._set(name, shapes := tuple(given) if isinstance(given, list | tuple) else (given,))
            if len(shapes) > MAX_TOOLS or not all(isinstance(x, Shape) for x in shapes):
                raise InputError(f"{name} must be a list of at most {MAX_TOOLS} shapes.")
        if self.bottom is not None:
            self._set("bottom", finite("bottom", self.bottom))
        if self.rotate or self.is_cut:
            for shape in (self.base, *self.minus, *self.intersect):
                if isinstance(shape, Freeform) and (why := shape.why_not_cut):
                    raise InputError(why)

    def _nothing_left(self) -> NothingLeft:
        low, high = (", ".join(f"{x:g}" for x in corner) for corner in self.whole.bounds)
        return NothingLeft(
            f"Nothing is left of it after the cuts. Before them it reaches from ({low}) to ({high}). "
            "clip, minus and intersect are in the resonator's coordinates."
        )

    @property
    def is_cut(self) -> bool:
        return bool(self.clip or self.minus or self.intersect)

    @property
    def matrix(self) -> RealArray:
        return self.rotate.matrix if self.rotate else np.eye(3)

    @cached_property
    def anchor(self) -> RealArray:
        """Where the centre of `base` goes."""
        place = np.array(self.base.center)
        if self.rotate and self.rotate.about is not None:
            place = self.rotate.about + self.matrix @ (place - self.rotate.about)
        if self.bottom is not None:
            down = -self.matrix[2]
            depth = self.base.moved(np.negative(self.base.center)).reach(down)
            place[2] = self.bottom + (self.base.half_size[2] if abs(down[2]) == 1 else depth)
        return place

    def from_base(self, points: RealArray) -> RealArray:
        """Where points of `base` go."""
        return self.anchor + (points - self.base.center) @ self.matrix.T

    def to_base(self, points: RealArray) -> RealArray:
        return self.base.center + (points - self.anchor) @ self.matrix

    def carrying(self, shape: Shape) -> Shape:
        """Another shape, turned and shifted as if it were fixed to `base`."""
        shape = simplest(shape)
        place = self.from_base(np.array(shape.center))
        if (offset := place - shape.center).any():
            shape = shape.moved(offset)
        if self.rotate is None or isinstance(shape, Sphere):
            return shape
        return Placed(shape, rotate=replace(self.rotate, about=None))

    @cached_property
    def whole(self) -> Shape:
        """The shape before it is cut."""
        return self.carrying(self.base)

    @cached_property
    def tools(self) -> tuple[Part, ...]:
        """What cuts it. The clipping planes are sides of a box, whose other sides are far away."""
        tools = [
            Part(simplest(x), sign) for sign, own in ((1, self.intersect), (-1, self.minus)) for x in own
        ]
        if self.clip is None:
            return tuple(tools)
        around = self.whole.bounds + max(self.whole.half_size) * np.array([[-1], [1]])
        low, high = np.where(np.isfinite(self.clip.bounds), self.clip.bounds, around)
        if (high <= low).any():
            raise self._nothing_left()
        return Part(Box(tuple(high - low), center=tuple((low + high) / 2)), 1), *tools

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        if not self.is_cut:
            return tuple(Part(self.carrying(shape), sign) for shape, sign in parts_of(self.base))
        operands = Part(self.whole, 1), *self.tools
        return tuple(Part(x, sign * own) for shape, sign in operands for x, own in parts_of(shape))

    @cached_property
    def bites(self) -> tuple[bool, ...]:
        """Whether each clipping plane, each shape of `intersect` and each of `minus` takes anything away."""
        whole, slack = self.whole, self.precision * max(self.whole.half_size)
        found = []
        for name, position in self.clip.planes.items() if self.clip else ():
            side = 1 if name.endswith("max") else -1
            found.append(whole.reach(side * np.eye(3)["xyz".index(name[0])]) > side * position + slack)
        for tool, sign in self.tools[self.clip is not None :]:
            shared = np.clip(tool.bounds, *whole.bounds)
            points = np.vstack([whole.surface_points(), tool.surface_points(), grid_in(shared)])
            inside, removed = -whole.level(points), sign * tool.level(points)
            found.append(((np.minimum(inside, removed) > -slack) & (inside + removed > 2 * slack)).any())
        return tuple(map(bool, found))

    def moved(self, offset: Any) -> "Placed":
        return Placed(
            self.base.moved(offset),
            bottom=None if self.bottom is None else self.bottom + offset[2],
            rotate=self.rotate and self.rotate.moved(offset),
            clip=self.clip and self.clip.moved(offset),
            minus=[x.moved(offset) for x in self.minus],
            intersect=[x.moved(offset) for x in self.intersect],
        )

    @property
    def half_size(self) -> Vector:
        return self.__dict__["_half_size"]

    def reach(self, direction: RealArray) -> float:
        """Of a cut shape that is not of revolution, an upper bound."""
        if not self.is_cut:
            own = direction @ self.matrix
            return self.base.reach(own) + float(direction @ self.anchor - own @ self.base.center)
        if self.outline is not None:
            return super().reach(direction)
        corner = float(direction @ self.center + np.abs(direction) @ self.half_size)
        return min(corner, self.whole.reach(direction), *(x.reach(direction) for x in self.intersect))

    def _cut_bounds(self) -> RealArray:
        if (own := self._profile) is None:
            boxes = np.array([self.whole.bounds, *(x.bounds for x, sign in self.tools if sign > 0)])
            return np.array([boxes[:, 0].max(axis=0), boxes[:, 1].min(axis=0)])
        if not own:
            raise self._nothing_left()
        (x, y, z), r = self.whole.center, reach(own, (1, 0))
        return np.array([[x - r, y - r, z - reach(own, (0, -1))], [x + r, y + r, z + reach(own, (0, 1))]])

    @cached_property
    def _profile(self) -> Any:
        """What the cuts leave, about the centre of `whole`, if all are of revolution about one axis."""
        whole, size = self.whole, max(self.whole.half_size)
        if self.clip and not set(self.clip.planes) <= {"z_min", "z_max"}:
            return None
        operands = []
        for index, (shape, sign) in enumerate((Part(whole, 1), *self.tools)):
            (x, y, z), outline = np.subtract(shape.center, whole.center).tolist(), shape.outline
            if self.clip and index == 1:
                r, _, h = shape.half_size
                outline = profile([(0, -h), (r, -h), (r, h), (0, h)])
            if (own := as_profile(outline)) is None or np.hypot(x, y) > ROUNDING * size:
                return None
            operands.append((raised(own, z), sign))
        return common_profile(operands)

    @cached_property
    def outline(self) -> Outline | None:
        if self.is_cut:
            return self._profile and raised(self._profile, self.whole.center[2] - self.center[2])
        if self.matrix[2, 2] == -1 and (own := as_profile(self.base.outline)):
            return upside_down(own)
        upright = np.abs(self.matrix[2] - (0, 0, 1)).max() <= ROUNDING
        return self.base.outline if upright else None

    def level(self, points: RealArray) -> RealArray:
        points = np.asarray(points, dtype=float)
        if not self.is_cut:
            return self.base.level(self.to_base(points))
        if self.outline is not None:
            return super().level(points)
        points = self._in_section(points)
        return np.max([self.whole.level(points), *(sign * x.level(points) for x, sign in self.tools)], axis=0)

    def _in_section(self, points: RealArray) -> RealArray:
        """A wire has no end, though the box that clips it has."""
        return points * (1, 0, 1) if getattr(unturned(self), "runs_along_y", False) else points

    def surface_points(self) -> RealArray:
        if not self.is_cut:
            return self.from_base(self.base.surface_points())
        return self._points if self.outline is None else super().surface_points()

    @cached_property
    def _points(self) -> RealArray:
        """The parts' points. Those that are cut away move to the nearest face or edge that is left."""
        points = self._in_section(np.vstack([shape.surface_points() for shape, _ in self.parts]))
        operands, size = (Part(self.whole, 1), *self.tools), max(self.whole.half_size)
        held = np.zeros((len(points), len(operands)), dtype=bool)
        for _ in range(_NEWTON_STEPS):
            levels = np.stack([sign * shape.level(points) for shape, sign in operands], axis=1)
            held |= levels > -ROUNDING * size
            if not (off := np.abs(held * levels).max(axis=1) > ROUNDING * size).any():
                break
            normals = np.stack([sign * slopes(shape, points[off]) for shape, sign in operands], axis=1)
            inverse = np.linalg.pinv(normals * held[off, :, None], _PARALLEL)
            steps = (inverse @ (held * levels)[off, :, None])[..., 0]
            points[off] -= np.clip(steps, -size, size)
        return points[np.abs(self.level(points)) < self.precision * size / 100]


def simplest(shape: Shape) -> Shape:
    """The same solid, without a `Placed` that only shifts it."""
    if isinstance(shape, Placed) and not shape.is_cut:
        return shape.whole
    return shape


def unturned(shape: Shape) -> Shape:
    """The plain shape of which an uncut one is made."""
    return unturned(shape.base) if isinstance(shape, Placed) else shape


def cut_pattern(shape: Shape) -> list[object]:
    """What two shapes share if the same cuts give them faces."""
    bites = [x.bites for x in sources(shape) if isinstance(x, Placed) and x.is_cut]
    return [[sign for _, sign in parts_of(shape)], bites]


def parts_of(shape: Shape) -> tuple[Part, ...]:
    return shape.parts if isinstance(shape, Placed) else (Part(shape, 1),)


def is_cut(shape: Shape) -> bool:
    return len(parts_of(shape)) > 1


def sources(shape: Shape) -> list[Shape]:
    """The shape, and all from which it is made, as they were given."""
    if not isinstance(shape, Placed):
        return [shape]
    return [shape, *(x for own in (shape.base, *shape.minus, *shape.intersect) for x in sources(own))]


def free_forms(shape: Shape) -> list[Freeform]:
    """The free-form shapes on which its faces lie, in their places."""
    found = []
    for part, _ in parts_of(shape):
        if isinstance(part, Freeform):
            found.append(part)
        elif isinstance(part, Placed):
            found += [_TurnedForm(x, part) for x in free_forms(part.base)]
    return found


@dataclass(frozen=True)
class _TurnedForm(Freeform):
    form: Freeform
    turn: Placed

    def _check(self) -> None:
        self._set("center", tuple(self.turn.from_base(np.array(self.form.center)).tolist()))

    @cached_property
    def shell(self) -> Any:
        return replace(self.form.shell, nodes=self.form.shell.nodes @ self.turn.matrix.T)

    def cell_sizes(self, turn: float, misfit: float, degree: int) -> tuple[RealArray, RealArray]:
        points, sizes = self.form.cell_sizes(turn, misfit, degree)
        return self.turn.from_base(points), sizes

    def misfit(self, points: RealArray) -> RealArray:
        return self.form.misfit(self.turn.to_base(points))

    @property
    def remedy(self) -> str:
        return self.form.remedy


def misfit(shape: Shape, points: RealArray) -> RealArray:
    """How far the body that the user means may lie from these points of a mesh's surface."""
    gaps = []
    for part, _ in parts_of(shape):
        forms = free_forms(part)
        gaps.append(forms[0].misfit(points) if forms else np.abs(part.level(points)))
    nearest = np.argmin([np.abs(part.level(points)) for part, _ in parts_of(shape)], axis=0)
    return np.array(gaps)[nearest, np.arange(len(points))]
