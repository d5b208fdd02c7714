"""Add what a command did to the report of its folder."""

import logging
from pathlib import Path

from studies.plots.fields import plot_field
from studies.plots.resonator import plot_resonator
from studies.report.page import page
from studies.report.sections import RESONATOR_FIGURE, Contents, Map, Section, in_folder
from studies.report.tables import mode_numbers
from studies.runtime.atomic_files import keep_earlier, write_text
from studies.runtime.terminal import figures_may_fail
from studies.runtime.transcript import MOST_FIELDS, Table, Transcript

REPORT = "report.html"


def update_report(command: str, record: Transcript, may_draw: bool) -> None:
    """The command's earlier section is replaced, and those of others stay while any of their files does."""
    folder = record.folder
    assert folder is not None
    contents, section = _earlier(folder / REPORT), Section.of(command, record)
    others = [x for x in contents.sections if x.command != section.command]
    is_drawn = RESONATOR_FIGURE in section.files
    is_kept = contents.pictured == section.resonator and in_folder(folder, RESONATOR_FIGURE)
    if section.resonator and may_draw and not (is_drawn or is_kept):
        with figures_may_fail():
            plot_resonator(record.resonator, folder / RESONATOR_FIGURE, title=record.name)
            is_drawn = True
    contents.pictured = section.resonator if is_drawn else contents.pictured

    # A figure that was drawn anew no longer shows what other sections took from it.
    for other in others:
        is_same = other.resonator == section.resonator
        stale = {n for n, x in other.maps.items() if x.file in section.files}
        renewed = {
            n: x
            for n, x in section.maps.items()
            if is_same and n in stale and x.energy == other.maps[n].energy
        }
        other.maps = {n: x for n, x in other.maps.items() if n not in stale} | renewed
    borrowed = {} if section.maps else _fields(command, record, section, others, may_draw)
    section = Section.of(command, record)
    section.maps = borrowed | section.maps
    by_command = {x.command: x for x in (*contents.sections, section)}
    contents.sections = [x for x in by_command.values() if any(in_folder(folder, name) for name in x.files)]
    write_text(folder / REPORT, page(folder, contents))


def _earlier(path: Path) -> Contents:
    if not path.is_file():
        return Contents()
    try:
        return Contents.read(path)
    except ValueError:
        kept = keep_earlier(path)
        logging.getLogger("studies").warning(
            "%s is no report that can be added to. It is kept as %s.", path, kept
        )
        return Contents()


def _fields(
    command: str, record: Transcript, section: Section, others: list[Section], may_draw: bool
) -> dict[int, Map]:
    """The maps that other commands have drawn of the modes in the tables. The rest are drawn now."""
    folder = record.folder
    assert folder is not None
    tables = (block for block in section.blocks if isinstance(block, Table))
    listed = {n for table in tables for n in mode_numbers(table) if n in record.listed}
    borrowed = {
        number: own
        for other in others
        if other.resonator == section.resonator
        for number, own in other.maps.items()
        if number in listed
        and number not in record.remarks
        and own.energy == repr(complex(record.listed[number].energy_ev))
        and own.file in other.files
        and in_folder(folder, own.file)
    }
    if may_draw and (lacking := [n for n in record.listed if n in listed and n not in borrowed]):
        path, numbers = folder / f"{command}-fields.png", sorted(lacking[:MOST_FIELDS])
        with figures_may_fail():
            plot_field(record.listed, path, numbers=numbers, unit=record.unit, remarks=record.remarks)
    return borrowed
