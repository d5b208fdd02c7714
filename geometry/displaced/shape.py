"""A built-in shape whose surface is moved along its normals by a function, and its form as plain data."""

import base64
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from geometry.arrays import RealArray, Vector
from geometry.cad.gmsh_model import Entities, Frame
from geometry.cad.solids import solid
from geometry.displaced.moved_patches import Displacement, Height
from geometry.displaced.spline_grid import SplineGrid
from geometry.errors import InputError, finite, positive
from geometry.shapes.curved_surface import Shell
from geometry.shapes.freeform import Freeform
from geometry.shapes.outline import Outline
from geometry.shapes.patches import patches
from geometry.shapes.placed import Placed
from geometry.shapes.shape import Shape


@dataclass(frozen=True)
class Splined(Freeform):
    @property
    @abstractmethod
    def grid(self) -> SplineGrid:
        """The surface, about `center`."""

    @property
    def shell(self) -> Shell:
        return self.grid.shell

    @property
    def outline(self) -> Outline | None:
        return self.grid.outline

    def misfit(self, points: RealArray) -> RealArray:
        return super().misfit(points) + self.grid.error


@dataclass(frozen=True)
class Displaced(Splined):
    """`base`, with each point of its surface moved outward by `amplitude` · h(points, normals).

    h gets points and unit normals of the base, each (n, 3), and returns n lengths. It must be smooth on each
    face, and may jump across a sharp edge: the faces then go on, or end, where they meet. `base` places the
    body, and `center` follows.
    """

    base: Shape
    h: Height
    amplitude: float = 1.0
    center: Vector = field(default=(0.0, 0.0, 0.0), init=False, repr=False, compare=False)

    def _check(self) -> None:
        if not isinstance(self.base, Shape) or isinstance(self.base, Freeform | Placed):
            raise InputError(
                "base must be a built-in shape, such as Cylinder(radius=200, height=400). "
                "Turn or cut it after it is displaced."
            )
        if not callable(self.h):
            raise InputError(f"h must be a function h(points, normals), not {self.h!r}.")
        self._set("amplitude", finite("amplitude", self.amplitude))
        size = max(self.base.half_size)
        grid = Displacement(patches(self.base), self._height, np.array(self.base.center), size).grid()
        # Mirror planes pass through the centre, so an error of rounding must not move it.
        offset = grid.shell.bounds.mean(axis=0)
        offset[np.abs(offset) < self.precision * size / 4] = 0
        self._set("center", tuple((offset + self.base.center).tolist()))
        self._set("_grid", replace(grid, points=grid.points - offset) if offset.any() else grid)

    def _height(self, local: RealArray, normals: RealArray) -> RealArray:
        points = local + self.base.center
        heights = np.asarray(self.h(points.copy(), normals.copy()))
        if heights.dtype.kind not in "fiub" or heights.shape not in ((), (len(points),)):
            raise InputError(
                f"h must return one real number for each point. For {len(points)} points it returned "
                f"{heights.dtype} of shape {heights.shape}."
            )
        if (wrong := ~(np.abs(heights) < 1e100)).any():
            where = ", ".join(f"{x:.4g}" for x in points[wrong.argmax()])
            raise InputError(f"h is not finite at ({where}). It must be, on the axis and past edges too.")
        return self.amplitude * np.broadcast_to(heights, len(points))

    @property
    def grid(self) -> SplineGrid:
        return self.__dict__["_grid"]

    def moved(self, offset: Any) -> Shape:
        return self.sampled().moved(offset)

    def sampled(self) -> "Sampled":
        """The same body with no function in it, which can be stored."""
        data = base64.b64encode(self.grid.points.astype("<f8").tobytes()).decode()
        return Sampled(data, self.grid.rows, self.grid.columns, self.grid.error, center=self.center)


@dataclass(frozen=True)
class Sampled(Splined):
    """A `SplineGrid` as text and numbers. `samples` holds its points as little-endian doubles in base 64."""

    samples: str = field(repr=False)
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    error: float = 0.0

    def _check(self) -> None:
        self._set("error", positive("error", self.error, or_zero=True))
        try:
            for name in ("rows", "columns"):
                self._set(name, tuple(int(count) for count in getattr(self, name)))
            whole = min(self.rows + self.columns) > 1 and np.abs(self.grid.points).max() < 1e100
            whole = whole and min(self.half_size) > 0
        except (TypeError, ValueError, OverflowError):
            whole = False
        if not whole:
            raise InputError("samples, rows and columns do not make a surface. Save the shape again.")

    @cached_property
    def grid(self) -> SplineGrid:
        points = np.frombuffer(base64.b64decode(self.samples, validate=True), "<f8")
        return SplineGrid(
            points.reshape(sum(self.rows), sum(self.columns), 3), self.rows, self.columns, self.error
        )


@solid.register
def _splined(shape: Splined, occ: Any, frame: Frame) -> Entities:
    if shape.outline is not None:
        return solid.dispatch(Shape)(shape, occ, frame)
    return replace(shape.grid, points=frame.point(shape.grid.points + shape.center)).solid(occ)
