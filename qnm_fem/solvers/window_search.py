"""Find every eigenvalue in a part of the complex plane, by covering it with the discs of several shifts."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.backend import KRYLOV_TOLERANCE, Backend, Dominant
from qnm_fem.solvers.left_vectors import left_vectors
from qnm_fem.solvers.shift_invert import ShiftInvert

log = logging.getLogger("qnm_fem")
_LARGEST_DISC = 0.34
"""Relative to the shift. Larger discs come too near to ω = 0 and the PML's ray."""
# The numbers below are choices. A region that they leave unsearched is reported as missed.
_SMALLEST_DISC = 0.012
_TINIEST_DISC = 1e-8
"""Below the Krylov tolerance, so that halving a region always ends."""
_MAX_STEPS = 330
"""Of the Krylov method in one disc. Halving the disc is cheaper than going on."""
_MAX_STALLS = 10
"""How often a search may halve a disc that ran out of steps."""
_CLEAR_OF_LIMIT = 0.6
"""The share of a pile-up's range that no disc enters. Nearer to the limit, its modes are too dense."""
_RETREATS = (0.0, 0.15, 0.3, 0.6, 1.0, 1.6)
"""How far a shift may move away from a limit, in radii of its region, for its disc to stay clear of it."""
_GROWTH = 1.5
"""Of a pile-up's range, when the mesh's own modes crowd beyond it and stall a small disc."""
_MOST_GROWTH = 6.0
_LEAST_SHARE = 0.005
"""Of a range's upper end. No window reaches lower."""
_MAX_REPEATS = 8
"""Of the search for further vectors of multiple eigenvalues."""
_DEPENDENT = 1e-14
"""An eigenvalue of a Gram matrix is rounding below this share of the largest."""
# A window is often centred on a known mode, where T is singular. So shifts and cuts lie a little off centre.
_CORNER_WEIGHTS = (0.23, 0.23, 0.26, 0.28)
_CUT_OFFSET = 0.013


@dataclass(frozen=True)
class FrequencyRegion:
    """The energies with `low` ≤ Re ω < `high` whose loss −Im ω / Re ω = 1/(2Q) lies in the range."""

    low: float
    high: float
    most_loss: float
    least_loss: float = -0.002

    def holds(self, energies: ComplexArray) -> BoolArray:
        re, im = np.real(energies), -np.imag(energies)
        return (self.low <= re) & (re < self.high) & (self.least_loss * re <= im) & (im < self.most_loss * re)

    def meets(self, other: "FrequencyRegion") -> bool:
        across = self.low < other.high and other.low < self.high
        return across and self.least_loss < other.most_loss and other.least_loss < self.most_loss

    def widened(self, margin: float) -> "FrequencyRegion":
        low, high = self.low / (1 + margin), self.high * (1 + margin)
        return FrequencyRegion(low, high, self.most_loss + margin, min(self.least_loss, -margin / 2))

    def distance(self, energy: complex) -> float:
        """Along the real or the imaginary axis, whichever is farther. Zero inside."""
        along = max(self.low - energy.real, energy.real - self.high)
        below = max(-energy.imag - self.most_loss * energy.real, self.least_loss * energy.real + energy.imag)
        return max(along, below, 0.0)

    def without(self, other: "FrequencyRegion") -> list["FrequencyRegion"]:
        """What is left on the two sides of the other, above it and below it."""
        if not self.meets(other):
            return [self]
        middle = replace(self, low=max(self.low, other.low), high=min(self.high, other.high))
        parts = [
            replace(self, high=other.low),
            replace(self, low=other.high),
            replace(middle, most_loss=other.least_loss),
            replace(middle, least_loss=other.most_loss),
        ]
        return [part for part in parts if part.low < part.high and part.least_loss < part.most_loss]

    @property
    def corners(self) -> ComplexArray:
        return np.outer([self.low, self.high], 1 - 1j * np.array([self.least_loss, self.most_loss])).ravel()

    @property
    def centre(self) -> complex:
        return complex(self.corners @ np.array(_CORNER_WEIGHTS))

    @property
    def radius(self) -> float:
        return float(np.abs(self.corners - self.centre).max())

    def halves(self) -> list["FrequencyRegion"]:
        if math.log(self.high / self.low) > self.most_loss - self.least_loss:
            middle = math.sqrt(self.low * self.high) * (self.high / self.low) ** _CUT_OFFSET
            return [replace(self, high=middle), replace(self, low=middle)]
        middle = (self.least_loss + self.most_loss) / 2
        return [replace(self, most_loss=middle), replace(self, least_loss=middle)]


class PileUp(NamedTuple):
    """A limit of endless eigenvalues, and the corners of the range around it that is not searched."""

    limit: complex
    low: complex
    high: complex
    dense: tuple[complex, complex]
    """The ends of the line on which the eigenvalues are too dense for any disc to enter."""

    @classmethod
    def around(cls, limit: complex, reach: float) -> "PileUp":
        corner, end = reach * (1 + 1j), _CLEAR_OF_LIMIT * reach
        return cls(limit, limit - corner, limit + corner, (limit - end, limit + end))

    @classmethod
    def along(cls, limit: complex, line: ComplexArray, margin: complex) -> "PileUp":
        low, high = (complex(pick(line.real), pick(line.imag)) for pick in (np.min, np.max))
        first, *_, last = np.sort_complex(line).tolist()
        return cls(limit, low - margin, high + margin, (first, last))

    @property
    def reach(self) -> float:
        """From the dense line to the nearest end of the range, or about that."""
        return min((self.high - self.low).imag, (self.high - self.low).real) / 2

    def grown(self) -> "PileUp":
        more, (first, last) = (_GROWTH - 1) * self.reach, self.dense
        corner, end = more * (1 + 1j), _CLEAR_OF_LIMIT * more
        return PileUp(self.limit, self.low - corner, self.high + corner, (first - end, last + end))

    @property
    def region(self) -> FrequencyRegion:
        """The smallest one that holds the range."""
        sides = np.array([max(self.low.real, _LEAST_SHARE * self.high.real), self.high.real])
        most, least = (-x.imag / sides for x in (self.low, self.high))
        return FrequencyRegion(float(sides[0]), float(sides[1]), float(most.max()), float(least.min()))

    def nearest(self, energy: complex) -> complex:
        """The point of the dense line."""
        first, last = self.dense
        return first + (last - first) * float(np.clip(((energy - first) / (last - first)).real, 0, 1))


class Spectrum(NamedTuple):
    energies: ComplexArray
    vectors: ComplexArray
    """E of each eigenpair, as columns."""
    missed: list[FrequencyRegion]
    """Where the search could not be completed."""
    repeated: bool
    """Whether the search met an exactly multiple eigenvalue."""
    shifts: int
    pile_ups: list[PileUp]
    """With the ranges that were in fact left out."""
    left: ComplexArray | None = None
    """The left eigenvectors, where T is not symmetric."""


def regions_around(
    energies: ComplexArray,
    margin: float | RealArray,
    pile_ups: Sequence[PileUp] = (),
    loss_margin: RealArray | None = None,
) -> list[FrequencyRegion]:
    """Few and small regions that hold these energies with relative margins, and do not overlap.

    No margin crosses the limit of a pile-up: a series stays on one side, and the mesh's modes fill the other.
    """
    loss, margins = -energies.imag / energies.real, np.broadcast_to(margin, energies.shape)
    depths = margins if loss_margin is None else loss_margin
    sides = energies.real / (1 + margins), energies.real * (1 + margins), loss + depths, loss - depths
    boxes = (FrequencyRegion(*each) for each in np.transpose(sides).tolist())
    own = [_on_side_of(energy, box, pile_ups) for energy, box in zip(energies.tolist(), boxes, strict=True)]
    regions: list[FrequencyRegion] = []
    for region in sorted(own, key=lambda region: region.low):
        if regions:
            last = regions[-1]
            losses = max(last.most_loss, region.most_loss), min(last.least_loss, region.least_loss)
            both = FrequencyRegion(last.low, max(last.high, region.high), *losses)
            if region.low < last.high or both.radius < _LARGEST_DISC / 2 * abs(both.centre):
                region = both
                regions.pop()
        regions.append(region)
    return regions


def _on_side_of(energy: complex, region: FrequencyRegion, pile_ups: Sequence[PileUp]) -> FrequencyRegion:
    for left_out in (x.region for x in pile_ups if x.region.meets(region)):
        if energy.real < left_out.low:
            region = replace(region, high=left_out.low)
        elif energy.real > left_out.high:
            region = replace(region, low=left_out.high)
    return region


def _disc(region: FrequencyRegion, pile_ups: Sequence[PileUp]) -> tuple[complex, float] | None:
    """The centre and radius of a small disc that holds the region and keeps clear of the limits."""
    centre = region.centre
    away = min((centre - x.nearest(centre) for x in pile_ups), key=abs, default=1) or 1
    for retreat in _RETREATS:
        shift = centre + retreat * region.radius * away / abs(away)
        radius = float(np.abs(region.corners - shift).max())
        if radius > _LARGEST_DISC * abs(shift):
            return None
        if all(abs(x.nearest(shift) - shift) > radius for x in pile_ups):
            return shift, radius
    return None


def search(
    operator: Operator,
    backend: Backend,
    region: FrequencyRegion | Sequence[FrequencyRegion],
    pile_ups: Iterable[PileUp] = (),
    thorough: bool = False,
    before_each: Callable[[], None] = lambda: None,
    tolerance: float = KRYLOV_TOLERANCE,
) -> Spectrum:
    """All eigenpairs in `region`, but for those in the ranges of `pile_ups`, where they have no end.

    One Krylov sequence finds one vector of an exactly multiple eigenvalue. `thorough` looks for the others.
    `before_each` runs before each factorisation.
    """
    energies, vectors = [np.empty(0, dtype=complex)], [np.empty((operator.space.size, 0), dtype=complex)]
    queue = [region] if isinstance(region, FrequencyRegion) else list(region)
    left = vectors.copy()
    given = list(pile_ups)
    crowds = given.copy()
    missed, shifts, stalls, repeated = [], 0, 0, False
    random = np.random.default_rng([operator.ranks.rank, operator.space.size])
    while queue:
        part = queue.pop()
        if (crowd := next((x for x in crowds if x.region.meets(part)), None)) is not None:
            queue += part.without(crowd.region)
            continue
        if (disc := _disc(part, crowds)) is None:
            if part.radius > _TINIEST_DISC * abs(part.centre):
                queue += part.halves()
            else:
                missed.append(part)
            continue
        before_each()
        shift, radius = disc
        step = ShiftInvert(operator, shift, solve := backend.factor(operator.matrix(shift)))
        shifts += 1
        least = abs(shift) / radius
        found = backend.dominant(step, _start(step, random), least, _MAX_STEPS, tolerance)
        if thorough and found.complete and len(found.values):
            count = len(found.values)
            found = _with_repeats(step, backend, found, least, random, tolerance)
            repeated |= len(found.values) > count
        log.debug(
            "disc of %.2g eV at %s eV: %d steps, %d found",
            radius,
            f"{shift:.5g}",
            step.steps,
            len(found.values),
        )
        if not found.complete:
            stalls += 1
            if (index := _to_blame(crowds, given, shift, radius)) is not None:
                crowds[index] = crowds[index].grown()
                queue.append(part)
                continue
            if radius > _SMALLEST_DISC * abs(shift) and stalls <= _MAX_STALLS:
                queue += part.halves()
                continue
            missed.append(part)
        own = part.holds(step.energies(found.values))
        energies.append(step.energies(found.values[own]))
        vectors.append(step.fields(_purified(step, found.vectors[:, own])))
        if not operator.is_symmetric:
            again = partial(_out_to, found.values[own], backend, random, tolerance)
            left.append(left_vectors(step, solve, backend, energies[-1], vectors[-1], again, tolerance))
    found_left = None if operator.is_symmetric else np.hstack(left)
    return Spectrum(
        np.concatenate(energies), np.hstack(vectors), missed, repeated, shifts, crowds, found_left
    )


def _out_to(
    values: ComplexArray, backend: Backend, random: np.random.Generator, tolerance: float, step: ShiftInvert
) -> tuple[ComplexArray, ComplexArray]:
    """The energies and fields of a step, as far out as the least of some known eigenvalues."""
    found = backend.dominant(step, _start(step, random), 0.999 * np.abs(values).min(), _MAX_STEPS, tolerance)
    return step.energies(found.values), step.fields(_purified(step, found.vectors))


def _to_blame(crowds: list[PileUp], given: list[PileUp], shift: complex, radius: float) -> int | None:
    """The pile-up that stalls a disc which is small beside it, if its range may still grow."""
    for index, (crowd, first) in enumerate(zip(crowds, given, strict=True)):
        is_beside = abs(crowd.nearest(shift) - shift) < radius + 2 * crowd.reach
        # The range of a far, broad pole may be wider than the window, and must not grow over it.
        is_local = crowd.reach < _LARGEST_DISC * abs(shift)
        if is_beside and is_local and radius < 3 * crowd.reach and crowd.reach < _MOST_GROWTH * first.reach:
            return index
    return None


def _purified(step: ShiftInvert, vectors: ComplexArray) -> ComplexArray:
    """One more step removes the rough part of the Krylov error, which the curl of small cells magnifies."""
    vectors = vectors.copy()
    for column in vectors.T:
        column[:] = step(np.ascontiguousarray(column))
    return vectors


def _start(step: ShiftInvert, random: np.random.Generator) -> ComplexArray:
    """A random vector, with the gradients at ω = 0 (eigenvalue −1, twice over) taken out."""
    x = random.standard_normal(2 * step.size).view(complex)
    for _ in range(2):
        x = step(x) + x
    return step(x)


def _with_repeats(
    step: ShiftInvert,
    backend: Backend,
    found: Dominant,
    least: float,
    random: np.random.Generator,
    tolerance: float,
) -> Dominant:
    """Search again in the complement of what was found, until nothing more turns up."""

    def inner(a: ComplexArray, b: ComplexArray) -> ComplexArray:
        return step.ranks.total(a.conj().T @ b)

    def orthonormal(vectors: ComplexArray) -> ComplexArray:
        for _ in range(2):
            weights, axes = np.linalg.eigh(inner(vectors, vectors))
            keep = weights > _DEPENDENT * weights[-1]
            vectors = vectors @ (axes[:, keep] / np.sqrt(weights[keep]))
        return vectors

    def outside(x: ComplexArray) -> ComplexArray:
        return x - basis @ inner(basis, x)

    basis = orthonormal(found.vectors)
    for rounds in range(_MAX_REPEATS):  # noqa: B007
        more = backend.dominant(
            lambda x: outside(step(x)), outside(_start(step, random)), least, _MAX_STEPS, tolerance
        )
        # Where a permittivity is zero, every gradient in that material is a mode.
        endless = step.operator.is_longitudinal(step.energies(more.values))
        more = Dominant(more.values[~endless], more.vectors[:, ~endless], more.complete)
        if len(more.values) == 0:
            break
        basis = np.hstack([basis, orthonormal(outside(more.vectors))])
    if rounds == 0:
        return found._replace(complete=more.complete)
    values, mixing = np.linalg.eig(inner(basis, np.column_stack([step(x) for x in basis.T])))
    return Dominant(values, basis @ mixing, more.complete and len(more.values) == 0)
