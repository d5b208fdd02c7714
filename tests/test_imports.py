"""Imports go one way, each folder keeps to what its docstring allows, and the heavy ones come late."""

import ast
import importlib
import json
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter

import pytest
from import_graph import (
    FOLDERS,
    PACKAGES,
    PATHS,
    ROOT,
    SUBFOLDERS,
    folder_of,
    imported_modules,
    imported_names,
    package_of,
    tree,
)

from studies.cli import COMMANDS

MOST_MODULES = 15
OWNERS = {
    "geometry": {"gmsh", "gdstk"},
    "qnm_fem": {"skfem", "petsc4py", "slepc4py"},
    "studies": {"matplotlib", "typer", "rich"},
}
# Public in spite of the underscore: those of a NamedTuple, and os._exit.
NOT_PRIVATE = {"_asdict", "_exit", "_fields", "_make", "_replace"}
SELVES = {"self", "cls", "super()"}
HEAVY = {"basix", "gmsh", "h5py", "matplotlib", "meshio", "mpi4py", "petsc4py", "scipy", "skfem"}
PROBE = """
import json, sys
from studies.cli import run
outcomes = []
for arguments in json.loads(sys.argv[1]):
    outcomes.append([run(arguments), sorted({name.partition(".")[0] for name in sys.modules})])
print("\\n" + json.dumps(outcomes))
"""


def allowed_folders(folder):
    """Those that the docstring's last paragraph names, as in "May import: fem, materials.measured."."""
    stated = re.fullmatch(r".{20,}\n\nMay import: (.+)\.", ast.get_docstring(tree(folder)) or "", re.DOTALL)
    assert stated, f'The docstring of {folder} must say its job, and end in "May import: ...".'
    names = [] if stated[1] == "no other folder" else re.split(r",\s+", stated[1])
    return {f"{package_of(folder)}.{name}" for name in names}


def cycle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return None


def nodes(module, kind):
    return [node for node in ast.walk(tree(module)) if isinstance(node, kind)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NOT_PRIVATE


def own_attributes(module):
    """The methods and fields of a module's classes, and what it sets on `self`."""
    members = [member for node in nodes(module, ast.ClassDef) for member in node.body]
    names = {member.name for member in members if isinstance(member, ast.FunctionDef)}
    names |= {ast.unparse(member.target) for member in members if isinstance(member, ast.AnnAssign)}
    return names | {name for owner, name in assigned_attributes(module) if owner == "self"}


def assigned_attributes(module):
    """(owner, name) for `owner.name = ...` and its disguises: del, setattr, `__dict__` and vars."""
    for node in nodes(module, ast.Attribute):
        if not isinstance(node.ctx, ast.Load):
            yield ast.unparse(node.value), node.attr
    for node in nodes(module, ast.Subscript):
        if not isinstance(node.ctx, ast.Load) and (key := dictionary_entry(node)):
            yield key
    for call in nodes(module, ast.Call):
        function = ast.unparse(call.func)
        if function in ("setattr", "object.__setattr__") and isinstance(call.args[1], ast.Constant):
            yield ast.unparse(call.args[0]), call.args[1].value
        elif function.endswith(".update") and (owner := dictionary_owner(call.func.value)):
            yield from ((owner, keyword.arg) for keyword in call.keywords)


def dictionary_owner(node):
    found = re.fullmatch(r"(.+)\.__dict__|vars\((.+)\)", ast.unparse(node))
    return found and (found[1] or found[2])


def dictionary_entry(node):
    if isinstance(node.slice, ast.Constant) and (owner := dictionary_owner(node.value)):
        return owner, node.slice.value
    return None


def cached_properties(module):
    functions = nodes(module, ast.FunctionDef)
    return {f.name for f in functions if any("cached_property" in ast.unparse(x) for x in f.decorator_list)}


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_go_one_way_and_each_library_has_one_owner(package):
    barred = set(PACKAGES[PACKAGES.index(package) + 1 :])
    barred = barred.union(*(names for owner, names in OWNERS.items() if owner != package))
    # A benchmark sets up its peer by itself.
    modules = [name for name in PATHS if package_of(name) == package and "benchmarks" not in name]
    found = [(module, name) for module in modules for name in imported_names(module)]
    assert found and [(module, name) for module, name in found if package_of(name) in barred] == []


def test_each_folder_imports_only_what_its_docstring_allows():
    """Earlier packages are open to all, and so are the modules that lie directly in a package."""
    faults = []
    for folder in SUBFOLDERS:
        allowed = allowed_folders(folder)
        faults += [f"{folder} allows {name}, which is no folder" for name in allowed - set(SUBFOLDERS)]
        allowed |= {folder, package_of(folder)}
        for module in (name for name in PATHS if folder_of(name) == folder):
            near = [name for name in imported_modules(module) if package_of(name) == package_of(folder)]
            faults += [f"{module} imports {name}" for name in near if folder_of(name) not in allowed]
    assert faults == []


def test_folders_form_no_cycle_by_what_they_import_or_may_import():
    def place(module):
        return module if folder_of(module) in PACKAGES else folder_of(module)

    graph = {folder: allowed_folders(folder) for folder in SUBFOLDERS}
    for module in PATHS:
        others = {place(name) for name in imported_modules(module)} - {place(module)}
        graph.setdefault(place(module), set()).update(others)
    assert cycle_in(graph) is None


def test_the_manual_draws_every_folder_above_those_that_it_may_import():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = {}
    for block in re.split(r"\n─+\n", page.split("```text\n")[1].partition("```")[0]):
        package, _, drawn = block.partition(" ")
        for row, line in enumerate(drawn.splitlines()):
            rows |= {f"{package}.{name.replace('/', '.')}": row for name in line.split()}
    assert sorted(rows) == sorted(SUBFOLDERS)
    assert [(a, b) for a in SUBFOLDERS for b in allowed_folders(a) if rows[b] <= rows[a]] == []


def test_modules_form_no_cycle():
    assert cycle_in({module: imported_modules(module) for module in PATHS}) is None


def test_a_subfolder_has_a_docstring_and_no_code_of_its_own():
    assert {folder_of(module) for module in PATHS} == set(FOLDERS)
    assert [folder for folder in SUBFOLDERS if len(tree(folder).body) != 1] == []


def test_no_folder_is_crowded():
    sizes = Counter(folder_of(module) for module in PATHS if module not in FOLDERS)
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}


def test_no_module_reads_the_private_names_of_another():
    faults = []
    for module in PATHS:
        ours = [name for name in imported_names(module) if package_of(name) in PACKAGES]
        faults += [(module, name) for name in ours if is_private(name.rpartition(".")[2])]
        # A subclass may use what its base keeps for it.
        foreign = [x for x in nodes(module, ast.Attribute) if ast.unparse(x.value) not in SELVES]
        read = {x.attr for x in foreign if is_private(x.attr)}
        faults += [(module, name) for name in read - own_attributes(module)]
    assert faults == []


def test_no_module_overwrites_the_cached_properties_of_another():
    cached = set().union(*map(cached_properties, PATHS))
    faults = []
    for module in PATHS:
        # Types are not known here. A name is the module's own if it has it, and none that it imports does.
        foreign = cached - own_attributes(module)
        foreign = foreign.union(*map(cached_properties, imported_modules(module)))
        assigned = [(owner, name) for owner, name in assigned_attributes(module) if owner != "self"]
        faults += [(module, f"{owner}.{name}") for owner, name in assigned if name in foreign]
    assert cached and faults == []


@pytest.mark.parametrize("package", PACKAGES)
def test_no_submodule_hides_a_public_name(package):
    """Once imported, it would take the place of the attribute that loads on first use."""
    public = importlib.import_module(package).__all__
    assert [name for name in public if f"{package}.{name}" in PATHS] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_loads(package):
    module = importlib.import_module(package)
    assert all(getattr(module, name) is not None for name in module.__all__)


def test_help_and_the_refusal_of_a_bad_case_load_nothing_heavy(python, tmp_path):
    case = (ROOT / "studies/examples/silicon-rod.toml").read_text(encoding="utf-8")
    (misspelt := tmp_path / "misspelt.toml").write_text(case.replace("radius = 200", "raduis = 200"))
    (huge := tmp_path / "huge.toml").write_text(case.replace("radius = 200", "radius = 2e8"))
    readers = [name for name in COMMANDS if name not in ("fit", "materials", "example", "study", "doctor")]
    commands = [["--help"], *([name, str(misspelt)] for name in readers), ["solve", str(huge)]]

    done = python("-c", PROBE, json.dumps(commands))

    (status, modules), *refusals = json.loads(done.out.splitlines()[-1])
    assert status == 0 and not {*HEAVY, "pydantic"} & set(modules)
    assert done.err.count('Did you mean "radius"?') == len(readers)
    for command, (status, modules) in zip(commands[1:], refusals, strict=True):
        assert (command, status, HEAVY & set(modules)) == (command, 2, set())
