"""Tell which mode continues which, from samples of their fields. Frequencies cannot tell: they may cross.

Between shapes, a `Tracker` pairs modes one to one by their overlap. Between two discretisations of one
shape, which mix a multiplet differently, a mode is known by its share in the span of the modes near it.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.scene.scene import Scene

# These thresholds are choices. None is derived.
MULTIPLET_WIDTH = 1e-4
"""Modes closer than this, relative to |ω|, are one multiplet: a mesh splits one by about its tolerance."""
SAME_FIELD = 0.8
"""The share of a field that the modes of another discretisation must span: most, with room for its error."""
FARTHEST_MOVE = 0.1
"""A mode that moves by more than this between discretisations, relative to |ω|, is not the same mode."""
MOST_SPANNING = 40
"""Many more fields would span a good part of any other by chance."""


class Thresholds(NamedTuple):
    """The least `overlaps` at which a mode continues a branch."""

    present: float
    after_gap: float | None = None
    """For a branch that the last set lacked, which then takes only what the others leave."""


DEFORMED = Thresholds(0.25)
"""For one resonator, deformed. The branches are known, so the bar only has to keep newcomers out."""
UNRELATED = Thresholds(0.4, after_gap=0.7)
"""For any series of resonators. Absent branches pile up there, and one of them may fit by chance."""


class SampledMode(NamedTuple):
    field: ComplexArray
    """E at points that move with the bodies, as a unit vector."""
    energy: complex
    symmetry: Hashable = None
    """Modes that differ in this never continue each other. None stands for any."""


def points_in_boxes(scene: Scene, unit_points: Iterable[RealArray]) -> RealArray:
    """Each body's points of the cube [−1, 1]³, carried to its bounding box."""
    pairs = zip(scene.shapes, unit_points, strict=False)
    return np.vstack([shape.center + points * shape.half_size for shape, points in pairs])


def overlaps(old: Sequence[SampledMode], new: Sequence[SampledMode]) -> RealArray:
    """|⟨old, new⟩|², helped by the overlap with old's whole multiplet, in which any mixture is as good."""
    old_fields, new_fields = np.array([x.field for x in old]), np.array([x.field for x in new])
    single = np.abs(old_fields.conj() @ new_fields.T) ** 2
    energies = np.array([x.energy for x in old])
    multiplet = np.abs(energies[:, None] - energies) < MULTIPLET_WIDTH * np.abs(energies)
    allowed = [[a.symmetry is None or b.symmetry in (None, a.symmetry) for b in new] for a in old]
    return 0.5 * (single + np.minimum(multiplet @ single, 1)) * allowed


@dataclass
class Tracker:
    """Follows branches from one set of modes to the next.

    It keeps the last field of each, so a branch is found again after a set that lacks it.
    """

    thresholds: Thresholds
    last: list[SampledMode] = field(default_factory=list)
    present: list[int] = field(default_factory=list)
    """The branches of the last set that had any."""

    def copy(self) -> "Tracker":
        return replace(self, last=list(self.last), present=list(self.present))

    def step(self, modes: Sequence[SampledMode], start_new: bool = False) -> dict[int, int]:
        """From the index of a mode to its branch. With `start_new`, a mode that continues none starts one."""
        least, least_after_gap = self.thresholds
        every = range(len(self.last))
        if least_after_gap is None:
            found = self._paired(every, modes, {}, least)
        else:
            found = self._paired(self.present, modes, {}, least)
            found |= self._paired(every, modes, found, least_after_gap)
        for index, mode in enumerate(modes):
            if index in found:
                self.last[found[index]] = mode
            elif start_new:
                found[index] = len(self.last)
                self.last.append(mode)
        self.present = list(found.values()) or self.present
        return found

    def _paired(
        self, branches: Iterable[int], modes: Sequence[SampledMode], taken: dict[int, int], least: float
    ) -> dict[int, int]:
        """The best pairing of the modes and branches that are not `taken`."""
        from scipy.optimize import linear_sum_assignment  # slow to load

        new = [j for j in range(len(modes)) if j not in taken]
        # A resonator with another number of bodies is sampled at other points.
        lengths = {len(modes[j].field) for j in new}
        old = [i for i in branches if i not in taken.values() and len(self.last[i].field) in lengths]
        if not old:
            return {}
        scores = overlaps([self.last[i] for i in old], [modes[j] for j in new])
        pairs = zip(*linear_sum_assignment(-scores), strict=True)
        return {new[j]: old[i] for i, j in pairs if scores[i, j] >= least}


def _columns(samples: ComplexArray) -> ComplexArray:
    """A column for each mode of the last axis. Points beyond a mesh, which hold NaN, count as zero."""
    return np.nan_to_num(samples).reshape(int(np.prod(samples.shape[:-1])), samples.shape[-1])


def _spanned(vector: ComplexArray, others: ComplexArray) -> RealArray:
    """The share of |vector|² along each column of `others`, once that is orthogonal to those before it."""
    axes = np.linalg.qr(others)[0]
    return np.abs(axes.conj().T @ vector) ** 2 / max(np.vdot(vector, vector).real, 1e-300)


def shares_in_span(
    energies: ComplexArray,
    samples: ComplexArray,
    known: ComplexArray,
    known_samples: ComplexArray,
    reach: float,
) -> RealArray:
    """The share of each field in the span of the `known` modes whose ω is within a relative `reach`."""
    fields, known_fields = _columns(samples), _columns(known_samples)
    near = np.abs(energies[:, None] / known - 1) < reach
    return np.array([_spanned(fields[:, i], known_fields[:, near[i]]).sum() for i in range(len(energies))])


def predecessors(
    energies: ComplexArray, samples: ComplexArray, old: ComplexArray, old_samples: ComplexArray
) -> IntArray:
    """For each mode, the last of the nearest old ones that it takes to span its field, or −1.

    Frequencies alone would pair a mode with any numerical one that happened to lie close.
    """
    fields, old_fields = _columns(samples), _columns(old_samples)
    found = np.full(len(energies), -1)
    for i, energy in enumerate(energies):
        distances = np.abs(old / energy - 1)
        count = min(np.count_nonzero(distances < FARTHEST_MOVE), MOST_SPANNING)
        nearest = np.argsort(distances)[:count]
        enough = np.cumsum(_spanned(fields[:, i], old_fields[:, nearest])) >= SAME_FIELD
        if enough.any():
            found[i] = nearest[enough.argmax()]
    return found
