"""`qnm-fem study`."""

import ast
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from studies.case.keys import choice
from studies.command_parts import JsonOption, report_in
from studies.runtime import terminal
from studies.runtime.atomic_files import prepare_folder


def known_studies() -> dict[str, str]:
    """Each study's name and the first line of its docstring. None is imported, since that takes seconds."""
    found = {}
    for path in sorted((Path(__file__).parents[1] / "paper").glob("*.py")):
        module = ast.parse(path.read_bytes())
        if any(isinstance(node, ast.FunctionDef) and node.name == "run" for node in module.body):
            found[path.stem.replace("_", "-")] = (ast.get_docstring(module) or "").partition("\n")[0]
    return found


def study(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out for the list.")] = None,
    as_json: JsonOption = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The default is results/NAME.")] = None,
) -> None:
    """Redraw figures of the paper, each with its CSV table."""
    known = known_studies()
    if name is None:
        terminal.print_catalogue("studies", known, as_json)
        return
    name = choice("study", name, known)
    folder = prepare_folder(out or Path("results", name))
    report_in(folder, name, part=name)
    with terminal.results_as_notes(as_json):
        import_module(f"studies.paper.{name.replace('-', '_')}").run(folder)
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    if as_json:
        terminal.print_json({"study": name, "files": files})
    else:
        terminal.say("\n".join(map(str, files)))
