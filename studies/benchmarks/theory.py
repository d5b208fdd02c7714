"""The time for a new shape, once the surface samples of 30 modes (15 and their twins) are in hand."""

import time
from pathlib import Path

import numpy as np

from geometry import Box, Sphere, Spheroid
from pt_core import FirstOrder, SecondOrder
from qnm_fem import Request, Resonator, find_modes, sphere_modes
from qnm_fem.materials.builtin import SILVER
from studies.runtime.atomic_files import write_csv


def run(out: Path) -> None:
    bead = Resonator(Sphere(50), SILVER)
    request = Request(window=("3 eV", "5.55 eV"), m=[0, 1, 2, 3], min_q=1.5)
    spheroids = [Spheroid(50, b) for b in np.linspace(51, 60, 31)]
    cuboids = [Box((100,) * 3, b) for b in np.linspace(49, 40, 31)]
    rows = []
    for modes in sphere_modes(bead, request), find_modes(bead, request):
        for kind, shapes in (FirstOrder, spheroids), (FirstOrder, cuboids), (SecondOrder, spheroids):
            theory, times = kind(modes), []
            for shape in shapes:
                start = time.perf_counter()
                theory.modes_of(shape)
                times.append(1e3 * (time.perf_counter() - start))
            rows.append(
                {"modes": modes.model, "method": theory.name, "shapes": type(shapes[0]).__name__}
                | {"first shape (ms)": times[0], "each further shape, median (ms)": np.median(times[1:])}
            )
    write_csv(out / "theory.csv", rows)
