"""Who imports whom, read from the source. Late imports and those for annotations count like any other."""

import ast
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = ["geometry", "qnm_fem", "pt_core", "studies"]


def _dotted(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


PATHS = {_dotted(path): path for package in PACKAGES for path in sorted((ROOT / package).rglob("*.py"))}
FOLDERS = [name for name, path in PATHS.items() if path.name == "__init__.py"]
SUBFOLDERS = [name for name in FOLDERS if name not in PACKAGES]


@cache
def tree(module):
    return ast.parse(PATHS[module].read_bytes())


def folder_of(module):
    return module if module in FOLDERS else module.rpartition(".")[0]


def package_of(module):
    return module.partition(".")[0]


def imported_names(module):
    """The full dotted name of all that a module imports, as in "numpy.linalg.norm"."""
    for node in ast.walk(tree(module)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@cache
def imported_modules(module):
    """The project's own modules that a module imports, or names in a string for `import_module`."""
    texts = [node.value for node in ast.walk(tree(module)) if isinstance(node, ast.Constant)]
    dotted = [text for text in texts if isinstance(text, str) and text.count(".") >= 2]
    names = (
        name if name in PATHS else name.rpartition(".")[0] for name in [*imported_names(module), *dotted]
    )
    return sorted({name for name in names if name in PATHS} - {module})
