"""The [bodies] and [background] tables: materials, layers and copies."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

from geometry.errors import InputError, suggestion
from geometry.shapes import patterns
from geometry.shapes.placed import MAX_NESTING
from geometry.shapes.shape import Shape
from qnm_fem.materials.model import AIR, Material
from qnm_fem.problem.body import STACKED, Body
from qnm_fem.problem.layers import MAX_LAYERS, Background, Layer, Stack
from studies.case.keys import BadKey, as_table, at, brief, choice, match, spelled_keys
from studies.case.lengths import Lengths
from studies.case.lengths import in_unit as in_unit
from studies.case.shapes import SHAPES, FileName, read_shape, shape_document, shape_table
from studies.case.table import as_list

PATTERNS: dict[str, type[patterns.Pattern]] = {
    "row": patterns.Row,
    "grid": patterns.Grid,
    "hexagonal": patterns.Hexagonal,
    "circular": patterns.CircularArray,
    "concentric": patterns.Concentric,
}
_BODY_KEYS = ("material", "layers", "repeat", "turn_material", "endless")

Materials = Mapping[str, Material]
Names = Mapping[Material, str]


def read_shape_of(raw: Any, lengths: Lengths, folder: Path) -> tuple[Shape, dict[str, Any]]:
    """A body's shape, and its other keys. Materials are read later, since a fit takes time."""
    stacked = match("layers", map(str, as_table(raw))) and not match("material", map(str, raw))
    keys = shape_table(raw, _BODY_KEYS, ("material", "height") if stacked else ())
    if stacked and issubclass(SHAPES[keys["shape"]], STACKED):
        keys |= _height_of_layers(keys, lengths)
    elif stacked:
        raise BadKey("material is missing. It fills what the layers leave of this shape.")
    return read_shape(keys, lengths, folder), {key: keys[key] for key in _BODY_KEYS if key in keys}


def _height_of_layers(keys: Mapping[str, Any], lengths: Lengths) -> dict[str, Any]:
    size = as_list(keys.get("size", [0, 0]))
    if "height" in keys or len(size) > 2:
        key, remedy = ("height", "leave it out") if "height" in keys else ("size", "give only x and y")
        raise BadKey(
            f"{key} gives a height, but the layers set that: {remedy}. Or add a material to fill the rest."
        )
    layers = Background(layers=_read_layers(keys["layers"], lengths, None))
    if not layers.slabs:
        raise BadKey("layers is empty. List them from the top down, or give a material.")
    height = -layers.interfaces[-1]
    return {"size": [*size, height]} if "size" in keys else {"height": height}


def read_body(shape: Shape, keys: Mapping[str, Any], lengths: Lengths, materials: Materials) -> Body:
    own = dict(keys)
    if "material" in keys:
        own["material"] = named_material("material", keys["material"], materials)
    if "layers" in keys:
        own["layers"] = _read_layers(keys["layers"], lengths, materials)
    if "repeat" in keys:
        with at("repeat"):
            own["repeat"] = _read_pattern(keys["repeat"], lengths.under("repeat"))
    return Body(shape, **own)


def _read_pattern(raw: Any, lengths: Lengths) -> patterns.Pattern:
    if (given := match("pattern", map(str, as_table(raw)))) is None:
        raise BadKey(f"pattern is missing. The patterns are: {', '.join(PATTERNS)}.")
    kind = choice("pattern", raw[given], PATTERNS)
    own = fields(PATTERNS[kind])
    needed = [field.name for field in own if field.default is MISSING]
    keys = spelled_keys(raw, ["pattern", *(field.name for field in own)], f"a {kind} pattern", needed)
    del keys["pattern"]
    for key in keys.keys() - {"omit", "shift", "turn"}:
        read = lengths.number if key in ("count", "rings") else lengths.length
        keys[key] = read(key, keys[key])
    shifts = []
    for index, entry in enumerate(as_list(keys.get("shift", []))):
        with at(f"shift[{index}]"):
            shift = spelled_keys(entry, ("site", "by"), "a shift", ("site", "by"))
            shifts.append(
                patterns.Shift(shift["site"], lengths.under("shift", index).length("by", shift["by"]))
            )
    return PATTERNS[kind](**keys | {"shift": shifts})


def named_material(key: str, name: Any, materials: Materials) -> Material:
    found = match(name, materials) if isinstance(name, str) else None
    if found is None:
        raise InputError(
            f"{key} is {brief(name)}, which is not the name of a material. "
            f"{suggestion(str(name), materials)} Or define it in a table [materials.NAME]."
        )
    return materials[found]


def _read_layers(
    raw: Any, lengths: Lengths, materials: Materials | None, depth: int = 0
) -> list[Layer | Stack]:
    """With no `materials`, only the thicknesses are read."""
    entries = as_list(raw)
    if len(entries) > MAX_LAYERS:
        raise InputError(f"layers has {len(entries)} entries, and the limit is {MAX_LAYERS}. Merge some.")
    if depth > MAX_NESTING:
        raise InputError(f"layers lie within layers more than {MAX_NESTING} deep. Write some out.")
    layers: list[Layer | Stack] = []
    for index, entry in enumerate(entries):
        own = lengths.under("layers", index)
        with at(f"layers[{index}]"):
            if any(match(key, map(str, as_table(entry))) for key in ("repeat", "layers")):
                keys = spelled_keys(entry, ["repeat", "layers"], "a stack", ["repeat", "layers"])
                group = _read_layers(keys["layers"], own, materials, depth + 1)
                layers.append(Stack(group, own.number("repeat", keys["repeat"])))
                continue
            keys = spelled_keys(entry, ["material", "thickness"], "a layer", ["material", "thickness"])
            material = named_material("material", keys["material"], materials) if materials else AIR
            layers.append(Layer(material, own.length("thickness", keys["thickness"])))
    return layers


def read_background(raw: Any, lengths: Lengths, materials: Materials) -> Background:
    keys = spelled_keys(raw, ["material", "layers", "substrate"], "[background]")
    layers = _read_layers(keys.get("layers", []), lengths, materials)
    substrate = named_material("substrate", keys["substrate"], materials) if "substrate" in keys else None
    return Background(named_material("material", keys.get("material", "air"), materials), layers, substrate)


def _layers_document(layers: Sequence[Layer | Stack], names: Names) -> list[dict[str, Any]]:
    return [
        {"repeat": x.repeat, "layers": _layers_document(x.layers, names)}
        if isinstance(x, Stack)
        else {"material": names[x.material], "thickness": x.thickness}
        for x in layers
    ]


def background_document(background: Background, names: Names) -> dict[str, Any]:
    document: dict[str, Any] = {"material": names[background.material]}
    if background.layers:
        document["layers"] = _layers_document(background.layers, names)
    if background.substrate is not None:
        document["substrate"] = names[background.substrate]
    return document


def body_document(body: Body, names: Names, file_name: FileName) -> dict[str, Any]:
    """Keys at their defaults are left out, so that the documents of plain bodies stay as they were stored."""
    document = shape_document(body.shape, file_name)
    if body.material is not None:
        document["material"] = names[body.material]
    elif document.pop("height", None) is None:
        document["size"] = document["size"][:2]
    if body.layers:
        document["layers"] = _layers_document(body.layers, names)
    if body.repeat:
        kind = next(kind for kind, cls in PATTERNS.items() if isinstance(body.repeat, cls))
        keys = {key: value for key, value in asdict(body.repeat).items() if value not in (None, ())}
        document["repeat"] = {"pattern": kind} | keys
    if body.turn_material is not None:
        document["turn_material"] = body.turn_material
    if body.endless:
        document["endless"] = body.endless
    return document
