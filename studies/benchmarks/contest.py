"""Time and memory against true error, beside NGSolve: from the geometry to the modes, in a warm process."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from qnm_fem import find_modes
from studies.benchmarks.cases import CASES, Case
from studies.plots.style import figure
from studies.runtime.atomic_files import write_csv

Row = dict[str, Any]
SOLVERS = ("qnm-fem", "NGSolve")
_ROUNDS = 3
"""The best time counts, since a machine's speed drifts."""


def _solve(solver: str, case: Case, setting: Any) -> list[complex]:
    if solver == "qnm-fem":
        return [mode.energy_ev for mode in find_modes(case.resonator, tolerance=setting, **case.request)]
    from studies.benchmarks.ngsolve_peer import in_plane, in_space

    parity = case.keys.get("parity")
    if "m" in case.keys:
        return in_plane(case.resonator, case.guess, case.keys["m"], parity, setting)
    return in_space(case.resonator, case.guess, parity, 1 if parity else 3, setting)


def _solving_seconds() -> float:
    """What PETSc has spent so far in factorising and in the eigensolver."""
    from petsc4py import PETSc

    log: Any = PETSc.Log
    log.begin()
    events = ("MatCholFctrSym", "MatCholFctrNum", "EPSSolve")
    return sum(log.Event(name).getPerfInfo()["time"] for name in events)


def _measure(solver: str, name: str) -> list[Row]:
    """Runs in a process of its own. The settings rise in cost, so each peak of memory is the last one's."""
    ours, case = solver == "qnm-fem", CASES[name]
    warm = CASES["silicon sphere" if "m" in case.keys else "silicon sphere, octant"]
    _solve(solver, warm, warm.tolerances[0] if ours else warm.tunings[0])
    rows = []
    for setting in case.tolerances if ours else case.tunings:
        times: list[float] = []
        before = _solving_seconds() if ours else 0.0
        while len(times) < 5 and sum(times) < 2:
            start = time.perf_counter()
            energies = _solve(solver, case, setting)
            times.append(time.perf_counter() - start)
        rows.append(
            {
                "case": name,
                "solver": solver,
                "setting": f"tolerance {setting:g}" if ours else str(setting),
                "error": max(case.uncertainty, *(abs(x / case.reference - 1) for x in energies)),
                "time (s)": min(times),
                "peak memory (GB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
                "share outside the solver": 1 - (_solving_seconds() - before) / sum(times) if ours else None,
            }
        )
    return rows


def _ratios(ours: list[Row], peer: list[Row]) -> list[Row]:
    """Each of our runs over the peer's cost at that error, where the peer's runs span it."""
    front: list[Row] = []
    for row in sorted(peer, key=lambda row: row["time (s)"]):
        if not front or row["error"] < front[0]["error"]:
            front.insert(0, row)
    errors = np.log([row["error"] for row in front])

    def ratio(row: Row, column: str) -> float:
        return row[column] / np.exp(
            np.interp(np.log(row["error"]), errors, np.log([x[column] for x in front]))
        )

    return [
        {
            "case": row["case"],
            "error": row["error"],
            "time over NGSolve's": ratio(row, "time (s)"),
            "memory over NGSolve's": ratio(row, "peak memory (GB)"),
        }
        for row in ours
        if errors[0] - 0.2 <= np.log(row["error"]) <= errors[-1] + 0.2
    ]


def run(out: Path) -> None:
    found: dict[tuple[str, str], list[Row]] = {}
    for _, name, solver in product(range(_ROUNDS), CASES, SOLVERS):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows = pool.submit(_measure, solver, name).result()
        pairs = zip(rows, found.get((name, solver), rows), strict=True)
        found[name, solver] = [min(pair, key=lambda row: row["time (s)"]) for pair in pairs]
    write_csv(out / "contest.csv", (row for rows in found.values() for row in rows))
    ratios = (row for name in CASES for row in _ratios(*(found[name, solver] for solver in SOLVERS)))
    write_csv(out / "contest-ratios.csv", ratios)
    _plot(out / "contest.png", found)


def _plot(path: Path, found: dict[tuple[str, str], list[Row]]) -> None:
    with figure(path, 2, 4, panel=(3.1, 2.8)) as (_, axes):
        for name, axis in zip(CASES, axes.flat, strict=True):
            for solver, marker in zip(SOLVERS, "os", strict=True):
                rows = found[name, solver]
                points = ([row[key] for row in rows] for key in ("time (s)", "error"))
                axis.loglog(*points, marker=marker, label=f"{solver}, {rows[-1]['peak memory (GB)']:.2f} GB")
            (quickest, least), (slowest, most) = axis.dataLim.get_points()
            axis.set(xlim=(quickest / 2, 3 * slowest), ylim=(least / 3, 20 * most))
            axis.set(title=name, xlabel="time (s)", ylabel="error of ω")
            axis.tick_params(which="minor", labelbottom=False, labelleft=False)
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.xaxis.set_major_formatter("{x:g}")
            axis.legend(loc="upper right")
