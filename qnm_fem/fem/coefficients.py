"""How the wave operator depends on frequency: T(ω) = Σ_t f_t(ω) A_t, with ħω in eV.

    A_t                                              f_t
    K   = ∫ curl·μ∞⁻¹·curl   over all cells          1
    M   = ∫ E·ε∞·E           over all cells          −ω²
    M_r = ∫ E·W·E            for a part W χ of ε     −ω² χ(ω)
    K_r = ∫ curl·W·curl      for a part W χ of μ⁻¹   χ(ω)

A constant loss makes ε∞ or μ∞ complex, and T is then that of Re ω > 0, as the PML is.
Projected and perturbed operators take the list of terms from here, and assume nothing about it.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.fem.formulations import Formulation, Quantity
from qnm_fem.materials.model import Material
from qnm_fem.materials.poles import Oscillator
from qnm_fem.materials.tensors import is_scalar


class Term(NamedTuple):
    """What one material adds to a matrix A_t: ∫ quantity·weight·quantity over its cells."""

    quantity: Quantity
    material: Material | None = None
    """None for K and M, to which every material adds."""
    oscillators: tuple[Oscillator, ...] = ()
    """Their sum is χ(ω)."""
    weight: Any = 1.0
    """A number, or a 3 × 3 array."""

    @property
    def scalar(self) -> Any:
        """The weight is `scalar` times `tensor`, so that isotropic terms can share one integral."""
        return 1.0 if np.ndim(self.weight) else self.weight

    @property
    def tensor(self) -> Any:
        """None stands for the identity."""
        return self.weight if np.ndim(self.weight) else None


def terms_of(material: Material, formulation: Formulation | None = None) -> list[Term]:
    """Its share of K, its share of M, and then the terms that are its own.

    Their tensors are Cartesian, or act on the components of `formulation`.
    """

    def term(quantity: Quantity, tensor: Any, *own: Any) -> Term:
        if is_scalar(tensor):
            return Term(quantity, *own)._replace(weight=tensor[0, 0].item())
        weight = formulation.in_components(quantity, tensor) if formulation else tensor
        return Term(quantity, *own)._replace(weight=weight)

    eps, inverse_mu = material.eps_law, material.mu_law.inverse
    return [
        term("curl", inverse_mu.constant),
        term("field", eps.constant),
        *(term("field", part.tensor, material, part.oscillators) for part in eps.parts),
        *(term("curl", part.tensor, material, part.oscillators) for part in inverse_mu.parts),
    ]


class Coefficients:
    """The functions f_t. Energies may be numbers or arrays, and the terms make a last axis."""

    def __init__(self, dispersive: Iterable[Material] = ()) -> None:
        self.dispersive = tuple(dispersive)
        own = [term for material in self.dispersive for term in terms_of(material)[2:]]
        self.terms = (Term("curl"), Term("field"), *own)

    def __len__(self) -> int:
        return len(self.terms)

    def numbers_of(self, material: Material) -> list[int]:
        """Where each of `terms_of(material)` stands."""
        return [number for number, term in enumerate(self.terms) if term.material in (None, material)]

    def factors(self, energy: Any) -> ComplexArray:
        """f_t(ω), which multiply the terms in T(ω)."""
        values = np.empty((*np.shape(energy), len(self.terms)), dtype=complex)
        values[..., 0] = 1
        values[..., 1] = square = -energy * energy
        for index, term in enumerate(self.terms[2:], start=2):
            chi = sum(each.at(energy) for each in term.oscillators)
            values[..., index] = square * chi if term.quantity == "field" else chi
        return values

    def differences(self, a: Any, b: Any) -> ComplexArray:
        """(f_t(a) − f_t(b)) / (a − b), in a form that is free of cancellation and holds at a = b."""
        total = a + b
        values = np.zeros((*np.shape(total), len(self.terms)), dtype=complex)
        values[..., 1] = -total
        for index, term in enumerate(self.terms[2:], start=2):
            if term.quantity == "field":
                values[..., index] = -sum(each.difference_with_square(a, b) for each in term.oscillators)
            else:
                values[..., index] = sum(each.difference(a, b) for each in term.oscillators)
        return values

    def slopes(self, energy: Any) -> ComplexArray:
        """f_t′(ω), which multiply the terms in T′(ω)."""
        return self.differences(energy, energy)

    def linear_blocks(
        self, matrices: Any, restrictions: Any, identity: Any
    ) -> tuple[dict[tuple[str, str], Any], dict[tuple[str, str], Any]]:
        """The blocks of A and B in A x = ω B x, by (row, column), for dense or sparse matrices A_t.

        x holds E, F = ωE, and for each oscillator P = χ(ω) E and J = ωP. `restrictions[t]` takes E to the
        unknowns that term t touches. The row of a field is the equation with ω times that field.
        """
        # F = ω E, and K E + Σ K_r P = ω (M F + Σ M_r J)
        a = {("E", "F"): identity, ("F", "E"): matrices[0]}
        b = {("E", "E"): identity, ("F", "F"): matrices[1]}
        oscillators = [(t, each) for t, term in enumerate(self.terms) for each in term.oscillators]
        for number, (t, oscillator) in enumerate(oscillators):
            p, j, restriction = f"P{number}", f"J{number}", restrictions[t]
            inside = restriction @ restriction.T
            if self.terms[t].quantity == "field":
                b["F", j] = matrices[t] @ restriction.T
            else:
                a["F", p] = matrices[t] @ restriction.T
            # J = ω P
            a[p, j] = b[p, p] = inside
            # square P − i damping J − strength E + i rate F = ω J
            a[j, p] = oscillator.square * inside
            a[j, j] = -1j * oscillator.damping * inside
            a[j, "E"] = -oscillator.strength * restriction
            if oscillator.rate:
                a[j, "F"] = 1j * oscillator.rate * restriction
            b[j, j] = inside
        return a, b

    def dense_pencil(self, matrices: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """A and B for small matrices A_t of shape (terms, k, k). The first k entries of x are E."""
        one = np.eye(matrices.shape[1], dtype=complex)
        a, b = self.linear_blocks(matrices, [one] * len(self), one)
        names = [row for row, column in b if row == column]

        def joined(blocks: dict[tuple[str, str], Any]) -> ComplexArray:
            return np.block([[blocks.get((row, column), 0 * one) for column in names] for row in names])

        return joined(a), joined(b)
