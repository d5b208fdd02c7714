"""Plain tables of n, k or ε, and the CSV export of refractiveindex.info."""

import csv
import re
from dataclasses import dataclass, field, replace

from geometry.errors import InputError
from qnm_fem.materials.measured.columns import Column, column, columns_of
from qnm_fem.materials.measured.data import LABELS, MAX_ROWS, OpticalData, Row, combine, tabulated
from qnm_fem.units import to_ev

_NUMBER = re.compile(r"[-+−]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eEdD][-+−]?[0-9]+)?")
# A spreadsheet's error, such as #DIV/0!, starts no comment: its row would vanish unseen.
_COMMENT = re.compile(r'\s*"?(?!#(?:N/A|[A-Z/0]+[!?]))(#+|%+|!+|//)')
_MISSING = {"", "-", "nan", "na", "n/a", "#n/a"}
_EXPORT_HEADERS = (["wl", "n"], ["wl", "k"], ["wl", "n", "k"])
# The third line of a J. A. Woollam .mat file, and the columns that it announces.
_MAT_KINDS = {"nk": ("n", "k"), "e1e2": ("eps1", "eps2")}
_LONGEST_LINE = 10_000
_NAME_THEM = 'Put a header such as "wavelength (nm), n, k" above them, or give columns, such as "nm, n, k".'


def split(line: str) -> tuple[list[str], bool]:
    """A line's cells, and whether only spaces parted them."""
    words = line.split()
    unquoted = re.sub('"[^"]*"', "", line)
    delimiter = next((mark for mark in ";\t|," if mark in unquoted.strip(" ")), None)
    # A comma at the edge of a word parts cells, as in "500, 1.5"; one inside it is a decimal mark.
    bare = all(_NUMBER.fullmatch(word) and word == word.strip(",") for word in words)
    if delimiter is None or (delimiter == "," and bare and len(words) > 1):
        return [word.strip('"') or word for word in re.findall(r'"[^"]*"|\S+', line)], True
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if delimiter == "\t" and all(_NUMBER.fullmatch(word.rstrip(",")) for word in words):
        return [part.rstrip(",") for cell in cells for part in cell.split() or [""]], False
    return [cell.strip() for cell in cells], False


class Numbers:
    """Reads the numbers of one table, which keep to one decimal mark: else 1,200 could be 1200 or 1.2."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}

    def read(self, cell: str, place: str) -> float:
        if not _NUMBER.fullmatch(cell):
            raise InputError(f'{place}: "{cell[:40]}" is not a plain number. Correct it, or remove the row.')
        for mark in ".,":
            if mark in cell:
                self._first.setdefault(mark, f'"{cell}" in {place}')
        if len(self._first) == 2:
            raise InputError(
                f"it has both {' and '.join(self._first.values())}. "
                "Use one decimal mark, and no separator of thousands."
            )
        return float(re.sub("[dD]", "e", cell.replace(",", ".").replace("−", "-")))


@dataclass
class _Block:
    """A header and the rows under it."""

    place: str
    columns: list[Column]
    rows: list[tuple[str, list[str]]] = field(default_factory=list)


def read_table(text: str, columns: str | None = None) -> OpticalData:
    """The data of a table. `columns`, such as "nm, n, k", replaces its header."""
    notes: list[str] = []
    numbers = Numbers()
    rows: dict[str, list[Row]] = {}
    blocks = [block for block in _blocks(text, columns, notes) if block.rows]
    if not blocks:
        raise InputError(
            "it holds no rows of numbers. Give a table of n and k, or a file of refractiveindex.info."
        )
    headers: dict[str, _Block] = {}
    for block in blocks:
        for quantity, found in _read_block(block, numbers, notes).items():
            if (first := headers.setdefault(quantity, block)).columns != block.columns:
                raise InputError(
                    f"{first.place} and {block.place} each start a table of {LABELS[quantity]}. Keep one."
                )
            rows.setdefault(quantity, []).extend(found)
    unknown = [c.heading for block in blocks for c in block.columns if c.kind == "unknown" and c.heading]
    if unknown:
        listed = ", ".join(f'"{heading[:40]}"' for heading in dict.fromkeys(unknown))
        if not {"k", "eps2"} & set(rows):
            raise InputError(
                f"it has no column k or eps2, and the meaning of {listed} is unknown. "
                'Rename it, or give columns, such as "nm, n, k" or "nm, n, skip".'
            )
        notes.append(f"these columns are not used: {listed}.")
    curves = {quantity: tabulated(quantity, found) for quantity, found in rows.items()}
    return combine(curves, notes=list(dict.fromkeys(notes)))


def _is_header(columns: list[Column]) -> bool:
    return any(c.is_axis for c in columns) and any(c.is_quantity for c in columns)


def _given_columns(text: str) -> list[Column]:
    cells, words = split(" ".join(text[:_LONGEST_LINE].split()))
    columns = columns_of(cells, words=words, is_given=True)
    if not _is_header(columns) or any(c.kind == "unknown" for c in columns):
        raise InputError(
            f'columns is "{text}". Name each column by a unit of wavelength, energy or frequency, or by '
            'n, k, eps1, eps2 or skip, such as "nm, n, k".'
        )
    return columns


def _blocks(text: str, columns: str | None, notes: list[str]) -> list[_Block]:
    blocks = [] if columns is None else [_Block("columns", _given_columns(columns))]
    lines = text.split("\n")
    if len(lines) > 2 * MAX_ROWS:
        raise InputError(f"it has {len(lines)} lines, and the limit is {MAX_ROWS} rows. Thin the table.")
    title = before = ""
    for number, line in enumerate(lines, 1):
        place = f"line {number}"
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{place} is too long for a row. Give one row for each frequency.")
        comment = _COMMENT.match(line)
        line = line[comment.end() :] if comment else re.sub(r"\s#\s.*", "", line)
        cells, words = split(line)
        filled = [cell for cell in cells if cell]
        if not filled:
            continue
        unit, before = before, " ".join(filled)
        if not blocks and (kinds := _MAT_KINDS.get(before.lower().replace(" ", ""))):
            axis = column(unit, is_given=True)
            if axis.kind != "axis":
                raise InputError(
                    f'{place} says "{before}", but the line above it is no unit. Write nm, eV, um, '
                    "Angstroms or 1/cm there."
                )
            blocks.append(_Block(place, [axis, *map(column, kinds)]))
            continue
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in filled]
        started = bool(blocks and blocks[-1].rows)
        if sum(numeric) > 1 and 2 * sum(numeric) > len(numeric) and not comment and not blocks:
            if all(numeric) or title:
                if (near := _nearly_a_header(title)) is not None:
                    raise InputError(f"{place} has numbers, but {near}")
                cause = f'"{title[:60]}" is not a header that names' if title else "no header names"
                raise InputError(f"{place} has numbers, but {cause} the columns and the unit. {_NAME_THEM}")
        elif blocks and not comment and (sum(numeric) > 1 or (numeric[0] and (started or not words))):
            blocks[-1].rows.append((place, cells))
        elif _is_header(header := columns_of(cells, words=words)):
            if columns is None:
                blocks.append(_Block(place, header))
            elif started:
                raise InputError(f"{place} starts a second table. Write the unit in each header instead.")
        elif blocks and not started:
            _take_units(blocks[-1], filled)
        elif started and not comment:
            notes.append(f'{place} is not a row of numbers, and is left out: "{line.strip()[:40]}".')
        elif not blocks:
            title = line.strip()
    return blocks


def _nearly_a_header(title: str) -> str | None:
    """The one thing that a line lacks to be a header, if it has the other."""
    cells, words = split(title)
    columns = columns_of(cells, words=words)
    if any(c.is_quantity for c in columns):
        return (
            f'the header "{title[:60]}" names no wavelength, energy or frequency. Write one, such as '
            '"wavelength (nm)", or give columns, such as "nm, n, k".'
        )
    if any(c.is_axis for c in columns):
        return (
            f'"{title[:60]}" does not say what the values are. Head them n and k, or eps1 and eps2, '
            'or give columns, such as "nm, n, k".'
        )
    return None


def _take_units(block: _Block, cells: list[str]) -> None:
    """A row of units may stand under the headings."""
    units = [found.unit for found in map(column, cells) if found.kind == "axis"]
    axes = [index for index, c in enumerate(block.columns) if c.is_axis and not c.unit]
    if len(units) == len(axes):
        for index, unit in zip(axes, units, strict=True):
            block.columns[index] = replace(block.columns[index], unit=unit)


def _aligned(cells: list[str], columns: list[Column], place: str) -> list[str]:
    """One cell for each column, whatever empty cells pad the row."""
    named = [index for index, c in enumerate(columns) if c.heading]
    filled = [cell for cell in cells if cell]
    if len(filled) == len(named):
        by_column = dict(zip(named, filled, strict=True))
        return [by_column.get(index, "") for index in range(len(columns))]
    # Data frames write their row numbers first, under no heading.
    stray = any(cell and not c.heading for cell, c in zip(cells[1:], columns[1:], strict=False))
    if len(cells) > named[-1] and not any(cells[len(columns) :]) and not stray:
        return cells + [""] * (len(columns) - len(cells))
    raise InputError(
        f"{place} has {len(filled)} cells under {len(named)} headings. Give each column a heading and each "
        "row all its cells. With decimal commas, part the cells by semicolons or tabs."
    )


def _read_block(block: _Block, numbers: Numbers, notes: list[str]) -> dict[str, list[Row]]:
    columns = list(block.columns)
    exported = [c.heading.lower() for c in columns if c.heading] in _EXPORT_HEADERS
    exported = exported and not any(c.unit for c in columns)
    if exported:
        columns = [replace(c, unit="um") if c.is_axis else c for c in columns]
        notes.append('"wl" is read as the wavelength in µm, as refractiveindex.info exports it.')
    axes = [index for index, c in enumerate(columns) if c.is_axis]
    table = [(place, _aligned(cells, columns, place)) for place, cells in block.rows]
    found: dict[str, list[Row]] = {}
    for index, quantity in ((index, c.kind) for index, c in enumerate(columns) if c.is_quantity):
        if quantity in found:
            raise InputError(
                f"{block.place} has two columns of {LABELS[quantity]}. "
                'Choose one with columns, such as "nm, n, k, skip, skip".'
            )
        axis = max((other for other in axes if other < index), default=axes[0])
        try:
            unit, factor = columns[axis].scale()
        except InputError as error:
            raise InputError(f"{block.place}: {error}") from None
        found[quantity], gaps = [], []
        for place, cells in table:
            if cells[axis].lower() in _MISSING:
                if cells[index].lower() not in _MISSING:
                    notes.append(f"{place} has no wavelength or frequency, and is left out.")
                continue
            if cells[index].lower() in _MISSING:
                gaps.append(energy_of(numbers.read(cells[axis], place) * factor, unit, place))
                continue
            energy = energy_of(numbers.read(cells[axis], place) * factor, unit, place)
            found[quantity].append((place, energy, numbers.read(cells[index], place)))
        notes += _on_gaps(LABELS[quantity], gaps, [row[1] for row in found[quantity]])
        if exported and found[quantity] and max(row[1] for row in found[quantity]) < to_ev(100, "um"):
            raise InputError(
                f'{block.place}: "wl" has no unit, and its numbers look more like nm than µm. '
                'Write "wl (nm)" or "wl (um)".'
            )
    return found


def _on_gaps(label: str, gaps: list[float], known: list[float]) -> list[str]:
    """What becomes of the rows at the energies `gaps`, which lack a value."""
    low, high = min(known, default=0), max(known, default=0)
    between = f"some rows have no {label}, which is interpolated between the rest."
    beyond = f"rows at an end of the table have no {label}, and are left out."
    return [between if low <= energy <= high else beyond for energy in gaps]


def energy_of(number: float, unit: str, place: str) -> float:
    """The energy in eV of a row's wavelength, energy or frequency."""
    if not number > 1e-100:
        raise InputError(f"{place}: the wavelength or frequency must be positive. Correct or remove the row.")
    return to_ev(number, unit)
