"""How many poles a fit gets. Each adds unknowns and a cluster of eigenvalues, so it must earn its place."""

import math
from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.materials.measured.data import OpticalData
from qnm_fem.materials.measured.pole_search import PoleSearch, Samples, is_clear
from qnm_fem.materials.model import Material

POOR = 0.05
GOOD = 0.01
AMPLE = 0.001

_MOST_SAMPLES = 160


@dataclass(frozen=True)
class Candidate:
    """`error` is the largest |Δε| / |ε| at the data's points; `stray` is what shows only between them."""

    material: Material
    error: float
    stray: float
    clear: bool

    @property
    def worst(self) -> float:
        return max(self.error, self.stray)


def magnitude(eps: ComplexArray) -> RealArray:
    """What errors are relative to: |ε|, kept from zero where a lossless ε changes sign."""
    return np.maximum(np.abs(eps), 0.01)


def best_model(
    data: OpticalData, low: float, high: float, tolerance: float | None, max_poles: int
) -> Candidate:
    """The model of the data from `low` to `high` with as few poles as will do."""
    samples = _samples(data, low, high)
    # Fewer parameters than numbers, and clearly fewer unless the fit would be poor: else it follows noise.
    numbers, each = (2 * len(samples.energy), 3) if samples.eps.imag.any() else (len(samples.energy), 2)
    determined = max((numbers - 1) // each, 1)
    modest = max((0.75 * numbers - 1) // each, 1)
    searches = [PoleSearch(samples, clear=clear).models() for clear in (True, False)]
    found: list[Candidate] = []
    for poles in range(min(max_poles, determined) + 1):
        for search in searches:
            found.append(_judged(Material(*next(search)), data, low, high))
            best = min(found, key=lambda candidate: _cost(candidate, tolerance))
            if best.clear and best.worst <= (tolerance or AMPLE):
                return best
        enough = min(modest, len(best.material.poles) + (1 if tolerance else 2))
        if best.worst <= (tolerance or POOR) and poles >= enough:
            break
    return best


def _cost(candidate: Candidate, tolerance: float | None) -> tuple[bool, float]:
    """In poles. A pole among the modes counts extra."""
    error = max(candidate.worst, 1e-15)
    poles = len(candidate.material.poles) + (0 if candidate.clear else 1.5)
    if error > (tolerance or POOR):
        return True, math.log(error, 1.05) + poles
    if tolerance:
        return False, poles + 0.1 * error / tolerance
    # A pole must divide the error by 1.4, or by 2 once the fit is good. Past ample it earns nothing.
    return False, poles + math.log(max(error, AMPLE) / GOOD, 1.4 if error > GOOD else 2)


def _samples(data: OpticalData, low: float, high: float) -> Samples:
    """The points in the range, and the next one past each end, which holds the fit up to that end."""
    energy = data.energy_ev
    energy = energy[max(np.searchsorted(energy, low, "right") - 1, 0) : np.searchsorted(energy, high) + 1]
    share = np.ones(len(energy))
    share[0] = min(1, (energy[1] - low) / (energy[1] - energy[0])) ** 2
    share[-1] = min(1, (high - energy[-2]) / (energy[-1] - energy[-2])) ** 2
    energy, share = energy[share > 0.01], share[share > 0.01]
    eps = data.permittivity(energy)
    size = magnitude(eps)
    if len(energy) > _MOST_SAMPLES:
        # Half are spread evenly, and half go where ε changes, so that narrow lines are kept.
        steps = np.diff(np.log(energy)), np.abs(np.diff(eps)) / np.maximum(size[1:], size[:-1]) + 1e-12
        length = np.append(0, np.cumsum(sum(step / step.sum() for step in steps)))
        keep = np.unique(np.searchsorted(length, np.linspace(0, length[-1], _MOST_SAMPLES)))
        energy, eps, size, share = energy[keep], eps[keep], size[keep], share[keep]
    # A small loss sets Q, and hardly shows in |ε|: it counts up to twice.
    emphasis = 0.1 / np.clip(eps.imag / size, 0.05, 0.1)
    return Samples(energy, eps, share / size, emphasis * share / size)


def _judged(material: Material, data: OpticalData, low: float, high: float) -> Candidate:
    def errors(energy: RealArray) -> RealArray:
        eps = data.permittivity(energy)
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(material.permittivity(energy) - eps) / magnitude(eps), nan=1e99)

    points = data.energy_ev
    own = points[(low <= points) & (points <= high)]
    # A narrow pole could hide between two points, and past the last point nothing holds the fit.
    resonances = [pole.resonance for pole in material.poles if low < pole.resonance < high]
    between = np.concatenate([(own[1:] + own[:-1]) / 2, [low, high], resonances])
    # There the data are known no better than two interpolations agree, in that gap or the next.
    gap = np.clip(np.searchsorted(points, between) - 1, 0, len(points) - 2)
    middles = (points[1:] + points[:-1]) / 2
    smooth = data.permittivity(middles)
    doubt = np.nan_to_num(np.abs(smooth - data.permittivity(middles, linear=True)) / magnitude(smooth))
    doubt = doubt.take(np.add.outer(gap, [-1, 0, 1]), mode="clip").max(axis=1)
    stray = float(np.max(errors(between) - 2 * doubt))
    clear = all(is_clear(pole, low, high) for pole in material.poles)
    return Candidate(material, float(errors(own).max()), stray, clear)
