"""The one refinement loop, which serves modes, driven solves, morph and derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

from geometry.errors import SolverError
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.space import Space
from qnm_fem.refinement.estimate import has_stalled
from qnm_fem.refinement.levels import Level, Plan
from qnm_fem.solvers.backend import Backend
from qnm_fem.solvers.memory_estimate import TooLarge, check_memory

FEWEST_LEVELS = 2
"""One level alone has no error estimate."""


class ClassRefinement(ABC):
    """One symmetry class on ever finer levels. A subclass solves, and says how far it is from its goal."""

    def __init__(
        self, plan: Plan, formulation: Formulation, backend: Backend, levels: Sequence[Level] = ()
    ) -> None:
        self.plan, self.formulation, self.backend = plan, formulation, backend
        self.levels = levels or plan.levels
        self.solved = 0
        """How many levels have been solved."""
        self.excesses: list[float] = []
        self.end = ""
        """Why it can go no further."""
        self.is_cut_short = False
        """Whether the machine, and not the problem, ended it."""

    @abstractmethod
    def solve(self, level: Level, space: Space) -> bool:
        """Solve on one more level, and keep the result. False if there is nothing to solve on it."""

    @abstractmethod
    def excess(self) -> float:
        """The error of the last level over what is allowed. It is asked from the second level on."""

    @property
    def needs_more(self) -> bool:
        """Whether it must go on, whatever its error."""
        is_fixed = self.plan.request.numerics.order is not None
        return not self.end and (self.solved < FEWEST_LEVELS or is_fixed)

    @property
    def holds(self) -> bool:
        return bool(self.excesses) and self.excesses[-1] <= 1

    def step(self) -> None:
        plan, level = self.plan, self.levels[self.solved]
        space = plan.space(self.formulation, level)
        try:
            # A result needs two levels. Refuse before the first, rather than after it.
            needed = space if self.solved else plan.space(self.formulation, self.levels[1])
            check_memory(needed, self.backend, plan.request.numerics.max_memory_gb)
            is_solved = self.solve(level, space)
        except (TooLarge, SolverError) as error:
            if self.solved < FEWEST_LEVELS:
                raise
            cause = "does not fit" if isinstance(error, TooLarge) else "failed"
            self.end, self.is_cut_short = f"The next refinement {cause}. {error}", True
            return
        finally:
            self.backend.close()
            space.numbering.forget_patterns()
        if not is_solved:
            self.end = "There is nothing more to solve."
            return
        self.solved += 1
        if self.solved >= FEWEST_LEVELS:
            self.excesses.append(self.excess())
        self.end = self._obstacle()

    def _obstacle(self) -> str:
        is_fixed = self.plan.request.numerics.order is not None
        if self.solved == len(self.levels):
            return "Raise order, or leave it out." if is_fixed else "The finest discretisation is reached."
        return "Refinement has stopped helping." if self.is_stalled() and not is_fixed else ""

    def is_stalled(self) -> bool:
        return not self.holds and has_stalled(self.excesses)


Each = TypeVar("Each", bound=ClassRefinement)


def first_short(classes: Sequence[Each]) -> Each | None:
    """The first class that misses its goal and can go on."""
    return next((each for each in classes if not each.holds and not each.end), None)


def refine(classes: Sequence[Each], choose: Callable[[Sequence[Each]], Each | None] = first_short) -> None:
    """Give each class the levels that it must have. Then step the one that `choose` names, while it does."""
    for each in classes:
        while each.needs_more:
            each.step()
    while (chosen := choose(classes)) is not None:
        chosen.step()
