"""The keys of a material that is given by a law, and not by measured data."""

import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.materials.gyrotropy import Ferrite, Magnetoplasma
from qnm_fem.materials.model import Material
from qnm_fem.materials.phonons import Phonon
from qnm_fem.materials.poles import Pole
from qnm_fem.materials.sellmeier import Sellmeier
from studies.case.keys import brief
from studies.case.table import FrequencyPair, FrequencyText, Number, RateText, T, Table, as_list

MAX_POLES = 50

_SIEMENS_PER_METRE = {"S/m": 1.0, "mS/m": 1e-3, "MS/m": 1e6, "S/cm": 100.0, "mS/cm": 0.1}
_CONDUCTIVITY = re.compile(r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(\S+)\s*")

Terms = Annotated[list[T], Field(max_length=MAX_POLES), BeforeValidator(as_list)]


class _TermTable(Table):
    kind: ClassVar[Any]
    """The class whose arguments the keys are."""

    @model_validator(mode="after")
    def _valid(self) -> Self:
        self.term()
        return self

    def term(self) -> Any:
        return self.kind(**self.model_dump(exclude_none=True))


class PoleTable(_TermTable):
    title: ClassVar[str] = "a pole"
    kind: ClassVar[Any] = Pole

    plasma: FrequencyText
    damping: RateText = "0 eV"
    resonance: RateText = "0 eV"
    phase: Number | None = None
    axes: Any = None


class PhononTable(_TermTable):
    title: ClassVar[str] = "a phonon"
    kind: ClassVar[Any] = Phonon

    to: FrequencyText
    lo: FrequencyText
    damping: RateText = "0 eV"
    lo_damping: RateText | None = None
    axes: Any = None


class SellmeierTable(_TermTable):
    title: ClassVar[str] = "a Sellmeier term"
    kind: ClassVar[Any] = Sellmeier

    b: Number
    c: Number | None = None
    resonance: FrequencyText | None = None
    axes: Any = None


class FerriteTable(_TermTable):
    title: ClassVar[str] = "a ferrite"
    kind: ClassVar[Any] = Ferrite

    larmor: FrequencyText
    saturation: FrequencyText
    damping: Number = 0.0
    axis: Any


class MagnetoplasmaTable(_TermTable):
    title: ClassVar[str] = "a magnetoplasma"
    kind: ClassVar[Any] = Magnetoplasma

    plasma: FrequencyText
    cyclotron: FrequencyText
    damping: RateText = "0 eV"
    axis: Any


def _in_siemens_per_metre(value: Any) -> Any:
    if isinstance(value, list):
        return [_in_siemens_per_metre(each) for each in value]
    if not isinstance(value, str):
        return value
    match = _CONDUCTIVITY.fullmatch(value)
    if match is None or match[2] not in _SIEMENS_PER_METRE:
        raise InputError(
            f'conductivity is {brief(value)}. Give a number in S/m, or text such as "0.1 S/cm" with one of: '
            f"{', '.join(_SIEMENS_PER_METRE)}."
        )
    return float(match[1]) * _SIEMENS_PER_METRE[match[2]]


class LawTable(Table):
    """But for `valid`, its keys are the arguments of `Material`."""

    eps: Any = None
    n: Any = None
    k: Any = None
    loss_tangent: Any = None
    conductivity: Annotated[Any, BeforeValidator(_in_siemens_per_metre)] = None
    poles: Terms[PoleTable] = []
    phonons: Terms[PhononTable] = []
    sellmeier: Terms[SellmeierTable] = []
    mu: Any = None
    mu_loss_tangent: Any = None
    mu_poles: Terms[PoleTable] = []
    gyration: Any = None
    mu_gyration: Any = None
    ferrite: FerriteTable | None = None
    magnetoplasma: MagnetoplasmaTable | None = None
    perfect_conductor: bool = False
    source: str = ""
    valid: FrequencyPair | None = None

    def from_law(self, name: str) -> Material:
        keys = {key: value for key in LawTable.model_fields if (value := getattr(self, key)) is not None}
        for key in ("poles", "phonons", "sellmeier", "mu_poles"):
            keys[key] = [table.term() for table in keys[key]]
        keys |= {key: keys[key].term() for key in ("ferrite", "magnetoplasma") if key in keys}
        valid = keys.pop("valid", None)
        return Material(**keys, name=name, valid_ev=units.energy_range(valid) if valid else None)


def _in_ev(energy: float) -> str:
    return f"{float(energy)!r} eV"


def _pole_document(pole: Pole) -> dict[str, Any]:
    keys: dict[str, Any] = {key: _in_ev(getattr(pole, key)) for key in ("plasma", "damping", "resonance")}
    return (
        keys | ({"phase": pole.phase} if pole.phase else {}) | ({} if pole.axes == 1 else {"axes": pole.axes})
    )


def _biased_document(biased: Ferrite | Magnetoplasma | None, plain: tuple[str, ...]) -> dict[str, Any]:
    """All but the `plain` keys are energies."""
    return {key: x if key in plain else _in_ev(x) for key, x in (vars(biased) if biased else {}).items()}


def law_document(material: Material) -> dict[str, Any]:
    """The keys that give this very law again. Those at their defaults are left out."""
    keys = {
        "eps": material.eps,
        "loss_tangent": material.loss_tangent,
        "conductivity": material.conductivity,
        "poles": [_pole_document(pole) for pole in material.poles],
        "mu": None if material.mu == 1 else material.mu,
        "mu_loss_tangent": material.mu_loss_tangent,
        "mu_poles": [_pole_document(pole) for pole in material.mu_poles],
        "gyration": any(material.gyration) and material.gyration,
        "mu_gyration": any(material.mu_gyration) and material.mu_gyration,
        "ferrite": _biased_document(material.ferrite, ("damping", "axis")),
        "magnetoplasma": _biased_document(material.magnetoplasma, ("axis",)),
        "perfect_conductor": material.perfect_conductor,
        "source": material.source,
        "valid": [_in_ev(end) for end in material.valid_ev or ()],
    }
    return {key: value for key, value in keys.items() if value}
