"""The surface of a region of a user's mesh: its faces, its facets' doubt, and its solid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from geometry.arrays import BoolArray, IntArray, RealArray
from geometry.cad.gmsh_model import Entities
from geometry.errors import InputError
from geometry.shapes.curved_surface import SIDES, Shell, angle, dot, unit
from geometry.simplex.row_groups import components, group_rows, loops

CREASE = np.radians(40)
"""A smaller angle between two facets is taken for a trace of a smooth surface, and a larger for an edge."""
_FLAT = 1e-8
"""A relative departure from a plane that counts as none. A choice, as is the crease."""
_FLAT_MARGIN, _CURVED_MARGIN = 1.5, 0.8
"""Chosen factors on the volume that kinks suggest. Curved facets stray several times less than that."""


@dataclass(frozen=True, eq=False)
class Polyhedron:
    shell: Shell
    vertices: IntArray
    """The numbers of each triangle's corners."""
    parts: IntArray
    """Which connected solid each triangle bounds."""

    @cached_property
    def _edges(self) -> IntArray:
        """A number for each side of each triangle, shared by its neighbour."""
        ends = np.sort(self.vertices[:, SIDES]).reshape(-1, 2)
        edges = group_rows(np.column_stack([ends, np.repeat(self.parts, 3)]))[0]
        if (pinched := np.bincount(edges)[edges] != 2).any():
            where = ", ".join(f"{x:.4g}" for x in self.shell.corners.reshape(-1, 3)[pinched.argmax()])
            raise InputError(f"the region touches itself along an edge at ({where}). Widen or part it there.")
        return edges.reshape(-1, 3)

    @cached_property
    def _beyond(self) -> IntArray:
        """For each side, its neighbour's side, as 3 · triangle + side."""
        order = np.argsort(self._edges.ravel())
        beyond = np.empty_like(order)
        beyond[order] = order.reshape(-1, 2)[:, ::-1].ravel()
        return beyond.reshape(-1, 3)

    @cached_property
    def _areas(self) -> RealArray:
        a, b, c = self.shell.corners.swapaxes(0, 1)
        return np.cross(b - a, c - a) / 2

    @cached_property
    def is_flat(self) -> BoolArray:
        heights = dot(self.shell.nodes - self.shell.corners[:, :1], unit(self._areas)[:, None])
        return np.abs(heights).max(axis=1) < _FLAT * np.sqrt(np.linalg.norm(self._areas, axis=1))

    @cached_property
    def faces(self) -> IntArray:
        """A number for each triangle. Flat neighbours in one plane share theirs."""
        other = self._beyond // 3
        joined = (
            self.is_flat[:, None]
            & self.is_flat[other]
            & (angle(self._areas[:, None], self._areas[other]) < _FLAT)
        )
        own = self._edges.max() + 1 + np.arange(len(other))[:, None]
        return components(np.where(joined, self._edges, own))

    @cached_property
    def _on_rim(self) -> BoolArray:
        return self.faces[:, None] != self.faces[self._beyond // 3]

    def _members(self) -> list[IntArray]:
        return np.split(np.argsort(self.faces, kind="stable"), np.cumsum(np.bincount(self.faces))[:-1])

    @cached_property
    def doubt(self) -> RealArray:
        """How far a smooth surface through the same vertices would lie from each triangle, on average.

        Chords of width w that meet at an angle θ lie θ w / 12 below their arc. Each side of a face adds.
        """
        normals = self.shell.along_sides(5)[1]
        kinks = angle(normals, normals.reshape(-1, 5, 3)[self._beyond, ::-1])
        kinks = np.where(kinks.max(axis=2) < CREASE, kinks.mean(axis=2), 0)
        corners = self.shell.corners
        sides = np.roll(corners, -1, axis=1) - corners
        inward, widths = unit(np.cross(self._areas[:, None], sides)), np.zeros(kinks.shape)
        for members in self._members():
            triangle, side = np.nonzero(self._on_rim[members])
            rim = members[triangle], side
            widths[rim] = (inward[rim] @ corners[rim].T).max(axis=1) - dot(inward[rim], corners[rim])
        widths = np.minimum(widths, widths.ravel()[self._beyond])
        volumes = (kinks * np.linalg.norm(sides, axis=2) * widths**2).sum(axis=1) / 24
        volumes *= np.where(self.is_flat, _FLAT_MARGIN, _CURVED_MARGIN)
        areas = np.linalg.norm(self._areas, axis=1)
        return (np.bincount(self.faces, volumes) / np.bincount(self.faces, areas))[self.faces]

    def face_sizes(self) -> tuple[IntArray, RealArray]:
        """One triangle of each face, and the diagonal of the face's bounding box."""
        members = self._members()
        sizes = [np.linalg.norm(np.ptp(self.shell.corners[x], axis=(0, 1))) for x in members]
        return np.array([x[0] for x in members]), np.array(sizes)

    def solid(self, occ: Any, corners: RealArray) -> Entities:
        """With flat faces through the triangles' `corners`. The cells are bent afterwards."""
        position = dict(zip(self.vertices.ravel().tolist(), corners.reshape(-1, 3), strict=True))
        # A vertex between only two faces lies inside a straight edge.
        meeting = np.bincount(self.vertices[self._on_rim])
        points = {vertex: occ.addPoint(*position[vertex]) for vertex in np.flatnonzero(meeting > 2).tolist()}
        lines: dict[tuple[int, int], int] = {}

        def line(start: int, end: int) -> int:
            if (key := (min(start, end), max(start, end))) not in lines:
                lines[key] = occ.addLine(points[start], points[end])
            return lines[key]

        members, faces = self._members(), []
        for triangles in members:
            sides = self.vertices[triangles][:, SIDES][self._on_rim[triangles]]
            rims = [[x for x in loop if x in points] for loop in loops(sides)]
            rims.sort(key=lambda loop: -np.ptp([position[x] for x in loop], axis=0).sum())
            wires = [occ.addCurveLoop(list(map(line, loop, loop[1:] + loop[:1]))) for loop in rims]
            faces.append(occ.addPlaneSurface(wires))

        # The outer skin of a solid comes first. Those of its cavities enclose a negative volume.
        skins, first = components(self._edges), np.array([x[0] for x in members])
        enclosed = np.bincount(skins, dot(self._areas, self.shell.corners[:, 0] - self.shell.corners[0, 0]))
        volumes = []
        for part in np.unique(self.parts):
            own = sorted(np.unique(skins[self.parts == part]), key=lambda skin: -enclosed[skin])
            shells = [occ.addSurfaceLoop(np.array(faces)[skins[first] == skin]) for skin in own]
            volumes.append((3, occ.addVolume(shells)))
        return volumes
