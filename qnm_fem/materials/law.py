"""How ε or μ depends on frequency: a constant tensor, plus tensors times scalar functions of ω."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem.materials.poles import ROOT_ROUNDING, Oscillator, energies_where, reciprocal
from qnm_fem.materials.tensors import ROUNDING, Constant, are_close, as_array, as_constant, is_scalar

_OFF_AXIS = 1e-9
"""The relative size below which entries off the diagonal are the rounding of `eigh`. A choice."""
_CANCELLED = 1e-7
"""The relative distance within which a root of a numerator is a pole, but for rounding. A choice."""


class Part(NamedTuple):
    """A real tensor times a sum of oscillators. It is symmetric, or in a gyrotropic medium antisymmetric."""

    weights: Constant
    oscillators: tuple[Oscillator, ...]

    @property
    def tensor(self) -> RealArray:
        return as_array(self.weights)

    @property
    def is_lossless(self) -> bool:
        """Whether it is Hermitian at real ω."""
        is_symmetric = are_close(self.tensor, self.tensor.T)
        return not any(x.damping or (x.rate if is_symmetric else x.strength) for x in self.oscillators)

    def at(self, energy: Any) -> Any:
        return sum((each.at(energy) for each in self.oscillators), 0j * energy)

    def slope(self, energy: Any) -> Any:
        return sum((each.difference(energy, energy) for each in self.oscillators), 0j * energy)


def _without_cancelled(constant: Any, oscillators: Sequence[Oscillator]) -> ComplexArray:
    """A circular polarisation has only one of an oscillator's two poles. The other is no zero of it."""
    zeros = energies_where(constant, oscillators)
    poles = np.array([x.roots for x in oscillators if np.imag(x.rate)]).ravel()
    return zeros[np.abs(poles / zeros[:, None] - 1).min(axis=1, initial=1) > _CANCELLED]


def _hermitian_parts(tensor: Any) -> list[Any]:
    """H and L of H + iL. They are real unless the tensor is gyrotropic."""
    parts = (tensor + tensor.conj().T) / 2, (tensor - tensor.conj().T) / 2j
    return [x.real if are_close(tensor, tensor.T) else x for x in parts]


class Scalar(NamedTuple):
    """A law along one direction."""

    constant: Any
    oscillators: tuple[Oscillator, ...]

    def zeros(self) -> ComplexArray:
        return self.where(0)

    def where(self, value: complex) -> ComplexArray:
        """The energies with Re ω > 0 at which it has this value."""
        return _without_cancelled(self.constant - value, self.oscillators)

    def opposite(self, other: "Scalar", contrast: float = 1.0) -> ComplexArray:
        """The energies with Re ω > 0 at which it is −`contrast` times the other."""
        scaled = [each.times(contrast) for each in other.oscillators]
        return _without_cancelled(self.constant + contrast * other.constant, [*self.oscillators, *scaled])

    def beside(self, pole: complex) -> complex:
        """Its value at one of its poles, without the oscillators that are infinite there."""
        others = (x for x in self.oscillators if np.abs(x.roots - pole).min() > ROOT_ROUNDING * abs(pole))
        return complex(self.constant + sum(each.at(pole) for each in others))


@dataclass(frozen=True, eq=False)
class Law:
    """constant + Σ tensor · χ(ω), for complex energies of any shape.

    No causal medium has the same loss at ω and −ω, so where Re ω < 0 the constant is conjugated. The law
    then keeps ε(−ω*) = ε(ω)*, and each mode keeps its twin.
    """

    constant: Any
    """A 3 × 3 array, which is real unless there is a constant loss or gyration."""
    parts: tuple[Part, ...] = ()
    known_inverse: "Law | None" = field(default=None, repr=False)

    @classmethod
    def of(cls, constant: Any, oscillators: Iterable[tuple[Constant, Oscillator]]) -> "Law":
        """Oscillators with the same tensor share a part."""
        groups: dict[Constant, list[Oscillator]] = {}
        for weights, oscillator in oscillators:
            groups.setdefault(weights, []).append(oscillator)
        return cls(constant, tuple(Part(weights, tuple(group)) for weights, group in groups.items()))

    @property
    def tensors(self) -> list[Any]:
        return [self.constant, *(part.tensor for part in self.parts)]

    @property
    def oscillators(self) -> list[Oscillator]:
        return [each for part in self.parts for each in part.oscillators]

    @cached_property
    def is_isotropic(self) -> bool:
        return all(map(is_scalar, self.tensors))

    @property
    def has_constant_loss(self) -> bool:
        return not are_close(self.constant, self.constant.conj().T) or bool(self.constant.imag.trace())

    @cached_property
    def is_gyrotropic(self) -> bool:
        return not all(are_close(x, x.T) for x in self.tensors)

    @property
    def is_lossless(self) -> bool:
        return not self.has_constant_loss and all(part.is_lossless for part in self.parts)

    def _sum(self, energy: Any, values: list[Any]) -> Any:
        """The law with each of its tensors replaced by its entry of `values`."""
        constant, *weights = values
        sign = np.where(np.real(energy) < 0, -1j, 1j) if self.constant.imag.any() else 0j * energy
        total = constant.real + np.multiply.outer(sign, constant.imag)
        for part, weight in zip(self.parts, weights, strict=True):
            total = total + np.multiply.outer(part.at(energy), weight)
        return total

    def tensor(self, energy: Any) -> ComplexArray:
        """Shape (..., 3, 3)."""
        return self._sum(energy, self.tensors)

    def tensor_slope(self, energy: Any) -> ComplexArray:
        """Per eV, shape (..., 3, 3)."""
        slopes = (np.multiply.outer(part.slope(energy), part.tensor) for part in self.parts)
        return sum(slopes, np.zeros((*np.shape(energy), 3, 3), dtype=complex))

    def scalar(self, energy: Any) -> Any:
        """The value of an isotropic law."""
        return self._sum(energy, [tensor[0, 0] for tensor in self.tensors])

    def scalar_slope(self, energy: Any) -> Any:
        return sum((part.tensor[0, 0] * part.slope(energy) for part in self.parts), 0j * energy)

    @cached_property
    def axes(self) -> Any:
        """The principal axes as columns, by rising constant. They are those of a mean if they turn with ω.

        Those of a gyrotropic medium are complex: circular or elliptic polarisations.
        """
        hermitian = _hermitian_parts(self.constant) + [sum(_hermitian_parts(x)) for x in self.tensors[1:]]
        # Weights with no rational ratio split whatever any of the tensors splits.
        mean = sum(x / np.abs(x).max() / np.pi ** (k / 2) for k, x in enumerate(hermitian) if x.any())
        axes = np.linalg.eigh(mean)[1]
        return axes[:, np.argsort((axes.conj() * (hermitian[0] @ axes)).sum(axis=0).real, kind="stable")]

    @cached_property
    def has_fixed_axes(self) -> bool:
        """False in a monoclinic or triclinic crystal, whose oscillators are not at right angles."""
        turned = (self.axes.conj().T @ tensor @ self.axes for tensor in self.tensors)
        return all(np.abs(x - np.diag(x.diagonal())).max() <= _OFF_AXIS * np.abs(x).max() for x in turned)

    @cached_property
    def _diagonals(self) -> list[Any]:
        diagonals = [(self.axes.conj() * (tensor @ self.axes)).sum(axis=0) for tensor in self.tensors]
        return [np.where(np.abs(x) > ROUNDING * np.abs(x).max(), x, 0) for x in diagonals]

    def principal(self, energy: Any) -> ComplexArray:
        """The three eigenvalues, shape (..., 3). They follow `axes` where those are fixed."""
        if self.has_fixed_axes:
            return self._sum(energy, self._diagonals)
        return np.linalg.eigvals(self.tensor(energy)).astype(complex)

    def _scalar_law(self, values: list[Any]) -> Scalar:
        constant, *weights = (value.item() for value in values)
        pairs = zip(self.parts, weights, strict=True)
        return Scalar(constant, tuple(x.times(w) for part, w in pairs if w for x in part.oscillators))

    @cached_property
    def along_axes(self) -> dict[Scalar, RealArray]:
        """Each distinct law along the principal axes, with the projector on the axes that have it."""
        groups: dict[int, list[int]] = {}
        for axis in range(3):
            alike = (
                k for k in groups if all(abs(x[k] - x[axis]) <= ROUNDING * abs(x[k]) for x in self._diagonals)
            )
            groups.setdefault(next(alike, axis), []).append(axis)
        laws: dict[Scalar, RealArray] = {}
        for first, group in groups.items():
            law = self._scalar_law([diagonal[first] for diagonal in self._diagonals])
            laws[law] = laws.get(law, 0) + self.axes[:, group] @ self.axes[:, group].conj().T
        return laws

    @property
    def mean(self) -> Scalar:
        """Over all directions."""
        return self._scalar_law([tensor.trace() / 3 for tensor in self.tensors])

    def poles(self) -> ComplexArray:
        """The energies with Re ω > 0 at which it is infinite."""
        roots = [x for each in self.oscillators for x in each.roots if x.real > ROOT_ROUNDING * each.size]
        return np.array(list(dict.fromkeys(roots)), dtype=complex)

    def zeros(self) -> ComplexArray:
        """The energies with Re ω > 0 at which it vanishes along one of `axes`."""
        return np.concatenate([law.zeros() for law in self.along_axes])

    @cached_property
    def inverse(self) -> "Law":
        """The law of the inverse tensor, whose poles are the zeros of this one."""
        if self.known_inverse is not None or not self.parts:
            return self.known_inverse or Law(np.linalg.inv(self.constant))
        if not self.has_fixed_axes:
            raise InputError(
                "mu_poles must act along the principal axes of mu, at right angles to each other, since "
                "the solver inverts μ axis by axis. Give their axes so."
            )
        oscillators = [
            (1.0 if is_scalar(projector) else as_constant(projector), oscillator)
            for law, projector in self.along_axes.items()
            for oscillator in reciprocal(*law)
        ]
        return Law.of(np.linalg.inv(self.constant), oscillators)

    def is_kept_by(self, matrix: RealArray) -> bool:
        """Whether a rotation or a mirror leaves it as it is, at every frequency."""
        # Equal oscillators along x and along y are symmetric together, though neither part is.
        sums: dict[Oscillator, RealArray] = {}
        for part in self.parts:
            for each in part.oscillators:
                sums[each] = sums.get(each, 0) + part.tensor
        return all(are_close(x, matrix @ x @ matrix.T) for x in (self.constant, *sums.values()))
