"""The points of a sweep. Each is a whole resolved case, and is known by a hash of it."""

import copy
import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from geometry.errors import InputError, suggestion
from geometry.shapes.wires import Wire
from qnm_fem.models.size_checks import check_size
from studies.case.files.portable import Portable
from studies.case.files.reader import parse_case
from studies.case.keys import brief, match
from studies.case.model import Case, in_file
from studies.case.shapes import SHAPES
from studies.case.solve import KEYS as SOLVE_KEYS
from studies.case.tables.grid import MAX_POINTS
from studies.case.tables.sweep import SweepTable
from studies.output.mode_rows import parameter_heading

Address = tuple[str | int, ...]
_SOLVED = ("length_unit", "parameters", "materials", "background", "lattice", "bodies", "solve")
# Keys that a resolved case may lack, and those that each of them replaces.
_OPTIONAL = {"solve": SOLVE_KEYS, "background": ["layers", "substrate"], "materials": ["n", "poles"]}
_REPLACES = {"n": ("eps",), "near": ("window",), "window": ("near", "count")}
_LATER_DEFAULTS = [("assembly", "kernel")]
"""Keys of [solve] that older records lack. At these values they stay out of the hash, so those resume."""
_POINTS_TRIED = 200
"""So many, spread over a grid, are tried in search of a valid one. A choice, which keeps a refusal quick."""


@dataclass(frozen=True)
class Point:
    source: str
    """The name of its case file."""
    parameters: dict[str, Any]
    document: dict[str, Any]
    base: dict[str, Any] | None = None
    """The case of which it is a variation."""

    @property
    def name(self) -> str:
        values = ", ".join(f"{key} = {brief(value)}" for key, value in self.parameters.items())
        return f"{self.source} at {values}" if values else self.source

    @property
    def key(self) -> str:
        """Changes with all that the modes depend on: the case, its files, and the release."""
        solve = {k: v for k, v in self.document["solve"].items() if (k, v) not in _LATER_DEFAULTS}
        document = self.document | {"solve": solve}
        # The order of the bodies matters, since the later wins.
        content = [_release(), list(document["bodies"]), _as_floats(document)]
        return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:24]


@cache
def _release() -> str:
    return version("qnm-fem")


def _as_floats(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {key: _as_floats(item) for key, item in node.items()}
    if isinstance(node, list | tuple):
        return [_as_floats(item) for item in node]
    return float(node) if type(node) is int and abs(node) < 2**53 else node


class CaseGrid:
    """The points of one case, made on demand. The last parameter changes fastest."""

    def __init__(self, case: Case) -> None:
        self.source, self.unit, self.portable = case.source, case.request.unit, Portable.of(case)
        self.vary = table.vary if (table := case.get(SweepTable)) else {}
        self.shape = tuple(map(len, self.vary.values()))
        self._base = {key: self.portable.document[key] for key in _SOLVED if key in self.portable.document}
        if case.request.m is None:
            self._base["solve"].pop("m", None)  # a point may need the 3D model
        if (lattice := case.resonator.lattice) and any("bloch" in name.split(".") for name in self.vary):
            self._base["solve"].setdefault("bloch", [0.0] * len(lattice))
        with in_file(f"{case.source}: sweep.vary"):
            self._addresses = {name: _address(self._base, name) for name in self.vary}
            for (one, a), (other, b) in product(self._addresses.items(), repeat=2):
                if one != other and a == b[: len(a)]:
                    raise InputError(f'"{one}" and "{other}" set the same value. Keep one of them.')

    def __len__(self) -> int:
        return math.prod(self.shape)

    def point(self, index: int) -> Point:
        places = np.unravel_index(index, self.shape) if self.shape else ()
        parameters = {name: self.vary[name][i] for name, i in zip(self.vary, places, strict=True)}
        document = copy.deepcopy(self._base)
        for name, value in parameters.items():
            _assign(document, self._addresses[name], value)
        return Point(self.source, parameters, document, self._base if parameters else None)

    def tour(self) -> list[int]:
        """Every point, back and forth through the grid, so that each is a neighbour of the one before."""
        path = [0]
        for values in reversed(self.vary.values()):
            numeric = all(type(value) in (int, float) for value in values)
            order = sorted(range(len(values)), key=values.__getitem__) if numeric else range(len(values))
            path = [i * len(path) + j for turn, i in enumerate(order) for j in path[:: -1 if turn % 2 else 1]]
        return path

    def check(self, folder: Path) -> None:
        """Refuse a grid in which no point is valid. A few invalid ones only fail by themselves."""
        fault = None
        for index in np.linspace(0, len(self) - 1, min(len(self), _POINTS_TRIED), dtype=int):
            point = self.point(index)
            try:
                case = parse_case(point.document, folder=folder, source=point.name)
                with in_file(point.name):
                    return check_size(case.resonator, case.request)
            except InputError as error:
                fault = fault or error
        raise InputError(f"{fault}{' No other point is valid either.' * (len(self) > 1)}")


class Points(Sequence[Point]):
    """Those of several cases, end to end."""

    def __init__(self, cases: Sequence[Case]) -> None:
        self.grids = [CaseGrid(case) for case in cases]
        self._starts = np.cumsum([0, *map(len, self.grids)])
        if len(self) > MAX_POINTS:
            raise InputError(
                f"The sweep has {len(self):,} points, and the limit is {MAX_POINTS:,}. Split it."
            )

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, index: Any) -> Any:
        which = int(np.searchsorted(self._starts, index, side="right")) - 1
        return self.grids[which].point(index - self._starts[which])

    def headings(self) -> dict[str, str]:
        """The parameters, each with its unit if all its values are bare numbers in the same one."""
        options: dict[str, set[str]] = {}
        for grid in self.grids:
            for name, values in grid.vary.items():
                bare = all(type(value) in (int, float) for value in values) and not match(
                    "length_unit", grid.vary
                )
                unit = grid.portable.document["length_unit"]
                options.setdefault(name, set()).add(parameter_heading(name, unit) if bare else name)
        return {name: each.pop() if len(each) == 1 else name for name, each in options.items()}

    def tour(self) -> Iterator[int]:
        for start, grid in zip(self._starts.tolist(), self.grids, strict=False):
            yield from (start + index for index in grid.tour())


def _address(document: Mapping[str, Any], name: str) -> Address:
    """The keys that lead to a parameter such as "rod.center.z" or "solve.tolerance"."""
    if name in document.get("parameters", {}):
        return "parameters", name
    first = name.partition(".")[0]
    if first == "bloch" and first not in document["bodies"]:
        is_single = name == "bloch" and len(document["solve"].get("bloch", ())) == 1
        return _address(document, f"solve.{name}{'.0' * is_single}")
    rest = name if match(first, _SOLVED) and first not in document["bodies"] else f"bodies.{name}"
    node: Any = document
    path: list[str | int] = []
    while rest:
        children: dict[str, str | int] = {}
        if isinstance(node, Mapping):
            optional = _OPTIONAL.get(str(path[0]), []) if len(path) == 1 + (path[:1] == ["materials"]) else []
            children = {key: key for key in (*node, *optional)}
        elif isinstance(node, list):
            children = {str(i): i for i in range(len(node))}
            children |= {axis: i for i, axis in enumerate(_axes(document, node, path))}
        # Users' names of bodies and materials may hold dots themselves.
        whole = [key for key in children if f"{rest}.".startswith(f"{key}.")]
        word = max(whole, key=len, default=rest.partition(".")[0])
        if (found := match(word, children)) is None:
            remedy = suggestion(word, children) if children else "Leave that part out."
            raise InputError(f'"{name}" is not a key of this case: there is no "{word}". {remedy}')
        path.append(key := children[found])
        node, rest = node.get(key) if isinstance(node, Mapping) else node[key], rest[len(word) + 1 :]
    if isinstance(node, Mapping):
        raise InputError(f'"{name}" is a table. Name one of its keys: {", ".join(node)}.')
    if path[0] == "bodies" and path[-1] == "file":
        raise InputError(f'"{name}" cannot be swept. Write a case for each file, and name them all.')
    return tuple(path)


def _axes(document: Mapping[str, Any], node: list[Any], path: list[str | int]) -> str:
    """The names of a list's entries. With `bottom`, a centre has only x and y. A wire's pairs are x and z."""
    shape = SHAPES.get(document["bodies"][path[1]].get("shape")) if path[0] == "bodies" else None
    if shape and issubclass(shape, Wire) and len(node) == 2 and path[-1] != "center":
        return "xz"
    return "xyz"[: len(node)] if len(node) == 3 or path[-1] in ("center", "size") else ""


def _assign(document: dict[str, Any], address: Address, value: Any) -> None:
    node: Any = document
    for step in address[:-1]:
        node = node[step]
    key = address[-1]
    for other in _REPLACES.get(str(key), ()):
        node.pop(other, None)
    # As in [deform], the bare number of a pole is in eV.
    in_ev = key in ("plasma", "damping", "resonance") and type(value) in (int, float)
    node[key] = f"{value!r} eV" if in_ev else value
