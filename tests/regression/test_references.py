"""Run the command line on each entry of the tables in this folder, and compare with independent values.

studies/benchmarks/reference_table.py explains the keys.
"""

from pathlib import Path

import pytest

from studies.benchmarks.reference_table import case_of, faults, read_table, write_case

pytestmark = pytest.mark.regression
ENTRIES = [
    pytest.param(entry, id=f"{path.stem}/{name}")
    for path in sorted(Path(__file__).parent.glob("*.toml"))
    for name, entry in read_table(path).items()
]


@pytest.mark.parametrize("entry", ENTRIES)
def test_the_reference_holds(entry, python, tmp_path, request):
    backend = case_of(entry).get("solve", {}).get("backend")
    if backend == "slepc":
        request.getfixturevalue("slepc")
    path = write_case(entry, tmp_path)

    done = python("-m", "studies", entry.get("command", "solve"), path, "--json", ranks=entry.get("ranks", 1))

    assert done.status == 0, done.err
    if backend:
        assert done.json["backend"] == backend
    assert list(faults(entry, done.json)) == []
