"""`qnm-fem radiation`."""

from typing import Annotated

import typer

from studies.command_parts import CaseArgument, JsonOption, ModesOption, OutOption, finish, report_in


def radiation(
    path: CaseArgument,
    as_json: JsonOption = False,
    out: OutOption = None,
    stored: ModesOption = None,
    na: Annotated[
        list[float] | None,
        typer.Option("--na", metavar="NA", help="A numerical aperture, in place of those of the case."),
    ] = None,
) -> None:
    """Far fields, collection efficiencies, and the loss by radiation, guided waves and absorption."""
    from dataclasses import replace

    from studies.case.model import in_file
    from studies.case.tables.radiation import RadiationTable
    from studies.storage.open_input import open_input

    job = open_input(path, stored)
    table = job.case.get(RadiationTable) or RadiationTable()
    if na:
        table = RadiationTable.read(table.document() | {"na": na})
    job.case = replace(job.case, tables={**job.case.tables, "radiation": table})

    from studies.radiation import report
    from studies.radiation.compute import compute
    from studies.runtime import terminal
    from studies.runtime.atomic_files import together
    from studies.runtime.mpi import is_first_rank

    with in_file(job.case.source):
        result = compute(job, table)
    report_in(out, job)
    if as_json:
        terminal.print_json(report.document(result))
    if terminal.tables_wanted():
        report.show(result)
    if out is not None and is_first_rank():
        from studies.radiation.plots import save_figures

        with together(out, report.FILES):
            report.save_tables(result, out)
            job.save(out)
        with terminal.figures_may_fail():
            save_figures(result, out)
    finish(result.converged, result.warnings)
