"""The operator of a lattice on a small basis, at a fixed angle of incidence.

The phases between the walls then follow ω. So each vector is kept in pieces, one for each shift that leads
from an unknown's original to it, and the pieces get their phases at each ω. Testing with the opposite phases
keeps the small operator passive on the real axis, and analytic off it.
"""

from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.simplex.row_groups import group_rows
from qnm_fem.bloch.condition import phases_of
from qnm_fem.diffraction.source import SheetDrive
from qnm_fem.driven.direct import RitzPair
from qnm_fem.driven.reduced_basis import Projection, is_wanted_pole, pole_discs
from qnm_fem.driven.small_system import SmallSystem
from qnm_fem.fem.space import batches
from qnm_fem.fem.wave_operator import Operator

# All are choices.
_INDEPENDENT = 1e-9
"""A vector with a smaller part outside the basis is dropped: about the noise of a sparse solve."""
_STEP = 1e-6
"""Of the central difference that gives T′, relative to ω."""
_NEWTON_STEPS, _LAST_STEP, _SAME_POLE = 8, 1e-6, 1e-8
_NEIGHBOUR_WEIGHT = 0.03
"""Of a change at the energies that were added only to show the poles. Anomalies make those dear."""
_GUESS_SLACK = 1.05
"""How far a pole of the tangent to T may lie from the true one."""
_LEAST_INSIDE = 1e-3
"""Of the squares of a QNM's unknowns, the least share that lies outside the PML."""
_SETTLED_POLE = 2e-3
"""How far a pole may have moved, relative to it, since the basis before."""
_ENERGIES_AT_ONCE = 20  # bounds the memory, and changes no result


class TiedProjection(Projection):
    """`vectors` has the pieces of each basis vector side by side, and coefficients hold their phases."""

    drive: SheetDrive

    def __init__(self, operator: Operator, drive: Any, energies: RealArray) -> None:
        self.operator, self.drive, self.energies, space = operator, drive, energies, operator.space
        self.shifts: list[int] = []
        self.factors = operator.coefficients.factors(energies)
        self._originals, steps = space.numbering.ties.for_all(space.size)
        if not any(space.bloch_per_ev):
            steps = 0 * steps
        self._piece, first = group_rows(np.column_stack([steps.any(axis=1), steps]))
        self._steps = steps[first]
        self._rows = np.empty((0, space.size), dtype=complex)
        physical = np.unique(space.numbering.dofs[: len(space.mesh.cells)])
        self._physical = physical[physical >= 0]
        self._terms = np.empty((len(operator.terms), len(first), len(first), 0, 0), dtype=complex)
        self.loads = np.empty((len(first), 0, drive.loads.shape[1]), dtype=complex)

    def __len__(self) -> int:
        return len(self._rows)

    def _pieces(self, rows: ComplexArray) -> ComplexArray:
        """Shape (size, vectors × pieces)."""
        masks = self._piece[:, None, None] == np.arange(len(self._steps))
        return (rows.T[:, :, None] * masks).reshape(len(self._piece), -1)

    @property
    def vectors(self) -> ComplexArray:
        return self._pieces(self._rows)

    def _tested(self, columns: ComplexArray, first: int = 0) -> ComplexArray:
        """The conjugate pieces of the basis from `first` on, times columns: (pieces, vectors, columns)."""
        rows, conjugate = self._rows[first:], columns.conj()
        owns = (self._piece == piece for piece in range(1, len(self._steps)))
        # Most unknowns lie in the first piece, which is not worth a copy.
        parts = [rows[:, own] @ conjugate[own] for own in owns]
        return np.conj([rows @ conjugate - sum(parts), *parts])

    def _add(self, vectors: list[ComplexArray]) -> None:
        known = len(self)
        for row in (vector[self._originals] for vector in vectors):
            length = np.linalg.norm(row)
            # The second pass of Gram–Schmidt takes out what rounding left of the first.
            for _ in range(2):
                row = row - (self._rows @ row.conj()).conj() @ self._rows
            if (left := np.linalg.norm(row)) > _INDEPENDENT * length:
                self._rows = np.vstack([self._rows, row / left])
        if not (added := len(self) - known):
            return
        new, count = self._pieces(self._rows[known:]), len(self._steps)

        def border(products: list[ComplexArray]) -> ComplexArray:
            blocks = self._tested(np.hstack(products))
            return blocks.reshape(count, len(self), len(products), added, count).transpose(2, 0, 4, 1, 3)

        columns = border([term @ new for term in self.operator.terms])
        rows = border([(term.transposed() @ new.conj()).conj() for term in self.operator.terms]).conj()
        self._terms = np.pad(self._terms, [(0, 0)] * 3 + [(0, added)] * 2)
        self._terms[..., known:], self._terms[..., known:, :] = columns, rows.transpose(0, 2, 1, 4, 3)
        self.loads = np.concatenate([self.loads, self._tested(self.drive.loads, known)], axis=1)

    def _phases(self, energies: Any) -> ComplexArray:
        """Shape (energies, pieces)."""
        return phases_of(self._steps, self.operator.space.bloch_at(energies)).T

    def _weights(self, energies: Any) -> ComplexArray:
        """What multiplies each term's block of each two pieces."""
        phases, factors = self._phases(energies), self.operator.coefficients.factors(energies)
        return factors[:, :, None, None] * (phases[:, None, :] / phases[:, :, None])[:, None]

    def _sources(self, which: IntArray, size: int) -> ComplexArray:
        inverse = 1 / self._phases(self.energies[which])
        return (inverse.T[..., None] * (self.drive.mix[which, 0] @ self.loads[:, :size].swapaxes(1, 2))).sum(
            axis=0
        )

    def _phased(self, coordinates: ComplexArray, energies: Any) -> ComplexArray:
        """The coefficients of `vectors`, from those of the whole basis or its start."""
        padded = np.pad(coordinates, ((0, 0), (0, len(self) - coordinates.shape[1])))
        return (padded[:, :, None] * self._phases(energies)[:, None]).reshape(len(padded), -1)

    def solve(self, which: IntArray, size: int) -> ComplexArray:
        coordinates = np.zeros((len(which), size), dtype=complex)
        terms = np.ascontiguousarray(self._terms[..., :size, :size])
        for part in batches(np.arange(len(which)), _ENERGIES_AT_ONCE) if size else ():
            matrices = np.tensordot(self._weights(self.energies[which[part]]), terms, 3)
            coordinates[part] = np.linalg.solve(matrices, self._sources(which[part], size)[..., None])[..., 0]
        coefficients = self._phased(coordinates, self.energies[which])[:, None]
        if size < len(self) and (is_factored := np.isin(which, self.shifts)).any():
            # There the whole basis is exact, and needs no check by a smaller one.
            coefficients[is_factored] = self.solve(which[is_factored], len(self))
        return coefficients

    def on(self, vectors: RealArray, which: IntArray) -> SmallSystem:
        """The vectors are orthonormal in the unknowns that are no copies."""
        self._add(list(vectors.T))
        energies, size = self.energies[which], len(self)
        factors, terms = self._weights(energies).reshape(len(which), -1), self._terms.reshape(-1, size, size)
        loads, meter = self._sources(which, size)[:, None], self.drive.meter(self.vectors, which)
        return SmallSystem(factors, terms, loads, self._phases(energies), meter)

    def first_shift(self, trial: IntArray) -> int:
        asked = trial[trial < self.drive.light.asked]
        return super().first_shift(asked if len(asked) else trial)

    def expanded(self, coefficients: ComplexArray) -> ComplexArray:
        by_piece = coefficients.reshape(len(self), len(self._steps))
        parts = self._rows.T @ by_piece
        return parts[np.arange(len(parts)), self._piece][:, None]

    def _physical_gram(self) -> ComplexArray:
        rows = self._rows[:, self._physical]
        return rows.conj() @ rows.T

    def change(self, old: ComplexArray, new: ComplexArray, which: IntArray) -> RealArray:
        """In the mesh alone. A grazing order fills the PML, where its field does not matter."""
        gram, count = self._physical_gram(), len(self._steps)
        sizes = [
            np.abs(((x.conj() @ gram) * x).sum(axis=1))
            for x in ((new - old)[:, 0, ::count], new[:, 0, ::count])
        ]
        weights = np.where(which < self.drive.light.asked, 1.0, _NEIGHBOUR_WEIGHT)
        return weights * np.sqrt(sizes[0] / (sizes[1] + 1e-300))

    def _with_slope(self, energy: complex, size: int) -> tuple[ComplexArray, ComplexArray]:
        below, middle, above = self._weights(energy * (1 + _STEP * np.array([-1, 0, 1])))
        weights = np.array([middle, (above - below) / (2 * _STEP * energy)])
        matrix, slope = np.tensordot(weights, self._terms[..., :size, :size], 3)
        return matrix, slope

    def _newton(self, energy: complex, right: ComplexArray) -> tuple[complex, ComplexArray] | None:
        """Inverse iteration for the nonlinear problem."""
        start = energy
        for _ in range(_NEWTON_STEPS):
            matrix, slope = self._with_slope(energy, len(right))
            try:
                new = np.linalg.solve(matrix, slope @ right)
            except np.linalg.LinAlgError:
                return energy, right
            step = np.vdot(right, right) / np.vdot(right, new)
            energy, right = complex(energy - step), new / np.linalg.norm(new)
            if abs(step) < _LAST_STEP * abs(energy):
                return energy, right
            if not abs(energy / start - 1) < 0.5:
                break
        return None

    def poles(self, before: int, low: float, high: float) -> list[RitzPair]:
        """Each with its term of the amplitudes, which is the residue's with the wave at the real ω."""
        found: list[tuple[complex, ComplexArray]] = []
        gram = self._physical_gram()
        for centre, radius in pole_discs(low, high) if before else ():
            matrix, slope = self._with_slope(centre, len(self))
            inverse_offsets, guesses = np.linalg.eig(np.linalg.solve(matrix, -slope))
            for i in np.flatnonzero(np.abs(inverse_offsets) * radius > 1):
                guess = centre + 1 / inverse_offsets[i]
                # Most poles stand for a branch cut, and their fields lie in the PML.
                field = guesses[:, i]
                if (
                    not low / _GUESS_SLACK < guess.real < high * _GUESS_SLACK
                    or abs(field.conj() @ gram @ field) < _LEAST_INSIDE
                ):
                    continue
                pair = self._newton(guess, guesses[:, i])
                is_wanted = (
                    pair
                    and is_wanted_pole(pair[0], low, high)
                    and not self.drive.light.sides.is_on_cut(pair[0])
                )
                if pair and is_wanted and all(abs(pair[0] / other - 1) > _SAME_POLE for other, _ in found):
                    found.append(pair)
        poles, everywhere = [], np.arange(len(self.energies))
        sources = self._sources(everywhere, len(self))
        for energy, right in found:
            old = self._newton(energy, right[:before])
            if old is None or (error := abs(old[0] / energy - 1)) > _SETTLED_POLE:
                continue
            matrix, slope = self._with_slope(energy, len(self))
            left = np.linalg.solve((matrix + _LAST_STEP * energy * slope).T, right.conj())
            residues = sources @ left / (left @ slope @ right)
            strengths = residues / (self.energies - energy)
            count, field = len(self._steps), np.repeat(right, len(self._steps))[:, None]
            pieces = np.hstack([self.expanded(field * np.tile(x, len(self))[:, None]) for x in np.eye(count)])
            terms = self.drive.amplitudes_of(
                pieces, strengths[:, None] * self._phases(self.energies), everywhere
            )
            vector = pieces @ self._phases(np.array([energy]))[0]
            residual = float(np.linalg.norm(matrix @ right) / np.linalg.norm(matrix))
            poles.append(RitzPair(energy, error, residual, vector, terms, residues[:, None]))
        return poles
