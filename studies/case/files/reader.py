"""Read a case file. Everything is checked here, before any meshing."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.materials.builtin import BUILTIN
from qnm_fem.materials.model import Material
from qnm_fem.problem.bloch_parameter import with_bloch
from qnm_fem.problem.description import MAX_BODIES
from qnm_fem.problem.resonator import Resonator
from qnm_fem.text_files import read_text
from studies.case.bodies import read_background, read_body, read_shape_of
from studies.case.files.syntax import parse_toml
from studies.case.keys import as_table, at, match, spelled_keys
from studies.case.lattice import read_lattice
from studies.case.lengths import Lengths
from studies.case.materials import MaterialTable
from studies.case.model import Case, in_file
from studies.case.solve import read_request
from studies.case.table import Table
from studies.case.tables.bands import BandsTable
from studies.case.tables.deform import DeformTable
from studies.case.tables.design import DesignTable
from studies.case.tables.pulse import PulseTable
from studies.case.tables.radiation import RadiationTable
from studies.case.tables.spectrum import SpectrumTable
from studies.case.tables.sweep import SweepTable

TABLES: dict[str, type[Table]] = {
    "bands": BandsTable,
    "deform": DeformTable,
    "design": DesignTable,
    "pulse": PulseTable,
    "radiation": RadiationTable,
    "spectrum": SpectrumTable,
    "sweep": SweepTable,
}
MAX_CASE_BYTES = 1_000_000


def load_case(path: str | os.PathLike[str]) -> Case:
    """The case in a TOML file. The files that it names are relative to its folder."""
    return parse_case(read_text(path, MAX_CASE_BYTES), folder=Path(path).parent, source=str(path))


def parse_case(
    content: str | Mapping[str, Any], *, folder: str | os.PathLike[str] = ".", source: str = "case"
) -> Case:
    """The case in TOML text, or in nested dictionaries with the same keys."""
    with in_file(source):
        raw = parse_toml(content) if isinstance(content, str) else content
        keys = spelled_keys(
            raw,
            ["length_unit", "parameters", "materials", "background", "lattice", "bodies", "solve", *TABLES],
            "a case",
        )
        with at("solve"):
            request = read_request(keys["solve"]) if "solve" in keys else None
        tables = {}
        for name in filter(keys.__contains__, TABLES):
            with at(name):
                tables[name] = TABLES[name].read(keys[name])
        energies = [energy for table in tables.values() for energy in table.energies_ev()]
        resonator, materials = _read_resonator(
            keys, Path(folder), energies + [*(request.range_ev if request else ())]
        )
        for name in tables:
            with at(name):
                tables[name] = tables[name].checked(with_bloch(resonator, request))
    return Case(resonator, request, tables, materials, source)


def _named_tables(keys: Mapping[str, Any], group: str, example: str) -> Mapping[str, Any]:
    with at(group):
        entries = as_table(keys.get(group, {}))
    for name, entry in entries.items():
        if not isinstance(entry, Mapping):
            raise InputError(
                f"{group}.{name} is not a table. Each entry needs a name, as in [{group}.{example}]."
            )
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{group} has an entry with no name. Name it, as in [{group}.{example}].")
    if len(entries) > MAX_BODIES:
        raise InputError(f"{group} has {len(entries)} entries, and the limit is {MAX_BODIES}.")
    return entries


def _read_resonator(
    keys: Mapping[str, Any], folder: Path, energies_ev: list[float]
) -> tuple[Resonator, dict[str, Material]]:
    unit = units.length_unit(keys.get("length_unit", "nm"))
    lengths, shapes = Lengths.with_parameters(keys.get("parameters", {}), unit), {}
    for name, raw in _named_tables(keys, "bodies", "rod").items():
        with at(f"bodies.{name}"):
            shapes[name] = read_shape_of(raw, lengths.under("bodies", name), folder)
    if not shapes:
        raise InputError("there is no body. Add a table such as [bodies.rod], with a shape and a material.")
    own = {}
    for name, raw in _named_tables(keys, "materials", "silicon").items():
        with at(f"materials.{name}"):
            own[name] = MaterialTable.read(raw).material(name, folder, energies_ev)
    # A case's own "Gold" hides the built-in "gold" too.
    hidden = {match(name, BUILTIN) for name in own}
    materials = own | {name: material for name, material in BUILTIN.items() if name not in hidden}
    with at("background"):
        background = read_background(keys.get("background", {}), lengths.under("background"), materials)
    bodies = {}
    for name, (shape, others) in shapes.items():
        with at(f"bodies.{name}"):
            bodies[name] = read_body(shape, others, lengths.under("bodies", name), materials)
    given: dict[str, Any] = {"parameters": lengths.parameters, "formulas": lengths.formulas}
    if "lattice" in keys:
        with at("lattice"):
            given["lattice"] = read_lattice(keys["lattice"], lengths.under("lattice"))
    return Resonator(bodies, background=background, length_unit=unit, **given), own
