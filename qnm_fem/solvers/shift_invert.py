"""The linear pencil A x = ω B x, and its shift-and-invert step.

x holds E, F = ωE, and for each oscillator P = χ(ω) E and J = ωP on its material's unknowns.
`Coefficients.linear_blocks` has its rows.

The pencil is never assembled. In (A − σB)⁻¹ B all but E drop out, which leaves one solve with T(σ).
At a fixed angle x also holds the terms of `WallDelays`.
"""

from collections.abc import Callable

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.solvers.wall_delays import WallDelays


class ShiftInvert:
    """x → σ (A − σB)⁻¹ B x, whose eigenvalues are σ / (ω − σ). Each rank holds its own rows of each part.

    F and J are stored over σ, so that the parts have like sizes at any frequency.
    """

    def __init__(self, operator: Operator, shift: complex, solve: Callable[[ComplexArray], ComplexArray]):
        """`solve` applies T(shift)⁻¹ to this rank's rows."""
        self.operator, self.shift, self.solve, self.ranks = operator, shift, solve, operator.ranks
        rows = operator.pattern.rows
        self.rows = rows.stop - rows.start
        self.supports = [
            part.support[(part.support >= rows.start) & (part.support < rows.stop)] - rows.start
            for part in operator.dispersive
        ]
        lengths = [self.rows] * 2
        for part, support in zip(operator.dispersive, self.supports, strict=True):
            lengths += [len(support)] * 2 * len(part.term.oscillators)
        self._delays = WallDelays.of(operator, shift)
        lengths.append(self._delays.size if self._delays else 0)
        self.size, self._cuts = sum(lengths), np.cumsum(lengths)[:-1]
        self.steps = 0

    def __call__(self, x: ComplexArray) -> ComplexArray:
        self.steps += 1
        operator, sigma = self.operator, self.shift
        e, f, *auxiliary, on_walls = np.split(x, self._cuts)
        source = operator.mass.share(self.ranks.join(e + f))
        poles, pairs = [], zip(auxiliary[::2], auxiliary[1::2], strict=True)
        for part, support in zip(operator.dispersive, self.supports, strict=True):
            driving = np.zeros(self.rows, dtype=complex)
            for oscillator, (p, j) in zip(part.term.oscillators, pairs, strict=False):
                response = oscillator.at(sigma)
                # P is stored over its size at the shift, too.
                scale = max(1.0, abs(response))
                # The new P is `free` plus the response to the new E.
                free = sigma * j + (sigma + 1j * oscillator.damping) * p
                if oscillator.rate:
                    free -= 1j * oscillator.rate / scale * e[support]
                free *= sigma / oscillator.denominator(sigma)
                driving[support] += scale * (
                    j + p + free if part.term.quantity == "field" else -free / sigma**2
                )
                poles.append((support, p, free, response / scale))
            source += part.matrix.share(self.ranks.join(driving))
        source = sigma**2 * self.ranks.total(source)
        if self._delays:
            new_e, on_walls = self._delays.step(self.solve, source, on_walls)
        else:
            new_e = self.solve(source[operator.pattern.rows])
        parts = [new_e, e + new_e]
        for support, p, free, response in poles:
            new_p = free + response * new_e[support]
            parts += [new_p, p + new_p]
        return np.concatenate([*parts, on_walls])

    def energies(self, eigenvalues: ComplexArray) -> ComplexArray:
        return self.shift * (1 + 1 / eigenvalues)

    def fields(self, eigenvectors: ComplexArray) -> ComplexArray:
        """The whole E of each column."""
        return self.ranks.join(np.ascontiguousarray(eigenvectors[: self.rows]))
