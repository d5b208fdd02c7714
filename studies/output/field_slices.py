"""A grid of points on a plane through a resonator, and a mode's field there."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError, finite
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.resonator import Resonator
from studies.case.bodies import in_unit
from studies.case.keys import brief

COMPONENTS = ("E", "H", "Ex", "Ey", "Ez", "Hx", "Hy", "Hz")
"""A size, or the real part of a component of E, or the imaginary one of H, which is 90° behind."""
MARGIN = 0.45
"""Around the bodies, over half their largest extent."""
FARTHEST_PLANE = 100
"""In the same measure. A plane beyond it is taken for a mistake of units."""
# Choices, for how a picture looks and how long it takes.
SEARCH_PIXELS = 60
"""For the coarse map that finds where a mode is strong."""
MOSTLY_MESHED = 0.5
"""If the mesh holds a larger share of a picture, the rest stays blank."""
STRONG_ENOUGH = 0.5
"""The central plane is shown if it has this share of the strongest plane's |E|²."""


@dataclass(frozen=True, eq=False)
class Slice:
    resonator: Resonator
    normal: int = 1
    """The axis that the plane is normal to: 0, 1, 2 for x, y, z."""
    position: float | None = None
    """Along that axis. The default is the centre of the bodies."""
    pixels: int = 110
    """The grid has about the square of this many points."""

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
        return f"{'xyz'[self.normal]} = {self.offset:.5g} {self.resonator.length_unit}"

    @property
    def axes(self) -> list[int]:
        """The horizontal and the vertical axis of a picture."""
        return [axis for axis in range(3) if axis != self.normal]

    @cached_property
    def extent(self) -> RealArray:
        """The left, right, lower and upper edge."""
        scene = self.resonator.scene
        return (scene.bounds.T[self.axes] + MARGIN * scene.size * np.array([-1, 1])).ravel()

    @cached_property
    def coordinates(self) -> list[RealArray]:
        """The centres of the pixels along each of `axes`. Their even number keeps them off the axis."""
        ends = self.extent.reshape(2, 2)
        sides = np.ptp(ends, axis=1)
        counts = 2 * np.ceil(self.pixels / 2 * sides / np.sqrt(sides.prod())).astype(int)
        return [np.linspace(low, high, 2 * n + 1)[1::2] for (low, high), n in zip(ends, counts, strict=True)]

    @cached_property
    def points(self) -> RealArray:
        """Shape (rows, columns, 3)."""
        in_plane = np.stack(np.meshgrid(*self.coordinates), axis=-1)
        return np.insert(in_plane, self.normal, self.offset, axis=-1)

    @cached_property
    def levels(self) -> list[RealArray]:
        """Each body's level function at the points: negative inside."""
        flat = self.points.reshape(-1, 3)
        return [shape.level(flat).reshape(self.points.shape[:2]) for shape in self.resonator.scene.shapes]

    def values(self, mode: Mode, component: str = "E") -> RealArray:
        """One of `COMPONENTS` at the points. NaN where the field is not known, or not worth its cost."""
        from qnm_fem.fields.fem_field import FemField
        from qnm_fem.modes.frame import frame_of_mode, upright_mode

        flat = self.points.reshape(-1, 3)
        known = np.ones(len(flat), dtype=bool)
        if isinstance(solved := upright_mode(mode).fields, FemField):
            own = frame.points_in(flat) if (frame := frame_of_mode(mode)) else flat
            # Beyond the mesh each point is an integral over the bodies: too dear for a picture's corners.
            meshed = solved.space.mesh.domain.contains(own)
            known = meshed if meshed.mean() > MOSTLY_MESHED else solved.reaches(own)
        field = np.full(flat.shape, complex(np.nan, np.nan))
        if known.any():
            field[known] = (mode.electric if component[0] == "E" else mode.magnetic)(flat[known])
        part = field.real if component[0] == "E" else field.imag
        values = part[:, "xyz".index(component[1])] if component[1:] else np.linalg.norm(field, axis=1)
        return values.reshape(self.points.shape[:2])


def telling_slices(mode: Mode) -> list[Slice]:
    """The xz plane, and the xy plane at the height where the mode is strong, such as in a gap."""
    if mode.resonator.scene.is_planar:
        return [Slice(mode.resonator, 1)]
    upright = Slice(mode.resonator, 1, pixels=SEARCH_PIXELS)
    strength = np.nansum(upright.values(mode) ** 2, axis=1)
    heights, middle = upright.coordinates[1], len(strength) // 2
    height = None if strength[middle] > STRONG_ENOUGH * strength.max() else float(heights[strength.argmax()])
    return [Slice(mode.resonator, 1), Slice(mode.resonator, 2, height)]
