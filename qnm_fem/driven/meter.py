"""The observables of a driven field as functions of its coordinates in a basis, with no mesh.

Every power is at most quadratic in the field. So a few integrals of the basis give it for any coordinates.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from geometry.arrays import ComplexArray, RealArray


class Meter(Protocol):
    """A named tuple of arrays or of such tuples. Each is smooth in the shape, for morph to interpolate."""

    def __call__(self, coefficients: ComplexArray) -> RealArray:
        """The observables (quantities, n), from coordinates (n, channels, k) at the meter's n energies."""
        ...


class QuadraticMeter(NamedTuple):
    """constant + Re Σ weight · (probe · c) + Re Σ weight · (c* · gram · c), for coordinates c."""

    constant: RealArray
    probes: ComplexArray
    """Shape (probes, n, channels, k)."""
    probe_weights: ComplexArray
    """Shape (probes, quantities, n)."""
    grams: ComplexArray
    """Shape (grams, k, k)."""
    gram_weights: ComplexArray

    def __call__(self, coefficients: ComplexArray) -> RealArray:
        values, rows = self.constant.copy(), coefficients.reshape(-1, coefficients.shape[2])
        for probe, weights in zip(self.probes, self.probe_weights, strict=True):
            values += (weights * np.einsum("eck,eck->e", probe, coefficients)).real
        for gram, weights in zip(self.grams, self.gram_weights, strict=True):
            applied = (rows.conj() @ gram).reshape(coefficients.shape)
            values += (weights * np.einsum("eck,eck->e", applied, coefficients)).real
        return values


class Integrals:
    """Collects the terms of a `QuadraticMeter`. Weights are given by the number of their quantity."""

    def __init__(self, quantities: int, energies: int) -> None:
        self.constant = np.zeros((quantities, energies))
        self._probes: list[tuple[ComplexArray, ComplexArray]] = []
        self._grams: list[tuple[ComplexArray, ComplexArray]] = []

    def _rows(self, weights: dict[int, ArrayLike]) -> ComplexArray:
        rows = np.zeros(self.constant.shape, dtype=complex)
        for quantity, weight in weights.items():
            rows[quantity] = weight
        return rows

    def add_constant(self, values: RealArray, weights: dict[int, ArrayLike]) -> None:
        self.constant += (self._rows(weights) * values).real

    def add_probe(self, probe: ComplexArray, weights: dict[int, ArrayLike]) -> None:
        self._probes.append((probe, self._rows(weights)))

    def add_gram(self, gram: ComplexArray, weights: dict[int, ArrayLike]) -> None:
        self._grams.append((gram, self._rows(weights)))

    def add_tensor(self, gram: ComplexArray, tensors: dict[int, ComplexArray]) -> None:
        """∫ E*·tensor·E, from the gram (3, k, 3, k) of the components and tensors (n, 3, 3)."""
        if all(np.array_equal(x, x[:, :1, :1] * np.eye(3)) for x in tensors.values()):
            self.add_gram(np.einsum("xixj->ij", gram), {q: x[:, 0, 0] for q, x in tensors.items()})
            return
        for i, j in np.ndindex(3, 3):
            self.add_gram(gram[i, :, j], {q: x[:, i, j] for q, x in tensors.items()})

    def meter(self) -> QuadraticMeter:
        parts = (
            np.array([term[i] for term in terms], dtype=complex)
            for terms in (self._probes, self._grams)
            for i in (0, 1)
        )
        return QuadraticMeter(self.constant, *parts)


def component_gram(values: ComplexArray, weights: RealArray) -> ComplexArray:
    """Σ weight · E_xi* E_yj of fields (points, 3, k): shape (3, k, 3, k)."""
    flat = values.reshape(len(values), -1)
    return (flat.conj().T @ (weights[:, None] * flat)).reshape(values.shape[1:] * 2)
