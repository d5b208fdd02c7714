"""Find the curved cell that holds a point: a tree search, then Newton's method."""

from itertools import chain

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import IntArray, RealArray
from geometry.mesh.mesh import Mesh
from geometry.simplex.reference_cell import barycentric, inverse_transpose, lattice

_SLACK = 0.02
"""How far outside a cell, in reference coordinates, a point of the true curved surface may lie."""
# That slack and these are choices. The margins are generous: a cell too many costs only a few steps.
_RADIUS_MARGIN, _BULGE_MARGIN = 1.1, 1.5
"""How much farther than at its nodes a cell may reach from its centre, and from its straight shape."""
_CHUNK = 5000
"""Points are sought this many at a time, which bounds the memory."""
_START_DEPTH = 1e-3
"""Newton's method starts this far inside a cell, since the Jacobian may vanish at a cusp."""
_MAX_STEPS, _LONGEST_STEP = 30, 0.4
"""Steps are short, in reference coordinates, because a cell's polynomials are wild outside it."""
_CONVERGED = 1e-7
"""After a step this small the error is about its square, which is rounding."""


def locate(mesh: Mesh, points: RealArray, regions: IntArray | None = None) -> tuple[IntArray, RealArray]:
    """The cell (−1 if none) and the reference coordinates of each point.

    `regions` keeps each point to the cells of one region, which picks a side for points on an interface.
    """
    d = mesh.dimension
    corners = mesh.vertices[mesh.cells]
    to_reference = inverse_transpose(corners[:, 1:] - corners[:, :1])
    straight = (mesh.nodes - corners[:, :1]) @ to_reference.transpose(0, 2, 1)
    bulge = np.abs(barycentric(straight) - lattice(d, mesh.degree) / mesh.degree).max(axis=1)
    centres = mesh.nodes.mean(axis=1)
    radii = _RADIUS_MARGIN * np.linalg.norm(mesh.nodes - centres[:, None], axis=2).max(axis=1)

    found, reference = np.full(len(points), -1), np.zeros(points.shape)
    for start in range(0, len(points), _CHUNK):
        near = cKDTree(points[start : start + _CHUNK]).query_ball_point(centres, radii, return_sorted=False)
        cell = np.repeat(np.arange(len(near)), [len(hits) for hits in near])
        point = start + np.fromiter(chain.from_iterable(near), dtype=int, count=len(cell))
        guess = np.einsum("nij,nj->ni", to_reference[cell], points[point] - corners[cell, 0])
        keep = (barycentric(guess) >= -_BULGE_MARGIN * bulge[cell] - _SLACK).all(axis=1)
        if regions is not None:
            keep &= mesh.regions[cell] == regions[point]
        cell, point = cell[keep], point[keep]
        local, depth = _newton(mesh, cell, points[point], guess[keep])
        # Where a point has several cells, the last assignment, the deepest, wins.
        order = np.argsort(depth)
        order = order[depth[order] > -_SLACK]
        found[point[order]], reference[point[order]] = cell[order], local[order]
    return found, reference


def _newton(mesh: Mesh, cells: IntArray, points: RealArray, guess: RealArray) -> tuple[RealArray, RealArray]:
    """Reference coordinates, and the least barycentric one, which is −∞ where the iteration failed."""
    weights = np.maximum(barycentric(guess), _START_DEPTH)
    local = (weights / weights.sum(axis=1, keepdims=True))[:, 1:]
    depth, active = np.full(len(cells), -np.inf), np.arange(len(cells))
    for _ in range(_MAX_STEPS):
        if len(active) == 0:
            break
        here, jacobian = mesh.map_each(cells[active], local[active])
        with np.errstate(all="ignore"):
            step = np.einsum("nji,nj->ni", inverse_transpose(jacobian), points[active] - here)
            size = np.abs(step).max(axis=1)
            local[active] += step / np.maximum(size / _LONGEST_STEP, 1)[:, None]
        least = barycentric(local[active]).min(axis=1)
        done = size < _CONVERGED
        depth[active[done]] = least[done]
        active = active[~done & (least > -1)]
    return local, depth
