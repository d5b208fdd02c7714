"""A material: its ε(ω) and μ(ω), with ħω in eV and time as exp(−iωt)."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, RealArray, Vector
from geometry.errors import InputError, positive
from qnm_fem.materials import tensors
from qnm_fem.materials.gyrotropy import (
    NO_GYRATION,
    Ferrite,
    Magnetoplasma,
    checked_gyration,
    cross_tensor,
    turned_axial,
)
from qnm_fem.materials.law import Law
from qnm_fem.materials.misfit import Misfit
from qnm_fem.materials.phonons import Phonon, phonon_poles
from qnm_fem.materials.poles import Oscillator, Pole, energies_where
from qnm_fem.materials.sellmeier import Sellmeier
from qnm_fem.materials.tensors import Constant
from qnm_fem.units import ELECTRONVOLTS

__all__ = ["AIR", "PEC", "Material", "Pole", "energies_where"]

EV_PER_SIEMENS_PER_METRE = ELECTRONVOLTS["rad/s"] / 8.8541878128e-12
"""ħ/ε0, with the ε0 of CODATA 2018."""

_CONSTANTS = ("eps", "loss_tangent", "conductivity", "mu", "mu_loss_tangent")
_LISTS_OF_POLES = ("poles", "mu_poles")
_GYRATIONS = ("gyration", "mu_gyration")
_BIASED = {"ferrite": Ferrite, "magnetoplasma": Magnetoplasma}
_BESIDE_CONSTANTS = (*_LISTS_OF_POLES, *_GYRATIONS, *_BIASED)


def _check_list(name: str, given: Any, kind: type, example: str) -> None:
    if not isinstance(given, Collection) or not all(isinstance(each, kind) for each in given):
        raise InputError(f"{name} must be a list such as [{kind.__name__}({example})].")


def _from_index(n: Any, k: Any) -> Any:
    """(n + ik)², of numbers or of a number for each axis."""
    real, imaginary = (tensors.symmetric(name, value) for name, value in (("n", n), ("k", k)))
    for name, tensor in (("n", real), ("k", imaginary)):
        if (tensor != np.diag(tensor.diagonal())).any():
            raise InputError(f"{name} must be one number, or one for each axis. Give a tensor as eps.")
    positive("n", float(real.diagonal().min()))
    tensors.passive("k", k)
    if (imaginary.diagonal() >= real.diagonal()).any():
        raise InputError(
            "k must be less than n, or Re ε is negative. That cannot be constant, and its slope sets the Q. "
            "Describe a metal with poles, or with measured data."
        )
    return ((real + 1j * imaginary) ** 2).tolist()


def _constant(real: Constant, tangent: Constant, gyration: Vector) -> Any:
    tensor = tensors.lossy(real, tangent)
    return tensor + 1j * cross_tensor(gyration) if any(gyration) else tensor


@dataclass(frozen=True, init=False)
class Material:
    """ε(ω) = eps (1 + i loss_tangent) + i conductivity / (ε0 ω) + poles, and μ(ω) likewise.

    Each constant is a number, three diagonal entries or a symmetric 3 × 3 list. `eps` and `mu` may be
    complex, and the index `n` with `k` may stand for `eps`. The conductivity is in S/m.
    `phonons` and `sellmeier` terms become further `poles`.
    `gyration` adds i e_ijk g_k to ε_ij, and `mu_gyration` to μ_ij. A `ferrite` adds to μ, and a
    `magnetoplasma` to ε.
    `valid_ev` is the range in which the model follows measured data, and `misfit` says how closely.
    """

    eps: Constant
    poles: tuple[Pole, ...]
    name: str
    source: str
    valid_ev: tuple[float, float] | None
    loss_tangent: Constant
    conductivity: Constant
    mu: Constant
    mu_poles: tuple[Pole, ...]
    mu_loss_tangent: Constant
    perfect_conductor: bool
    misfit: tuple[Misfit, ...] = field(compare=False, repr=False)
    gyration: Vector = field(default=NO_GYRATION, repr=False)
    mu_gyration: Vector = field(default=NO_GYRATION, repr=False)
    ferrite: Ferrite | None = field(default=None, repr=False)
    magnetoplasma: Magnetoplasma | None = field(default=None, repr=False)

    def __init__(
        self,
        eps: Any = None,
        poles: Sequence[Pole] = (),
        *,
        n: Any = None,
        name: str = "",
        source: str = "",
        valid_ev: tuple[float, float] | None = None,
        k: Any = None,
        loss_tangent: Any = 0.0,
        conductivity: Any = 0.0,
        phonons: Sequence[Phonon] = (),
        sellmeier: Sequence[Sellmeier] = (),
        mu: Any = 1.0,
        mu_poles: Sequence[Pole] = (),
        mu_loss_tangent: Any = 0.0,
        perfect_conductor: bool = False,
        misfit: Sequence[Misfit] = (),
        gyration: Any = NO_GYRATION,
        mu_gyration: Any = NO_GYRATION,
        ferrite: Ferrite | None = None,
        magnetoplasma: Magnetoplasma | None = None,
    ) -> None:
        for key, given in (("poles", poles), ("mu_poles", mu_poles)):
            _check_list(key, given, Pole, 'plasma="9 eV", damping="0.021 eV"')
        _check_list("phonons", phonons, Phonon, 'to="797 cm^-1", lo="973 cm^-1"')
        _check_list("sellmeier", sellmeier, Sellmeier, "b=1.04, c=0.006")
        mu, mu_loss_tangent = tensors.with_loss("mu", mu, "mu_loss_tangent", mu_loss_tangent)
        for (key, kind), biased in zip(_BIASED.items(), (ferrite, magnetoplasma), strict=True):
            if not isinstance(biased, kind | None):
                raise InputError(f"{key} must be a {kind.__name__}, not {biased!r}.")
        mu_gyration = checked_gyration("mu_gyration", mu_gyration, "mu", tensors.as_array(mu))
        if ferrite and not (
            isinstance(mu, float)
            and isinstance(mu_loss_tangent, float)
            and not mu_poles
            and not any(mu_gyration)
        ):
            raise InputError("ferrite goes with one number for mu, and with no mu_poles or mu_gyration.")
        if mu_poles and any(mu_gyration):
            raise InputError("mu_gyration goes with a constant mu. For a gyrotropic resonance, give ferrite.")
        conductivity = tensors.passive("conductivity", conductivity)
        if eps is not None and n is not None:
            raise InputError("eps and n are both given. Keep one of them.")
        if k is not None and n is None:
            raise InputError("k needs n. With eps, give the loss as loss_tangent.")
        if k is not None and tensors.passive("loss_tangent", loss_tangent):
            raise InputError("k and loss_tangent are both given. Keep one of them.")
        if n is not None:
            if mu != 1.0 or mu_poles or mu_loss_tangent or ferrite or any(mu_gyration):
                raise InputError("n with mu may mean √ε or √(εμ). Give eps in its place.")
            eps = _from_index(n, 0.0 if k is None else k)
        elif eps is None:
            if phonons:
                raise InputError("eps is missing. Phonons need ε∞, the permittivity far above them.")
            if not (
                poles
                or sellmeier
                or conductivity
                or mu_poles
                or mu != 1.0
                or perfect_conductor
                or magnetoplasma
            ):
                raise InputError("eps is missing. Give eps, n or poles.")
            eps = 1.0
        eps, loss_tangent = tensors.with_loss("eps", eps, "loss_tangent", loss_tangent)
        poles = [*poles, *phonon_poles(tensors.as_array(eps), phonons), *(term.pole() for term in sellmeier)]
        # The class is frozen.
        vars(self).update(eps=eps, poles=tuple(poles), loss_tangent=loss_tangent, conductivity=conductivity)
        vars(self).update(mu=mu, mu_poles=tuple(mu_poles), mu_loss_tangent=mu_loss_tangent)
        vars(self).update(name=name, source=source, valid_ev=valid_ev, misfit=tuple(misfit))
        vars(self).update(perfect_conductor=bool(perfect_conductor))
        vars(self).update(gyration=checked_gyration("gyration", gyration, "eps", tensors.as_array(eps)))
        vars(self).update(mu_gyration=mu_gyration, ferrite=ferrite, magnetoplasma=magnetoplasma)
        if mu_poles:
            _ = self.mu_law.inverse  # refuses now what the operator cannot take

    @cached_property
    def eps_law(self) -> Law:
        oscillators = [(pole.axes, pole.oscillator) for pole in self.poles]
        if self.conductivity:
            # The size goes into the oscillator, so that an isotropic one shares the poles' matrix.
            tensor = tensors.as_array(self.conductivity)
            size = float(tensor.diagonal().max())
            current = Oscillator(0.0, rate=size * EV_PER_SIEMENS_PER_METRE)
            oscillators.append((tensors.as_constant(tensor / size), current))
        oscillators += self.magnetoplasma.terms() if self.magnetoplasma else []
        return Law.of(_constant(self.eps, self.loss_tangent, self.gyration), oscillators)

    @cached_property
    def mu_law(self) -> Law:
        constant = _constant(self.mu, self.mu_loss_tangent, self.mu_gyration)
        if self.ferrite is None:
            return Law.of(constant, [(pole.axes, pole.oscillator) for pole in self.mu_poles])
        inverse = Law.of(np.linalg.inv(constant), self.ferrite.inverse_terms(constant[0, 0].item()))
        return replace(Law.of(constant, self.ferrite.terms()), known_inverse=inverse)

    @property
    def laws(self) -> dict[str, Law]:
        return {"permittivity": self.eps_law, "permeability": self.mu_law}

    @property
    def medium(self) -> tuple[Any, ...]:
        """Equal for materials that light cannot tell apart, whatever their names and sources."""
        return tuple(
            getattr(self, key)
            for key in (*_CONSTANTS, *_LISTS_OF_POLES, *_GYRATIONS, *_BIASED, "perfect_conductor")
        )

    @property
    def form(self) -> tuple[Any, ...]:
        """Equal for materials whose laws have the same terms, and differ only in their numbers."""
        parts = (self.eps_law.parts, self.mu_law.inverse.parts)
        return self.perfect_conductor, *(tuple(len(x.oscillators) for x in each) for each in parts)

    @property
    def numbers(self) -> list[Any]:
        """Its constants entry by entry, then its poles and bias: a list of one length for any material."""
        entries = np.ravel([tensors.as_array(getattr(self, key)) for key in _CONSTANTS]).tolist()
        return [*entries, *(getattr(self, key) for key in _BESIDE_CONSTANTS)]

    def with_numbers(self, numbers: Sequence[Any]) -> "Material":
        entries, others = numbers[: -len(_BESIDE_CONSTANTS)], numbers[-len(_BESIDE_CONSTANTS) :]
        constants = dict(zip(_CONSTANTS, np.reshape(entries, (-1, 3, 3)).tolist(), strict=True))
        return replace(self, **constants, **dict(zip(_BESIDE_CONSTANTS, others, strict=True)))

    @property
    def is_isotropic(self) -> bool:
        return self.eps_law.is_isotropic and self.mu_law.is_isotropic

    @property
    def is_magnetic(self) -> bool:
        return bool(self.mu != 1.0 or self.mu_poles or self.mu_loss_tangent or self.mu_law.is_gyrotropic)

    @property
    def is_gyrotropic(self) -> bool:
        return self.eps_law.is_gyrotropic or self.mu_law.is_gyrotropic

    def with_bias_reversed(self) -> "Material":
        """The medium with the transposed ε and μ."""
        changes: dict[str, Any] = {key: tuple(0.0 - x for x in getattr(self, key)) for key in _GYRATIONS}
        for key in _BIASED:
            if biased := getattr(self, key):
                changes[key] = replace(biased, axis=tuple(0.0 - x for x in biased.axis))
        return replace(self, **changes) if self.is_gyrotropic else self

    @property
    def is_dispersive(self) -> bool:
        return bool(self.poles or self.conductivity or self.mu_poles or self.ferrite or self.magnetoplasma)

    @property
    def is_lossless(self) -> bool:
        return self.eps_law.is_lossless and self.mu_law.is_lossless

    @property
    def has_constant_loss(self) -> bool:
        """Such a law is not causal: it has a cut along the imaginary axis of ω."""
        return bool(self.loss_tangent or self.mu_loss_tangent)

    def is_kept_by(self, matrix: RealArray) -> bool:
        """Whether a rotation or a mirror, as a 3 × 3 matrix, is one of its symmetries."""
        return self.eps_law.is_kept_by(matrix) and self.mu_law.is_kept_by(matrix)

    def turned(self, matrix: RealArray) -> "Material":
        """The same crystal, with its axis x along `matrix[:, 0]`, and so on."""
        changes: dict[str, Any] = {key: tensors.turned(getattr(self, key), matrix) for key in _CONSTANTS}
        changes |= {key: [pole.turned(matrix) for pole in getattr(self, key)] for key in _LISTS_OF_POLES}
        changes["misfit"] = [each.turned(matrix) for each in self.misfit]
        changes |= {key: turned_axial(getattr(self, key), matrix) for key in _GYRATIONS}
        changes |= {key: biased.turned(matrix) for key in _BIASED if (biased := getattr(self, key))}
        return self if self.is_kept_by(matrix) else replace(self, **changes)

    @property
    def eps_tensor(self) -> RealArray:
        """The real part of ε∞ as a 3 × 3 array."""
        return tensors.as_array(self.eps)

    def _isotropic(self, law: Law) -> Law:
        if not law.is_isotropic:
            raise InputError(f"material {self.name!r} is anisotropic, and this needs an isotropic one.")
        return law

    def susceptibility(self, energy: Any) -> Any:
        """ε less the real part of ε∞, if that is the same along every direction."""
        rest = Law(self.eps_law.constant - self.eps_tensor, self.eps_law.parts)
        return self._isotropic(rest).scalar(energy)

    def susceptibility_slope(self, energy: Any) -> Any:
        """dε/d(ħω), per eV."""
        return self._isotropic(Law(np.eye(3), self.eps_law.parts)).scalar_slope(energy)

    def permittivity(self, energy: Any) -> Any:
        """ε of an isotropic material."""
        return self._isotropic(self.eps_law).scalar(energy)

    def permeability(self, energy: Any) -> Any:
        """μ of an isotropic material."""
        return self._isotropic(self.mu_law).scalar(energy)

    def tensor(self, energy: Any) -> ComplexArray:
        """ε of any material, shape (..., 3, 3)."""
        return self.eps_law.tensor(energy)

    def principal(self, energy: Any) -> ComplexArray:
        """ε along the three principal axes, shape (..., 3)."""
        return self.eps_law.principal(energy)

    def indices(self, energy: Any) -> ComplexArray:
        """√(εμ) with Re ≥ 0 for each pair of a principal ε and μ: shape (..., 3 or 9)."""
        eps, mu = self.principal(energy), self.mu_law.principal(energy)
        squares = eps[..., None] * mu[..., None, : 1 if self.mu_law.is_isotropic else 3]
        return np.sqrt(squares.reshape(*np.shape(energy), -1))


AIR = Material(eps=1.0, name="air")
"""ε = 1, the default background."""
PEC = Material(eps=1.0, name="pec", perfect_conductor=True)
"""A perfect electric conductor. It holds no field, so its ε is never used."""
