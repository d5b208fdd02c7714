"""The reference among the methods: mesh the deformed resonator, and solve it."""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from geometry.arrays import ComplexArray
from geometry.errors import InputError
from pt_core.first_order.coupled_modes import FirstOrder
from pt_core.method import Method, Prediction, Target
from qnm_fem.eigen.find import find_modes
from qnm_fem.models.choice import model_of
from qnm_fem.modes.mode import ModeSet, quality
from qnm_fem.problem.bloch_parameter import bloch_change, request_at, without_bloch
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.series import limits

# Choices of where to search. They decide which modes are found and how fast, and not their accuracy.
_SLACKS = (0.5, 2.0)  # the window's margin over the expected shift, at the first and second try
_LEAST_SHIFT = 0.004  # relative, like the next two
_LARGEST_SHIFT = 0.4
_WIDEST_MARGIN = 0.35
_TOWARDS_PILE_UP = 0.25  # the share of the way to a pile-up of modes by which the window may widen
_Q_SHARE = 0.7  # min_q falls to no less than this share of the request's
_LOWEST_Q = 0.5


class FullWave(Method):
    """Solves with the request of the undeformed modes. The window widens to where they are expected."""

    name = "full-wave"
    route = "full solve"

    def modes_of(self, target: Target) -> Prediction:
        return self.recorded(self._solved(target))

    def _solved(self, target: Target) -> ModeSet:
        resonator = self.resolved(target)
        if not isinstance(resonator, Resonator):
            raise InputError("full-wave needs a shape, a resonator or parameters. A function h has no mesh.")
        if resonator == self.resonator and not self.modes.is_exact:
            return self.modes
        shifts = self._shifts(resonator) if self.modes else np.empty(0, dtype=complex)
        # A closing gap shifts a mode by far more than its slope tells.
        for slack in _SLACKS:
            found = find_modes(without_bloch(resonator), self._request(resonator, shifts, slack))
            if not self._lacks_modes(found):
                return found
        lost = "Fewer modes were found than the undeformed resonator has. Widen the window, or lower min_q."
        return replace(found, warnings=(*found.warnings, lost))

    def _lacks_modes(self, found: ModeSet) -> bool:
        same = model_of(found) is model_of(self.modes)
        if not same and found.request.parity:
            # That picks among the new model's classes, so the two counts are of different things.
            return bool(self.modes) and not found

        def counts(modes: ModeSet) -> Counter[int | None]:
            return Counter(
                abs(mode.m or 0) if same else None for mode in modes for _ in range(mode.degeneracy)
            )

        return found.request.near is None and bool(counts(self.modes) - counts(found))

    @cached_property
    def _first_order(self) -> FirstOrder:
        return FirstOrder(self.modes)

    def _shifts(self, resonator: Resonator) -> ComplexArray:
        """Rough relative shifts: by Eq. (3) where it applies, or else from the optical size of the bodies."""
        energies = np.array([mode.energy_ev for mode in self.modes])
        try:
            return self._first_order.shifts(resonator) / energies
        except InputError:
            ratio = _optical_size(self.resonator) / _optical_size(resonator)
            return np.full(len(energies), ratio - 1 + 0j)

    def _by_lattice(self, resonator: Resonator) -> float:
        """About how far a new period or Bloch vector may shift a mode, in either direction, over its ω."""
        old, new = self.resonator.lattice, resonator.lattice
        if old is None or new is None or len(old) != len(new):
            return 0.0
        # No band is much steeper than the light line.
        least = min(mode.energy_ev.real for mode in self.modes) * resonator.wavenumber_per_ev
        steps = bloch_change(self.resonator, resonator)
        turn = np.linalg.norm(steps @ old.reciprocal[: len(steps)]) / least
        return float(turn + np.abs(new.lengths / old.lengths - 1).max())

    def _request(self, resonator: Resonator, shifts: ComplexArray, slack: float) -> Request:
        request = request_at(resonator, self.modes.request)
        if model_of(self.modes).objection(resonator):
            request = replace(request, m=None, model="auto")
        if not self.modes:
            return request
        energies = np.array([mode.energy_ev for mode in self.modes])
        shifts = shifts * _LARGEST_SHIFT / np.maximum(np.abs(shifts), _LARGEST_SHIFT)
        if request.near is not None:
            return replace(request, near=request.range_ev[0] * (1 + shifts.real.mean()))
        low, high = request.range_ev
        margin = np.minimum(
            slack * (np.abs(shifts) + _LEAST_SHIFT + self._by_lattice(resonator)), _WIDEST_MARGIN
        )
        expected = energies * (1 + shifts)
        wide_low = min(low, (expected.real - margin * energies.real).min())
        wide_high = max(high, (expected.real + margin * energies.real).max())
        for crowd in (limit.energy for limit in limits(resonator)):
            if crowd.real > high:
                wide_high = min(wide_high, high + _TOWARDS_PILE_UP * (crowd.real - high))
            elif crowd.real < low:
                wide_low = max(wide_low, low - _TOWARDS_PILE_UP * (low - crowd.real))
        least_q = min(abs(quality(x)) / (1 + spare) for x, spare in zip(expected, margin, strict=True))
        min_q = float(np.clip(least_q, max(_Q_SHARE * request.min_q, _LOWEST_Q), request.min_q))
        return replace(request, window=(float(wide_low), float(wide_high)), min_q=min_q)


def _optical_size(resonator: Resonator) -> float:
    """The mean of n k a over the bodies at 1 eV, but for a constant factor."""
    sizes = [
        np.cbrt(np.prod(body.shape.half_size)) * body.material.eps_tensor.trace() ** 0.5
        for body in resonator.bodies.values()
    ]
    return float(np.mean(sizes) * resonator.wavenumber_per_ev)
