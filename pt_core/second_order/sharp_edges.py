"""Where the surface terms of the second order have no finite value.

They hold derivatives of h E_n along the surface, so they diverge where h E_n jumps or is infinite. At a
sharp edge their total is still finite, and volume integrals on a mesh that moves with the shape give it.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.mesh.surface_quadrature import Surface
from pt_core.method import Target
from pt_core.morph.derivatives import Derivatives, derivatives
from qnm_fem.modes.mode import ModeSet

# All of these are choices.
_SAME_FACE = 0.9  # the least cosine between the normals of neighbours
_AT_EDGE = 0.03  # of the largest h: samples lie beside an edge, so h is not quite zero at them
_JUMP = 0.6  # of the largest h, between neighbours
_PARALLEL = 1e-4  # two h that differ by less, but for a factor, share their derivatives


@lru_cache(maxsize=4)
def _neighbours(surface: Surface) -> IntArray:
    """The two nearest samples on the same face, or else the sample itself."""
    part, own = surface.first_copy, np.arange(len(surface) // surface.copies)[:, None]
    near = cKDTree(part.points).query(part.points, 3)[1]
    alike = (part.inner[near] == part.inner[own]) & (
        (part.normals[near] * part.normals[own]).sum(axis=2) > _SAME_FACE
    )
    return np.where(alike, near, own)


def singularity(surface: Surface, h: RealArray) -> str:
    """What is wrong with h, or nothing."""
    top, copies = np.abs(h).max(), h.reshape(surface.copies, -1)
    if np.abs(h[surface.at_edge]).max(initial=0) > _AT_EDGE * top:
        return "h does not vanish at a sharp edge"
    if np.abs(copies[:, _neighbours(surface)] - copies[..., None]).max() > _JUMP * top:
        return "h jumps between neighbouring samples"
    return ""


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
