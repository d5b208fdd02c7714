"""The planes and the windows in which a field shows best, from a coarse search for where it is strong."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import RealArray
from geometry.drawing.sections import best_plane
from geometry.scene.scene import Scene
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.resonator import Resonator
from studies.output.field_slices import WIDEST, Slice, bodies_box, field_at, whole_view

# Choices, for how a picture looks and how long it takes.
_SEARCH_LINES, _MOST_FACES = 36, 100
"""Along an axis: evenly spaced lines, and further ones between so many faces of bodies and layers."""
_SEARCH_MARGIN = 0.1
_STRONG = 0.2
"""A window holds the points at which the field has this share of its peak."""
_ROOM = 0.2
"""Around those points, over their extent."""
_GOOD_ENOUGH = 0.45
"""A plane through a centre is kept if it has this share of what a better one has."""
_ZOOM, _THIN = 1.9, 5.0
"""A close-up is worth a panel if it enlarges its longer side by the first, or any side by the second."""
_PIXELS, _PER_WAVELENGTH = 120, 14
_MOST_LOBES = 40
"""Around a ring that is shown whole from the top."""


class Views(NamedTuple):
    source: Any
    """The field to draw: a mode's partner, if the mode itself has a node in the side view."""
    cuts: list[Slice]
    """A close-up follows the slice that it enlarges."""


class _Search(NamedTuple):
    """The size of a field on a grid that steps into every gap and layer."""

    cut: Slice
    edges: list[RealArray]
    sizes: RealArray

    @property
    def peak(self) -> float:
        return float(self.sizes.max())

    @property
    def hottest(self) -> RealArray:
        """Of equally strong points, such as mirror images, the last."""
        row, column = np.argwhere(self.sizes >= 0.98 * self.peak)[-1]
        in_plane = _middles(self.edges[0])[column], _middles(self.edges[1])[row]
        return np.insert(in_plane, self.cut.normal, self.cut.offset)


def _middles(edges: RealArray) -> RealArray:
    return (edges[1:] + edges[:-1]) / 2


def _faces(scene: Scene, axis: int) -> RealArray:
    faces = np.sort([*scene.boxes[:, :, axis].ravel(), *(scene.interfaces if axis == 2 else ())])
    return faces[np.diff(faces, prepend=-np.inf) > 1e-6 * scene.size]


def _search(source: Any, cut: Slice, component: str) -> _Search:
    scene, edges = cut.resonator.scene, []
    box = bodies_box(scene)
    for axis, (left, right) in zip(cut.axes, cut.extent.reshape(2, 2), strict=True):
        low, high = box[:, axis] + _SEARCH_MARGIN * scene.size * np.array([-1, 1])
        low, high, count = max(low, left), min(high, right), _SEARCH_LINES
        if axis == 2:  # the top view must find an antinode
            count = int(np.clip((high - low) / _pixel(cut.resonator, source) / 2, count, 5 * count))
        even, faces = np.linspace(low, high, count + 1), _faces(scene, axis)
        faces = faces[(even[0] < faces) & (faces < even[-1])]
        lines = np.union1d(even, faces[:: len(faces) // _MOST_FACES + 1])
        edges.append(lines[np.diff(lines, prepend=-np.inf) > 1e-6 * scene.size])
    points = np.insert(np.stack(np.meshgrid(*map(_middles, edges)), axis=-1), cut.normal, cut.offset, axis=-1)
    return _Search(cut, edges, np.nan_to_num(np.abs(field_at(source, points, component))))


def _height(searches: Sequence[_Search]) -> float:
    """The middle of the thickest gap, layer or body with a strong field, or else the strongest height."""
    strength = sum(search.sizes**2 @ np.diff(search.edges[0]) for search in searches)
    heights, faces = _middles(searches[0].edges[1]), _faces(searches[0].cut.resonator.scene, 2)
    is_strong = np.interp(_middles(faces), heights, strength) > _GOOD_ENOUGH * np.max(strength)
    if not is_strong.any():
        return float(heights[np.argmax(strength)])
    return float(_middles(faces)[np.argmax(is_strong * np.diff(faces))])


def _strong_window(search: _Search, one_side: bool = False) -> RealArray:
    """The ends (2, 2) of the strong field. Of a narrow ring, `one_side` keeps the section on the right."""
    is_strong = search.sizes >= _STRONG * search.peak
    across = _middles(search.edges[0]) - search.cut.resonator.scene.center[search.cut.axes[0]]
    radii = np.abs(across[is_strong.any(axis=0)])
    if one_side and radii.min() > radii.max() / 2:
        is_strong &= across > 0
    rows, columns = np.nonzero(is_strong)
    ends = np.array([x[[i.min(), i.max() + 1]] for x, i in zip(search.edges, (columns, rows), strict=True)])
    sides, whole = np.ptp(ends, axis=1), search.cut.extent.reshape(2, 2)
    # A thin gap is shown with as much again of its walls.
    room = np.maximum(_ROOM * sides, np.minimum(sides, _ROOM * sides.max()))
    return np.clip(ends + np.outer(room, [-1, 1]), whole[:, :1], whole[:, 1:])


def _close_up(search: _Search) -> Slice | None:
    """A window on the strong field, if the whole view would leave it small."""
    cut, scene = search.cut, search.cut.resonator.scene
    if not search.peak:
        return None
    window = _strong_window(search, scene.is_axisymmetric and cut.normal != 2)
    sides, whole = np.ptp(window, axis=1), np.ptp(cut.extent.reshape(2, 2), axis=1)
    zoom = _ZOOM * (2 if scene.lattice else 1)
    if whole.max() < zoom * sides.max() and (whole < _THIN * sides).all():
        return None
    return replace(cut, window=window.ravel(), is_close_up=True)


def _zoomed(search: _Search) -> Slice:
    """The top view needs no second panel, since the side view tells where it lies."""
    cut, window = search.cut, _strong_window(search)
    whole, longest = cut.extent.reshape(2, 2), np.ptp(window, axis=1).max()
    if cut.resonator.lattice or np.ptp(whole, axis=1).max() < 1.5 * longest:
        return cut
    least = longest if cut.resonator.scene.is_axisymmetric else longest / WIDEST**0.5
    sides = np.maximum(np.ptp(window, axis=1), least)
    window = window.mean(axis=1, keepdims=True) + np.outer(sides, [-0.5, 0.5])
    return replace(cut, window=np.clip(window, whole[:, :1], whole[:, 1:]).ravel())


def _pixel(resonator: Resonator, source: Any) -> float:
    """The widest pixel that resolves a standing wave in the densest medium."""
    energy_ev = abs(source.energy_ev)
    media = (x for x in set(resonator.materials) if not x.perfect_conductor)
    eps = max((np.diag(x.tensor(energy_ev)).real.max() for x in media), default=1.0)
    return float(
        2 * np.pi / (energy_ev * resonator.wavenumber_per_ev * max(eps, 1.0) ** 0.5 * _PER_WAVELENGTH)
    )


def views_of(source: Any, resonator: Resonator, component: str = "E", planes: Sequence[str] = ()) -> Views:
    """A side view, its close-up if the field fills little of it, and a top view. Or else the `planes`."""
    scene = resonator.scene
    if planes or scene.is_planar:
        cuts = [Slice.parse(resonator, plane) for plane in planes or ["xz"]]
        cuts = [x for cut in cuts for x in (cut, _close_up(_search(source, cut, component))) if x]
    elif scene.is_axisymmetric and isinstance(source, Mode):
        source, cuts = _views_of_revolution(source, component)
    else:
        cuts = _views_in_space(source, resonator, component)
    step = _pixel(resonator, source)
    fine = [replace(cut, beyond=False, pixels=_PIXELS, step=step).cropped_to(source) for cut in cuts]
    # A named plane that misses the mesh gets the radiated field, on the coarse grid that this can afford.
    return Views(source, [x if x.meets(source) else cut for x, cut in zip(fine, cuts, strict=True)])


def _views_of_revolution(mode: Mode, component: str) -> tuple[Mode, list[Slice]]:
    resonator, side = mode.resonator, _search(mode, Slice(mode.resonator), component)
    searches = [side]
    if mode.symmetry.partner:
        searches.append(turned := _search(mode.partner(), side.cut, component))
        if side.peak < _GOOD_ENOUGH * turned.peak and len(component) == 1:
            mode, side = mode.partner(), turned
    top, near = Slice(resonator, 2, _height(searches)), _close_up(side)
    if near is None:
        return mode, [side.cut, _zoomed(_search(mode, top, component))]
    (left, right), (x, y, _) = near.extent[:2], resonator.scene.center
    # Of a ring with many lobes, an arc as wide as the close-up.
    is_arc = left > x and abs(mode.m or 0) > _MOST_LOBES / 2
    half = right - left if is_arc else right - x
    middle = (left + right) / 2 if is_arc else x
    window = np.array([middle - half, middle + half, y - half, y + half])
    return mode, [side.cut, near, replace(top, window=window)]


def _views_in_space(source: Any, resonator: Resonator, component: str) -> list[Slice]:
    scene = resonator.scene
    width, depth, _ = np.ptp(whole_view(scene), axis=0)
    normals = (0, 1) if depth > 1.2 * width else (1, 0)
    sides = [_search(source, Slice(resonator, x, best_plane(scene, x)), component) for x in normals]
    top = _search(source, Slice(resonator, 2, _height(sides)), component)
    best = max(search.peak for search in (*sides, top))
    side = next((search for search in sides if search.peak >= _GOOD_ENOUGH * best), None)
    if side is None:  # both central planes are nodes
        side = _search(source, Slice(resonator, normals[0], float(top.hottest[normals[0]])), component)
        top = _search(source, Slice(resonator, 2, _height([side])), component)
    return [cut for cut in (side.cut, _close_up(side), _zoomed(top)) if cut]
