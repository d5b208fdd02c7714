"""How many poles a fit gets. Each adds unknowns and a cluster of eigenvalues, so it must earn its place."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qnm_fem.materials.measured.data import OpticalData
from qnm_fem.materials.measured.pole_search import SEARCHED_DEPTH, PoleSearch, is_clear
from qnm_fem.materials.measured.residues import Model
from qnm_fem.materials.measured.samples import Samples, magnitude, samples_of
from qnm_fem.materials.model import Material, energies_where

# All numbers here are choices of how to trade accuracy against poles. None follows from a theory.
_GAIN, _GAIN_IF_POOR = 1.3, 1.05
"""The factor by which one more pole must divide the misfit, below and above `_FAIR`."""
_ENOUGH = 0.7
"""The misfit, in allowed errors, below which a further pole earns nothing."""
_COST_AMONG_MODES = 2
"""In poles, for each resonance among the modes, or each zero of ε there that the data do not show."""
_PLASMON_LEVELS, _DEPTH = (0, -2), 1.2 * SEARCHED_DEPTH
"""Plasmons gather where ε is near these values. They count down to this −Im ω / Re ω."""
_SHARP = 5
"""A resonance among the modes counts twice if its Q is higher, since its false modes look like true ones."""
_FAIR, _FAIR_ERROR = 8, 0.1
"""A misfit in allowed errors, and a largest |Δε| / |ε|. Below both, no pole is tried among the modes."""
_TIE_BREAK = 0.1
"""In poles. Within a given tolerance, the error only decides between models with equally many."""
_MODEST_SHARE = 0.75
"""Parameters for each number of the data. With more, a fit follows the noise."""
_PATIENCE = 2
"""So many further poles are tried after the last that paid."""
_POOR_ERROR, _LOOSE, _LOOSE_GAIN = 0.1, 0.01, 1.2
"""Above the first |Δε| / |ε|, ε may be off by the second times |ε|, if that gains the third factor."""
_REWEIGHTINGS = 3


@dataclass(frozen=True)
class Candidate:
    material: Material
    error: float
    """The largest |Δε| / |ε| at the data's points in the range."""
    misfit: float
    """The root mean square of the errors, each over what is allowed."""
    resonances: int
    """Among the modes, with the sharp ones counted twice."""
    false_zeros: int


def best_model(
    data: OpticalData,
    core: tuple[float, float],
    span: tuple[float, float],
    tolerance: float | None,
    max_poles: int,
    focus: tuple[float, float] | None = None,
) -> Candidate:
    """The model with as few poles as will do. It follows the data in `core` first, and in `span` second.

    A `focus` inside `core` comes before both. Poles still keep clear of all of `core`.
    """
    samples = samples_of(data, focus or core, span, tolerance)
    best = _search(data, core, samples, tolerance, max_poles)
    if not tolerance and best.error > _POOR_ERROR:
        # Beside a strong line no pole follows a vanishing loss, and the attempt spoils the line.
        floor = _LOOSE * np.maximum(np.abs(samples.eps), 1)
        loose = replace(samples, real_error=samples.real_error + floor, loss_error=samples.loss_error + floor)
        other = _search(data, core, loose, tolerance, max_poles)
        best = other if other.error * _LOOSE_GAIN < best.error else best
    # Least squares leave the largest error above its least value. Lawson's weights bring it down.
    for _ in range(_REWEIGHTINGS):
        if not tolerance or not tolerance < best.error < 2 * tolerance:
            break
        off = np.abs(best.material.permittivity(samples.energy) - samples.eps) / magnitude(samples.eps)
        factor = np.clip(tolerance / 2 / (off + 1e-300), 0.25, 4) ** 0.5
        samples = replace(
            samples, real_error=samples.real_error * factor, loss_error=samples.loss_error * factor
        )
        best = min(best, _search(data, core, samples, tolerance, max_poles), key=lambda each: each.error)
    return best


def _search(
    data: OpticalData, core: tuple[float, float], samples: Samples, tolerance: float | None, max_poles: int
) -> Candidate:
    per_point, per_pole = (2, 4) if samples.eps.imag.any() else (1, 2)
    inside = np.count_nonzero((core[0] <= data.energy_ev) & (data.energy_ev <= core[1]))
    # Only the points in the range and next to it count, since the margin holds the fit loosely.
    points = min(samples.measured, inside + 2)
    most = min(max_poles, max(int(_MODEST_SHARE * per_point * points + per_point) // per_pole, 1))
    found: list[tuple[tuple[bool, float], Candidate, PoleSearch, Model]] = []
    for clear in (True, False):
        search, own = PoleSearch(samples, core, clear=clear), []
        for poles, model in enumerate(search.models()):
            candidate = _judged(search.rounded(model), data, core, samples)
            own.append(_cost(candidate, tolerance))
            found.append((own[-1], candidate, search, model))
            cost, best = min(found, key=lambda x: x[0])[:2]
            is_beaten = cost <= (False, poles + 1 + _COST_AMONG_MODES * (not clear))
            if is_beaten or poles >= min(most, own.index(min(own)) + _PATIENCE + (not clear)):
                break
        if not tolerance and best.misfit < _FAIR and best.error < _FAIR_ERROR:
            break
    search, model = min(found, key=lambda x: x[0])[2:]
    models = (search.simplified(model), model)
    candidates = [_judged(search.material(each), data, core, samples) for each in models]
    return next((x for x in candidates if not tolerance or x.error <= tolerance), candidates[-1])


def _cost(candidate: Candidate, tolerance: float | None) -> tuple[bool, float]:
    """Whether it misses the tolerance, and its price in poles."""
    poles: float = len(candidate.material.poles)
    poles += _COST_AMONG_MODES * max(candidate.resonances, candidate.false_zeros)
    if not tolerance:
        poles += math.log(
            max(candidate.misfit / _FAIR, 1) * max(candidate.error / _POOR_ERROR, 1), _GAIN_IF_POOR
        )
        return False, poles + math.log(np.clip(candidate.misfit, _ENOUGH, _FAIR) / _ENOUGH, _GAIN)
    if candidate.error > tolerance:
        return True, candidate.error
    return False, poles + _TIE_BREAK * candidate.error / tolerance


def _judged(material: Material, data: OpticalData, core: tuple[float, float], samples: Samples) -> Candidate:
    low, high = core
    points = data.energy_ev[(low <= data.energy_ev) & (data.energy_ev <= high)]
    eps = data.permittivity(points)
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.abs(material.permittivity(points) - eps) / magnitude(eps), nan=1e99)
        weighted = np.nan_to_num(
            samples.weighted(material.permittivity(samples.energy) - samples.eps), nan=1e99
        )
    counted = max(np.count_nonzero((low <= samples.energy) & (samples.energy <= high)), 1)
    misfit = float(np.linalg.norm(weighted)) / math.sqrt(2 * min(counted, len(points)))
    false_zeros = 0
    for level in _PLASMON_LEVELS:
        zeros = energies_where(material.eps_tensor[0, 0] - level, material.poles)
        among_modes = (low < zeros.real) & (zeros.real < high) & (-zeros.imag < _DEPTH * zeros.real)
        crossings = np.count_nonzero(np.diff(np.sign(samples.eps.real - level)) > 0)
        false_zeros = max(false_zeros, int(among_modes.sum() - crossings))
    among = [pole for pole in material.poles if not is_clear(pole, low, high)]
    resonances = sum(1 + (pole.resonance > _SHARP * pole.damping) for pole in among)
    return Candidate(material, float(errors.max()), misfit, resonances, false_zeros)
