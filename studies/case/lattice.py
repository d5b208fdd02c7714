"""The [lattice] table."""

from typing import Any

from geometry.scene.lattice import Lattice
from studies.case.keys import spelled_keys
from studies.case.lengths import Lengths


def read_lattice(raw: Any, lengths: Lengths) -> Lattice:
    keys = spelled_keys(raw, ["period", "vectors"], "[lattice]")
    return Lattice(**{key: lengths.length(key, value) for key, value in keys.items()})


def lattice_document(lattice: Lattice) -> dict[str, Any]:
    return {"vectors": lattice.vectors} if lattice.period is None else {"period": lattice.period}
