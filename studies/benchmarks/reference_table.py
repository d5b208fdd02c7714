"""Tables of cases with independent reference values, which the regression and the benchmarks share.

A table is a TOML file, and each of its top-level tables is an entry:

    origin      where the reference values come from (required)
    case        the text of the case file, or
    like        the name of an entry in the same table whose keys this one starts from, or
    table       the table of the checkout whose entry of this name it starts from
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
from collections.abc import Iterator
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import tomli_w

from geometry.errors import InputError

Json = dict[str, Any]
CHECKOUT = Path(__file__).parents[2]
MODE_KEYS = {"rtol", "loss_rtol", "least_q", "uncertainty", "m", "symmetry", "method", "parameters"}
CLAIMS = {"total", "at_least", "modes", "spectrum", "values"}
CASE_KEYS = {"case", "like", "table", "command", "solve", "files", "texts", "ranks"}
ENTRY_KEYS = {"origin", "peak_rtol", "point"} | CASE_KEYS | CLAIMS | MODE_KEYS


def read_table(path: Path) -> dict[str, Json]:
    """The entries, each with the keys that it starts from. A misspelt key would check nothing."""
    table, entries = tomllib.loads(path.read_text(encoding="utf-8")), {}
    for name, own in table.items():
        start = read_table(CHECKOUT / own["table"])[name] if "table" in own else table[own.get("like", name)]
        entries[name] = entry = start | own
        unknown = entry.keys() - ENTRY_KEYS
        unknown |= {key for mode in entry.get("modes", []) for key in mode} - MODE_KEYS - {"energy_ev"}
        if unknown or not entry.keys() & CLAIMS or not entry.get("origin"):
            raise InputError(
                f"{path}: {name} needs an origin, a claim, and no unknown key: {sorted(unknown)}."
            )
    return entries


def case_of(entry: Json) -> Json:
    case = tomllib.loads(entry["case"])
    if "solve" in entry:
        case["solve"] |= entry["solve"]
    return case


def write_case(entry: Json, folder: Path) -> Path:
    """The case file, with its data files beside it."""
    for name, source in entry.get("files", {}).items():
        shutil.copy(CHECKOUT / source, folder / name)
    for name, text in entry.get("texts", {}).items():
        (folder / name).write_text(text, encoding="utf-8")
    (path := folder / "case.toml").write_text(tomli_w.dumps(case_of(entry)), encoding="utf-8")
    return path


def matches(entry: Json, result: Json) -> Iterator[tuple[Json, Json | None]]:
    """Each wanted mode, and the nearest of its kind in the command's JSON."""
    for listed in entry.get("modes", []):
        wanted = {key: entry[key] for key in MODE_KEYS & entry.keys()} | listed
        modes = [
            mode
            for group in result.get("points", [result])
            if all(group[key] == wanted[key] for key in ("method", "parameters") if key in wanted)
            for mode in group["modes"]
            if mode["m"] == wanted.get("m", mode["m"])
            and ("symmetry" not in wanted or wanted["symmetry"] in mode["symmetry"].split())
        ]
        errors = [error_of(mode, wanted) for mode in modes]
        yield wanted, modes[errors.index(min(errors))] if modes else None


def error_of(mode: Json, wanted: Json) -> float:
    return abs(complex(*mode["energy_ev"]) / complex(*wanted["energy_ev"]) - 1)


def estimate_of(mode: Json) -> float:
    return (mode["error_estimate"] or 0) + (mode.get("material_error") or 0)


def _mode_faults(mode: Json, wanted: Json) -> Iterator[str]:
    energy, exact, error = complex(*mode["energy_ev"]), complex(*wanted["energy_ev"]), error_of(mode, wanted)
    if not error <= wanted["rtol"]:
        yield f"{energy:.7g} is {error:.1e} from {exact:.7g}, and {wanted['rtol']:g} is allowed."
    if "loss_rtol" in wanted and not abs(energy.imag - exact.imag) <= wanted["loss_rtol"] * abs(exact.imag):
        yield f"The loss of {energy:.7g} is not that of {exact:.7g}."
    if "least_q" in wanted and not 2 * abs(energy.imag) * wanted["least_q"] <= energy.real:
        yield f"{energy:.7g} has a Q below {wanted['least_q']:g}."
    if "uncertainty" in wanted and not error <= estimate_of(mode) + wanted["uncertainty"]:
        yield f"{energy:.7g} has an error of {error:.1e}, but an estimate of {estimate_of(mode):.1e}."


def faults(entry: Json, result: Json) -> Iterator[str]:
    """Each claim of the entry that the command's JSON does not hold."""
    if "total" in entry and (total := sum(mode["degeneracy"] for mode in result["modes"])) != entry["total"]:
        yield f"There are {total} modes with their degeneracy, not {entry['total']}."
    if "at_least" in entry and len(result["modes"]) < entry["at_least"]:
        yield f"There are only {len(result['modes'])} modes."
    for wanted, mode in matches(entry, result):
        yield from _mode_faults(mode, wanted) if mode else [f"There is no mode for {wanted}."]
    curves = result
    if "point" in entry:
        (curves,) = (x for x in result["points"] if {key: x[key] for key in entry["point"]} == entry["point"])
    for key, values in entry.get("spectrum", {}).items():
        allowed = entry["peak_rtol"] * max(map(abs, values))
        if not all(abs(found - value) <= allowed for found, value in zip(curves[key], values, strict=True)):
            yield f"{key} is {curves[key]}, not {values}."
    for wanted in entry.get("values", []):
        found: Any = reduce(getitem, wanted["path"], result)
        allowed = max(wanted.get("atol", 0), wanted.get("rtol", 0) * abs(wanted["value"]))
        if not abs(found - wanted["value"]) <= allowed:
            yield f"{wanted['path']} is {found}, not {wanted['value']}."
