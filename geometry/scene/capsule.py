"""The capsule, which is the domain of a resonator in open space or on layers."""

from dataclasses import dataclass, replace

import numpy as np

from geometry.arrays import TINY, RealArray
from geometry.scene.domain import Domain
from geometry.scene.endless import axis_and_sign
from geometry.scene.scene import Scene
from geometry.shapes.primitives import Box, Cylinder
from geometry.shapes.shape import Shape

# All are choices: a short straight part saves few cells, and makes slivers.
_SHORTEST_HALF_LENGTH = 0.3
"""Over the size of the scene, or over the padding of a fitted core. A core that would need less gets none."""
_LAYER_CLEARANCE = 0.5
"""The straight part ends on a layer, or at least this far beyond it, over the radius of the scene."""
_INSET = 0.5
"""How far the bodies may stand out of a fitted core, over the padding. They then fill its round corners."""


@dataclass(frozen=True)
class Capsule(Domain):
    """The points within `radius` of a core: a point, a vertical segment, a box, or an upright cylinder.

    Flat layers and waveguides cross only the straight parts of its surface, at right angles, so that
    cells which grow outward from it keep them straight.
    """

    half_widths: tuple[float, float] = (0.0, 0.0)
    """Of a core that is a box, along x and y."""
    core_radius: float = 0.0
    """Of a core that is a cylinder."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(self.half_widths) and (self.core_radius or self.meshed_in == "meridian"):
            raise ValueError("A core with half_widths is a box. It has no core_radius, and no meridian.")

    @classmethod
    def around(
        cls,
        scene: Scene,
        padding: float,
        below: float = 0.0,
        *,
        mirrors: tuple[int, ...] = (),
        meshed_in: str = "space",
        fitted: bool = False,
    ) -> "Capsule":
        """The capsule that clears all shapes by `padding`, and is straight to `below` under the layers.

        A `fitted` one follows the scene's box, as it must where a body is endless. Any other has no width.
        """
        points = np.concatenate(scene.surface_points)
        x, y, middle = scene.center.tolist()
        across = float(np.hypot(points[:, 0] - x, points[:, 1] - y).max())
        half = np.ptp(scene.bounds, axis=0) / 2
        if fitted or scene.endless:
            (*widths, excess), clearance = _fitted_core(scene, padding), _LAYER_CLEARANCE * padding
        else:
            widths, excess, clearance = [0.0, 0.0], half[2] - across, _LAYER_CLEARANCE * across
            if excess <= _SHORTEST_HALF_LENGTH * scene.size:
                excess = 0.0
        low, high = middle - excess, middle + excess
        if scene.interfaces:
            above = below if 2 in mirrors else 0.0
            top, bottom = scene.interfaces[0] + above, scene.interfaces[-1] - below
            ends = _guide_heights(scene)
            if low >= bottom - clearance and ends.min() >= bottom - _rounding(scene):
                low = bottom
            elif scene.endless:
                low = min(low, bottom - clearance)
            if high <= top + clearance and ends.max() <= top + _rounding(scene):
                high = top
            elif scene.endless:
                high = max(high, top + clearance)
        core = cls((x, y, float(low + high) / 2), 1.0, float(high - low) / 2, mirrors, meshed_in)
        if meshed_in == "meridian":
            core = replace(core, core_radius=widths[0])
        elif meshed_in == "plane":
            core = replace(core, half_widths=(widths[0], 0.0))
        else:
            core = replace(core, half_widths=(widths[0], widths[1]))
        reach = np.linalg.norm(core.outward(points), axis=1).max()
        return replace(core, radius=float(reach + padding))

    @property
    def half_core(self) -> RealArray:
        return np.array([*np.add(self.half_widths, self.core_radius), self.half_length])

    @property
    def shape(self) -> Shape:
        x, y, z = (2 * (self.half_core + self.radius)).tolist()
        if any(self.half_widths):
            return Box((x, y, z), self.radius, center=self.center)
        return Cylinder(x / 2, z, self.radius, center=self.center)

    def outward(self, points: RealArray) -> RealArray:
        in_space = points.shape[-1] == 3
        offset = points - (self.center if in_space else self.coordinates.origin)
        box = np.array([*self.half_widths, self.half_length])[:: 1 if in_space else 2]
        if in_space and self.meshed_in == "plane":
            box[1] = np.inf
        offset -= np.clip(offset, -box, box)
        if self.core_radius:
            across = np.linalg.norm(offset[..., :-1], axis=-1, keepdims=True)
            offset[..., :-1] *= np.maximum(across - self.core_radius, 0) / np.maximum(across, TINY)
        return offset / self.radius


def _rounding(scene: Scene) -> float:
    return Shape.precision * scene.size


def _guide_heights(scene: Scene) -> RealArray:
    """The heights that the straight part must span: of the layers, and of bodies that leave sideways."""
    sideways = [scene.shapes[i].bounds[:, 2] for i, end in scene.endless if axis_and_sign(end)[0] < 2]
    return np.concatenate([scene.interfaces, *sideways])


def _fitted_core(scene: Scene, padding: float) -> list[float]:
    """Half the sides of a box about the scene's centre, whose faces are wider than any endless body."""
    half = np.ptp(scene.bounds, axis=0) / 2
    core = half - min(half.min(), _INSET * padding)
    core[core <= _SHORTEST_HALF_LENGTH * padding] = 0
    for index, end in scene.endless:
        section = np.abs(scene.shapes[index].bounds - scene.center).max(axis=0)
        sideways = np.arange(3) != axis_and_sign(end)[0]
        core[sideways] = np.maximum(core, section + _INSET * padding)[sideways]
    return core.tolist()
