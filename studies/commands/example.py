"""`qnm-fem example`."""

from pathlib import Path
from typing import Annotated

import typer

from geometry.errors import InputError
from studies.case.keys import choice
from studies.command_parts import JsonOption
from studies.runtime import terminal
from studies.runtime.atomic_files import prepare_folder, write_bytes

FOLDER = Path(__file__).parents[1] / "examples"


def known_examples() -> dict[str, str]:
    """Each example's name and its first line, which is a comment."""
    paths = sorted(FOLDER.glob("*.toml"))
    return {path.stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for path in paths}


def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out for the list.")] = None,
    as_json: JsonOption = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Save it there, with its data.")] = None,
) -> None:
    """Print a case file to start from."""
    known = known_examples()
    if name is None:
        terminal.print_catalogue("examples", known, as_json)
        return
    name = choice("example", name.removesuffix(".toml"), known)
    text = (FOLDER / f"{name}.toml").read_text(encoding="utf-8")
    data = [path for path in sorted(FOLDER.iterdir()) if f'"{path.name}"' in text]
    saved = _save([FOLDER / f"{name}.toml", *data], prepare_folder(out)) if out else []
    if as_json:
        terminal.print_json({"example": name, "case": text, "files": saved})
    elif saved:
        terminal.say("\n".join(map(str, saved)))
    else:
        terminal.say(text.rstrip())
        terminal.note(f"To save it{' with its data' if data else ''}: qnm-fem example {name} --out .")


def _save(sources: list[Path], folder: Path) -> list[Path]:
    copies = {folder / source.name: source.read_bytes() for source in sources}
    for target, content in copies.items():
        if target.exists() and not (target.is_file() and target.read_bytes() == content):
            raise InputError(f"{target} is there already, and differs. Move it, or name another folder.")
    for target, content in copies.items():
        write_bytes(target, content)
    return list(copies)
