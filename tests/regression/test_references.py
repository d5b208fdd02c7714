"""Run the command line on each entry of the tables in this folder, and compare with independent values.

A table is a TOML file, and each of its top-level tables is an entry:

    origin      where the reference values come from (required)
    case        the text of the case file, or
    like        the name of an entry in the same table whose keys this one starts from
    command     "solve" by default
    solve       keys that replace those of the case's [solve], such as { backend = "scipy" }
    files       { "gold.csv" = "studies/examples/gold-measured.csv" }: copied from the checkout to the case
    texts       { "table.csv" = "..." }: files with this text, put beside the case
    ranks       how many MPI ranks run it
    total       the number of modes, counted with their degeneracy
    at_least    the least number of listed modes
    modes       a list of { energy_ev = [re, im] }, each with any of these keys, or they stand beside `modes`:
                    rtol          the relative error allowed (required)
                    loss_rtol     that of the imaginary part alone
                    least_q       a lower bound on Q, where the reference has no loss
                    uncertainty   of the reference: error_estimate + material_error must cover the rest
                    m, symmetry, method, parameters   which of the modes is meant; symmetry is one word of it
    spectrum    { extinction_nm2 = [...] }, or any other list in the JSON, each to `peak_rtol` of its peak
    point       { method = "morph", parameters = {...} }: the one of the JSON's `points` that has the spectrum
    values      a list of { path = ["best", "q"], value, atol or rtol }, for any other number in the JSON
"""

import shutil
import tomllib
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest
import tomli_w

pytestmark = pytest.mark.regression

CHECKOUT = Path(__file__).parents[2]
MODE_KEYS = {"rtol", "loss_rtol", "least_q", "uncertainty", "m", "symmetry", "method", "parameters"}
CLAIMS = {"total", "at_least", "modes", "spectrum", "values"}
ENTRY_KEYS = {"origin", "case", "like", "command", "solve", "files", "texts", "ranks", "peak_rtol", "point"}
ENTRY_KEYS |= CLAIMS | MODE_KEYS


def entries():
    for path in sorted(Path(__file__).parent.glob("*.toml")):
        table = tomllib.loads(path.read_text(encoding="utf-8"))
        for name, entry in table.items():
            yield pytest.param(table[entry.get("like", name)] | entry, id=f"{path.stem}/{name}")


def check_mode(result, wanted):
    assert wanted.keys() <= MODE_KEYS | {"energy_ev"}
    groups = [
        group
        for group in result.get("points", [result])
        if all(group[key] == wanted[key] for key in ("method", "parameters") if key in wanted)
    ]
    modes = [mode for group in groups for mode in group["modes"] if mode["m"] == wanted.get("m", mode["m"])]
    modes = [
        mode for mode in modes if "symmetry" not in wanted or wanted["symmetry"] in mode["symmetry"].split()
    ]
    assert modes, f"no mode for {wanted}"
    exact = complex(*wanted["energy_ev"])
    mode = min(modes, key=lambda mode: abs(complex(*mode["energy_ev"]) - exact))
    energy = complex(*mode["energy_ev"])
    error = abs(energy - exact) / abs(exact)
    assert error <= wanted["rtol"], f"{mode} is not {wanted}"
    if "loss_rtol" in wanted:
        assert energy.imag == pytest.approx(exact.imag, rel=wanted["loss_rtol"], abs=0)
    if "least_q" in wanted:
        assert 2 * abs(energy.imag) * wanted["least_q"] <= energy.real, f"{mode} has too low a Q"
    if "uncertainty" in wanted:
        estimate = (mode["error_estimate"] or 0) + (mode.get("material_error") or 0)
        assert error <= estimate + wanted["uncertainty"], f"{mode} understates its error"


@pytest.mark.parametrize("entry", list(entries()))
def test_the_reference_holds(entry, python, tmp_path, request):
    assert entry.keys() <= ENTRY_KEYS and entry.keys() & CLAIMS and entry["origin"]
    case = tomllib.loads(entry["case"])
    if "solve" in entry:
        case["solve"] |= entry["solve"]
    backend = case.get("solve", {}).get("backend")
    if backend == "slepc":
        request.getfixturevalue("slepc")
    (path := tmp_path / "case.toml").write_text(tomli_w.dumps(case), encoding="utf-8")
    for name, source in entry.get("files", {}).items():
        shutil.copy(CHECKOUT / source, tmp_path / name)
    for name, text in entry.get("texts", {}).items():
        (tmp_path / name).write_text(text, encoding="utf-8")

    done = python("-m", "studies", entry.get("command", "solve"), path, "--json", ranks=entry.get("ranks", 1))

    assert done.status == 0, done.err
    result = done.json
    if backend:
        assert result["backend"] == backend
    if "total" in entry:
        assert sum(mode["degeneracy"] for mode in result["modes"]) == entry["total"]
    if "at_least" in entry:
        assert len(result["modes"]) >= entry["at_least"]
    for wanted in entry.get("modes", []):
        check_mode(result, {key: entry[key] for key in MODE_KEYS & entry.keys()} | wanted)
    curves = result
    if "point" in entry:
        (curves,) = (x for x in result["points"] if {key: x[key] for key in entry["point"]} == entry["point"])
    for key, values in entry.get("spectrum", {}).items():
        assert curves[key] == pytest.approx(values, rel=0, abs=entry["peak_rtol"] * max(map(abs, values)))
    for wanted in entry.get("values", []):
        close = pytest.approx(wanted["value"], rel=wanted.get("rtol", 0), abs=wanted.get("atol", 0))
        assert reduce(getitem, wanted["path"], result) == close
