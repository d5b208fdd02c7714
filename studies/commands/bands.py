"""`qnm-fem bands`."""

from studies.command_parts import CaseArgument, JsonOption, OutOption, finish, report_in

_ABOUT_MAPS = (
    "A branch is drawn at one Bloch vector, which its title names. For another, give that as bloch in "
    "[solve], and run qnm-fem solve CASE --out DIR."
)


def bands(path: CaseArgument, as_json: JsonOption = False, out: OutOption = None) -> None:
    """Frequency and Q of a lattice's modes, along a path or over a grid of Bloch vectors."""
    from studies.case.model import in_file
    from studies.case.tables.bands import BandsTable
    from studies.storage.open_input import open_input

    job = open_input(path)
    case, table = job.case, job.case.get(BandsTable) or BandsTable()

    from qnm_fem.bands.find import find_bands
    from studies.output import band_report
    from studies.runtime import terminal
    from studies.runtime.atomic_files import together
    from studies.runtime.mpi import is_first_rank

    with in_file(case.source):
        found = find_bands(case.resonator, case.request, **table.document())
    drawn = sorted((mode for mode in found if mode.pattern), key=lambda mode: mode.branch)
    report_in(
        out,
        case,
        modes={mode.branch: mode.pattern for mode in drawn},
        remarks={mode.branch: f"bloch = {', '.join(f'{x:.4g}' for x in mode.bloch)}" for mode in drawn},
        about_maps=_ABOUT_MAPS,
        unit=case.request.unit,
    )
    if as_json:
        terminal.print_json(band_report.document(found))
    if terminal.tables_wanted():
        band_report.show(found, case.name)
    if out is not None and is_first_rank():
        from studies.plots.bands import plot_bands

        with together(out, r"bands(-fields)?\.png|bands-orders\.csv"):
            band_report.save_tables(found, out)
            job.save(out)
        if found:
            with terminal.figures_may_fail():
                plot_bands(found, out / "bands.png")
        terminal.note(f"Saved in {out}")
    if found.stopped == "interrupt":
        raise KeyboardInterrupt
    finish(found.converged, found.warnings)
