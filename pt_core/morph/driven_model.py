"""A driven solve for all the shapes of a family at once: the usual refinement, judged at many places."""

import logging
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from geometry.arrays import RealArray
from geometry.mesh.mesh import Mesh
from pt_core.morph.driven_basis import Response, Setting
from pt_core.morph.moving_mesh import MovingPlan
from pt_core.morph.operator_change import check_walls
from pt_core.morph.shape_family import Family
from qnm_fem.diffraction.source import LatticeLight
from qnm_fem.driven.direct import Solution
from qnm_fem.driven.levels import DrivenPlan, LatticePlan
from qnm_fem.driven.reduced_basis import solve_reduced
from qnm_fem.driven.refine import DrivenClass, Refinement, driven_residuals
from qnm_fem.driven.source import Drive, Source
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.space import Space
from qnm_fem.models.choice import MODELS
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.levels import Level
from qnm_fem.refinement.local_error import Residuals
from qnm_fem.refinement.loop import Wishes
from qnm_fem.solvers.select import open_backend

log = logging.getLogger("qnm_fem")
# All are choices.
_SPARE = 0.8
"""The share of the tolerance that the tested places may use. Others between them may be a little worse."""
_INNER_PLACES, _CANDIDATES = 14, 12
"""Tested places in the box for each parameter, and the random points of which each is the loneliest."""
_SOURCES_KEPT = 64


def driven_mesh(family: Family, source: Source, request: Request) -> MovingPlan:
    """The mesh for a source on the family's base. It shrinks the box to what it can follow."""
    moving, ranks = MovingPlan(family), open_backend(request.backend).ranks
    request = replace(request, model=family.model(MODELS.get(request.model)).name)
    plan = (
        LatticePlan(family.base, request, source.sides, ranks, keeps=family.keeps, room=moving.room)
        if isinstance(source, LatticeLight)
        else DrivenPlan(family.base, request, ranks, source.position, keeps=family.keeps, room=moving.room)
    )
    for s in family.extremes():
        check_walls(plan.walls, family.base.materials, family.resonator(s).materials)
    moving.follow(plan, plan.levels, source.position)
    return moving


def _places_in(family: Family) -> RealArray:
    places, random = np.array([0 * family.low, *family.extremes()]), np.random.default_rng(0)
    for _ in range(_INNER_PLACES * len(family.low)):
        points = random.uniform(family.low, family.high, (_CANDIDATES, len(family.low)))
        distances = np.linalg.norm((points[:, None] - places) / (family.high - family.low), axis=2)
        places = np.vstack([places, points[distances.min(axis=1).argmax()]])
    return places


class _AtAllPlaces:
    """A `Source` whose energies repeat for each tested place. Each place has its own peak."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.at_rest = setting, setting.source_at(0 * setting.family.low)
        self.resonator, self.position = self.at_rest.resonator, self.at_rest.position
        self.energies = np.tile(self.at_rest.energies[: setting.asked], len(setting.places))

    def drive(self, space: Space, at_rest: Mesh | None = None) -> Drive:
        return self.at_rest.drive(space, at_rest)

    def orders(self) -> tuple[float, float]:
        ends = map(self.setting.source_at, self.setting.family.extremes())
        strong, last = np.max([source.orders() for source in (self.at_rest, *ends)], axis=0)
        return strong, last

    def scales(self, values: RealArray, tolerance: float) -> RealArray:
        return np.hstack(
            [self.at_rest.scales(x, tolerance) for x in np.hsplit(values, len(self.setting.places))]
        )

    def least_errors(self, values: RealArray) -> RealArray:
        return self.at_rest.least_errors(values)


class _MovingClass(DrivenClass):
    run: "DrivenModel"

    def __init__(self, run: "DrivenModel", formulation: Formulation) -> None:
        super().__init__(run, formulation)
        self.responses: list[Response] = []
        """On the last two levels."""

    def _allowed(self, place: int, values: RealArray) -> RealArray:
        run, asked = self.run, self.run.setting.asked
        columns = slice(place * asked, (place + 1) * asked)
        total = values + sum(other.values[:, columns] for other in run.classes if other is not self)
        return np.maximum(run.tolerance * run.at_rest.scales(total, run.tolerance), 1e-300)

    def solve(self, level: Level, space: Space) -> bool:
        run, setting = self.run, self.run.setting
        drive = run.source.drive(space)
        if not drive.channels or not run.moving.can_move(level):
            return False
        log.info("morph %s: order %d, %d unknowns", self.formulation.symmetry, level.order, space.size)
        response = Response(
            setting, space, lambda s: run.moving.mover(level, space.mesh)(s), self.backend, self._allowed
        )
        if run.interpolates:
            response.interpolate()
        values, errors = zip(*map(response.at, setting.places), strict=True)
        if response.is_interpolated:
            errors = tuple(response.misses.get(place, x) for place, x in enumerate(errors))
        self.responses = [*self.responses[-1:], response]
        solution = Solution(
            space, drive.channels, np.hstack(values), np.hstack(errors), response.factorizations
        )
        self.keep(solution, drive.strength)
        return True

    def wishes(self) -> Wishes:
        """By the fields on the moved mesh, at the place of the largest error."""
        setting, response = self.run.setting, self.responses[-1]
        errors = self.run.relative(self.changes[-1] if self.changes else np.abs(self.values))
        s = setting.places[errors.max(axis=0).argmax() // setting.asked]
        source, solution = setting.source_at(s), response.solve(s, *response.problem(s))
        assert solution.basis is not None and solution.coefficients is not None
        picked = np.unique(self.watched() % setting.asked)
        vectors = np.concatenate(solution.coefficients[picked] @ solution.basis.T)

        def residuals(rich: Space) -> Residuals:
            drive = source.drive(rich, self.space.mesh)
            return driven_residuals(drive, solution.channels, source.energies, picked, vectors)

        return self.wishes_on(solution.space, source.resonator, residuals)


class DrivenModel(Refinement):
    """Runs on construction, and then gives the result at any place of the box."""

    kind = _MovingClass
    classes: list[_MovingClass]  # type: ignore[assignment]

    def __init__(
        self,
        moving: MovingPlan,
        source_of: Callable[[Resonator], Source],
        asked: int,
        tolerance: float,
        places: Sequence[RealArray] = (),
    ) -> None:
        """If `places` are given, it is tested at those, and solves each shape in place of interpolating."""
        family = moving.family
        self.moving, self.family, self.interpolates, self.wanted = moving, family, not places, tolerance
        cached = lru_cache(_SOURCES_KEPT)(lambda key: source_of(family.resonator(np.frombuffer(key))))
        tested, own = np.array(places) if places else _places_in(family), _SPARE * tolerance
        self.setting = Setting(family, lambda s: cached(s.tobytes()), asked, own, tested)
        source = _AtAllPlaces(self.setting)
        self.at_rest = source.at_rest
        super().__init__(source, moving.plan.request, own, solve_reduced, plan=lambda _: moving.plan)  # type: ignore[arg-type,return-value]
        self.shares = [each.share for each in self.classes]
        missed = (x.solutions[-1].errors for x in self.classes if x.responses[-1].is_interpolated)
        self.floor = self.relative(sum(missed, self.tail)).max(axis=1, keepdims=True)
        """The relative error of each observable that two levels do not show: the most at any tested place."""
        self.misfit = max((moving.misfit(s) for s in family.extremes()), default=0.0)

    def trapped_order(self) -> float:
        """The bodies may grow, and their indices too."""
        base, energy = self.family.base, self.at_rest.energies.max() + 0j
        indices = [
            max(np.abs(x.indices(np.array([energy]))).max() for x in resonator.materials)
            for resonator in (base, *map(self.family.resonator, self.family.extremes()))
        ]
        growth = 1 + 2 * self.moving.room.outward / np.ptp(base.scene.bounds[:, 0])
        return super().trapped_order() * growth * max(indices) / indices[0]


class Predicted(Refinement):
    """A model's result for one shape, in the form of a driven solve of that shape."""

    def __init__(self, model: DrivenModel, s: RealArray, resonator: Resonator) -> None:
        self.source = source = copy(model.at_rest)
        source.resonator, self.tolerance, self.asked = resonator, model.wanted, slice(model.setting.asked)
        self.plan, self.backend, self.classes = model.plan, model.backend, list(model.classes)
        values, errors = [], []
        for each, share in zip(model.classes, model.shares, strict=True):
            (coarse, _), (fine, own) = (response.at(s) for response in each.responses)
            values.append(fine)
            errors.append(np.maximum(share * np.abs(fine - coarse), source.least_errors(fine)) + own)
        self.values, self.tail = np.sum(values, axis=0), np.zeros(1)
        self._scales = np.maximum(source.scales(self.values, self.tolerance), 1e-300)
        self.errors = np.sum(errors, axis=0) + model.floor * np.nan_to_num(self._scales, posinf=0)
        self.converged = bool(self.relative(self.errors).max() <= self.tolerance)
        self.misfit = model.misfit * bool(s.any())
        self.is_interpolated = all(x.is_interpolated for each in model.classes for x in each.responses)

    def relative(self, errors: RealArray) -> RealArray:
        return errors / self._scales

    def verdict(self, error: float, sensitivity: float) -> tuple[float, bool, list[str]]:
        """With the error of the moved cells, which may follow the surfaces less well than at rest."""
        error += self.misfit * sensitivity
        self.converged &= error <= self.tolerance
        return super().verdict(error, sensitivity)
