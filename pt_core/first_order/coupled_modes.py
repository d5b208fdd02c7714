"""The coupled problem H0 α = ω (1 + H) α of Eq. (2a), with each of the matrices H."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from pt_core.first_order import matrices as coupling
from pt_core.first_order import trust
from pt_core.first_order.deformation import Deformation, check_same_parts, deformation
from pt_core.first_order.field_correction import FieldCorrection, obstacle
from pt_core.first_order.next_order import MissingTerms, is_cheap
from pt_core.first_order.predicted_field import PerturbedField
from pt_core.first_order.term_sizes import Sizes, TermSizes
from pt_core.method import Method, Prediction, Target
from pt_core.surface_green.mode_sum import degenerate
from pt_core.surface_green.shared_sums import SharedSums
from qnm_fem.bloch.condition import is_standing
from qnm_fem.fem.walls import Walls
from qnm_fem.modes.mode import Field, Mode, ModeSet
from qnm_fem.modes.multiplets import groups
from qnm_fem.modes.tracking import MULTIPLET_WIDTH
from qnm_fem.problem.bloch_parameter import without_bloch
from qnm_fem.problem.request import whole
from qnm_fem.problem.resonator import Resonator
from qnm_fem.surface.sampler import sampler_for
from qnm_fem.surface.surface_modes import SurfaceModes, with_partners
from qnm_fem.surface.wall_fields import refuse_walls

_ROUNDING = 1e-9  # of an eigenvalue, relative to it
_UNCOUPLED = 1e-10  # a smaller share of the largest entry of H is taken for rounding
_SAFETY = 1.25
"""On the second-order terms, as an estimate of the first order's error. A choice."""
_LARGE_COUPLING = 0.5
"""Warn from this |H[n, n]| on. A choice: half way to where 1 + H may be singular."""


def are_partners(modes: Sequence[Mode]) -> BoolArray:
    """Which of `with_partners`' modes are the second of a pair."""
    second: list[bool] = []
    for index, mode in enumerate(modes):
        second.append(
            bool(index and mode.degeneracy > 1 and modes[index - 1].degeneracy > 1 and not second[-1])
        )
    return np.array(second, dtype=bool)


def symmetry_classes(change: Deformation) -> IntArray:
    """For the sampled modes, the classes that a change keeps apart. −1 for partners that it leaves alike."""
    modes = change.sampler.modes
    keys = [change.kept(mode.symmetry) for mode in modes]
    repeats = are_partners(modes) & [key.partner is not None for key in keys]
    return np.where(repeats, -1, [keys.index(key) for key in keys])


def classes_with_twins(change: Deformation, sources: IntArray) -> IntArray:
    """The same for the modes, then their twins. The twin of a mode that circulates is of the order −m."""
    classes, keys = symmetry_classes(change), [change.kept(x.symmetry) for x in change.sampler.modes]
    of_twins = [
        own if key.twin == key else keys.index(key.twin) if key.twin in keys else -1
        for key, own in zip(keys, classes, strict=True)
    ]
    return np.concatenate([classes, np.array(of_twins)[sources[len(keys) :]]])


def multiplets_in(change: Deformation) -> list[IntArray]:
    """The groups of sampled modes that are too close for a series, and that the change may mix."""
    energies = np.array([mode.energy_ev for mode in change.sampler.modes])
    classes = symmetry_classes(change)
    linked = degenerate(energies, energies) & (classes[:, None] == classes)
    return [each for each in groups(linked) if classes[each[0]] >= 0]


def mixture_of(field: Field) -> trust.Mixture:
    """Of the field of a predicted mode, without the twins."""
    assert isinstance(field, PerturbedField)
    return trust.Mixture(field.coefficients[0], (field.coefficients if field.left is None else field.left)[0])


def normalised(energies: ComplexArray, vectors: ComplexArray, metric: ComplexArray) -> ComplexArray:
    """Eigenvectors with αᵀ metric α = 1, orthogonal like that within a multiplet, of repeatable sign."""
    vectors = vectors.copy()
    for i, energy in enumerate(energies):
        for j in np.flatnonzero(np.abs(energies[:i] - energy) < _ROUNDING * abs(energy)):
            vectors[:, i] -= (vectors[:, j] @ metric @ vectors[:, i]) * vectors[:, j]
        vectors[:, i] /= np.sqrt(vectors[:, i] @ metric @ vectors[:, i] + 1e-30)
        vectors[:, i] *= 1 if vectors[np.abs(vectors[:, i]).argmax(), i].real >= 0 else -1
    return vectors


def biorthogonal(vectors: ComplexArray, metric: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """All eigenvectors α, and left ones β of the same length with βᵀ metric α = 1."""
    left = np.linalg.inv(metric @ vectors).T
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))]
    factors = (
        np.sqrt(np.linalg.norm(left, axis=0) / np.linalg.norm(vectors, axis=0)) * np.abs(largest) / largest
    )
    return vectors * factors, left / factors


class SurfaceMethod(Method):
    """A theory that sees only surface samples of the modes, their partners and their twins (−ω*, E*)."""

    derivatives = 0
    takes_walls = False
    corrects_fields = False

    def __init__(self, modes: ModeSet) -> None:
        super().__init__(modes)
        self.sampler = sampler_for(with_partners(modes))
        self._check_walls(self.resonator, self.sampler.walls)
        self._with_twins: dict[int, SurfaceModes] = {}
        self._term_sizes: dict[int, TermSizes] = {}
        self._is_at_angle = bool(modes.request.angle)
        self._is_travelling = not is_standing(modes[0].bloch)
        is_biased = any(material.is_gyrotropic for material in self.resonator.materials)
        # Twins at the modes' own k come from modes at −k with the same bias, which are not known then.
        self._has_twins = not (self._is_at_angle or (self._is_travelling and is_biased))
        paired = [i for i, mode in enumerate(self.sampler.modes) if mode.energy_ev.real and self._has_twins]
        self.sources = np.array([*range(len(self.sampler.modes)), *paired])
        """For each entry of `samples`, the mode that it is or is the twin of."""

    @classmethod
    def check(cls, base: Resonator, target: Resonator) -> None:
        check_same_parts(base, target)
        cls._check_walls(base, ())

    @classmethod
    def _check_walls(cls, resonator: Resonator, walls: Walls) -> None:
        if not cls.takes_walls:
            reason = 'Its formula needs the field on both sides of a surface. Use "first-order" or "morph".'
            refuse_walls(f'"{cls.name}"', reason, resonator, walls)

    def deformation(self, target: Target, azimuths: int | None = None) -> Deformation:
        if isinstance(resolved := self.resolved(target), Resonator):
            check_same_parts(self.resonator, resolved)
            resolved = without_bloch(resolved)
        return deformation(self.sampler, resolved, azimuths)

    def samples(self, change: Deformation) -> SurfaceModes:
        """The basis at the points of `change.h`: `sampler.modes`, then their twins."""
        if (key := id(change.surface)) not in self._with_twins:
            own = change.samples(self.derivatives)
            self._with_twins[key] = own.with_twins(self._is_travelling) if self._has_twins else own
        return self._with_twins[key]

    def couplings(self, change: Deformation, matrix: ComplexArray) -> ComplexArray:
        """At a fixed angle, modes of different ω have different k, and so H joins only those of one ω."""
        if not self._is_at_angle:
            return matrix
        energies = self.samples(change).energies_ev
        return np.asarray(matrix * (np.abs(energies[:, None] / energies - 1) < MULTIPLET_WIDTH))

    def superposition(
        self, change: Deformation, energy: complex, vector: ComplexArray, left: ComplexArray | None = None
    ) -> Mode:
        """The predicted mode with these coefficients, in the order of `samples`, and its adjoint's."""
        basis = self.sampler.modes

        def by_mode(values: ComplexArray) -> ComplexArray:
            coefficients = np.zeros((2, len(basis)), dtype=complex)
            coefficients[(np.arange(len(values)) >= len(basis)).astype(int), self.sources] = values
            return coefficients

        main = basis[np.abs(vector[: len(basis)]).argmax()]
        fields = PerturbedField(
            basis, by_mode(vector), change.target, None if left is None else by_mode(left)
        )
        if self.corrects_fields:
            fields = self._corrected(fields, change)
        bloch = tuple(x * energy / main.energy_ev for x in main.bloch) if self._is_at_angle else main.bloch
        return Mode.of(
            complex(energy), change.kept(main.symmetry), None, change.resonator, fields, bloch=bloch
        )

    def _corrected(self, fields: PerturbedField, change: Deformation) -> PerturbedField:
        if where := obstacle(self.sampler, self._is_at_angle):
            caveat = (
                f"The fields and mode volumes that {self.name} predicts {where} lack the modes that were not "
                'given, so their error is of first order in the change. Use "morph" or "full-wave" for them.'
            )
            return replace(fields, caveat=caveat)
        return replace(
            fields, correction=FieldCorrection(change, *mixture_of(fields), self.modes.request.backend)
        )

    def term_sizes(self, change: Deformation) -> Sizes:
        if (key := id(change.surface)) not in self._term_sizes:
            self._term_sizes[key] = TermSizes(change, self.modes.request)
        return self._term_sizes[key](change)

    def judged(
        self, change: Deformation, modes: list[Mode], warnings: list[str], estimate: str
    ) -> Prediction:
        """Modes that have their errors as a set, which warns where those are large."""
        starts = [self.sampler.modes[mixture_of(mode.fields).main] for mode in modes]
        doubts = trust.doubts(self.name, modes, starts, self.modes.request.tolerance)
        return replace(self.prediction(change.resonator, modes, [*warnings, *doubts]), estimate=estimate)


class CoupledModes(SurfaceMethod):
    """Solves Eq. (2a)."""

    @abstractmethod
    def formula(self, modes: SurfaceModes, h: RealArray) -> ComplexArray: ...

    def matrix(self, target: Target) -> ComplexArray:
        """H, in the order of `samples`."""
        return self._matrix(self.deformation(target))

    def _matrix(self, change: Deformation) -> ComplexArray:
        return self.couplings(change, self.formula(self.samples(change), change.h))

    def modes_of(self, target: Target) -> Prediction:
        change = self.deformation(target)
        matrix, warnings = self._matrix(change), list(change.warnings)
        if (largest := np.abs(matrix.diagonal()).max()) > _LARGE_COUPLING:
            warnings.append(f'The change is far from small: H reaches {largest:.2g}. Use "morph".')
        return self._result(change, matrix, list(self._solve(change, matrix)), warnings)

    def _result(
        self, change: Deformation, matrix: ComplexArray, modes: list[Mode], warnings: list[str]
    ) -> Prediction:
        return self.prediction(change.resonator, modes, warnings)

    def _solve(self, change: Deformation, matrix: ComplexArray) -> Iterator[Mode]:
        energies = self.samples(change).energies_ev
        classes = classes_with_twins(change, self.sources)
        if change.keeps_m:
            blocks = [np.flatnonzero(classes == each) for each in set(classes) - {-1}]
        else:
            # Apart, the blocks keep their symmetry even where they share a frequency.
            linked = (np.abs(matrix) > _UNCOUPLED * np.abs(matrix).max()) & (classes[:, None] == classes)
            blocks = [block for block in groups(linked) if classes[block[0]] >= 0]
        for block in blocks:
            metric = np.eye(len(block)) + matrix[np.ix_(block, block)]
            values, vectors = np.linalg.eig(np.linalg.solve(metric, np.diag(energies[block])))
            keep = values.real > _ROUNDING * np.abs(values)
            if self.sampler.is_two_sided:
                sides = [x[:, keep] for x in biorthogonal(vectors, metric)]
            else:
                sides = [normalised(values[keep], vectors[:, keep], metric)]
            for value, *own in zip(values[keep], *(x.T for x in sides), strict=True):
                coefficients = np.zeros((len(own), len(energies)), dtype=complex)
                coefficients[:, block] = own
                yield self.superposition(change, value, *coefficients)


class FirstOrder(CoupledModes):
    """Eq. (2). Its error falls as h², and each predicted mode has an estimate of it.

    Where they are cheap, the estimate is the second-order terms themselves. They take two factorisations
    for each multiplet, which later shapes share. Elsewhere, or without `next_order`, it is their rough size.
    """

    name = "first-order"
    takes_walls = corrects_fields = True
    formula = staticmethod(coupling.coupling)

    def __init__(self, modes: ModeSet, next_order: bool = True) -> None:
        super().__init__(modes)
        self.next_order = next_order
        self._sums: dict[int, SharedSums] = {}

    def _missing_terms(self, change: Deformation, matrix: ComplexArray) -> MissingTerms:
        if (key := id(change.surface)) not in self._sums:
            self._sums[key] = SharedSums(change, self.modes.request.backend, is_estimate=True)
        energies = self.samples(change).energies_ev
        return MissingTerms.of(self._sums[key], multiplets_in(change), change.h, matrix, energies)

    def _result(
        self, change: Deformation, matrix: ComplexArray, modes: list[Mode], warnings: list[str]
    ) -> Prediction:
        sizes, estimated = self.term_sizes(change), []
        missing = self._missing_terms(change, matrix) if self.next_order and is_cheap(change) else None
        own = matrix[: len(self.sampler.modes), : len(self.sampler.modes)]
        for mode in modes:
            mixture = mixture_of(mode.fields)
            if missing is None:
                unsolved = mixture.mean(*(sizes.lacks_orders * x for x in sizes.first))
                error = trust.rough_second_order(sizes, mixture).plus(unsolved)
            else:
                second = missing.error(mode.energy_ev, mixture)
                first = trust.Error.of(mode.energy_ev * (mixture.left @ own @ mixture.right), mode.energy_ev)
                error = trust.third_order(sizes, mixture, first, second)
                error = error.plus(second, _SAFETY)
            estimated.append(trust.with_errors(mode, self.sampler.modes, sizes, mixture, error))
        return self.judged(change, estimated, warnings, trust.ROUGH if missing is None else trust.COMPUTED)

    def shifts(self, target: Target) -> ComplexArray:
        """Eq. (3) for each of the modes, in eV. It leaves out all coupling, even within a multiplet."""
        change = self.deformation(target)
        shifts = coupling.single_mode_shifts(change.samples(), change.h)
        return shifts[~are_partners(self.sampler.modes)]


class HigherOrder(CoupledModes):
    """Eq. (2a) with every term of Eq. (1b) up to h^order. It needs a large basis to gain from them."""

    name = "higher-order"

    def __init__(self, modes: ModeSet, order: int = 2) -> None:
        super().__init__(modes)
        self.derivatives = whole("order", order, 1, 40) - 1
        self.route = f"surface terms, to order {order}"

    def formula(self, modes: SurfaceModes, h: RealArray) -> ComplexArray:
        return coupling.coupling_to_order(modes, h, self.derivatives + 1)


class ResonantStates(CoupledModes):
    """For comparison only: its slope is wrong wherever E has a normal part."""

    name = "resonant-state"
    formula = staticmethod(coupling.resonant_state_coupling)


class NormalModes(CoupledModes):
    """For comparison only: its slope is wrong unless Q is high."""

    name = "normal-mode"
    formula = staticmethod(coupling.normal_mode_coupling)
