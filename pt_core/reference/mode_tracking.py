"""Follow the modes of one resonator through its deformations, whether solved or predicted."""

from collections.abc import Iterable, Sequence

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from pt_core.first_order.predicted_field import PerturbedField
from qnm_fem.bloch.condition import is_standing
from qnm_fem.models.tilt import upright_modes
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.modes.tracking import DEFORMED, SampledMode, Tracker, points_in_boxes
from qnm_fem.surface.surface_modes import with_partners

_INSET = 0.95
"""Draws the points inwards, so that they stay inside a body whose surface moves. A choice."""


class _Sampler:
    """Fields at points inside the bodies, which move with each body's bounding box."""

    def __init__(self, base: ModeSet) -> None:
        scene = base.resonator.scene
        points = probe_points(scene)
        regions = scene.region_at(points)
        self.unit_points = [
            _INSET * (points[regions == index] - shape.center) / shape.half_size
            for index, shape in enumerate(scene.shapes)
        ]
        self._known: dict[int, tuple[Mode, ComplexArray]] = {}

    def _electric(self, mode: Mode) -> ComplexArray:
        return mode.electric(points_in_boxes(mode.resonator.scene, self.unit_points)).ravel()

    def _of_basis(self, mode: Mode) -> ComplexArray:
        if id(mode) not in self._known:
            self._known[id(mode)] = mode, self._electric(mode)
        return self._known[id(mode)][1]

    def _with_partners(self, mode: Mode) -> list[ComplexArray]:
        field = mode.fields
        if not isinstance(field, PerturbedField):
            return [self._electric(each) for each in with_partners([mode])]
        used = np.flatnonzero(field.coefficients.any(axis=0)).tolist()
        of_modes, of_twins = field.coefficients[:, used]
        # In a basis each partner follows its mode.
        bases = [
            np.array([self._of_basis(field.basis[i + step]) for i in used]) for step in range(mode.degeneracy)
        ]
        # At a Bloch vector a twin is that of the adjoint. Its share is too small to tell branches apart.
        return [of_modes @ basis + is_standing(mode.bloch) * of_twins @ basis.conj() for basis in bases]

    def __call__(self, modes: Sequence[Mode]) -> tuple[list[SampledMode], list[int]]:
        """Each mode and each partner, and the index of the mode to which each belongs."""
        samples, owners = [], []
        for index, mode in enumerate(modes):
            for field in self._with_partners(mode):
                samples.append(SampledMode(field / np.linalg.norm(field), mode.energy_ev))
                owners.append(index)
        return samples, owners


def _nearest_first(places: RealArray) -> Iterable[tuple[int, int]]:
    """Each place but the first, with the nearest of those visited before it (Prim's spanning tree)."""
    distance = np.linalg.norm(places - places[0], axis=1)
    distance[0] = np.inf
    source = np.zeros(len(places), dtype=int)
    for _ in places[1:]:
        here = int(distance.argmin())
        yield here, int(source[here])
        distance[here] = np.inf
        step = np.linalg.norm(places - places[here], axis=1)
        closer = np.isfinite(distance) & (step < distance)
        distance[closer], source[closer] = step[closer], here


def follow(
    base: ModeSet, sweep: Iterable[ModeSet], places: Sequence[Sequence[float]] | RealArray
) -> list[list[int | None]]:
    """For each mode of each set, the index in `base` of the mode that it continues, or None for a newcomer.

    `places` holds each set's parameters, less those of `base`. A set is matched to the nearest one
    that has been matched already, so the order of the sweep does not matter.
    """
    sets = [base := upright_modes(base), *map(upright_modes, sweep)]
    branches: list[list[int | None]] = [[None] * len(modes) for modes in sets]
    if len(sets) == 1 or not base:
        return branches[1:]
    offsets = np.array(places, dtype=float).reshape(len(sets) - 1, -1)
    ranges = np.maximum(np.abs(offsets).max(axis=0), 1e-300)
    scaled = np.vstack([0 * offsets[:1], offsets]) / ranges
    sampler = _Sampler(base)
    samples, base_owners = sampler(base)
    trackers = {0: Tracker(DEFORMED, samples)}
    for here, source in _nearest_first(scaled):
        trackers[here] = trackers[source].copy()
        samples, owners = sampler(sets[here])
        for index, branch in trackers[here].step(samples).items():
            branches[here][owners[index]] = base_owners[branch]
    return branches[1:]
