"""Public names that load on first use, so that a command starts without Gmsh, SciPy or PETSc."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def on_first_use(package: str) -> Callable[[str], Any]:
    """A module `__getattr__` that runs the import which the package lists under `if TYPE_CHECKING`."""

    def load(name: str) -> Any:
        import ast
        import inspect

        module = sys.modules[package]
        if name in module.__all__:
            for node in ast.walk(ast.parse(inspect.getsource(module))):
                if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
                    setattr(module, name, value := getattr(import_module(node.module or ""), name))
                    return value
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return load
