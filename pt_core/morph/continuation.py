"""Follow a group of eigenpairs of a projected operator along a path, in steps that keep it the same group."""

from collections.abc import Callable

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import SolverError
from qnm_fem.solvers.small_eigenproblem import Pairs, ProjectedEigenproblem

# These limits are choices. Tighter ones cost only more steps, and looser ones risk a jump to another mode.
_LARGEST_TURN = 0.45
"""The sine of the angle by which a step may turn the group, and still be the same group."""
_LARGEST_SHIFT = 0.15
"""Of an energy in one step, relative to it."""
_SURELY_THE_SAME = 0.05
"""Where Newton's method travels less than this, the two limits above are not checked."""
_MAX_HALVINGS = 7


class Lost(SolverError):
    """The group cannot be followed any farther."""


def continued(problem: ProjectedEigenproblem, start: Pairs) -> Pairs | None:
    """The group of `problem` that continues `start`, or None if that is too far to tell."""
    found = problem.newton(start)
    if found is None:
        return None
    return found.pairs if found.travelled < _SURELY_THE_SAME or continues(start, found.pairs) else None


def continues(before: Pairs, after: Pairs) -> bool:
    """Whether the two groups are so close that no other mode can have taken the place of one."""
    span = np.linalg.qr(before.padded(len(after.vectors)).vectors)[0]
    outside = np.linalg.norm(after.vectors - span @ (span.conj().T @ after.vectors), axis=0)
    shifts = np.abs(after.energies[:, None] / before.energies - 1).min(axis=1)
    return bool(outside.max() < _LARGEST_TURN and shifts.max() < _LARGEST_SHIFT)


def followed(
    solve: Callable[[RealArray, Pairs], Pairs | None],
    pairs: Pairs,
    start: RealArray,
    end: RealArray,
    depth: int = _MAX_HALVINGS,
) -> Pairs:
    """The group at `end`, by steps from `start` that are halved until `solve` takes them."""
    if (found := solve(end, pairs)) is not None:
        return found
    if depth == 0:
        energies = ", ".join(f"{energy:.5g}" for energy in pairs.energies)
        raise Lost(
            f"The modes at {energies} eV cannot be followed farther, since they run into others. "
            'Widen the window so that it holds those too, or use "full-wave".'
        )
    middle = (start + end) / 2
    return followed(solve, followed(solve, pairs, start, middle, depth - 1), middle, end, depth - 1)
