"""The shift h along the normals of a surface that takes one scene to another."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import BoolArray, RealArray
from geometry.deform.copies import check_copies, on_own_copies
from geometry.displaced.shape import Displaced
from geometry.errors import InputError
from geometry.mesh.surface_quadrature import Surface
from geometry.scene.scene import Scene
from geometry.shapes.freeform import Freeform
from geometry.shapes.outline import Arc
from geometry.shapes.placed import Placed, cut_pattern, free_forms, is_cut, parts_of, slopes, unturned
from geometry.shapes.placement import Clip, Rotation
from geometry.shapes.primitives import Box, Capsule, Cone, Cylinder, Dumbbell, Ellipsoid, Sphere, Spheroid
from geometry.shapes.shape import Shape
from geometry.shapes.wires import Circle, Ellipse, Rectangle

REMEDY = 'Use "morph" or "full-wave", or take the modes of a shape closer to this one.'

# All are choices. First, those of the secant search along a normal.
_MAX_SECANTS = 60
_SLOPES = 0.15, 4
"""A level's slope is 1 head on. It is kept in this range, so that a grazing ray takes no wild step."""
_RAY_REACH = 4
"""A ray has missed once it is this many times longer than the greatest distance between the surfaces."""
_ROUNDING, _HIT = 2e-14, 1e4
"""The search aims at about 100 roundings of the coordinates, and accepts `_HIT` times that."""

_SPEED_STEPS = 1e-7, 1e-11
"""How far the surface moves in a difference, over its size. The first keeps more digits."""
_STEPS_DISAGREE = 0.02
"""If the two differ by this share of the greatest speed, the first has reached round an edge."""
_NO_CHANGE, _NOISE = 1e-12, 1e-6
"""A change below the first share of the size is none, as is a speed or a length below the second share."""
_SERIES_STEP = 1e-4
"""The step for h1 and h2, over the radius of curvature: the fourth root of rounding, as h2 needs."""
_COVERED = 3
"""A part of the new surface that lies this many greatest shifts from the old one was reached by no normal."""
_ASKEW = 1e-2
"""In telling on which part a sample lies, a normal at right angles counts as this distance, over the size."""
_CONTACT = 1e-4
"""How far from a surface its neighbours are looked for, over the least half size of a body."""
_PARTED = 0.6
"""A contact has opened if this share of its area meets another medium. Less may be its rim sliding."""


class Shift(NamedTuple):
    h: RealArray
    linearised: bool = False
    """Whether some normals miss a smooth new surface, so that h is the first term of its series."""


def _as_kind(shape: Shape, kind: type) -> Shape:
    """The same solid as another kind of shape, if it is one."""
    x, _, z = shape.half_size
    sizes: dict[type, tuple[Any, ...]] = {}
    if isinstance(shape, Sphere | Spheroid):
        sizes = {Spheroid: (x, z), Ellipsoid: ((x, x, z),)}
        sizes |= {Box: ((2 * x,) * 3, x), Cylinder: (x, 2 * x, x), Capsule: (x, 2 * x)} if x == z else {}
    elif isinstance(shape, Circle):
        sizes = {Ellipse: ((x, z),), Rectangle: ((2 * x, 2 * z), x)}
    elif isinstance(shape, Cylinder) and not shape.rounding:
        sizes = {Cone: (x, x, 2 * z), Dumbbell: (2 * x, 2 * x, 2 * z)}
    return kind(*sizes[kind], center=shape.center) if kind in sizes else shape


def _with_turn_of(shape: Shape, other: Shape) -> Shape:
    """The same solid, turned by nothing about the other's axis if only the other is turned."""
    if isinstance(other, Placed) and other.rotate and not isinstance(shape, Placed):
        return Placed(shape, rotate=replace(other.rotate, degrees=0.0))
    return shape


def _mixed(old: Any, new: Any, s: float) -> Any:
    if old == new:
        return old
    if isinstance(old, float) and isinstance(new, float):
        return old + s * (new - old)
    if isinstance(old, tuple) and isinstance(new, tuple) and len(old) == len(new):
        return tuple(_mixed(a, b, s) for a, b in zip(old, new, strict=True))
    if isinstance(old, Shape) and isinstance(new, Shape):
        old = _as_kind(_with_turn_of(old, new), type(new))
        new = _as_kind(_with_turn_of(new, old), type(old))
    if isinstance(old, Shape | Rotation | Clip) and type(old) is type(new):
        names = [field.name for field in fields(old) if field.init]
        return replace(old, **{name: _mixed(getattr(old, name), getattr(new, name), s) for name in names})
    raise LookupError


def between(old: Shape, new: Shape, s: float) -> Shape | None:
    """The shape at the fraction s of the straight path between two sets of parameters, if there is one."""
    try:
        return _mixed(old, new, s)
    except LookupError:
        return None


def _rays(shape: Shape, points: RealArray, normals: RealArray) -> RealArray:
    """The distance along each normal to the shape: exactly, or by damped secants. NaN where it misses."""
    if isinstance(shape, Sphere | Spheroid | Ellipsoid):
        start, way = np.subtract(points, shape.center) / shape.half_size, normals / shape.half_size
        a = (way**2).sum(axis=1)
        b = (start * way).sum(axis=1)
        c = (start**2).sum(axis=1) - 1
        with np.errstate(invalid="ignore"):
            return (np.sqrt(b * b - a * c) - b) / a
    distance, level, slope = np.zeros(len(points)), shape.level(points), np.ones(len(points))
    reach = _RAY_REACH * np.abs(level).max()
    exact = _ROUNDING * (max(shape.half_size) + np.abs(shape.center).max())
    for _ in range(_MAX_SECANTS):
        active = np.flatnonzero((np.abs(level) > exact) & (np.abs(distance) <= reach))
        if len(active) == 0:
            break
        step = -level[active] / slope[active]
        distance[active] += step
        reached = shape.level(points[active] + distance[active, None] * normals[active])
        slope[active] = np.clip((reached - level[active]) / step, *_SLOPES)
        level[active] = reached
    return np.where((np.abs(level) <= _HIT * exact) & (np.abs(distance) <= reach), distance, np.nan)


def _on_shape(shape: Shape, part: Surface) -> Surface:
    """A curved cell's facet lies a little off the true surface."""
    return replace(part, points=part.points - shape.level(part.points)[:, None] * part.normals)


def _speed(old: Shape, new: Shape, part: Surface) -> RealArray:
    """dh/ds at the start of the path. Beside a sharp edge it takes a step too small to reach round it."""
    keys = (field.name for field in fields(old) if field.compare and field.name != "center")
    if type(old) is type(new) and all(getattr(old, key) == getattr(new, key) for key in keys):
        return part.normals @ np.subtract(new.center, old.center)
    level, size = old.level(part.points), max(old.half_size)
    change = max(np.abs(new.level(part.points) - level).max(), _NO_CHANGE * size)
    steps = np.minimum(np.array(_SPEED_STEPS) * size / change, 1)
    coarse, fine = ((level - _mixed(old, new, s).level(part.points)) / s for s in steps.tolist())
    speed = np.where(np.abs(coarse - fine) > _STEPS_DISAGREE * np.abs(coarse).max(), fine, coarse)
    return np.where(np.abs(speed) > _NOISE * np.abs(speed).max(), speed, 0)


def _is_sharp(shape: Shape) -> bool:
    if getattr(shape := unturned(shape), "rounding", 0):
        return False
    if shape.outline is None or isinstance(shape, Freeform):
        return not isinstance(shape, Ellipsoid | Circle | Ellipse)
    return any(not isinstance(segment, Arc) for segment in shape.outline)


def _has_path(old: Shape, new: Shape) -> bool:
    """Whether tiny steps of the parameters can be trusted. A fitted surface allows only a translation."""
    if isinstance(unturned(old), Displaced) or isinstance(unturned(new), Displaced):
        return False
    return between(old, new, 0.5) is not None


def _by_parts(
    old: Shape, new: Shape, surface: Surface, own: BoolArray
) -> Iterator[tuple[Shape, Shape, Any, Surface, int]]:
    """Each part that changes: before, after, its samples' indices, those as it sees them, and its sign."""
    indices, parts, size = np.flatnonzero(own), parts_of(old), max(old.half_size)
    nearest = np.zeros(len(indices), dtype=int)
    if len(parts) > 1:
        points, normals = surface.points[own], surface.normals[own]
        misses = [
            np.abs(x.level(points)) / size + _ASKEW * (1 - sign * (slopes(x, points) * normals).sum(axis=1))
            for x, sign in parts
        ]
        nearest = np.maximum(misses, _NOISE).argmin(axis=0)
    for index, ((before, sign), (after, _)) in enumerate(zip(parts, parts_of(new), strict=True)):
        if before != after and len(chosen := indices[nearest == index]):
            part = surface.part(chosen)
            part = replace(part, normals=sign * part.normals, mean_curvature=sign * part.mean_curvature)
            yield before, after, chosen, _on_shape(before, part), sign


def _travel(old: Shape, new: Shape) -> float:
    """How far the surfaces of the parts move."""
    pairs = zip(parts_of(old), parts_of(new), strict=True)
    return max(np.abs(a.shape.level(b.shape.surface_points())).max() for a, b in pairs)


def _check_cuts(old: Shape, new: Shape, name: str) -> None:
    if (is_cut(old) or is_cut(new)) and cut_pattern(old) != cut_pattern(new):
        raise InputError(
            f"{name} gains or loses a cut, which no normal shift does. "
            'Start from a small one, or use "full-wave".'
        )


def _body_shift(old: Shape, new: Shape, part: Surface, name: str) -> Shift:
    plain = old.base if isinstance(old, Displaced) and not old.amplitude else old
    if isinstance(new, Displaced) and new.base == plain:
        return Shift(
            new.amplitude * np.broadcast_to(new.h(part.points.copy(), part.normals.copy()), len(part))
        )
    has_path = _has_path(old, new)
    if has_path and _is_sharp(old):
        if getattr(unturned(new), "rounding", 0):
            raise InputError(f"{name}: no normal shift rounds a sharp edge. Start from a small rounding.")
        return Shift(_speed(old, new, part))
    h = _rays(new, part.points, part.normals)
    mean, gaussian = part.mean_curvature, part.gaussian_curvature
    # Past a centre of curvature, neighbouring normals have crossed.
    half_difference = np.sqrt(np.abs(mean**2 - gaussian))  # of the principal curvatures
    if np.isfinite(h).all() and (1 + h * mean - np.abs(h) * half_difference > 0).all():
        reach = _COVERED * np.abs(h).max() + _NOISE * max(old.half_size)
        if has_path or np.abs(old.level(new.surface_points())).max() <= reach:
            return Shift(h)
    elif has_path:
        return Shift(_speed(old, new, part), linearised=True)
    raise InputError(f"{name}: the normals of the old surface do not reach all of the new one. {REMEDY}")


def check_endless(old: Scene, new: Scene, names: Sequence[str]) -> None:
    for index, _ in old.endless:
        if old.shapes[index] != new.shapes[index]:
            raise InputError(
                f"{names[index]} is endless, so its surface cannot be moved in the PML. "
                'Vary other bodies, or use "full-wave".'
            )


def normal_shift(
    surface: Surface, old: Scene, new: Scene, names: Sequence[str], media: Sequence[int]
) -> Shift:
    """The distance along each normal to the new surface. A face with sharp edges moves as if it went on.

    `names` and `media` have an entry for each region: what to call it, and a number for its permittivity.
    """
    check_endless(old, new, names)
    check_copies(old, new, names)
    surface = on_own_copies(old, surface)
    h, linearised = np.zeros(len(surface)), False
    for index, (before, after) in enumerate(zip(old.shapes, new.shapes, strict=True)):
        if before != after and (own := surface.inner == index).any():
            _check_cuts(before, after, names[index])
            for a, b, chosen, part, sign in _by_parts(before, after, surface, own):
                shift = _body_shift(a, b, part, names[index])
                h[chosen], linearised = sign * shift.h, linearised or shift.linearised
            if is_cut(before) and not free_forms(before):
                reach = _COVERED * _travel(before, after) + _NOISE * max(before.half_size)
                if np.abs(before.level(after.surface_points())).max() > reach:
                    raise InputError(f"{names[index]} gains a face, which no normal shift gives it. {REMEDY}")
            if np.abs(h[own]).max() > 2 * max(before.half_size):
                raise InputError(f"{names[index]}: its surface moves by more than its own size. {REMEDY}")
    for index, (height, moved) in enumerate(zip(old.interfaces, new.interfaces, strict=True)):
        on_plane = np.minimum(surface.inner, surface.outer) == len(old.shapes) + index
        h[on_plane] = (moved - height) * surface.normals[on_plane, 2]
    if len(media) > 2:
        _check_contacts(surface, h, old, new, names, np.asarray(media))
    return Shift(h, linearised)


def _check_contacts(
    surface: Surface, h: RealArray, old: Scene, new: Scene, names: Sequence[str], media: Any
) -> None:
    """A shift moves the interfaces that exist. It opens no gap, and closes none."""
    near, bodies = _CONTACT * min(min(shape.half_size) for shape in new.shapes), len(new.shapes)
    moved = surface.points + h[:, None] * surface.normals
    for index, shape in enumerate(new.shapes):
        own = np.flatnonzero(surface.inner == index)
        if len(own) == 0:
            continue
        # From the true surface, and only where the face still exists.
        points = moved[own] - old.shapes[index].level(surface.points[own])[:, None] * surface.normals[own]
        there = np.abs(shape.level(points)) < near / 2
        own, points = own[there], points[there]
        before = surface.outer[own]
        after = new.region_at(points + near * surface.normals[own])
        buried = new.region_at(points - near * surface.normals[own])
        after = np.where((buried > index) & (buried < bodies), buried, after)
        touching = {index, *surface.outer[surface.inner == index], *surface.inner[surface.outer == index]}
        for region in set(after) - touching:
            if region < bodies or media[region] not in media[list(touching)]:
                raise InputError(
                    f"{names[index]} runs into {names[region]}, which no normal shift does. {REMEDY}"
                )
        for region in set(before):
            area = surface.weights[own] * (before == region)
            if area @ (media[after] != media[region]) > _PARTED * area.sum():
                raise InputError(
                    f"{names[index]} parts from {names[region]}, which no normal shift does. "
                    f'Move its center too, so that they stay in contact, or use "full-wave".'
                )


def shift_series(surface: Surface, old: Scene, new: Scene, h: RealArray) -> tuple[RealArray, RealArray]:
    """h as h1 + h2 + …, by powers of the change of the parameters. Where there is no such series, h1 is h."""
    first, second, surface = h.copy(), np.zeros_like(h), on_own_copies(old, surface)
    for index, shapes in enumerate(zip(old.shapes, new.shapes, strict=True)):
        if shapes[0] == shapes[1] or not h[body := surface.inner == index].any():
            continue
        for before, after, own, part, sign in _by_parts(*shapes, surface, body):
            if not h[own].any() or _is_sharp(before) or not _has_path(before, after):
                continue
            bend = max(np.abs(part.mean_curvature).max(), 1 / max(before.half_size))
            s = min(_SERIES_STEP / (bend * np.abs(h[own]).max()), 0.5)
            none, one, two = (
                _rays(_mixed(before, after, n * s), part.points, part.normals) for n in range(3)
            )
            none = np.nan_to_num(none)
            first[own] = sign * (4 * one - two - 3 * none) / (2 * s)
            second[own] = sign * (two - 2 * one + none) / (2 * s * s)
    return first, second
