"""The inside of a closed STL surface as a body."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from geometry.arrays import IntArray, RealArray
from geometry.errors import InputError
from geometry.imported.base import plain_text
from geometry.imported.faceted import Faceted
from geometry.imported.polyhedron import Polyhedron
from geometry.shapes.curved_surface import SIDES, Shell, dot
from geometry.simplex.reference_cell import lattice
from geometry.simplex.row_groups import components, group_rows

MAX_TRIANGLES = 200_000
_HEADER = 84
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SAME = 3e-7
"""Vertices this near, over the size of the body, are one. Chosen as a few roundings of single precision."""
_NO_AREA = 1e-12
"""An area over the square of the longest side that is rounding. A choice."""
_PROBES = 200
"""At about how many points a closed surface is tested against another. A choice, for speed."""
_REPAIR = "Repair it in a mesh editor, or export the solid as STEP."


@dataclass(frozen=True)
class Stl(Faceted):
    """ASCII or binary. Its triangles may face either way, and a surface within another is a cavity."""

    center: Any = field(default="file", kw_only=True)
    exact: bool = field(default=False, kw_only=True)
    scale: float | None = field(default=None, kw_only=True)
    max_bytes: ClassVar[int] = 100_000_000
    kind: ClassVar[str] = "An STL file"
    smoother: ClassVar[str] = "Export it as STEP, or with finer facets."

    def _read(self, content: bytes) -> tuple[Shell, float]:
        return self._take(_surface(self.content), "it", "Export it as STEP, or with coarser facets.")


def _corners(content: bytes) -> RealArray:
    """Shape (triangles, 3, 3). A binary file may start with "solid" too, so its length decides."""
    count = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    spare = len(content) - _HEADER - count * _RECORD.itemsize
    if count and 0 <= spare < _RECORD.itemsize:
        single = np.frombuffer(content, _RECORD, count, _HEADER)["corners"]
        values, places = np.unique(single, return_inverse=True)
        # By way of the shortest decimal, 0.1 stays 0.1 and meets a layer at that height.
        return values.astype(str).astype(float)[places].reshape(-1, 3, 3)
    text = plain_text(content).lower()
    if b"\0" in text.rstrip(b"\0"):
        raise InputError(
            f"it is not an STL file, or not a whole one: as binary STL its header promises {count:,} "
            f"triangles, and it has room for {max(len(content) - _HEADER, 0) // _RECORD.itemsize:,}. "
            "Copy or export it again."
        )
    if not text.startswith(b"solid"):
        raise InputError('it is not an STL file, whose text starts with "solid". Export it again as STL.')
    if text.rfind(b"endsolid") < text.rfind(b"endloop") or b"endsolid" not in text:
        raise InputError('it breaks off before "endsolid". Copy or export it again.')
    facets = re.findall(rb"(?s)outer\s+loop(.*?)endloop", text)
    corners = np.empty((len(facets), 3, 3))
    for index, facet in enumerate(facets):
        try:
            corners[index] = np.array([x.split() for x in facet.split(b"vertex")[1:]], float).reshape(3, 3)
        except ValueError:
            raise InputError(
                f"facet {index + 1} does not have three vertices of three numbers each. "
                "Export it again, with a point as the decimal mark."
            ) from None
    return corners


def _welded(corners: RealArray) -> tuple[RealArray, IntArray]:
    """The vertices, and the triangles that have three different ones."""
    from scipy.spatial import cKDTree

    points, numbers = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    pairs = cKDTree(points).query_pairs(_SAME * np.ptp(points, axis=0).max(), output_type="ndarray")
    alone = np.repeat(np.arange(len(points)), 2).reshape(-1, 2)
    same = components(np.vstack([alone, pairs]))[: len(points)]
    triangles = same[numbers.reshape(-1, 3)]
    distinct = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return points[np.unique(same, return_index=True)[1]], triangles[distinct]


def _written(point: RealArray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def _agreeing(points: RealArray, triangles: IntArray) -> tuple[IntArray, IntArray]:
    """The triangles, turned so that neighbours face the same way, and the closed surface that each is in."""
    sides = triangles[:, SIDES].reshape(-1, 2)
    edges = group_rows(np.sort(sides))[0]
    counts = np.bincount(edges)[edges]
    for wrong, fault in ((counts == 1, "is not closed"), (counts > 2, "touches or repeats itself")):
        if wrong.any():
            start, end = map(_written, points[sides[wrong.argmax()]])
            raise InputError(
                f"its surface {fault} at {len(set(edges[wrong]))} edges, such as that from {start} to {end}. "
                + _REPAIR
            )
    # Each triangle enters as it is and turned over. Two that run along their edge in opposite ways agree.
    is_second = np.zeros(len(edges), dtype=bool)
    is_second[np.argsort(edges, kind="stable")[1::2]] = True
    keys = (2 * edges + ((sides[:, 0] < sides[:, 1]) ^ is_second)).reshape(-1, 3)
    kept, turned = components(np.vstack([keys, keys ^ 1])).reshape(2, -1)
    if (kept == turned).any():
        raise InputError(f"its surface passes through itself, and has no inside. {_REPAIR}")
    skins = np.unique(np.minimum(kept, turned), return_inverse=True)[1]
    return np.where((turned < kept)[:, None], triangles[:, ::-1], triangles), skins


def _shell(corners: RealArray) -> Shell:
    return Shell(lattice(2, 1) @ corners, 1)


def _nesting(corners: RealArray, skins: IntArray) -> list[list[int]]:
    """The closed surfaces around each. All face outward."""
    groups = [corners[skins == skin] for skin in range(skins.max() + 1)]
    low, high = (np.array([extreme(x, axis=(0, 1)) for x in groups]) for extreme in (np.min, np.max))
    slack, around = _SAME * (high.max(axis=0) - low.min(axis=0)).max(), []
    for skin, own in enumerate(groups):
        some = own[:: len(own) // _PROBES + 1]
        probes, outer = np.vstack([some[:, 0], some.mean(axis=1)]), []
        near = ((low <= high[skin] + slack) & (low[skin] <= high + slack)).all(axis=1)
        for other in set(np.flatnonzero(near).tolist()) - {skin}:
            levels = _shell(groups[other]).feet(probes).level
            if levels.max() < -slack:
                outer.append(other)
            elif levels.min() < slack:
                raise InputError(
                    f"two of its closed surfaces touch or overlap near {_written(probes[levels.argmin()])}. "
                    "Unite them before the export, or export a file for each."
                )
        around.append(outer)
    return around


@lru_cache(maxsize=2)
def _surface(content: bytes) -> Polyhedron:
    corners = _corners(content)
    if len(corners) > MAX_TRIANGLES:
        raise InputError(
            f"it has {len(corners):,} triangles, and the limit is {MAX_TRIANGLES:,}. Export it as STEP."
        )
    if not (finite := np.isfinite(corners).all(axis=(1, 2))).all():
        raise InputError(f"facet {finite.argmin() + 1} has a coordinate that is not finite. {_REPAIR}")
    if len(corners) == 0 or len((welded := _welded(corners))[1]) == 0:
        raise InputError("it has no triangles. Select the solid, and export it again.")
    points = welded[0]
    triangles, skins = _agreeing(*welded)
    a, b, c = (points[triangles] - points.mean(axis=0)).swapaxes(0, 1)
    areas, longest = np.cross(b - a, c - a), np.max([dot(x, x) for x in (b - a, c - b, a - c)], axis=0)
    if (flat := np.linalg.norm(areas, axis=1) < _NO_AREA * longest).any():
        where = _written(points[triangles[flat.argmax(), 0]])
        raise InputError(f"the triangle at {where} has its corners on one line. {_REPAIR}")
    volumes = np.bincount(skins, dot(areas, a))
    if np.abs(volumes).min() <= _NO_AREA * np.ptp(points, axis=0).max() ** 3:
        raise InputError("a surface in it encloses no volume. Give the sheet a thickness.")
    triangles = np.where(volumes[skins, None] < 0, triangles[:, ::-1], triangles)
    around = _nesting(points[triangles], skins)
    depths = np.array([len(outer) for outer in around])
    # A cavity faces inward, and belongs to the innermost surface around it.
    parts = np.array([max(x, key=depths.__getitem__) if len(x) % 2 else i for i, x in enumerate(around)])
    triangles = np.where(depths[skins, None] % 2 == 1, triangles[:, ::-1], triangles)
    return Polyhedron(_shell(points[triangles]), triangles, parts[skins])
