"""Write files whole or not at all, and keep users' text as text in them."""

import csv
import hashlib
import json
import math
import os
import re
import secrets
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import chain, count
from pathlib import Path
from typing import Any

from geometry.cad.signals import interrupts_deferred
from geometry.errors import InputError, QnmError
from studies.runtime.mpi import is_first_rank
from studies.runtime.transcript import transcript

_staged: ContextVar[dict[Path, Path] | None] = ContextVar("staged", default=None)
"""Within `together`: each finished temporary file, with the path that it will replace."""


class WriteError(QnmError):
    """A result could not be written. What was there before is still there."""


def results_apart() -> None:
    """Keep `sys.stdout` for results: what Gmsh, PETSc and MUMPS print goes to standard error."""
    results = os.dup(1)
    os.dup2(2, 1)
    sys.stdout = os.fdopen(results, "w", encoding=sys.stdout.encoding, errors="backslashreplace")


def prepare_folder(folder: Path) -> Path:
    """Make the folder and try it, so that a long solve does not end at a path that cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"{folder}: results cannot be written there: {cause}. Name another folder."
        ) from None
    return folder


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise WriteError(
            f"{path} could not be written: {cause}. Make room, or name another folder."
        ) from None


def _discard(temporary: Path) -> None:
    with suppress(OSError):
        temporary.unlink()


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path, with the same suffix, that replaces `path` if the block succeeds.

    Under MPI only the first rank's file is kept.
    """
    temporary, staged = path.with_name(f".part-{secrets.token_hex(6)}{path.suffix}"), _staged.get()
    try:
        with _writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            if is_first_rank():
                with temporary.open("rb+") as file:
                    os.fsync(file.fileno())
                if staged is None:
                    temporary.replace(path)
                    transcript().files.append(path)
                else:
                    staged[temporary] = path
    finally:
        if temporary not in (staged or ()):
            _discard(temporary)


@contextmanager
def together(folder: Path, outdated: str = "") -> Iterator[None]:
    """The files that the block writes appear all or none, and Ctrl-C waits for that.

    The files of `folder` whose names match the regular expression `outdated` go first. Name there the figures
    that are drawn after the block, so that no old one ever stands beside the new tables.
    """
    if _staged.get() is not None:
        yield
        return
    staged: dict[Path, Path] = {}
    with interrupts_deferred():
        token = _staged.set(staged)
        try:
            yield
            with _writing(folder):
                for old in folder.iterdir() if staged else ():
                    if re.fullmatch(outdated, old.name) and old.is_file() and old not in staged.values():
                        old.unlink()
            for temporary, path in staged.items():
                with _writing(path):
                    temporary.replace(path)
                transcript().files.append(path)
        finally:
            _staged.reset(token)
            for temporary in staged:
                _discard(temporary)


def keep_earlier(*paths: Path) -> Path | None:
    """Rename the files that exist to NAME-earlier-N, with one free N. Returns the first new name."""
    there = [path for path in paths if path.is_file()]
    for number in count(1):
        names = [path.with_stem(f"{path.stem}-earlier-{number}") for path in there]
        if not any(name.exists() for name in names):
            break
    for path, name in zip(there, names, strict=True):
        with _writing(name):
            path.rename(name)
    return names[0] if names else None


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def jsonable(value: Any) -> Any:
    """Plain values for strict JSON. A complex number is [re, im], and NaN and infinity are null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, complex):
        return [jsonable(value.real), jsonable(value.imag)]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def json_text(value: Any) -> str:
    return json.dumps(jsonable(value), allow_nan=False)


def write_json(path: Path, value: Any) -> None:
    write_text(path, json_text(value) + "\n")


def _cell(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, complex):
        raise TypeError("A complex number needs two columns.")
    # A spreadsheet would run this text as a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]], header: Iterable[str] | None = None) -> None:
    """Rows keyed by column name, with the unit in it: "Re energy (eV)". The first row names the columns."""
    rest = iter(rows)
    first = next(rest, None)
    columns = list(header if header is not None else first or ())
    with (
        atomic(path) as temporary,
        temporary.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        for row in chain([first] if first is not None else [], rest):
            writer.writerow(_cell(row.get(column)) for column in columns)


def safe_name(text: str) -> str:
    """`text` as one part of a file name. Different texts give different names."""
    name = re.sub(r"[^A-Za-z0-9_.+=-]+", "_", text).strip(".-")[:80]
    if name and name == text:
        return name
    return f"{name}_{hashlib.sha256(text.encode(errors='backslashreplace')).hexdigest()[:6]}"
