"""`qnm-fem solve`."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geometry.cad.signals import interrupts_deferred
from geometry.errors import InputError
from studies.command_parts import CaseArgument, JsonOption, OutOption, finish, report_in
from studies.runtime import atomic_files as files
from studies.runtime import terminal
from studies.runtime.mpi import is_first_rank

if TYPE_CHECKING:
    from studies.storage.open_input import Input

MODES_PER_FIGURE = 6
EXTRAS_SECONDS, EXTRAS_SECONDS_AFTER_CTRL_C = 10.0, 1.0
"""The longest that mode volumes and multipoles may delay the table of a new solve. Choices."""
_TABLES = r"modes\.(csv|json)|series\.csv|plane\.png"
_FIELDS = r"fields-\d+\.png|mode-\d+\.vtu"


def solve(
    path: CaseArgument,
    as_json: JsonOption = False,
    out: OutOption = None,
    numerical: Annotated[
        bool, typer.Option("--numerical", help="List the PML, mesh and gradient modes too, labelled.")
    ] = False,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run", help="Only mesh, and give the unknowns and the memory. --out saves the mesh."
        ),
    ] = False,
    planes: Annotated[
        list[str] | None,
        typer.Option(
            "--slice", metavar="PLANE", help="For the maps, such as yz or z=100. Default: where the field is."
        ),
    ] = None,
    field: Annotated[
        str | None, typer.Option(metavar="NAME", help="What the maps show: E (default), H, or Ex to Hz.")
    ] = None,
    vtu: Annotated[bool, typer.Option("--vtu", help="Save each mode's fields for ParaView.")] = False,
    scale: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of the maps: linear, log, or auto (default).")
    ] = None,
) -> None:
    """Find the quasinormal modes of a case."""
    from studies.case.keys import choice
    from studies.output.field_slices import COMPONENTS, SCALES, Slice
    from studies.output.mode_details import details_within
    from studies.output.solve_report import Listing
    from studies.storage.open_input import open_input

    if (planes or field or scale or vtu) and not out:
        raise InputError("--slice, --field, --scale and --vtu choose what is saved. Add --out DIR.")
    job = open_input(path)
    for plane in planes or ():
        Slice.parse(job.case.resonator, plane)
    component = choice("--field", field or "E", COMPONENTS)
    scale = choice("--scale", scale or "auto", SCALES)
    if dry_run:
        _dry_run(job, as_json, out, planes or ())
        return
    from qnm_fem.eigen.stop import Interrupted

    interrupted = False
    try:
        job.refit()
        modes = job.modes
    except Interrupted:
        modes, interrupted = job.modes, True
    if is_first_rank():
        # A solve that was cut short with nothing to show must not replace an earlier result.
        folder = None if modes.stopped and not modes else out
        unsaved = _store(job, folder) if folder else None
        seconds = EXTRAS_SECONDS_AFTER_CTRL_C if interrupted else math.inf if job.stored else EXTRAS_SECONDS
        details, cut_short = details_within(modes, seconds)
        interrupted |= cut_short
        listing = Listing(modes, details, numerical)
        report_in(folder, job.case)
        with interrupts_deferred():
            if as_json:
                terminal.print_json(listing.document())
            if terminal.tables_wanted():
                listing.show(job.case.name)
            finish(True, modes.warnings)
            if unsaved:
                raise unsaved
            if folder:
                with files.together(folder):
                    files.write_json(folder / "modes.json", listing.document())
                    listing.write_csv(folder / "modes.csv")
                    listing.write_series(folder / "series.csv")
                terminal.note(f"Saved in {folder}")
        if folder and interrupted:
            terminal.note(f"For the figures, run: qnm-fem solve {folder / 'modes.h5'} --out {folder}")
        elif folder:
            from studies.plots.plane import plot_modes

            logging.getLogger("studies").info("drawing the figures")
            with terminal.figures_may_fail():
                plot_modes(modes, folder / "plane.png", title=job.case.name, numerical=numerical)
            _save_fields(job, folder, planes or (), component, scale, vtu)
    if interrupted:
        raise KeyboardInterrupt
    finish(modes.converged)


def _store(job: "Input", folder: Path) -> files.WriteError | None:
    """Save the modes, in place of all that an earlier solve left. After a failure they are still printed."""
    stored = folder / "modes.h5"
    is_redrawn = job.stored is not None and stored.exists() and stored.samefile(job.stored)
    try:
        if job.modes.stopped and not is_redrawn and (kept := files.keep_earlier(stored)):
            terminal.note(f"This result is not complete, so the one before it is kept as {kept}.")
        with files.together(folder, "" if is_redrawn else f"{_TABLES}|{_FIELDS}"):
            job.save(folder)
    except files.WriteError as error:
        return error
    return None


def _save_fields(
    job: "Input", folder: Path, planes: Sequence[str], component: str, scale: str, vtu: bool
) -> None:
    from studies.plots.fields import plot_field

    for page, start in enumerate(range(0, len(job.modes), MODES_PER_FIGURE), 1):
        numbers = range(len(job.modes))[start : start + MODES_PER_FIGURE]
        path = folder / f"fields-{page}.png"
        with terminal.figures_may_fail():
            plot_field(job.modes, path, numbers=numbers, planes=planes, component=component, scale=scale)
    if vtu:
        from studies.output.vtu import write_vtu

        for index, mode in enumerate(terminal.progress(job.modes, "VTU files", len(job.modes))):
            write_vtu(folder / f"mode-{index}.vtu", mode)


def _dry_run(job: "Input", as_json: bool, out: Path | None, planes: Sequence[str]) -> None:
    from qnm_fem.eigen.find import size_and_mesh
    from qnm_fem.parallel.limits import free_gb
    from qnm_fem.parallel.mpi import world
    from studies.case.model import in_file

    request, ranks = job.case.request, world()
    resonator, folder = job.case.resonator, out if is_first_rank() else None
    report_in(folder, job.case, part="--dry-run")
    if folder:
        from studies.plots.resonator import plot_resonator

        # First, since the picture helps most where the meshing fails.
        plot_resonator(resonator, folder / "resonator.png", planes=planes, title=job.case.name)
    finish(True, resonator.notes)
    with in_file(job.case.source):
        size, mesh = size_and_mesh(resonator, request)
    if folder:
        from studies.output.vtu import write_mesh_vtu
        from studies.plots.mesh import plot_mesh

        with files.together(folder):
            write_mesh_vtu(folder / "mesh.vtu", mesh)
            plot_mesh(folder / "mesh.png", mesh, resonator, job.case.name)
        terminal.note(f"Saved resonator.png, mesh.png and mesh.vtu in {folder}")
    free = request.numerics.max_memory_gb or float(ranks.total(free_gb() / ranks.neighbours))
    fits, notes = size.memory_gb <= free, job.case.resonator.notes
    finish(True, notes)
    if as_json:
        terminal.print_json(asdict(size) | {"available_gb": free, "fits": fits, "warnings": notes})
    terminal.say(f"{job.case.name}: {size.model} model; symmetry classes, solved in turn: {size.classes}")
    terminal.say(
        f"The largest has {size.cells:,} cells and, at order {size.order}, {size.unknowns:,} unknowns."
    )
    terminal.say(f"It needs about {size.memory_gb:.1f} GB, and {free:.1f} GB are available.")
    terminal.say(
        "A solve refines further if the tolerance does not hold by then."
        if fits
        else "That does not fit. Loosen the tolerance, narrow the window, or use more nodes."
    )
