"""The mirror planes and exchanges of axes that map a scene onto itself."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from geometry.arrays import RealArray
from geometry.scene.scene import Scene
from geometry.shapes.primitives import Shape

_FIRST_POINTS = 8
"""About how many points are tried before all. A choice of speed only: a few settle most cases."""


def is_symmetry(scene: Scene, media: Sequence[int], matrix: RealArray) -> bool:
    """Whether x → c + matrix (x − c), about the scene's centre, leaves every medium in its place."""
    if scene.interfaces and matrix[2, 2] != 1:
        return False

    def lies_on(shape: Shape, other: Shape, transform: RealArray) -> bool:
        points = scene.center + (shape.surface_points() - scene.center) @ transform.T
        slack = max(shape.precision, other.precision) * scene.size
        few = points[:: len(points) // _FIRST_POINTS + 1]
        return all(np.abs(other.level(part)).max() < slack for part in (few, points))

    shapes, images = scene.shapes, []
    for i, shape in enumerate(shapes):
        for j in sorted(range(len(shapes)), key=lambda j: j != i):  # noqa: B023
            if (
                media[i] == media[j]
                and lies_on(shape, shapes[j], matrix)
                and lies_on(shapes[j], shape, matrix.T)
            ):
                images.append(j)
                break
        else:
            return False
    # Where different media may overlap, the same one must win in the image.
    for i, j in combinations(range(len(shapes)), 2):
        a, b = shapes[i].bounds, shapes[j].bounds
        boxes_overlap = ((a[0] < b[1]) & (b[0] < a[1])).all()
        if images[i] > images[j] and media[i] != media[j] and boxes_overlap:
            return False
    return True
