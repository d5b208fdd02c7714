"""Fig. S3: a silicon sphere that becomes a spheroid or a rounded cube."""

from pathlib import Path

from geometry import Sphere
from pt_core import FirstOrder, FullWave
from qnm_fem import Resonator, sphere_modes
from qnm_fem.materials.builtin import SILICON
from studies.paper.comparison import draw_spectrum, panels, save, shift_of
from studies.paper.deformed_spheres import RATIO, Deformed
from studies.plots.style import FULL_WAVE, figure
from studies.runtime.atomic_files import write_csv


def run(out: Path) -> None:
    bead = Resonator(Sphere(200), SILICON)
    # The paper speaks of 9 modes, but its three multiplets hold 3 + 3 + 5.
    basis = sphere_modes(bead, window=("0.7 eV", "1.3 eV"), m=[0, 1, 2], min_q=3)
    sphere, steps = Deformed(basis), [1.005, 1.01, 1.02, 1.03, 1.04]
    theory, full = (
        sphere.spheroid_rows(x, steps) for x in (FirstOrder(basis), FullWave(sphere.dipoles(1e-7)))
    )
    slopes = [
        {RATIO: a[RATIO], "mode": a["mode"], "relative difference": abs(shift_of(a) / shift_of(b) - 1)}
        for a, b in zip(theory, full, strict=True)
    ]
    write_csv(out / "figS3e.csv", slopes)

    with figure(out / "figS3.png", 2, 3, panel=(4.0, 3.3)) as (_, axes):
        wide = sphere_modes(bead, window=("0.7 eV", "1.7 eV"), m=range(6), min_q=3)
        write_csv(
            out / "figS3a.csv",
            draw_spectrum(axes[0, 0], wide, basis, "Modes of the sphere", "the 11 of the basis"),
        )
        for column, name, rows in (1, "spheroids", sphere.spheroids()), (2, "cuboids", sphere.cuboids()):
            panels(axes[:, column], rows, RATIO, f"Magnetic dipole of silicon {name}")
            save(out / f"figS3-{name}.csv", rows, RATIO)
        for name in sorted({row["mode"] for row in slopes}):
            own = [(row[RATIO] - 1, row["relative difference"]) for row in slopes if row["mode"] == name]
            axes[1, 0].plot(*zip(*own, strict=True), label=name, **FULL_WAVE)
        axes[1, 0].set(
            xlabel="step b/a − 1", ylabel="|slope of Eq. (2) / full-wave − 1|", xlim=(0, None), ylim=(0, None)
        )
        axes[1, 0].tick_params(axis="x", pad=7)
        axes[1, 0].legend()
