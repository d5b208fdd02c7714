"""A checked case, and the way back to a case file with every default filled in."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from geometry.errors import InputError
from qnm_fem.materials.model import Material
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from studies.case.bodies import background_document, body_document
from studies.case.lattice import lattice_document
from studies.case.materials import material_document
from studies.case.shapes import FileName
from studies.case.solve import request_document
from studies.case.table import Table

T = TypeVar("T", bound=Table)


@contextmanager
def in_file(source: str) -> Iterator[None]:
    """Put the name of a case in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {str(error).removeprefix(f'{source}: ')}") from None


@dataclass(frozen=True)
class Case:
    """A case file once it is read and checked: its resonator, and what each command is to do with it."""

    resonator: Resonator
    solve: Request | None = None
    tables: Mapping[str, Table] = field(default_factory=dict)
    """The other tables, such as "deform", by name."""
    materials: Mapping[str, Material] = field(default_factory=dict, compare=False, repr=False)
    """Those that the case defines, used or not."""
    source: str = field(default="case", compare=False)
    """How messages name this case."""

    @property
    def name(self) -> str:
        return Path(self.source).stem

    @property
    def request(self) -> Request:
        """The [solve] table, which must be there."""
        if self.solve is None:
            raise InputError(
                f'{self.source}: [solve] is missing. Add it with window = ["0.65 eV", "1.15 eV"].'
            )
        return self.solve

    def get(self, kind: type[T]) -> T | None:
        """The table of this kind, if the case has one."""
        return next((table for table in self.tables.values() if isinstance(table, kind)), None)

    def table(self, kind: type[T]) -> T:
        """The table of this kind, which must be there."""
        if (table := self.get(kind)) is None:
            keys = ", ".join(kind.model_fields)
            raise InputError(f"{self.source}: {kind.title} is missing. Add it. Its keys are: {keys}.")
        return table

    def document(self, file_name: FileName = lambda shape: shape.file) -> dict[str, Any]:
        """The resolved case: defaults are filled in, and measured materials replaced by their fits."""
        names, given = self._material_names(), self.resonator.description
        document = {
            "length_unit": self.resonator.length_unit,
            **({"parameters": given.parameters} if given.parameters else {}),
            "materials": {name: material_document(material) for material, name in names.items()},
            "background": background_document(given.background, names),
            **({"lattice": lattice_document(given.lattice)} if given.lattice else {}),
            "bodies": {name: body_document(body, names, file_name) for name, body in given.bodies.items()},
            **({"solve": request_document(self.solve, self.resonator)} if self.solve else {}),
            **{name: table.document() for name, table in self.tables.items()},
        }
        document = _plain(document)
        for name, tie in given.ties.items():
            _put(document, tie.keys, given.formulas[name])
        return document

    def _material_names(self) -> dict[Material, str]:
        # From Python a material may have no name, or the name of another.
        given = self.resonator.description
        owners = {body.material: name for name, body in reversed(given.bodies.items())}
        used = dict.fromkeys(given.materials)
        spare = [x for x in self.materials.values() if all(x.name != material.name for material in used)]
        names: dict[Material, str] = {}
        for material in sorted([*used, *spare], key=lambda material: not material.name):
            name = material.name or owners.get(material, "medium")
            while name in names.values():
                name += "_"
            names[material] = name
        return names


def _put(node: Any, keys: tuple[str, ...], formula: str) -> None:
    *way, last = keys
    for key in way:
        node = node[int(key) if isinstance(node, list) else key]
    node[int(last) if isinstance(node, list) else last] = formula


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, Path) else value
