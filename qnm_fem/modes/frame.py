"""The own axes of a lone turned body. It is solved upright in them, and its fields are turned back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.modes.mode import Field, Mode, ModeSet
from qnm_fem.problem.resonator import Resonator

Modes = TypeVar("Modes", bound=ModeSet)
Vectors = TypeVar("Vectors", RealArray, ComplexArray)


@dataclass(frozen=True, eq=False)
class Frame:
    """The point r of `upright` lies at matrix · r + offset in `resonator`."""

    resonator: Resonator
    upright: Resonator
    matrix: RealArray
    offset: RealArray

    def vectors_in(self, vectors: Vectors) -> Vectors:
        return vectors @ self.matrix

    def vectors_out(self, vectors: Vectors) -> Vectors:
        return vectors @ self.matrix.T

    def points_in(self, points: RealArray) -> RealArray:
        return self.vectors_in(points - self.offset)

    def points_out(self, points: RealArray) -> RealArray:
        return self.vectors_out(points) + self.offset

    def field_out(self, field: Callable[[RealArray], ComplexArray], points: RealArray) -> ComplexArray:
        """A field of the upright body, at points of the turned one."""
        return self.vectors_out(field(self.points_in(points)))

    def far_phases(self, wavenumber: complex, directions: RealArray) -> ComplexArray:
        """Far fields count from the centre of a box around the body, which does not turn with it."""
        apart = self.resonator.scene.center - self.points_out(np.array(self.upright.scene.center))
        return np.exp(1j * wavenumber * (directions @ apart))

    def mode_out(self, mode: Mode) -> Mode:
        return replace(mode, resonator=self.resonator, fields=TiltedField(mode.fields, self))

    def modes_out(self, modes: Modes) -> Modes:
        return _converted(modes, self.resonator, self.mode_out)

    def modes_in(self, modes: Modes) -> Modes:
        return _converted(modes, self.upright, upright_mode)


def _converted(modes: Modes, resonator: Resonator, convert: Callable[[Mode], Mode]) -> Modes:
    listed, numerical = (tuple(map(convert, each)) for each in (modes.modes, modes.numerical))
    return replace(modes, resonator=resonator, modes=listed, numerical=numerical)


@dataclass(frozen=True, eq=False)
class TiltedField:
    """It has no mesh of its own, so code that needs one refuses it until it asks for `upright_mode`."""

    upright: Field
    frame: Frame

    def electric(self, points: RealArray) -> ComplexArray:
        return self.frame.field_out(self.upright.electric, points)

    def magnetic(self, points: RealArray) -> ComplexArray:
        return self.frame.field_out(self.upright.magnetic, points)

    def partner(self) -> "TiltedField":
        return replace(self, upright=self.upright.partner())


def frame_of_mode(mode: Mode) -> Frame | None:
    return mode.fields.frame if isinstance(mode.fields, TiltedField) else None


def upright_mode(mode: Mode) -> Mode:
    """The mode as it was solved. That of any other resonator is itself."""
    if not isinstance(field := mode.fields, TiltedField):
        return mode
    return replace(mode, resonator=field.frame.upright, fields=field.upright)
