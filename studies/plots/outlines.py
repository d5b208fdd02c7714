"""The borders between materials on a map of a field."""

from itertools import product
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.collections import LineCollection

from geometry.arrays import RealArray
from geometry.scene.scene import Scene
from studies.output.field_slices import Slice

# Choices, for how it looks.
_WIDTH, _OPACITY = 0.6, 0.5
"""A border is drawn once from each side."""
_MOST_INK = 5.0
"""Borders that are longer than so many sides of the picture fade, as those within a Bragg mirror do."""
_INSIDE = 1e-5
"""How far within a body's box its section is read, over its size, so that a face in the plane counts."""


def draw_outlines(axes: Any, cut: Slice, color: str) -> None:
    sides = np.ptp(cut.extent.reshape(2, 2), axis=1)
    across, up = cut.coordinates
    for level in _levels(cut):
        lines: Any = contour_generator(across, up, level, line_type="Separate").lines(0)
        ink = sum(np.linalg.norm(np.diff(line, axis=0) / sides, axis=1).sum() for line in lines)
        if ink:
            opacity = _OPACITY * min(1.0, _MOST_INK / ink) ** 1.2
            axes.add_collection(
                LineCollection(lines, colors=color, linewidths=_WIDTH, alpha=opacity), autolim=False
            )


def _levels(cut: Slice) -> list[RealArray]:
    """For each material, a function on the grid that is negative where it lies. A later body wins."""
    scene, materials, points = cut.resonator.scene, cut.resonator.materials, cut.points
    heights, z = [np.inf, *scene.interfaces, -np.inf], points[..., 2]
    reach = 2 * max(line[1] - line[0] for line in cut.coordinates)
    levels = {material: np.full(z.shape, reach) for material in materials}
    for material, top, bottom in zip(materials[len(scene.shapes) :], heights, heights[1:], strict=False):
        levels[material] = np.clip(np.maximum(z - top, bottom - z), -reach, levels[material])
    for index, shape in enumerate(scene.shapes):
        inset = _INSIDE * np.array(shape.half_size) * [[1], [-1]]
        limits = scene.boxes[index] + inset
        # Within the plane, only an endless end needs the section from behind it.
        is_open = np.isinf(scene.whole_boxes[index]) | (np.arange(3) == cut.normal)
        is_open[:, 1] |= scene.is_planar
        limits = np.where(is_open, limits, [[-np.inf], [np.inf]])
        for way, box in _copies_in_view(scene, index, cut, inset):
            columns, rows = (
                slice(*np.searchsorted(line, box[:, axis] + [-reach, reach]))
                for axis, line in zip(cut.axes, cut.coordinates, strict=True)
            )
            if (near := points[rows, columns]).size:
                own = shape.level(np.clip(near.reshape(-1, 3) - way, *limits)).reshape(near.shape[:2])
                for material, level in levels.items():
                    part = level[rows, columns]
                    part[:] = (
                        np.minimum(part, own) if material == materials[index] else np.maximum(part, -own)
                    )
    return list(levels.values())


def _copies_in_view(
    scene: Scene, index: int, cut: Slice, inset: RealArray
) -> list[tuple[RealArray, RealArray]]:
    """The way to each copy of a body that the plane meets, and the copy's box."""
    box, ways = scene.whole_boxes[index] - inset, np.zeros((1, 3))
    if scene.is_planar:
        box[:, 1] = -np.inf, np.inf
    if lattice := scene.lattice:
        corners = cut.points[[0, 0, -1, -1], [0, -1, 0, -1]] - scene.shapes[index].center
        steps, spare = corners @ lattice.across.T, np.abs(lattice.across) @ scene.shapes[index].half_size
        ends = zip(np.ceil(steps.min(axis=0) - spare), steps.max(axis=0) + spare + 1e-9, strict=True)
        ways = np.reshape(list(product(*(np.arange(*x) for x in ends))), (-1, len(lattice))) @ lattice.edges
    return [
        (way, box + way)
        for way in ways
        if box[0, cut.normal] <= cut.offset - way[cut.normal] <= box[1, cut.normal]
    ]
