"""The one refinement loop, which serves modes, driven solves, morph and derivatives."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import SolverError
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.space import Space
from qnm_fem.parallel.mpi import Ranks
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.adapt import Cutting, deepened, junctions, refined, slow_stars
from qnm_fem.refinement.estimate import has_stalled
from qnm_fem.refinement.levels import Level, Plan
from qnm_fem.refinement.local_error import Residuals, Stars, star_errors
from qnm_fem.refinement.marking import ever_fewer, nearly_all
from qnm_fem.solvers.backend import Backend
from qnm_fem.solvers.memory_estimate import TooLarge, check_memory

_GROWTH_OF_LEVELS = 2.0
"""Of the unknowns from one uniform level to the next. It is 1.5 to 3."""
_MOST_GROWTH = 3.5
"""Of the unknowns in one step, which is about one more order everywhere. A larger step may overshoot."""
_COST_EXPONENT = 1.5
"""A step's time goes about as this power of its unknowns."""


class OutOfTime(Exception):
    """The next step would end after `max_minutes`."""


class Deadline:
    def __init__(self, minutes: float | None, ranks: Ranks) -> None:
        self.end, self.ranks = time.monotonic() + 60 * (minutes or math.inf), ranks

    def check(self, needed: float = 0.0) -> None:
        """Raises OutOfTime, on every rank, if that many seconds are not left."""
        if self.end < math.inf and self.ranks.total(int(time.monotonic() + needed > self.end)):
            raise OutOfTime


class Wishes(NamedTuple):
    """How the next space is to differ from the last."""

    stars: Stars
    steps: IntArray
    shares: RealArray
    """Of each star in the errors of all the fields, in any unit that stays the same from space to space."""
    deeper_pml: bool = False
    new_mesh: bool = False
    """Whether the cells' shape holds the error, which only smaller cells can mend."""


class ClassRefinement(ABC):
    """One symmetry class on ever finer spaces. A subclass solves, and says how far it is from its goal.

    While spaces are cheap, or `order` is fixed, they follow the plan's uniform levels. Then they adapt.
    """

    fewest_levels = 2
    """To have an error estimate."""
    level: Level
    space: Space
    """The last that was solved. It is cut from the base mesh of `level`."""

    def __init__(
        self,
        plan: Plan,
        formulation: Formulation,
        backend: Backend,
        levels: Sequence[Level] = (),
        deadline: Deadline | None = None,
    ) -> None:
        self.plan, self.formulation, self.backend = plan, formulation, backend
        self.levels, self.deadline = levels or plan.levels, deadline or Deadline(None, backend.ranks)
        self.is_fixed = self.is_uniform = plan.request.numerics.order is not None
        self.solved = 0
        """How many spaces have been solved."""
        self.excesses: list[float] = []
        self.end = ""
        """Why it can go no further."""
        self.is_out_of_memory = False
        self._seconds = 0.0
        self._earlier: tuple[Space, Wishes] | None = None

    @abstractmethod
    def solve(self, level: Level, space: Space) -> bool:
        """Solve on one more space, and keep the result. False if there is nothing to solve on it."""

    @abstractmethod
    def excess(self) -> float:
        """The error on the last space over what is allowed. It is asked from `fewest_levels` on."""

    def residuals(self, rich: Space) -> Residuals:
        """The last fields, by whose errors the default `wishes` go."""
        raise NotImplementedError

    def wishes(self) -> Wishes:
        """Refine nearly all of the error and deepen the PML, so that the next change shows both."""
        return self.wishes_on(self.space, self.plan.resonator, self.residuals)

    def wishes_on(
        self, space: Space, resonator: Resonator, residuals: Callable[[Space], Residuals]
    ) -> Wishes:
        """By the fields on the last space, whose nodes may have moved to fit another resonator."""
        stars, rich = Stars.of(self.space), space.with_orders(space.cell_orders + 1)
        errors = self.harm(star_errors(space, rich, stars, resonator, residuals(rich), self.backend.ranks))
        return Wishes(stars, nearly_all(errors), errors.sum(axis=1), deeper_pml=True)

    def harm(self, errors: ComplexArray) -> RealArray:
        """How much of each star's complex error shows in the result."""
        return np.abs(errors)

    def first(self) -> tuple[Level, Space]:
        """The first level, with no layers at its edges unless those are cheap."""
        plan, level = self.plan, self.levels[0]
        if not self.is_fixed and not plan.is_cheap(
            plan.space(self.formulation, level._replace(edge_layers=0))
        ):
            level = plan.adaptable(level._replace(edge_layers=0))
        else:
            self.is_uniform = True
        return level, plan.space(self.formulation, level)

    def _next(self) -> tuple[Level, Space]:
        plan = self.plan
        if not self.solved:
            return self.first()
        is_cheap = self.space.size <= plan.rules.cheap_unknowns * _GROWTH_OF_LEVELS
        self.is_uniform = self.is_fixed or (self.is_uniform and is_cheap)
        if self.is_uniform:
            return self.levels[self.solved], plan.space(self.formulation, self.levels[self.solved])
        wishes, space = self.wishes(), self.space
        if wishes.new_mesh:
            level = plan.smaller(self.level)._replace(order=int(np.median(space.cell_orders)))
            level = level._replace(order=max(level.order, self.level.order))
            self.excesses, self._earlier = [], None
            return level, plan.space(self.formulation, level)
        is_slow = np.zeros(len(wishes.steps), dtype=bool)
        if self._earlier is not None:
            before, old = self._earlier
            is_slow = slow_stars(before, old.stars, old.shares, space, wishes.stars, wishes.shares)
        self._earlier = space, wishes
        slow = np.unique(wishes.stars.vertices[is_slow])
        contacts = np.intersect1d(junctions(space.mesh, plan.media), slow)
        sharp = plan.singular_vertices(space.mesh)
        if not plan.grades_at_once:
            sharp = np.intersect1d(sharp, slow)
        cutting = Cutting(plan.rules.top_order, plan.media, plan.resonator.scene.crease)
        for steps in ever_fewer(wishes.steps, wishes.shares):
            finer = refined(space, wishes.stars, steps, sharp, contacts, cutting)
            if finer.size <= _MOST_GROWTH * max(space.size, plan.rules.cheap_unknowns):
                break
        return self.level, deepened(finer) if wishes.deeper_pml else finer

    @property
    def needs_more(self) -> bool:
        """Whether it must go on, whatever its error."""
        return not self.end and (self.solved < self.fewest_levels or self.is_fixed)

    @property
    def holds(self) -> bool:
        return bool(self.excesses) and self.excesses[-1] <= 1

    def step(self) -> None:
        level, space = self._next()
        self.deadline.check(
            self._seconds * (space.size / self.space.size) ** _COST_EXPONENT if self.solved else 0
        )
        start = time.monotonic()
        try:
            check_memory(space, self.backend, self.plan.request.numerics.max_memory_gb)
            is_solved = self.solve(level, space)
        except (TooLarge, SolverError, MemoryError) as error:
            if self.solved < self.fewest_levels:
                raise
            self.is_out_of_memory = isinstance(error, TooLarge | MemoryError)
            cause = "does not fit" if self.is_out_of_memory else "failed"
            self.end = f"The next refinement {cause}. {str(error) or 'Memory ran out.'}"
            return
        finally:
            self.backend.close()
            space.numbering.forget_patterns()
        if not is_solved:
            self.end = "There is nothing more to solve."
            return
        self.level, self.space, self._seconds = level, space, time.monotonic() - start
        self.solved += 1
        if self.solved >= self.fewest_levels:
            self.excesses.append(self.excess())
        self.end = self._obstacle()

    def _obstacle(self) -> str:
        if self.solved == len(self.levels):
            return (
                "Raise order, or leave it out." if self.is_fixed else "The finest discretisation is reached."
            )
        return "Refinement has stopped helping." if self.is_stalled() and not self.is_fixed else ""

    def is_stalled(self) -> bool:
        return not self.holds and has_stalled(self.excesses)


Each = TypeVar("Each", bound=ClassRefinement)


def first_short(classes: Sequence[Each]) -> Each | None:
    """The first class that misses its goal and can go on."""
    return next((each for each in classes if not each.end and not each.holds), None)


def refine(classes: Sequence[Each], choose: Callable[[Sequence[Each]], Each | None] = first_short) -> None:
    """Give each class the levels that it must have. Then step the one that `choose` names, while it does."""
    for each in classes:
        while each.needs_more:
            each.step()
    while (chosen := choose(classes)) is not None:
        chosen.step()
