"""Find every eigenvalue in a part of the complex plane, by covering it with the discs of several shifts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.backend import Backend, Dominant
from qnm_fem.solvers.shift_invert import ShiftInvert

_LARGEST_DISC = 0.34
"""Relative to the shift. Larger discs come too near to ω = 0 and the PML's ray."""
# The numbers below are choices. A region that they leave unsearched is reported as missed.
_SMALLEST_DISC = 0.012
_MAX_STEPS = 330
"""Of the Krylov method in one disc. Halving the disc is cheaper than going on."""
_MAX_STALLS = 10
"""How often a search may halve a disc that ran out of steps."""
_CLEAR_OF_PILE_UPS = 1.25
"""In radii of a disc. Closer than this, the endless modes of a pile-up slow the Krylov method."""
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


class Spectrum(NamedTuple):
    energies: ComplexArray
    vectors: ComplexArray
    """E of each eigenpair, as columns."""
    missed: list[FrequencyRegion]
    """Where the search could not be completed."""
    repeated: bool
    """Whether the search met an exactly multiple eigenvalue."""
    shifts: int


def regions_around(energies: ComplexArray, margin: float) -> list[FrequencyRegion]:
    """Few and small patches that hold these energies with a relative margin, and do not overlap."""
    patches: list[FrequencyRegion] = []
    for energy in sorted(energies.tolist(), key=lambda energy: energy.real):
        loss = -energy.imag / energy.real
        patch = FrequencyRegion(
            energy.real / (1 + margin), energy.real * (1 + margin), loss + margin, loss - margin
        )
        if patches:
            last = patches[-1]
            losses = max(last.most_loss, patch.most_loss), min(last.least_loss, patch.least_loss)
            both = FrequencyRegion(last.low, patch.high, *losses)
            if patch.low < last.high or both.radius < _LARGEST_DISC / 2 * abs(both.centre):
                patch = both
                patches.pop()
        patches.append(patch)
    return patches


def search(
    operator: Operator,
    backend: Backend,
    region: FrequencyRegion | Sequence[FrequencyRegion],
    pile_ups: ComplexArray,
    thorough: bool = False,
) -> Spectrum:
    """All eigenpairs in `region`, but for those next to `pile_ups`, where they have no end.

    One Krylov sequence finds one vector of an exactly multiple eigenvalue. `thorough` looks for the others.
    """
    energies, vectors = [np.empty(0, dtype=complex)], [np.empty((operator.space.size, 0), dtype=complex)]
    queue = [region] if isinstance(region, FrequencyRegion) else list(region)
    missed, shifts, stalls, repeated = [], 0, 0, False
    random = np.random.default_rng([operator.ranks.rank, operator.space.size])
    while queue:
        patch = queue.pop()
        shift, radius = patch.centre, patch.radius
        crowded = bool((np.abs(pile_ups - shift) < _CLEAR_OF_PILE_UPS * radius).any())
        divisible = radius > _SMALLEST_DISC * abs(shift)
        if radius > _LARGEST_DISC * abs(shift) or (crowded and divisible):
            queue += patch.halves()
            continue
        if (np.abs(pile_ups - shift) < radius).any():
            missed.append(patch)
            continue
        step = ShiftInvert(operator, shift, backend.factor(operator.matrix(shift)))
        shifts += 1
        least = abs(shift) / radius
        found = backend.dominant(step, _start(step, random), least, _MAX_STEPS)
        if thorough and found.complete and len(found.values):
            count = len(found.values)
            found = _with_repeats(step, backend, found, least, random)
            repeated |= len(found.values) > count
        if not found.complete:
            stalls += 1
            if divisible and stalls <= _MAX_STALLS:
                queue += patch.halves()
                continue
            missed.append(patch)
        own = patch.holds(step.energies(found.values))
        energies.append(step.energies(found.values[own]))
        vectors.append(step.fields(found.vectors[:, own]))
    return Spectrum(np.concatenate(energies), np.hstack(vectors), missed, repeated, shifts)


def _start(step: ShiftInvert, random: np.random.Generator) -> ComplexArray:
    """A random vector, with the gradients at ω = 0 (eigenvalue −1, twice over) taken out."""
    x = random.standard_normal(2 * step.size).view(complex)
    for _ in range(2):
        x = step(x) + x
    return step(x)


def _with_repeats(
    step: ShiftInvert, backend: Backend, found: Dominant, least: float, random: np.random.Generator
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
        more = backend.dominant(lambda x: outside(step(x)), outside(_start(step, random)), least, _MAX_STEPS)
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
