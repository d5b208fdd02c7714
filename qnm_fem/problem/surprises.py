"""Warnings about a resonator that can be solved, but is likely not the one that was meant."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from geometry.arrays import BoolArray, RealArray
from geometry.imported.base import Imported
from geometry.imported.mesh_region import unused_regions
from geometry.scene.scene import Scene
from geometry.shapes.outline import NEGLIGIBLE
from geometry.shapes.placed import Placed, grid_in, inner_points, sources
from geometry.shapes.primitives import Revolved
from geometry.shapes.shape import Shape
from qnm_fem.problem.body import Body
from qnm_fem.problem.description import Description
from qnm_fem.problem.layers import written_out

_DEPTH = 1e-5
"""How far under a surface a body is looked for, over its least half size. A choice: below any real coat."""
_NAMES_SHOWN = 3


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(f'"{name}"' for name in names[:_NAMES_SHOWN])
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return f"Body {shown}" if len(names) == 1 else f"Each of the bodies {shown}{more}"


def _written(point: Sequence[float]) -> str:
    return "[" + ", ".join(f"{x + 0.0:g}" for x in point) + "]"


def surprises(given: Description, bodies: Mapping[str, Body]) -> Iterator[str]:
    """`bodies` are those of `given`, written out."""
    for name, body in given.bodies.items():
        yield from _recentred(name, body.shape)
        yield from _idle_cuts(name, body.shape)
        yield from (note for x in sources(body.shape) if isinstance(x, Imported) for note in x.notes)
        yield from _unturned_crystal(name, body)
    if hidden := _hidden(bodies):
        yield (
            f"{_listed(hidden)} lies wholly inside later bodies, and has no effect. Where bodies overlap the "
            "later wins, so give a shell before its core."
        )
    yield from unused_regions(x for body in given.bodies.values() for x in sources(body.shape))


def _recentred(name: str, shape: Shape) -> Iterator[str]:
    standing = [x.base for x in sources(shape) if isinstance(x, Placed) and x.bottom is not None]
    for own in sources(shape):
        if own.has_center or own.drawn_center is None:
            continue
        offset = np.multiply(own.drawn_center, (1, 1, not any(own is x for x in standing)))
        if np.abs(offset).max() > NEGLIGIBLE * max(own.half_size):
            yield (
                f'The {"profile" if isinstance(own, Revolved) else "polygon"} of body "{name}" is drawn '
                f"about {_written(own.drawn_center)}, but has no center, so it was moved to the origin. "
                'To leave it where it is drawn, add center = "drawn". '
                "To keep this place, add center = [0, 0, 0]."
            )


def _idle_cuts(name: str, shape: Shape) -> Iterator[str]:
    for own in sources(shape):
        if not isinstance(own, Placed) or not own.minus:
            continue
        place = _written(own.whole.center)
        for index, (tool, bites) in enumerate(zip(own.minus, own.bites[-len(own.minus) :], strict=True)):
            away = np.abs(own.whole.center).max() > NEGLIGIBLE * max(own.half_size)
            if not bites or (away and not tool.has_center and not isinstance(tool, Placed)):
                fault = "has no center, so it lies at the origin" if bites else "takes nothing away"
                yield (
                    f'minus[{index}] of body "{name}" {fault}. '
                    f"Its center is in the resonator's coordinates, where that of the body is {place}."
                )


def _unturned_crystal(name: str, body: Body) -> Iterator[str]:
    if body.turn_material is not None:
        return
    turns = [body.shape.rotate] if isinstance(body.shape, Placed) else []
    turns += [body.repeat.rotation(site) for site in body.repeat.sites] if body.repeat else []
    materials = {body.material, *(layer.material for layer in written_out(body.layers))}
    if any(not x.is_kept_by(turn.matrix) for turn in turns if turn for x in materials if x):
        yield (
            f'Body "{name}" is turned, but the axes of its material stay those of the resonator. '
            "To turn them with it, add turn_material = true. To keep them, add turn_material = false."
        )


def _hidden(bodies: Mapping[str, Body]) -> list[str]:
    shapes = [body.shape for body in bodies.values()]
    low, high = np.array([shape.bounds for shape in shapes]).transpose(1, 0, 2)
    hidden = []
    for index, (name, shape) in enumerate(zip(bodies, shapes, strict=True)):
        depth = _DEPTH * min(shape.half_size)
        overlaps = ((low < high[index] - depth) & (high > low[index] + depth)).all(axis=1)
        later = [shapes[i] for i in np.flatnonzero(overlaps) if i > index]
        if not later:
            continue
        # The grid settles most cases, and costs far less than the points under the surface.
        grid = grid_in(shape.bounds)
        if _covered(grid[shape.level(grid) < -depth], later) and _covered(inner_points(shape, depth), later):
            hidden.append(name)
    return hidden


def _covered(points: RealArray, shapes: Sequence[Shape]) -> bool:
    for shape in shapes:
        if len(points):
            points = points[shape.level(points) > NEGLIGIBLE * max(shape.half_size)]
    return len(points) == 0


def lost_contacts(names: Sequence[str], old: Scene, new: Scene) -> Iterator[str]:
    """Bodies that ended on a layer or stood on another body, and after a change of sizes do not."""
    if len(old.shapes) != len(new.shapes) or len(old.interfaces) != len(new.interfaces):
        return
    near = NEGLIGIBLE * old.size
    before, after = (np.array([shape.bounds for shape in scene.shapes]) for scene in (old, new))
    beside = ((before[:, None, 0, :2] < before[:, 1, :2]) & (before[:, None, 1, :2] > before[:, 0, :2])).all(
        2
    )

    def gaps(bounds: RealArray, scene: Scene, end: int) -> RealArray:
        """From each body's lower or upper end to each layer, and from the lower to each body's top."""
        return bounds[:, end, 2, None] - np.array([*scene.interfaces, *bounds[:, 1, 2]])

    layers: BoolArray = np.ones((len(names), len(old.interfaces)), dtype=bool)
    faults: dict[str, list[tuple[str, float]]] = {}
    for end in (0, 1):
        touched = (np.abs(gaps(before, old, end)) <= near) & np.hstack([layers, beside & (end == 0)])
        now = gaps(after, new, end)
        for body, other in np.argwhere(touched & (np.abs(now) > near)).tolist():
            what = "the body under it" if other >= len(old.interfaces) else "the surface on which it stood"
            if end == 1:
                fault = "no longer has its top in the plane of a layer, which it misses"
            else:
                fault = f"{'lifts off' if now[body, other] > 0 else 'sinks into'} {what}"
            faults.setdefault(fault, []).append((names[body], abs(now[body, other])))
    for fault, found in faults.items():
        yield (
            f"{_listed(list(dict(found)))} {fault} by {max(gap for _, gap in found):.4g}. "
            "To keep the contact, place it with bottom, or tie its center to its height with [parameters]."
        )
