"""The CPU time of a 400-point spectrum from modes, finding them included, and of 400 direct solves.

Then that of one more shape by morph, against a fresh spectrum from modes.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from geometry import Cylinder, Sphere
from geometry.arrays import RealArray
from pt_core import ModalSpectrum, MorphedSpectra, modal_spectrum
from qnm_fem import SILICON, SILVER, Background, Material, Resonator, direct_spectrum, find_modes
from qnm_fem.driven.direct import solve_each
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.solvers.select import open_backend
from studies.runtime.atomic_files import write_csv

T = TypeVar("T")
_ON_GLASS = Background(substrate=Material(n=1.45))
_SHAPES = 21
CASES = {
    "silicon sphere": (Resonator(Sphere(200), SILICON), (0.6, 1.3)),
    "silver sphere": (Resonator(Sphere(50), SILVER), (2.3, 5.0)),
    "silicon rod on glass": (
        Resonator(Cylinder(200, 400, center=(0, 0, 200)), SILICON, background=_ON_GLASS),
        (0.6, 1.1),
    ),
}


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _from_modes(resonator: Resonator, energies: RealArray) -> ModalSpectrum:
    spectrum = modal_spectrum(resonator, energies)
    assert spectrum.shares.size, "the modes and their shares belong to the time"
    return spectrum


def _on_its_last_level(spectrum: ModalSpectrum) -> RealArray:
    """Direct solves in the very spaces of a spectrum: as accurate, with no mesh to make and no estimate."""
    resonator, light, backend, total = spectrum.resonator, spectrum.light, open_backend(), 0
    with one_blas_thread():
        for space in (each.solutions[-1].space for each in spectrum.refinement.classes):
            operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, backend.ranks)
            total += solve_each(operator, backend, light.drive(space), light.energies, np.abs).values[0]
    backend.close()
    return np.asarray(total)


def _measure(name: str, resonator: Resonator, window: tuple[float, float]) -> dict[str, object]:
    energies = np.linspace(*window, 400)
    _from_modes(resonator, energies[::40])  # Imports are no part of either time.
    modal, quick = _timed(lambda: _from_modes(resonator, energies))
    _, search = _timed(lambda: find_modes(resonator, window=window, m=1, tolerance=1e-3))
    direct, slow = _timed(lambda: direct_spectrum(resonator, energies, tolerance=1e-2))
    bare, one_level = _timed(lambda: _on_its_last_level(modal))
    return {
        "case": name,
        "modes (s)": quick,
        "modes found": len(modal.modes),
        "its error estimate": modal.error_estimate,
        "direct (s)": slow,
        "its error estimate, direct": direct.error_estimate,
        "speed-up": slow / quick,
        "direct, last level only (s)": one_level,
        "difference from these (of the peak)": np.abs(bare - modal.extinction).max() / bare.max(),
        "speed-up over these": one_level / quick,
        "a separate find_modes (s)": search,
        "speed-up with that too": slow / (quick + search),
    }


def _by_morph(name: str, resonator: Resonator, window: tuple[float, float]) -> dict[str, object]:
    """The radius changes by up to a tenth. The shapes that are timed lie off those that build the model."""
    energies, radius = np.linspace(*window, 400), resonator.parameter("body.radius")
    morph = MorphedSpectra(resonator, energies)
    _, build = _timed(lambda: morph.cover({"body.radius": radius * x} for x in (0.9, 1.1)))
    targets = [{"body.radius": radius * x} for x in np.linspace(0.91, 1.09, _SHAPES)]
    spectra, quick = _timed(lambda: [morph.spectrum_of(target) for target in targets])
    checked = spectra[:: _SHAPES // 2]
    _, slow = _timed(lambda: [modal_spectrum(x.resonator, energies) for x in checked])
    exact = [modal_spectrum(x.resonator, energies, tolerance=1e-4).extinction for x in checked]
    each, fresh = quick / len(spectra), slow / len(checked)
    return {
        "case": name,
        "building the model (s)": build,
        "one more shape (s)": each,
        "a fresh modal_spectrum (s)": fresh,
        "speed-up": fresh / each,
        "shapes from which it pays": build / (fresh - each),
        "largest error estimate": max(x.error_estimate for x in spectra),
        "largest error (of the peak)": max(
            np.abs(x.extinction - y).max() / y.max() for x, y in zip(checked, exact, strict=True)
        ),
    }


def run(out: Path) -> None:
    write_csv(out / "spectrum.csv", [_measure(name, *case) for name, case in CASES.items()])
    write_csv(out / "spectrum-morph.csv", [_by_morph(name, *case) for name, case in CASES.items()])
