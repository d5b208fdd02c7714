"""Lengths in a case: numbers, text with a unit, and arithmetic on the [parameters] table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.problem.arithmetic import evaluate, values_of
from studies.case.keys import as_table, at, brief

_LENGTH = re.compile(r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*([^\W\d]{1,2})\s*")
_MAX_LISTS = 2
"""The deepest that lists of lengths are nested, as in a polygon."""


def in_unit(name: str, value: Any, unit: str) -> Any:
    """`value` with each length that has a unit of its own, such as "0.2 um", as a number in `unit`."""
    if isinstance(value, list | tuple):
        return [in_unit(name, item, unit) for item in value]
    if isinstance(value, Mapping):
        raise InputError(f"{name} cannot be the table {brief(value)}. Give a number or a list.")
    if isinstance(value, str) and (length := _LENGTH.fullmatch(value)):
        scale = units.METRES[units.length_unit(length[2], name)] / units.METRES[unit]
        return float(f"{float(length[1]) * scale:.15g}")
    return value


@dataclass(frozen=True)
class Lengths:
    """Reads the numbers of one table of a case, and notes the formulas among them."""

    unit: str
    parameters: dict[str, Any]
    values: dict[str, float]
    formulas: dict[str, str] = field(default_factory=dict)
    """Those of the whole case, by their dotted names."""
    place: tuple[str, ...] = ()

    @classmethod
    def with_parameters(cls, raw: Any, unit: str) -> "Lengths":
        with at("parameters"):
            table = as_table(raw)
        parameters = {name: in_unit(f"parameters.{name}", value, unit) for name, value in table.items()}
        return cls(unit, parameters, values_of(parameters))

    def under(self, *keys: str | int) -> "Lengths":
        return replace(self, place=(*self.place, *map(str, keys)))

    def length(self, key: str, value: Any) -> Any:
        return self.number(key, in_unit(key, value, self.unit))

    def number(self, key: str, value: Any, indices: tuple[int, ...] = ()) -> Any:
        """A count, an angle or a factor, or a list of them."""
        if isinstance(value, list | tuple) and len(indices) < _MAX_LISTS:
            return [self.number(key, item, (*indices, i)) for i, item in enumerate(value)]
        if not isinstance(value, str):
            return value
        self.formulas[".".join(self.under(key, *indices).place)] = value
        return evaluate(key + "".join(f"[{i}]" for i in indices), value, self.values)
