"""The report as one page. It holds its own pictures, style and script, and may load nothing."""

import hashlib
import struct
from base64 import b64encode
from html import escape
from pathlib import Path

from studies.report.sections import RESONATOR_FIGURE, Contents, Section, in_folder
from studies.report.tables import mode_numbers, table_html
from studies.runtime.transcript import Table

_SIGNATURES = {b"\x89PNG": "image/png", b"GIF8": "image/gif"}
_SHRINK = 1.5
"""Pixels of a figure for one of the page."""
_OTHER_MAPS = "qnm-fem solve CASE --out DIR draws the field of every mode that the case's [solve] finds."
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white; max-width: 1180px;
  margin: 0 auto; padding: 1em 1.5em 4em; overflow-wrap: anywhere; }
h1 { margin-bottom: .2em; } h2 { border-top: 1px solid #d5dae1; padding-top: .8em; margin-bottom: 0; }
h3 { font-size: 1em; margin: 1em 0 .3em; } p { margin: .3em 0; white-space: pre-line; }
a { color: #0072B2; } nav a, .files a { margin-right: 1em; display: inline-block; }
.quiet, figcaption, .files { color: #5b6675; font-size: .88em; }
.warning { background: #fff4e0; border-left: 4px solid #E69F00; padding: .4em .8em; }
.table { max-height: 24em; overflow: auto; margin: .6em 0; width: fit-content; max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .18em .7em; text-align: right; } td { border-top: 1px solid #e8ebef; }
th { position: sticky; top: 0; background: #eef1f5; }
tr[data-mode] { cursor: pointer; } tr[data-mode]:hover { background: #f1f6fb; }
tr[data-mode].chosen { background: #dcebf8; }
figure { margin: 1em 0; } img, svg { max-width: 100%; height: auto; }
@media print { .table { max-height: none; } .maps figure { display: block; } }
"""
_SCRIPT = """
function choose(row) {
  const section = row.closest("section"), mode = row.dataset.mode;
  for (const x of section.querySelectorAll("tr[data-mode]"))
    x.classList.toggle("chosen", x.dataset.mode === mode);
  for (const x of section.querySelectorAll("figure[data-mode]")) x.hidden = x.dataset.mode !== mode;
  const maps = section.querySelector(".maps");
  row.closest(".table").after(maps);
  return maps;
}
for (const section of document.querySelectorAll("section")) {
  const rows = section.querySelectorAll("tr[data-mode]");
  for (const row of rows) {
    row.addEventListener("click", () => choose(row).scrollIntoView({block: "nearest"}));
    row.addEventListener("keydown", event => event.key === "Enter" && row.click());
  }
  if (rows.length) choose(rows[0]);
}
"""
_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    f"script-src 'sha256-{b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()}'"
)


def _picture(folder: Path, name: str) -> tuple[str, int, int] | None:
    """A figure's file as an address that holds it, with its width and height."""
    path = in_folder(folder, name) if name.endswith((".png", ".gif")) else None
    content = path.read_bytes() if path else b""
    if len(content) < 24 or (kind := _SIGNATURES.get(content[:4])) is None:
        return None
    size = (
        struct.unpack_from(">II", content, 16)
        if kind == "image/png"
        else struct.unpack_from("<HH", content, 6)
    )
    return f"data:{kind};base64,{b64encode(content).decode()}", size[0], size[1]


def _figure(folder: Path, name: str) -> str:
    if (picture := _picture(folder, name)) is None:
        return ""
    width = picture[1] if name.endswith(".gif") else round(picture[1] / _SHRINK)
    image = f'<img src="{picture[0]}" width="{width}" alt="{escape(name)}">'
    return f"<figure>{image}<figcaption>{escape(name)}</figcaption></figure>"


def _about_maps(section: Section, lacking: list[int]) -> str:
    if not lacking or not section.maps:
        return section.about_maps or _OTHER_MAPS * bool(lacking)
    return f"These have no map here: {', '.join(map(str, lacking))}. {section.about_maps or _OTHER_MAPS}"


def _section(
    folder: Path, index: int, section: Section, pictured: str, sheets: dict[str, tuple[str, int, int]]
) -> str:
    parts = [
        f"<h2>{escape(section.command)}</h2>",
        f'<p class="quiet">{escape(section.name)}, {escape(section.time)}</p>',
    ]
    if pictured and section.resonator not in ("", pictured):
        parts.append('<p class="warning">This is of another resonator than the one in the picture.</p>')
    parts += [f'<p class="warning">{escape(warning)}</p>' for warning in section.warnings]
    tables = [block for block in section.blocks if isinstance(block, Table)]
    listed = {number for table in tables for number in mode_numbers(table) if number is not None}
    maps = {n: x for n, x in section.maps.items() if x.file in sheets and n in listed}
    for block in section.blocks:
        if isinstance(block, Table):
            parts.append(f"<h3>{escape(block.title)}</h3>" * bool(block.title))
            parts.append(f'<div class="table">{table_html(block, maps)}</div>')
        else:
            parts.append(f"<p>{escape(block)}</p>")
    if maps:
        parts.append('<div class="maps"><p class="quiet">Click a mode in the table to see its field.</p>')
        for number, own in maps.items():
            _, width, height = sheets[own.file]
            high, sheet = height / own.rows, list(sheets).index(own.file)
            parts.append(
                f'<figure data-mode="{number}"><svg role="img" aria-label="the field of mode {number}" '
                f'width="{width / _SHRINK:.0f}" viewBox="0 {own.row * high:g} {width} {high:g}">'
                f'<use href="#sheet-{sheet}"/></svg></figure>'
            )
        parts.append("</div>")
    if listed and (about := _about_maps(section, sorted(listed - maps.keys()))):
        parts.append(f'<p class="quiet about-maps">{escape(about)}</p>')
    shown = {RESONATOR_FIGURE, *(x.file for x in maps.values())}
    parts += [_figure(folder, name) for name in section.files if name not in shown]
    links = (f'<a href="./{name}">{name}</a>' for name in section.files if in_folder(folder, name))
    parts.append(f'<p class="files">{"".join(links)}</p>')
    return f'<section id="part-{index}">{"".join(parts)}</section>'


def page(folder: Path, contents: Contents) -> str:
    sections = contents.sections
    title = escape(", ".join(dict.fromkeys(section.name for section in sections)))
    # A figure of several modes is held once, and each mode shows its own row of it.
    names = dict.fromkeys(x.file for section in sections for x in section.maps.values())
    sheets = {name: picture for name in names if (picture := _picture(folder, name))}
    images = (
        f'<image id="sheet-{i}" width="{width}" height="{height}" href="{address}"/>'
        for i, (address, width, height) in enumerate(sheets.values())
    )
    links = (f'<a href="#part-{i}">{escape(section.command)}</a>' for i, section in enumerate(sections))
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{title}</h1><nav>{''.join(links)}</nav>",
            _figure(folder, RESONATOR_FIGURE) if contents.pictured else "",
            *(_section(folder, i, section, contents.pictured, sheets) for i, section in enumerate(sections)),
            f'<svg width="0" height="0" aria-hidden="true"><defs>{"".join(images)}</defs></svg>',
            f"<script>{_SCRIPT}</script>",
            contents.stored(),
            "</body></html>\n",
        ]
    )
