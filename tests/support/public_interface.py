"""All that a user's program or case file can name, as plain data.

To record a release, run this file with that release first on the path:

    PYTHONPATH=RELEASE python tests/support/public_interface.py > tests/data/interface-VERSION.json
"""

import ast
import copy
import dataclasses
import importlib
import inspect
import json
import re
import textwrap
from functools import cache

import typer

import studies
from studies import cli

PACKAGES = ["geometry", "qnm_fem", "pt_core", "studies"]
SPECIAL_METHODS = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}
CASE = {
    "materials": {"glass": {"eps": 2.25, "poles": [{"plasma": "1 eV"}]}, "film": {"n": 1.5}},
    "background": {"layers": [{"material": "film", "thickness": 10}]},
    "bodies": {"rod": {"shape": "cylinder", "radius": 200, "height": 400, "material": "glass"}},
    "solve": {"window": ["0.65 eV", "1.15 eV"]},
    "deform": {"vary": {"rod.radius": {"from": 190, "to": 210, "points": 2}}},
    "design": {
        "goal": "highest-q",
        "vary": {"rod.radius": {"from": 190, "to": 210}},
        "ties": {"rod.height": {"follows": "rod.radius"}},
    },
    "spectrum": {"at": "1 eV", "emitter": {"position": [0, 0, 500], "orientation": [1, 0, 0]}},
    "sweep": {"vary": {"rod.radius": [190, 210]}},
}
TABLES = [
    "/",
    "materials/glass",
    "materials/glass/poles/0",
    "background",
    "background/layers/0",
    "solve",
    "deform",
    "deform/vary/rod.radius",
    "design",
    "design/vary/rod.radius",
    "design/ties/rod.height",
    "spectrum",
    "spectrum/emitter",
    "sweep",
]
CHOICES = [
    "length_unit",
    "bodies/rod/shape",
    "bodies/rod/material",
    "solve/model",
    "solve/symmetry",
    "solve/backend",
    "deform/methods",
    "design/goal",
    "design/quantity",
    "design/method",
    "spectrum/method",
    "spectrum/remainder",
    "spectrum/model",
    "spectrum/symmetry",
    "spectrum/backend",
]


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] in PACKAGES


def _default(value):
    if dataclasses.is_dataclass(value):
        # Its fields are held where its class is described, and it may gain more.
        return type(value).__name__
    return getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", repr(value))


def signature(function):
    """Each parameter as "name" or "name=default", with Python's own marks for its kind."""
    parameters = [x for x in inspect.signature(function).parameters.values() if x.name not in ("self", "cls")]
    words = []
    for x in parameters:
        if x.kind == x.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {x.VAR_POSITIONAL: "*", x.VAR_KEYWORD: "**"}.get(x.kind, "")
        words.append(stars + x.name + ("" if x.default is x.empty else f"={_default(x.default)}"))
    return words


def _attributes(cls):
    """What instances hold: annotated fields, and whatever a constructor assigns to `self`."""
    names = set()
    for base in filter(is_ours, cls.__mro__):
        names |= set(inspect.get_annotations(base))
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if stored and ast.unparse(node.value) == "self":
                names.add(node.attr)
    return names


def describe_class(cls):
    members = {name for base in filter(is_ours, cls.__mro__) for name in vars(base)} | _attributes(cls)
    methods, attributes = {}, []
    for name in sorted(x for x in members if not x.startswith("_") or x in SPECIAL_METHODS):
        member = inspect.getattr_static(cls, name, None)
        if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            methods[name] = signature(getattr(cls, name))
        else:
            attributes.append(name)
    return {
        "bases": [base.__name__ for base in cls.__mro__[1:-1] if _is_public_base(base)],
        "signature": signature(cls.__init__),
        "fields": [x.name for x in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else [],
        "attributes": attributes,
        "methods": methods,
    }


def _is_public_base(base):
    return base.__name__ in public_values() or issubclass(base, BaseException)


@cache
def public_values():
    modules = map(importlib.import_module, PACKAGES)
    return {name: getattr(module, name) for module in modules for name in module.__all__}


def describe(value):
    if inspect.isclass(value):
        return describe_class(value)
    return {"signature": signature(value)} if callable(value) else {"instance of": [type(value).__name__]}


def _parameters(command):
    arguments = [x for x in command.params if x.param_type_name == "argument"]
    options = [x for x in command.params if x.param_type_name == "option"]
    return {
        "signature": [x.name if x.required else f"{x.name}={x.default!r}" for x in arguments],
        "required": [x.opts[0] for x in options if x.required],
        "flags": {
            flag: {"default": repr(x.default), "takes a value": not x.is_flag, "repeats": x.multiple}
            for x in options
            for flag in (*x.opts, *x.secondary_opts)
        },
    }


def commands():
    program = typer.main.get_command(cli._application([]))
    return {"qnm-fem": _parameters(program)} | {name: _parameters(x) for name, x in program.commands.items()}


def offered(place, key="?", case=CASE):
    """The keys of a table, or the values of one key: those that the refusal of an unknown one lists."""
    table = case = copy.deepcopy(case)
    for step in filter(None, place.split("/")):
        table = table[int(step)] if isinstance(table, list) else table[step]
    table[key] = "?"
    try:
        studies.parse_case(case)
    except ValueError as error:
        return re.search(r"Use one of: (.+?)\.( |$)", str(error))[1].split(", ")
    raise AssertionError(f"{place} accepts {key}.")


def case_keys():
    keys = {place: offered(place) for place in TABLES}
    values = {place: offered(*place.rpartition("/")[::2]) for place in CHOICES}
    for shape in values["bodies/rod/shape"]:
        keys[shape] = offered("bodies/rod", case=CASE | {"bodies": {"rod": {"shape": shape}}})
    # The case leaves out all that it may, so this holds the defaults too.
    defaults = json.loads(json.dumps(studies.parse_case(CASE).document()))
    return {"keys": keys, "values": values, "resolved": defaults}


def interface():
    modules = {package: importlib.import_module(package) for package in PACKAGES}
    names = {
        key: {x: describe(getattr(module, x)) for x in module.__all__} for key, module in modules.items()
    }
    return names | {"commands": commands(), "case": case_keys()}


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
