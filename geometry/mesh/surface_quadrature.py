"""Quadrature on the interfaces of a scene, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np

from geometry.arrays import BoolArray, IntArray, RealArray, Vector
from geometry.scene.domain import Domain
from geometry.scene.scene import Scene

_SAME_BOX = 1e-4
"""Boxes that differ by less, over the scene's size, are one. Chosen above the precision of any shape."""


@dataclass(frozen=True, eq=False)
class Surface:
    """n samples. They are `copies` turned or mirrored copies of one part, end to end."""

    points: RealArray
    weights: RealArray
    normals: RealArray
    """Out of the body. Between two bodies, out of the later one. Between layers, upward before any mirror."""
    mean_curvature: RealArray
    """1/a on a sphere of radius a."""
    gaussian_curvature: RealArray
    inner: IntArray
    outer: IntArray
    """The region on each side."""
    at_edge: BoolArray
    """The samples nearest to a sharp edge, or to a line where three media meet."""
    copies: int = 1

    def __len__(self) -> int:
        return len(self.weights)

    def arrays(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "copies"}

    def part(self, which: Any) -> "Surface":
        return Surface(**{name: array[which] for name, array in self.arrays().items()})

    @property
    def first_copy(self) -> "Surface":
        return self.part(slice(len(self) // self.copies))

    @staticmethod
    def joined(parts: Sequence["Surface"]) -> "Surface":
        arrays = [part.arrays() for part in parts]
        whole: dict[str, Any] = {name: np.concatenate([each[name] for each in arrays]) for name in arrays[0]}
        return Surface(**whole)

    def _repeated(self, center: Vector, matrices: RealArray) -> "Surface":
        return replace(
            self.part(np.tile(np.arange(len(self)), len(matrices))),
            points=center + (np.subtract(self.points, center) @ matrices.transpose(0, 2, 1)).reshape(-1, 3),
            normals=(self.normals @ matrices.transpose(0, 2, 1)).reshape(-1, 3),
            weights=np.tile(self.weights, len(matrices)),
            copies=len(matrices),
        )

    def revolved(self, center: Vector, azimuths: int) -> "Surface":
        """This meridian at φ = 0, with weights for one radian, turned about the vertical at `center`."""
        phi = (np.arange(azimuths) + 0.5) * 2 * np.pi / azimuths
        c, s, zero = np.cos(phi), np.sin(phi), np.zeros(azimuths)
        rotations = np.array([[c, -s, zero], [s, c, zero], [zero, zero, zero + 1]])
        turned = self._repeated(center, np.moveaxis(rotations, -1, 0))
        return replace(turned, weights=turned.weights * 2 * np.pi / azimuths)

    def mirrored(self, domain: Domain, scene: Scene, media: Sequence[int]) -> "Surface":
        """With its images in the domain's mirrors, which may lie on other bodies and layers."""
        signs = np.array(list(product(*((1.0, -1.0) if x in domain.mirrors else (1.0,) for x in range(3)))))
        whole = self._repeated(domain.center, np.array([np.diag(sign) for sign in signs]))
        images = np.array([_mirrored_regions(scene, media, domain.center, sign) for sign in signs])
        return replace(whole, inner=images[:, self.inner].ravel(), outer=images[:, self.outer].ravel())

    def along_wire(self, ky: float) -> "Surface":
        """This section and one a quarter wave on, which together average products of cos ky and sin ky."""
        twice = self.part(np.tile(np.arange(len(self)), 2))
        points = np.vstack([self.points, self.points + (0, np.pi / 2 / ky, 0)])
        return replace(twice, points=points, weights=twice.weights / 2, copies=2 * self.copies)


def _mirrored_regions(scene: Scene, media: Sequence[int], center: Vector, signs: RealArray) -> IntArray:
    """The image of each region. That of a body is the one of its medium that has its mirrored box."""
    bodies, own = len(scene.shapes), np.array(media[: len(scene.shapes)])
    centres, sides = scene.boxes.mean(axis=1), np.ptp(scene.boxes, axis=1)
    apart = (center + (centres - center) * signs)[:, None] - centres
    if scene.lattice:
        apart -= np.round(apart @ scene.lattice.across.T) @ scene.lattice.edges
    misses = np.abs(apart).sum(axis=2) + np.abs(sides[:, None] - sides).sum(axis=2)
    misses = np.where(own[:, None] == own, misses / scene.size, np.inf)
    # Bodies may share a box, as those of a cross do. Then their surfaces decide.
    images = misses.argmin(axis=1)
    for body in np.flatnonzero((misses < _SAME_BOX).sum(axis=1) > 1):
        points = (scene.surface_points[body] - centres[body]) * signs
        others = sorted(np.flatnonzero(misses[body] < _SAME_BOX), key=lambda other: other != body)
        gaps = [np.abs(scene.shapes[other].level(points + centres[other])).max() for other in others]
        images[body] = others[np.maximum(gaps, _SAME_BOX * scene.size).argmin()]
    return np.concatenate([images, np.arange(bodies, len(media))[:: int(signs[2])]])


def circle_section(center: Vector, radius: float, count: int) -> Surface:
    """Evenly spaced points around a lone wire."""
    phi, one = 2 * np.pi * (np.arange(count) + 0.5) / count, np.ones(count, dtype=int)
    normals = np.stack([np.cos(phi), 0 * phi, np.sin(phi)], axis=1)
    weights = one * 2 * np.pi * radius / count
    return Surface(
        center + radius * normals, weights, normals, one / (2 * radius), 0.0 * one, 0 * one, one, one < 0
    )


def sphere_meridian(center: Vector, radius: float, count: int) -> Surface:
    """Gauss points in cos θ on a lone sphere."""
    cos, weights = np.polynomial.legendre.leggauss(count)
    normals, one = np.stack([np.sqrt(1 - cos**2), 0 * cos, cos], axis=1), np.ones(count, dtype=int)
    return Surface(
        center + radius * normals,
        radius**2 * weights,
        normals,
        one / radius,
        one / radius**2,
        0 * one,
        one,
        one < 0,
    )
