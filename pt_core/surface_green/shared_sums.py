"""The sum S over all other modes, for many shapes from a few solves."""

import logging

import numpy as np

from geometry.arrays import IntArray, RealArray
from pt_core.surface_green.by_symmetry import Sampled, SurfaceGreen
from pt_core.surface_green.mode_sum import Sum, complete_sum, truncated_sum

log = logging.getLogger("pt_core")
_MOST_SHIFTS = 8
"""So many independent h are kept. A choice: each costs solves."""
_IN_SPAN, _NEAR_SPAN = 1e-5, 0.05
"""An h this near to their span needs no solve: for a result, and for an estimate. Both are choices."""


class SharedSums:
    """S is a quadratic form in h. Once it is known on a few h, any mixture of them needs no solve.

    A sum that `is_estimate` has one or two digits, and takes half as many solves or fewer.
    """

    def __init__(
        self, change: Sampled, backend: str, cutoff_ev: float | None = None, is_estimate: bool = False
    ) -> None:
        self.samples = change.sampler.samples(change.azimuths, change.layers, derivatives=1)
        self.surface_green = SurfaceGreen(change, backend)
        self.cutoff_ev = cutoff_ev
        self.in_span, self.sides = (_NEAR_SPAN, 1) if is_estimate else (_IN_SPAN, 2)
        self.root = np.sqrt(change.surface.weights / change.surface.weights.sum())
        self.shifts: RealArray = np.empty((0, len(self.root)))
        self._forms: dict[tuple[int, ...], Sum] = {}

    def include(self, h: RealArray, make_room: bool = True) -> None:
        rest = h - self.nearest(h)
        if np.linalg.norm(rest * self.root) <= self.in_span * np.linalg.norm(h * self.root):
            return
        if len(self.shifts) == _MOST_SHIFTS:
            if not make_room:
                return
            self.shifts, rest = self.shifts[:0], h
        self.shifts, self._forms = np.vstack([self.shifts, rest / np.linalg.norm(rest * self.root)]), {}

    def nearest(self, h: RealArray) -> RealArray:
        """The mixture that stands for h."""
        return self._coordinates(h) @ self.shifts

    def _coordinates(self, h: RealArray) -> RealArray:
        return self.shifts @ (h * self.root**2)

    def __call__(self, multiplet: IntArray, h: RealArray) -> Sum:
        self.include(h)
        if (key := tuple(multiplet)) not in self._forms:
            self._forms[key] = self._form(multiplet)
        mix, shape = self._coordinates(h), (len(self.shifts), len(multiplet)) * 2
        return self._forms[key].mapped(
            lambda x: np.einsum("i,...injm,j->...nm", mix, x.reshape(x.shape[:-2] + shape), mix)
        )

    def _form(self, multiplet: IntArray) -> Sum:
        modes, cutoff = self.samples.only(multiplet), self.cutoff_ev
        probes, sources = (
            (self.shifts[:, None, :, None] * fields).reshape(-1, *fields.shape[1:])
            for fields in (modes.outside[0], modes.polarization)
        )
        log.info("second order: summing the modes that couple to %.5g eV", modes.energies_ev[0].real)
        sum_rule = not any(material.poles for material in modes.materials)
        sums = []
        for green in self.surface_green.driven_by(sources) if len(sources) else ():
            if cutoff is None:
                sums.append(complete_sum(green, modes.energies_ev, probes, sources, self.sides))
            else:
                sums.append(truncated_sum(green, modes.energies_ev, probes, sources, cutoff, sum_rule))
        return Sum.of(sums, len(sources))
