"""Run a compiled reader on a copy of a user's file in a process of its own, where it may crash and print."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from geometry.errors import InputError

MAX_SECONDS = 600
Arrays = dict[str, Any]


def read_apart(reader: str, module: str, files: dict[str, bytes], remedy: str) -> Arrays:
    """Call `main()` of a module in a new folder that holds only `files`, and return its output.npz.

    There, "refusal" is a message of ours, and "failure" one of the library that is named `reader`.
    """
    roots = [str(Path(__file__).resolve().parents[2]), *map(os.path.abspath, filter(None, sys.path))]
    with tempfile.TemporaryDirectory(prefix="qnm-fem-") as temporary:
        folder = Path(temporary)
        for name, content in files.items():
            (folder / name).write_bytes(content)
        try:
            subprocess.run(
                [sys.executable, "-c", f"from {module} import main; main()"],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(roots)},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=MAX_SECONDS,
                check=True,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"{reader} has not read it after {MAX_SECONDS} s. Simplify it.") from None
        except subprocess.CalledProcessError:
            raise InputError(f"{reader} crashed on it, so it is probably damaged. {remedy}") from None
        with np.load(folder / "output.npz", allow_pickle=False) as stored:
            arrays = dict(stored)
    if "refusal" in arrays:
        raise InputError(str(arrays["refusal"]))
    if "failure" in arrays:
        cause = " ".join(str(arrays["failure"]).split())[:200]
        raise InputError(f"{reader} cannot read it ({cause}). {remedy}")
    return arrays
