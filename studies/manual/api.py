"""The API reference: a Markdown page for each package, from the docstrings of the names in its `__all__`."""

import re
from collections.abc import Iterator
from functools import cache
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
_NO_PART_OF_A_DEFAULT = re.compile(r"^field\(.*|^_\w+\((.*)\)$")
"""The options of a dataclass's field, and a private class around a value."""


@cache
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
        default = "" if stars or argument.default is None else str(argument.default)
        default = _NO_PART_OF_A_DEFAULT.sub(lambda x: x[1] or "", default)
        yield text + (f"{' = ' if typed else '='}{default}" if default else "")


def _signature(name: str, function: Any) -> str:
    arguments = list(_arguments(function, typed=True))
    result = f" -> {function.returns}" if function.returns and function.name != "__init__" else ""
    if len(line := f"{name}({', '.join(arguments)}){result}") > _WIDTH:
        line = f"{name}(\n" + "".join(f"    {x},\n" for x in arguments) + f"){result}"
    return f"```text\n{line}\n```"


def _members(cls: Any, public: set[str]) -> dict[str, Any]:
    """Those of a public base class stand with that class. Of a shape, users need only the arguments."""
    start = cls.all_members.get("__init__")
    arguments = {x.name for x in start.parameters} if start else set()
    inherited = {name for base in cls.mro() if base.name in public for name in base.all_members}
    is_shape = cls.package.name == "geometry" and cls.name != "Shape"
    members = {name: x.final_target if x.is_alias else x for name, x in cls.all_members.items()}
    return {
        name: x
        for name, x in members.items()
        if not name.startswith("_")
        and (name in arguments or not is_shape)
        and (name not in inherited or (x.docstring and x.parent is cls))
        and (x.docstring or ("property" in x.labels and name not in arguments))
    }


def _row(name: str, member: Any) -> str:
    call = f"({', '.join(_arguments(member, typed=False))})" if member.is_function else ""
    return f"| `{name}{call}` | {' '.join(_text(member).split())} |"


def _heading(name: str, thing: Any) -> str:
    """Its kind keeps the links to `Derivatives` and `derivatives` apart."""
    return f"{'class' if thing.is_class else 'function' if thing.is_function else 'constant'} {name}"


def _entry(name: str, thing: Any, public: set[str]) -> str:
    parts = [f"### {_heading(name, thing)}"]
    if thing.is_function:
        parts.append(_signature(name, thing))
    start = thing.all_members.get("__init__") if thing.is_class else None
    if start:
        parts.append(_signature(name, start))
    parts += [_text(thing), _text(start) if start else ""]
    if thing.is_class:
        if bases := [x.name for x in thing.mro() if x.name in public]:
            parts.append(f"It is a `{bases[0]}`, and has its members too.")
        members = _members(thing, public)
        if rows := [_row(*x) for x in members.items() if x[1].docstring]:
            parts.append("\n".join(["| member | meaning |", "|---|---|", *rows]))
        if plain := [f"`{key}`" for key, member in members.items() if not member.docstring]:
            parts.append(f"Its other properties: {', '.join(plain)}.")
    return "\n\n".join(filter(None, parts))


def _folder(thing: Any) -> str:
    return thing.module.path.split(".")[1]


def _page(package: str, objects: dict[str, Any], public: set[str]) -> str:
    names = sorted(objects, key=lambda name: (_folder(objects[name]), name.lower()))
    folders = {folder: list(x) for folder, x in groupby(names, lambda name: _folder(objects[name]))}
    links = {x: f"[{x}](#{_heading(x, objects[x]).lower().replace(' ', '-')})" for x in names}
    index = [f"| {folder} | {', '.join(links[x] for x in own)} |" for folder, own in folders.items()]
    others = ", ".join(f"[{x}]({x}.md)" for x in PACKAGES if x != package)
    parts = [
        f"# API reference: {package}",
        _text(objects[names[0]].package),
        f"Import each name as `from {package} import NAME`. The other packages are {others}.\n"
        "`make api` writes this page from the docstrings, so change those and not the page.",
        "\n".join(["| part | names |", "|---|---|", *index]),
    ]
    if again := [x for x in objects[names[0]].package.exports if str(x) not in objects]:
        parts.append(f"It also exports {len(again)} names of the packages before it, such as `{again[0]}`.")
    for folder, own in folders.items():
        parts += [f"## {folder}", *(_entry(name, objects[name], public) for name in own)]
    return "\n\n".join(parts) + "\n"


def pages() -> dict[Path, str]:
    found = public_objects()
    public = {name for objects in found.values() for name in objects}
    return {FOLDER / f"{package}.md": _page(package, objects, public) for package, objects in found.items()}


def run() -> None:
    prepare_folder(FOLDER)
    for path, text in pages().items():
        write_text(path, text)
