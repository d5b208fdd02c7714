"""Join flat faces that miss each other, or a layer, by a rounding error. The sliver would cost many cells."""

from contextlib import suppress
from dataclasses import fields, replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geometry.arrays import RealArray
from geometry.errors import InputError
from geometry.scene.endless import ENDS, is_flat_end
from geometry.scene.scene import Scene
from geometry.shapes.shape import Shape

# Both are choices, over the thinner of the two bodies or layers, along the normal of their faces.
_ALWAYS = 1e-5
"""Such a miss is what six digits leave. It is joined at any scale."""
_AT_MOST = 5e-3
"""A greater one is taken to be meant, however small it is."""


class Joint(NamedTuple):
    shape: int
    miss: float
    """How far its face lay from the others that it now meets."""


def joined(scene: Scene, negligible: float) -> tuple[tuple[Shape, ...], list[Joint]]:
    """The shapes, of which some are moved or stretched. No miss below the length `negligible` is meant."""
    boxes, misses = scene.boxes.copy(), np.zeros(len(scene.shapes))
    pairs = scene.pairs_within(max(negligible, 2 * _ALWAYS * scene.size), slabs=True)
    for axis in range(3):
        places, spreads = _common_places(scene, pairs, axis, negligible)
        # A face that meets nothing follows the opposite one, so that the body keeps its size.
        moves = places - boxes[:, :, axis]
        boxes[:, :, axis] += np.nan_to_num(np.where(np.isnan(moves), moves[:, ::-1], moves))
        misses = np.maximum(misses, spreads.max(axis=1))
    shapes, joints = list(scene.shapes), []
    for index, shape in enumerate(scene.shapes):
        if np.abs(boxes[index] - shape.bounds).max() > shape.precision * scene.size:
            with suppress(InputError):
                shapes[index] = _fitted(shape, boxes[index], shape.precision * scene.size)
                joints.append(Joint(index, float(misses[index])))
    return tuple(shapes), joints


def _common_places(scene: Scene, pairs: Any, axis: int, negligible: float) -> tuple[RealArray, RealArray]:
    """Where each shape's two faces belong (NaN if they meet nothing), and how far apart those there lay."""
    count, heights = len(scene.shapes), [np.inf, *scene.interfaces, -np.inf]
    slabs = np.array([heights[1:], heights[:-1]]).T
    ends = np.vstack([scene.boxes[:, :, axis], slabs if axis == 2 else np.full_like(slabs, np.nan)])
    thickness, places = ends[:, 1] - ends[:, 0], ends.ravel()

    @cache
    def is_flat(face: int) -> bool:
        return face >= 2 * count or is_flat_end(scene.shapes[face // 2], ENDS[2 * axis + face % 2])

    faces = np.concatenate([2 * pairs + sides for sides in product((0, 1), repeat=2)])
    faces = faces[np.isfinite(places[faces]).all(axis=1) & (faces[:, 0] < 2 * count)]
    misses, thinner = np.ptp(places[faces], axis=1), thickness[faces // 2].min(axis=1)
    is_close = misses <= np.clip(negligible, _ALWAYS * thinner, _AT_MOST * thinner)
    common, spreads = np.full(len(places), np.nan), np.zeros(len(places))
    if (misses[is_close] > Shape.precision * scene.size).any():
        links = np.array([x for x in faces[is_close].tolist() if all(map(is_flat, x))], int).reshape(-1, 2)
        graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (len(places),) * 2)
        labels = connected_components(graph, directed=False)[1]
        for label in np.unique(labels[links]):
            members = np.flatnonzero(labels == label)
            # Layers stay. Bodies meet halfway, which keeps any mirror plane.
            fixed = members[members >= 2 * count]
            own = places[fixed if len(fixed) else members]
            common[members], spreads[members] = (own.min() + own.max()) / 2, np.ptp(places[members])
    return common[: 2 * count].reshape(-1, 2), spreads[: 2 * count].reshape(-1, 2)


def _fitted(shape: Shape, box: RealArray, slack: float) -> Shape:
    """The shape with these bounds. Raises InputError if no key of its own stretches it so."""
    old, keys = shape.bounds, {field.name for field in fields(shape)}
    growth = np.ptp(box, axis=0) - np.ptp(old, axis=0)
    fitted = shape.moved(box.mean(axis=0) - old.mean(axis=0))
    if np.abs(growth).max() > slack:
        gains = {"size": growth, "height": growth[2]}
        changes: dict[str, Any] = {x: (getattr(shape, x) + gains[x]).tolist() for x in keys & gains.keys()}
        fitted = replace(fitted, **changes)
    if np.abs(fitted.bounds - box).max() > slack:
        raise InputError("The shape cannot be stretched to its neighbours.")
    return fitted
