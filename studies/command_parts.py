"""The arguments that commands have in common, their report, and the way they end."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from studies.runtime.atomic_files import prepare_folder
from studies.runtime.mpi import is_first_rank
from studies.runtime.terminal import plain
from studies.runtime.transcript import recording, transcript

FAILED, BAD_INPUT, TOLERANCE_MISSED, INTERRUPTED = 1, 2, 3, 130


def _ready(folder: Path | None) -> Path | None:
    return folder and prepare_folder(folder)


CaseArgument = Annotated[Path, typer.Argument(metavar="CASE", help="A case file, or a stored result (.h5).")]
ModesOption = Annotated[
    Path | None,
    typer.Option(
        "--modes", metavar="FILE.h5", help="Take the modes from this stored result of the same case."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the table.")]
OutOption = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", callback=_ready, help="Save results and figures here.")
]


def report_in(
    folder: Path | None,
    job: Any,
    *,
    modes: Sequence[Any] | Mapping[int, Any] | None = None,
    remarks: Mapping[int, str] | None = None,
    about_maps: str = "",
    part: str = "",
    unit: str | None = None,
) -> None:
    """Have all that this command prints, warns of and draws go into the folder's report.html, at its end.

    `job` is the command's input, a case, or just a name. A click on a table's row shows the field of one of
    `modes`, which are by default those that the input has found so far. If they come by their numbers,
    the first are drawn first. `remarks` join the titles of their maps, and `about_maps` stands below them.
    A run replaces the last one of its command that had the same `part`. `unit` is that of its frequencies.
    """
    record, case = transcript(), getattr(job, "case", job)
    name = case if isinstance(case, str) else case.name
    record.folder, record.resonator = folder, getattr(case, "resonator", None)
    record.name, record.part = plain(name), plain(part)
    listed = getattr(job, "__dict__", {}).get("modes", ()) if modes is None else modes
    record.unit = unit or (listed.request.unit if hasattr(listed, "request") else None)
    record.listed = dict(listed if isinstance(listed, Mapping) else enumerate(listed))
    record.remarks, record.about_maps = dict(remarks or {}), about_maps


@contextmanager
def reporting(command: str) -> Iterator[None]:
    """However the command ends, the report follows what it has saved. After Ctrl-C nothing is drawn."""
    with recording() as record:
        may_draw = True
        try:
            yield
        except BaseException as end:
            may_draw = not isinstance(end, KeyboardInterrupt) and getattr(end, "code", 0) != INTERRUPTED
            if isinstance(end, Exception):
                record.warnings.append(f"The command failed: {plain(str(end))}")
            raise
        finally:
            if is_first_rank() and any(path.parent == record.folder for path in record.files):
                try:
                    from studies.report.update import update_report

                    update_report(command, record, may_draw)
                except Exception as error:
                    logging.getLogger("studies").warning("The results stand, but have no report: %s", error)


def finish(converged: bool, warnings: Iterable[str] = ()) -> None:
    """The last step of a command: show the warnings, and exit with 3 if the tolerance was missed."""
    for warning in warnings:
        logging.getLogger("studies").warning("%s", warning)
    if not converged:
        raise typer.Exit(TOLERANCE_MISSED)
