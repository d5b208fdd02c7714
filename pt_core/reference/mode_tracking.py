"""Follow modes along a sweep by the overlap of their fields, since their frequencies may cross."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from geometry.arrays import ComplexArray, IntArray, RealArray
from pt_core.first_order.predicted_field import PerturbedField
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.problem.resonator import Resonator
from qnm_fem.surface.surface_modes import with_partners

LEAST_OVERLAP = 0.25


class _Probes:
    """Fields at points inside the bodies, which move with each body's bounding box."""

    def __init__(self, base: ModeSet) -> None:
        scene = base.resonator.scene
        points = probe_points(scene)
        regions = scene.region_at(points)
        self.unit_points = [
            0.95 * (points[regions == index] - shape.center) / shape.half_size
            for index, shape in enumerate(scene.shapes)
        ]
        self._known: dict[int, tuple[Mode, ComplexArray]] = {}

    def _points(self, resonator: Resonator) -> RealArray:
        shapes = resonator.scene.shapes
        return np.vstack(
            [x.center + unit * x.half_size for x, unit in zip(shapes, self.unit_points, strict=False)]
        )

    def _of_basis(self, mode: Mode) -> ComplexArray:
        if id(mode) not in self._known:
            self._known[id(mode)] = mode, mode.electric(self._points(mode.resonator)).ravel()
        return self._known[id(mode)][1]

    def __call__(self, modes: Sequence[Mode]) -> tuple[ComplexArray, IntArray]:
        """A unit vector for each mode and each partner, and the mode to which each belongs."""
        rows, owners = [], []
        for index, mode in enumerate(modes):
            if isinstance(field := mode.fields, PerturbedField):
                # In a basis each partner follows its mode.
                for step in range(mode.degeneracy):
                    used = np.flatnonzero(field.coefficients.any(axis=0)).tolist()
                    basis = np.array([self._of_basis(field.basis[i + step]) for i in used])
                    rows.append(
                        field.coefficients[0, used] @ basis + field.coefficients[1, used] @ basis.conj()
                    )
            else:
                rows += [
                    each.electric(self._points(mode.resonator)).ravel() for each in with_partners([mode])
                ]
            owners += [index] * mode.degeneracy
        vectors = np.array(rows).reshape(len(rows), 3 * sum(map(len, self.unit_points)))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True), np.array(owners, dtype=int)


def overlaps(old: ComplexArray, energies: ComplexArray, new: ComplexArray) -> RealArray:
    """|⟨old, new⟩|², helped by the overlap with old's whole multiplet, in which any mixture is as good."""
    single = np.abs(old.conj() @ new.T) ** 2
    multiplet = np.abs(energies[:, None] - energies) < 1e-4 * np.abs(energies)
    return 0.5 * (single + np.minimum(multiplet @ single, 1))


def follow(
    base: ModeSet, sweep: Iterable[ModeSet], places: Sequence[Sequence[float]] | RealArray
) -> list[list[int | None]]:
    """For each mode of each set, the index in `base` of the mode that it continues, or None for a newcomer.

    `places` holds each set's parameters, less those of `base`. A set is matched to the nearest one
    that has been matched already, so the order of the sweep does not matter.
    """
    sets, probes = [base, *sweep], _Probes(base)
    if len(sets) == 1 or not base:
        return [[None] * len(modes) for modes in sets[1:]]
    where = np.array(places, dtype=float).reshape(len(sets) - 1, -1)
    where = np.vstack([0 * where[:1], where]) / np.maximum(np.abs(where).max(axis=0), 1e-300)
    vectors, owners = probes(base)
    # Each branch keeps its last field, so that it is found again after a set that lacks it.
    states = {0: (vectors, np.array([base[i].energy_ev for i in owners]))}
    distance, source = np.linalg.norm(where, axis=1), np.zeros(len(sets), dtype=int)
    distance[0] = np.inf
    branches: list[list[int | None]] = [[None] * len(modes) for modes in sets]
    for _ in sets[1:]:
        here = int(distance.argmin())
        old, energies = (part.copy() for part in states[source[here]])
        new, belongs = probes(sets[here])
        scores = overlaps(old, energies, new)
        for i, j in zip(*linear_sum_assignment(-scores), strict=True):
            if scores[i, j] >= LEAST_OVERLAP:
                branches[here][belongs[j]] = int(owners[i])
                old[i], energies[i] = new[j], sets[here][belongs[j]].energy_ev
        states[here], distance[here] = (old, energies), np.inf
        step = np.linalg.norm(where - where[here], axis=1)
        closer = np.isfinite(distance) & (step < distance)
        distance[closer], source[closer] = step[closer], here
    return branches[1:]
