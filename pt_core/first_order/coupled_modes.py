"""The coupled problem H0 α = ω (1 + H) α of Eq. (2a), with each of the matrices H."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from pt_core.first_order import matrices as coupling
from pt_core.first_order.deformation import Deformation, check_same_parts, deformation
from pt_core.first_order.predicted_field import PerturbedField
from pt_core.method import Method, Prediction, Target
from qnm_fem.bloch.condition import is_standing
from qnm_fem.fem.walls import Walls
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.tracking import MULTIPLET_WIDTH
from qnm_fem.problem.bloch_parameter import without_bloch
from qnm_fem.problem.request import whole
from qnm_fem.problem.resonator import Resonator
from qnm_fem.surface.sampler import sampler_for
from qnm_fem.surface.surface_modes import SurfaceModes, with_partners
from qnm_fem.surface.wall_fields import refuse_walls

_ROUNDING = 1e-9  # of an eigenvalue, relative to it
_UNCOUPLED = 1e-10  # a smaller share of the largest entry of H is taken for rounding
_LARGE_COUPLING = 0.5
"""Warn from this |H[n, n]| on. A choice: half way to where 1 + H may be singular."""


def groups(linked: BoolArray) -> list[IntArray]:
    """The connected parts of a graph."""
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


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

    def __init__(self, modes: ModeSet) -> None:
        super().__init__(modes)
        self.sampler = sampler_for(with_partners(modes))
        self._check_walls(self.resonator, self.sampler.walls)
        self._with_twins: dict[int, SurfaceModes] = {}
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
        bloch = tuple(x * energy / main.energy_ev for x in main.bloch) if self._is_at_angle else main.bloch
        return Mode.of(
            complex(energy), change.kept(main.symmetry), None, change.resonator, fields, bloch=bloch
        )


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
        return self.prediction(change.resonator, list(self._solve(change, matrix)), warnings)

    def _solve(self, change: Deformation, matrix: ComplexArray) -> Iterator[Mode]:
        energies = self.samples(change).energies_ev
        classes = symmetry_classes(change)[self.sources]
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
    """Eq. (2). Its error falls as h², and it has no estimate of it."""

    name = "first-order"
    takes_walls = True
    formula = staticmethod(coupling.coupling)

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
