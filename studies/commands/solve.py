"""`qnm-fem solve`."""

import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geometry.errors import InputError
from studies.commands.shared import CaseArgument, JsonOption, OutOption, finish
from studies.runtime import atomic_files as files
from studies.runtime import terminal
from studies.runtime.mpi import is_first_rank

if TYPE_CHECKING:
    from studies.output.field_slices import Slice
    from studies.storage.open_input import Input

MODES_PER_FIGURE = 6


def solve(
    path: CaseArgument,
    as_json: JsonOption = False,
    out: OutOption = None,
    numerical: Annotated[
        bool, typer.Option("--numerical", help="List the PML, mesh and gradient modes too, labelled.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only mesh, and give the unknowns and the memory.")
    ] = False,
    planes: Annotated[
        list[str] | None,
        typer.Option(
            "--slice", metavar="PLANE", help="For the maps, such as yz or z=100. Default: xz and xy."
        ),
    ] = None,
    field: Annotated[
        str | None, typer.Option(metavar="NAME", help="What the maps show: E (default), H, or Ex to Hz.")
    ] = None,
    vtu: Annotated[bool, typer.Option("--vtu", help="Save each mode's fields for ParaView.")] = False,
) -> None:
    """Find the quasinormal modes of a case."""
    from studies.case.keys import choice
    from studies.output.field_slices import COMPONENTS, Slice
    from studies.output.solve_report import Listing
    from studies.storage.open_input import open_input

    if (planes or field or vtu) and not out:
        raise InputError("--slice, --field and --vtu choose what is saved. Add --out DIR.")
    job = open_input(path)
    cuts = [Slice.parse(job.case.resonator, plane) for plane in planes or ()]
    component = choice("--field", field or "E", COMPONENTS)
    if dry_run:
        _dry_run(job, as_json)
        return
    modes = job.modes
    if is_first_rank():
        listing = Listing(modes, numerical)
        if as_json:
            terminal.print_json(listing.document())
        else:
            listing.show(job.case.name)
        if out:
            from studies.plots.plane import plot_plane

            job.save(out)
            files.write_json(out / "modes.json", listing.document())
            listing.write_csv(out / "modes.csv")
            plot_plane(out / "plane.png", modes, job.case.name, numerical=numerical)
            _save_fields(job, out, listing.titles(), cuts, component, vtu)
            terminal.note(f"Saved in {out}")
    finish(modes.converged, modes.warnings)


def _save_fields(
    job: "Input", folder: Path, titles: Sequence[str], cuts: Sequence["Slice"], component: str, vtu: bool
) -> None:
    from studies.plots.fields import plot_fields

    # Those of an earlier solve would pass for this one's.
    for old in () if job.stored else folder.iterdir():
        if re.fullmatch(r"fields-\d+\.png|mode-\d+\.vtu", old.name) and old.is_file():
            old.unlink()
    for page, start in enumerate(range(0, len(job.modes), MODES_PER_FIGURE), 1):
        part = slice(start, start + MODES_PER_FIGURE)
        plot_fields(folder / f"fields-{page}.png", job.modes[part], titles[part], cuts, component)
    if vtu:
        from studies.output.vtu import write_vtu

        for index, mode in enumerate(terminal.progress(job.modes, "VTU files", len(job.modes))):
            write_vtu(folder / f"mode-{index}.vtu", mode)


def _dry_run(job: "Input", as_json: bool) -> None:
    from qnm_fem import estimate_size
    from qnm_fem.parallel.limits import free_gb
    from qnm_fem.parallel.mpi import world
    from studies.case.model import in_file

    request, ranks = job.case.request, world()
    with in_file(job.case.source):
        size = estimate_size(job.case.resonator, request)
    free = request.numerics.max_memory_gb or float(ranks.total(free_gb() / ranks.neighbours))
    fits = size.memory_gb <= free
    if as_json:
        terminal.print_json(asdict(size) | {"available_gb": free, "fits": fits})
        return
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
