"""A closed surface as a grid of spline patches, laid out as in `geometry.shapes.patches`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import Entities
from geometry.cad.solids import spline_curve, spline_knots
from geometry.shapes.curved_surface import Shell
from geometry.shapes.outline import NEGLIGIBLE, Line, Outline, Spline
from geometry.simplex.reference_cell import lattice

DEGREE = 7
_SPANS = 4
"""How many intervals between samples one triangle of the shell covers. It and the degree are choices."""
_POINT_SIZE = 1e-7
"""A side shorter than this, over the size, is a point: OpenCASCADE's tolerance."""


def through(samples: RealArray) -> Any:
    """The spline on [0, 1] through equally spaced samples, along their first axis."""
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(np.linspace(0, 1, len(samples)), samples, min(DEGREE, len(samples) - 1))


def _is_point(samples: RealArray, size: float) -> bool:
    return bool(np.ptp(samples, axis=0).max() < _POINT_SIZE * size)


@dataclass(frozen=True, eq=False)
class SplineGrid:
    points: RealArray
    """The patches' samples side by side: (sum of rows, sum of columns, 3)."""
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    """The number of samples in each."""
    error: float
    """How far the splines stray from the surface that was sampled."""

    @cached_property
    def size(self) -> float:
        return float(np.ptp(self.points, axis=(0, 1)).max() / 2)

    def _strips(self) -> list[RealArray]:
        return np.split(self.points, list(accumulate(self.rows[:-1])))

    def _split(self, strip: RealArray) -> list[RealArray]:
        return np.split(strip, list(accumulate(self.columns[:-1])), axis=-2)

    def _patches(self, strip: RealArray) -> Iterator[RealArray]:
        """Those of one row that have an area."""
        for patch in self._split(strip):
            area = np.cross(patch[1:, 1:] - patch[:-1, :-1], patch[1:, :-1] - patch[:-1, 1:]).sum(axis=(0, 1))
            if np.linalg.norm(area) > NEGLIGIBLE * self.size**2:
                yield patch

    @cached_property
    def shell(self) -> Shell:
        steps, triangles = lattice(2, DEGREE)[:, 1:], []
        for patch in (patch for strip in self._strips() for patch in self._patches(strip)):
            if patch.shape[:2] == (2, 2) and any(_is_point(side, self.size) for side in patch):
                corners = (
                    patch[[0, 0, 1], [0, 1, 1]]
                    if _is_point(patch[1], self.size)
                    else patch[[0, 1, 1], [0, 1, 0]]
                )
                triangles.append((lattice(2, DEGREE) @ corners)[None] / DEGREE)
                continue
            along, around = (-(-(count - 1) // _SPANS) * DEGREE for count in patch.shape[:2])
            fine = through(patch)(np.linspace(0, 1, along + 1)).swapaxes(0, 1)
            fine = through(fine)(np.linspace(0, 1, around + 1))
            origins = np.mgrid[:around:DEGREE, :along:DEGREE].reshape(2, -1).T[:, None]
            triangles += [fine[tuple(np.moveaxis(origins + x, -1, 0))] for x in (steps, DEGREE - steps)]
        return Shell(np.concatenate(triangles), DEGREE)

    @cached_property
    def outline(self) -> Outline | None:
        """The profile, if all samples lie on circles about the z axis."""
        profile = np.dstack([np.hypot(self.points[..., 0], self.points[..., 1]), self.points[..., 2]])
        if min(self.columns) <= DEGREE or np.ptp(profile, axis=1).max() > NEGLIGIBLE * self.size:
            return None
        meridian = np.where(np.abs(profile[:, 0]) < NEGLIGIBLE * self.size, 0, profile[:, 0])
        parts = np.split(meridian, list(accumulate(self.rows[:-1])))
        return tuple(Line(tuple(x[0]), tuple(x[1])) if len(x) == 2 else Spline(through(x)) for x in parts)

    def solid(self, occ: Any) -> Entities:
        """The volume in OpenCASCADE. What is flat becomes a true plane, so that it can lie on another."""
        faces = []
        for strip in self._strips():
            patches = list(self._patches(strip))
            if patches and np.ptp(strip[..., 2]) < NEGLIGIBLE * self.size:
                rims = [rim for rim in (strip[0], strip[-1]) if not _is_point(rim, self.size)]
                rims.sort(key=lambda rim: -np.ptp(rim, axis=0).max())
                faces.append(occ.addPlaneSurface([self._loop(occ, self._split(rim)) for rim in rims]))
            else:
                faces += [self._face(occ, patch) for patch in patches]
        volume = occ.addVolume([occ.addSurfaceLoop(faces, sewing=True)])
        # Sewing made copies. What belongs to the volume is not removed.
        occ.remove([(2, face) for face in faces], recursive=True)
        return [(3, volume)]

    def _loop(self, occ: Any, sides: list[RealArray]) -> int:
        sides = [side for side in sides if not _is_point(side, self.size)]
        corners = [occ.addPoint(*side[0]) for side in sides]
        ends = zip(sides, pairwise(corners + corners[:1]), strict=True)
        return occ.addCurveLoop([spline_curve(occ, through(side), *pair) for side, pair in ends])

    def _face(self, occ: Any, patch: RealArray) -> int:
        flat = patch.reshape(-1, 3)
        if np.linalg.svd(flat - flat[0], compute_uv=False)[-1] < NEGLIGIBLE * self.size:
            sides = [patch[0], patch[:, -1], patch[-1, ::-1], patch[::-1, 0]]
            return occ.addPlaneSurface([self._loop(occ, sides)])
        along = through(patch)
        around = through(along.c.swapaxes(0, 1))
        poles = [occ.addPoint(*point) for point in around.c.swapaxes(0, 1).reshape(-1, 3)]
        (knots_u, counts_u), (knots_v, counts_v) = spline_knots(around), spline_knots(along)
        face = occ.addBSplineSurface(
            poles, len(around.c), -1, around.k, along.k, [], knots_u, knots_v, counts_u, counts_v
        )
        occ.remove([(0, pole) for pole in poles])
        return face
