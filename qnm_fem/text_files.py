"""Users' text files, in whatever encoding an editor or a spreadsheet saved them."""

import codecs
import logging
import os
import re
from pathlib import Path

from geometry.errors import InputError
from geometry.imported.read_bytes import read_bytes

MAX_TEXT_BYTES = 10_000_000

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document. Save it as CSV or plain text",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"\x89HDF": "an HDF5 file, and a text file is needed here",
    b"%PDF-": "a PDF document, and a text file is needed here",
    b"{\\rtf": "rich text. Save it as plain text",
}


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark. Each message starts with the path."""
    raw = read_bytes(Path(path), max_bytes)
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise InputError(f"{path}: this is {kind}.")
    # Old DOS programs end a file with Ctrl-Z, and joining files leaves marks in the middle.
    text = _decode(raw, str(path)).replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain text in UTF-8.")
    return re.sub("\r{0,2}\n|\r", "\n", text)


def _decode(raw: bytes, name: str) -> str:
    encoding = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    # With no mark, UTF-16 shows by a zero beside most Latin letters.
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if encoding is None and 2 * odd.count(0) > len(odd) > 10 * even.count(0):
        encoding = "utf-16-le"
    if encoding is None and 2 * even.count(0) > len(even) > 10 * odd.count(0):
        encoding = "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{name}: it starts as {encoding.upper()} and breaks off at byte {error.start}. "
                "Save it again as UTF-8."
            ) from None
    # The Windows code pages 1250 to 1258 agree on digits, Latin letters and µ, so no number or unit
    # depends on this choice. Names and comments may.
    if b"\x00" not in raw:
        logging.getLogger("qnm_fem").warning(
            "%s is not UTF-8, and was read as Windows-1252. If a name looks wrong, save it as UTF-8.", name
        )
    return raw.decode("cp1252", errors="replace")
