"""The fields of the library's dataclasses in HDF5, so that a new field or class needs no new code here.

A number or a text is an attribute, and an array is a dataset. Anything else is JSON, in an attribute whose
name ends in ".json". A field that a file lacks gets its default. So give each new field a default that means
what held before, and rename no stored class or field.
"""

import importlib
import json
import pkgutil
from collections.abc import Collection, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np

_FOLDERS = (
    "geometry.scene",
    "geometry.shapes",
    "qnm_fem.materials",
    "qnm_fem.problem",
    "qnm_fem.modes",
    "qnm_fem.fem",
)
"""A file can name only the dataclasses of these folders. They hold plain values, and open no files."""


class UnknownRecord(Exception):
    """A file names a class or a field that this release lacks."""


@cache
def _classes() -> dict[str, type]:
    classes: dict[str, type] = {}
    for folder in _FOLDERS:
        for found in pkgutil.iter_modules(importlib.import_module(folder).__path__, f"{folder}."):
            for name, value in vars(importlib.import_module(found.name)).items():
                if isinstance(value, type) and is_dataclass(value) and value.__module__ == found.name:
                    classes.setdefault(name, value)  # "Capsule" is the domain, and not the shape
    return classes


def _names(record: Any, skip: Collection[str] = ()) -> list[str]:
    return [x.name for x in fields(record) if x.init and x.name not in skip and not x.name.startswith("_")]


def plain(value: Any) -> Any:
    """`value` as JSON holds it. A JSON list is a tuple, and a JSON object says by its keys what it is."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, np.ndarray):
        return {"array": plain(value.ravel().tolist()), "shape": value.shape, "dtype": value.dtype.name}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {"items": plain(list(value.items()))}
    if _classes().get(name := type(value).__name__) is not type(value):
        raise TypeError(f"A {name} cannot be stored: it is no dataclass of {', '.join(_FOLDERS)}.")
    return {"class": name, "fields": {key: plain(getattr(value, key)) for key in _names(value)}}


def restored(value: Any) -> Any:
    """The inverse of `plain`."""
    if isinstance(value, list):
        return tuple(restored(item) for item in value)
    if not isinstance(value, dict):
        return value
    if "complex" in value:
        return complex(*value["complex"])
    if "array" in value:
        return np.array(restored(value["array"]), dtype=value["dtype"]).reshape(value["shape"])
    if "items" in value:
        return dict(restored(value["items"]))
    if (kind := _classes().get(value["class"])) is None:
        raise UnknownRecord(value["class"])
    if unknown := set(value["fields"]) - set(_names(kind)):
        raise UnknownRecord(f"{value['class']}.{min(unknown)}")
    return kind(**{key: restored(item) for key, item in value["fields"].items()})


def add_array(group: Any, name: str, values: Any) -> Any:
    """Tables of integers shrink severalfold when they are compressed, and the digits of floats do not."""
    packed = values.size > 0 and values.dtype.kind == "i"
    return group.create_dataset(name, data=values, shuffle=packed, compression="gzip" if packed else None)


def write_fields(node: Any, record: Any, skip: Collection[str] = (), prefix: str = "") -> None:
    """Write the fields of a dataclass to a group or a dataset."""
    for key in _names(record, skip):
        value = getattr(record, key)
        if isinstance(value, np.ndarray) and isinstance(node, Mapping):
            add_array(node, prefix + key, value)
        elif isinstance(value, int | float | complex | np.number | np.bool_) or _is_plain_text(value):
            node.attrs[prefix + key] = value
        else:
            node.attrs[f"{prefix}{key}.json"] = json.dumps(plain(value))


def _is_plain_text(value: Any) -> bool:
    """HDF5's strings cannot hold a NUL, or bytes that are no UTF-8."""
    return type(value) is str and value.isprintable()


def read_fields(node: Any, kind: type, skip: Collection[str] = (), prefix: str = "") -> dict[str, Any]:
    """What `write_fields` wrote of this class, as its keyword arguments."""
    values = {}
    for key in _names(kind, skip):
        if (name := prefix + key) in node.attrs:
            value = node.attrs[name]
            values[key] = value.item() if isinstance(value, np.generic) else value
        elif f"{name}.json" in node.attrs:
            values[key] = restored(json.loads(node.attrs[f"{name}.json"]))
        elif isinstance(node, Mapping) and name in node:
            values[key] = node[name][()]
    return values
