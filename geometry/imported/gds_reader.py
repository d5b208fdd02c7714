"""Let gdstk flatten one layer of a GDSII file, and unite its polygons, in a process of its own."""

import json
from collections import Counter
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import IntArray
from geometry.errors import InputError, suggestion
from geometry.imported.apart import Arrays, read_apart
from geometry.simplex.row_groups import loops

MAX_POLYGONS, MAX_VERTICES = 5000, 200_000
_MAX_DEPTH = 100
"""Of cells within cells. A choice, far above any layout's."""
_AGAIN = "Save it again as GDSII."
_HEADER, _END = b"\x00\x06\x00\x02", b"\x00\x04\x04\x00"
_METADATA = "$$$CONTEXT_INFO$$$"
"""A top cell in which KLayout keeps its own notes."""


class Layout(NamedTuple):
    loops: list[IntArray]
    """Corners in steps of the file's grid: anticlockwise, and clockwise around a hole."""
    grid: float
    """One step, in the file's user unit."""
    metres: float
    """That unit."""


@lru_cache(maxsize=8)
def read_layer(content: bytes, cell: str | None, layer: int | None, datatype: int | None) -> Layout:
    if content.startswith(b"%SEMI-OASIS"):
        raise InputError(f"it is an OASIS file. {_AGAIN}")
    if not content.startswith(_HEADER):
        raise InputError(f"it is not a GDSII file. Unpack it if it is compressed. Otherwise: {_AGAIN}")
    if not content.rstrip(b"\0").endswith(_END.rstrip(b"\0")):
        raise InputError("it breaks off before its end. Copy or save it again.")
    files = {"input.gds": content, "choice.json": json.dumps([cell, layer, datatype]).encode()}
    arrays = read_apart("gdstk", __name__, files, _AGAIN)
    return Layout(np.split(arrays["corners"], arrays["ends"][:-1]), *arrays["units"].tolist())


def main() -> None:
    arrays: Arrays
    try:
        arrays = _flattened(*json.loads(Path("choice.json").read_text()))
    except ImportError:
        arrays = {"refusal": "gdstk, which reads it, does not load. Install it with: pip install gdstk"}
    except Exception as error:
        arrays = {"refusal" if isinstance(error, InputError) else "failure": str(error)}
    np.savez("output.npz", **arrays)


def _flattened(name: str | None, layer: int | None, datatype: int | None) -> Arrays:
    import gdstk

    library = gdstk.read_gds("input.gds")
    cell, grid = _cell(library, name), library.precision / library.unit
    counts = _count(cell, {})
    chosen = [tag for tag in counts if layer in (None, tag[0]) and datatype in (None, tag[1])]
    listed = ", ".join(f"{a}/{b}" for a, b in sorted(counts)[:30]) or "nothing"
    holds = f'As layer/datatype, the cell "{cell.name}" holds {listed}.'
    if not chosen:
        asked = f"layer {'any' if layer is None else layer}" + f", datatype {datatype}" * (
            datatype is not None
        )
        raise InputError(f"it has no polygon on {asked}. {holds}")
    if len(chosen) > 1:
        # Other datatypes of a layer often hold pins, claddings or markers.
        missing = "layer" if len({tag[0] for tag in chosen}) > 1 else "datatype"
        raise InputError(f"{missing} is missing. {holds}")
    smaller = "Name a cell that holds the resonator alone."
    if (count := counts[chosen[0]]) > MAX_POLYGONS:
        raise InputError(f"the layer has {count:,} polygons, and the limit is {MAX_POLYGONS:,}. {smaller}")
    polygons = cell.get_polygons(layer=chosen[0][0], datatype=chosen[0][1])
    if (count := sum(x.size for x in polygons)) > MAX_VERTICES:
        raise InputError(f"the layer has {count:,} vertices, and the limit is {MAX_VERTICES:,}. {smaller}")
    united = gdstk.boolean([np.rint(x.points / grid) for x in polygons], [], "or", precision=1)
    if not (found := _loops([np.rint(x.points).astype(np.int64) for x in united])):
        raise InputError("the polygons of the layer have no area. Give its paths a width.")
    ends = np.cumsum([len(loop) for loop in found])
    return {"corners": np.vstack(found), "ends": ends, "units": np.array([grid, library.unit])}


def _cell(library: Any, name: str | None) -> Any:
    cells = {cell.name: cell for cell in library.cells if cell.name != _METADATA}
    if name is not None:
        if name not in cells:
            raise InputError(f'it has no cell "{name}". {suggestion(name, cells)}')
        return cells[name]
    used = {reference.cell_name for cell in cells.values() for reference in cell.references}
    if len(tops := [x for x in cells if x not in used]) != 1:
        raise InputError(
            f"cell is missing, and it has {len(tops)} top cells. {suggestion('', tops or cells)}"
        )
    return cells[tops[0]]


def _count(cell: Any, known: dict[str, Counter], depth: int = 0) -> Counter:
    """The polygons on each (layer, datatype), without writing out any array."""
    if depth > _MAX_DEPTH:
        raise InputError(f'the cell "{cell.name}" holds itself. Remove that reference.')
    if isinstance(cell, str):
        raise InputError(f'it refers to a cell "{cell}" that it lacks. Save it with all its cells.')
    if cell.name not in known:
        counts = Counter((x.layer, x.datatype) for x in cell.polygons)
        counts.update(tag for path in cell.paths for tag in zip(path.layers, path.datatypes, strict=True))
        for reference in cell.references:
            for tag, count in _count(reference.cell, known, depth + 1).items():
                counts[tag] += count * max(reference.repetition.size, 1)
        known[cell.name] = counts
    return known[cell.name]


def _loops(polygons: list[IntArray]) -> list[IntArray]:
    """GDSII has no holes: a cut of no width joins each to the rim. Without the cuts, closed loops remain."""
    if not polygons:
        return []
    points, numbers = np.unique(np.vstack(polygons), axis=0, return_inverse=True)
    sides: Counter = Counter()
    for own in np.split(numbers.ravel(), np.cumsum([len(x) for x in polygons])[:-1]):
        x, y = (points[own] - points[own[0]]).T.astype(float)
        own = own if x @ np.roll(y, -1) > y @ np.roll(x, -1) else own[::-1]
        for start, end in zip(own.tolist(), np.roll(own, -1).tolist(), strict=True):
            sides.update(pairwise(_on_side(points, start, end)))
    kept = [side for side in sorted(sides) for _ in range(sides[side] - sides[side[::-1]])]
    return [points[loop] for loop in loops(np.array(kept)) if len(loop) > 2]


def _on_side(points: IntArray, start: int, end: int) -> list[int]:
    """The vertices along a side, in order. The points are sorted by x and then y, and so are these."""
    low, high = sorted((start, end))
    (dx, dy), offsets = points[high] - points[low], points[low : high + 1] - points[low]
    on = (low + np.flatnonzero(offsets[:, 0] * dy == offsets[:, 1] * dx)).tolist()
    return on if start < end else on[::-1]
