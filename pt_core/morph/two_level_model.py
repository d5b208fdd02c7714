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
from geometry.shapes.placed import free_forms
from pt_core.first_order.coupled_modes import normalised
from pt_core.method import GROWTH_ROUNDING
from pt_core.morph.continuation import Lost, Pairs
from pt_core.morph.moving_mesh import MovingMesh
from pt_core.morph.operator_change import gauge, moved
from pt_core.morph.reduced_basis import Reduced
from pt_core.morph.shape_family import Family
from pt_core.morph.two_sides import left_vectors
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.eigen.wall_error import impedance_errors
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import SymmetryClass, exchanged
from qnm_fem.fields.fem_field import FemField, balancing_factors
from qnm_fem.materials.model import Material
from qnm_fem.modes.mode import Mode
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.problem.bloch_parameter import BlochLattice, without_bloch
from qnm_fem.problem.closed_cavity import has_infinite_q
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.estimate import LOSS_TOLERANCE, share_after
from qnm_fem.refinement.levels import Level
from qnm_fem.refinement.local_error import Residuals
from qnm_fem.refinement.loop import ClassRefinement, refine

log = logging.getLogger("qnm_fem")
_SPARE = 0.8
"""The share of the tolerance that the tested places may use. Others between them may be a little worse."""
_TESTED_PLACES = 40
_BASIS_SHARE = 0.2
"""Of the tolerance, for the first level's basis. Each later level's is ten times as accurate."""
_LEAST_LOSS = 1.0
"""Over the tolerance times |ω|. A choice: a smaller loss of a mode that may be bound need not hold 1%."""


class Prediction(NamedTuple):
    pairs: Pairs
    errors: RealArray
    """Relative to |ω|."""
    loss_errors: RealArray
    """Relative to Im ω."""
    unseen_losses: RealArray
    """Where a mode may be bound and its loss is lost in its error: the most that −Im ω may be. Or else 0."""

    def least_q(self, index: int) -> float | None:
        most = self.unseen_losses[index]
        return float(self.pairs.energies[index].real / (2 * most)) if most else None

    def excess(self, tolerance: float) -> float:
        """At most 1 where the tolerance holds."""
        return max(self.errors.max() / tolerance, self.loss_errors.max() / LOSS_TOLERANCE)


class _ClassModel(ClassRefinement):
    """Is refined until two levels agree all over the box."""

    def __init__(self, moving: MovingMesh, group: SymmetryClass) -> None:
        super().__init__(moving.plan, group.formulation, moving.backend, moving.levels)
        self.moving, self.group = moving, group
        self.models: list[Reduced] = []
        self.share, self.at_rest = 1.0, np.inf
        self._energies: ComplexArray | None = None
        self._changes: list[float] = []

    def solve(self, level: Level, space: Space) -> bool:
        moving = self.moving
        if not moving.can_move(level):
            return False
        found = moving.find(self.group, space, self._energies)
        self._energies, self._residuals = found.energies, found.residuals
        if not len(found.energies):
            return False
        accuracy = max(_BASIS_SHARE * moving.request.tolerance * 0.1**self.solved, 1e-14)
        fine = Reduced(moving, level, found, accuracy)
        if self.models:
            # Neither the error of the surfaces' polynomials nor all that of the PML shows between levels.
            fine.error += Eigenpairs.of(*found).unseen_errors.max()
        self.models = [*self.models[-1:], fine]
        sizes = level.order, space.size, len(found.energies), fine.vectors.shape[1]
        log.info("morph %s: order %d, %d unknowns, %d modes in %d vectors", self.formulation.symmetry, *sizes)
        return True

    def residuals(self, rich: Space) -> Residuals:
        return self._residuals

    def excess(self) -> float:
        places, family = self.models[-1].places, self.moving.family
        tested = places[:: 1 + len(places) // _TESTED_PLACES]
        compared = [self._compared(s, family.resonator(s).materials) for s in tested]
        self._changes.append(max(np.abs(moves / pairs.energies).max() for pairs, moves in compared))
        self.share = share_after(self._changes, self.plan.least_share)
        excesses = [self._prediction(*each).excess(self.moving.request.tolerance) for each in compared]
        self.at_rest = excesses[0]
        return max(excesses) / _SPARE

    def _compared(self, s: RealArray, materials: Sequence[Material]) -> tuple[Pairs, ComplexArray]:
        """The finer level's modes, and their changes from the coarser one's."""
        coarse, fine = (model.solve(s, materials) for model in self.models)
        moves = fine.energies[:, None] - coarse.energies
        return fine, moves[linear_sum_assignment(abs(moves))]

    def _prediction(self, pairs: Pairs, moves: ComplexArray) -> Prediction:
        left, losses = self.share * moves, np.maximum(-pairs.energies.imag, 1e-300)
        errors = abs(left / pairs.energies) + self.models[1].error + 1e-12
        if has_infinite_q(self.plan.resonator):
            losses = np.where(losses > GROWTH_ROUNDING * abs(pairs.energies), losses, np.inf)
        unseen = np.zeros(len(errors))
        if self.plan.resonator.lattice or self.plan.request.ky:
            # No refinement makes the loss of a bound state right to 1%.
            floor = _LEAST_LOSS * self.moving.request.tolerance * abs(pairs.energies)
            most = losses + abs(left.imag) + self.models[1].error * abs(pairs.energies)
            is_bound = (losses < floor) & (abs(left.imag) > LOSS_TOLERANCE * losses)
            losses, unseen = np.maximum(losses, floor), np.where(is_bound, most, 0)
        return Prediction(pairs, errors, abs(left.imag) / losses, unseen)

    def predict(self, s: RealArray, materials: Sequence[Material]) -> Prediction:
        return self._prediction(*self._compared(s, materials))


class _MovedSpace:
    """The space and the normalised vectors of one class at one s, worked out for the first field."""

    def __init__(
        self, model: Reduced, family: Family, s: RealArray, resonator: Resonator, pairs: Pairs
    ) -> None:
        self.model, self.family, self.s, self.resonator, self.pairs = model, family, s, resonator, pairs

    @cached_property
    def space(self) -> Space:
        space, drift = self.model.space, self.family.drift(self.resonator)
        old = space.mesh.domain
        domain = replace(old, center=tuple((old.center + drift).tolist()))
        motion = self.model.move(self.s) + np.subtract(domain.coordinates.origin, old.coordinates.origin)
        mesh = moved(space, motion, self.resonator.lattice).mesh
        mesh = replace(mesh, domain=replace(mesh.domain, center=domain.center))
        return space.changed(mesh=mesh, bloch=self.bloch if any(self.bloch) else ())

    @property
    def bloch(self) -> tuple[float, ...]:
        lattice = self.family.resonator(self.s).lattice
        return lattice.bloch if isinstance(lattice, BlochLattice) else ()

    @cached_property
    def sides(self) -> tuple[ComplexArray, ComplexArray | None]:
        """The vectors, and the left ones if they differ."""
        model, (energies, vectors) = self.model, self.pairs
        if not model.is_two_sided:
            return self._vectors(), None
        left = left_vectors(model.problem(self.s, self.resonator.materials), self.pairs)
        left = model.vectors.conj() @ left * (-energies * self.resonator.wavenumber_per_ev**2)
        right = model.vectors @ vectors
        if (factors := gauge(model.space, self.family.wavevector_change(self.s))) is not None:
            right, left = right * factors[:, None], left / factors[:, None]
        points = probe_points(self.resonator.scene)
        fields = (FemField(self.space, x, w, self.resonator) for w, x in zip(energies, right.T, strict=True))
        samples = np.stack([field.in_mesh("field", points) for field in fields], axis=-1)
        balance = balancing_factors(self.space, self.resonator, right, left, samples)
        return right * balance, left / balance

    def _vectors(self) -> ComplexArray:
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
        return source.sides[0][:, index]

    @cached_property
    def left(self) -> ComplexArray | None:  # type: ignore[override]
        source, index, _ = self.__dict__["_source"]
        return source.sides[1][:, index] if source.model.is_two_sided else None

    def adjoint(self) -> FemField:
        if not self.is_two_sided:
            return self
        parts = self.space, self.vector, self.energy_ev, self.resonator, self.turned
        return FemField(*parts, left=self.left).adjoint()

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
        free_form = any(map(free_forms, self.family.base.scene.shapes))
        self.floor = max(mode.error_estimate or 0 for mode in moving.modes) if free_form else 0.0
        """The error of the shapes themselves, which only the estimates of a full solve hold."""
        self.floor += max(impedance_errors(moving.modes))
        classes = [_ClassModel(moving, group) for group in moving.classes()]
        with one_blas_thread():
            refine(classes)
        self.classes = [each for each in classes if each.models]
        self.unknowns = max((x.models[-1].space.size for x in self.classes), default=0)
        have = sum(len(x.models[0].groups[0].energies) * (1 + len(x.group.copies)) for x in self.classes)
        if have < len(moving.followed):
            raise Lost('Not all modes are found again on the mesh that is to move. Use "full-wave".')

    def predict(self, s: RealArray, resonator: Resonator) -> tuple[list[Mode], float]:
        """The modes at s, and by what factor the worst misses the tolerance."""
        modes, excess, resonator = [], 0.0, without_bloch(resonator)
        # A mode is about as sensitive to its body's size as a wavelength is.
        misfit = self.floor + 2 * self.misfit * bool(s.any())
        for each in self.classes:
            prediction = each.predict(s, resonator.materials)
            prediction.errors[:] += misfit
            excess = max(excess, prediction.excess(self.tolerance))
            source = _MovedSpace(each.models[1], self.family, s, resonator, prediction.pairs)
            values = list(zip(prediction.pairs.energies.tolist(), prediction.errors.tolist(), strict=True))
            for axes, symmetry in zip((None, *each.group.copies), each.group.symmetries, strict=True):
                for i, (energy, error) in enumerate(values):
                    field = MorphedField(source, i, axes, energy, resonator)
                    others: Any = {"bloch": source.bloch, "q_at_least": prediction.least_q(i)}
                    modes.append(Mode.of(energy, symmetry, error, resonator, field, **others))
        return modes, excess

    @property
    def is_strained(self) -> bool:
        """Whether the motion, rather than the modes themselves, keeps the model from the tolerance."""
        return self.misfit > 0.1 * self.tolerance or any(not x.holds and x.at_rest <= 1 for x in self.classes)
