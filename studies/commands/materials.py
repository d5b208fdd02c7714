"""`qnm-fem materials`."""

from collections import Counter
from typing import Annotated, Any

import typer

from geometry.errors import InputError
from studies.command_parts import JsonOption
from studies.runtime import terminal

MOST_PAGES = 100
"""Each page is read for its range, so a wider search lists only names. A choice."""


def materials(
    words: Annotated[
        list[str] | None,
        typer.Argument(metavar="WORD", help="Search the refractiveindex.info database, such as Au or WS2."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the built-in materials, or search the refractiveindex.info database."""
    from qnm_fem.materials.measured import catalogue

    rows = _pages(" ".join(words)) if words else _built_in()
    if as_json:
        terminal.print_json({"materials": rows})
        return
    terminal.print_table([_shown(row) for row in rows], left=["name", "source"])
    if words:
        terminal.say(f'\nFrom {catalogue.origin()}. In a case: file = "{catalogue.PREFIX}{rows[0]["name"]}"')
        return
    try:
        books = Counter(entry.name.rpartition("/")[0] for entry in catalogue.entries())
    except InputError as error:
        terminal.say(f"\nFor measured data: {error}")
        return
    main = ", ".join(book.removeprefix("main/") for book in books if book.startswith("main/"))
    terminal.say(f"\n{books.total()} sets of measured data are in {catalogue.origin()}.")
    terminal.say(f"Its main shelf has: {main}.\nSearch it with `qnm-fem materials WORD`.")


def _built_in() -> list[dict[str, Any]]:
    from qnm_fem.materials.builtin import BUILTIN

    return [{"name": name, "range_ev": x.valid_ev, "source": x.source} for name, x in BUILTIN.items()]


def _pages(words: str) -> list[dict[str, Any]]:
    from qnm_fem.materials.measured import catalogue
    from qnm_fem.materials.measured.fit import read_optical

    if not (found := catalogue.search(words)):
        raise InputError(f'No name in {catalogue.origin()} holds "{words}". Try a formula, such as SiO2.')
    rows: list[dict[str, Any]] = [{"name": entry.name, "range_ev": None, "source": ""} for entry in found]
    for entry, row in zip(found, rows, strict=True) if len(found) <= MOST_PAGES else ():
        try:
            data = read_optical(entry.text())
            row |= {"range_ev": data.span_ev, "source": data.reference}
        except InputError as error:
            row["source"] = f"Cannot be used: {error}"
    return rows


def _shown(row: dict[str, Any]) -> dict[str, Any]:
    from qnm_fem.units import from_ev

    ends = " to ".join(f"{from_ev(end, 'um'):.4g}" for end in reversed(row["range_ev"] or ()))
    source = row["source"] if len(row["source"]) < 60 else f"{row['source'][:59]}…"
    return {"name": row["name"], "range (µm)": ends, "source": source}
