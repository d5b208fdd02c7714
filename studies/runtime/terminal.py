"""All that a command prints. Results go to standard output, and everything else to standard error."""

import io
import logging
import os
import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from typing import Any, TextIO, TypeVar

from studies.runtime.atomic_files import WriteError, json_text
from studies.runtime.mpi import is_first_rank
from studies.runtime.transcript import Table, transcript

T = TypeVar("T")

LOGGERS = ("geometry", "qnm_fem", "pt_core", "studies")


def printable(text: str) -> str:
    """Users' text with no codes that would steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda code: ascii(code[0])[1:-1], text)


def say(text: str = "") -> None:
    """A line of the result. The report gets it too."""
    if text.strip():
        transcript().blocks.append(plain(text).strip())
    _print(text)


def plain(text: str) -> str:
    """`printable`, and without the lone surrogates that stand for bytes in a file's name."""
    return printable(text).encode(errors="backslashreplace").decode()


def _print(text: str) -> None:
    if transcript().is_json or not is_first_rank():
        return
    try:
        print(printable(text), flush=True)
    except OSError as error:
        _discard(sys.stdout)
        # After `| head` has had its fill, the files must still be saved.
        if not isinstance(error, BrokenPipeError):
            raise WriteError(f"The standard output could not be written: {error.strerror}.") from None


def note(text: str) -> None:
    """A line about the run."""
    if not is_first_rank():
        return
    try:
        print(printable(text), file=sys.stderr, flush=True)
    except OSError:  # a lost terminal or a full log must not end a night's work
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """What stays in its buffer would fail again at the exit, and change the status."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def print_json(result: Mapping[str, Any]) -> None:
    _print(json_text(result))
    transcript().is_json = True


def tables_wanted() -> bool:
    """After JSON, lines and tables go only to the report, and there may be none."""
    return not transcript().is_json or transcript().folder is not None


def as_table(rows: Sequence[Mapping[str, Any]], title: str = "", *, left: Iterable[str] = ()) -> Table:
    def cell(value: Any) -> str:
        return plain("-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value))

    columns = _columns(rows)
    cells = [[cell(row.get(column)) for column in columns] for row in rows]
    return Table(plain(title).strip(), list(map(cell, columns)), cells, list(map(cell, left)))


def print_table(rows: Sequence[Mapping[str, Any]], title: str = "", *, left: Iterable[str] = ()) -> None:
    """Rows keyed by column name. Give numbers as text to choose their digits. Nothing is ever cut short."""
    from rich import box, table
    from rich.console import Console
    from rich.text import Text

    if not rows:
        if title:
            say(title)
        return
    transcript().blocks.append(cells := as_table(rows, title, left=left))
    if transcript().is_json or not is_first_rank():
        return
    if title:
        _print(title)
    grid = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in cells.columns:
        grid.add_column(Text(column), justify="left" if column in cells.left else "right")
    for row in cells.rows:
        grid.add_row(*map(Text, row))
    Console(file=(page := io.StringIO()), width=10_000, color_system=None).print(grid)
    _print("\n".join(line.rstrip() for line in page.getvalue().splitlines()))


def _columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The keys of all rows. One that the first row lacks follows its neighbour in the row that has it."""
    columns: list[str] = []
    for row in rows:
        place = 0
        for key in row:
            if key not in columns:
                columns.insert(place, key)
            place = columns.index(key) + 1
    return columns


def print_catalogue(kind: str, entries: Mapping[str, str], as_json: bool) -> None:
    """Names, each with what it is."""
    if as_json:
        print_json({kind: entries})
    else:
        width = max(map(len, entries), default=0)
        say("\n".join(f"{name:{width}}  {summary}" for name, summary in entries.items()))


def results_as_notes(wanted: bool) -> AbstractContextManager[Any]:
    """Send tables to standard error, so that standard output is left for JSON."""
    return redirect_stdout(sys.stderr if wanted else sys.stdout)


def progress(items: Iterable[T], what: str, total: int) -> Iterator[T]:
    """`items`, with their count on standard error: a bar on a terminal, and now and then a line in a log."""
    if sys.stderr.isatty() and is_first_rank():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
            yield from bar.track(items, total, description=escape(what))
        return
    start = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if (now := time.monotonic()) - shown > 5 or done == total:
            left = f", about {(now - start) * (total - done) / done:.0f} s left" if done < total else ""
            note(f"{what}: {done} of {total}{left}")
            shown = now


@contextmanager
def figures_may_fail() -> Iterator[None]:
    """A figure that cannot be drawn costs a warning, and none of the results that follow it."""
    try:
        yield
    except WriteError:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        logging.getLogger("studies").warning("A figure could not be drawn. The results stand. %s", cause)


class _LogToStderr(logging.Handler):
    """Prints progress as it comes, and each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self.warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno < logging.WARNING:
            note(message)
        elif message not in self.warned:
            self.warned.add(message)
            transcript().warnings.append(plain(message))
            note(f"warning: {message}")


def _log_warning(message: Warning | str, *origin: Any, **more: Any) -> None:
    """A warning of another library, such as that a font lacks a letter, as one line with no source code."""
    logging.getLogger("studies").warning("%s", " ".join(str(message).split()))


@contextmanager
def showing_log(level: int = logging.INFO) -> Iterator[None]:
    """Show the library's log on standard error."""
    handler = _LogToStderr()
    before = {logger: logger.level for logger in map(logging.getLogger, LOGGERS)}
    for logger in before:
        logger.addHandler(handler)
        logger.setLevel(level)
    shown_before, warnings.showwarning = warnings.showwarning, _log_warning
    try:
        yield
    finally:
        warnings.showwarning = shown_before
        for logger, old in before.items():
            logger.removeHandler(handler)
            logger.setLevel(old)
