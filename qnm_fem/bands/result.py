"""What `find_bands` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.bands.zone import BlochPoints
from qnm_fem.fields.open_orders import OpenOrder
from qnm_fem.fields.pattern import ModePattern
from qnm_fem.modes.mode import Bound, quality
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator


@dataclass(frozen=True, eq=False)
class BandMode:
    """One mode at one Bloch vector. `find_modes` at its `bloch` gives its normalised field."""

    energy_ev: complex
    symmetry: Symmetry
    error_estimate: float
    """Of ω, relative to |ω|."""
    q_error: float | None
    q_at_least: float | None
    bound: Bound
    radiation: tuple[OpenOrder, ...]
    """In each order, s and p form a Jones vector of length 1."""
    method: str
    """Either "solved", or "reduced": from the space that the solved modes nearby span."""
    samples: ComplexArray = field(repr=False)
    """The periodic part of E at the probe points, as a unit vector."""
    point: int = -1
    bloch: tuple[float, ...] = ()
    branch: int = -1
    charge: int | None = None
    """How often the polarisation turns around this point of its branch, where that was asked and found."""
    pattern: ModePattern | None = field(default=None, repr=False)
    """Its field up to a factor, for `plot_field`. Only the solved mode of highest Q in a branch keeps it."""
    m = None

    @property
    def q(self) -> float:
        return self.q_at_least or quality(self.energy_ev)

    @property
    def label(self) -> str:
        return self.symmetry.label

    @property
    def degeneracy(self) -> int:
        return self.symmetry.degeneracy


@dataclass(frozen=True, eq=False)
class Bands(Sequence[BandMode]):
    """The modes at all points, point by point and then by rising Re ω."""

    modes: tuple[BandMode, ...] = field(repr=False)
    points: BlochPoints = field(repr=False)
    resonator: Resonator = field(repr=False)
    request: Request = field(repr=False)
    solves: int
    """How many searches were made, in all classes together."""
    unknowns: int
    converged: bool
    warnings: tuple[str, ...]
    stopped: str = ""
    """Why points are lacking: "interrupt" or "time"."""

    def __getitem__(self, index: Any) -> Any:
        return self.modes[index]

    def __len__(self) -> int:
        return len(self.modes)

    def __iter__(self) -> Iterator[BandMode]:
        return iter(self.modes)

    def at(self, point: int) -> list[BandMode]:
        return [mode for mode in self.modes if mode.point == point]

    @property
    def branches(self) -> list[list[BandMode]]:
        """The modes of each branch, in the order of the points."""
        branches: list[list[BandMode]] = [[] for _ in np.unique([mode.branch for mode in self.modes])]
        for mode in self.modes:
            branches[mode.branch].append(mode)
        return branches
