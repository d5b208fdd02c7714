"""The [radiation] table: the objectives that collect light, and whose light it is."""

from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from geometry.errors import InputError
from studies.case.table import Listed, Number, Table, one_of

SOURCES = ("modes", "wave", "emitter")
MAX_APERTURES = 20
_HIGHEST_APERTURE = 10.0  # above the index of any lens, so a larger number is likely an angle


class RadiationTable(Table):
    title: ClassVar[str] = "[radiation]"

    na: Listed[Number] = [0.9]
    na_min: Number = 0.0
    sources: Listed[Annotated[str, one_of(*SOURCES)]] | None = None
    points: Annotated[int, Field(ge=1)] = 40
    """The most frequencies of [spectrum] that get a far field, besides that of its peak."""

    @model_validator(mode="after")
    def _has_cones(self) -> Self:
        if self.na_min < 0:
            raise InputError(f"na_min must be at least 0, not {self.na_min:g}.")
        if len(self.na) > MAX_APERTURES:
            raise InputError(f"na has {len(self.na)} entries, and the limit is {MAX_APERTURES}.")
        for na in self.na:
            if not self.na_min < na <= _HIGHEST_APERTURE:
                raise InputError(
                    f"na is {na:g}, but must lie above na_min = {self.na_min:g} and up to "
                    f"{_HIGHEST_APERTURE:g}. It is n sin θ of the objective, such as 0.9, and no angle."
                )
        return self
