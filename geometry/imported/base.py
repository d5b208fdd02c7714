"""What the shapes from users' files have in common: the file, its unit, and their place."""

import codecs
import hashlib
import os
import re
from abc import abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError, numbers, suggestion
from geometry.imported.read_bytes import read_bytes
from geometry.shapes.curved_surface import Shell
from geometry.shapes.freeform import Freeform, tidy
from geometry.shapes.shape import Drawn

METRES = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "inch": 0.0254}


def _spelled(name: str, unit: Any) -> str:
    text = re.sub("^[µμΜ]", "u", str(unit).strip()).lower()
    if text not in METRES:
        raise InputError(f'{name} cannot be "{unit}". {suggestion(text, METRES)}')
    return text


def plain_text(content: bytes) -> bytes:
    """Without what an editor may have put in front."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8).lstrip()


@dataclass(frozen=True)
class Imported(Freeform):
    """`center` may be "file", for the place that the file gives. Shapes with equal contents are equal."""

    file: str | os.PathLike[str] = field(compare=False)
    center: Any = field(default=(0.0, 0.0, 0.0), kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    """What the length 1 in the file stands for."""
    length_unit: str = field(default="nm", kw_only=True)
    """That of the resonator."""
    digest: str = field(default="", init=False, repr=False)
    content: bytes = field(default=b"", init=False, repr=False, compare=False)
    """The file as it was read. It may change before the results are stored."""
    max_bytes: ClassVar[int]

    def __post_init__(self) -> None:
        if not isinstance(self.file, str | os.PathLike):
            raise InputError(f"file must be a path, not {self.file!r}.")
        self._set("length_unit", _spelled("length_unit", self.length_unit))
        self._set("unit", None if self.unit is None else _spelled("unit", self.unit))
        self._check()
        path = Path(os.path.abspath(self.file))
        try:
            content = read_bytes(path, self.max_bytes)
        except InputError as error:
            raise InputError(f"file: {error}") from None
        self._set("file", path)
        self._set("content", content)
        self._set("digest", hashlib.sha256(content).hexdigest())
        try:
            shell, factor = self._read(plain_text(content))
        except InputError as error:
            raise InputError(f"file: {path}: {error}") from None
        bounds = self._tidy(shell.bounds) * factor
        middle = bounds.mean(axis=0)
        in_place = isinstance(self.center, str) and self.center.strip().lower() == "file"
        in_place |= isinstance(self.center, Drawn)
        center = numbers("center", middle if in_place else self.center, 3)
        self._set("center", Drawn(center) if in_place and self._follows_file else center)
        self._set("half_size", tuple((np.ptp(bounds, axis=0) / 2).tolist()))
        self._set("_placement", (shell.placed(factor, -middle), factor, middle))

    @abstractmethod
    def _read(self, content: bytes) -> tuple[Shell, float]:
        """The surface in the file's coordinates, and the factor from them to `length_unit`."""

    @property
    def _follows_file(self) -> bool:
        """Whether the place that the file gives is found anew when a key changes. If not, `center` stays."""
        return False

    def _tidy(self, bounds: RealArray) -> RealArray:
        return tidy(bounds, np.ptp(bounds, axis=0).max() / 2)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about the way in which the file was read."""
        return ()

    def _reach(self, direction: RealArray) -> float:
        is_flat = self.shell.degree == 1
        return float((self.shell.corners @ direction).max()) if is_flat else super()._reach(direction)

    def _factor(self, metres: float) -> float:
        return float(f"{metres / METRES[self.length_unit]:.14g}")

    @property
    def shell(self) -> Shell:
        return self.__dict__["_placement"][0]

    @property
    def placement(self) -> tuple[float, Any]:
        """The factor, and then the shift, that take the file's coordinates into the resonator."""
        _, factor, middle = self.__dict__["_placement"]
        return factor, self.center - middle
