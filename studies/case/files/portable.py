"""A resolved case that can move to another machine, and what tells two cases' modes apart."""

import hashlib
import math
from collections.abc import Iterator, Mapping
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
        document, files = case.document(), {}
        for name, body in case.resonator.bodies.items():
            if isinstance(shape := body.shape, Imported):
                document["bodies"][name]["file"] = file = geometry_name(
                    Path(shape.file).suffix, shape.content
                )
                files[file] = shape.content
        return cls(document, files)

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
    solve = {k: v for k, v in document["solve"].items() if k not in ("backend", "assembly", "max_memory_gb")}
    return {
        "length_unit": document["length_unit"],
        "the order of the bodies": " ".join(document["bodies"]),
        "bodies": {name: body | {"material": None} for name, body in document["bodies"].items()},
        "background.layers": case.resonator.background.interfaces,
        **{
            f"the material of {name}#{i}": [x.eps, [list(vars(pole).values()) for pole in x.poles]]
            for i, (name, x) in enumerate(zip(regions, case.resonator.materials, strict=True))
        },
        "solve": solve | {"window" if "window" in solve else "near": case.request.range_ev},
    }


def _leaves(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, Mapping):
        for key, item in node.items():
            yield from _leaves(item, f"{name}.{key}" if name else key)
    elif isinstance(node, list | tuple):
        for index, item in enumerate(node):
            yield from _leaves(item, f"{name}#{index}")
    else:
        yield name, node
