"""Families that lead to one target which no parameters describe, as s goes from 0 to 1."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from geometry.arrays import RealArray
from geometry.deform.mesh_motion import Motion
from geometry.deform.moving_faces import Change
from geometry.deform.surface_maps import slopes
from geometry.scene.scene import Scene
from pt_core.first_order.deformation import shift_at
from pt_core.method import ShiftFunction
from pt_core.morph.allowed_changes import as_shift, numbers_of, rebuilt, with_shapes
from pt_core.morph.shape_family import Family
from qnm_fem.models.choice import models_from
from qnm_fem.models.model import Model
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.problem.resonator import Resonator


class Blend(Family):
    """Towards a smooth shape with other faces. The nodes go there in straight lines."""

    slack = 2.0

    def __init__(self, base: Resonator, target: Resonator) -> None:
        self.base, self.target, self.low, self.high = base, target, np.zeros(1), np.ones(1)
        self._ends: dict[Motion, RealArray] = {}

    def resonator(self, s: RealArray) -> Resonator:
        """With the materials at s. No shape describes the way, so the shapes are the target's."""
        if not s.any():
            return self.base
        ends = [with_shapes(x, self.target.scene.shapes) for x in (self.base, self.target)]
        start, end = (np.array(numbers_of(x)) for x in ends)
        return rebuilt(ends[1], iter((end + (1 - s[0]) * (start - end)).tolist()))

    def change(self, s: RealArray) -> Change:
        return self.scene(self.target) if s.any() else self.base.scene

    def travel(self, s: RealArray) -> tuple[float, float, float]:
        most, outward, layers = s[0] * np.array(super().travel(s))
        return most, outward, layers

    def motion(self, motion: Motion, s: RealArray) -> RealArray:
        if motion not in self._ends:
            self._ends[motion] = motion(self.scene(self.target))
        return s[0] * self._ends[motion]

    def place(self, target: Resonator) -> RealArray | None:
        return np.ones(1) if target == self.target else None


class Shifts(Family):
    """The bodies' surfaces move by s times a function h."""

    slack = 2.0

    def __init__(self, base: Resonator, h: ShiftFunction, amplitudes: Sequence[float] = (1.0,)) -> None:
        self.base, self.h = base, h
        self.low, self.high = np.array([[min(0.0, *amplitudes)], [max(0.0, *amplitudes)]])

    def place(self, target: Resonator) -> RealArray | None:
        shape = as_shift(self.base, target)
        return np.array([shape.amplitude]) if shape is not None and shape.h == self.h else None

    def resonator(self, s: RealArray) -> Resonator:
        return self.base

    def change(self, s: RealArray) -> Change:
        return lambda points, normals: s[0] * shift_at(self.h, points, normals)

    def travel(self, s: RealArray) -> tuple[float, float, float]:
        h = s[0] * shift_at(self.h, *self.surface)
        return np.abs(h).max(), max(h.max(), 0), 0.0

    @cached_property
    def surface(self) -> tuple[RealArray, RealArray]:
        """Points and normals all over the bodies, with no symmetry of their own."""
        scene, points, normals = self.base.scene, [], []
        for shape in scene.shapes:
            feet = np.vstack(
                [
                    probe_points(Scene((shape,))),
                    shape.center + 0.999 * (shape.surface_points() - shape.center),
                ]
            )
            for _ in range(4):
                slope = slopes(shape, feet)
                slope /= np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-9)
                feet = feet - shape.level(feet)[:, None] * slope
            on = (np.abs(shape.level(feet)) < 1e-6 * scene.size) & (
                np.abs(np.linalg.norm(slopes(shape, feet), axis=1) - 1) < 1e-3
            )
            points.append(feet[on])
            normals.append(slope[on])
        return np.vstack(points), np.vstack(normals)

    def _keeps(self, matrix: RealArray) -> bool:
        (points, normals), centre = self.surface, self.base.scene.center
        h = shift_at(self.h, points, normals)
        image = shift_at(self.h, centre + (points - centre) @ matrix.T, normals @ matrix.T)
        # A point on the border between two branches of the function may fall to either side.
        return bool(np.count_nonzero(np.abs(image - h) > 1e-7 * np.abs(h).max()) <= 0.002 * len(h))

    def keeps(self, matrix: RealArray) -> bool:
        return super().keeps(matrix) and self._keeps(matrix)

    def model(self, least: Model | None) -> Model:
        models = (model for model in models_from(super().model(least)) if not model.objection(self.base))
        return next(model for model in models if model.survives(self._keeps))
