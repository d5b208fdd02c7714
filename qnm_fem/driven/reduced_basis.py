"""Solve one space at all frequencies from a few factorisations.

Their solutions and corrections span a small real basis. The operator projected on it has the QNMs that the
source excites as its poles, and a few numerical modes that stand in for all the rest.
"""

import logging

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.simplex.reference_cell import determinant
from qnm_fem.driven.direct import RitzPair, Solution, factored
from qnm_fem.driven.source import Allowance, Drive
from qnm_fem.fem.space import batches
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fields.fem_field import FemField
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.resonator import Resonator
from qnm_fem.solvers.backend import Backend, Step

log = logging.getLogger("qnm_fem")
_FIELD_CHANGE = 3e-3
"""Far from its line a mode adds 1/Q to the spectrum, but 1/√Q to the field. So the field shows what lacks."""
_MAX_ROUNDS = 30
_WEYL = {2: 4 * np.pi, 3: 18 * np.pi**2}
_MODES_IN_A_BAND = 25
_WIDEST_BAND = 4.0


class Projection:
    """The operator and the loads on a growing orthonormal basis, which is real to keep them passive."""

    def __init__(self, operator: Operator, drive: Drive, energies: RealArray) -> None:
        self.operator, self.drive, self.energies = operator, drive, energies
        self.shifts: list[int] = []
        self.factors = np.array([operator.factors(energy) for energy in energies])
        self.rows = np.empty((0, operator.space.size))
        self.terms = np.empty((len(operator.terms), 0, 0), dtype=complex)
        self.loads = np.empty((0, drive.loads.shape[1]), dtype=complex)

    def __len__(self) -> int:
        return len(self.rows)

    def enrich(self, solve: Step, shift: int, trial: IntArray) -> int:
        """Add the exact solution at `shift`, and corrections at other energies from the same factors.

        Returns the size of an earlier basis, against which to judge this one.
        """
        before, steps = len(self), 5 if self.operator.space.mesh.dimension == 2 else 10
        self.shifts.append(shift)
        # Corrections beside the shift are the steps of a Krylov sequence. The last one tests the widest gap.
        near = trial[np.argsort(np.abs(self.energies[trial] - self.energies[shift]))]
        for index in dict.fromkeys([shift, *near[: steps - 1], trial[self.gaps(trial).argmax()]]):
            self._add([solve(residual) for residual in self._residuals(index)])
        if len(self) == 0:  # The bodies are made of the background, and there is no load.
            self._add([np.ones(self.rows.shape[1], dtype=complex)])
        return before or len(self) // 2

    def gaps(self, which: IntArray) -> RealArray:
        """How far some energies lie from the nearest at which the operator was factored."""
        return np.abs(self.energies[which, None] - self.energies[self.shifts]).min(axis=1)

    def _add(self, vectors: list[ComplexArray]) -> None:
        old = len(self)
        for part in (part for vector in vectors for part in (vector.real, vector.imag)):
            size = np.linalg.norm(part)
            for _ in range(2):
                part = part - (self.rows @ part) @ self.rows
            if (left := np.linalg.norm(part)) > 1e-9 * size:
                self.rows = np.vstack([self.rows, part / left])
        if len(self) > old:
            new = self.rows[old:].T.astype(complex, order="C")
            columns = np.array([_times(self.rows, term @ new) for term in self.operator.terms])
            self.terms = np.pad(self.terms, [(0, 0), *[(0, len(self) - old)] * 2])
            self.terms[:, :, old:], self.terms[:, old:] = columns, columns.transpose(0, 2, 1)
            self.loads = np.vstack([self.loads, _times(self.rows[old:], self.drive.loads)])

    def solve(self, which: IntArray, size: int) -> ComplexArray:
        """The coefficients (n, channels, basis) at some energies, from the first `size` vectors alone."""
        result = np.zeros((len(which), len(self.drive.channels), len(self)), dtype=complex)
        for part in batches(np.arange(len(which)), 1_000_000 // size**2 + 1) if size else ():
            matrices = np.tensordot(self.factors[which[part]], self.terms[:, :size, :size], 1)
            loads = self.drive.mix[which[part]] @ self.loads[:size].T
            result[part, :, :size] = np.linalg.solve(matrices, loads.swapaxes(1, 2)).swapaxes(1, 2)
        return result

    def expanded(self, coefficients: ComplexArray) -> ComplexArray:
        """The vectors (size, k) with coefficients (k, basis)."""
        return _times(self.rows.T, coefficients.T)

    def _residuals(self, index: int) -> ComplexArray:
        """What the present solution lacks of each channel's load, shape (channels, size)."""
        vectors = self.expanded(self.solve(np.array([index]), len(self))[0])
        terms = zip(self.factors[index], self.operator.terms, strict=True)
        return (self.drive.loads @ self.drive.mix[index].T - sum(x * (term @ vectors) for x, term in terms)).T


def _times(real: RealArray, other: ComplexArray) -> ComplexArray:
    return (real @ np.ascontiguousarray(other).view(float)).view(complex)


def _bands(operator: Operator, energies: RealArray) -> list[IntArray]:
    """The energies, rising, in bands with so few modes that the projected matrices stay small."""
    mesh, rising = operator.space.mesh, np.argsort(energies)
    volumes = np.bincount(mesh.regions, np.abs(determinant(np.diff(mesh.vertices[mesh.cells], axis=1))))
    index = [np.sqrt(x.principal(energies[rising] + 0j)).real.min() for x in operator.materials]
    # By Weyl's law, the number of modes below an energy goes as the optical volume.
    optical = volumes @ np.power(index[: len(volumes)], mesh.dimension)
    count = optical * (operator.wavenumber_per_ev * energies[rising]) ** mesh.dimension
    load = count / _WEYL[mesh.dimension] / _MODES_IN_A_BAND + np.log(energies[rising]) / np.log(_WIDEST_BAND)
    bands = max(round(np.ptp(load)), 1)
    member = np.minimum((load - load[0]) / max(np.ptp(load), 1e-300) * bands, bands - 1).astype(int)
    return [rising[member == band] for band in np.unique(member)]


def solve_reduced(
    operator: Operator, backend: Backend, drive: Drive, energies: RealArray, allowed: Allowance
) -> Solution:
    """In each band, factor where the last factorisation changed most, until one changes next to nothing."""
    limit, bands = min(_FIELD_CHANGE / drive.strength**0.5, 0.05), _bands(operator, energies)
    factorizations, bases, blocks, results = 0, [], [], None
    poles: list[RitzPair] = []
    for band in bands:
        model = Projection(operator, drive, energies)
        trial = band[np.unique(np.linspace(0, len(band) - 1, 32).round().astype(int))]
        shift = trial[len(trial) // 2]
        for rounds in range(1, _MAX_ROUNDS + 1):
            before = model.enrich(factored(operator, backend, energies[shift]), shift, trial)
            if not model.gaps(band).any():
                before = len(model)
            old, new = model.solve(trial, before), model.solve(trial, len(model))
            change = np.linalg.norm(new - old, axis=(1, 2)) / (np.linalg.norm(new, axis=(1, 2)) + 1e-300)
            if change.max() > limit and rounds < _MAX_ROUNDS:
                shift = trial[(change * model.gaps(trial)).argmax()]
                continue
            if len(band) > len(trial):
                old, new = model.solve(band, before), model.solve(band, len(model))
            basis = np.ascontiguousarray(model.rows.T)
            earlier, last = np.hsplit(drive.measure(basis, np.concatenate([old, new]), np.tile(band, 2)), 2)
            results = np.zeros((2, len(last), len(energies))) if results is None else results
            results[:, :, band] = last, np.abs(last - earlier)
            relative = (results[1] / allowed(results[0])).max(axis=0)[band]
            if relative.max() <= 0.2:
                break
            shift = band[(relative * np.sqrt(model.gaps(band))).argmax()]
        log.debug("%d vectors from %d factorisations", len(model), rounds)
        factorizations += rounds
        bases.append(basis)
        blocks.append(np.zeros((len(energies), *new.shape[1:]), dtype=complex))
        blocks[-1][band] = new
        for pole in _poles(model, before, *energies[band[[0, -1]]]):
            # Neighbouring bands find the same pole. The one that it lies in knows it better.
            same = [x for x in poles if abs(x.energy / pole.energy - 1) < 3 * (x.error + pole.error) + 1e-9]
            if all(pole.error < x.error for x in same):
                poles = [*(x for x in poles if not any(x is y for y in same)), pole]
    assert results is not None
    basis, coefficients = np.hstack(bases), np.concatenate(blocks, axis=2)
    return Solution(
        operator.space, drive.channels, results[0], results[1], factorizations, basis, coefficients, poles
    )


def _poles(model: Projection, before: int, low: float, high: float) -> list[RitzPair]:
    """The eigenpairs with Q > 1 in and around a range that the first `before` vectors have already."""
    operator = model.operator
    found: list[tuple[complex, float, ComplexArray]] = []
    low, high = low / 1.15, high * 1.15
    for centre in np.geomspace(low, high, 2 * int(np.log(high / low) / 0.3) + 3)[1::2] if before else ():
        at = centre * (1 - 0.08j)
        matrix, slope = (np.tensordot(x, model.terms, 1) for x in (operator.factors(at), operator.slopes(at)))
        inverse, vectors = np.linalg.eig(np.linalg.solve(matrix, -slope))
        for i in np.flatnonzero(np.abs(inverse) * centre > 1 / 0.33):
            energy, vector = _settled(operator, model.terms, at + 1 / inverse[i], vectors[:, i])
            wanted = low <= energy.real <= high and -0.5 < energy.imag / energy.real < 1e-6
            if not wanted or any(abs(energy / other[0] - 1) < 1e-8 for other in found):
                continue
            earlier = _settled(operator, model.terms[:, :before, :before], energy, vector[:before])[0]
            if (error := abs(earlier / energy - 1)) < 2e-3:
                vector /= np.sqrt(model.terms @ vector @ vector @ operator.norm_factors(energy))
                found.append((energy, error, vector))
    if not found:
        return []
    vectors = model.expanded(np.array([vector for *_, vector in found]))
    factors = np.array([operator.factors(energy) for energy, *_ in found]).T[:, None]
    terms = factors * np.array([term @ vectors for term in operator.terms])
    residuals = np.linalg.norm(terms.sum(axis=0), axis=0) / np.linalg.norm(terms, axis=1).sum(axis=0)
    return [
        RitzPair(energy, error, float(residuals[i]), vectors[:, i].copy())
        for i, (energy, error, _) in enumerate(found)
    ]


def _settled(
    operator: Operator, terms: ComplexArray, energy: complex, vector: ComplexArray
) -> tuple[complex, ComplexArray]:
    """Rayleigh quotient iteration on a small T(ω). The energy is NaN if that does not settle."""
    flat = terms.reshape(len(terms), -1)
    for _ in range(12):
        matrix, slope = (np.array([operator.factors(energy), operator.slopes(energy)]) @ flat).reshape(
            2, len(vector), -1
        )
        try:
            vector = np.linalg.solve(matrix, slope @ vector)
        except np.linalg.LinAlgError:
            return energy, vector
        vector /= np.linalg.norm(vector)
        step = complex((vector @ matrix @ vector) / (vector @ slope @ vector))
        energy -= step
        if abs(step) < 1e-8 * abs(energy):
            return complex(energy), vector
    return complex(np.nan, np.nan), vector


def excited_modes(solutions: list[Solution], resonator: Resonator) -> list[Mode]:
    """The poles that stay when the elements and the PML change, as numerical modes do not."""
    (coarse, fine), modes = solutions, []
    formulation = fine.space.formulation
    for energy, error, residual, vector in fine.poles:
        move = min((abs(other.energy - energy) for other in coarse.poles), default=np.inf)
        if move < np.clip(-0.5 * energy.imag, 3e-4 * abs(energy), 0.02 * abs(energy)):
            field, error = FemField(fine.space, vector, energy, resonator), max(error, move / abs(energy))
            modes.append(
                Mode(energy, formulation.m, error, resonator, field, residual, label=formulation.label)
            )
    return modes
