"""Deform a lone turned body in its own axes, where its modes were solved.

Each target stands upright too, so that a change of the tilt alone changes nothing but the fields' direction.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import wraps
from typing import Any

from geometry.arrays import RealArray
from geometry.errors import InputError
from geometry.shapes.placed import unturned
from qnm_fem.models.tilt import AS_GIVEN, frame_of, own_frame, seen_from
from qnm_fem.modes.frame import Frame
from qnm_fem.modes.mode import ModeSet
from qnm_fem.problem.resonator import Resonator

_NUDGE = 1e-3
"""Of a parameter, to see what it changes. Any small share would do."""


def _kinds(resonator: Resonator) -> list[type]:
    return [type(unturned(body.shape)) for body in resonator.description.bodies.values()]


def frame_of_target(base: Frame, target: Resonator) -> Frame:
    """Its own axes if it is a body of the same kind, and otherwise those of the undeformed body."""
    is_alike = _kinds(target) == _kinds(base.resonator)
    return (own_frame(target, like=base) if is_alike else None) or seen_from(base, target)


def upright_targets(modes: ModeSet, targets: list[Resonator]) -> list[Resonator]:
    """The targets in the axes in which the modes were solved."""
    frame = frame_of(modes)
    return [frame_of_target(frame, target).upright for target in targets] if frame else targets


def shift_in(frame: Frame, h: Callable[[RealArray, RealArray], RealArray]) -> Any:
    """The same normal shift, as a function of the upright body's points and normals."""

    @wraps(h)
    def upright(points: RealArray, normals: RealArray) -> RealArray:
        return h(frame.points_out(points), frame.vectors_out(normals))

    return upright


def reshapes(frame: Frame, name: str) -> bool:
    """Whether a parameter changes the upright body. One that only turns or moves it changes no frequency."""

    def centred(resonator: Resonator) -> list[Any]:
        bodies = resonator.description.bodies.values()
        own = [replace(x, shape=x.shape.moved([-c for c in x.shape.center])) for x in bodies]
        return [*own, resonator.background]

    value = frame.resonator.parameter(name)
    change = {name: value - _NUDGE * (value or -1)}
    wanted = centred(frame_of_target(frame, frame.resonator.with_parameters(change)).upright)
    if wanted == centred(frame.upright):
        return False
    try:
        is_same = wanted == centred(frame.upright.with_parameters(change))
    except InputError:
        is_same = False
    if not is_same:
        raise InputError(
            f'"{name}" means something else in the axes of the turned body, in which the modes were '
            f"solved. Give a target in its place, or solve with {AS_GIVEN}."
        )
    return True


class InOwnAxes:
    """Stands in for a `Method` of the upright body. It turns targets in, and modes out."""

    def __init__(self, modes: ModeSet, frame: Frame, resolved: Callable[[Any], Any], upright: Any) -> None:
        self.modes, self.resonator, self.frame = modes, modes.resonator, frame
        self.resolved, self.upright = resolved, upright
        self.name, self.route, self.check = upright.name, upright.route, upright.check

    def turned_in(self, target: Any) -> tuple[Any, Frame]:
        """The target of the upright body, and the frame of its modes."""
        if not isinstance(target := self.resolved(target), Resonator):
            return shift_in(self.frame, target), self.frame
        frame = frame_of_target(self.frame, target)
        return frame.upright, frame

    def modes_of(self, target: Any) -> ModeSet:
        upright, frame = self.turned_in(target)
        return frame.modes_out(self.upright.modes_of(upright))

    def sweep(self, targets: Iterable[Any]) -> Iterator[ModeSet]:
        pairs = [self.turned_in(target) for target in targets]
        results = self.upright.sweep([upright for upright, _ in pairs])
        return (frame.modes_out(modes) for (_, frame), modes in zip(pairs, results, strict=True))

    def shifts(self, target: Any) -> Any:
        return self.upright.shifts(self.turned_in(target)[0])

    def matrix(self, target: Any) -> Any:
        return self.upright.matrix(self.turned_in(target)[0])

    def reaches(self, target: Any) -> bool:
        return self.upright.reaches(self.turned_in(target)[0])
