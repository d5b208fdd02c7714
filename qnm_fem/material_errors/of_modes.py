"""What the fits to measured data add to the error of each mode, by first-order perturbation in ε."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.material_errors.overlaps import overlap
from qnm_fem.materials import tensors
from qnm_fem.materials.misfit import Misfit
from qnm_fem.materials.model import Material
from qnm_fem.modes.frame import upright_mode
from qnm_fem.modes.mode import Mode, ModeSet

Modes = TypeVar("Modes", bound=ModeSet)

# All are choices.
SAFETY = 1.5
"""It covers the second order, and continuations of the data other than those that are tried."""
LARGE, LARGE_FOR_Q = 0.02, 0.2
"""Relative errors of ω and of Q above which a mode gets a warning."""
_UNLIKE_THE_DATA = 0.5
"""A mode owes itself to a pole of the fit if the fitted ε there is off the data's by more than this share,
and if the material's dispersion holds more than this share of its norm."""


class Coupling(NamedTuple):
    """How strongly a mode feels one measured permittivity: δω = −ω · overlap · Δε."""

    material: Material
    misfit: Misfit
    overlap: complex

    def shifts(self, energy: complex) -> ComplexArray:
        """The values of δω that the data allow."""
        return -SAFETY * energy * self.overlap * self.misfit.around(energy, self.material.eps_law)

    def makes(self, energy: complex) -> bool:
        """Whether a mode at this energy exists only because the fit has a pole nearby."""
        law, misfit = self.material.eps_law, self.misfit
        fitted, measured = complex(misfit.along(law.tensor(energy))), misfit.continued_data(energy, law)
        is_unlike = abs(fitted - measured) > _UNLIKE_THE_DATA * max(abs(fitted), abs(measured))
        held = abs(self.overlap * energy * misfit.along(law.tensor_slope(energy)))
        return bool(is_unlike and held > _UNLIKE_THE_DATA and misfit.covers(energy.real))


def couplings(mode: Mode) -> list[Coupling]:
    found, mode = [], upright_mode(mode)
    for material in dict.fromkeys(x for x in mode.resonator.materials if x.misfit):
        products = overlap(mode, material)
        for misfit in material.misfit:
            found.append(
                Coupling(material, misfit, complex((products * tensors.as_array(misfit.axes)).sum()))
            )
    return found


def errors_of(energy: complex, parts: list[Coupling]) -> tuple[float, float]:
    """The relative errors of ω and of Q. The materials' shares add up, since they may have one sign."""
    shifts = [part.shifts(energy) for part in parts]
    of_frequency = sum(np.abs(each).max() for each in shifts) / abs(energy)
    if not energy.imag:
        return float(of_frequency), 0.0
    of_q = sum(np.abs(each.real / energy.real - each.imag / energy.imag).max() for each in shifts)
    return float(of_frequency), float(of_q)


def with_material_errors(modes: Modes, *, set_aside: bool = True) -> Modes:
    """The set with each mode's `material_error`, which its `q_error` then holds too. Call it once.

    With `set_aside`, the modes that only a pole of a fit makes move to `numerical`.
    """
    if not any(material.misfit for material in modes.resonator.materials):
        return modes
    kept, false, notes = [], [], []
    for mode in modes:
        parts = couplings(mode)
        error, of_q = errors_of(mode.energy_ev, parts)
        of_loss = (mode.error_estimate or 0) * abs(mode.energy_ev / (mode.energy_ev.imag or np.inf))
        of_solver = of_loss if mode.q_error is None else mode.q_error
        mode = replace(mode, material_error=error, q_error=of_solver + of_q)
        if any(part.makes(mode.energy_ev) for part in parts):
            false.append(replace(mode, kind="undecided"))
            if set_aside:
                continue
        kept.append(mode)
        if error > LARGE or (of_q > LARGE_FOR_Q and not mode.q_at_least):
            notes.append((of_q + error * LARGE_FOR_Q / LARGE, mode, of_q))
    warnings = list(modes.warnings)
    if notes:
        _, worst, of_q = max(notes, key=lambda note: note[0])
        warnings.append(
            f"The measured data and their fit leave the mode at {worst.energy_ev.real:.4g} eV uncertain by "
            f"{100 * worst.material_error:.2g}%, and its Q by {of_q:.0%}. No mesh lowers that."
        )
    if false:
        low, high = (pick(mode.energy_ev.real for mode in false) for pick in (min, max))
        warnings.append(
            f"{len(false)} eigenvalues from {low:.3g} to {high:.3g} eV gather at a pole of the fit, "
            "where the measured data do not fix ε. "
            + ("They are listed with the numerical modes." if set_aside else "Do not take them for modes.")
        )
    numerical = (*modes.numerical, *false) if set_aside else modes.numerical
    return replace(modes, modes=tuple(kept), numerical=numerical, warnings=tuple(warnings))
