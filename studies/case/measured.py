"""The keys of a material that is fitted to measured data, and the record of how well it follows them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.materials.misfit import Misfit
from qnm_fem.materials.model import Material
from qnm_fem.materials.poles import Pole
from studies.case.keys import BadKey, brief
from studies.case.paths import beside
from studies.case.table import FrequencyPair, Number, Table

FIT_OPTIONS = ("tolerance", "max_poles", "columns")
_MOST_POINTS = 10_000
_Numbers = Annotated[list[Number], Field(min_length=2, max_length=_MOST_POINTS)]


class MisfitTable(Table):
    """The measured ε less the model's. A resolved case holds it, so that its modes get a material error."""

    title: ClassVar[str] = "a misfit"

    energy_ev: _Numbers
    real: _Numbers
    imaginary: _Numbers
    axes: Any = 1.0

    @model_validator(mode="after")
    def _valid(self) -> Self:
        if not len(self.energy_ev) == len(self.real) == len(self.imaginary):
            raise InputError("energy_ev, real and imaginary must be equally long. Or leave the misfit out.")
        if any(a >= b for a, b in zip([0.0, *self.energy_ev], self.energy_ev, strict=False)):
            raise InputError("energy_ev must be positive and ascend. Or leave the misfit out.")
        self.misfit()
        return self

    def misfit(self) -> Misfit:
        difference = tuple(map(complex, self.real, self.imaginary))
        return Misfit(tuple(self.energy_ev), difference, Pole(1.0, axes=self.axes).axes)


def misfit_document(misfit: Misfit) -> dict[str, Any]:
    return {
        "energy_ev": misfit.energy_ev,
        "real": [x.real for x in misfit.difference],
        "imaginary": [x.imag for x in misfit.difference],
    } | ({} if misfit.axes == 1 else {"axes": misfit.axes})


class MeasuredTable(Table):
    file: Any = None
    fit: FrequencyPair | None = None
    tolerance: Number | None = None
    max_poles: int | None = None
    columns: str | None = None

    def fitted(self, name: str, folder: Path, energies_ev: Sequence[float]) -> Material:
        from qnm_fem.materials.measured.catalogue import is_entry
        from qnm_fem.materials.measured.fit import material_from_file
        from qnm_fem.materials.measured.refit import FIT_MARGIN, crystal, widened

        options = {key: getattr(self, key) for key in FIT_OPTIONS if getattr(self, key) is not None}
        if self.fit:
            span = units.energy_range(self.fit)
        elif energies_ev:
            span = widened(min(energies_ev), max(energies_ev))
            options |= {"clip": True, "margin": FIT_MARGIN}
        else:
            raise InputError('fit is missing, and the case has no frequency: fit = ["500 nm", "1200 nm"].')
        parts = {}
        for axes, file in _files_by_axes(self.file).items():
            path = file if is_entry(file) else beside(folder, file)
            try:
                parts[axes] = material_from_file(path, span, name, **options)
            except InputError as error:
                raise BadKey(f"file: {error}") from None
        return parts["xyz"] if len(parts) == 1 else crystal(parts, name)


def _files_by_axes(given: Any) -> dict[str, str]:
    """Each file with the axes along which it was measured."""
    if isinstance(given, list | tuple) and len(given) == 3:
        given = dict(zip("xyz", given, strict=True))
    by_axes = given if isinstance(given, Mapping) else {"xyz": given}
    letters = sorted("".join(map(str, by_axes)).lower())
    if letters != list("xyz") or not all(isinstance(file, str | Path) for file in by_axes.values()):
        raise InputError(
            f"file cannot be {brief(given)}. Give a file name in quotes, or one for each axis, such as "
            '{ xy = "ordinary.yml", z = "extraordinary.yml" }.'
        )
    shared: dict[str, str] = {}
    for axes, file in by_axes.items():
        shared[str(file)] = "".join(sorted(shared.get(str(file), "") + axes.lower()))
    return {axes: file for file, axes in shared.items() if axes}
