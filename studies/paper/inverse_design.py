"""Fig. S10: the design loop on the dumbbell, against the same optimiser on full solves alone."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from pt_core import Design, DesignResult
from pt_core.design.optimise import search
from qnm_fem import ModeSet, find_modes
from studies.paper.dumbbell_model import (
    BELL,
    BOUNDS,
    D1,
    D2,
    REQUEST,
    exceptional_point,
    super_cavity,
    te_pair,
)
from studies.plots.style import COLORS, figure
from studies.runtime.atomic_files import write_csv

ALONE = "full solves alone"
Visit = tuple[float, float, float]
"""D1, D2 and the cost at one full solve."""


def on_full_solves(design: Design, start: ModeSet) -> list[Visit]:
    """The loop's own search over all of the bounds, with a full solve for each value."""
    region, goal, visits = design.region, design.goal, []

    def values(x: RealArray) -> RealArray:
        # This window holds M1 and M2 all over the bounds, and no other mode with E along φ lies below them.
        found = find_modes(region.resonator(x), REQUEST, window=(0.88, 1.16)) if x.any() else start
        result = goal.values(replace(found, modes=te_pair(found)))
        visits.append((region.parameters(x)[D1], region.parameters(x)[D2], goal.cost(result)))
        return result

    search(goal, values, np.zeros(len(region.names)), region.low, region.high, design.precision)
    return visits


def visited(result: DesignResult) -> list[Visit]:
    return [(x.parameters[D1], x.parameters[D2], x.cost or np.nan) for x in result.history]


def draw(axes: Any, runs: dict[str, list[Visit]], is_point: bool) -> None:
    path, progress = axes
    for (name, visits), color in zip(runs.items(), (COLORS[-1], *COLORS), strict=False):
        (d1, d2, costs), title = np.array(visits).T, f"{name}: {len(visits)} solves"
        style = (
            {"marker": ".", "linewidth": 0.6}
            if name == ALONE
            else {"marker": "o", "markerfacecolor": "white"}
        )
        line = "none" if name == ALONE and not is_point else "-"
        path.plot(d1, d2 if is_point else 1 / costs, color=color, linestyle=line, **style)
        least = np.fmin.accumulate(costs)
        progress.plot(
            range(1, len(costs) + 1), least if is_point else 1 / least, color=color, label=title, **style
        )
    progress.set_xlabel("full solves")
    progress.legend()
    if is_point:
        path.set(xlabel="D1 (nm)", ylabel="D2 (nm)", title="Exceptional point")
        progress.set(ylabel=r"least $|\omega_1 - \omega_2|^2 / |\omega|^2$ so far", yscale="log")
    else:
        path.set(xlabel="D1 = D2 (nm)", ylabel="Q", title="Super-cavity mode", xlim=BOUNDS)
        progress.set_ylabel("highest Q so far")


def run(out: Path) -> None:
    start = find_modes(BELL, REQUEST)
    designs = {
        "exceptional point": [exceptional_point()],
        "super-cavity mode": [super_cavity("first-order"), super_cavity("morph")],
    }
    steps, totals = [], []
    with figure(out / "figS10.png", 2, 2) as (_, grid):
        for axes, (goal, each) in zip(grid, designs.items(), strict=True):
            runs = {ALONE: on_full_solves(each[0], start)}
            runs |= {f"loop on {design.method}": visited(design.run(start)) for design in each}
            draw(axes, runs, goal == "exceptional point")
            for name, visits in runs.items():
                columns = [dict(zip(("D1 (nm)", "D2 (nm)", "cost"), visit, strict=True)) for visit in visits]
                steps += [
                    {"goal": goal, "search": name, "solve": i} | x for i, x in enumerate(columns, start=1)
                ]
                best = min(columns, key=lambda x: x["cost"])
                totals.append({"goal": goal, "search": name, "full solves": len(visits)} | best)
    write_csv(out / "figS10.csv", steps)
    write_csv(out / "figS10-totals.csv", totals)
