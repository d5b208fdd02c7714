"""A table as HTML. All its text is escaped here."""

from collections.abc import Container
from html import escape

from studies.plots.style import mode_color
from studies.runtime.transcript import Table

_NUMBERED = ("#", "mode", "branch")


def mode_numbers(table: Table) -> list[int | None]:
    """The mode of each row. A table of modes has their numbers in its first column."""
    is_of_modes = table.columns[0] in _NUMBERED
    return [int(row[0]) if is_of_modes and row[0].isdecimal() else None for row in table.rows]


def badge(number: int) -> str:
    look = "color:white;border-radius:4px;padding:0 .45em;font-weight:bold"
    return f'<span style="background:{mode_color(number)};{look}">{number}</span>'


def table_html(table: Table, clickable: Container[int] = ()) -> str:
    """The rows of the `clickable` modes are marked for the report's script."""
    sides = [' style="text-align:left"' if column in table.left else "" for column in table.columns]
    head = "".join(f"<th{side}>{escape(x)}</th>" for side, x in zip(sides, table.columns, strict=True))
    lines = []
    for number, row in zip(mode_numbers(table), table.rows, strict=True):
        cells, mark = list(map(escape, row)), ""
        if number is not None:
            cells[0] = badge(number)
            mark = f' data-mode="{number}" tabindex="0"' if number in clickable else ""
        line = "".join(f"<td{side}>{cell}</td>" for side, cell in zip(sides, cells, strict=True))
        lines.append(f"<tr{mark}>{line}</tr>")
    # Without these classes a notebook would typeset text between two dollar signs.
    opening = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<thead><tr>{head}</tr></thead><tbody>{''.join(lines)}</tbody></table>"
