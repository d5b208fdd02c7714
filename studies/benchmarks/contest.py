"""Time and memory against true error, beside NGSolve: from the geometry to the modes, in a warm process."""

import json
import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from studies.benchmarks.cases import CASES
from studies.benchmarks.devices import show
from studies.benchmarks.peer.timing import report
from studies.benchmarks.references import timed
from studies.case.keys import choice
from studies.runtime.atomic_files import write_csv

Row = dict[str, Any]
SOLVERS = ("qnm-fem", "NGSolve")
_ROUNDS = 3
"""The best time counts, since a machine's speed drifts."""
_COSTS = {"time ratio": "time (s)", "memory ratio": "peak memory (GB)"}


def _warm_up(name: str) -> str:
    if CASES[name].resonator.lattice:
        return name
    return "silicon sphere" if "m" in CASES[name].keys else "silicon sphere, octant"


def _solving_seconds() -> float:
    """What PETSc has spent so far in factorising and in the eigensolver."""
    from petsc4py import PETSc

    log: Any = PETSc.Log
    log.begin()
    events = ("MatCholFctrSym", "MatCholFctrNum", "EPSSolve")
    return sum(log.Event(name).getPerfInfo()["time"] for name in events)


def _time_ours(name: str, tolerance: float) -> None:
    from qnm_fem import find_modes

    def solve(name: str, tolerance: float) -> list[complex]:
        modes = find_modes(CASES[name].resonator, tolerance=tolerance, **CASES[name].request)
        return [mode.energy_ev for mode in modes]

    solve(_warm_up(name), 1e-2)
    before = _solving_seconds()
    report(
        lambda: solve(name, tolerance),
        lambda total: {"share outside the solver": 1 - (_solving_seconds() - before) / total},
    )


def peer_command(name: str, tuning: Any) -> list[str]:
    warm = CASES[_warm_up(name)]
    jobs = json.dumps([(warm.problem, warm.tunings[0]), (CASES[name].problem, tuning)], default=str)
    return [sys.executable, "-m", "studies.benchmarks.peer.ngsolve_peer", jobs]


def _measure(solver: str, name: str, setting: Any) -> Row:
    """In a process of its own, which loads only that solver. A run that fails keeps its row."""
    ours, case = solver == SOLVERS[0], CASES[name]
    usage = timed(
        [sys.executable, "-m", __name__, name, str(setting)] if ours else peer_command(name, setting)
    )
    row: Row = {"case": name, "solver": solver, "setting": setting if ours else str(setting), "error": None}
    row |= {"time (s)": usage.seconds, "CPU time (s)": None, "peak memory (GB)": None}
    row |= {"share outside the solver": None}
    row |= {} if usage.failure else json.loads(usage.output.splitlines()[-1])
    errors = sorted(abs(complex(x) / case.reference - 1) for x in row.pop("energies", []))
    if len(errors) < case.multiplet:
        return row | {"faults": usage.failure or "The multiplet was not found."}
    return row | {"error": max(case.uncertainty, errors[case.multiplet - 1]), "faults": ""}


def ratios(ours: list[Row], peer: list[Row]) -> list[Row]:
    """Each of our runs over the peer's cost at that error. Beyond the peer's runs, its nearest one counts."""
    front: list[Row] = []
    for row in sorted((row for row in peer if row["error"]), key=lambda row: row["time (s)"]):
        if not front or row["error"] < front[0]["error"]:
            front.insert(0, row)
    errors, table = np.log([row["error"] for row in front]), []
    for row in ours:
        line = {
            "case": row["case"],
            "tolerance": row["setting"],
            "error": row["error"],
            "time (s)": row["time (s)"],
        }
        line |= dict.fromkeys([*_COSTS, "NGSolve's error"])
        if row["error"] and front:
            error = np.clip(np.log(row["error"]), errors[0], errors[-1])
            for title, column in _COSTS.items():
                line[title] = row[column] / np.exp(
                    np.interp(error, errors, np.log([x[column] for x in front]))
                )
            line["NGSolve's error"] = np.exp(error)
        table.append(line | {"faults": row["faults"] or ("" if front else f"NGSolve: {peer[0]['faults']}")})
    return table


def run(out: Path, only: Sequence[str] = ()) -> None:
    """`only` names cases, as in "silver-cube-octant". With "once" there is a single round."""
    known = {name.replace(",", "").replace(" ", "-"): name for name in CASES}
    words = [choice("case", word, [*known, "once"]) for word in only]
    names = [known[word] for word in words if word in known] or list(CASES)
    found: dict[tuple[str, str], list[Row]] = {}
    for _, name, solver in product(range(1 if "once" in words else _ROUNDS), names, SOLVERS):
        settings = CASES[name].tolerances if solver == SOLVERS[0] else CASES[name].tunings
        rows = [_measure(solver, name, setting) for setting in settings]
        pairs = zip(rows, found.get((name, solver), rows), strict=True)
        found[name, solver] = [min(pair, key=lambda x: (not x["error"], x["time (s)"])) for pair in pairs]
        write_csv(out / "contest.csv", (row for rows in found.values() for row in rows))
    table = [row for name in names for row in ratios(*(found[name, solver] for solver in SOLVERS))]
    write_csv(out / "contest-ratios.csv", table)
    show(table)
    _plot(out / "contest.png", names, found)


def _plot(path: Path, names: Sequence[str], found: dict[tuple[str, str], list[Row]]) -> None:
    # Imported late, since our solver's process runs this module too.
    from matplotlib.ticker import LogLocator

    from studies.plots.style import figure

    columns = min(len(names), 5)
    with figure(path, -(-len(names) // columns), columns, panel=(3.1, 2.8), squeeze=False) as (fig, axes):
        fig.suptitle("Grey: the reference's uncertainty, to which smaller errors are raised", size=10)
        for spare in axes.flat[len(names) :]:
            spare.remove()
        for name, axis in zip(names, axes.flat, strict=False):
            for solver, marker in zip(SOLVERS, "os", strict=True):
                if not (rows := [row for row in found[name, solver] if row["error"]]):
                    continue
                points = ([row[key] for row in rows] for key in ("time (s)", "error"))
                axis.loglog(*points, marker=marker, label=f"{solver}, {rows[-1]['peak memory (GB)']:.2f} GB")
            if not axis.lines:
                continue
            (quickest, least), (slowest, most) = axis.dataLim.get_points()
            axis.set(xlim=(quickest / 2, 3 * slowest), ylim=(least / 3, 20 * most))
            if (floor := CASES[name].uncertainty) > least / 3:
                axis.axhspan(least / 3, floor, color="0.9", zorder=0)
            axis.set(title=name, xlabel="time (s)", ylabel="error of ω")
            axis.tick_params(which="minor", labelbottom=False, labelleft=False)
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if slowest < 30 * quickest else (1,)))
            axis.xaxis.set_major_formatter("{x:g}")
            axis.legend(loc="upper right")


if __name__ == "__main__":
    _time_ours(sys.argv[1], float(sys.argv[2]))
