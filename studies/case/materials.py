"""The [materials] tables: a model with poles, or measured data that is fitted."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.materials.model import Material, Pole
from studies.case.keys import BadKey
from studies.case.paths import beside
from studies.case.table import FrequencyPair, FrequencyText, Number, RateText, Table, as_list

MAX_POLES = 50
FIT_MARGIN = 1.25
"""The default range of a fit reaches this factor beyond the frequencies of the case."""

_MODEL_KEYS = ("eps", "n", "poles", "source", "valid")
_FIT_OPTIONS = ("tolerance", "max_poles", "columns")


class PoleTable(Table):
    title: ClassVar[str] = "a pole"

    plasma: FrequencyText
    damping: RateText = "0 eV"
    resonance: RateText = "0 eV"


class MaterialTable(Table):
    title: ClassVar[str] = "a material"

    eps: Any = None
    n: Number | None = None
    poles: Annotated[list[PoleTable], Field(max_length=MAX_POLES), BeforeValidator(as_list)] = []
    source: str = ""
    valid: FrequencyPair | None = None
    file: str | None = None
    fit: FrequencyPair | None = None
    tolerance: Number | None = None
    max_poles: int | None = None
    columns: str | None = None

    @model_validator(mode="after")
    def _model_or_data(self) -> Self:
        for key in sorted(self.model_fields_set):
            if self.file is None and key in ("fit", *_FIT_OPTIONS):
                raise InputError(f"{key} goes with measured data. Add file, or leave {key} out.")
            if self.file is not None and key in _MODEL_KEYS:
                raise InputError(f"{key} and file are both given. Keep the model or the measured data.")
        return self

    def material(self, name: str, folder: Path, energies_ev: Sequence[float]) -> Material:
        if self.file is not None:
            return self._fitted(name, beside(folder, self.file), energies_ev)
        poles = [Pole(pole.plasma, pole.damping, pole.resonance) for pole in self.poles]
        valid = units.energy_range(self.valid) if self.valid else None
        return Material(self.eps, poles, n=self.n, name=name, source=self.source, valid_ev=valid)

    def _fitted(self, name: str, path: Path, energies_ev: Sequence[float]) -> Material:
        from qnm_fem.materials.measured.fit import material_from_file

        if self.fit:
            span = units.energy_range(self.fit)
        elif energies_ev:
            span = min(energies_ev) / FIT_MARGIN, max(energies_ev) * FIT_MARGIN
        else:
            raise InputError('fit is missing, and the case has no frequency: fit = ["500 nm", "1200 nm"].')
        options = {key: getattr(self, key) for key in _FIT_OPTIONS if getattr(self, key) is not None}
        try:
            return material_from_file(path, span, name, clip=self.fit is None, **options)
        except InputError as error:
            raise BadKey(f"file: {error}") from None


def material_document(material: Material) -> dict[str, Any]:
    """The keys that give this very material again, with no file to read or to fit."""

    def in_ev(energy: float) -> str:
        return f"{float(energy)!r} eV"

    keys = {
        "eps": material.eps,
        "poles": [{key: in_ev(x) for key, x in vars(pole).items()} for pole in material.poles],
        "source": material.source,
        "valid": [in_ev(end) for end in material.valid_ev or ()],
    }
    return {key: value for key, value in keys.items() if value}
