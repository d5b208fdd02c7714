"""All the zeros of an analytic function in a rectangle, counted by the argument principle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray
from geometry.errors import SolverError

_CUTS = (0.4871, 0.5377, 0.4419)  # off centre, because zeros like to sit on lines of symmetry
_FIRST_STEPS = 12  # on each side of a rectangle; a choice, since they are halved as needed
_HALVINGS = 48  # after these a step is as short as rounding
_LONGEST_STEP = 0.8  # in log f; chosen well below the π at which a turn is ambiguous
_FIRST_SECANT = 1e-4  # of the rectangle; arbitrary
_SECANT_STEPS = 40  # a choice: if they fail, the rectangle is cut
_VANISHED = 40  # a fall of log |f| by this much is beyond double precision
_SETTLED = 1e-14  # a relative step near rounding
_SMALLEST_BOX = 1e-12  # of the first; zeros nearer than this are lost in rounding


@dataclass(frozen=True)
class Rectangle:
    low: complex
    high: complex

    @property
    def corners(self) -> ComplexArray:
        """Anticlockwise."""
        low, high = self.low, self.high
        return np.array([low, complex(high.real, low.imag), high, complex(low.real, high.imag)])

    def holds(self, z: complex) -> bool:
        return self.low.real <= z.real <= self.high.real and self.low.imag <= z.imag <= self.high.imag

    def halves(self, cut: float) -> tuple["Rectangle", "Rectangle"]:
        size = self.high - self.low
        step = size.real if size.real >= size.imag else 1j * size.imag
        return Rectangle(self.low, self.high - (1 - cut) * step), Rectangle(self.low + cut * step, self.high)


@dataclass(frozen=True)
class Analytic:
    log: Callable[[ComplexArray], ComplexArray]
    """The logarithm of the function, on any branch."""
    pace: Callable[[ComplexArray], ComplexArray]
    """A continuous phase. The function turns at most once or twice while this changes by π."""
    singular: tuple[complex, ...] = ()


def _wrapped(steps: ComplexArray) -> ComplexArray:
    return steps.real + 1j * ((steps.imag + np.pi) % (2 * np.pi) - np.pi)


def _count(f: Analytic, box: Rectangle) -> tuple[int, complex] | None:
    """The number of zeros inside and their sum, or None if the function vanishes or jumps on a side."""
    corners = box.corners
    z = (
        corners[:, None] + np.outer(np.roll(corners, -1) - corners, np.arange(_FIRST_STEPS) / _FIRST_STEPS)
    ).ravel()
    z = np.append(z, z[0])
    logs = f.log(z)
    for _ in range(_HALVINGS):
        steps = _wrapped(np.diff(logs))
        if not np.isfinite(steps).all():
            return None
        coarse = (np.abs(steps) > _LONGEST_STEP) | (np.abs(np.diff(f.pace(z))) > _LONGEST_STEP)
        if not coarse.any():
            moment = ((z[1:] + z[:-1]) / 2 * steps).sum() / (2j * np.pi)
            return round(steps.imag.sum() / (2 * np.pi)), moment
        # Two zeros close to one step can hide a whole turn in it, but they show in the steps beside it.
        at = np.flatnonzero(coarse | np.roll(coarse, 1) | np.roll(coarse, -1))
        middle = (z[at] + z[at + 1]) / 2
        z, logs = np.insert(z, at + 1, middle), np.insert(logs, at + 1, f.log(middle))
    return None


def _polish(f: Analytic, start: complex, box: Rectangle) -> complex | None:
    """The secant method, which must stay in the box."""
    old, new = start + _FIRST_SECANT * (box.high - box.low), start
    log_old = f.log(np.array([old]))[0]
    for _ in range(_SECANT_STEPS):
        log_new = f.log(np.array([new]))[0]
        if log_new.real < log_old.real - _VANISHED:
            return new
        step = (new - old) / (1 - np.exp(log_old - log_new)) if log_old != log_new else np.inf
        if abs(step) <= _SETTLED * abs(new):
            return new - step
        old, log_old, new = new, log_new, new - step
        if not box.holds(new):
            break
    return None


def zeros(f: Analytic, box: Rectangle, wanted: Callable[[Rectangle], bool]) -> list[complex]:
    """The zeros in all the wanted parts of a box, and maybe some others.

    A small enough rectangle around each singular point must be unwanted.
    """
    found: list[complex] = []

    def is_regular(part: Rectangle) -> bool:
        return not any(part.holds(point) for point in f.singular)

    def search(part: Rectangle, count: tuple[int, complex] | None) -> None:
        if count is not None and count[0] == 0:
            return
        if count is not None and count[0] == 1:
            zero = _polish(f, count[1], part)
            if zero is not None and part.holds(zero):
                found.append(complex(zero))
                return
        if abs(part.high - part.low) < _SMALLEST_BOX * abs(box.high - box.low):
            raise SolverError(f"The poles near {part.low:.6g} eV cannot be told apart. Change the window.")
        for cut in _CUTS:
            halves = [half for half in part.halves(cut) if wanted(half)]
            counts = [_count(f, half) if is_regular(half) else None for half in halves]
            if all(c is not None or not is_regular(h) for h, c in zip(halves, counts, strict=True)):
                break
        for half, inside in zip(halves, counts, strict=True):
            search(half, inside)

    search(box, _count(f, box) if is_regular(box) else None)
    return found
