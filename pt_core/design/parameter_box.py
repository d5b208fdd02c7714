"""The parameters of a design, with their bounds and ties."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError, finite, numbers, suggestion
from qnm_fem.problem.resonator import Resonator

MAX_PARAMETERS = 12
# Choices. A parameter's scale is its size, kept within these multiples of the width of its bounds.
_LEAST_SCALE = 0.2
_LARGEST_SCALE = 5
# A side of a box is drawn in by this factor, down to about 1e-4 of its distance.
_DRAW_IN = 0.8
_DRAW_STEPS = 40


class NoShape(InputError):
    """These parameters describe no resonator."""


@dataclass(frozen=True)
class Tie:
    """Makes a parameter change by `factor` times the change of the free one that it `follows`."""

    follows: str
    factor: float = 1.0


class Region:
    """A point x holds the free parameters' changes since the start, each over its scale."""

    def __init__(
        self, start: Resonator, vary: Mapping[str, Sequence[float]], ties: Mapping[str, Tie | str]
    ) -> None:
        if not isinstance(vary, Mapping) or not 1 <= len(vary) <= MAX_PARAMETERS:
            raise InputError(
                f'vary must give the bounds of 1 to {MAX_PARAMETERS} parameters, such as "rod.radius".'
            )
        self.start, self.names = start, list(vary)
        self.origin = np.array([start.parameter(name) for name in vary])
        bounds = np.sort([numbers(f'vary: "{name}"', pair, 2) for name, pair in vary.items()])
        for name, value, (low, high) in zip(vary, self.origin, bounds, strict=True):
            if not low <= value <= high or low == high:
                raise InputError(
                    f'vary: "{name}" starts at {value:g}, so its bounds must lie around that, '
                    f"not at {low:g} and {high:g}."
                )
        self.ties = {name: Tie(tie) if isinstance(tie, str) else tie for name, tie in ties.items()}
        for name, tie in self.ties.items():
            if name in vary:
                raise InputError(f'ties: "{name}" is free too. Leave it out of vary.')
            if tie.follows not in vary:
                raise InputError(
                    f'ties: "{name}" follows "{tie.follows}", which is not in vary. '
                    + suggestion(tie.follows, vary)
                )
            start.parameter(name)
            finite("factor", tie.factor)
        widths = np.ptp(bounds, axis=1)
        # A position's value says nothing of how far it may move.
        sizes = [
            start.scene.size if ".center." in name else abs(value)
            for name, value in zip(vary, self.origin, strict=True)
        ]
        self.scales = np.clip(sizes, _LEAST_SCALE * widths, _LARGEST_SCALE * widths)
        self.low, self.high = (bounds.T - self.origin) / self.scales
        for x in self.ends(self.low, self.high):
            self.resonator(x)

    def parameters(self, x: RealArray) -> dict[str, float]:
        """The free ones, then the tied."""
        changes = dict(zip(self.names, (x * self.scales).tolist(), strict=True))
        changes |= {name: tie.factor * changes[tie.follows] for name, tie in self.ties.items()}
        return {
            name: float(f"{self.start.parameter(name) + change:.15g}") for name, change in changes.items()
        }

    def place(self, parameters: Mapping[str, float]) -> RealArray:
        return np.clip(
            ([parameters[name] for name in self.names] - self.origin) / self.scales, self.low, self.high
        )

    def resonator(self, x: RealArray) -> Resonator:
        try:
            return self.start.with_parameters(self.parameters(x))
        except InputError as error:
            raise NoShape(str(error)) from None

    def ends(self, low: RealArray, high: RealArray, centre: RealArray | float = 0.0) -> list[RealArray]:
        """Where each axis through the centre leaves a box."""
        return [
            np.where(axis, side, centre) for axis, side in product(np.eye(len(low), dtype=bool), (low, high))
        ]

    def drawn_in(
        self, centre: RealArray, low: RealArray, high: RealArray, holds: Callable[[Resonator], bool]
    ) -> tuple[RealArray, RealArray]:
        """A box with each side moved towards the centre, until it ends at a resonator that `holds`."""

        def side(end: RealArray) -> RealArray:
            for share in _DRAW_IN ** np.arange(_DRAW_STEPS):
                x = end + (1 - share) * (centre - end)
                with suppress(InputError):
                    if holds(self.resonator(x)):
                        return x
            return centre

        ends = [side(end) for end in self.ends(low, high, centre)]
        return np.min(ends, axis=0), np.max(ends, axis=0)

    def at_bounds(self, x: RealArray, slack: float) -> list[str]:
        near = np.minimum(x - self.low, self.high - x) <= slack
        return [name for name, is_near in zip(self.names, near, strict=True) if is_near]
