"""A metasurface's reflectance at 400 wavelengths, beside a Fourier modal code: CPU time against error."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from geometry import Cylinder, Lattice
from qnm_fem import Background, Material, PlaneWave, Resonator, lattice_spectrum
from studies.benchmarks.peer import fourier_modal
from studies.benchmarks.peer.problem import Disks
from studies.runtime.atomic_files import write_csv

Row = dict[str, Any]
DISKS = Disks(period=670, radius=240, height=220, disk_index=3.48, substrate_index=1.45)
WAVELENGTHS, SAMPLE = np.arange(1100.0, 1500.0), slice(10, None, 50)
"""In nm. Errors are taken on the sample, and the peer's time is that of the sample, scaled to all."""
REFERENCE = 0.41001, 0.47671, 0.00846, 0.40488, 0.14001, 0.05282, 0.04056, 0.04518
"""NGSolve's, from `peer.ngsolve_lattices.reflectances` with order 4 and a rim of 0.08."""
UNCERTAINTY = 2e-3
"""A rim of 0.2 changes them by up to 1.5e-3, and order 5 those at 1160 and 1210 nm by less."""
TOLERANCES = (0.1, 0.01)
PEER_SETTINGS = ((3, 96), (4, 128), (5, 128), (6, 192))
"""Its orders and pixels. Order 7, and 256 pixels at order 5, cost more and were no better."""


def _ours(tolerance: float) -> Sequence[float]:
    disk = Cylinder(DISKS.radius, DISKS.height, center=(0, 0, DISKS.height / 2))
    glass, lattice = Background(substrate=Material(n=DISKS.substrate_index)), Lattice([DISKS.period] * 2)
    resonator = Resonator(disk, Material(n=DISKS.disk_index), background=glass, lattice=lattice)
    frequencies, light = [f"{x} nm" for x in WAVELENGTHS], PlaneWave((0, 0, -1), (1, 0, 0))
    return lattice_spectrum(resonator, frequencies, light, tolerance=tolerance).reflectance[SAMPLE].tolist()


def _measure(solver: str, setting: str, work: Callable[[], Sequence[float]], scale: float = 1) -> Row:
    start = time.process_time()
    error = float(np.abs(np.subtract(work(), REFERENCE)).max())
    seconds = scale * (time.process_time() - start)
    return {"solver": solver, "setting": setting, "error of R": error, "CPU time (s)": seconds}


def _with_ratio(row: Row, peer: list[Row]) -> Row:
    """Beside the peer's quickest run that is as accurate, or else its most accurate one."""
    error = max(row["error of R"], UNCERTAINTY, min(x["error of R"] for x in peer))
    seconds = min(x["CPU time (s)"] for x in peer if x["error of R"] <= error)
    return row | {"the peer's time over ours": seconds / row["CPU time (s)"]}


def run(out: Path) -> None:
    theirs = partial(fourier_modal.reflectances, DISKS, WAVELENGTHS[SAMPLE].tolist())
    scale = len(WAVELENGTHS) / len(REFERENCE)
    # Imports are no part of either time.
    _ours(TOLERANCES[0])
    theirs(1, 16)
    with threadpool_limits(1):
        peer = [
            _measure("Ikarus", f"orders {n}, pixels {pixels}", partial(theirs, n, pixels), scale)
            for n, pixels in PEER_SETTINGS
        ]
        ours = [_measure("qnm-fem", f"tolerance {x:g}", partial(_ours, x)) for x in TOLERANCES]
    rows = [_with_ratio(row, peer) for row in ours]
    write_csv(out / "metasurface.csv", [*rows, *(dict.fromkeys(rows[0]) | row for row in peer)])
