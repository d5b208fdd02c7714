"""`qnm-fem design`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from studies.command_parts import CaseArgument, JsonOption, ModesOption, finish, report_in
from studies.runtime import terminal
from studies.runtime.atomic_files import prepare_folder

if TYPE_CHECKING:
    from pt_core import DesignResult
    from pt_core.design.goals import Goal
    from studies.case.model import Case
    from studies.case.tables.design import DesignTable


def design(
    path: CaseArgument,
    as_json: JsonOption = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="For the history and the results. The default is results/CASE-design."
        ),
    ] = None,
    stored: ModesOption = None,
) -> None:
    """Search the parameters of [design] for its goal. Run it again to resume."""
    from studies.case.model import in_file
    from studies.case.tables.design import DesignTable
    from studies.storage.open_input import open_input

    given = open_input(path, stored)
    case = given.case
    table = case.table(DesignTable)
    request = case.request

    from pt_core import Design
    from studies.storage.design_history import history_path, read_history, write_history

    with in_file(case.source):
        settings = table.model_dump(include={"choose", "method", "max_solves", "precision"})
        search = Design(
            case.resonator, request, table.vary, _goal(case, table), ties=table.tied(), **settings
        )
    folder = prepare_folder(out or Path("results", f"{case.name}-design"))
    history = read_history(file := history_path(folder, case), list(table.vary))
    if history:
        terminal.note(f"Going on from the {len(history)} full solves in {file}.")
    with in_file(case.source):
        result = search.run(
            None if history else given.modes, history, lambda steps: write_history(file, steps)
        )
    _report(case, table, result, as_json, folder)
    finish(result.converged, result.warnings)


def _goal(case: "Case", table: "DesignTable") -> "Goal":
    from pt_core import ExceptionalPoint, HighestQ, TargetFrequency, TargetSpectrum
    from qnm_fem.driven.refine import settings_of
    from studies.case.tables.spectrum import SpectrumTable

    if table.frequency is not None:
        return TargetFrequency(table.frequency, table.q)
    if table.values is None:
        return HighestQ() if table.goal == "highest-q" else ExceptionalPoint()
    light = case.table(SpectrumTable)
    settings = settings_of(case.request)
    shared = {"model", "symmetry", "backend", "assembly", "tolerance"}
    settings |= light.model_dump(include=shared, exclude_none=True)
    return TargetSpectrum(light.energies_ev(), table.values, light.wave(), table.quantity, **settings)


def _report(case: "Case", table: "DesignTable", result: "DesignResult", as_json: bool, folder: Path) -> None:
    from dataclasses import asdict, replace

    from studies.output.mode_rows import mode_json, mode_row
    from studies.plots.design import history_rows, plot_history
    from studies.runtime.atomic_files import together, write_csv, write_json
    from studies.storage.open_input import Input

    summary: dict[str, Any] = {
        "goal": table.goal,
        "method": result.method,
        "converged": result.converged,
        "parameters": result.parameters,
        "cost": result.cost,
        "modes": [mode_json(mode) for mode in result.modes],
        "full_solves": result.full_solves,
        "isolation": result.isolation,
        "warnings": result.warnings,
        "history": [asdict(step) for step in result.history],
    }
    rows = history_rows(result, case.resonator.length_unit)
    report_in(
        folder, replace(case, resonator=result.modes.resonator), modes=result.modes, unit=case.request.unit
    )
    if as_json:
        terminal.print_json(summary)
    if terminal.tables_wanted():
        shown = [{key: _cell(key, value) for key, value in row.items()} for row in rows]
        terminal.print_table(shown, f"Full solves, with {result.method} between them")
        place = ", ".join(f"{name} = {value:.6g}" for name, value in result.parameters.items())
        modes = [{"#": i} | mode_row(mode, case.request.unit) for i, mode in enumerate(result.modes)]
        terminal.print_table(modes, f"\nBest: {place}")
        terminal.say(
            "Isolation: not tested. No mode near these couples to them, or the change is no normal shift."
            if result.isolation is None
            else f"Isolation: the coupling to other modes is up to {result.isolation:.2g} of their distance."
        )
    # The answer as a case of its own, whose window holds the chosen modes.
    tables = {name: x for name, x in case.tables.items() if name == "spectrum"}
    best = replace(case, resonator=result.modes.resonator, solve=result.modes.request, tables=tables)
    with together(folder, r"design\.png"):
        write_json(folder / "design.json", summary)
        write_csv(folder / "design.csv", rows)
        Input(best).save(folder / "best")
    with terminal.figures_may_fail():
        plot_history(folder / "design.png", result)


def _cell(column: str, value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    digits = 3 if column in ("cost", "predicted cost", "isolation") else 7
    return f"{value:.{digits}g}" if isinstance(value, float) else value
