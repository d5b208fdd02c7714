"""Read and replace numbers inside frozen objects, by dotted names such as "rod.center.z".

The names are the keys of a case file, where a body's own keys stand beside those of its shape.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

from geometry.errors import InputError, suggestion
from geometry.scene.lattice import Periods
from geometry.shapes.placed import Placed, unturned
from geometry.shapes.shape import Drawn
from geometry.shapes.wires import Wire
from qnm_fem.materials.model import Material
from qnm_fem.problem.body import Body

Tree = dict[str, Any]
"""The "bodies", "background", "parameters" and "materials" of a resonator."""
Path = tuple[str, ...]
"""Fields, keys and indices, from a tree to one of its numbers."""

_AXES = {"x": "0", "y": "1", "z": "2"}


class Found(NamedTuple):
    path: Path
    keys: Path
    """The way to the same number in a case file."""
    value: float


def _fields(node: Any) -> dict[str, Any]:
    if isinstance(node, dict):
        return node
    if isinstance(node, tuple):
        return {str(index): child for index, child in enumerate(node)}
    own = {f.name: getattr(node, f.name) for f in fields(node) if f.init} if is_dataclass(node) else {}
    return {name: child for name, child in own.items() if not isinstance(child, Periods)}


def _children(node: Any) -> dict[str, tuple[Path, Any]]:
    """By the keys that users write, each with the fields that lead to it."""
    own: dict[str, tuple[Path, Any]] = {key: ((key,), child) for key, child in _fields(node).items()}
    if not isinstance(node, Body | Placed):
        return own
    own = {key: entry for key, entry in own.items() if entry[1] not in (None, ()) and key != "material"}
    inner = "shape" if isinstance(node, Body) else "base"
    if isinstance(node, Placed) and isinstance(node.base, Placed):
        return own
    shape = own.pop(inner)[1]
    return {key: ((inner, *steps), child) for key, (steps, child) in _children(shape).items()} | own


def _is_wire(node: Any) -> bool:
    return isinstance(node, Body) and isinstance(unturned(node.shape), Wire)


def _overruled(node: Any, keys: Path) -> str:
    """Why the number under these keys of a node has no effect, if it has none."""
    if isinstance(node, Body) and node.material is None and keys in (("height",), ("size", "2")):
        return "its layers set the height. Vary the thickness of one"
    if _is_wire(node) and keys == ("center", "1"):
        return 'a wire has no place along y. Vary "center.x" or "center.z"'
    shape = node.shape if isinstance(node, Body) else node
    if isinstance(shape, Placed) and shape.bottom is not None and keys == ("center", "2"):
        return "bottom sets the height at which it stands. Vary that"
    return ""


def find(tree: Tree, name: str, *, or_count: bool = False) -> Found:
    """`or_count` admits whole numbers, such as the count of a pattern."""
    if name in tree["parameters"]:
        return Found(("parameters", name), ("parameters", name), tree["parameters"][name])
    first, dot, _ = name.partition(".")
    if name.removeprefix("solve.").partition(".")[0] == "bloch" and first not in tree["bodies"]:
        return _bloch(tree, name)
    if not dot and tree["parameters"] and first not in tree["bodies"]:
        raise InputError(f'"{name}" is not a parameter. {suggestion(name, tree["parameters"])}')
    rest = name if first in tree.keys() - tree["bodies"].keys() else f"bodies.{name}"
    nodes: list[Any] = [tree]
    path: Path = ()
    keys: Path = ()
    while rest:
        children = _children(node := nodes[-1])
        # Users' names of bodies and materials may hold dots themselves.
        whole = [key for key in children if f"{rest}.".startswith(f"{key}.")]
        word = max(whole, key=len, default=rest.partition(".")[0])
        axes = _AXES
        if isinstance(node, tuple) and len(node) == 2 and any(map(_is_wire, nodes)):
            axes = {"x": "0", "z": "1"}
        key = axes.get(word, word) if isinstance(node, tuple) else word
        if key not in children:
            remedy = suggestion(word, children) if children else "Leave that part out."
            raise InputError(f'"{name}" is not a parameter: there is no "{word}". {remedy}')
        steps, child = children[key]
        nodes.append(child)
        path, keys, rest = path + steps, (*keys, key), rest[len(word) + 1 :]
    node = nodes[-1]
    if type(node) is int and not or_count:
        raise InputError(f'"{name}" is a count, and no size. Vary it in a [sweep].')
    if not isinstance(node, float) and type(node) is not int:
        parts = list(_AXES if isinstance(node, tuple) and len(node) == 3 else _children(node))
        remedy = f'Name one of its parts, such as "{name}.{parts[-1]}".' if parts else "Name a size."
        raise InputError(f'"{name}" is not a single number. {remedy}')
    for depth, parent in enumerate(nodes):
        if why := _overruled(parent, keys[depth:]):
            raise InputError(f'"{name}" has no effect, since {why}.')
    return Found(path, keys, node)


def _bloch(tree: Tree, name: str) -> Found:
    """See `bloch_parameter`."""
    if not (bloch := getattr(tree.get("lattice"), "bloch", ())):
        raise InputError(
            f'"{name}" is a parameter only of the modes of a lattice at a fixed Bloch vector. '
            "Add a lattice, or give bloch in place of angle."
        )
    indices = [str(i) for i in range(len(bloch))]
    index = name.partition("bloch")[2].removeprefix(".") or ("0" if len(bloch) == 1 else "")
    if index not in indices:
        names = " or ".join(f'"bloch.{i}"' for i in indices)
        raise InputError(f'"{name}" is not a single number of the Bloch vector. Name {names}.')
    return Found(("lattice", "bloch", index), ("solve", "bloch", index), bloch[int(index)])


def lengths(node: Any, path: Path = ()) -> Iterator[tuple[Path, float]]:
    """Every real number under a node, but those of materials and those that follow from others."""
    if isinstance(node, float):
        yield path, node
    elif not isinstance(node, Material | Drawn | Periods):
        for key, (steps, child) in _children(node).items():
            for own, value in lengths(child, steps):
                if not _overruled(node, (key, *own[len(steps) :])):
                    yield path + own, value


def replaced(node: Any, changes: Mapping[Path, float]) -> Any:
    """All values change at once, so that no shape in between need be valid."""
    if () in changes:
        return changes[()]
    if not changes:
        return node
    children = _fields(node)
    groups: dict[str, dict[Path, float]] = {}
    for path, value in changes.items():
        groups.setdefault(path[0], {})[path[1:]] = value
    new = {key: replaced(children[key], own) for key, own in groups.items()}
    if isinstance(node, dict):
        return node | new
    return tuple((children | new).values()) if isinstance(node, tuple) else replace(node, **new)
