"""Find the bands of a lattice: the entry point."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError
from qnm_fem.bands.charges import with_charges
from qnm_fem.bands.follow import MARGIN, SOLVED_SHARE, Follower
from qnm_fem.bands.result import BandMode, Bands
from qnm_fem.bands.zone import DEFAULT_POINTS, BlochPoints, bloch_points
from qnm_fem.eigen.find import as_request, search_region
from qnm_fem.fem.symmetry_classes import symmetries_of
from qnm_fem.fields.pattern import ModePattern
from qnm_fem.models.open_sides import OpenSides
from qnm_fem.models.size_checks import check_size
from qnm_fem.modes.tracking import UNRELATED, SampledMode, Tracker
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.problem.closed_cavity import has_infinite_q
from qnm_fem.problem.diffraction import wavevector_of
from qnm_fem.problem.request import LEAST_TOLERANCE, Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.problem.rounding_errors import with_faces_joined
from qnm_fem.refinement.levels import Plan
from qnm_fem.refinement.loop import Deadline, OutOfTime
from qnm_fem.solvers.select import open_backend
from qnm_fem.solvers.window_search import FrequencyRegion

_GOLDEN = (5**0.5 - 1) / 2
_MOST_FAULTS = 6
_LOWER_Q = 1.25
"""The margin of a search towards a greater loss, as a factor. A choice."""


def find_bands(
    resonator: Resonator,
    request: Request | None = None,
    *,
    path: Any = None,
    points: int = DEFAULT_POINTS,
    grid: Any = None,
    charges: bool = False,
    **keys: Any,
) -> Bands:
    """The modes in a request's window, at `points` Bloch vectors along a `path`, or on a `grid`.

    A path lists its corners, by name or in reciprocal vectors. A grid has (first, last, count) for each
    vector of the lattice. With `charges`, bound states and peaks of Q get their topological charges.
    """
    request = replace(as_request(request, keys), bloch=None, angle=None)
    if request.window is None:
        raise InputError('near cannot follow bands. Give a window, such as ["0.5 eV", "0.7 eV"].')
    places = bloch_points(resonator, path, points, grid)
    check_size(resonator, request)
    bands = _bands_at(resonator, request, places)
    return with_charges(bands, partial(_bands_at, is_rough=True)) if charges and not bands.stopped else bands


def _plan_for(resonator: Resonator, request: Request, bloch: RealArray, ranks: Ranks) -> Plan:
    """One mesh, PML and set of mirrors for all the Bloch vectors."""
    window = search_region(request)
    margin = MARGIN * window.high
    low = max(window.low - margin, window.low / 1.5)
    region = FrequencyRegion(low, window.high + margin, _LOWER_Q * window.most_loss + 0.01, -0.01)
    each = [wavevector_of(resonator, replace(request, bloch=x)) for x in bloch.tolist()]
    symmetries = symmetries_of(resonator)
    tests = [OpenSides(resonator, wavevector).keeping(lambda _: True) for wavevector in each]
    wavevectors = np.concatenate([wavevector(np.ones(1, dtype=complex)) for wavevector in each])

    def keeps(matrix: RealArray) -> bool:
        is_mirror = np.array_equal(matrix, np.diag(matrix.diagonal()))
        return is_mirror and all(test(matrix) for test in tests) and symmetries(matrix)

    def scattered(energies: Any) -> Any:
        """The PML is made for many energies, and here each comes with another of the wavevectors."""
        return wavevectors[(np.arange(len(energies)) * _GOLDEN % 1 * len(bloch)).astype(int)]

    request = replace(request, tolerance=max(SOLVED_SHARE * request.tolerance, LEAST_TOLERANCE))
    return Plan(resonator, request, region, ranks, keeps=keeps, sides=OpenSides(resonator, scattered))


def _bands_at(resonator: Resonator, request: Request, points: BlochPoints, is_rough: bool = False) -> Bands:
    notes = resonator.notes
    resonator, joints = with_faces_joined(resonator)
    distinct, which = np.unique(points.bloch, axis=0, return_inverse=True)
    backend, stopped = open_backend(request.backend), ""
    deadline = Deadline(request.numerics.max_minutes, backend.ranks)
    plan = _plan_for(resonator, request, distinct, backend.ranks)
    window = search_region(request)
    followers = [Follower(plan, x, window, distinct, backend, deadline, is_rough) for x in plan.classes]
    try:
        with one_blas_thread():
            for follower in followers:
                follower.run()
    except (KeyboardInterrupt, OutOfTime) as stop:
        stopped = "time" if isinstance(stop, OutOfTime) else "interrupt"
    finally:
        backend.close()
    found = [[mode for each in followers for mode in each.modes.get(i, [])] for i in which.ravel().tolist()]
    modes = _in_branches(found, points.bloch)
    if has_infinite_q(resonator):
        modes = [
            replace(x, energy_ev=complex(x.energy_ev.real), q_error=None, q_at_least=None) for x in modes
        ]
    modes = _with_one_pattern_each(modes)
    faults = [fault for each in followers for fault in each.faults]
    if len(faults) > _MOST_FAULTS:
        faults[_MOST_FAULTS:] = [f"There are {len(faults) - _MOST_FAULTS} more such warnings."]
    faults += ["The search was stopped, and points are lacking."] * bool(stopped)
    warnings = (*faults, *_left_out(plan, followers), *notes, *joints)
    unknowns = max((each.start[1].size for each in followers if each.start), default=0)
    solves = sum(each.solves for each in followers)
    return Bands(tuple(modes), points, resonator, request, solves, unknowns, not faults, warnings, stopped)


def _with_one_pattern_each(modes: list[BandMode]) -> list[BandMode]:
    """A branch keeps the field of its solved mode of highest Q, or of the first among equals."""
    kept: dict[int, BandMode] = {}
    for mode in (x for x in modes if x.pattern):
        kept[mode.branch] = max(kept.get(mode.branch, mode), mode, key=lambda x: x.q)

    def pattern(mode: BandMode) -> ModePattern | None:
        if mode.pattern is None or mode is not kept[mode.branch]:
            return None
        return replace(mode.pattern, energy_ev=mode.energy_ev, q_at_least=mode.q_at_least)

    return [replace(mode, pattern=pattern(mode)) for mode in modes]


def _left_out(plan: Plan, followers: list[Follower]) -> list[str]:
    notes = [
        f"An endless series of {x.kind} lies from {x.unsearched_ev[0]:.4g} to {x.unsearched_ev[1]:.4g} eV, "
        f"where {x.cause}. That range is not searched."
        for x in {x.limit_ev: x for each in followers for x in each.series}.values()
    ]
    if any(wall and wall.sheet for wall in plan.walls) or any(x.misfit for x in plan.resonator.materials):
        notes.append(
            "The errors of bands leave out surface impedances and fits to data. `solve` gives those."
        )
    return notes


def _in_branches(found: list[list[BandMode]], bloch: RealArray) -> list[BandMode]:
    """Each mode continues the branch whose field it has."""
    tracker, modes = Tracker(UNRELATED), []
    for point, own in enumerate(found):
        own = sorted(own, key=lambda mode: mode.energy_ev.real)
        branches = tracker.step(
            [SampledMode(x.samples, x.energy_ev, x.symmetry) for x in own], start_new=True
        )
        place = tuple(bloch[point].tolist())
        modes += [replace(x, point=point, bloch=place, branch=branches[i]) for i, x in enumerate(own)]
    return modes
