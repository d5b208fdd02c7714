"""The YAML files of the refractiveindex.info database. Their wavelengths are in µm."""

import html
import re
from typing import Any

import numpy as np
import yaml

from geometry.arrays import RealArray
from geometry.errors import InputError, suggestion
from qnm_fem.materials.measured.data import (
    LARGEST_VALUE,
    LEAST_ENERGY_EV,
    MOST_ENERGY_EV,
    Curve,
    OpticalData,
    Row,
    combine,
    tabulated,
)
from qnm_fem.materials.measured.table import Numbers, energy_of, split
from qnm_fem.units import from_ev

_TABLES = {"tabulated nk": ("n", "k"), "tabulated n": ("n",), "tabulated k": ("k",)}
_MOST_COEFFICIENTS = {7: 6, 8: 4, 9: 6}
_FORMULA_POINTS = 1001
_HERZBERGER_UM2 = 0.028
"""The fixed resonance of formula 7, as the database defines it."""
_NARROWEST_RANGE = 1e-6
"""Relative. It keeps the points of a formula's grid distinct."""


def formula_index(formula: int, coefficients: list[float], um: RealArray) -> RealArray:
    """n by the database's dispersion formula 1 to 9. Coefficients that are left out are zero."""
    c = np.array([*coefficients, *[0.0] * 18])
    square = um**2

    def pairs(start: int) -> list[tuple[Any, Any]]:
        return [(a, b) for a, b in zip(c[start::2], c[start + 1 :: 2], strict=False) if a]

    def powers(start: int) -> Any:
        return sum((a * um**b for a, b in pairs(start)), 0 * um)

    def ratio(top: Any, bottom: Any) -> Any:
        # An unused term is all zeros, and its denominator may vanish.
        return top / bottom if np.any(top) else 0 * um

    match formula:
        case 1 | 2:  # Sellmeier, with the resonances as wavelengths or as their squares
            terms = (a * square / (square - (b**2 if formula == 1 else b)) for a, b in pairs(1))
            return np.sqrt(1 + c[0] + sum(terms, 0 * um))
        case 3:
            return np.sqrt(c[0] + powers(1))
        case 4:
            resonances = sum(ratio(c[i] * um ** c[i + 1], square - c[i + 2] ** c[i + 3]) for i in (1, 5))
            return np.sqrt(c[0] + resonances + powers(9))
        case 5:  # Cauchy
            return c[0] + powers(1)
        case 6:  # gases
            return 1 + c[0] + sum((a / (b - 1 / square) for a, b in pairs(1)), 0 * um)
        case 7:  # Herzberger
            near = 1 / (square - _HERZBERGER_UM2)
            return c[0] + c[1] * near + c[2] * near**2 + c[3] * square + c[4] * square**2 + c[5] * square**3
        case 8:  # Lorentz-Lorenz: this is (n² − 1) / (n² + 2)
            share = c[0] + ratio(c[1] * square, square - c[2]) + c[3] * square
            return np.sqrt((1 + 2 * share) / (1 - share))
        case _:
            bump = ratio(c[3] * (um - c[4]), (um - c[4]) ** 2 + c[5])
            return np.sqrt(c[0] + ratio(c[1], square - c[2]) + bump)


def read_database(text: str) -> OpticalData:
    """The data of one file of the database."""
    try:
        # Only the tree of nodes is built: nothing is constructed, and each node knows its line.
        tree = yaml.compose(text.expandtabs(8), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{f'line {mark.line + 1}' if mark else 'it'} is not valid YAML"
            f" ({getattr(error, 'problem', None) or 'unreadable text'}). Correct it, or download it again."
        ) from None
    root = _keys(tree)
    entries = root.get("data")
    if not isinstance(entries, yaml.SequenceNode):
        raise InputError("it has no list called DATA. Give a material's file from refractiveindex.info.")
    curves: dict[str, Curve] = {}
    for node in entries.value:
        for quantity, curve in _entry(_keys(node), f"line {node.start_mark.line + 1}").items():
            if curves.setdefault(quantity, curve) is not curve:
                raise InputError(f"two entries of DATA give {quantity}. Keep one of them.")
    reference = html.unescape(re.sub("<[^<>]*>", "", _text(root.get("references"))))
    return combine(curves, " ".join(reference.split()))


def _keys(node: Any) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        name = _text(key).lower()
        if name in keys and name in ("data", "type", "coefficients", "wavelength_range"):
            raise InputError(f"line {key.start_mark.line + 1} repeats {_text(key)}. Keep one of the two.")
        keys[name] = value
    return keys


def _text(node: Any) -> str:
    """A scalar's text, or that of a list of scalars."""
    items = node.value if isinstance(node, yaml.SequenceNode) else [node]
    return " ".join(item.value for item in items if isinstance(item, yaml.ScalarNode))


def _entry(entry: dict[str, Any], place: str) -> dict[str, Curve]:
    kind = " ".join(_text(entry.get("type")).lower().split())
    if match := re.fullmatch("formula ([1-9])", kind):
        return {"n": _formula(int(match[1]), entry, place)}
    if kind not in _TABLES:
        known = [*_TABLES, "formula 1 to formula 9"]
        hint = f"Use one of: {', '.join(known)}." if kind.startswith("formula") else suggestion(kind, known)
        raise InputError(f'{place}: the type "{kind[:40]}" does not give a linear index. {hint}')
    node = entry.get("data")
    if not isinstance(node, yaml.ScalarNode):
        raise InputError(f'{place}: the entry has no rows. Write "data: |" and the rows under it.')
    numbers = Numbers()
    rows: dict[str, list[Row]] = {quantity: [] for quantity in _TABLES[kind]}
    for number, line in enumerate(node.value.split("\n"), node.start_mark.line + 1 + (node.style == "|")):
        place = f"line {number}"
        cells = [cell for cell in split(line.partition("#")[0][:1000])[0] if cell]
        if not cells:
            continue
        if len(cells) != 1 + len(rows):
            raise InputError(
                f"{place} has {len(cells)} cells, but a row of {kind} holds the wavelength in µm and "
                f'{" and ".join(rows)}. Give each row its own line, under "data: |".'
            )
        energy = energy_of(numbers.read(cells[0], place), "um", place)
        for found, cell in zip(rows.values(), cells[1:], strict=True):
            found.append((place, energy, numbers.read(cell, place)))
    return {quantity: tabulated(quantity, found) for quantity, found in rows.items()}


def _formula(formula: int, entry: dict[str, Any], place: str) -> Curve:
    numbers = Numbers()
    coefficients = [numbers.read(word, place) for word in _text(entry.get("coefficients")).split()]
    most = _MOST_COEFFICIENTS.get(formula, 99)
    if not coefficients or any(coefficients[most:]):
        raise InputError(f"{place}: formula {formula} needs coefficients, {most} at most. Check the entry.")
    # Older files call it "range".
    words = _text(entry.get("wavelength_range", entry.get("range"))).split()
    ends = sorted(energy_of(numbers.read(word, place), "um", place) for word in words)
    if len(ends) != 2 or not LEAST_ENERGY_EV < ends[0] < ends[1] * (1 - _NARROWEST_RANGE) < MOST_ENERGY_EV:
        raise InputError(f'{place}: the formula needs its range in µm, such as "wavelength_range: 0.4 1.6".')

    def index(energy: RealArray) -> RealArray:
        with np.errstate(all="ignore"):
            n = formula_index(formula, coefficients, from_ev(energy, "um"))
        return np.where((n > 0) & (n < LARGEST_VALUE), n, np.nan)

    energy = np.geomspace(ends[0], ends[1], _FORMULA_POINTS)
    values = index(energy)
    flaws = tuple(
        (e, f"{place}: the formula gives no real index at {from_ev(e, 'um'):.4g} µm. Check its coefficients.")
        for e in energy[np.isnan(values)]
    )
    return Curve(energy, values, index, flaws)
