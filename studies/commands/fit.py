"""`qnm-fem fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from studies.command_parts import JsonOption, OutOption, finish, report_in
from studies.runtime import terminal

if TYPE_CHECKING:
    from qnm_fem.materials.measured.fit import Fit

_FREQUENCIES = ("plasma", "damping", "resonance")


def fit(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A table of n and k or ε, a YAML file, or refractiveindex.info:Au/Johnson."
        ),
    ],
    ends: Annotated[
        tuple[str, str] | None,
        typer.Option("--range", metavar="FROM TO", help='Such as "500 nm" "1200 nm". Default: all the data.'),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="The largest relative error of ε. Default: add poles while they pay."),
    ] = None,
    max_poles: Annotated[int | None, typer.Option(help="The most poles to try. Default: 6.")] = None,
    columns: Annotated[
        str | None, typer.Option(help='The columns of a table with no header, such as "nm, n, k".')
    ] = None,
    name: Annotated[str, typer.Option(help="The material's name. Default: the file's.")] = "",
    as_json: JsonOption = False,
    out: OutOption = None,
) -> None:
    """Fit passive poles to measured optical constants. With --out, plot the fit beside the data."""
    from qnm_fem.materials.measured.fit import MAX_POLES, fit_file
    from qnm_fem.units import energy_range, split_frequency

    span = energy_range(ends, "--range") if ends else None
    most = MAX_POLES if max_poles is None else max_poles
    result = fit_file(path, span, name, tolerance=tolerance, max_poles=most, columns=columns)
    report_in(out, result.material.name, part=result.material.name)
    if as_json:
        terminal.print_json(_document(result))
    if terminal.tables_wanted():
        _show(result)
    if out:
        _save(result, out, split_frequency(ends[0])[1] if ends else "eV")
    elif not as_json:
        terminal.note("Add --out DIR for a plot, and for the material as a part of a case file.")
    finish(not result.problem, filter(None, [*result.warnings, result.problem]))


def _document(result: "Fit") -> dict[str, Any]:
    material = result.material
    return {
        "name": material.name,
        "source": material.source,
        "eps": material.eps,
        "poles": [
            {f"{key}_ev": getattr(pole, key) for key in _FREQUENCIES} | {"phase_degrees": pole.phase}
            for pole in material.poles
        ],
        "range_ev": result.range_ev,
        "max_relative_error": result.max_relative_error,
        "energy_ev": result.energy_ev,
        "eps_fit": result.eps_fit,
        "eps_data": result.eps_data,
        "converged": not result.problem,
        "warnings": list(filter(None, [*result.warnings, result.problem])),
    }


def _show(result: "Fit") -> None:
    from qnm_fem.materials.measured.data import describe
    from qnm_fem.materials.measured.fit import percent

    material, errors = result.material, result.relative_error
    terminal.say(f"{material.name}: {len(errors)} points from {describe(*result.range_ev)}")
    general = any(pole.phase for pole in material.poles)
    top = "plasma² (cos phase − i sin phase ω / resonance)" if general else "plasma²"
    terminal.say(f"ε = ε∞ − Σ {top} / (ω² − resonance² + i damping ω), with ε∞ = {material.eps:.7g}")
    terminal.print_table(
        [
            {f"{key} (eV)": f"{getattr(pole, key):.7g}" for key in _FREQUENCIES}
            | ({"phase (°)": f"{pole.phase:.7g}"} if general else {})
            for pole in material.poles
        ]
    )
    terminal.say(
        f"{'POOR FIT. ' * bool(result.problem)}Relative error of ε: at most {percent(errors.max())} "
        f"(at {result.energy_ev[errors.argmax()]:.4g} eV), on average {percent(errors.mean())}"
    )


def _save(result: "Fit", folder: Path, unit: str) -> None:
    import tomli_w

    from qnm_fem.units import from_ev
    from studies.case.materials import material_document
    from studies.plots.fit import plot_fit
    from studies.runtime import atomic_files as files

    # The suffix keeps a result from replacing the data, when both are in one folder.
    stem = f"{files.safe_name(result.material.name)}-fit"
    table = {
        "energy (eV)": result.energy_ev,
        "wavelength (nm)": from_ev(result.energy_ev, "nm"),
        "Re eps": result.eps_data.real,
        "Im eps": result.eps_data.imag,
        "Re eps of the fit": result.eps_fit.real,
        "Im eps of the fit": result.eps_fit.imag,
        "relative error": result.relative_error,
    }
    rows = (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True))
    files.write_csv(folder / f"{stem}.csv", rows)
    files.write_json(folder / f"{stem}.json", _document(result))
    with terminal.figures_may_fail():
        plot_fit(result, folder / f"{stem}.png", unit)
    # Once pasted into a case, a poor model would be used with no word of it.
    if not result.problem:
        case = {"materials": {result.material.name: material_document(result.material)}}
        files.write_text(folder / f"{stem}.toml", tomli_w.dumps(case))
    terminal.note(f"Saved {folder / stem}.png, .csv{' and .json' if result.problem else ', .json and .toml'}")
