"""A grid of points on a plane through a resonator, and a mode's field there."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from geometry.arrays import BoolArray, RealArray
from geometry.errors import InputError, finite
from geometry.scene.scene import Scene
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.resonator import Resonator
from studies.case.bodies import in_unit
from studies.case.keys import brief

COMPONENTS = ("E", "H", "Ex", "Ey", "Ez", "Hx", "Hy", "Hz")
"""A size, or the real part of a component of E, or the imaginary one of H, which is 90° behind."""
SCALES = ("auto", "linear", "log")
MARGIN = 0.45
"""Around the bodies, over half their extent."""
FARTHEST_PLANE = 100
"""From the bodies, over half their largest extent. A plane beyond it is taken for a mistake of units."""
# Choices, for how a picture looks and how long it takes.
NEAR_INTERFACE = 1.0
"""An interface this near to the bodies is in the picture, in the same measure."""
SUPERCELL = 2.5
"""Two periods are shown, but only one along an edge that is this many times the shortest."""
WIDEST = 3.0
"""The ratio of a picture's sides, beyond which a close-up is stretched."""
MOST_POINTS = 50_000
MOSTLY_MESHED = 0.5
"""If the mesh holds a larger share of a picture, the rest stays blank."""


def bodies_box(scene: Scene) -> RealArray:
    """The corners (2, 3) of the bodies with the interfaces near them, or of one cell of a lattice."""
    box, reach = scene.bounds, NEAR_INTERFACE * scene.size
    near = [z for z in scene.interfaces if box[0, 2] - reach < z < box[1, 2] + reach]
    box[:, 2] = min([box[0, 2], *near]), max([box[1, 2], *near])
    if scene.lattice:
        half = np.abs(scene.lattice.edges).sum(axis=0) / 2
        box = np.array([np.minimum(box[0], scene.center - half), np.maximum(box[1], scene.center + half)])
    return box


def whole_view(scene: Scene) -> RealArray:
    """`bodies_box` with a margin, or with half a period more to each side."""
    box = bodies_box(scene)
    sides = np.ptp(box, axis=0)
    margins = MARGIN * (sides + sides.max()) / 4
    if lattice := scene.lattice:
        short = lattice.edges[lattice.lengths < SUPERCELL * lattice.lengths.min()]
        margins = np.where(lattice.edges.any(axis=0), np.abs(short).max(axis=0) / 2, 2 * margins)
    return box + margins * np.array([[-1], [1]])


def field_at(source: Any, points: RealArray, component: str = "E", beyond: bool = False) -> RealArray:
    """One of `COMPONENTS` of a mode or a driven field. NaN beyond the mesh, unless `beyond` allows more."""
    flat = points.reshape(-1, 3)
    known, field = _known(source, flat, beyond), np.full(flat.shape, complex(np.nan, np.nan))
    if known.any():
        field[known] = (source.electric if component[0] == "E" else source.magnetic)(flat[known])
    part = field.real if component[0] == "E" else field.imag
    values = part[:, "xyz".index(component[1])] if component[1:] else np.linalg.norm(field, axis=1)
    return values.reshape(points.shape[:-1])


def _known(source: Any, points: RealArray, beyond: bool) -> BoolArray:
    from qnm_fem.fields.fem_field import FemField
    from qnm_fem.fields.pattern import ModePattern
    from qnm_fem.modes.frame import frame_of_mode, upright_mode

    if isinstance(source, Mode):
        frame, solved = frame_of_mode(source), upright_mode(source).fields
        # A predicted field is a sum of solved ones.
        solved = solved.basis[0].fields if hasattr(solved, "basis") else solved
    elif isinstance(source, ModePattern):
        frame, solved = None, source.fields
    else:
        frame, solved = source.frame, source.parts[0]
    if not isinstance(solved, FemField):
        return np.ones(len(points), dtype=bool)
    own = frame.points_in(points) if frame else points
    # Beyond the mesh each point is an integral over the bodies: too dear for a picture's corners.
    meshed = solved.space.mesh.domain.contains(own)
    is_wanted = (beyond and meshed.mean() <= MOSTLY_MESHED) or solved.resonator.lattice
    return solved.reaches(own) if is_wanted else meshed


@dataclass(frozen=True, eq=False)
class Slice:
    resonator: Resonator
    normal: int = 1
    """The axis that the plane is normal to: 0, 1, 2 for x, y, z."""
    position: float | None = None
    """Along that axis. The default is the centre of the bodies."""
    pixels: int = 110
    """The grid has about the square of this many points."""
    window: RealArray | None = None
    """The left, right, lower and upper edge. By default all the bodies are in view."""
    step: float = math.inf
    """The pixels are made no wider than this, as far as `MOST_POINTS` allow."""
    is_close_up: bool = False
    beyond: bool = True
    """Whether a picture that lies mostly beyond the mesh gets the radiated field there."""

    @classmethod
    def parse(cls, resonator: Resonator, text: str) -> Self:
        """From "z=100", "z = 0.1 um", or "xy" for the plane through the centre."""
        if sorted(plane := text.strip().lower()) in (["x", "y"], ["x", "z"], ["y", "z"]):
            return cls(resonator, next(axis for axis in range(3) if "xyz"[axis] not in plane))
        if not (parts := re.fullmatch(r"\s*([xyzXYZ])\s*=\s*(.+)", text)):
            raise InputError(f'--slice cannot be {brief(text)}. Name a plane, such as "xz" or "z=100".')
        try:
            value = float(parts[2])
        except ValueError:
            value = in_unit("--slice", parts[2], resonator.length_unit)
        normal, scene = "xyz".index(parts[1].lower()), resonator.scene
        if abs(finite("--slice", value) - scene.center[normal]) > FARTHEST_PLANE * scene.size:
            raise InputError(f"--slice {text} lies far from the bodies. Its unit is {resonator.length_unit}.")
        return cls(resonator, normal, value)

    @property
    def offset(self) -> float:
        return float(self.resonator.scene.center[self.normal]) if self.position is None else self.position

    @property
    def name(self) -> str:
        offset = self.offset if abs(self.offset) > 1e-9 * self.resonator.scene.size else 0.0
        return f"{'xyz'[self.normal]} = {offset:.5g} {self.resonator.length_unit}"

    @property
    def axes(self) -> list[int]:
        """The horizontal and the vertical axis of a picture."""
        return [axis for axis in range(3) if axis != self.normal]

    @cached_property
    def extent(self) -> RealArray:
        """The left, right, lower and upper edge."""
        return whole_view(self.resonator.scene).T[self.axes].ravel() if self.window is None else self.window

    @property
    def aspect(self) -> float:
        """The width of the window over its height."""
        left, right, bottom, top = self.extent
        return float((right - left) / (top - bottom))

    @cached_property
    def coordinates(self) -> list[RealArray]:
        """The centres of the pixels along each of `axes`. Their even number keeps them off the axis."""
        ends = self.extent.reshape(2, 2)
        sides = np.ptp(ends, axis=1)
        # A narrow window is drawn stretched, and then needs its share of pixels across.
        even = self.pixels * np.clip(self.aspect, 1 / WIDEST, WIDEST) ** np.array([0.5, -0.5])
        wanted = np.maximum(even, sides / self.step)
        wanted *= min(1.0, math.sqrt(max(MOST_POINTS, self.pixels**2) / wanted.prod()))
        counts = 2 * np.ceil(wanted / 2).astype(int)
        return [np.linspace(low, high, 2 * n + 1)[1::2] for (low, high), n in zip(ends, counts, strict=True)]

    @cached_property
    def points(self) -> RealArray:
        """Shape (rows, columns, 3)."""
        in_plane = np.stack(np.meshgrid(*self.coordinates), axis=-1)
        return np.insert(in_plane, self.normal, self.offset, axis=-1)

    def meets(self, source: Any) -> bool:
        """Whether a field is known anywhere on it."""
        return bool(_known(source, self.points.reshape(-1, 3), self.beyond).any())

    def cropped_to(self, source: Any) -> Self:
        """Without the margins in which a field is not known."""
        known = _known(source, self.points.reshape(-1, 3), self.beyond).reshape(self.points.shape[:2])
        spans = [line[known.any(axis=i)] for i, line in enumerate(self.coordinates)]
        if known.all() or min(map(len, spans)) < 2:
            return self
        return replace(self, window=np.ravel([span[[0, -1]] for span in spans]))

    def values(self, source: Any, component: str = "E") -> RealArray:
        """`field_at` the points."""
        return field_at(source, self.points, component, self.beyond)
