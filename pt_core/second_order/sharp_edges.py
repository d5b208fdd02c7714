"""The second order where its surface terms diverge, as at a sharp edge.

Their total is still finite there, and volume integrals on a mesh that moves with the shape give it.
"""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from pt_core.method import Target
from pt_core.morph.derivatives import Derivatives, derivatives
from qnm_fem.modes.mode import ModeSet

_PARALLEL = 1e-4
"""Two h that differ by less, but for a factor, share their derivatives. A choice."""


class VolumeSeries:
    """The Taylor series of ω from exact derivatives, which targets in the same direction share."""

    def __init__(self, modes: ModeSet) -> None:
        self.modes = modes
        self._by_names: dict[tuple[str, ...], Derivatives | None] = {}
        self._last: tuple[RealArray, Derivatives] | None = None

    def __call__(self, target: Target, h: RealArray, count: int) -> tuple[ComplexArray, ComplexArray]:
        """`count` energies to the first order, and the second-order terms."""
        found = self._of_parameters(target) if isinstance(target, Mapping) else None
        if isinstance(target, Mapping) and found and len(found.energies_ev) == count:
            step = np.array([value - self.modes.resonator.parameter(name) for name, value in target.items()])
        else:
            found, step = self._along(target, h)
        if len(found.energies_ev) != count:
            raise InputError("the moving mesh does not find all of the modes.")
        return found.energies_ev + found.gradient @ step, found.hessian @ step @ step / 2

    def _of_parameters(self, target: Mapping[str, float]) -> Derivatives | None:
        if (names := tuple(target)) not in self._by_names:
            self._by_names[names] = None
            # Several parameters may split a multiplet in different ways.
            with suppress(InputError):
                self._by_names[names] = derivatives(self.modes, names)
        return self._by_names[names]

    def _along(self, target: Target, h: RealArray) -> tuple[Derivatives, RealArray]:
        if self._last and len(last := self._last[0]) == len(h):
            ratio = h @ last / (last @ last)
            if np.linalg.norm(h - ratio * last) < _PARALLEL * np.linalg.norm(h):
                return self._last[1], np.array([ratio])
        self._last = h, derivatives(self.modes, target)
        return self._last[1], np.ones(1)
