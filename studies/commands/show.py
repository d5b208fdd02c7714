"""`qnm-fem show`."""

from pathlib import Path
from typing import Annotated

import typer

from studies.command_parts import CaseArgument, JsonOption, OutOption, finish, report_in
from studies.runtime import terminal
from studies.runtime.atomic_files import safe_name
from studies.runtime.mpi import is_first_rank

_MOST_ROWS = 30


def show(
    path: CaseArgument,
    as_json: JsonOption = False,
    out: OutOption = None,
    planes: Annotated[
        list[str] | None,
        typer.Option("--slice", metavar="PLANE", help="A section to draw, such as yz or z=100."),
    ] = None,
) -> None:
    """Draw the resonator of a case, with no solve."""
    from studies.output.body_rows import body_rows, readable_rows, repetition
    from studies.storage.open_input import read_case

    case = read_case(path)
    if not is_first_rank():
        return
    from studies.plots.resonator import plot_resonator

    resonator = case.resonator
    figure = out / "resonator.png" if out else Path(f"{safe_name(case.name)}.resonator.png")
    plot_resonator(resonator, figure, planes=planes or (), title=case.name)
    report_in(out, case)
    if as_json:
        summary = {"length_unit": resonator.length_unit, "bounds": resonator.scene.bounds.tolist()}
        summary |= {"lattice": resonator.lattice.vectors} if resonator.lattice else {}
        terminal.print_json(
            summary | {"bodies": body_rows(resonator), "warnings": resonator.notes, "figure": str(figure)}
        )
    if terminal.tables_wanted():
        rows = readable_rows(resonator, _MOST_ROWS)
        terminal.print_table(rows, case.name, left=list(rows[0]))
        if resonator.lattice:
            terminal.say(f"This is one cell, which {repetition(resonator)}.")
    finish(True, resonator.notes)
    terminal.note(f"Saved {figure}")
