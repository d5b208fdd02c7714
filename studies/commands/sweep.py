"""`qnm-fem sweep`."""

from collections import Counter
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
_ABOUT_MAPS = (
    "A branch is drawn at its first point, which its title names. For another, run "
    'qnm-fem solve FILE --out DIR on the file in the column "stored" of sweep.csv.'
)
_NO_MAPS = "This sweep kept no fields. With --keep-modes it does, and a click on a row then shows its branch."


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
    job = cases[0] if len(cases) == 1 else ", ".join(case.name for case in cases)
    report_in(folder, job)
    try:
        done = run_sweep(
            cases, folder, workers=workers, timeout=timeout, keep_modes=keep_modes, progress=terminal.progress
        )
        if is_first_rank():
            _report(done, job, as_json)
    except WriteError as error:
        raise WriteError(f"{error} {RESUME}") from None
    except KeyboardInterrupt:
        terminal.note(f"Stopped. {RESUME}")
        raise


def _report(done: "Sweep", job: Any, as_json: bool) -> None:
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
        # The report knows a table of modes by its first column.
        rows = [{"branch": row.get("branch")} | row for row in rows]
        terminal.print_table(rows[:SHOWN_ROWS], left=["case", "status"])
        terminal.say("... sweep.csv has the rest." if rows[SHOWN_ROWS:] else "")
        terminal.say(f"Points: {', '.join(f'{count} {status}' for status, count in counts.items())}.")
    tables.save(done)
    with terminal.figures_may_fail():
        modes, places = tables.first_of_branches(done, SHOWN_ROWS)
        about = _ABOUT_MAPS if modes else _NO_MAPS
        report_in(done.folder, job, modes=modes, remarks=places, about_maps=about, unit=done.unit)
    terminal.note(f"Saved in {done.folder}")
    warned = islice((x for x in done if x["status"] in FINISHED and x["messages"]), 1)
    notes = [f"{x['messages'][0]} sweep.csv has the warnings of each point." for x in warned]
    failed = counts["failed"] + counts["crashed"]
    finish(bool(failed) or not counts["not converged"], notes)
    if failed:
        terminal.note(f"{failed} of {len(done)} points failed. The same command tries them again.")
        raise typer.Exit(FAILED)
