"""The bodies and layers of a resonator as rows of a table, as they were described."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from geometry.drawing.sections import tight_box
from geometry.shapes.placed import simplest, unturned
from qnm_fem.materials.model import Material
from qnm_fem.problem.layers import written_out
from qnm_fem.problem.resonator import Resonator
from studies.case.shapes import SHAPES


def material_names(resonator: Resonator) -> dict[Material, str]:
    """A different name for each, in the order of the regions. From Python a material may have none."""
    names: dict[Material, str] = {}
    for material in dict.fromkeys([*resonator.materials, *resonator.description.materials]):
        is_plain = isinstance(material.eps, float) and material.is_lossless and not material.is_dispersive
        name = material.name or (f"ε = {material.eps:.4g}" if is_plain else f"material {len(names) + 1}")
        while name in names.values():
            name += "′"
        names[material] = name
    return names


def body_rows(resonator: Resonator) -> list[dict[str, Any]]:
    """`size` and `center` are those of a box around one body, before it is repeated."""
    names, kinds = material_names(resonator), {cls: kind for kind, cls in SHAPES.items()}
    rows = []
    for name, body in resonator.description.bodies.items():
        own = [*(layer.material for layer in written_out(body.layers)), *filter(None, [body.material])]
        kind = type(unturned(body.shape))
        size = np.ptp(tight_box(simplest(body.shape)), axis=0)
        endless = [end[1] for end in body.endless] + ["y"] * resonator.scene.is_planar
        size[[axis in endless for axis in "xyz"]] = np.inf
        rows.append(
            {
                "name": name,
                "shape": kinds.get(kind, kind.__name__.lower()),
                "materials": list(dict.fromkeys(names[x] for x in own)),
                "size": size.tolist(),
                "center": list(body.shape.center),
                "copies": len(body.repeat.sites) if body.repeat else 1,
            }
        )
    return rows


def _numbers(values: Iterable[float], between: str, size: float) -> str:
    return between.join(f"{x if abs(x) > 1e-9 * size else 0:.5g}" for x in values).replace("inf", "∞")


def readable_rows(resonator: Resonator, most: int) -> list[dict[str, str]]:
    """For people: bodies that differ only in their place share a row, and the background follows."""
    groups: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for row in body_rows(resonator):
        key = row["shape"], ", ".join(row["materials"]), _numbers(row["size"], " × ", 0)
        groups.setdefault(key, []).append(row)
    unit, rows = resonator.length_unit, []
    for (shape, materials, size), own in groups.items():
        count, first = sum(row["copies"] for row in own), own[0]
        name = first["name"] + (
            f"{', ' if len(own) == 2 else ' … '}{own[-1]['name']}" if len(own) > 1 else ""
        )
        center = _numbers(first["center"], ", ", resonator.scene.size) if len(own) == 1 else "various"
        rows.append((name, f"{count} × {shape}" if count > 1 else shape, materials, size, center))
    if len(rows) > most:
        rows[most - 1 :] = [(f"and {len(rows) - most + 1} more", "", "", "", "")]
    names, background = material_names(resonator), resonator.background
    rows.append(("background", "", names[background.material], "", "" if background.is_uniform else "z > 0"))
    if slabs := background.slabs:
        materials, depth = (
            ", ".join(dict.fromkeys(names[x.material] for x in slabs)),
            background.interfaces[-1],
        )
        kind = "layer" if len(slabs) == 1 else f"{len(slabs)} layers"
        rows.append(("", kind, materials, f"{-depth:.5g} thick", f"{depth:.5g} < z < 0"))
    if not background.is_uniform:
        rows.append(
            (
                "",
                "substrate" if background.substrate else "below",
                names[background.materials[-1]],
                "",
                f"z < {background.interfaces[-1]:.5g}",
            )
        )
    header = "body", "shape", "material", f"size ({unit})", f"place ({unit})"
    return [dict(zip(header, row, strict=True)) for row in rows]


def repetition(resonator: Resonator) -> str:
    """A lattice in words."""
    assert resonator.lattice is not None
    vectors = ("[" + ", ".join(f"{x:g}" for x in vector) + "]" for vector in resonator.lattice.vectors)
    return f"repeats by {', '.join(vectors)} {resonator.length_unit}"
