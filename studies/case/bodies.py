"""The [bodies] and [background] tables. The keys of a shape are the fields of its dataclass."""

import re
from collections.abc import Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import geometry
from geometry.displaced.shape import Sampled
from geometry.errors import InputError, suggestion
from geometry.imported.base import Imported
from geometry.shapes.primitives import Shape
from qnm_fem import units
from qnm_fem.materials.model import Material
from qnm_fem.problem.resonator import Background, Layer
from studies.case.keys import BadKey, as_table, at, brief, choice, match, spelled_keys
from studies.case.paths import beside
from studies.case.table import as_list

SHAPES: dict[str, type[Shape]] = {
    "sphere": geometry.Sphere,
    "spheroid": geometry.Spheroid,
    "cylinder": geometry.Cylinder,
    "cone": geometry.Cone,
    "dumbbell": geometry.Dumbbell,
    "torus": geometry.Torus,
    "revolved": geometry.Revolved,
    "ellipsoid": geometry.Ellipsoid,
    "box": geometry.Box,
    "prism": geometry.Prism,
    "step": geometry.Step,
    "mesh": geometry.MeshRegion,
    "sampled": Sampled,
}
_NO_LENGTHS = ("file", "region", "unit", "scale")
MAX_BODIES = 1000
MAX_LAYERS = 1000

_LENGTH = re.compile(r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*([^\W\d]{1,2})\s*")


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


def shape_keys(kind: str) -> list[str]:
    return [field.name for field in fields(SHAPES[kind]) if field.init and field.name != "length_unit"]


def read_body(raw: Any, unit: str, folder: Path) -> tuple[Shape, Any]:
    """The shape, and what stands under `material`."""
    given = match("shape", as_table(raw))
    if given is None:
        misspelt = next((word for word in raw if suggestion(str(word), ["shape"]).startswith("Did")), None)
        cause = f'{misspelt} is not a key. Did you mean "shape"?' if misspelt else "shape is missing."
        raise BadKey(f"{cause} The shapes are: {', '.join(SHAPES)}.")
    kind = choice("shape", raw[given], SHAPES)
    cls = SHAPES[kind]
    needed = [f.name for f in fields(cls) if f.init and f.default is MISSING and f.default_factory is MISSING]
    owner = f"{'an' if kind[0] in 'aeiou' else 'a'} {kind}"
    keys = spelled_keys(raw, ["shape", "material", *shape_keys(kind)], owner, ["material", *needed])
    material = keys.pop("material")
    del keys["shape"]
    values = {key: x if key in _NO_LENGTHS else in_unit(key, x, unit) for key, x in keys.items()}
    if issubclass(cls, Imported):
        values |= {"file": beside(folder, keys["file"]), "length_unit": unit}
    return cls(**values), material


def shape_document(shape: Shape) -> dict[str, Any]:
    shape = shape.sampled() if isinstance(shape, geometry.Displaced) else shape
    kind = next((kind for kind, cls in SHAPES.items() if cls is type(shape)), None)
    if kind is None:
        raise InputError(
            f"A {type(shape).__name__} cannot be written in a case, so it cannot be stored. "
            f"The shapes that can are: {', '.join(SHAPES)}."
        )
    values = {key: getattr(shape, key) for key in shape_keys(kind)}
    return {"shape": kind} | {key: value for key, value in values.items() if value is not None}


def named_material(key: str, name: Any, materials: Mapping[str, Material]) -> Material:
    found = match(name, materials) if isinstance(name, str) else None
    if found is None:
        raise InputError(
            f"{key} is {brief(name)}, which is not the name of a material. "
            f"{suggestion(str(name), materials)} Or define it in a table [materials.NAME]."
        )
    return materials[found]


def read_background(raw: Any, unit: str, materials: Mapping[str, Material]) -> Background:
    keys = spelled_keys(raw, ["material", "layers", "substrate"], "[background]")
    stack = as_list(keys.get("layers", []))
    if len(stack) > MAX_LAYERS:
        raise InputError(f"layers has {len(stack)} entries, and the limit is {MAX_LAYERS}. Merge some.")
    layers = []
    for index, entry in enumerate(stack):
        with at(f"layers[{index}]"):
            layer = spelled_keys(entry, ["material", "thickness"], "a layer", ["material", "thickness"])
            material = named_material("material", layer["material"], materials)
            layers.append(Layer(material, in_unit("thickness", layer["thickness"], unit)))
    substrate = named_material("substrate", keys["substrate"], materials) if "substrate" in keys else None
    return Background(named_material("material", keys.get("material", "air"), materials), layers, substrate)
