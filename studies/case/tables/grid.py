"""The `vary` key: parameters with their values, which together make a grid."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from geometry.errors import InputError, finite
from qnm_fem.problem.request import whole
from studies.case.keys import BadKey, as_table, at, brief, match, spelled_keys
from studies.case.table import as_list

MAX_POINTS = 100_000
_SPAN = ("from", "to", "points")


def _span(raw: Mapping[str, Any]) -> list[float]:
    keys = spelled_keys(raw, _SPAN, "a span", _SPAN)
    count = whole("points", keys["points"], 2, MAX_POINTS)
    values = np.linspace(finite("from", keys["from"]), finite("to", keys["to"]), count)
    return [float(f"{value:.14g}") for value in values]


def _flattened(raw: Any, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    # TOML reads an unquoted rod.radius as a table inside a table.
    for key, value in as_table(raw).items():
        name = f"{prefix}{key}"
        if not isinstance(value, Mapping):
            yield name, as_list(value)
        elif any(match(str(word), _SPAN[:2]) for word in value):
            with at(name):
                values = _span(value)
            yield name, values
        else:
            yield from _flattened(value, f"{name}.")


def read_grid(raw: Any) -> dict[str, list[Any]]:
    """Each parameter's values, from a list, a single value or `{ from = 190, to = 210, points = 21 }`."""
    grid: dict[str, list[Any]] = {}
    for name, values in _flattened(raw):
        if name in grid:
            raise BadKey(f"{name} is given twice. Keep one list of values.")
        if not values:
            raise BadKey(f"{name} has no values. Give at least one.")
        grid[name] = values
        if (count := math.prod(map(len, grid.values()))) > MAX_POINTS:
            raise InputError(
                f"vary makes a grid of at least {count:,} points, and the limit is {MAX_POINTS:,}. "
                "Take fewer values, or fewer parameters at a time."
            )
    if not grid:
        raise InputError(f'vary is {brief(raw)}. Name a parameter, as in {{ "rod.radius" = [190, 210] }}.')
    return grid


def grid_points(grid: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    """Every combination of values. The last parameter changes fastest."""
    return (dict(zip(grid, values, strict=True)) for values in product(*grid.values()))


Grid = Annotated[dict[str, list[Any]], BeforeValidator(read_grid)]
