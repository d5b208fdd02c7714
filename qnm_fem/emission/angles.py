"""The power into cones about the vertical, by quadrature that follows the cusps and peaks of a pattern."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from geometry.arrays import RealArray
from qnm_fem.emission.guided import TRAPPED, SlabMode
from qnm_fem.fields.layer_waves import Layers

_NODES, _WEIGHTS = legendre.leggauss(12)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_TOLERANCE = 1e-6  # of each panel, over the whole power. Chosen below the error of any field
_MOST_HALVINGS = 25
_FIRST_PANELS = 4
_NARROW = 0.2  # of q: the panels close in on a narrower peak from the start, lest they miss it
_GAP_WIDTHS, _LEAST_GAP = 1000, 1e-5
"""The angles around a trapped wave's peak are left out. These choices lose less than 1e-3 of either power."""


@dataclass(frozen=True, eq=False)
class Cones:
    """The power per polar angle, as a Legendre series on each of some panels."""

    ends: RealArray
    """Shape (panels, 2)."""
    series: RealArray

    def within(self, angle: float) -> float:
        """The power at smaller angles from the vertical."""
        low, high = self.ends.T
        t = np.clip(2 * (angle - low) / (high - low) - 1, -1, 1)
        integrals = legendre.legval(t, legendre.legint(self.series.T, lbnd=-1), tensor=False)
        return float(integrals @ (high - low) / 2)


def around_poles(modes: Sequence[SlabMode]) -> tuple[list[float], list[tuple[float, float]]]:
    """The effective indices at which panels end beside narrow peaks, and the gaps around trapped waves."""
    marks, gaps = [], []
    for mode in modes:
        q, width = mode.index.real, mode.damping
        if width < TRAPPED:
            gap = max(_GAP_WIDTHS * width, _LEAST_GAP)
            gaps.append((q - gap, q + gap))
            width = gap
        steps = width * 3.0 ** np.arange(np.log(_NARROW / width) / np.log(3))
        marks += [*(q - steps), *(q + steps)]
    return marks, gaps


def outside_gaps(indices: RealArray, gaps: Sequence[tuple[float, float]]) -> list[bool]:
    return [not any(low < q < high for low, high in gaps) for q in indices]


def panels(layers: Layers, index: float, modes: Sequence[SlabMode]) -> RealArray:
    """The first panels (n, 2) in a half space of this index. They end at critical angles and leaky waves."""
    critical = np.sqrt(np.abs((layers.eps[:, :, None] * layers.mu[:, None])[[0, -1]][list(layers.clear)]))
    marks, gaps = around_poles([mode for mode in modes if mode.index.real < index])
    angles = np.arcsin(np.clip(np.append(marks, critical) / index, 0, 1))
    edges = np.unique(np.append(angles, np.linspace(0, np.pi / 2, _FIRST_PANELS + 1)).round(12))
    ends = np.column_stack([edges[:-1], edges[1:]])
    return ends[outside_gaps(index * np.sin(ends.mean(axis=1)), gaps)]


def integrated(density: Callable[[RealArray], RealArray], ends: RealArray) -> Cones:
    """Halve each panel until its series has converged."""
    kept_ends, kept_series, total = [], [], 0.0
    for step in range(_MOST_HALVINGS + 1):
        middle, half = ends.mean(axis=1), np.diff(ends)[:, 0] / 2
        angles = middle[:, None] + half[:, None] * _NODES
        series = density(angles.ravel()).reshape(angles.shape) @ _TO_SERIES.T
        powers, errors = 2 * half * series[:, 0], half * np.abs(series[:, -2:]).sum(axis=1)
        is_rough = (errors > _TOLERANCE * (total + powers.sum())) & (step < _MOST_HALVINGS)
        kept_ends.append(ends[~is_rough])
        kept_series.append(series[~is_rough])
        total += powers[~is_rough].sum()
        if not is_rough.any():
            break
        low, middle, high = ends[is_rough, 0], middle[is_rough], ends[is_rough, 1]
        ends = np.column_stack([np.append(low, middle), np.append(middle, high)])
    return Cones(np.concatenate(kept_ends), np.concatenate(kept_series))
