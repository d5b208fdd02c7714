"""What a fit must follow: the data's points, each with the error that Re ε and Im ε may have there."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.materials.measured.data import OpticalData

# All numbers here are choices. The misfit is measured afterwards, so none of them can hide an error.
AMPLE, AMPLE_LOSS = 0.001, 0.01
"""Errors of ε over |ε|, and of Im ε over itself, that need no improving. Data are seldom better."""
_LEAST_LOSS = 2e-5
"""The error of Im ε over |ε| that is ample where there is no loss. It limits Q to about its inverse."""
_MOST_SCATTER = 0.03
"""Of |ε|. Larger jumps between neighbours are taken for structure."""
_NEIGHBOURS = 8
"""Noise is a median over so many points each way, so that an edge or a line does not pass for it."""
_MARGIN_SCALE = 0.02
"""This far beyond the range, over the frequency, the allowed errors have doubled. They grow as the square."""
_LEAST_MAGNITUDE = 0.01
"""Errors are relative to |ε|, but to no less than this."""
_MOST_SAMPLES = 120
"""It bounds the time of the search."""
_SPARSE, _BETWEEN = 40, 3
"""Fewer points than the first get samples between them, whose errors may be the second times larger."""


@dataclass(frozen=True)
class Samples:
    """ε at energies, with the errors that are allowed in its real and its imaginary part."""

    energy: RealArray
    eps: ComplexArray
    real_error: RealArray
    loss_error: RealArray
    measured: int
    """How many of them are points of the data."""

    def weighted(self, values: ComplexArray) -> RealArray:
        """Real parts, then imaginary parts, along the last axis, each over its allowed error."""
        return np.concatenate([values.real / self.real_error, values.imag / self.loss_error], axis=-1)


def magnitude(eps: ComplexArray) -> RealArray:
    """What errors are relative to: |ε|, kept from zero where a lossless ε changes sign."""
    return np.maximum(np.abs(eps), _LEAST_MAGNITUDE)


def samples_of(
    data: OpticalData, core: tuple[float, float], span: tuple[float, float], tolerance: float | None
) -> Samples:
    """The points in `span` and the next past each end. Those in `core` count most."""
    points = data.energy_ev
    first = max(np.searchsorted(points, span[0], "right") - 1, 0)
    energy = points[first : np.searchsorted(points, span[1]) + 1]
    eps = data.permittivity(energy)
    beyond = np.maximum(np.maximum(np.log(core[0] / energy), np.log(energy / core[1])), 0)
    spacing = np.gradient(np.log(energy))
    if not eps.imag[beyond < spacing].any():
        # A transparent range gets a lossless model, whatever the margin holds.
        energy, eps, beyond, spacing = (x[eps.imag == 0] for x in (energy, eps, beyond, spacing))
    if tolerance:
        errors = np.array([tolerance / 2 * magnitude(eps)] * 2)
    else:
        # Where ε crosses zero a mode feels Δε against its neighbours' ε, which is at least 1.
        size = np.maximum(np.abs(eps), 1)
        loss = np.minimum(AMPLE * size, AMPLE_LOSS * eps.imag + _LEAST_LOSS * size)
        whole = data.permittivity(points)
        noise = [np.interp(energy, points, scatter(points, part)) for part in (whole.real, whole.imag)]
        errors = np.hypot([AMPLE * size, loss], np.minimum(np.nan_to_num(noise), _MOST_SCATTER * size))
    errors *= 1 + (beyond / np.maximum(_MARGIN_SCALE, spacing / 2)) ** 2
    keep = thinned(energy, eps, _MOST_SAMPLES)
    energy, eps, errors = energy[keep], eps[keep], errors[:, keep]
    if len(keep) >= _SPARSE:
        return Samples(energy, eps, errors[0], errors[1], len(keep))
    # Between points the data are known no better than two interpolations agree.
    middles = (energy[1:] + energy[:-1]) / 2
    smooth = data.permittivity(middles)
    doubt = smooth - data.permittivity(middles, linear=True)
    between = _BETWEEN * np.hypot(np.maximum(errors[:, 1:], errors[:, :-1]), [doubt.real, doubt.imag])
    order = np.argsort(np.append(energy, middles))
    errors = np.hstack([errors, between])[:, order]
    return Samples(
        np.append(energy, middles)[order], np.append(eps, smooth)[order], errors[0], errors[1], len(keep)
    )


def scatter(energy: RealArray, values: RealArray) -> RealArray:
    """The noise of each value: how far it and its neighbours lie from cubics through five points."""
    if len(energy) <= _NEIGHBOURS + 4:
        return np.zeros(len(energy))
    x = sliding_window_view(energy, 5)
    gaps = (x[:, :, None] - x[:, None, :]) / np.ptp(x, axis=1)[:, None, None]
    # The fourth divided difference, scaled so that it keeps the size of independent noise.
    weights = 1 / (gaps + np.eye(5)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    jumps = np.abs((weights * sliding_window_view(values, 5)).sum(axis=1))
    padded = np.pad(jumps, 2 + _NEIGHBOURS, "reflect")
    return np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), axis=1)


def thinned(energy: RealArray, eps: ComplexArray, most: int) -> np.ndarray:
    """The indices of at most so many points. Half are spread evenly, and half go where ε changes."""
    if len(energy) <= most:
        return np.arange(len(energy))
    spacing, size = np.diff(np.log(energy)), magnitude(eps)
    change = np.abs(np.diff(eps)) / np.maximum(size[1:], size[:-1]) + 1e-12  # never all zero
    length = np.append(0, np.cumsum(spacing / spacing.sum() + change / change.sum()))
    return np.unique(np.searchsorted(length, np.linspace(0, length[-1], most)))
