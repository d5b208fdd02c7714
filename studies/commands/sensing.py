"""`qnm-fem sensing`."""

from typing import Annotated

import typer

from studies.command_parts import CaseArgument, JsonOption, ModesOption, OutOption, finish, report_in


def sensing(
    path: CaseArgument,
    regions: Annotated[
        list[str] | None,
        typer.Option(
            "--region",
            metavar="NAME",
            help="A body, background, layers.0, substrate, materials.NAME, or a+b. Default: each in turn.",
        ),
    ] = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    stored: ModesOption = None,
) -> None:
    """Each mode's shift with the refractive index of a body, a layer or the background."""
    from qnm_fem.problem.regions import regions_named
    from studies.case.model import in_file
    from studies.storage.open_input import open_input

    job = open_input(path, stored)
    with in_file(job.case.source):
        regions_named(job.case.resonator, regions or None)

    from qnm_fem.material_errors.sensitivity import index_sensitivity
    from studies.output import sensing_report as report
    from studies.runtime import terminal
    from studies.runtime.atomic_files import together
    from studies.runtime.mpi import is_first_rank

    job.refit()
    modes = job.modes
    if out is not None:
        job.save(out)
    with in_file(job.case.source):
        shifts = index_sensitivity(modes, regions or None)
    report_in(out, job)
    if as_json:
        terminal.print_json(report.document(modes, shifts))
    if terminal.tables_wanted():
        report.show(modes, shifts)
    if out is not None and is_first_rank():
        with together(out):
            report.save_tables(modes, shifts, out)
        terminal.note(f"Saved in {out}")
    finish(modes.converged, report.warnings(modes, shifts))
