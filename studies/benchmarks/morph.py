"""The cost of a morphing model of one parameter, and of each further shape, in full solves."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from geometry import Box, Cylinder, Spheroid
from pt_core import Morph
from qnm_fem import Request, Resonator, find_modes
from qnm_fem.materials.builtin import SILICON, SILVER
from studies.paper.dumbbell_model import BELL, D1, D2, REQUEST
from studies.runtime.atomic_files import write_csv

ROD, EGG = Resonator(Cylinder(200, 400), SILICON), Resonator(Spheroid(50, 50), SILVER)
CUBE = Resonator(Box((400, 400, 400), 160), SILICON)
CASES = {
    "silicon rod": (ROD, Request(window=(0.65, 0.8), m=1, min_q=5), ["body.radius"], 160, 240),
    "silicon rod, 5 modes": (ROD, Request(window=(0.65, 1.15), m=[0, 1], min_q=4), ["body.radius"], 160, 240),
    "silver spheroid": (EGG, Request(window=(3, 3.6), m=[0, 1], min_q=1.5), ["body.polar_radius"], 35, 75),
    "dumbbell on a mirror": (BELL, REQUEST, [D1, D2], 550, 700),
    "rounded cube, 3D": (CUBE, Request(window=(0.65, 0.8), min_q=5), ["body.rounding"], 160, 120),
}


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def run(out: Path) -> None:
    rows = []
    find_modes(*CASES["silicon rod"][:2])  # loads the libraries
    for name, (resonator, request, keys, first, last) in CASES.items():
        times = []
        for _ in range(3):
            modes, solve = _timed(find_modes, resonator, request)
            sweep = Morph(modes).sweep(dict.fromkeys(keys, value) for value in np.linspace(first, last, 101))
            _, build = _timed(next, sweep)
            rest, further = _timed(list, sweep)
            times.append((solve, build, further))
        solve, build, further = np.min(times, axis=0)
        rows.append(
            {"case": name, "modes": len(modes), "full solve (CPU s)": solve, "building (CPU s)": build}
            | {
                "each further shape (CPU ms)": 1e3 * further / len(rest),
                "building (full solves)": build / solve,
            }
            | {"shapes for one full solve": solve * len(rest) / further}
            | {"largest error estimate": max(mode.error_estimate for each in rest for mode in each)}
        )
    write_csv(out / "morph.csv", rows)
