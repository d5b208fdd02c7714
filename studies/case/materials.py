"""The [materials] tables: a law, or measured data that are fitted."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from geometry.errors import InputError
from qnm_fem.materials.builtin import BUILTIN
from qnm_fem.materials.model import Material
from qnm_fem.materials.passivity import gain_at
from studies.case.laws import LawTable, law_document
from studies.case.measured import FIT_OPTIONS, MeasuredTable, MisfitTable, misfit_document
from studies.case.table import as_list

log = logging.getLogger("studies")

_MODEL_KEYS = (*LawTable.model_fields, "misfit")
# A built-in material's range is left out of a resolved case, which so stays what earlier releases wrote.
_WITHOUT_RANGE = {replace(material, valid_ev=None): material for material in BUILTIN.values()}


class MaterialTable(MeasuredTable, LawTable):
    title: ClassVar[str] = "a material"

    misfit: Annotated[list[MisfitTable], Field(max_length=3), BeforeValidator(as_list)] = []

    @model_validator(mode="after")
    def _model_or_data(self) -> Self:
        for key in sorted(self.model_fields_set):
            if self.file is None and key in ("fit", *FIT_OPTIONS):
                raise InputError(f"{key} goes with measured data. Add file, or leave {key} out.")
            if self.file is not None and key in _MODEL_KEYS:
                raise InputError(f"{key} and file are both given. Keep the model or the measured data.")
        return self

    def material(self, name: str, folder: Path, energies_ev: Sequence[float]) -> Material:
        if self.file is not None:
            return self.fitted(name, folder, energies_ev)
        material = self.from_law(name)
        for poles, law in ((self.poles, material.eps_law), (self.mu_poles, material.mu_law)):
            if any(pole.phase for pole in poles) and (energy := gain_at(law)) is not None:
                log.warning("%s has gain near %.4g eV. Check the phases of its poles.", name, energy)
        if self.misfit:
            return replace(material, misfit=tuple(table.misfit() for table in self.misfit))
        return _WITHOUT_RANGE.get(material, material)


def material_document(material: Material) -> dict[str, Any]:
    """The keys that give this very material again, with no file to read or to fit."""
    keys = law_document(replace(material, valid_ev=None) if material in BUILTIN.values() else material)
    return keys | ({"misfit": [misfit_document(x) for x in material.misfit]} if material.misfit else {})
