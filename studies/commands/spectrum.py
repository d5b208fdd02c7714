"""`qnm-fem spectrum`."""

from typing import Any

from studies.command_parts import CaseArgument, JsonOption, ModesOption, OutOption, finish, report_in


def spectrum(
    path: CaseArgument, as_json: JsonOption = False, out: OutOption = None, stored: ModesOption = None
) -> None:
    """Extinction, scattering and absorption under a plane wave, or a lattice's reflectance and orders."""
    from studies.case.model import in_file
    from studies.case.tables.spectrum import SpectrumTable
    from studies.storage.open_input import open_input

    job = open_input(path, stored)
    table = job.case.table(SpectrumTable)

    from studies.runtime import terminal
    from studies.runtime.atomic_files import together
    from studies.spectra import lattice, lattice_report
    from studies.spectra import report as finite_report
    from studies.spectra.compute import compute as finite_compute

    is_periodic = job.case.resonator.lattice is not None
    report: Any = lattice_report if is_periodic else finite_report
    compute: Any = lattice.compute if is_periodic else finite_compute
    with in_file(job.case.source):
        result = compute(job, table)
    report_in(out, job, modes=report.numbered_modes(result), unit=table.unit)
    if as_json:
        terminal.print_json(report.document(result))
    if terminal.tables_wanted():
        report.show(result)
    if out is not None:
        with together(out, r"spectrum(-fields?|-map)?\.png|spectrum-(shapes|orders)\.csv"):
            report.save_tables(result, out)
            job.save(out)
        with terminal.figures_may_fail():
            report.save_figures(result, out)
    finish(bool(result.failures) or result.converged, [*result.warnings, *map(str, result.failures[1:])])
    if result.failures:
        with in_file(job.case.source):
            raise result.failures[0]
