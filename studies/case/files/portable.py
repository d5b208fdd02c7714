"""A resolved case that can move to another machine, and what tells two cases' modes apart."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

from geometry.imported.base import Imported
from studies.case.model import Case
from studies.runtime.atomic_files import safe_name, write_bytes


class Portable(NamedTuple):
    document: dict[str, Any]
    files: dict[str, bytes]
    """The STEP and mesh files, by the relative names that `document` gives them. A name holds a hash."""

    @classmethod
    def of(cls, case: Case) -> "Portable":
        files: dict[str, bytes] = {}

        def kept(shape: Imported) -> str:
            files[name := geometry_name(Path(shape.file).suffix, shape.content)] = shape.content
            return name

        return cls(case.document(kept), files)

    def text(self) -> str:
        import tomli_w

        return tomli_w.dumps(self.document)

    def write_files(self, folder: Path) -> None:
        for name, content in self.files.items():
            write_bytes(folder / name, content)


def geometry_name(suffix: str, content: bytes) -> str:
    return f"geometry/{safe_name(hashlib.sha256(content).hexdigest()[:16] + suffix.lower())}"


def differences(one: Case, other: Case) -> list[str]:
    """The keys in which two cases differ so that the modes of one are not those of the other."""
    first, second = (dict(_leaves(_physics(case))) for case in (one, other))

    def same(a: Any, b: Any) -> bool:
        return math.isclose(a, b, rel_tol=1e-12) if isinstance(a, float) and isinstance(b, float) else a == b

    keys = [key for key in first | second if not same(first.get(key), second.get(key))]
    return list(dict.fromkeys(key.partition("#")[0] for key in keys))


def _physics(case: Case) -> dict[str, Any]:
    document = Portable.of(case).document
    regions = [*case.resonator.bodies, *(["background"] * len(case.resonator.background.materials))]
    solve = {
        k: v
        for k, v in document["solve"].items()
        if k not in ("backend", "assembly", "max_memory_gb", "max_minutes")
    }
    return {
        "length_unit": document["length_unit"],
        "parameters": document.get("parameters", {}),
        "the order of the bodies": " ".join(document["bodies"]),
        "bodies": {name: body | {"material": None} for name, body in document["bodies"].items()},
        "background.layers": case.resonator.background.interfaces,
        "background": {x: y for x, y in case.resonator.description.formulas.items() if x.startswith("back")},
        **{
            f"the material of {name}#{i}": _numbers(x.medium)
            for i, (name, x) in enumerate(zip(regions, case.resonator.materials, strict=True))
        },
        "solve": solve | {"window" if "window" in solve else "near": case.request.range_ev},
    }


def _numbers(node: Any) -> Any:
    """A material's law as nested lists."""
    if is_dataclass(node):
        return [type(node).__name__, *(_numbers(getattr(node, x.name)) for x in fields(node) if x.compare)]
    return [_numbers(item) for item in node] if isinstance(node, list | tuple) else node


def _leaves(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, Mapping):
        for key, item in node.items():
            yield from _leaves(item, f"{name}.{key}" if name else key)
    elif isinstance(node, list | tuple):
        for index, item in enumerate(node):
            yield from _leaves(item, f"{name}#{index}")
    else:
        yield name, node
