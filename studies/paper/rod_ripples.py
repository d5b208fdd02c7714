"""Fig. S4: a silicon rod with the radius a + b cos mφ, against 3D solves.

The second-order surface terms diverge where h meets a sharp edge, so the rod's edges are rounded by 40 nm.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from geometry import Cylinder, Displaced
from geometry.arrays import RealArray
from pt_core import FirstOrder, FullWave, Morph, SecondOrder
from qnm_fem import Mode, ModeSet, Resonator, find_modes
from qnm_fem.materials.builtin import SILICON
from studies.paper.comparison import BROADENING, SHIFT, draw_spectrum, panels, save, swept
from studies.plots.style import figure
from studies.runtime.atomic_files import write_csv

RADIUS, RATIO = 200.0, "b/a"
ROD = Cylinder(RADIUS, 400, rounding=40)


def ripple(m: int, points: RealArray, normals: RealArray, b: float = 1.0) -> RealArray:
    return b * np.cos(m * np.arctan2(points[:, 1], points[:, 0])) * np.hypot(normals[:, 0], normals[:, 1])


def shift(m: int, ratio: float) -> Callable[[RealArray, RealArray], RealArray]:
    return partial(ripple, m, b=ratio * RADIUS)


def rippled(h: Callable[[RealArray, RealArray], RealArray], ratio: float) -> Displaced:
    return Displaced(ROD, h, ratio * RADIUS)


def name(m: int, mode: Mode) -> str:
    return f"cos {m}φ"


def dipole(shape: Cylinder, tolerance: float = 1e-4) -> ModeSet:
    return find_modes(
        Resonator(shape, SILICON), window=("0.72 eV", "0.76 eV"), m=1, min_q=5, tolerance=tolerance
    )


def run(out: Path) -> None:
    rows = []
    for rounding in (40, 20, 10, 5, 2):
        modes = dipole(Cylinder(RADIUS, 400, rounding))
        bend = (SecondOrder(modes).modes_of(shift(3, 0.01))[0].energy_ev - modes[0].energy_ev) / 0.01**2
        rows.append(
            {"rounding (nm)": rounding, "Re Δω/(b/a)² (eV)": bend.real, "Im Δω/(b/a)² (eV)": bend.imag}
        )
    write_csv(out / "rounding.csv", rows)

    modes = dipole(ROD, 3e-4)
    lines = np.linspace(0, 0.15, 16)
    rows = []
    # The two dipoles stay degenerate under these ripples, so the 3D solves need the class of only one.
    full = FullWave(replace(modes, request=replace(modes.request, parity="y+ z-")))
    for m in (3, 4, 5):
        for theory in FirstOrder(modes), SecondOrder(modes):
            rows += swept(theory, RATIO, lines, partial(shift, m), partial(name, m))
        # Deeper troughs squeeze the rounded edges more than one mesh of morph can follow.
        for method, values in (Morph(modes), lines[:10:3]), (full, [0.09, 0.15]):
            rows += swept(method, RATIO, values, partial(rippled, partial(ripple, m)), partial(name, m))
    save(out / "figS4c.csv", rows, RATIO)

    with figure(out / "figS4.png", 2, 2) as (_, axes):
        wide = find_modes(modes.resonator, window=("0.6 eV", "1.5 eV"), m=range(6), min_q=3, tolerance=1e-3)
        write_csv(out / "figS4a.csv", draw_spectrum(axes[0, 0], wide, modes, "Modes of the rod, m = 0 to 5"))
        phi = np.linspace(0, 2 * np.pi, 361)
        for m in (3, 4, 5):
            radius = RADIUS * (1 + 0.15 * np.cos(m * phi))
            axes[0, 1].plot(radius * np.cos(phi), radius * np.sin(phi))
        axes[0, 1].set(aspect="equal", xlabel="x (nm)", ylabel="y (nm)", title="Cross-sections at b/a = 0.15")
        panels(axes[1], rows, RATIO, "", (SHIFT, BROADENING))
