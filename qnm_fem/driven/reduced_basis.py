"""Solve one space at all frequencies from a few factorisations.

Their solutions and corrections span a small real basis. The operator projected on it has the QNMs that the
source excites as its poles, and a few numerical modes that stand in for all the rest.
"""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.simplex.reference_cell import determinant
from qnm_fem.driven.direct import RitzPair, Solution, factored
from qnm_fem.driven.small_system import SmallSystem, solve_combined
from qnm_fem.driven.source import Allowance, Drive
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fields.fem_field import FemField
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.resonator import Resonator
from qnm_fem.solvers.backend import Backend, Step
from qnm_fem.solvers.reduced_basis import ReducedBasis
from qnm_fem.solvers.small_eigenproblem import Pairs, ProjectedEigenproblem

log = logging.getLogger("qnm_fem")
_FIELD_CHANGE = 3e-3
"""Far from its line a mode adds 1/Q to the spectrum, but 1/√Q to the field. So the field shows what lacks."""
_LARGEST_FIELD_CHANGE = 0.05
_WEYL = {2: 4 * np.pi, 3: 18 * np.pi**2}
"""By dimension d: about (nk)^d · d! · volume over this many modes lie below k (Weyl's law)."""

# The numbers below are choices. They set the cost, since the change between two bases checks the outcome.
_MAX_ROUNDS = 30
"""Of factorisations in one band."""
_MODES_IN_A_BAND = 25
_WIDEST_BAND = 4.0
"""The ratio of its ends."""
_TRIAL_ENERGIES = 32
"""At so many of a band's energies two bases are compared, before all are."""
_SOLVES_PER_FACTORISATION = {2: 5, 3: 10}
"""By the mesh's dimension: in 3D a factorisation costs many more solves."""
_SHARE_OF_ALLOWANCE = 0.2
"""What the basis may use of the allowed error. The rest is for the mesh."""

# So are these, which say where poles are sought, and which are kept.
_BEYOND_THE_BAND = 1.15
_FEWEST_ENERGIES, _WIDENING = 12, 1.002
"""So many energies, over a range wider by this factor, show where the nearest poles lie."""
_DISC_SPACING, _DISC_RADIUS, _DISC_LOSS = 0.3, 0.33, 0.08
"""Relative to Re ω of a disc's centre, which lies below the real axis. Neighbours overlap by half or more."""
_MOST_LOSS, _LEAST_LOSS = 0.5, -1e-6
"""−Im ω / Re ω: from Q = 1 to no loss at all, give or take rounding."""
_SAME_POLE = 1e-8
_SETTLED_POLE = 2e-3
"""How far a pole may have moved, relative to it, since the basis before."""
_ERRORS_APART, _ROUNDING = 3, 1e-9
"""The poles of two bands are one if they are closer than so many times their errors, plus rounding."""
_LEVEL_MOVE = (3e-4, 0.02)
"""A QNM moves between levels by less than half of |Im ω|, kept within these shares of |ω|."""


class Projection:
    """The operator and the loads on a growing basis, which is real to keep them passive."""

    def __init__(self, operator: Operator, drive: Drive, energies: RealArray) -> None:
        self.operator, self.drive, self.energies = operator, drive, energies
        self.basis = ReducedBasis(operator, real=True)
        self.shifts: list[int] = []
        self.factors = operator.coefficients.factors(energies)
        self.loads = np.empty((0, drive.loads.shape[1]), dtype=complex)

    def __len__(self) -> int:
        return len(self.basis)

    @property
    def vectors(self) -> Any:
        """Those to which the coefficients of `solve` belong."""
        return self.basis.vectors

    def expanded(self, coefficients: ComplexArray) -> ComplexArray:
        return self.basis.expanded(coefficients)

    def change(self, old: ComplexArray, new: ComplexArray, which: IntArray) -> RealArray:
        """The relative change of the field between two results of `solve`."""
        return np.linalg.norm(new - old, axis=(1, 2)) / (np.linalg.norm(new, axis=(1, 2)) + 1e-300)

    def poles(self, before: int, low: float, high: float) -> list[RitzPair]:
        """The eigenpairs in a range that the first `before` vectors have already."""
        return [
            pole._replace(strengths=self._strengths(pole)) for pole in _poles(self.basis, before, low, high)
        ]

    def _strengths(self, pole: RitzPair) -> ComplexArray:
        """uᵀ b / uᵀ T′ u, where the norm has made uᵀ T′ u = −ω / c²."""
        loads = self.drive.mix @ (pole.vector @ self.drive.loads)
        return -loads / (pole.energy * self.operator.wavenumber_per_ev**2)

    def first_shift(self, trial: IntArray) -> int:
        return trial[len(trial) // 2]

    def enrich(self, solve: Step, shift: int, trial: IntArray) -> int:
        """Add the exact solution at `shift`, and corrections at other energies from the same factors.

        Returns the size of an earlier basis, against which to judge this one.
        """
        before, steps = len(self), _SOLVES_PER_FACTORISATION[self.operator.space.mesh.dimension]
        self.shifts.append(shift)
        # Corrections beside the shift are the steps of a Krylov sequence. The last one tests the widest gap.
        near = trial[np.argsort(np.abs(self.energies[trial] - self.energies[shift]))]
        for index in dict.fromkeys([shift, *near[: steps - 1], trial[self.gaps(trial).argmax()]]):
            self._add([solve(residual) for residual in self._residuals(index)])
        if len(self) == 0:  # The bodies are made of the background, and there is no load.
            self._add([np.ones(self.operator.space.size, dtype=complex)])
        return before or len(self) // 2

    def gaps(self, which: IntArray) -> RealArray:
        """How far some energies lie from the nearest at which the operator was factored."""
        return np.abs(self.energies[which, None] - self.energies[self.shifts]).min(axis=1)

    def _add(self, vectors: list[ComplexArray]) -> None:
        before = len(self)
        self.basis.add(np.transpose(vectors))
        self.loads = np.vstack([self.loads, self.basis.tested(self.drive.loads, first=before)])

    def solve(self, which: IntArray, size: int) -> ComplexArray:
        """The coefficients (n, channels, basis) at some energies, from the first `size` vectors alone."""
        result = np.zeros((len(which), len(self.drive.channels), len(self)), dtype=complex)
        if size:
            loads = self.drive.mix[which] @ self.loads[:size].T
            result[..., :size] = solve_combined(self.factors[which], self.basis.terms[:, :size, :size], loads)
        return result

    def on(self, vectors: RealArray, which: IntArray) -> SmallSystem:
        """The problem at some energies on a given orthonormal basis, in place of one that is grown."""
        columns = np.ascontiguousarray(vectors, dtype=complex)
        terms = np.array(
            [(vectors.T @ (term @ columns).view(float)).view(complex) for term in self.operator.terms]
        )
        loads = self.drive.mix[which] @ (self.drive.loads.T @ columns)
        meter = self.drive.meter(np.ascontiguousarray(vectors), which)
        return SmallSystem(self.factors[which], terms, loads, np.ones((len(which), 1), dtype=complex), meter)

    def _residuals(self, index: int) -> ComplexArray:
        """What the present solution lacks of each channel's load, shape (channels, size)."""
        coefficients = self.solve(np.array([index]), len(self))[0]
        vectors = self.expanded(coefficients.T)
        terms = zip(self.factors[index], self.operator.terms, strict=True)
        applied = sum(factor * (term @ vectors) for factor, term in terms)
        lacking = self.drive.loads @ self.drive.mix[index].T - applied
        condition = self.operator.space.condition(self.energies[index])
        return (condition.gathered(lacking) if condition else lacking).T


def _bands(operator: Operator, energies: RealArray) -> list[IntArray]:
    """The energies, rising, in bands with so few modes that the projected matrices stay small."""
    mesh, rising = operator.space.mesh, np.argsort(energies)
    volumes = np.bincount(mesh.regions, np.abs(determinant(np.diff(mesh.vertices[mesh.cells], axis=1))))
    # Re n² leaves out a conductor, in which no wave travels although its Re n is huge.
    squares = [(x.indices(energies[rising] + 0j) ** 2).real.min() for x in operator.materials]
    index = np.sqrt(np.maximum(squares, 0))
    # By Weyl's law, the number of modes below an energy goes as the optical volume.
    optical = volumes @ np.power(index[: len(volumes)], mesh.dimension)
    count = optical * (operator.wavenumber_per_ev * energies[rising]) ** mesh.dimension
    load = count / _WEYL[mesh.dimension] / _MODES_IN_A_BAND + np.log(energies[rising]) / np.log(_WIDEST_BAND)
    bands = max(round(np.ptp(load)), 1)
    member = np.minimum((load - load[0]) / max(np.ptp(load), 1e-300) * bands, bands - 1).astype(int)
    return [rising[member == band] for band in np.unique(member)]


def solve_reduced(
    operator: Operator,
    backend: Backend,
    drive: Drive,
    energies: RealArray,
    allowed: Allowance,
    projection: type[Projection] = Projection,
    pole_excess: Callable[[RitzPair], float] | None = None,
) -> Solution:
    """In each band, factor where the last factorisation changed most, until one changes next to nothing.

    `pole_excess` is a pole's error over what is allowed, where the poles must be better than the field needs.
    """
    limit = min(_FIELD_CHANGE / drive.strength**0.5, _LARGEST_FIELD_CHANGE)
    factorizations, bases, blocks, results = 0, [], [], None
    poles: list[RitzPair] = []
    for band in _bands(operator, energies):
        model = projection(operator, drive, energies)
        trial = band[np.unique(np.linspace(0, len(band) - 1, _TRIAL_ENERGIES).round().astype(int))]
        shift = model.first_shift(trial)
        for rounds in range(1, _MAX_ROUNDS + 1):
            before = model.enrich(factored(operator, backend, energies[shift]), shift, trial)
            if not model.gaps(band).any():
                before = len(model)
            old, new = model.solve(trial, before), model.solve(trial, len(model))
            change = model.change(old, new, trial)
            if change.max() > limit and rounds < _MAX_ROUNDS:
                shift = trial[(change * model.gaps(trial)).argmax()]
                continue
            if len(band) > len(trial):
                old, new = model.solve(band, before), model.solve(band, len(model))
            basis = np.ascontiguousarray(model.vectors)
            earlier, last = np.hsplit(drive.measure(basis, np.concatenate([old, new]), np.tile(band, 2)), 2)
            results = np.zeros((2, len(last), len(energies))) if results is None else results
            results[:, :, band] = last, np.abs(last - earlier)
            relative = (results[1] / allowed(results[0])).max(axis=0)[band]
            if relative.max() <= _SHARE_OF_ALLOWANCE:
                break
            shift = band[(relative * np.sqrt(model.gaps(band))).argmax()]
        log.debug("%d vectors from %d factorisations", len(model), rounds)
        factorizations += rounds
        bases.append(basis)
        blocks.append(np.zeros((len(energies), *new.shape[1:]), dtype=complex))
        blocks[-1][band] = new
        ends = energies[band[0]] / _BEYOND_THE_BAND, energies[band[-1]] * _BEYOND_THE_BAND
        found = model.poles(before, *ends)
        for _ in range(_MAX_ROUNDS):
            own = [x for x in found if energies[band[0]] <= x.energy.real <= energies[band[-1]]]
            if pole_excess is None or not own or pole_excess(worst := max(own, key=pole_excess)) <= 1:
                break
            shift = band[np.abs(energies[band] - worst.energy).argmin()]
            if model.shifts[-2:] == [shift, shift]:
                break
            found = model.poles(
                model.enrich(factored(operator, backend, energies[shift]), shift, band), *ends
            )
            factorizations += 1
        for pole in found:
            # Neighbouring bands find the same pole. The one that it lies in knows it better.
            same = [x for x in poles if _same_pole(x, pole)]
            if all(pole.error < x.error for x in same):
                poles = [*(x for x in poles if not any(x is y for y in same)), pole]
    assert results is not None
    basis, coefficients = np.hstack(bases), np.concatenate(blocks, axis=2)
    return Solution(
        operator.space, drive.channels, results[0], results[1], factorizations, basis, coefficients, poles
    )


def _same_pole(a: RitzPair, b: RitzPair) -> bool:
    return abs(a.energy / b.energy - 1) < _ERRORS_APART * (a.error + b.error) + _ROUNDING


def pole_discs(low: float, high: float) -> list[tuple[complex, float]]:
    """The centres and radii of discs that cover a range of Re ω."""
    centres = np.geomspace(low, high, 2 * int(np.log(high / low) / _DISC_SPACING) + 3)[1::2]
    return [(centre * (1 - 1j * _DISC_LOSS), _DISC_RADIUS * centre) for centre in centres]


def is_wanted_pole(energy: complex, low: float, high: float) -> bool:
    return low <= energy.real <= high and _LEAST_LOSS < -energy.imag / energy.real < _MOST_LOSS


def _eigenpairs(problem: ProjectedEigenproblem, low: float, high: float) -> list[Pairs]:
    """Those with Q > 1 in a range of Re ω, one by one."""
    found: list[Pairs] = []
    for centre, radius in pole_discs(low, high):
        for guess in problem.guesses(centre, radius):
            if (converged := problem.newton(guess)) is None:
                continue
            energy = converged.pairs.energies[0]
            wanted = is_wanted_pole(energy, low, high)
            if wanted and all(abs(energy / other.energies[0] - 1) >= _SAME_POLE for other in found):
                found.append(converged.pairs)
    return found


def _poles(basis: ReducedBasis, before: int, low: float, high: float) -> list[RitzPair]:
    if before == 0:
        return []
    operator, earlier = basis.operator, basis.problem(before)
    found: list[tuple[complex, float, ComplexArray]] = []
    for pair in _eigenpairs(basis.problem(), low, high):
        if (old := earlier.newton(Pairs(pair.energies, pair.vectors[:before]))) is None:
            continue
        energy, vector = complex(pair.energies[0]), pair.vectors[:, 0]
        error = float(abs(old.pairs.energies[0] / energy - 1))
        if error < _SETTLED_POLE:
            norm = basis.terms @ vector @ vector @ operator.norm_factors(energy)
            found.append((energy, error, vector / np.sqrt(norm)))
    if not found:
        return []
    energies, errors, coordinates = zip(*found, strict=True)
    vectors = basis.expanded(np.transpose(coordinates))
    terms = operator.coefficients.factors(np.array(energies)).T[:, None] * basis.products(vectors)
    residuals = np.linalg.norm(terms.sum(axis=0), axis=0) / np.linalg.norm(terms, axis=1).sum(axis=0)
    return [
        RitzPair(energies[i], errors[i], float(residuals[i]), vectors[:, i].copy()) for i in range(len(found))
    ]


def settled_poles(solutions: list[Solution]) -> Iterator[tuple[RitzPair, float]]:
    """The poles that stay when the elements and the PML change, unlike numerical ones, and their errors."""
    coarse, fine = solutions
    for pole in fine.poles:
        energy = pole.energy
        move = min((abs(other.energy - energy) for other in coarse.poles), default=np.inf) / abs(energy)
        if move < np.clip(-0.5 * energy.imag / abs(energy), *_LEVEL_MOVE):
            yield pole, max(pole.error, move)


def excited_modes(solutions: list[Solution], resonator: Resonator) -> list[Mode]:
    space, modes = solutions[-1].space, []
    for pole, error in settled_poles(solutions):
        field = FemField(space, pole.vector, pole.energy, resonator)
        modes.append(
            Mode.of(pole.energy, space.formulation.symmetry, error, resonator, field, residual=pole.residual)
        )
    return modes


def with_neighbours(energies: RealArray) -> RealArray:
    """`energies`, then more around them if they are too few to show where the poles lie."""
    if len(np.unique(energies)) >= _FEWEST_ENERGIES:
        return energies
    return np.concatenate(
        [energies, np.geomspace(energies.min() / _WIDENING, energies.max() * _WIDENING, _FEWEST_ENERGIES)]
    )
