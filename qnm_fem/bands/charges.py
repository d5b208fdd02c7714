"""The topological charge of a bound state: how often the polarisation turns on a loop around it.

The polarisation is the long axis of E in the zeroth order above the lattice, seen from above. The loop runs
anticlockwise in (k_x, k_y). For a grating, k_y is the wavenumber along the wires.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from geometry.arrays import RealArray
from geometry.scene.lattice import ROUNDING
from qnm_fem.bands.result import BandMode, Bands
from qnm_fem.bands.zone import BlochPoints
from qnm_fem.fem.symmetry_classes import symmetries_of
from qnm_fem.fields.open_orders import has_plane_orders
from qnm_fem.modes.tracking import MULTIPLET_WIDTH
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator

# These numbers are choices.
_RADIUS = 0.02
"""Of the loop, in reciprocal vectors, unless the points around a peak lie farther apart."""
_PEAK = 1e4
"""The least Q of a peak that may hide a bound state between two points."""
_WIDTH, _TOLERANCE, _LEAST_Q = 0.01, 1e-3, 30.0
"""Of the search on the loop: its relative half width beyond the light cone's, and its keys."""
_LOOP_POINTS = {True: 8, False: 24}
"""For a grating, where each takes a search, and for a metasurface, where the reduced model gives most."""
_MOST_HALVINGS = 4
_LARGEST_TURN = 50.0
"""In degrees, from one point of a loop to the next. A larger turn might be one the other way round."""
_SAME_FIELD = 0.6

BandsAt = Callable[[Resonator, Request, BlochPoints], Bands]


def _candidates(bands: Bands) -> Iterator[tuple[BandMode, float]]:
    """Bound states and peaks of Q, each with the radius of a loop around it, as a wavenumber."""
    assert (lattice := bands.resonator.lattice) is not None
    least = _RADIUS * 2 * np.pi / lattice.lengths.max()
    for branch in bands.branches:
        places = np.array([mode.bloch for mode in branch]) @ lattice.reciprocal
        is_bound = np.array([mode.bound == "continuum" for mode in branch])
        for mode, place in zip(branch, places, strict=True):
            distances = np.linalg.norm(places - place, axis=1)
            step = distances[distances > 0].min(initial=np.inf)
            around = [x for x, gap in zip(branch, distances, strict=True) if 0 < gap < 1.5 * step]
            if mode.bound == "continuum":
                yield mode, least
            elif len(around) > 1 and mode.q > max(_PEAK, *(x.q for x in around)):
                may_radiate = mode.radiation or (mode.q_at_least and not mode.bound)
                if may_radiate and not (is_bound & (distances < least)).any():
                    yield mode, max(least, float(step))


def _degrees_at(bands: Bands, mode: BandMode, offsets: RealArray, bands_at: BandsAt) -> RealArray:
    """The polarisation of a mode's branch at wavevectors (n, 3) away from its own. NaN where it has none."""
    resonator, energy = bands.resonator, mode.energy_ev.real
    assert resonator.lattice is not None
    width = _WIDTH * energy + float(np.linalg.norm(offsets[0])) / resonator.wavenumber_per_ev / 2
    request = replace(
        bands.request,
        window=(energy - width, energy + width),
        parity=mode.symmetry.on_mirrors([2]).label or None,
        min_q=_LEAST_Q,
        tolerance=max(_TOLERANCE, bands.request.tolerance),
    )
    bloch = mode.bloch + offsets @ resonator.lattice.matrix.T / (2 * np.pi)
    if resonator.scene.is_planar:
        keys = [replace(request, ky=round(ky, 14) or None) for ky in offsets[:, 1].tolist()]
        found = [
            list(bands_at(resonator, x, BlochPoints(at[None]))) for x, at in zip(keys, bloch, strict=True)
        ]
    else:
        found = list(map(bands_at(resonator, request, BlochPoints(bloch)).at, range(len(bloch))))
    degrees = np.full(len(bloch), np.nan)
    for i, modes in enumerate(found):
        overlaps = [abs(np.vdot(mode.samples, x.samples)) ** 2 for x in modes]
        if max(overlaps, default=0) > _SAME_FIELD:
            orders = [x for x in modes[int(np.argmax(overlaps))].radiation if x.above]
            degrees[i] = orders[0].degrees if len(orders) == 1 else np.nan
    return degrees


def _arc(resonator: Resonator, mode: BandMode) -> tuple[float, float]:
    """The first angle of a part of the loop, and its share. Mirrors through the mode repeat that part."""
    assert resonator.lattice is not None
    keeps, wavevector = symmetries_of(resonator), np.array(mode.bloch) @ resonator.lattice.reciprocal
    is_on_axis = np.abs(wavevector) * resonator.lattice.lengths.min() < ROUNDING
    in_x, in_y = (is_on_axis[axis] and keeps(np.diag(1.0 - 2 * np.eye(3)[axis])) for axis in (0, 1))
    return -np.pi / 2 * (in_x and not in_y), 0.5 ** (int(in_x) + int(in_y))


def _charge(bands: Bands, mode: BandMode, radius: float, bands_at: BandsAt) -> int | None:
    first, share = _arc(bands.resonator, mode)
    count = _LOOP_POINTS[bands.resonator.scene.is_planar]
    angles = first + np.linspace(0, 2 * np.pi * share, round(count * share) + 1)
    known: dict[float, float] = {}
    for _ in range(_MOST_HALVINGS + 1):
        offsets = radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
        known |= zip(angles.tolist(), _degrees_at(bands, mode, offsets, bands_at).tolist(), strict=True)
        turns = {(a, b): (known[b] - known[a] + 90) % 180 - 90 for a, b in pairwise(sorted(known))}
        if np.isnan(total := sum(turns.values()) / share / 360):
            return None
        angles = np.array([(a + b) / 2 for (a, b), turn in turns.items() if abs(turn) > _LARGEST_TURN])
        if not len(angles):
            # Half a turn is that of a point of circular polarisation, and no bound state.
            return round(total) if abs(total - round(total)) < 0.25 else None
    return None


def with_charges(bands: Bands, bands_at: BandsAt) -> Bands:
    resonator = bands.resonator
    if not has_plane_orders(resonator) or bands.request.ky:
        note = "Charges belong to metasurfaces, and to gratings with no ky."
        return replace(bands, warnings=(*bands.warnings, note))
    charges, notes = {}, []
    for mode, radius in _candidates(bands):
        close = [x for x in bands.at(mode.point) if abs(x.energy_ev / mode.energy_ev - 1) < MULTIPLET_WIDTH]
        charge = _charge(bands, mode, radius, bands_at) if len(close) == 1 else None
        if charge is None:
            notes.append(
                f"The mode at {mode.energy_ev.real:.5g} eV and bloch = {np.round(mode.bloch, 4).tolist()} "
                "has no clear charge: it is degenerate, several orders are open, or its polarisation is not "
                "linear around it."
            )
        charges[mode] = charge
    modes = tuple(replace(x, charge=charges[x]) if x in charges else x for x in bands)
    return replace(bands, modes=modes, warnings=(*bands.warnings, *notes))
