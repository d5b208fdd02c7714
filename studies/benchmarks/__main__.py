"""`python -m studies.benchmarks NAME...` runs benchmarks in turn, into results/benchmark.

Those of `WITH_PARTS` also run in part, into results/benchmark/part: `devices:toroid,bowtie`,
`contest:dumbbell`, `completeness:7,20-39` for those seeds, `bodies:stack-20,dry`.
"""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

from geometry.errors import QnmError
from studies.case.keys import choice
from studies.runtime.atomic_files import prepare_folder

WITH_PARTS = ("contest", "devices", "completeness", "bodies")
"""Each of these prints its own table."""
OF_LATTICES = ("bands", "metasurface")
NAMES = (*WITH_PARTS, "references", "growth", "theory", "trust", "spectrum", "morph", "sweep", *OF_LATTICES)


def run_one(argument: str) -> None:
    name, _, parts = argument.partition(":")
    name = choice("benchmark", name, WITH_PARTS if parts else NAMES)
    folder = prepare_folder(Path("results", "benchmark", "part" if parts else ""))
    module = f"lattices.{name}" if name in OF_LATTICES else name
    import_module(f"studies.benchmarks.{module}").run(folder, *([parts.split(",")] if parts else []))
    for table in () if name in WITH_PARTS else sorted(folder.glob(f"{name}*.csv")):
        print(table, table.read_text(encoding="utf-8"), sep="\n", flush=True)


if __name__ == "__main__":
    arguments = sys.argv[1:] or NAMES
    if len(arguments) > 1:
        # A process that has started MPI cannot start mpiexec, so each benchmark gets its own.
        sys.exit(max([subprocess.call([sys.executable, "-m", __package__, x]) != 0 for x in arguments]))
    try:
        run_one(arguments[0])
    except QnmError as error:
        sys.exit(str(error))
