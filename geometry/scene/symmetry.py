"""The mirror planes and exchanges of axes that map a scene onto itself."""

from collections.abc import Sequence

import numpy as np

from geometry.arrays import RealArray
from geometry.scene.endless import axis_and_sign
from geometry.scene.scene import Scene
from geometry.shapes.shape import Shape

_FIRST_POINTS = 8
"""About how many points are tried before all. A choice of speed only: a few settle most cases."""
_MANY_POINTS = 1000
"""Up to this many points, a second call to `level` costs more than it can save."""


def is_symmetry(scene: Scene, media: Sequence[int], matrix: RealArray) -> bool:
    """Whether x → c + matrix (x − c), about the scene's centre, leaves every medium in its place."""
    if np.array_equal(matrix, np.eye(3)):
        return True
    if not _keeps_layers(scene, media, matrix):
        return False
    if scene.lattice and not scene.lattice.is_kept_by(matrix):
        return False
    own = np.asarray(media[: len(scene.shapes)])
    is_own_inverse = np.array_equal(matrix, matrix.T)
    images = np.full(len(own), -1)
    for i in range(len(own)):
        if images[i] >= 0:
            continue
        if (image := _image_of(scene, i, own == own[i], matrix)) is None:
            return False
        images[i] = image
        if is_own_inverse and images[image] < 0:
            images[image] = i
    ways = {(i, *(np.eye(3)[axis] * sign)) for i, end in scene.endless for axis, sign in [axis_and_sign(end)]}
    if ways != {(images[int(i)], *(matrix @ way)) for i, *way in ways}:
        return False
    # Where different media may overlap, the same one must win in the image.
    i, j = scene.pairs_within(-Shape.precision * scene.size).T
    return not ((images[i] > images[j]) & (own[i] != own[j])).any()


def _keeps_layers(scene: Scene, media: Sequence[int], matrix: RealArray) -> bool:
    """A stack may be turned over if it reads the same from both sides, as a membrane does."""
    if not scene.interfaces or matrix[2, 2] == 1:
        return True
    slabs, heights = list(media[len(scene.shapes) :]), np.subtract(scene.interfaces, scene.center[2])
    is_centred = np.abs(heights + heights[::-1]).max() < Shape.precision * scene.size
    return bool(matrix[2, 2] == -1 and slabs == slabs[::-1] and is_centred)


def _image_of(scene: Scene, index: int, allowed: np.ndarray, matrix: RealArray) -> int | None:
    """The shape onto which the matrix maps this one: itself if it can be, or else the first."""

    def moved(i: int, transform: RealArray) -> RealArray:
        return scene.center + (scene.surface_points[i] - scene.center) @ transform.T

    def lie_on(points: RealArray, i: int, slack: float) -> bool:
        few = [points[:: len(points) // _FIRST_POINTS + 1]] if len(points) > _MANY_POINTS else []
        return all(np.abs(scene.shapes[i].level(part)).max() < slack for part in (*few, points))

    # Only a shape whose box holds the image can be it, which spares trying all against all.
    points, widest = moved(index, matrix), scene.precision * scene.size
    low, high = scene.boxes.transpose(1, 0, 2)
    holds = ((low - widest <= points.min(axis=0)) & (points.max(axis=0) <= high + widest)).all(axis=1)
    for other in sorted(np.flatnonzero(holds & allowed).tolist(), key=lambda j: j != index):
        slack = max(scene.shapes[index].precision, scene.shapes[other].precision) * scene.size
        is_same_test = other == index and np.array_equal(matrix, matrix.T)
        if lie_on(points, other, slack) and (is_same_test or lie_on(moved(other, matrix.T), index, slack)):
            return other
    return None
