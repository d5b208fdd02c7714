"""The solids of a STEP or BREP file as one body."""

import logging
import re
import tempfile
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from geometry.cad.gmsh_model import Entities, Frame
from geometry.cad.solids import solid
from geometry.errors import InputError
from geometry.imported.base import METRES, Imported
from geometry.imported.gmsh_reader import read_with_gmsh
from geometry.shapes.curved_surface import Shell

log = logging.getLogger("qnm_fem")
_AGAIN = "Export the solid again as STEP (AP203, AP214 or AP242)."
_PREFIXES = {"$": 1.0, "KILO": 1e3, "DECI": 0.1, "CENTI": 1e-2, "MILLI": 1e-3, "MICRO": 1e-6, "NANO": 1e-9}
_LEAST_AS_MM, _LEAST_AS_METRES = 1e-2, 1e-5
"""The least coordinates that are read in each unit. Chosen to give 1e5 times OpenCASCADE's tolerance."""
_REAL = r"[-+]?\d+\.?\d*(?:E[-+]?\d+)?"
_BREP_END = rb"\*\s+[-+ie]\d+ +\d+[\s\d]*\Z"
"""The last shape, and then the one that is the whole."""


class Part(NamedTuple):
    brep: bytes
    shell: Shell
    gain: float
    """Their coordinates over the numbers in the file."""
    metres: float | None
    """The unit that the file declares."""


@dataclass(frozen=True)
class Step(Imported):
    """`unit` replaces the unit that the file declares. `scale` multiplies every length."""

    scale: float = field(default=1.0, kw_only=True)
    max_bytes: ClassVar[int] = 50_000_000

    def _check(self) -> None:
        self._lengths("scale")

    def _read(self, content: bytes) -> tuple[Shell, float]:
        part = _part(content)
        metres = METRES[self.unit] if self.unit else part.metres
        if metres is None:
            raise InputError('it declares no unit of length. Add one, such as unit = "nm".')
        self._set("_brep", part.brep)
        return part.shell, self.scale * self._factor(metres / part.gain)


@dataclass(frozen=True)
class Brep(Step):
    """OpenCASCADE's own text format, which FreeCAD, CadQuery, Salome and Gmsh write. `unit` must be given."""

    def _check(self) -> None:
        super()._check()
        if self.unit is None:
            raise InputError(
                'unit is missing. A BREP file has none of its own: add one, such as unit = "nm".'
            )

    def _read(self, content: bytes) -> tuple[Shell, float]:
        part = _brep_part(content)
        self._set("_brep", part.brep)
        return part.shell, self.scale * self._factor(METRES[str(self.unit)])


@lru_cache(maxsize=8)
def _brep_part(content: bytes) -> Part:
    again = "Export the solid again as BREP text, or as STEP."
    content = b"\n".join(line.rstrip() for line in content.splitlines()) + b"\n"
    if not re.match(rb"(DBRep_DrawableShape\s+)?CASCADE Topology V\d", content):
        raise InputError(f'it is not a BREP text file, which starts with "CASCADE Topology". {again}')
    # OpenCASCADE may read on for ever where a file stops short. Each shape ends with a star.
    listed = re.search(rb"\nTShapes +(\d+)", content)
    if not listed or content.count(b"*", listed.end()) < int(listed[1]) or not re.search(_BREP_END, content):
        raise InputError("it breaks off before its end. Copy or export it again.")
    log.info("Reading the solids of a BREP file")
    arrays = read_with_gmsh(content, "brep", again)
    return Part(arrays["brep"].tobytes(), Shell(arrays["nodes"], int(arrays["degree"])), 1.0, None)


def _metres(number: str, entities: dict[str, str], depth: int = 0) -> float | None:
    """The length of a unit, which may be given in terms of another."""
    entity = entities.get(number, "") if depth < 9 else ""
    if match := re.search(r"SI_UNIT\((?:\*,)?\.?([A-Z$]+)\.?,\.METRE\.", entity):
        return _PREFIXES.get(match[1])
    if match := re.search(r"CONVERSION_BASED_UNIT\([^#]*#(\d+)", entity):
        return _metres(match[1], entities, depth + 1)
    if match := re.search(rf"MEASURE_WITH_UNIT\((?:\w+\()?({_REAL})\)?,#(\d+)", entity):
        return float(match[1]) * (_metres(match[2], entities, depth + 1) or 0) or None
    return None


@lru_cache(maxsize=8)
def _part(content: bytes) -> Part:
    # Names and comments may hold anything, and nothing needs them. An assembly's other files go with them.
    text = re.sub(
        r"(?s)'[^']*'|/\*.*?(?:\*/|\Z)", lambda m: "''" * (m[0][0] == "'"), content.decode("latin-1")
    )
    text = re.sub(r"\s+", "", text).upper()
    if not text.startswith("ISO-10303-21;"):
        raise InputError(f"it is not a STEP file, which starts with ISO-10303-21. {_AGAIN}")
    if "END-ISO-10303-21" not in text:
        raise InputError("it breaks off before its end. Copy or export it again.")
    statements = text.split(";")
    entities = {head[1:]: body for head, _, body in (line.partition("=") for line in statements)}
    listed = re.findall(
        r"\d+", " ".join(re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\([^(]{0,9}\(([#\d,]*)", text))
    )
    units = {number: metres for number in listed if (metres := _metres(number, entities))}
    if len({f"{metres:.6e}" for metres in units.values()}) > 1:
        raise InputError("its parts have different units of length. Export them in one unit.")

    # OpenCASCADE works in mm to a fixed tolerance. The copy declares a unit that suits the numbers.
    points = re.findall(rf"CARTESIAN_POINT\('*,\(({_REAL}),({_REAL}),({_REAL})\)", text)
    reach = max((abs(float(x)) for point in points for x in point), default=1.0) or 1.0
    if reach > _LEAST_AS_MM or not units:
        prefix = "MILLI"
    elif reach > _LEAST_AS_METRES:
        prefix = "$"
    else:
        prefix = "KILO"
    unit = f"(LENGTH_UNIT()NAMED_UNIT(*)SI_UNIT({prefix if prefix == '$' else f'.{prefix}.'},.METRE.))"
    for i, line in enumerate(statements):
        if (head := line.partition("=")[0])[1:] in units:
            statements[i] = f"{head}={unit}"
    log.info("Reading the solids of a STEP file")
    arrays = read_with_gmsh(";\n".join(statements).encode("latin-1", "replace"), "step", _AGAIN)
    shell = Shell(arrays["nodes"], int(arrays["degree"]))
    return Part(arrays["brep"].tobytes(), shell, 1e3 * _PREFIXES[prefix], next(iter(units.values()), None))


@solid.register
def _step(shape: Step, occ: Any, frame: Frame) -> Entities:
    import gmsh

    factor, shift = shape.placement
    # Scaling on import keeps planes, spheres and cylinders what they are. `dilate` makes splines of them.
    before = gmsh.option.getNumber("Geometry.OCCScaling")
    gmsh.option.setNumber("Geometry.OCCScaling", factor / frame.scale)
    try:
        with tempfile.TemporaryDirectory(prefix="qnm-fem-") as folder:
            (path := Path(folder) / "solid.brep").write_bytes(shape.__dict__["_brep"])
            volumes = [entity for entity in occ.importShapes(str(path)) if entity[0] == 3]
    finally:
        gmsh.option.setNumber("Geometry.OCCScaling", before)
    occ.translate(volumes, *frame.point(shift))
    return volumes
