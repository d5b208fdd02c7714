"""The errors of first order, second order and morph side by side, against full solves."""

from pathlib import Path
from typing import Any

from geometry import Cone, Cylinder, Sphere, Spheroid
from pt_core import FirstOrder, FullWave, Morph, SecondOrder, follow
from qnm_fem import ModeSet, Request, Resonator, find_modes
from qnm_fem.materials.builtin import SILICON, SILVER
from studies.paper.comparison import route_of
from studies.paper.gap_plasmons import dimer
from studies.runtime.atomic_files import write_csv

CASES: list[tuple[Resonator, Request, dict[str, Any]]] = [
    (
        Resonator(Cylinder(200, 400), SILICON),
        Request(window=(0.7, 0.8), m=1, min_q=5),
        {f"silicon rod, radius 200 to {r} nm": Cylinder(r, 400) for r in (202, 260)}
        | {"silicon rod to a cone, top radius 200 to 120 nm": Cone(200, 120, 400)},
    ),
    (
        Resonator(Sphere(50), SILVER),
        Request(window=(3, 3.6), m=0, min_q=1.5),
        {f"silver sphere, polar radius 50 to {b} nm": Spheroid(50, b) for b in (55, 75, 35)},
    ),
    (dimer(4), Request(window=(2.1, 2.35), m=0, min_q=4), {"gold dimer, gap 4 to 2 nm": dimer(2)}),
]


def continued(base: ModeSet, modes: ModeSet) -> Any:
    """The mode that continues the first of `base`."""
    return modes[follow(base, [modes], [[1.0]])[0].index(0)]


def run(out: Path) -> None:
    rows = []
    for resonator, request, targets in CASES:
        modes = find_modes(resonator, request)
        reference = FullWave(fine := find_modes(resonator, request, tolerance=1e-6))
        sweeps = {kind.name: kind(modes).sweep(targets.values()) for kind in (FirstOrder, SecondOrder, Morph)}
        for name, target in targets.items():
            exact = continued(fine, reference.modes_of(target)).energy_ev
            shift = abs(exact - fine[0].energy_ev)
            row = {"change": name, "shift over |ω|": shift / abs(exact)}
            for method, sweep in sweeps.items():
                mode = continued(modes, predicted := next(sweep))
                row[f"{method}, error over shift"] = abs(mode.energy_ev - exact) / shift
                if method == SecondOrder.name:
                    row[f"{method}, route"] = route_of(predicted)
            rows.append(row | {"morph, estimate over shift": mode.error_estimate * abs(exact) / shift})
    write_csv(out / "methods.csv", rows)
