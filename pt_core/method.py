"""What all ways to predict a deformed resonator have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial, wraps
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError
from geometry.shapes.shape import Shape
from pt_core.tilted import InOwnAxes
from qnm_fem.models.tilt import frame_of
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.problem.bloch_parameter import request_at, with_bloch, without_bloch
from qnm_fem.problem.closed_cavity import has_infinite_q
from qnm_fem.problem.resonator import Resonator

ShiftFunction = Callable[[RealArray, RealArray], RealArray]
"""h(points, normals): the outward shift at n points of the bodies' surfaces, from two arrays (n, 3)."""
Target = Resonator | Shape | Mapping[str, float] | ShiftFunction
"""The deformed resonator, the new shape of its only body, new values of parameters, or h itself."""
GROWTH_ROUNDING = 1e-9
"""A smaller Im ω / Re ω above zero is the rounding of a lossless mode, and no growth."""


class Part(NamedTuple):
    """What one cause adds to a shift."""

    cause: str
    shift_ev: complex
    energy_ev: complex | None = None
    """Of the other mode, if the cause is "mode". A twin has Re ω < 0."""


class Split(NamedTuple):
    """A predicted energy is `start_ev` plus the shifts of all `parts`, which are listed by falling size."""

    start_ev: complex
    parts: tuple[Part, ...]


@dataclass(frozen=True, eq=False)
class Prediction(ModeSet):
    """The modes of a deformed resonator, and how they were found."""

    method: str = ""
    route: str = ""
    """What the method computed: "surface terms", "moving mesh" or "full solve", and any truncation."""
    splits: tuple[Split, ...] = field(default=(), repr=False)
    """For the second order, each mode's shift split into its causes."""
    estimate: str = field(default="", repr=False)
    """For the first and second order, how the modes' errors were estimated, and what that leaves out."""


def uniform_along_y(h: ShiftFunction) -> ShiftFunction:
    """The same function, which refuses to bend a wire."""

    @wraps(h)
    def checked(points: RealArray, normals: RealArray) -> RealArray:
        further = points + np.outer(np.linspace(-1, 1.3, len(points)), (0, np.ptp(points), 0))
        values = h(points, normals.copy())
        if not np.array_equal(values, h(further, normals), equal_nan=np.asarray(values).dtype.kind == "f"):
            raise InputError("h depends on y, but a wire has the same section all along it.")
        return values

    return checked


def resolved_against(base: Resonator, target: Target) -> Resonator | ShiftFunction:
    """A target as a resonator, unless it is a function."""
    if isinstance(target, Shape):
        if len(base.bodies) > 1:
            raise InputError("target is one shape, but there are several bodies. Give a Resonator.")
        bodies = {name: replace(body, shape=target) for name, body in base.bodies.items()}
        return Resonator(
            bodies, background=base.background, length_unit=base.length_unit, lattice=base.lattice
        )
    if isinstance(target, Mapping):
        return base.with_parameters(target)
    if isinstance(target, Resonator) or callable(target):
        return target
    raise InputError(
        f"target cannot be {target!r}. Give a shape, a resonator, parameters such as "
        '{"rod.radius": 210}, or a function h(points, normals).'
    )


class Method(ABC):
    """Predicts the modes of deformed resonators from those of the undeformed one."""

    name: ClassVar[str]
    route = "surface terms"

    def __init__(self, modes: ModeSet) -> None:
        if not isinstance(modes, ModeSet):
            raise InputError("modes must be what find_modes or sphere_modes returns.")
        self.modes, self.resonator = modes, with_bloch(modes.resonator, modes.request)

    @wraps(__init__, assigned=())  # type: ignore[misc]  # so that `help` shows its arguments
    def __new__(cls, modes: Any = None, *others: Any, **named: Any) -> Self:
        """The modes of a lone turned body get the method of the upright one, behind a change of axes."""
        if not isinstance(modes, ModeSet) or (frame := frame_of(modes)) is None:
            return super().__new__(cls)
        upright = cls(frame.modes_in(modes), *others, **named)
        return cast(Self, InOwnAxes(modes, frame, partial(resolved_against, modes.resonator), upright))

    @classmethod  # noqa: B027
    def check(cls, base: Resonator, target: Resonator) -> None:
        """Refuse a change that this method can never follow, before any modes are sought."""

    @abstractmethod
    def modes_of(self, target: Target) -> ModeSet:
        """The modes of one deformed resonator, by rising Re ω, as a `Prediction`."""

    def sweep(self, targets: Iterable[Target]) -> Iterator[ModeSet]:
        """`modes_of` each target. Some methods share work between them."""
        return map(self.modes_of, targets)

    def resolved(self, target: Target) -> Resonator | ShiftFunction:
        """A target as a resonator, unless it is a function."""
        resolved = resolved_against(self.resonator, target)
        if isinstance(target, Resonator):
            return with_bloch(target, self.modes.request)
        if isinstance(resolved, Resonator) or not self.resonator.scene.is_planar:
            return resolved
        return uniform_along_y(resolved)

    def recorded(self, modes: ModeSet) -> Prediction:
        """The same set, marked as made by this method."""
        values = {each.name: getattr(modes, each.name) for each in fields(ModeSet)}
        return Prediction(**values, method=self.name, route=self.route)

    def prediction(
        self, resonator: Resonator, modes: Sequence[Mode], warnings: Sequence[str] = ()
    ) -> Prediction:
        """Predicted modes as a set. It has converged if the undeformed modes have."""
        if has_infinite_q(resonator):
            modes = [replace(mode, energy_ev=complex(mode.energy_ev.real)) for mode in modes]
        ordered = tuple(sorted(modes, key=lambda mode: mode.energy_ev.real))
        if any(
            mode.energy_ev.imag > GROWTH_ROUNDING * mode.energy_ev.real
            for mode in modes
            if not mode.q_at_least
        ):
            warnings = [
                *warnings,
                f"{self.name} predicts a mode that grows in time, so its loss is beyond this method.",
            ]
        notes = tuple(dict.fromkeys([*self.modes.warnings, *warnings]))
        result = replace(self.recorded(self.modes), modes=ordered, warnings=notes, numerical=())
        return replace(
            result, resonator=without_bloch(resonator), request=request_at(resonator, result.request)
        )
