"""How fast h varies along the surface, and where the surface terms of the second order have no finite value.

Those terms hold derivatives of h E_n along the surface, so they diverge where h E_n jumps or is infinite.
"""

from functools import lru_cache

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import TINY, IntArray, RealArray
from geometry.mesh.surface_quadrature import Surface

# All of these are choices.
_SAME_FACE = 0.9  # the least cosine between the normals of neighbours
_AT_EDGE = 0.03  # of the largest h: samples lie beside an edge, so h is not quite zero at them
_JUMP = 0.6  # of the largest h, between neighbours


@lru_cache(maxsize=4)
def _neighbours(surface: Surface) -> tuple[IntArray, RealArray]:
    """The two nearest samples on the same face, or else the sample itself, and their distances."""
    part, own = surface.first_copy, np.arange(len(surface) // surface.copies)[:, None]
    distances, near = (x[:, 1:] for x in cKDTree(part.points).query(part.points, 3))
    alike = (part.inner[near] == part.inner[own]) & (
        (part.normals[near] * part.normals[own]).sum(axis=2) > _SAME_FACE
    )
    return np.where(alike, near, own), distances


def _steps(surface: Surface, h: RealArray) -> RealArray:
    """How much h differs at each neighbour: shape (copies, samples of a copy, 2)."""
    copies = h.reshape(surface.copies, -1)
    return np.abs(copies[:, _neighbours(surface)[0]] - copies[..., None])


def steepness(surface: Surface, h: RealArray, around_axis: bool) -> RealArray:
    """About |∇h| at each sample. With `around_axis`, the copies are meridians between which h varies too."""
    slopes = (_steps(surface, h) / np.maximum(_neighbours(surface)[1], TINY)).max(axis=2)
    if around_axis:
        copies, points = h.reshape(surface.copies, -1), surface.points.reshape(surface.copies, -1, 3)
        apart = np.linalg.norm(points[1] - points[0], axis=1)
        slopes = np.hypot(slopes, (np.roll(copies, 1, axis=0) - copies) / np.maximum(apart, TINY))
    return np.asarray(slopes.ravel())


def singularity(surface: Surface, h: RealArray) -> str:
    """What is wrong with h, or nothing."""
    top = np.abs(h).max()
    if np.abs(h[surface.at_edge]).max(initial=0) > _AT_EDGE * top:
        return "h does not vanish at a sharp edge"
    if _steps(surface, h).max() > _JUMP * top:
        return "h jumps between neighbouring samples"
    return ""
