"""The 3D view of a resonator: shaded faces, dark edges, and its sizes."""

from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.drawing.rays import NOTHING, Picture

# Choices, for how it looks.
_LIGHT = np.array([-0.35, 0.65, -0.67])
"""Towards the lamp: rightward, upward and away from the eye."""
_AMBIENT, _EDGE_SHADE = 0.55, 0.5
_CREASE = np.cos(np.radians(35))
_STEP = 2.5
"""Neighbouring pixels lie on different faces if each is this many pixels off the other's plane."""


def _image(seen: Picture, colors: RealArray) -> RealArray:
    lit = np.maximum(seen.normals @ (_LIGHT @ seen.camera.axes), 0)
    shade, is_solid = _AMBIENT + (1.05 - _AMBIENT) * lit, seen.regions != NOTHING
    is_edge = np.zeros_like(is_solid)
    for axis in range(2):
        normals, way = np.roll(seen.normals, 1, axis), seen.points - np.roll(seen.points, 1, axis)
        is_bent = (normals * seen.normals).sum(axis=2) < _CREASE
        is_apart = np.abs((way * normals).sum(axis=2)) > _STEP * seen.camera.pixel
        is_edge |= (is_bent | is_apart) & (is_solid | np.roll(is_solid, 1, axis))
    rgb = np.where(is_solid[..., None], colors[seen.regions] * shade[..., None], 0.7)
    return np.dstack([np.clip(rgb * np.where(is_edge, _EDGE_SHADE, 1)[..., None], 0, 1), is_solid | is_edge])


def draw_shaded(
    axes: Any, seen: Picture, colors: RealArray, box: RealArray, unit: str, notes: dict[int, str]
) -> None:
    """`colors` has a row for each region. Three edges of `box` show its sizes, or an axis's note."""
    columns, rows = seen.camera.size
    axes.imshow(
        _image(seen, colors), origin="lower", extent=(0, columns, 0, rows), interpolation="antialiased"
    )
    (x0, y0, z0), (x1, y1, z1) = box
    edges = [(x0, y0, z0), (x1, y0, z0)], [(x1, y0, z0), (x1, y1, z0)], [(x1, y1, z0), (x1, y1, z1)]
    backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    sides = ((-4, -6), "right", "top"), ((6, -4), "left", "top"), ((6, 2), "left", "bottom")
    for name, edge, size, (shift, across, up) in zip("xyz", edges, box[1] - box[0], sides, strict=True):
        ends = seen.camera.project(np.array(edge))[:, :2]
        axes.plot(*ends.T, color="0.15", linewidth=0.7, marker=".", markersize=3)
        style = {"textcoords": "offset points", "ha": across, "va": up, "fontsize": 8.5, "bbox": backing}
        text = f"{name}: " + notes.get("xyz".index(name), f"{size:.5g} {unit}")
        axes.annotate(text, ends.mean(axis=0), shift, **style).set_in_layout(False)
    shown = np.argwhere(seen.regions != NOTHING)[:, ::-1]
    marked = np.vstack([shown, seen.camera.project(np.vstack(edges))[:, :2]])
    (left, bottom), (right, top), room = marked.min(axis=0), marked.max(axis=0), np.ptp(marked, axis=0).max()
    axes.set(xlim=(left - 0.06 * room, right + 0.22 * room), ylim=(bottom - 0.06 * room, top + 0.02 * room))
    axes.set_title("with a quarter cut away" if seen.is_cut_open else "")
    axes.set_axis_off()
