"""The base of a case file's tables, and the kinds of value that they share."""

from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from geometry.errors import InputError, finite, numbers
from qnm_fem import units
from qnm_fem.problem.resonator import Resonator
from studies.case.keys import BadKey, brief, choice, placed, spelled_keys

T = TypeVar("T")


class Table(BaseModel):
    """Unknown keys are refused. A validator raises an InputError that starts with the key's name."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    title: ClassVar[str] = "this table"
    """How a message names it."""

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, raw: Any) -> Any:
        if isinstance(raw, cls):
            return raw
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        return spelled_keys(raw, fields, cls.title, [key for key in fields if fields[key].is_required()])

    @classmethod
    def read(cls, raw: Any) -> Self:
        """The checked table, or an InputError about its first fault."""
        try:
            return cls.model_validate(raw)
        except ValidationError as error:
            fault = error.errors()[0]
        place = "".join(f"[{x}]" if isinstance(x, int) else f".{x}" for x in fault["loc"]).lstrip(".")
        if isinstance(cause := fault.get("ctx", {}).get("error"), Exception):
            raise BadKey(placed(place, cause)) if place else cause
        raise BadKey(f"{place} cannot be {brief(fault['input'])}. {fault['msg']}.")

    def energies_ev(self) -> list[float]:
        """The frequencies that this table names. Measured materials are fitted around them."""
        return []

    def checked(self, resonator: Resonator) -> Self:
        """This table, after the checks that need the resonator."""
        return self

    def document(self) -> dict[str, Any]:
        """The keys with defaults filled in, such that `read` gives this table again."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


def as_list(value: Any) -> list[Any]:
    """A single value stands for a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def frequency_text(value: Any, name: str, *, or_zero: bool = False) -> str:
    """A checked frequency. In a case file only zero may go without a unit."""
    if or_zero and value == 0 and not isinstance(value, bool):
        return "0 eV"
    if not isinstance(value, str):
        raise InputError(
            f'{name} is {brief(value)}, which has no unit. Write it in quotes, as "0.74 eV" or "1550 nm".'
        )
    units.energy_ev(value, name, or_zero=or_zero)
    return value


def frequency_pair(value: Any, name: str) -> list[str]:
    """The checked ends of a range, in the user's order and units."""
    units.energy_range(value if isinstance(value, list | tuple) else brief(value).strip('"'), name)
    return [frequency_text(end, name) for end in value]


def one_of(*known: str) -> BeforeValidator:
    """For `Annotated[str, one_of("modes", "direct")]`."""
    return BeforeValidator(lambda value, info: choice(info.field_name, value, known))


def _named(check: Any) -> BeforeValidator:
    def validate(value: Any, info: ValidationInfo) -> Any:
        return check(info.field_name, value)

    return BeforeValidator(validate)


Listed = Annotated[list[T], Field(min_length=1), BeforeValidator(as_list)]
Number = Annotated[float, _named(finite)]
Triple = Annotated[list[float], _named(lambda name, value: list(numbers(name, value, 3)))]
FrequencyText = Annotated[str, _named(lambda name, value: frequency_text(value, name))]
RateText = Annotated[str, _named(lambda name, value: frequency_text(value, name, or_zero=True))]
"""A frequency that may be zero."""
FrequencyPair = Annotated[list[str], _named(lambda name, value: frequency_pair(value, name))]
