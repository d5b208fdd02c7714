"""`qnm-fem deform`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from geometry.errors import InputError, QnmError
from studies.command_parts import CaseArgument, JsonOption, ModesOption, OutOption, finish, report_in
from studies.runtime import terminal

if TYPE_CHECKING:
    from pt_core.method import Prediction
    from qnm_fem.modes.mode import Mode, ModeSet
    from studies.case.tables.deform import DeformTable
    from studies.storage.open_input import Input

_SHOWN_PARTS = 8
"""Of each shift, on the terminal. The files hold them all."""
_COARSEST = 0.005
"""The table rounds to no larger a relative error. A choice, which leaves three digits."""


class Point(NamedTuple):
    """What one method gives for one shape."""

    parameters: dict[str, float]
    method: str
    modes: "Prediction"
    branches: list[int | None]

    @property
    def name(self) -> str:
        return _name(self.method, self.parameters)

    def listed(self) -> Iterator[tuple["Mode", int | None]]:
        return zip(self.modes, self.branches, strict=True)


def _name(method: str, parameters: dict[str, float]) -> str:
    return f"{method} at " + ", ".join(f"{key} = {value:g}" for key, value in parameters.items())


def deform(
    path: CaseArgument, as_json: JsonOption = False, out: OutOption = None, stored: ModesOption = None
) -> None:
    """Predict the modes of the shapes in [deform] from those of [solve]."""
    from pt_core.method_table import method_named
    from qnm_fem.problem.bloch_parameter import with_bloch
    from studies.case.model import in_file
    from studies.case.tables.deform import DeformTable
    from studies.storage.open_input import open_input

    given = open_input(path, stored)
    case, table = given.case, given.case.table(DeformTable)
    grid, start = table.points(), with_bloch(case.resonator, case.request)
    for name in table.methods:
        for parameters in grid:
            with in_file(f"{case.source}: {_name(name, parameters)}"):
                method_named(name).check(start, start.with_parameters(parameters))

    if table.basis == "exact":
        from qnm_fem.sphere.exact_modes import sphere_modes, wire_modes

        with in_file(case.source):
            base = (wire_modes if case.resonator.scene.is_planar else sphere_modes)(
                case.resonator, case.request
            )
    else:
        base = given.modes
    points: list[Point] = []
    failures: list[QnmError] = []
    for name in dict.fromkeys(table.methods):
        points += _sweep(base, table, name, grid, case.source, failures)
    order = {id(parameters): index for index, parameters in enumerate(grid)}
    points.sort(key=lambda point: order[id(point.parameters)])
    report_in(out, case, modes=base)
    if points:
        _report(given, base, points, bool(table.split), as_json, out)
    elif out is not None:
        given.save(out)
    warnings = [f"{x.name}: {w}" for x in points for w in x.modes.warnings if w not in base.warnings]
    warnings = [*map(str, failures[1:]), *warnings]
    if len(warnings) > 12:
        warnings[10:] = [f"There are {len(warnings) - 10} more warnings."]
    warnings = [*base.warnings, *warnings]
    finish(bool(failures) or all(point.modes.converged for point in points), warnings)
    if failures:
        raise failures[0]


def _sweep(
    base: "ModeSet",
    table: "DeformTable",
    name: str,
    grid: list[dict[str, float]],
    source: str,
    failures: list[QnmError],
) -> list[Point]:
    """The points that a method reaches. One that fails loses none of the others."""
    from pt_core import follow, method_named

    try:
        method = method_named(name)(base, **table.arguments(name))
    except InputError as error:
        raise InputError(f"{source}: {name}: {error}") from None
    results: list[tuple[dict[str, float], ModeSet]] = []
    sweep, failed = None, False
    for parameters in terminal.progress(grid, name, len(grid)) if name == "full-wave" else grid:
        try:
            sweep = sweep or method.sweep(grid)
            results.append((parameters, method.modes_of(parameters) if failed else next(sweep)))
        except QnmError as error:
            failures.append(type(error)(f"{source}: {_name(name, parameters)}: {error}"))
            failed = True
    places = [[value - method.resonator.parameter(key) for key, value in x.items()] for x, _ in results]
    branches = follow(base, (modes for _, modes in results), places)
    return [
        Point(x, name, cast("Prediction", modes), each)
        for (x, modes), each in zip(results, branches, strict=True)
    ]


def _pair(value: complex | None) -> list[float] | None:
    return None if value is None else [value.real, value.imag]


def _mode_json(mode: "Mode") -> dict[str, Any]:
    from studies.output.mode_rows import mode_json

    return mode_json(mode) | {key: getattr(mode, key) for key in ("q_error", "q_at_least", "material_error")}


def _predicted_row(mode: "Mode", unit: str) -> dict[str, Any]:
    """With a few digits however large the errors are, or a Q of 14.9 would read 10."""
    from studies.output.mode_rows import mode_row

    error, of_q = (x and min(x, _COARSEST) for x in (mode.error_estimate, mode.q_error))
    errors = {key: value for key, value in mode_row(mode, unit).items() if key.startswith("error")}
    return mode_row(replace(mode, error_estimate=error, q_error=of_q), unit) | errors


def _split_json(point: Point, index: int) -> dict[str, Any]:
    if not point.modes.splits:
        return {}
    split = point.modes.splits[index]
    parts = [
        {"cause": part.cause, "energy_ev": _pair(part.energy_ev), "shift_ev": _pair(part.shift_ev)}
        for part in split.parts
    ]
    return {"split": {"start_ev": _pair(split.start_ev), "parts": parts}}


def _split_rows(points: list[Point], headings: list[str], most: int | None = None) -> list[dict[str, Any]]:
    """A row for each cause of each shift. Those after the first `most` are added up."""
    from pt_core.method import Part

    rows = []
    for point in points:
        place = dict(zip(headings, point.parameters.values(), strict=True))
        for branch, split in zip(point.branches, point.modes.splits, strict=False):
            parts = list(split.parts[:most])
            if rest := split.parts[len(parts) :]:
                parts.append(Part(f"{len(rest)} smaller parts", sum(part.shift_ev for part in rest)))
            for part in parts:
                real, imag = _pair(part.energy_ev) or (None, None)
                rows.append(
                    place
                    | {"branch": branch, "cause": part.cause, "Re energy (eV)": real, "Im energy (eV)": imag}
                    | {"Re shift (eV)": part.shift_ev.real, "Im shift (eV)": part.shift_ev.imag}
                )
    return rows


def _report(
    given: "Input", base: "ModeSet", points: list[Point], split: bool, as_json: bool, out: Path | None
) -> None:
    from studies.output.mode_rows import error_record, mode_record, mode_row, parameter_heading
    from studies.runtime.atomic_files import together, write_csv, write_json

    headings = [parameter_heading(name, base.resonator.length_unit) for name in points[0].parameters]

    def rows(row: Any, further: Any = lambda mode: {}) -> list[dict[str, Any]]:
        return [
            dict(zip(headings, point.parameters.values(), strict=True))
            | {"method": point.method, "branch": branch}
            | row(mode, base.request.unit)
            | {"route": point.modes.route}
            | further(mode)
            for point in points
            for mode, branch in point.listed()
        ]

    result = {
        "backend": base.backend,
        "undeformed": [_mode_json(mode) for mode in base],
        "points": [
            {
                "parameters": point.parameters,
                "method": point.method,
                "route": point.modes.route,
                "estimate": point.modes.estimate or None,
                "converged": point.modes.converged,
                "warnings": point.modes.warnings,
                "modes": [
                    _mode_json(mode) | {"branch": branch} | (_split_json(point, index) if split else {})
                    for index, (mode, branch) in enumerate(point.listed())
                ],
            }
            for point in points
        ],
    }
    if as_json:
        terminal.print_json(result)
    if terminal.tables_wanted():
        undeformed = [{"branch": i} | mode_row(mode, base.request.unit) for i, mode in enumerate(base)]
        terminal.print_table(undeformed, "Undeformed")
        terminal.print_table(rows(_predicted_row), "\nDeformed", left=["method", "route"])
        for method, estimate in dict.fromkeys(
            (x.method, x.modes.estimate) for x in points if x.modes.estimate
        ):
            terminal.say(f"{method}: {estimate}")
        if split:
            causes = _split_rows(points, headings, _SHOWN_PARTS)
            terminal.print_table(causes, "\nThe causes of the second-order shifts", left=["cause"])
    if out is not None:
        from studies.plots.branches import plot_sweep

        with together(out, r"deform\.png|deform-split\.csv"):
            write_json(out / "deform.json", result)
            write_csv(out / "deform.csv", rows(mode_record, error_record))
            if split and (causes := _split_rows(points, headings)):
                write_csv(out / "deform-split.csv", causes)
            given.save(out)
        with terminal.figures_may_fail():
            plot_sweep(out / "deform.png", rows(mode_record), headings, base.request.unit)
