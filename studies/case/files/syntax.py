"""TOML as people type it, with a remedy for the usual slips."""

import re
import tomllib
from typing import Any

from geometry.errors import InputError

# What word processors and web pages put in place of quotes, minus signs and spaces.
_TYPOGRAPHY = str.maketrans("“”„‘’−\u00a0\u2009\u202f", '"""\'\'-   ', "\u200b")
_REMEDIES = {
    r"^[^#\"']*\d,\d+\s*(#.*)?$": "Write numbers with a decimal point.",
    r"=[^\"']*\d\s*[a-zA-Zµμ]{2}": 'A number with a unit goes in quotes, as in "0.74 eV".',
    r"\"[^\"]*\\": "Write paths with forward slashes.",
    r"=\s*[^\W\d]": 'Text goes in quotes, as in shape = "sphere".',
    r"[=\[,]\s*-?\.\d|\d\.(?!\d)": "A decimal point needs a digit on both sides, as in 0.5 and 5.0.",
    r"^[^=]*:": "A key and its value are joined by an equals sign.",
}


def parse_toml(text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text := text.translate(_TYPOGRAPHY))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(str(error), text)) from None
    except (RecursionError, ValueError):
        raise InputError("it has a number too long or a list too deep to read. Shorten it.") from None


def _explained(message: str, text: str) -> str:
    where = re.search(r"at line (\d+)", message)
    line = (text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]).strip()[:200]
    if message.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        remedy = "A key or a table is given twice. Keep one."
    else:
        remedy = next((advice for pattern, advice in _REMEDIES.items() if re.search(pattern, line)), "")
    return f"this is not valid TOML. {message}. {remedy}".rstrip() + f"\n    {line}"
