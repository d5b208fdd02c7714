"""Fig. S5: a gold dimer, and a gold disk on a mirror, as the gap closes from 8 nm."""

from pathlib import Path

import numpy as np

from geometry import Cylinder, Sphere
from pt_core import FirstOrder, FullWave, Morph, SecondOrder
from qnm_fem import Background, Body, Layer, Material, Resonator, find_modes
from qnm_fem.materials.builtin import GOLD
from studies.output.field_slices import Slice
from studies.paper.comparison import draw_spectrum, panels, save, swept
from studies.plots.fields import draw_map
from studies.plots.style import figure
from studies.runtime.atomic_files import write_csv

GAP = "gap (nm)"


def dimer(gap: float) -> Resonator:
    heights = {"top": 30 + gap / 2, "bottom": -30 - gap / 2}
    return Resonator({name: Body(Sphere(30, center=(0, 0, z)), GOLD) for name, z in heights.items()})


def disk(gap: float) -> Resonator:
    """The mirror moves and the disk stays, so h is zero on the disk's sharp edges."""
    mirror = Background(layers=[Layer(Material(2.25, name="silica"), gap)], substrate=GOLD)
    return Resonator(Cylinder(30, 60, center=(0, 0, 30)), GOLD, background=mirror)


def run(out: Path) -> None:
    # Each wide window ends before the plasmons of high order, which pile up.
    cases = (dimer, (2.2, 2.4), (1.5, 2.5), 0), (disk, (1.6, 1.95), (1.2, 2.32), 1)
    lines, points = np.linspace(4, 8, 17), np.arange(4, 9)
    with (
        figure(out / "figS5ab.png", 2, 2) as (fig, above),
        figure(out / "figS5cd.png", 2, 2, sharex=True) as (_, below),
    ):
        for index, (structure, window, wide, m) in enumerate(cases):
            modes, name = find_modes(structure(8), window=window, m=m, min_q=6), structure.__name__
            cut = Slice(modes.resonator, pixels=200)
            image = draw_map(above[0, index], cut, 1e3 * cut.values(modes[0]))
            fig.colorbar(image, label=r"$|E|$ ($10^{-3}$ nm$^{-3/2}$)", extend="max")
            above[0, index].set_title(f"|E| of the {name}'s dipole")
            others = find_modes(modes.resonator, window=wide, m=m, min_q=3, tolerance=1e-3)
            write_csv(
                out / f"figS5-{name}-modes.csv", draw_spectrum(above[1, index], others, modes, f"m = {m}")
            )

            rows = []
            for kind, values in (FirstOrder, lines), (SecondOrder, lines), (Morph, lines), (FullWave, points):
                rows += swept(kind(modes), GAP, values, structure, lambda mode: "dipole", rest=8)
            panels(below[:, index], rows, GAP, f"Gold {name}")
            save(out / f"figS5-{name}.csv", rows, GAP)
