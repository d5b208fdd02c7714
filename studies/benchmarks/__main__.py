"""`python -m studies.benchmarks NAME...` runs benchmarks in turn, into results/benchmark."""

import subprocess
import sys
from pathlib import Path

from studies.case.keys import choice
from studies.runtime.atomic_files import prepare_folder

NAMES = ("contest", "references", "growth", "theory", "spectrum", "morph", "sweep")

if __name__ == "__main__":
    folder = prepare_folder(Path("results", "benchmark"))
    for name in [choice("benchmark", name, NAMES) for name in sys.argv[1:]] or NAMES:
        # A process that has started MPI cannot start mpiexec, so each benchmark gets its own.
        code = f"import pathlib, sys, studies.benchmarks.{name} as it; it.run(pathlib.Path(sys.argv[1]))"
        subprocess.run([sys.executable, "-c", code, folder], check=True)
        for table in sorted(folder.glob(f"{name}*.csv")):
            print(table, table.read_text(encoding="utf-8"), sep="\n", flush=True)
