"""A resonator before it is solved: a 3D view, sections, and a table of its bodies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib import colormaps
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path as Curve

from geometry.arrays import RealArray
from geometry.drawing.rays import picture
from geometry.drawing.sections import Detail, best_plane, finest_detail, section, tight_box
from geometry.errors import InputError
from geometry.scene.lattice import Lattice
from geometry.scene.scene import Scene
from qnm_fem.materials.model import Material
from qnm_fem.problem.resonator import Resonator
from studies.output.body_rows import material_names, readable_rows, repetition
from studies.output.field_slices import Slice
from studies.plots.shaded import draw_shaded
from studies.plots.style import COLORS, FilePath, drawing, label

# Choices, for how it looks.
_PANEL, _ROW = (4.3, 3.5), 0.2
"""The size of a panel, and the height of a row of the table, in inches."""
_PIXELS = 560
_MARGIN = 0.3
"""Around the bodies, over half their extent."""
_FINE, _DETAIL_REACH = 0.04, 5
"""What is narrower than this share of the scene gets a panel, which reaches so many widths each way."""
_MOST_ROWS, _MOST_LETTERS, _MOST_PLANES = 7, 30, 8
_MOST_COPIES = 300
_DIELECTRICS = ("#6BA6D6", "#9AD1B9", "#D9A3C4", "#B8A9E0", "#3F7CAC", "#4FA88B", "#C9DDEE", "#A8688F")
_METALS = ("#D08B5B", "#9A8F7A", "#B5651D", "#7C8794")
_BY_NAME = {"gold": "#E8BC45", "au": "#E8BC45", "silver": "#C4C8CE", "ag": "#C4C8CE", "copper": "#D08B5B"}
_EMPTY, _CONDUCTOR, _INK = "#FFFFFF", "#707070", "0.2"


def plot_resonator(
    resonator: Resonator,
    path: FilePath = None,
    *,
    planes: Sequence[str] = (),
    title: str = "",
) -> Figure:
    """Draw a resonator, with no mesh and no solve. The figure is also saved if a `path` is given.

    `planes` such as "xz" or "z=100" replace the sections that are chosen by default.
    """
    if not isinstance(resonator, Resonator):
        raise InputError("resonator must be a Resonator. That of a case is case.resonator.")
    rows = readable_rows(resonator, _MOST_ROWS)
    notes = {1: "endless"} if resonator.scene.is_planar else {}
    lattice, middle = resonator.lattice, resonator.scene.center
    if lattice:
        notes |= dict.fromkeys(np.flatnonzero(lattice.edges.any(axis=0)).tolist(), "periodic")
        resonator, title = _some_cells(resonator), f"{title}{': ' * bool(title)}{repetition(resonator)}"
    scene, unit, by_material = resonator.scene, resonator.length_unit, material_colors(resonator)
    colors = np.array([to_rgb(by_material[x]) for x in resonator.materials])
    cuts = [Slice.parse(resonator, x) for x in ([planes] if isinstance(planes, str) else planes)]
    if len(cuts) > _MOST_PLANES:
        raise InputError(f"{len(cuts)} planes are asked for, and a figure holds {_MOST_PLANES}. Take fewer.")
    normals = (1,) if scene.is_planar else (1, 2) if scene.is_axisymmetric else (1, 2, 0)
    detail = None if cuts else finest_detail(scene, _FINE * scene.size)
    cuts = cuts or [Slice(resonator, normal, best_plane(scene, normal)) for normal in normals]
    count, view = 1 + len(cuts) + bool(detail), _view(scene)
    across = 2 if count in (2, 4) else 3
    heights = [_PANEL[1]] * -(-count // across) + [_ROW * (len(rows) + 1)]
    with drawing(path, (_PANEL[0] * across, sum(heights) + 0.7)) as fig:
        # With a place to spare, the 3D view takes a wide column for itself.
        widths = [1.5, 1, 1] if count == 5 else None
        grid = fig.add_gridspec(len(heights), across, height_ratios=heights, width_ratios=widths)
        places = [grid[divmod(index, across)] for index in range(count)]
        if count == 5:
            places = [grid[:2, 0], grid[0, 1], grid[0, 2], grid[1, 1], grid[1, 2]]
        panels = [fig.add_subplot(place) for place in places]
        is_clear, boxes = _clear_regions(resonator), np.vstack([tight_box(x) for x in scene.shapes])
        box = np.array([boxes.min(axis=0), boxes.max(axis=0)])
        draw_shaded(panels[0], picture(scene, view, is_clear, _PIXELS), colors, box, unit, notes)
        for axes, cut in zip(panels[1:], cuts, strict=False):
            _draw_section(axes, cut, view, colors)
            if lattice:
                _draw_cell(axes, cut, lattice, middle)
        if detail:
            _draw_detail(panels[-1], resonator, detail, colors)
        _draw_table(fig.add_subplot(grid[-1, :]), rows)
        fig.legend(handles=material_patches(resonator), loc="outside lower center", ncols=2 * across)
        fig.suptitle(_short(title, 110))
    return fig


def _some_cells(resonator: Resonator) -> Resonator:
    """A finite patch of a lattice: one cell and its neighbours, if those are not too many bodies."""
    assert resonator.lattice is not None
    ways = np.vstack([np.zeros(3), resonator.lattice.neighbours])
    ways = ways if len(ways) * len(resonator.bodies) <= _MOST_COPIES else ways[:1]
    bodies = {
        f"{name} {i}": replace(body, shape=body.shape.moved(way))
        for name, body in resonator.bodies.items()
        for i, way in enumerate(ways)
    }
    return Resonator(bodies, background=resonator.background, length_unit=resonator.length_unit)


def _short(text: str, most: int = _MOST_LETTERS) -> str:
    return label(text if len(text) <= most else f"{text[: most - 1]}…")


def _is_empty(material: Material) -> bool:
    return material.medium == Material(1.0).medium


def material_colors(resonator: Resonator) -> dict[Material, Any]:
    """Vacuum is white, metals are warm or grey, and dielectrics are cool. No two share a colour."""
    colors: dict[Material, Any] = {}
    materials = list(dict.fromkeys(resonator.materials))
    for index, material in enumerate(materials):
        is_metal = material.conductivity or any(not pole.resonance for pole in material.poles)
        liked = [_EMPTY] * _is_empty(material) + [_CONDUCTOR] * material.perfect_conductor
        liked += [_BY_NAME.get(material.name.lower(), ""), *(_METALS if is_metal else _DIELECTRICS)]
        free = (x for x in liked if x and x not in colors.values())
        colors[material] = next(free, colormaps["turbo"](index / len(materials)))
    return colors


def material_patches(resonator: Resonator) -> list[Patch]:
    """For a legend, which has room for so many."""
    names, colors = material_names(resonator), list(material_colors(resonator).items())
    return [Patch(fc=color, ec=_INK, lw=0.5, label=_short(names[x], 22)) for x, color in colors[:18]]


def _clear_regions(resonator: Resonator) -> Any:
    """The surroundings are seen through, and so is vacuum, unless it is all that there is to see."""
    around = resonator.background.material.medium
    is_around = np.array([x.medium == around for x in resonator.materials])
    is_clear = is_around | [_is_empty(x) for x in resonator.materials]
    if is_clear.all():
        is_clear[: len(resonator.bodies)] = False
    return is_clear


def _view(scene: Scene) -> RealArray:
    """The bodies with a margin, and the interfaces that are near."""
    box = scene.bounds
    near = [z for z in scene.interfaces if box[0, 2] - 4 * scene.size < z < box[1, 2] + 4 * scene.size]
    box[:, 2] = min([box[0, 2], *near]), max([box[1, 2], *near])
    sides = np.ptp(box, axis=0)
    return box + _MARGIN * (sides + sides.max()) / 4 * np.array([[-1], [1]])


def _draw_section(axes: Any, cut: Slice, view: RealArray, colors: RealArray) -> None:
    scene, (across, up) = cut.resonator.scene, view.T[cut.axes]
    heights = np.clip([np.inf, *scene.interfaces, -np.inf], *view[:, 2])
    if cut.normal == 2:
        axes.set_facecolor(colors[scene.slab_at(np.array(cut.offset))])
    else:
        for top, bottom, color in zip(heights, heights[1:], colors[len(scene.shapes) :], strict=False):
            if top > bottom:
                axes.axhspan(bottom, top, facecolor=color, edgecolor=_INK, linewidth=0.3, zorder=0)
    curves, faces = [], []
    for index in range(len(scene.shapes)):
        if (grid := section(scene, index, cut.normal, cut.offset, view)) and grid[2].min() < 0:
            contours = contour_generator(*grid, fill_type="ChunkCombinedCode")
            filled: Any = contours.filled(2 * grid[2].min(), 0)
            curves.append(Curve(filled[0][0], filled[1][0]))
            faces.append(colors[index])
    width = 0.6 if len(curves) < 30 else 0.2
    axes.add_collection(PathCollection(curves, facecolors=faces, edgecolors=_INK, linewidths=width))
    first, second = (f"{'xyz'[axis]} ({cut.resonator.length_unit})" for axis in cut.axes)
    axes.set(xlim=across, ylim=up, xlabel=first, ylabel=second, aspect="equal", title=cut.name)
    axes.locator_params("y", nbins=5)


def _draw_cell(axes: Any, cut: Slice, lattice: Lattice, middle: RealArray) -> None:
    """The walls of the central cell, where the plane meets them."""
    across, up = np.meshgrid(
        *(np.linspace(low, high, 300) for low, high in (axes.get_xlim(), axes.get_ylim()))
    )
    points = np.insert(np.stack([across, up], axis=-1), cut.normal, cut.offset, axis=-1)
    cells = np.abs((points - middle) @ lattice.across.T).max(axis=-1)
    if cells.min() < 0.5 < cells.max():
        axes.contour(across, up, cells, [0.5], colors=COLORS[1], linewidths=0.9, linestyles="--")


def _draw_detail(axes: Any, resonator: Resonator, detail: Detail, colors: RealArray) -> None:
    normal = min((1, 2, 0), key=lambda axis: round(abs(float(detail.across[axis])), 2))
    offset = detail.point[normal] if abs(detail.point[normal]) > 1e-3 * detail.width else 0.0
    cut = Slice(resonator, normal, float(offset))
    _draw_section(axes, cut, detail.point + _DETAIL_REACH * detail.width * np.array([[-1], [1]]), colors)
    ends = (detail.point + detail.width / 2 * np.outer([-1, 1], detail.across))[:, cut.axes]
    axes.annotate("", *ends, arrowprops={"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0, "linewidth": 0.8})
    what = "a thickness" if detail.kind == "body" else f"a {detail.kind}"
    axes.set_title(f"{what} of {detail.width:.3g} {resonator.length_unit}, at {cut.name}")


def _draw_table(axes: Any, rows: list[dict[str, str]]) -> None:
    lines = [list(rows[0]), *([_short(text) for text in row.values()] for row in rows)]
    widths = np.array([max(map(len, column)) + 4 for column in zip(*lines, strict=True)])
    total = max(widths.sum(), 14 * axes.figure.get_figwidth())
    starts = (np.cumsum(widths) - widths + (total - widths.sum()) / 2) / total
    for index, line in enumerate(lines):
        for start, text in zip(starts, line, strict=True):
            style = {
                "fontsize": 8.5,
                "va": "top",
                "weight": "normal" if index else "bold",
                "in_layout": False,
            }
            axes.text(start, 1 - index / len(lines), text, **style)
    axes.set_axis_off()
