"""A mesh holds parts of several copies of a body in a lattice. Its shape describes only one of them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from geometry.arrays import IntArray, RealArray
from geometry.errors import InputError
from geometry.mesh.surface_quadrature import Surface
from geometry.scene.scene import Scene
from geometry.shapes.shape import Shape

_TOUCHING = 1e-9
"""Copies this near to each other touch, over the scene's size. Chosen to allow only rounding."""


def copy_of(scene: Scene, body: int, points: RealArray) -> IntArray:
    """For groups of points (n, k, 3), the lattice's steps to the copy of a body whose surface is nearest."""
    assert scene.lattice is not None
    shape, lattice = scene.shapes[body], scene.lattice
    nearest = np.round((points.mean(axis=1) - shape.center) @ lattice.across.T).astype(int)
    most = np.floor(np.abs(lattice.across) @ shape.half_size + 0.5).astype(int)
    tried = np.array([nearest + x for x in product(*(range(-n, n + 1) for n in most))])
    moved = points - (tried @ lattice.edges)[:, :, None]
    misses = np.abs(shape.level(moved.reshape(-1, 3))).reshape(moved.shape[:3]).max(axis=2)
    return tried[misses.argmin(axis=0), np.arange(len(points))] @ lattice.steps


def on_own_copy(scene: Scene, body: int, points: RealArray) -> RealArray:
    """Points (n, 3) on or near any copy of a body, moved to the one that its shape describes."""
    points = points * (1, 0, 1) if scene.is_planar else points
    if scene.lattice is None or not len(points):
        return points
    return points - copy_of(scene, body, points[:, None]) @ scene.lattice.matrix


def on_own_copies(scene: Scene, surface: Surface) -> Surface:
    if scene.lattice is None and not scene.is_planar:
        return surface
    points = surface.points.copy()
    for body in range(len(scene.shapes)):
        points[surface.inner == body] = on_own_copy(scene, body, points[surface.inner == body])
    return replace(surface, points=points)


def _touched(scene: Scene, shape: Shape) -> list[bool]:
    """Whether a shape meets each of its copies in the cells around."""
    assert scene.lattice is not None
    points, near = shape.surface_points(), _TOUCHING * scene.size
    return [bool(shape.level(points + way).min() <= near) for way in scene.lattice.neighbours]


def check_copies(old: Scene, new: Scene, names: Sequence[str]) -> None:
    """Refuse a change by which a body meets a copy in another cell, or parts from it."""
    if (old.lattice is None) != (new.lattice is None) or len(old.lattice or ()) != len(new.lattice or ()):
        raise InputError('Only "full-wave" can add or remove a vector of the lattice.')
    if old.lattice is None or new.lattice is None:
        return
    if not np.array_equal(old.lattice.steps, new.lattice.steps):
        raise InputError('The lattice changes so much that its cell has other edges. Use "full-wave".')
    for index, name in enumerate(names[: len(old.shapes)]):
        before, after = (_touched(x, x.shapes[index]) for x in (old, new))
        if before != after:
            raise InputError(
                f"{name} meets its copy in the next cell, or parts from it, which creates or removes a face. "
                'Let it overlap its copies throughout, or use "full-wave".'
            )
