"""The [design] table: a goal, and the parameters that may change to reach it."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from geometry.errors import InputError, finite, numbers
from pt_core.design.parameter_box import Region, Tie
from qnm_fem import units
from qnm_fem.problem.resonator import Resonator
from studies.case.keys import BadKey, as_table, at, brief, match, spelled_keys
from studies.case.table import FrequencyText, Listed, Number, Table, one_of

_NEEDS = {"frequency": "frequency", "spectrum": "values"}
"""The key that each goal needs, and no other takes."""


def _dotted(raw: Any, keys: tuple[str, ...], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted rod.radius as a table inside a table. A table with one of `keys` is a value."""
    for key, value in as_table(raw).items():
        if isinstance(value, Mapping) and not any(match(str(word), keys) for word in value):
            yield from _dotted(value, keys, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for index, (name, _) in enumerate(pairs):
        if name in dict(pairs[:index]):
            raise BadKey(f"{name} is given twice. Keep one.")
    return dict(pairs)


def _bounds(raw: Any) -> dict[str, list[float]]:
    def pair(name: str, value: Any) -> list[float]:
        if isinstance(value, Mapping):
            with at(name):
                value = list(spelled_keys(value, ("from", "to"), "bounds", ("from", "to")).values())
        if not isinstance(value, list) or len(value) != 2:
            raise BadKey(f"{name} is {brief(value)}. Give its two bounds, such as [150, 250].")
        return list(numbers(name, value, 2))

    return _once([(name, pair(name, value)) for name, value in _dotted(raw, ("from", "to"))])


def _ties(raw: Any) -> dict[str, dict[str, Any]]:
    def tie(name: str, value: Any) -> dict[str, Any]:
        with at(name):
            given = value if isinstance(value, Mapping) else {"follows": value}
            keys = spelled_keys(given, ("follows", "factor"), "a tie", ["follows"])
            if not isinstance(keys["follows"], str):
                raise InputError(
                    f'follows is {brief(keys["follows"])}. Name a parameter, such as "rod.height".'
                )
            return {"follows": keys["follows"], "factor": finite("factor", keys.get("factor", 1))}

    return _once([(name, tie(name, value)) for name, value in _dotted(raw, ("follows", "factor"))])


class DesignTable(Table):
    title: ClassVar[str] = "[design]"

    goal: Annotated[str, one_of("frequency", "highest-q", "exceptional-point", "spectrum")]
    vary: Annotated[dict[str, list[float]], BeforeValidator(_bounds)]
    ties: Annotated[dict[str, dict[str, Any]], BeforeValidator(_ties)] = {}
    frequency: FrequencyText | None = None
    q: Annotated[Number, Field(gt=0)] | None = None
    values: Listed[Number] | None = None
    quantity: Annotated[
        str, one_of("extinction", "scattering", "absorption", "reflectance", "transmittance", "absorptance")
    ] = "extinction"
    choose: Listed[FrequencyText] | None = None
    method: Annotated[str, one_of("auto", "morph", "first-order")] = "auto"
    max_solves: Annotated[int, Field(ge=1, le=1000)] = 20
    precision: Annotated[Number, Field(ge=1e-8, le=0.01)] | None = None

    @model_validator(mode="after")
    def _fits_the_goal(self) -> Self:
        for goal, key in _NEEDS.items():
            if self.goal == goal and getattr(self, key) is None:
                raise InputError(f'{key} is missing. The goal "{goal}" needs it.')
            if self.goal != goal and getattr(self, key) is not None:
                raise InputError(f'{key} goes with goal = "{goal}". Leave it out, or change the goal.')
        if self.q is not None and self.goal != "frequency":
            raise InputError('q goes with goal = "frequency". Leave it out, or change the goal.')
        return self

    def tied(self) -> dict[str, Tie]:
        return {name: Tie(**keys) for name, keys in self.ties.items()}

    def energies_ev(self) -> list[float]:
        return [units.energy_ev(self.frequency)] if self.frequency else []

    def checked(self, resonator: Resonator) -> Self:
        Region(resonator, self.vary, self.tied())
        return self
