"""The API reference: a Markdown page for each package, from the docstrings of the names in its `__all__`."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import griffe

from studies.runtime.atomic_files import prepare_folder, write_text

CHECKOUT = Path(__file__).parents[2]
FOLDER = CHECKOUT / "docs" / "api"
PACKAGES = ("geometry", "qnm_fem", "pt_core", "studies")
_WIDTH = 100
"""A longer signature gets a line for each argument."""


def public_objects() -> dict[str, dict[str, Any]]:
    """Each package's public names, read from the source. A name from an earlier package stands only there."""
    loader = griffe.GriffeLoader(search_paths=[CHECKOUT], allow_inspection=False)
    modules = {package: loader.load(package) for package in PACKAGES}
    found = {}
    for package, module in modules.items():
        objects = {str(name): module[str(name)].final_target for name in module.exports or ()}
        found[package] = {name: x for name, x in objects.items() if x.package.name == package}
    return found


def _text(thing: Any) -> str:
    """A docstring as Markdown, in which a bare * or < would be taken for markup."""
    lines = thing.docstring.value.splitlines() if thing.docstring else []
    escape = re.compile(r"(`[^`]*`)|([*<|])")
    return "\n".join(
        line if line.startswith("    ") else escape.sub(lambda x: x[1] or "\\" + x[2], line) for line in lines
    )


def _arguments(function: Any, typed: bool) -> Iterator[str]:
    kinds, starred = griffe.ParameterKind, False
    for argument in function.parameters:
        if argument.name in ("self", "cls") or argument.name.startswith("_"):
            continue
        stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}.get(argument.kind, "")
        if argument.kind is kinds.keyword_only and not starred:
            yield "*"
        starred |= argument.kind in (kinds.keyword_only, kinds.var_positional)
        text = stars + argument.name + (f": {argument.annotation}" if typed and argument.annotation else "")
        has_default = argument.default is not None and not stars
        yield text + (f"{' = ' if typed else '='}{argument.default}" if has_default else "")


def _signature(name: str, function: Any) -> str:
    arguments = list(_arguments(function, typed=True))
    result = f" -> {function.returns}" if function.returns and function.name != "__init__" else ""
    if len(line := f"{name}({', '.join(arguments)}){result}") > _WIDTH:
        line = f"{name}(\n" + "".join(f"    {x},\n" for x in arguments) + f"){result}"
    return f"```text\n{line}\n```"


def _members(cls: Any, public: set[str]) -> Iterator[str]:
    """A row for each member that has a docstring. Those of a public base class stand with that class."""
    for name, member in cls.all_members.items():
        member = member.final_target if member.is_alias else member
        is_inherited = member.parent.path != cls.path and member.parent.name in public
        if name.startswith("_") or is_inherited or not member.docstring:
            continue
        call = f"({', '.join(_arguments(member, typed=False))})" if member.is_function else ""
        yield f"| `{name}{call}` | {' '.join(_text(member).split())} |"


def _entry(name: str, thing: Any, public: set[str]) -> str:
    parts = [f"### {name}"]
    if thing.is_function:
        parts.append(_signature(name, thing))
    start = thing.all_members.get("__init__") if thing.is_class else None
    if start:
        parts.append(_signature(name, start))
    parts += [_text(thing), _text(start) if start else ""]
    if thing.is_class:
        if bases := [x.name for x in thing.mro() if x.name in public]:
            parts.append(f"It is a `{bases[0]}`, and has its members too.")
        if rows := list(_members(thing, public)):
            parts.append("\n".join(["| member | meaning |", "|---|---|", *rows]))
    return "\n\n".join(filter(None, parts))


def _folder(thing: Any) -> str:
    return thing.module.path.split(".")[1]


def pages() -> dict[Path, str]:
    found = public_objects()
    public = {name for objects in found.values() for name in objects}
    result = {}
    for package, objects in found.items():
        names = sorted(objects, key=lambda name: (_folder(objects[name]), name.lower()))
        folders = {folder: list(x) for folder, x in groupby(names, lambda name: _folder(objects[name]))}
        index = [f"| {folder} | {', '.join(f'[{x}](#{x.lower()})' for x in own)} |" for folder, own in folders.items()]
        others = ", ".join(f"[{x}]({x}.md)" for x in PACKAGES if x != package)
        parts = [
            f"# API reference: {package}",
            _text(objects[names[0]].package),
            f"Import each name as `from {package} import NAME`. The other packages are {others}.\n"
            "`make api` writes this page from the docstrings, so change those and not the page.",
            "\n".join(["| part | names |", "|---|---|", *index]),
        ]
        for folder, own in folders.items():
            parts += [f"## Part: {folder}", *(_entry(name, objects[name], public) for name in own)]
        result[FOLDER / f"{package}.md"] = "\n\n".join(parts) + "\n"
    return result


def run() -> None:
    prepare_folder(FOLDER)
    for path, text in pages().items():
        write_text(path, text)
