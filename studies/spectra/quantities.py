"""What the tables and the figures of a spectrum both show."""

from collections.abc import Sequence

import numpy as np

from geometry.arrays import RealArray
from pt_core.response.deformed_spectra import DeformedSpectrum
from pt_core.response.modal_spectrum import same_resonance
from pt_core.response.morphed_spectra import MorphedSpectrum
from qnm_fem import units
from qnm_fem.driven.spectrum import Spectrum
from qnm_fem.modes.mode import Mode
from qnm_fem.problem.resonator import Resonator

AnySpectrum = Spectrum | DeformedSpectrum | MorphedSpectrum
QUANTITIES = ("extinction", "scattering", "absorption")
POWERS = ("reflectance", "transmittance", "absorptance")
"""Their counterparts in a lattice."""
WORTH_SHOWING = 0.01
"""A mode's share of the peak. A choice: a smaller one is lost in the width of a plotted line."""


def area_unit(resonator: Resonator, power: str = "2") -> str:
    """That of a reported cross-section. A wire's is per unit of its length, and so is a width."""
    return "nm" if resonator.scene.is_planar else f"nm{power}"


def square_nm(resonator: Resonator) -> float:
    """From the resonator's own unit to `area_unit`."""
    return (units.METRES[resonator.length_unit] / units.METRES["nm"]) ** (
        1 if resonator.scene.is_planar else 2
    )


def areas(spectrum: AnySpectrum) -> dict[str, RealArray | None]:
    values = {name: getattr(spectrum, name) for name in QUANTITIES}
    return {name: None if x is None else x * square_nm(spectrum.resonator) for name, x in values.items()}


def main_modes(shares: RealArray, total: RealArray) -> list[int]:
    """The modes whose share shows in a spectrum, the largest first."""
    peaks = np.abs(shares).max(axis=0)
    return [int(i) for i in np.argsort(-peaks) if peaks[i] > WORTH_SHOWING * np.abs(total).max()]


def numbers_beside(modes: Sequence[Mode], listed: Sequence[Mode]) -> list[int]:
    """Each mode's number in another list. Those that it lacks count on from there."""
    free, numbers, further = dict(enumerate(listed)), [], len(listed)
    for mode in modes:
        alike = [i for i, other in free.items() if same_resonance(mode, other)]
        if alike:
            numbers.append(min(alike, key=lambda i: abs(free[i].energy_ev - mode.energy_ev)))
            del free[numbers[-1]]
        else:
            numbers.append(further)
            further += 1
    return numbers
