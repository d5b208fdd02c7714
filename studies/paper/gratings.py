"""The convergence of the slit grating and the plasmonic crystal of Lalanne et al., JOSA A 36, 686 (2019)."""

import time
from pathlib import Path
from typing import Any

from geometry import Lattice, Rectangle
from qnm_fem import Material, Pole, Resonator, find_modes
from studies.plots.style import figure
from studies.runtime.atomic_files import write_csv

GOLD = Material(1.0, [Pole("1.26e16 rad/s", "1.41e14 rad/s")])
DRUDE = Material(1.0, [Pole("149.6 nm", "0.082877138 eV")])
CRYSTAL = Lattice(vectors=[[149.6, 0, 0], [0, 0, 149.6]])
CASES = {
    "slit grating": (Resonator(Rectangle((347.5, 130)), GOLD, lattice=Lattice(482.5)), [0.2]),
    "plasmonic crystal": (Resonator(Rectangle((37.4, 37.4)), DRUDE, lattice=CRYSTAL), [0.25, 0]),
}
REFERENCES = {
    "slit grating": 1.909422729 - 0.03253291147j,
    "plasmonic crystal": 1.915072818 - 0.001193494602j,
}
"""In eV, from NGSolve at orders 4 and 6, with Rayleigh's expansion as the grating's exact boundary."""
UNCERTAINTY = 1e-7
"""Of those, relative."""
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


def _row(name: str, tolerance: float) -> dict[str, Any]:
    (resonator, bloch), reference, start = CASES[name], REFERENCES[name], time.process_time()
    modes = find_modes(resonator, window=(1.8, 2.0), bloch=bloch, parity="Hy", min_q=10, tolerance=tolerance)
    mode = min(modes, key=lambda mode: abs(mode.energy_ev - reference))
    return {
        "case": name,
        "tolerance": tolerance,
        "Re energy (eV)": mode.energy_ev.real,
        "Im energy (eV)": mode.energy_ev.imag,
        "error": abs(mode.energy_ev / reference - 1),
        "estimate": mode.error_estimate,
        "unknowns": modes.unknowns,
        "CPU time (s)": time.process_time() - start,
    }


def run(out: Path) -> None:
    rows = [_row(name, tolerance) for name in CASES for tolerance in TOLERANCES]
    write_csv(out / "gratings.csv", rows)
    with figure(out / "gratings.png", 1, 2, panel=(4.0, 3.3), sharey=True) as (_, panels):
        for axes, name in zip(panels, CASES, strict=True):
            own = {key: [row[key] for row in rows if row["case"] == name] for key in rows[0]}
            axes.loglog(TOLERANCES, TOLERANCES, ":", color="0.5", label="asked for")
            axes.loglog(TOLERANCES, own["estimate"], "s-", label="estimated")
            axes.loglog(TOLERANCES, own["error"], "o-", label="against the reference")
            axes.axhspan(0, UNCERTAINTY, color="0.9", label="the reference's uncertainty")
            axes.set(title=name, xlabel="tolerance")
            axes.invert_xaxis()
        panels[0].set_ylabel("relative error of ω")
        panels[0].legend()
