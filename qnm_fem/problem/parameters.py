"""Read and replace numbers inside frozen objects, by dotted names such as "rod.center.z"."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from geometry.errors import InputError, finite, suggestion

Tree = dict[str, Any]
"""The "bodies", "background" and "materials" of a resonator."""

_AXES = {"x": "0", "y": "1", "z": "2"}


def _children(node: Any) -> dict[str, Any]:
    if isinstance(node, dict):
        return node
    if isinstance(node, tuple):
        return {str(index): child for index, child in enumerate(node)}
    return {f.name: getattr(node, f.name) for f in fields(node) if f.init} if is_dataclass(node) else {}


def _resolve(tree: Tree, name: str) -> tuple[tuple[str, ...], float]:
    rest = name if name.partition(".")[0] in tree.keys() - tree["bodies"].keys() else f"bodies.{name}"
    node: Any = tree
    path: list[str] = []
    while rest:
        children = _children(node)
        # Users' names of bodies and materials may hold dots themselves.
        whole = [key for key in children if f"{rest}.".startswith(f"{key}.")]
        word = max(whole, key=len, default=rest.partition(".")[0])
        key = _AXES.get(word, word) if isinstance(node, tuple) else word
        if key not in children:
            remedy = suggestion(word, children) if children else "Leave that part out."
            raise InputError(f'"{name}" is not a parameter: there is no "{word}". {remedy}')
        node, rest = children[key], rest[len(word) + 1 :]
        path.append(key)
    if not isinstance(node, float):
        parts = list(_AXES if isinstance(node, tuple) and len(node) == 3 else _children(node))
        remedy = f'Name one of its parts, such as "{name}.{parts[-1]}".' if parts else "Name a size."
        raise InputError(f'"{name}" is not a single number. {remedy}')
    return tuple(path), node


def _replaced(node: Any, changes: dict[tuple[str, ...], float]) -> Any:
    if () in changes:
        return changes[()]
    children = _children(node)
    new = {
        key: _replaced(children[key], {path[1:]: x for path, x in changes.items() if path[0] == key})
        for key in {path[0] for path in changes}
    }
    if isinstance(node, dict):
        return node | new
    return tuple((children | new).values()) if isinstance(node, tuple) else replace(node, **new)


def read(tree: Tree, name: str) -> float:
    return _resolve(tree, name)[1]


def write(tree: Tree, values: Mapping[str, float]) -> Tree:
    """All values change at once, so that no shape in between need be valid."""
    changes = {_resolve(tree, name)[0]: finite(name, value) for name, value in values.items()}
    try:
        return _replaced(tree, changes)
    except InputError as error:
        setting = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        raise InputError(f"With {setting}: {error}") from None
