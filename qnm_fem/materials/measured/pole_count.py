"""How many poles a fit gets. Each adds unknowns and a cluster of eigenvalues, so it must earn its place."""

import math
from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.materials.measured.data import OpticalData
from qnm_fem.materials.measured.pole_search import PoleSearch, Samples, is_clear
from qnm_fem.materials.model import Material

# All numbers here are choices of how to trade accuracy against poles. None follows from a theory.
POOR = 0.05
"""The largest relative error of ε that is accepted by default."""
GOOD = 0.01
"""Above it the user is warned."""
AMPLE = 0.001
"""Below it a further pole earns nothing, since measured data are seldom better."""

# The factor by which one more pole must divide the error, in a poor, a fair and a good fit.
_GAIN_IF_POOR, _GAIN_IF_FAIR, _GAIN_IF_GOOD = 1.05, 1.4, 2
_COST_AMONG_MODES = 1.5
"""In poles, for a resonance in the range: more than one pole that keeps clear, and less than two."""
_TIE_BREAK = 0.1
"""In poles. Within a given tolerance, the error only decides between models with equally many."""
_MODEST_SHARE = 0.75
"""Parameters for each number of the data. With more, a fit follows the noise."""
_LEAST_MAGNITUDE = 0.01
"""Errors are relative to |ε|, but to no less than this."""
_MOST_SAMPLES = 160
"""It bounds the time of the search. The result is judged at all points."""
_LEAST_SHARE = 0.01
"""A point past the end of the range is dropped if its weight is smaller."""
_SMALL_LOSS = 0.1
"""Im ε / |ε| below which the loss gains weight, up to twice at half of this."""
_DOUBT_FACTOR = 2
"""Between points, an error counts only beyond this many times the gap between two interpolations."""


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
    return np.maximum(np.abs(eps), _LEAST_MAGNITUDE)


def best_model(
    data: OpticalData, low: float, high: float, tolerance: float | None, max_poles: int
) -> Candidate:
    """The model of the data from `low` to `high` with as few poles as will do."""
    samples = _samples(data, low, high)
    # Fewer parameters than numbers, and clearly fewer unless the fit would be poor: else it follows noise.
    lossy = samples.eps.imag.any()
    numbers = len(samples.energy) * (2 if lossy else 1)
    per_pole = 3 if lossy else 2
    determined = max((numbers - 1) // per_pole, 1)
    modest = max((_MODEST_SHARE * numbers - 1) // per_pole, 1)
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
    poles = len(candidate.material.poles) + (0 if candidate.clear else _COST_AMONG_MODES)
    if error > (tolerance or POOR):
        return True, math.log(error, _GAIN_IF_POOR) + poles
    if tolerance:
        return False, poles + _TIE_BREAK * error / tolerance
    gain = _GAIN_IF_FAIR if error > GOOD else _GAIN_IF_GOOD
    return False, poles + math.log(max(error, AMPLE) / GOOD, gain)


def _samples(data: OpticalData, low: float, high: float) -> Samples:
    """The points in the range, and the next one past each end, which holds the fit up to that end."""
    energy = data.energy_ev
    first = max(np.searchsorted(energy, low, "right") - 1, 0)
    last = np.searchsorted(energy, high)
    energy = energy[first : last + 1]
    share = np.ones(len(energy))
    share[0] = min(1, (energy[1] - low) / (energy[1] - energy[0])) ** 2
    share[-1] = min(1, (high - energy[-2]) / (energy[-1] - energy[-2])) ** 2
    counts = share > _LEAST_SHARE
    energy, share = energy[counts], share[counts]
    eps = data.permittivity(energy)
    size = magnitude(eps)
    if len(energy) > _MOST_SAMPLES:
        # Half are spread evenly, and half go where ε changes, so that narrow lines are kept.
        spacing = np.diff(np.log(energy))
        change = np.abs(np.diff(eps)) / np.maximum(size[1:], size[:-1]) + 1e-12  # never all zero
        length = np.append(0, np.cumsum(spacing / spacing.sum() + change / change.sum()))
        keep = np.unique(np.searchsorted(length, np.linspace(0, length[-1], _MOST_SAMPLES)))
        energy, eps, size, share = energy[keep], eps[keep], size[keep], share[keep]
    # A small loss sets Q, and hardly shows in |ε|: it counts up to twice.
    emphasis = _SMALL_LOSS / np.clip(eps.imag / size, _SMALL_LOSS / 2, _SMALL_LOSS)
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
    stray = float(np.max(errors(between) - _DOUBT_FACTOR * doubt))
    clear = all(is_clear(pole, low, high) for pole in material.poles)
    return Candidate(material, float(errors(own).max()), stray, clear)
