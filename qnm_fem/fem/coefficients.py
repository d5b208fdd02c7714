"""How the wave operator depends on frequency: T(ω) = Σ_t f_t(ω) A_t, with ħω in eV.

    A_t      K = ∫ curl·curl/μ      M = ∫ E·ε∞·E      M_r = ∫ E·E over dispersive material r
    f_t      1                      −ω²               −ω² χ_r(ω)

Projected and perturbed operators take the list of terms from here, and assume nothing about it.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.materials.model import Material


class Term(NamedTuple):
    """What a matrix A_t integrates."""

    quantity: Literal["curl", "field"]
    material: Material | None = None
    """Over whose cells it runs, with weight 1. None for all cells, with the weight 1/μ or ε∞."""


class Coefficients:
    """The functions f_t. Energies may be numbers or arrays, and the terms make a last axis."""

    def __init__(self, dispersive: Iterable[Material] = ()) -> None:
        self.dispersive = tuple(dispersive)
        self.terms = (Term("curl"), Term("field"), *(Term("field", x) for x in self.dispersive))

    def __len__(self) -> int:
        return len(self.terms)

    def factors(self, energy: Any) -> ComplexArray:
        """f_t(ω), which multiply the terms in T(ω)."""
        values = np.empty((*np.shape(energy), len(self.terms)), dtype=complex)
        values[..., 0] = 1
        values[..., 1] = square = -energy * energy
        for index, material in enumerate(self.dispersive, start=2):
            values[..., index] = square * material.susceptibility(energy)
        return values

    def differences(self, a: Any, b: Any) -> ComplexArray:
        """(f_t(a) − f_t(b)) / (a − b), in a form that is free of cancellation and holds at a = b."""
        total = a + b
        values = np.zeros((*np.shape(total), len(self.terms)), dtype=complex)
        values[..., 1] = -total
        for index, material in enumerate(self.dispersive, start=2):
            difference = 0
            for pole in material.poles:
                top = 1j * pole.damping * a * b - pole.resonance**2 * total
                difference += pole.plasma**2 * top / (pole.denominator(a) * pole.denominator(b))
            values[..., index] = difference
        return values

    def slopes(self, energy: Any) -> ComplexArray:
        """f_t′(ω), which multiply the terms in T′(ω)."""
        return self.differences(energy, energy)

    def dense_pencil(self, matrices: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """A and B of A x = ω B x, for small matrices A_t of shape (terms, k, k).

        x holds E, F = ωE, and for each pole P = χ(ω) E and J = ωP. Its first k entries solve T(ω) E = 0.
        """
        stiffness, mass, *pole_masses = matrices
        poles = [
            (pole, pole_mass)
            for material, pole_mass in zip(self.dispersive, pole_masses, strict=True)
            for pole in material.poles
        ]
        size, blocks = len(mass), 2 + 2 * len(poles)
        a, b = np.zeros((2, blocks, size, blocks, size), dtype=complex)
        one = np.eye(size)
        e, f = 0, 1
        # F = ω E
        a[e, :, f] = b[e, :, e] = one
        # K E = ω (M F + Σ M_r J)
        a[f, :, e], b[f, :, f] = stiffness, mass
        for index, (pole, pole_mass) in enumerate(poles):
            p, j = 2 + 2 * index, 3 + 2 * index
            b[f, :, j] = pole_mass
            # J = ω P
            a[p, :, j] = b[p, :, p] = one
            # ω0² P − iγ J − ωp² E = ω J
            a[j, :, p] = pole.resonance**2 * one
            a[j, :, j] = -1j * pole.damping * one
            a[j, :, e] = -(pole.plasma**2) * one
            b[j, :, j] = one
        return a.reshape(blocks * size, -1), b.reshape(blocks * size, -1)
