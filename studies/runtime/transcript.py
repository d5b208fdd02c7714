"""What a command has printed and saved so far, from which its report is made."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

MOST_FIELDS = 12
"""That are drawn for a report alone. A choice, which bounds the time that it adds."""


class Table(NamedTuple):
    title: str
    columns: list[str]
    rows: list[list[str]]
    left: list[str]
    """The columns of text. The others hold numbers."""


@dataclass
class Transcript:
    blocks: list[str | Table] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    maps: dict[Path, dict[int, complex]] = field(default_factory=dict)
    """The figures of fields: the number and the energy of the mode in each of their rows."""
    is_json: bool = False
    """Whether JSON was printed. It must stay alone, so tables then go only to the report."""
    # What `report_in` says.
    folder: Path | None = None
    name: str = ""
    part: str = ""
    unit: str | None = None
    resonator: Any = None
    listed: dict[int, Any] = field(default_factory=dict)
    """The modes that the tables number, first those whose fields are wanted most."""
    remarks: dict[int, str] = field(default_factory=dict)
    """For the titles of their maps."""
    about_maps: str = ""
    """What the maps show, or how to get those that are lacking."""


_current: ContextVar[Transcript | None] = ContextVar("transcript", default=None)


def transcript() -> Transcript:
    """That of the running command. Outside a command it is one that nobody keeps."""
    return _current.get() or Transcript()


@contextmanager
def recording() -> Iterator[Transcript]:
    token = _current.set(record := Transcript())
    try:
        yield record
    finally:
        _current.reset(token)
