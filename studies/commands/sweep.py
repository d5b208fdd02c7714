"""`qnm-fem sweep`."""

from collections import Counter
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geometry.errors import InputError
from studies.command_parts import FAILED, JsonOption, finish, report_in
from studies.runtime import terminal
from studies.runtime.atomic_files import WriteError
from studies.runtime.mpi import is_first_rank

if TYPE_CHECKING:
    from studies.sweep.run import Sweep

SHOWN_ROWS = 60
RESUME = "Finished points are kept, and the same command goes on from them."


def sweep(
    paths: Annotated[
        list[Path], typer.Argument(metavar="CASE...", help="Case files, with or without [sweep].")
    ],
    as_json: JsonOption = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The default is results/CASE-sweep.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Default: as many as cores and memory allow.")
    ] = None,
    timeout: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Give up on a point that takes longer.")
    ] = None,
    keep_modes: Annotated[bool, typer.Option("--keep-modes", help="Store each point's fields too.")] = False,
) -> None:
    """Solve a grid of cases, or many files. Run it again to resume."""
    from studies.storage.open_input import read_case

    cases = [read_case(path) for path in paths]
    if len(cases) == 1 and "sweep" not in cases[0].tables:
        raise InputError(
            f'{paths[0]}: [sweep] is missing. Add it with vary = {{ "rod.radius" = [190, 200, 210] }}, '
            "or name several case files."
        )
    from studies.sweep.run import run_sweep

    folder = out or Path("results", f"{cases[0].name}-sweep")
    report_in(folder, cases[0] if len(cases) == 1 else ", ".join(case.name for case in cases))
    try:
        done = run_sweep(
            cases, folder, workers=workers, timeout=timeout, keep_modes=keep_modes, progress=terminal.progress
        )
        if is_first_rank():
            _report(done, as_json)
    except WriteError as error:
        raise WriteError(f"{error} {RESUME}") from None
    except KeyboardInterrupt:
        terminal.note(f"Stopped. {RESUME}")
        raise


def _report(done: "Sweep", as_json: bool) -> None:
    from studies.output.mode_rows import mode_row
    from studies.sweep import tables
    from studies.sweep.run import FINISHED

    counts = Counter(point["status"] for point in done)
    if as_json:
        terminal.print_json(
            {"folder": done.folder, "reused": done.reused, "counts": counts, "points": done[:]}
        )
    if terminal.tables_wanted():
        rows = list(islice(tables.rows(done, mode_row), SHOWN_ROWS + 1))
        for row in rows:
            status, mode = row.pop("point")["status"], row.pop("mode")
            row["status"] = "no mode" if status == "ok" and not mode else status
        terminal.print_table(rows[:SHOWN_ROWS], left=["case", "status"])
        terminal.say("... sweep.csv has the rest." if rows[SHOWN_ROWS:] else "")
        terminal.say(f"Points: {', '.join(f'{count} {status}' for status, count in counts.items())}.")
    tables.save(done)
    terminal.note(f"Saved in {done.folder}")
    warned = islice((x for x in done if x["status"] in FINISHED and x["messages"]), 1)
    notes = [f"{x['messages'][0]} sweep.csv has the warnings of each point." for x in warned]
    failed = counts["failed"] + counts["crashed"]
    finish(bool(failed) or not counts["not converged"], notes)
    if failed:
        terminal.note(f"{failed} of {len(done)} points failed. The same command tries them again.")
        raise typer.Exit(FAILED)
