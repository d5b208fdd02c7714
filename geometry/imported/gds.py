"""One layer of a GDSII layout, extruded along z, as a body."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import Entities, Frame
from geometry.cad.solids import face_of_loops, solid
from geometry.errors import InputError, finite
from geometry.imported.base import METRES, Imported
from geometry.imported.gds_curves import as_drawn, with_curves
from geometry.imported.gds_reader import read_layer
from geometry.shapes.curved_surface import Shell
from geometry.shapes.outline import (
    Arc,
    Line,
    Outline,
    Segment,
    area,
    profile,
    reach,
    sample,
    signed_distance,
)
from geometry.shapes.primitives import QUARTER
from geometry.simplex.reference_cell import lattice

MAX_SIDES = 4000
_ARC_STEPS = 8
"""Of each arc in the shell, which serves only for bounds and pictures. A choice."""
_ON_SIDE = np.array([0.0, 0.5])


@dataclass(frozen=True)
class Gds(Imported):
    """The united polygons and paths of a layer, from z = 0 up to `height`, at the layout's own x and y.

    `cell`, `layer` and `datatype` are needed where the file has several. `scale` multiplies x and y.
    Unless it is `exact`, polygons that stand for circles, ellipses and arcs become those curves.
    """

    height: float
    layer: int | None = field(default=None, kw_only=True)
    datatype: int | None = field(default=None, kw_only=True)
    cell: str | None = field(default=None, kw_only=True)
    scale: float = field(default=1.0, kw_only=True)
    exact: bool = field(default=False, kw_only=True)
    center: Any = field(default="file", kw_only=True)
    max_bytes: ClassVar[int] = 200_000_000
    precision: ClassVar[float] = 1e-9

    def _check(self) -> None:
        self._lengths("height", "scale")
        for name in ("layer", "datatype"):
            if (value := getattr(self, name)) is None:
                continue
            if isinstance(value, str | list | tuple) or finite(name, value) != abs(int(value)):
                raise InputError(f"{name} cannot be {value!r}. Give whole numbers: layer = 1, datatype = 0.")
            self._set(name, int(value))
        if not isinstance(self.cell, str | None):
            raise InputError(f"cell must be a name in quotes, not {self.cell!r}.")
        if not isinstance(self.exact, bool):
            raise InputError(f"exact must be true or false, not {self.exact!r}.")

    @property
    def _follows_file(self) -> bool:
        return True

    def _tidy(self, bounds: RealArray) -> RealArray:
        return bounds

    def _read(self, content: bytes) -> tuple[Shell, float]:
        choice = self.content, self.cell, self.layer, self.datatype
        layout, loops = read_layer(*choice), _outlines(*choice, self.exact)
        if (count := sum(map(len, loops))) > MAX_SIDES:
            raise InputError(
                f"the layer has {count:,} sides and arcs, and the limit is {MAX_SIDES:,}. "
                "Name a cell that holds the resonator alone, or draw its curves with fewer points."
            )
        step = self.scale * self._factor(layout.grid * (METRES[self.unit] if self.unit else layout.metres))
        rims = [step * np.vstack([x.at(_stations(x)) for x in loop]) for loop in loops]
        middle = (np.vstack(rims).min(axis=0) + np.vstack(rims).max(axis=0)) / 2
        self._set("_loops", [tuple(_placed(x, step, -middle) for x in loop) for loop in loops])
        return Shell(lattice(2, 1) @ np.vstack([_prism(rim, self.height) for rim in rims]), 1), 1.0

    @property
    def loops(self) -> list[Outline]:
        """The cross-section about `center`. Those around holes run clockwise."""
        return self.__dict__["_loops"]

    @property
    def notes(self) -> tuple[str, ...]:
        if not (count := sum(any(isinstance(x, Arc) for x in loop) for loop in self.loops)):
            return ()
        return (
            f"In {count} of the {len(self.loops)} outlines of {self.file}, the vertices lie on circles or "
            "ellipses, and those curves are used. If the polygons are what you mean, set exact = true.",
        )

    @cached_property
    def outline(self) -> Outline | None:
        """Concentric circles make a body of revolution."""
        slack, radii = self.precision * max(self.half_size), []
        for loop in self.loops:
            arcs = [x for x in loop if isinstance(x, Arc) and x.a == x.b and np.hypot(*x.centre) < slack]
            if len(arcs) < len(loop):
                return None
            radii.append(arcs[0].a)
        radii, z = sorted(radii + [0.0] * (len(radii) % 2)), self.height / 2
        rings = [
            profile([(a, -z), (b, -z), (b, z), (a, z)]) for a, b in zip(radii[::2], radii[1::2], strict=True)
        ]
        return sum(rings, ())

    @cached_property
    def _boxes(self) -> list[tuple[RealArray, RealArray, float]]:
        """The middle and the half sides of a box around each loop, and +1, or −1 for a hole."""
        rims = [np.vstack([x.at(_stations(x)) for x in loop]) for loop in self.loops]
        return [
            ((rim.min(axis=0) + rim.max(axis=0)) / 2, np.ptp(rim, axis=0) / 2, np.sign(area(loop)))
            for rim, loop in zip(rims, self.loops, strict=True)
        ]

    def _level(self, local: RealArray) -> RealArray:
        # Each loop looks only at a strip of points. Beyond it, and far from its box, a lower bound will do.
        order, far = np.argsort(local[:, 0]), max(self.half_size) / np.sqrt(len(self.loops))
        flat, distance, depth = local[order, :2], np.full(len(local), far), np.zeros(len(local))
        x, y = flat.T.copy()
        for loop, (middle, half, sign) in zip(self.loops, self._boxes, strict=True):
            strip = slice(*np.searchsorted(x, middle[0] + (half[0] + far) * np.array([-1, 1])))
            own = np.maximum(np.abs(x[strip] - middle[0]) - half[0], np.abs(y[strip] - middle[1]) - half[1])
            if len(near := np.flatnonzero(own < half.min() / 2)):
                own[near] = sign * signed_distance(loop, flat[strip][near])
            distance[strip] = np.minimum(distance[strip], np.abs(own))
            depth[strip] += sign * (own < 0)
        across = np.empty(len(local))
        across[order] = np.where(depth > 0, -distance, distance)
        excess = np.array([across, np.abs(local[:, 2]) - self.height / 2])
        return np.linalg.norm(np.maximum(excess, 0), axis=0) + np.minimum(excess.max(axis=0), 0)

    def _reach(self, direction: RealArray) -> float:
        return reach(sum(self.loops, ()), direction[:2]) + abs(direction[2]) * self.height / 2

    def _surface_points(self) -> RealArray:
        rim = np.vstack([x.at(_ON_SIDE) for loop in self.loops for x in loop])
        return np.vstack([np.column_stack([rim, np.full(len(rim), z * self.height)]) for z in (-0.5, 0, 0.5)])

    def cell_sizes(self, turn: float, misfit: float, degree: int) -> tuple[RealArray, RealArray]:
        arcs = [x for loop in self.loops for x in loop if isinstance(x, Arc)]
        if not arcs:
            return np.empty((0, 3)), np.empty(0)
        t, rim = np.linspace(0, 1, 3), sample(tuple(arcs), 3)
        radii = [np.linalg.norm(x.tangent(t) / (x.last - x.first), axis=1) ** 3 / (x.a * x.b) for x in arcs]
        points = np.vstack(
            [np.column_stack([rim, np.full(len(rim), z * self.height)]) for z in (-0.5, 0, 0.5)]
        )
        return points + self.center, turn * np.tile(np.concatenate(radii), 3)


@lru_cache(maxsize=8)
def _outlines(content: bytes, cell: str | None, layer: Any, datatype: Any, exact: bool) -> list[Outline]:
    loops = [loop.astype(float) for loop in read_layer(content, cell, layer, datatype).loops]
    return list(map(as_drawn, loops)) if exact else with_curves(loops)


def _placed(segment: Segment, factor: float, shift: RealArray) -> Segment:
    def place(point: Any) -> Any:
        return tuple((factor * np.array(point) + shift).tolist())

    if isinstance(segment, Line):
        return Line(place(segment.start), place(segment.end))
    assert isinstance(segment, Arc)
    return Arc(place(segment.centre), factor * segment.a, factor * segment.b, segment.first, segment.last)


def _stations(segment: Segment) -> RealArray:
    """Parameters along a segment, without its end. They include its extremes in x and y."""
    if not isinstance(segment, Arc):
        return np.zeros(1)
    extremes = (QUARTER * np.arange(-8, 9) - segment.first) / (segment.last - segment.first)
    return np.union1d(np.arange(_ARC_STEPS) / _ARC_STEPS, extremes[(extremes > 0) & (extremes < 1)])


def _prism(rim: RealArray, height: float) -> RealArray:
    """The triangles of a loop's wall, and fans for its ends. Where fans overlap, their signs cancel."""
    low, high = (np.column_stack([rim, np.full(len(rim), z)]) for z in (0, height))
    (low_next, low_hub), (high_next, high_hub) = (
        (np.roll(x, -1, axis=0), np.broadcast_to(x.mean(axis=0), x.shape)) for x in (low, high)
    )
    walls = [(low, low_next, high_next), (low, high_next, high)]
    return np.vstack(
        [np.stack(x, axis=1) for x in (*walls, (low_next, low, low_hub), (high, high_next, high_hub))]
    )


@solid.register
def _gds(shape: Gds, occ: Any, frame: Frame) -> Entities:
    foot = np.subtract(shape.center, (0, 0, shape.height / 2))
    bottom = face_of_loops(occ, shape.loops, lambda p: frame.point(foot + (*p, 0)))
    return [x for x in occ.extrude(bottom, 0, 0, frame.length(shape.height)) if x[0] == 3]
