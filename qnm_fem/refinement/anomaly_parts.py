"""Cut a window at its Rayleigh anomalies, so that no QNM hides among the modes of a PML.

Each part gets a PML whose own modes lie outside it (`models/grazing.py`). What is left is the neighbourhood
of the anomaly itself, where an order decays too slowly. If a pole seems to lie there, a grating gets a
close-up: a small part with a far deeper PML. In 3D that would take a far finer mesh, to place the anomaly
within it. What no part reaches is named.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.modes.series import BESIDE_ANOMALY, Series
from qnm_fem.problem.diffraction import Anomaly, anomalies
from qnm_fem.refinement.levels import ANOMALY_ORDER, Plan
from qnm_fem.solvers.window_search import FrequencyRegion

# All are choices.
_NEAR, _ADJACENT = 0.3, 0.03
"""Beyond these shares of ω, an anomaly cannot blind a region, and does not decide its PML's direction."""
_SAME = 1e-7
"""Closer anomalies count as one, and one so near to the end of a window lies on it."""
_SLENDER = 4.0
"""Where a part is so many times as deep as two anomalies are apart, no direction parts their cuts."""
_DISTURBED = 0.1
"""Of the drift of a PML's mode. The nearest pole that a close-up can see changes it by about a quarter."""
_OVERLAP = 2.0
"""The size of a close-up over that of the blind range."""
_STRIP = 20.0
"""A blind range that is so many times as deep as wide runs down a cut. Only its top gets a close-up."""
_SAMPLES = 60


class Part(NamedTuple):
    plan: Plan
    window: FrequencyRegion
    blind: tuple[FrequencyRegion, ...] = ()
    """Where some order hardly decays in its PML."""

    def closer(self, energies: ComplexArray, drift: RealArray) -> tuple[list["Part"], list[FrequencyRegion]]:
        """From the eigenpairs of one class: the close-ups to search, and the blind ranges that they leave."""
        parts, left = [], []
        for blind in self.blind:
            window, plan = _close_up(blind, self.window), self.plan
            is_closer = plan.request.tolerance < _size(window) < _size(self.window) / 2
            is_of_use = is_closer and blind.least_loss <= 0
            if is_of_use and _places_anomaly(plan) and _is_disturbed(plan, window, energies, drift):
                parts += parts_of(plan.at_anomaly(_size(window)), window)
                left += blind.without(replace(window, least_loss=-np.inf))
            else:
                left.append(blind)
        return parts, left


def parts_of(plan: Plan, window: FrequencyRegion) -> list[Part]:
    if not (marks := _marks(plan, window)):
        return [Part(plan, window)]
    near = window.widened(_ADJACENT)
    cuts = [x.energy_ev for x in marks if near.low < x.energy_ev < near.high]
    cuts += [(a + b) / 2 for a, b in pairwise(cuts) if _SLENDER * (b / a - 1) > window.most_loss]
    inside = sorted(x for x in cuts if window.low * (1 + _SAME) < x < window.high * (1 - _SAME))
    windows = (replace(window, low=a, high=b) for a, b in pairwise([window.low, *inside, window.high]))
    parts = [Part(plan, x, blind_ranges(plan, x)) for x in windows]
    beside = plan.at_anomaly(plan.sides.close_up)
    return [x._replace(plan=beside) if any(y.least_loss <= 0 for y in x.blind) else x for x in parts]


def _marks(plan: Plan, window: FrequencyRegion) -> list[Anomaly]:
    near, marks = window.widened(_NEAR), list[Anomaly]()
    for anomaly in anomalies(plan.resonator, plan.sides.wavevector, near.low, near.high):
        if not marks or anomaly.energy_ev > marks[-1].energy_ev * (1 + _SAME):
            marks.append(anomaly)
    return marks


def _nearest(marks: list[Anomaly], region: FrequencyRegion) -> Anomaly:
    return min(marks, key=lambda x: abs(x.energy_ev - (region.low + region.high) / 2))


def _places_anomaly(plan: Plan) -> bool:
    """Whether a first space has the anomaly well within a close-up."""
    is_grating = plan.resonator.scene.is_planar and plan.resonator.lattice is not None
    return is_grating and (plan.request.numerics.order or ANOMALY_ORDER) >= ANOMALY_ORDER


def _is_disturbed(plan: Plan, window: FrequencyRegion, energies: ComplexArray, drift: RealArray) -> bool:
    """Whether the PML's modes beside an anomaly betray a pole there.

    By themselves they have a fixed β times depth, so each drifts by twice its distance from the anomaly.
    """
    distances = np.abs(1 - _nearest(_marks(plan, window), window).energy_ev / energies)
    is_near = distances < _size(window)
    return not is_near.any() or bool((np.abs(drift / (2 * distances) - 1)[is_near] > _DISTURBED).any())


def _size(region: FrequencyRegion) -> float:
    return max(region.high / region.low - 1, region.most_loss)


def _close_up(blind: FrequencyRegion, part: FrequencyRegion) -> FrequencyRegion:
    """Around the top of a blind range."""
    width = blind.high / blind.low - 1
    wide = blind.widened((_OVERLAP - 1) * width)
    is_strip = blind.most_loss > _STRIP * width
    depth = min(_OVERLAP * (width if is_strip else blind.most_loss), part.most_loss)
    return FrequencyRegion(max(wide.low, part.low), min(wide.high, part.high), depth, -width)


def blind_ranges(plan: Plan, part: FrequencyRegion) -> tuple[FrequencyRegion, ...]:
    """Rectangles that hold all of a part in which some order hardly decays in its PML."""
    if not (marks := _marks(plan, part)):
        return ()
    from scipy.ndimage import find_objects, label

    steps = np.geomspace(_SAME, 1, _SAMPLES)
    offsets = (part.high - part.low) * np.concatenate([-steps, [0], steps])
    centres = np.unique(np.clip([x.energy_ev for x in marks], part.low, part.high))
    real = np.unique(np.clip(np.add.outer(centres, offsets), part.low, part.high))
    losses = np.append(0, part.most_loss * steps)
    found = []
    for rows, columns in find_objects(label(plan.sides.is_blind(part, real, losses), np.ones((3, 3)))[0]):
        # Each reaches to the first samples that are clear.
        (least, most), (low, high) = (
            values[np.clip([span.start - 1, span.stop], 0, len(values) - 1)].tolist()
            for values, span in ((losses, rows), (real, columns))
        )
        found.append(FrequencyRegion(low, high, most, least))
    return tuple(found)


def named(plan: Plan, blind: Collection[FrequencyRegion]) -> list[Series]:
    """For each anomaly, one range around it and one for each side of its cut."""
    groups: dict[tuple[Anomaly, int], list[FrequencyRegion]] = {}
    marks = _marks(plan, plan.region) if blind else []
    for region in blind:
        mark = _nearest(marks, region)
        side = np.sign(region.centre.real - mark.energy_ev) * (region.least_loss > 0)
        groups.setdefault((mark, int(side)), []).append(region)
    found = []
    for (mark, _), regions in groups.items():
        corners = np.concatenate([region.corners for region in regions])
        across, down = ((float(x.min()), float(x.max())) for x in (corners.real, corners.imag))
        found.append(Series(BESIDE_ANOMALY, mark.cause, complex(mark.energy_ev, down[1]), across, down))
    return found
