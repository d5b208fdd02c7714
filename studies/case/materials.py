"""The [materials] tables: a model with poles, or measured data that is fitted."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import model_validator

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.materials.model import Material
from studies.case.keys import BadKey
from studies.case.laws import LawTable, law_document
from studies.case.paths import beside
from studies.case.table import FrequencyPair, Number

FIT_MARGIN = 1.25
"""The default range of a fit reaches this factor beyond the frequencies of the case."""

_MODEL_KEYS = tuple(LawTable.model_fields)
_FIT_OPTIONS = ("tolerance", "max_poles", "columns")


class MaterialTable(LawTable):
    title: ClassVar[str] = "a material"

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
        return self.from_law(name)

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
    return law_document(material)
