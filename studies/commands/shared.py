"""The arguments that commands have in common, and the way they end."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from studies.runtime.atomic_files import prepare_folder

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


def finish(converged: bool, warnings: Iterable[str] = ()) -> None:
    """The last step of a command: show the warnings, and exit with 3 if the tolerance was missed."""
    for warning in warnings:
        logging.getLogger("studies").warning("%s", warning)
    if not converged:
        raise typer.Exit(TOLERANCE_MISSED)
