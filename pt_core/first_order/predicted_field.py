"""The field of a predicted mode: a sum of undeformed modes, continued into the region that has changed."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import factorial

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.deform.copies import on_own_copy
from geometry.scene.scene import Scene
from geometry.shapes.shape import Shape
from pt_core.first_order.deformation import shift_at
from pt_core.first_order.field_correction import FieldCorrection
from pt_core.method import ShiftFunction
from qnm_fem.bloch.condition import is_standing
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fields.solved_field import solved
from qnm_fem.materials.model import Material
from qnm_fem.modes.mode import Field, Mode
from qnm_fem.problem.resonator import Resonator

log = logging.getLogger("qnm_fem")
_STEP = 1e-7  # of a finite difference, over the body's size: about the root of rounding
_PROJECTIONS = 3  # a choice; one would do if the level were the true distance
_BESIDE = 1e-6  # of the scene's size; chosen well above rounding and below any feature


def _feet(shape: Shape, points: RealArray) -> tuple[RealArray, RealArray]:
    """The nearest points of a shape's surface, and the normals there."""
    steps, feet = _STEP * min(shape.half_size) * np.eye(3), points
    slope = np.stack([shape.level(points + step) - shape.level(points - step) for step in steps], axis=1)
    normals = slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-300)
    for _ in range(_PROJECTIONS):
        feet = feet - shape.level(feet)[:, None] * normals
    return feet, normals


def _crossed(
    scene: Scene, target: Resonator | ShiftFunction, points: RealArray
) -> tuple[IntArray, RealArray, RealArray]:
    """The points that an interface has passed over, with their feet on its old place, and its normals."""
    feet, normals = points.copy(), np.zeros_like(points)
    old, bodies = scene.region_at(points), len(scene.shapes)
    if isinstance(target, Resonator):
        new = target.scene.region_at(points)
        for index, height in enumerate(scene.interfaces):
            passed = (np.minimum(old, new) == bodies + index) & (old != new)
            feet[passed, 2], normals[passed, 2] = height, 1
    for index, shape in enumerate(scene.shapes):
        own = on_own_copy(scene, index, points)
        if isinstance(target, Resonator):
            passed = (old == index) != (new == index)
            passed &= (shape.level(own) < 0) != (target.scene.shapes[index].level(own) < 0)
        else:
            foot, normal = _feet(shape, own)
            level = ((own - foot) * normal).sum(axis=1)
            passed = (level < 0) != (level < shift_at(target, foot, normal))
        if passed.any():
            feet[passed], normals[passed] = _feet(shape, own[passed])
            feet[passed] += (points - own)[passed]
    which = np.flatnonzero(normals.any(axis=1))
    return which, feet[which], normals[which]


@dataclass(frozen=True, eq=False)
class PerturbedField:
    """Σ α_n E_n + Σ β_n E_n*, and its correction.

    Where the medium has changed, it is the Taylor series from the side that grew.
    """

    basis: Sequence[Mode]
    coefficients: ComplexArray
    """α and β, shape (2, modes)."""
    target: Resonator | ShiftFunction
    left: ComplexArray | None = None
    """The same for the adjoint, where that is another field."""
    correction: FieldCorrection | None = None
    """What makes it right to first order. It is solved for when the field is first asked for."""
    caveat: str = ""
    """Logged at that time, if there can be no correction."""
    turns: int = 0
    """How often the partner was taken of the field that `correction` describes. Twice may change the sign."""

    @property
    def resonator(self) -> Resonator:
        return self.target if isinstance(self.target, Resonator) else self.basis[0].resonator

    def adjoint(self) -> "PerturbedField":
        return self._adjoint

    @cached_property
    def _adjoint(self) -> "PerturbedField":
        if self.left is None:
            return self
        target = self.target
        if isinstance(target, Resonator):
            target = target.described_by(target.description.with_materials(Material.with_bias_reversed))
        basis, correction = [x.adjoint() for x in self.basis], self.correction and self.correction.adjoint()
        return replace(
            self,
            basis=basis,
            coefficients=self.left,
            target=target,
            left=self.coefficients,
            correction=correction,
        )

    def electric(self, points: RealArray) -> ComplexArray:
        return self._field("field", points)

    def magnetic(self, points: RealArray) -> ComplexArray:
        return self._field("curl", points)

    def partner(self) -> "PerturbedField":
        basis = [mode.partner() if mode.symmetry.partner else mode for mode in self.basis]
        return replace(self, basis=basis, turns=self.turns + 1)

    @cached_property
    def _terms(self) -> tuple[ComplexArray, list[tuple[complex, Field]]]:
        """α and β, and any further fields with their weights."""
        if self.correction is None:
            if self.caveat:
                log.warning(self.caveat)
            return self.coefficients, []
        own, driven = self.correction.solved()
        for _ in range(self.turns):
            driven = [(x, field.partner()) for x, field in driven]
        # The driven fields hold the twins.
        return np.array([own, 0 * own]), driven

    def _field(self, quantity: Quantity, points: RealArray) -> ComplexArray:
        scene = self.basis[0].resonator.scene
        which, feet, normals = _crossed(scene, self.target, points)
        depth = ((points[which] - feet) * normals).sum(axis=1)
        moved = np.where(depth < 0, -1, 1)[:, None] * normals
        regions = scene.region_at(feet - _BESIDE * scene.size * moved)

        def continued(field: Field) -> ComplexArray:
            values = (field.electric if quantity == "field" else field.magnetic)(points)
            if len(which):
                terms = solved(field).trace(quantity, feet, normals, regions)
                powers = np.arange(len(terms))[:, None]
                values[which] = np.einsum("jn,jnx->nx", depth**powers / factorial(powers), terms)
            return values

        coefficients, driven = self._terms
        total = sum((weight * continued(field) for weight, field in driven), np.zeros(points.shape, complex))
        for index in np.flatnonzero(coefficients.any(axis=0)).tolist():
            mode, (alpha, beta) = self.basis[index], coefficients[:, index]
            values = continued(mode.fields)
            # A twin lies at −k, so the one that is wanted here is that of the adjoint.
            of_twin = values if not beta or is_standing(mode.bloch) else continued(mode.adjoint().fields)
            total += alpha * values + beta * of_twin.conj()
        return total
