"""`qnm-fem pulse`."""

from studies.command_parts import CaseArgument, JsonOption, OutOption, finish, report_in


def pulse(path: CaseArgument, as_json: JsonOption = False, out: OutOption = None) -> None:
    """The field in time under a pulse: its ring-down, the share of each mode, and an animation."""
    from studies.case.model import in_file
    from studies.case.tables.pulse import PulseTable
    from studies.storage.open_input import Input, read_case

    case = read_case(path)
    table = case.table(PulseTable)

    from qnm_fem.driven.refine import SETTINGS, settings_of
    from qnm_fem.pulses.response import pulse_response
    from studies.pulses import report
    from studies.runtime import terminal
    from studies.runtime.atomic_files import together
    from studies.runtime.mpi import is_first_rank

    settings = settings_of(case.solve) if case.solve else {}
    settings |= table.model_dump(include={"tolerance", *SETTINGS}, exclude_none=True)
    with in_file(case.source):
        given = table.pulse(), table.probe, table.times_fs(), table.wave()
        response = pulse_response(case.resonator, *given, **settings)
    ranked = sorted(enumerate(response.modes), key=lambda pair: -abs(pair[1].share))
    report_in(out, case, modes={i: x.mode or x.pattern for i, x in ranked}, unit=table.unit)
    if as_json:
        terminal.print_json(report.document(response))
    if terminal.tables_wanted():
        report.show(response, table.unit)
    if out is not None and is_first_rank():
        from studies.pulses.plots import animate_pulse, plot_pulse

        with together(out, r"pulse\.(png|gif)|pulse-fields\.png"):
            report.save_tables(response, out, table.unit)
            Input(case).save(out)
        with terminal.figures_may_fail():
            plot_pulse(response, out / "pulse.png", unit=table.unit)
            animate_pulse(response, out / "pulse.gif")
        terminal.note(f"Saved in {out}")
    finish(response.converged, response.warnings)
