"""A shape in a case, with the keys that place and cut it. Its own keys are the fields of its dataclass."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

import geometry
from geometry.displaced.shape import Sampled
from geometry.errors import InputError, suggestion
from geometry.imported.base import Imported
from geometry.shapes.placed import MAX_NESTING, MAX_TOOLS, Placed
from geometry.shapes.placement import Clip, Rotation
from geometry.shapes.shape import Drawn, Shape
from geometry.shapes.wires import Wire
from studies.case.keys import BadKey, as_table, at, choice, match, spelled_keys
from studies.case.lengths import Lengths
from studies.case.paths import beside
from studies.case.table import as_list

SHAPES: dict[str, type[Shape]] = {
    "sphere": geometry.Sphere,
    "spheroid": geometry.Spheroid,
    "cylinder": geometry.Cylinder,
    "capsule": geometry.Capsule,
    "ring": geometry.Ring,
    "cone": geometry.Cone,
    "dumbbell": geometry.Dumbbell,
    "torus": geometry.Torus,
    "revolved": geometry.Revolved,
    "ellipsoid": geometry.Ellipsoid,
    "box": geometry.Box,
    "prism": geometry.Prism,
    "circle": geometry.Circle,
    "ellipse": geometry.Ellipse,
    "rectangle": geometry.Rectangle,
    "polygon": geometry.Polygon,
    "step": geometry.Step,
    "brep": geometry.Brep,
    "stl": geometry.Stl,
    "gds": geometry.Gds,
    "mesh": geometry.MeshRegion,
    "sampled": Sampled,
    "placed": Placed,
}
_NO_NUMBERS = ("file", "region", "unit", "exact", "samples", "rows", "columns", "layer", "datatype", "cell")
_NO_LENGTHS = ("scale",)
_PLACING = ("bottom", "rotate", "clip", "minus", "intersect")
_CENTER_WORDS = ("drawn", "file")

FileName = Callable[[Imported], Any]
"""What a document is to call the file of a shape."""


def shape_keys(kind: str) -> list[str]:
    names = [field.name for field in fields(SHAPES[kind]) if field.init]
    return [name for name in names if name not in ("length_unit", *_PLACING)]


def shape_table(raw: Any, others: Sequence[str] = (), optional: Sequence[str] = ()) -> dict[str, Any]:
    """The keys of a shape and `others`, of which the first is needed too, in their standard spelling."""
    given = match("shape", as_table(raw))
    if given is None:
        misspelt = next((word for word in raw if suggestion(str(word), ["shape"]).startswith("Did")), None)
        cause = f'{misspelt} is not a key. Did you mean "shape"?' if misspelt else "shape is missing."
        raise BadKey(f"{cause} The shapes are: {', '.join(SHAPES)}.")
    kind = choice("shape", raw[given], SHAPES)
    own = [
        f for f in fields(SHAPES[kind]) if f.init and f.default is MISSING and f.default_factory is MISSING
    ]
    needed = [key for key in (*others[:1], *(f.name for f in own)) if key not in optional]
    owner = f"{'an' if kind[0] in 'aeiou' else 'a'} {kind}"
    known = ["shape", *others[:1], *shape_keys(kind), *_PLACING, *others[1:]]
    return spelled_keys(raw, known, owner, needed) | {"shape": kind}


def read_shape(keys: Mapping[str, Any], lengths: Lengths, folder: Path, depth: int = 0) -> Shape:
    """From the keys that `shape_table` gives."""
    if depth > MAX_NESTING:
        raise InputError(f"Shapes lie within shapes more than {MAX_NESTING} deep. Simplify them.")

    def inner(raw: Any, *place: str | int) -> Shape:
        with at(str(place[0]) + "".join(f"[{index}]" for index in place[1:])):
            return read_shape(shape_table(raw), lengths.under(*place), folder, depth + 1)

    if keys["shape"] == "placed":
        base = inner(keys["base"], "base")
        if not isinstance(base, Placed):
            raise InputError('base is not turned or cut. Give its keys in place of shape = "placed".')
    else:
        base = _plain_shape(keys, lengths, folder)
    placing: dict[str, Any] = {}
    if "bottom" in keys:
        placing["bottom"] = lengths.length("bottom", keys["bottom"])
    if "rotate" in keys:
        with at("rotate"):
            placing["rotate"] = _rotation(keys["rotate"], lengths.under("rotate"))
    if "clip" in keys:
        with at("clip"):
            planes = spelled_keys(keys["clip"], [field.name for field in fields(Clip)], "clip")
            placing["clip"] = Clip(**{key: lengths.under("clip").length(key, x) for key, x in planes.items()})
    for key in filter(keys.__contains__, ("minus", "intersect")):
        if len(tools := as_list(keys[key])) > MAX_TOOLS:
            raise InputError(
                f"{key} has {len(tools)} shapes, and the limit is {MAX_TOOLS}. Use later bodies."
            )
        placing[key] = [inner(raw, key, index) for index, raw in enumerate(tools)]
    return Placed(base, **placing) if placing or keys["shape"] == "placed" else base


def _plain_shape(keys: Mapping[str, Any], lengths: Lengths, folder: Path) -> Shape:
    cls, values = SHAPES[keys["shape"]], {}
    for key in filter(keys.__contains__, shape_keys(keys["shape"])):
        value = keys[key]
        if key == "center" and issubclass(cls, Wire) and isinstance(value, list | tuple) and len(value) == 2:
            value = [value[0], 0.0, value[1]]
        if key in _NO_NUMBERS:
            values[key] = value
        elif key == "center" and isinstance(value, str):
            values[key] = choice(key, value, _CENTER_WORDS)
        elif (
            key == "center" and "bottom" in keys and isinstance(value, list | tuple) and len(value) in (2, 3)
        ):
            values[key] = [*lengths.length(key, value[:2]), 0.0]
        else:
            values[key] = lengths.number(key, value) if key in _NO_LENGTHS else lengths.length(key, value)
    if issubclass(cls, Imported):
        values |= {"file": beside(folder, keys["file"]), "length_unit": lengths.unit}
    return cls(**values)


def _rotation(raw: Any, lengths: Lengths) -> Rotation:
    keys = spelled_keys(raw, ("axis", "degrees", "about"), "a rotation", ("axis", "degrees"))
    axis = keys["axis"] if isinstance(keys["axis"], str) else lengths.number("axis", keys["axis"])
    return Rotation(
        axis, lengths.number("degrees", keys["degrees"]), lengths.length("about", keys.get("about"))
    )


def shape_document(shape: Shape, file_name: FileName) -> dict[str, Any]:
    if isinstance(shape, Placed):
        return _placed_document(shape, file_name)
    shape = shape.sampled() if isinstance(shape, geometry.Displaced) else shape
    kind = next((kind for kind, cls in SHAPES.items() if cls is type(shape)), None)
    if kind is None:
        raise InputError(
            f"A {type(shape).__name__} cannot be written in a case, so it cannot be stored. "
            f"The shapes that can are: {', '.join(SHAPES)}."
        )
    values = {key: getattr(shape, key) for key in shape_keys(kind)}
    if isinstance(shape.center, Drawn):
        values["center"] = "file" if isinstance(shape, Imported) else "drawn"
    if isinstance(shape, Imported):
        values["file"] = file_name(shape)
    return {"shape": kind} | {key: value for key, value in values.items() if value is not None}


def _placed_document(shape: Placed, file_name: FileName) -> dict[str, Any]:
    document = shape_document(shape.base, file_name)
    if isinstance(shape.base, Placed):
        document = {"shape": "placed", "base": document}
    if shape.bottom is not None:
        document["bottom"] = shape.bottom
        if isinstance(document.get("center"), tuple):
            document["center"] = document["center"][:2]
    if shape.rotate:
        document["rotate"] = {key: x for key, x in asdict(shape.rotate).items() if x is not None}
    if shape.clip:
        document["clip"] = shape.clip.planes
    for key, tools in (("minus", shape.minus), ("intersect", shape.intersect)):
        if tools:
            document[key] = [shape_document(tool, file_name) for tool in tools]
    return document
