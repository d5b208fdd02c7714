"""Figs. 3a, 3b and S1: a silver sphere that becomes a spheroid or a rounded cube."""

from pathlib import Path

import numpy as np

from geometry import Sphere
from pt_core import method_named
from qnm_fem import Resonator, sphere_modes
from qnm_fem.materials.builtin import SILVER
from studies.paper.comparison import draw_spectrum, panels, save
from studies.paper.deformed_spheres import RATIO, Deformed
from studies.plots.style import figure
from studies.runtime.atomic_files import write_csv


def run(out: Path) -> None:
    basis = sphere_modes(Resonator(Sphere(50), SILVER), window=("3 eV", "5.55 eV"), m=[0, 1, 2, 3], min_q=1.5)
    theta = np.linspace(0, np.pi, 181)
    outward = np.stack([np.sin(theta), 0 * theta, np.cos(theta)], axis=1)
    with figure(out / "fig3a.png", 1, 2) as (_, axes):
        write_csv(out / "fig3a.csv", draw_spectrum(axes[0], basis, basis[:1], "The 15 modes of the basis"))
        for mode in (mode for mode in basis if mode.m == 0):
            normal = (mode.electric(50.0001 * outward) * outward).sum(axis=1)
            axes[1].plot(np.degrees(theta), 1e3 * np.abs(normal), label=mode.label)
        axes[1].set(
            xlabel="θ (degrees)", ylabel=r"|D⊥| ($10^{-3}$ nm$^{-3/2}$)", title="On the surface, m = 0"
        )
        axes[1].legend()

    sphere = Deformed(basis)
    spheroids, cuboids = sphere.spheroids(), sphere.cuboids()
    with figure(out / "fig3b.png", 2, 2, sharex="col") as (_, axes):
        for column, rows, name in zip(axes.T, (spheroids, cuboids), ("spheroids", "cuboids"), strict=True):
            panels(column, rows, RATIO, f"Silver {name}")
            save(out / f"fig3b-{name}.csv", rows, RATIO)

    rows = [row for row in spheroids if row["method"] != "morph"]
    for name in ("resonant-state", "normal-mode"):
        rows += sphere.spheroid_rows(method_named(name)(basis), np.linspace(0.8, 1.3, 51))
    rows = [row for row in rows if 0.8 <= row[RATIO] <= 1.3]
    with figure(out / "figS1.png", 2, 2, sharex=True) as (_, axes):
        for column, name in zip(axes.T, sorted({row["mode"] for row in rows}), strict=True):
            panels(column, [row for row in rows if row["mode"] == name], RATIO, f"Silver spheroids, {name}")
            column[0].set_ylim(2.6, 4.4)
            column[1].set_ylim(0.9, 2.2)
    save(out / "figS1.csv", rows, RATIO)
