"""The bytes of a user's file, up to a limit."""

import os
from pathlib import Path

from geometry.errors import InputError, suggestion


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Each message starts with the path."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. {_similar_file(path)}") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: it cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(raw) > max_bytes:
        raise InputError(
            f"{path}: it is larger than the limit of {max_bytes / 1e6:g} MB. "
            "Check that it is the right file, or shorten it."
        )
    return raw


def _similar_file(path: Path) -> str:
    try:
        hint = suggestion(path.name, sorted(os.listdir(path.parent)))
    except OSError:
        return f"The folder {path.parent} cannot be opened either."
    return hint if hint.startswith("Did") else "Check the name and the folder."
