"""One command's part of a report. The report stores these, so that a later command can add its own."""

import hashlib
import re
from datetime import datetime
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, Field

from qnm_fem.problem.resonator import Resonator
from studies.runtime.transcript import Table, Transcript

RESONATOR_FIGURE = "resonator.png"
STORE_OPENS, STORE_CLOSES = '<script type="application/json" id="contents">', "</script>"
MOST_ROWS = 500
"""Of a table. A choice: the CSV files hold all."""


class Map(BaseModel):
    """A row of a figure of fields."""

    file: str
    row: int = Field(ge=0)
    rows: int = Field(ge=1)
    energy: str
    """It tells whether another command speaks of the same mode."""


class Section(BaseModel):
    command: str
    name: str
    time: str
    resonator: str
    """Its `fingerprint`, or nothing."""
    blocks: list[str | Table]
    warnings: list[str]
    files: list[str]
    maps: dict[int, Map]
    about_maps: str = ""

    @classmethod
    def of(cls, command: str, record: Transcript) -> Self:
        folder = record.folder
        assert folder is not None
        blocks: list[str | Table] = []
        for block in record.blocks:
            if isinstance(block, Table) and len(block.rows) > MOST_ROWS:
                blocks += [block._replace(rows=block.rows[:MOST_ROWS]), "The files hold the further rows."]
            else:
                blocks.append(block)
        maps = {
            number: Map(file=path.name, row=row, rows=len(energies), energy=repr(complex(energy)))
            for path, energies in record.maps.items()
            if path.parent == folder
            for row, (number, energy) in enumerate(energies.items())
        }
        return cls(
            command=f"{command} {record.part}".strip(),
            name=record.name,
            time=datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
            resonator=fingerprint(record.resonator) if record.resonator else "",
            blocks=blocks,
            warnings=record.warnings,
            files=list(dict.fromkeys(path.name for path in record.files if path.parent == folder)),
            maps=maps,
            about_maps=record.about_maps,
        )


class Contents(BaseModel):
    format: Literal[1] = 1
    pictured: str = ""
    """The fingerprint of the resonator in `RESONATOR_FIGURE`."""
    sections: list[Section] = []

    @classmethod
    def read(cls, path: Path) -> Self:
        """Those of a report. It raises ValueError for any other file."""
        text = path.read_text(encoding="utf-8")
        found = cls.model_validate_json(text.rpartition(STORE_OPENS)[2].partition(STORE_CLOSES)[0])
        tables = (x for section in found.sections for x in section.blocks if isinstance(x, Table))
        if any(not x.columns or any(len(row) != len(x.columns) for row in x.rows) for x in tables):
            raise ValueError("a table is damaged")
        return found

    def stored(self) -> str:
        """With no "<", so that no text can end the element."""
        return STORE_OPENS + self.model_dump_json().replace("<", "\\u003c") + STORE_CLOSES


def in_folder(folder: Path, name: str) -> Path | None:
    """The file, if it is there. A name from an old report may not lead out of the folder."""
    return folder / name if re.fullmatch(r"[\w.+=-]{1,200}", name) and (folder / name).is_file() else None


def fingerprint(resonator: Resonator) -> str:
    scene = resonator.scene
    surfaces = np.round(np.vstack(scene.surface_points) / scene.size, 6) + 0.0
    media = [(x.name, x.medium) for x in resonator.materials]
    rest = list(resonator.bodies), media, scene.interfaces, scene.lattice, f"{scene.size:.6g}"
    return hashlib.sha256(surfaces.tobytes() + ascii(rest).encode()).hexdigest()[:16]
