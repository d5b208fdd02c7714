"""The model on one mesh: for each symmetry class two levels, whose difference is the error estimate."""

import logging
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from geometry.arrays import ComplexArray, RealArray
from geometry.shapes.freeform import Freeform
from pt_core.first_order.coupled_modes import normalised
from pt_core.morph.continuation import Lost, Pairs
from pt_core.morph.moving_mesh import REACH, MovingMesh
from pt_core.morph.operator_change import moved
from pt_core.morph.reduced_basis import Reduced
from pt_core.morph.shape_family import Family
from qnm_fem.eigen.classify import LOSS_TOLERANCE
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.eigen.refine import class_name
from qnm_fem.fem.formulations import Cartesian
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import SymmetryClass, exchanged
from qnm_fem.fields.fem_field import FemField
from qnm_fem.materials.model import Material
from qnm_fem.modes.mode import Mode
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.problem.resonator import Resonator
from qnm_fem.solvers.memory_estimate import TooLarge

log = logging.getLogger("qnm_fem")
_MAX_LEVELS = {2: 5, 3: 3}


class Prediction(NamedTuple):
    pairs: Pairs
    errors: RealArray
    """Relative to |ω|."""
    loss_errors: RealArray
    """Relative to Im ω."""

    def excess(self, tolerance: float) -> float:
        """At most 1 where the tolerance holds."""
        return max(self.errors.max() / tolerance, self.loss_errors.max() / LOSS_TOLERANCE)


class _ClassModel:
    """Climbs the ladder until two levels agree all over the box."""

    def __init__(self, moving: MovingMesh, group: SymmetryClass) -> None:
        self.group, self.holds = group, True
        self.models: list[Reduced] = []
        request, family, revolved = moving.request, moving.family, moving.plan.dimension == 2
        # As in a full solve, a 3D level is taken to be several times better than the one before.
        self.gain = 1.0 if revolved else 0.5 if moving.plan.has_edges else 0.25
        energies, history = None, []
        for index, level in enumerate(moving.levels[: _MAX_LEVELS[moving.plan.dimension]]):
            if level.size != moving.levels[0].size and any(
                moving.distortion(level, s) > 3 * REACH for s in family.extremes()
            ):
                break
            try:
                found = moving.find(group, level, energies)
            except TooLarge:
                if index < 2:
                    raise
                break
            if not len(energies := found.energies):
                return
            accuracy = max(0.2 * request.tolerance * 0.1**index, 1e-14)
            self.models = [*self.models[-1:], fine := Reduced(moving, level, found, accuracy)]
            if index:
                # Neither the error of the surfaces' polynomials nor all that of the PML shows between levels.
                pairs = Eigenpairs.of(*found)
                fine.error += (pairs.shape_errors + pairs.drift / 10).max()
            del found
            log.info(
                "morph %s: order %d, %d unknowns, %d modes in %d vectors",
                *(
                    class_name(group.formulation),
                    level.order,
                    fine.space.size,
                    len(energies),
                    fine.vectors.shape[1],
                ),
            )
            if index:
                excesses = [
                    self.predict(s, family.resonator(s).materials).excess(request.tolerance)
                    for s in fine.places[:: 1 + len(fine.places) // 40]
                ]
                history.append(max(excesses))
                self.holds, self.at_rest = history[-1] <= 0.8, excesses[0]
                if self.holds or (len(history) > 2 and history[-1] > 0.5 * history[-3]):
                    break

    def predict(self, s: RealArray, materials: Sequence[Material]) -> Prediction:
        coarse, fine = (model.solve(s, materials) for model in self.models)
        moves = fine.energies[:, None] - coarse.energies
        moves = self.gain * moves[linear_sum_assignment(abs(moves))]
        sizes, losses = abs(fine.energies), np.maximum(-fine.energies.imag, 1e-300)
        return Prediction(fine, abs(moves) / sizes + (self.models[1].error + 1e-12), abs(moves.imag) / losses)


class _MovedSpace:
    """The space and the normalised vectors of one class at one s, worked out for the first field."""

    def __init__(
        self, model: Reduced, family: Family, s: RealArray, resonator: Resonator, pairs: Pairs
    ) -> None:
        self.model, self.family, self.s, self.resonator, self.pairs = model, family, s, resonator, pairs

    @cached_property
    def space(self) -> Space:
        space, drift = self.model.space, self.family.drift(self.resonator)
        motion = self.model.move(self.s) + (drift if space.mesh.dimension == 3 else (0, drift[2]))
        domain = replace(space.mesh.domain, center=tuple((space.mesh.domain.center + drift).tolist()))
        return space.changed(mesh=replace(moved(space, motion).mesh, domain=domain))

    @cached_property
    def vectors(self) -> ComplexArray:
        energies, vectors = self.pairs
        gram = self.model.problem(self.s, self.resonator.materials).slopes(self.pairs)
        gram /= -energies * self.resonator.wavenumber_per_ev**2
        return self.model.vectors @ (vectors @ normalised(energies, np.eye(len(gram), dtype=complex), gram))


class MorphedField(FemField):
    """A finite element field on the moved mesh."""

    def __init__(
        self, source: _MovedSpace, index: int, axes: Any, energy_ev: complex, resonator: Resonator
    ) -> None:
        self.__dict__.update(_source=(source, index, axes), energy_ev=energy_ev, resonator=resonator)

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        source, _, axes = self.__dict__["_source"]
        return exchanged(source.space, axes) if axes else source.space

    @cached_property
    def vector(self) -> ComplexArray:  # type: ignore[override]
        source, index, _ = self.__dict__["_source"]
        return source.vectors[:, index]

    def partner(self) -> FemField:
        other = copy(self)
        other.__dict__["turned"] = not self.turned
        return other


class TwoLevelModel:
    def __init__(self, moving: MovingMesh, note: str) -> None:
        """`note` goes with each of its predictions."""
        self.note = note
        self.family, self.tolerance, self.model = (
            moving.family,
            moving.request.tolerance,
            moving.request.model,
        )
        self.misfit = max((moving.misfit(s) for s in self.family.extremes()), default=0.0)
        free_form = any(isinstance(x, Freeform) for x in self.family.base.scene.shapes)
        self.floor = max(mode.error_estimate or 0 for mode in moving.modes) if free_form else 0.0
        """The error of the shapes themselves, which only the estimates of a full solve hold."""
        with one_blas_thread():
            self.classes = [x for x in (_ClassModel(moving, group) for group in moving.classes()) if x.models]
        self.unknowns = max((x.models[-1].space.size for x in self.classes), default=0)
        have = sum(len(x.models[0].groups[0].energies) * (1 + len(x.group.copies)) for x in self.classes)
        if have < sum(1 if moving.plan.dimension == 2 else mode.degeneracy for mode in moving.modes):
            raise Lost('Not all modes are found again on the mesh that is to move. Use "full-wave".')

    def predict(self, s: RealArray, resonator: Resonator) -> tuple[list[Mode], float]:
        """The modes at s, and by what factor the worst misses the tolerance."""
        modes, excess = [], 0.0
        # A mode is about as sensitive to its body's size as a wavelength is.
        misfit = self.floor + 2 * self.misfit * bool(s.any())
        for each in self.classes:
            prediction = each.predict(s, resonator.materials)
            prediction.errors[:] += misfit
            excess = max(excess, prediction.excess(self.tolerance))
            source = _MovedSpace(each.models[1], self.family, s, resonator, prediction.pairs)
            formulation: Any = each.group.formulation
            for axes in (None, *each.group.copies):
                label = (
                    Cartesian(tuple(formulation.parities[i] for i in axes)) if axes else formulation
                ).label
                for i, (energy, error) in enumerate(
                    zip(prediction.pairs.energies.tolist(), prediction.errors.tolist(), strict=True)
                ):
                    field = MorphedField(source, i, axes, energy, resonator)
                    modes.append(Mode(energy, formulation.m, error, resonator, field, label=label))
        return modes, excess

    @property
    def is_strained(self) -> bool:
        """Whether the motion, rather than the modes themselves, keeps the model from the tolerance."""
        return self.misfit > 0.1 * self.tolerance or any(not x.holds and x.at_rest <= 1 for x in self.classes)
