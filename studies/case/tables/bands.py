"""The [bands] table: a path or a grid of Bloch vectors."""

from typing import Any, ClassVar, Self

from geometry.errors import InputError
from qnm_fem.bands.zone import DEFAULT_POINTS, bloch_points
from qnm_fem.problem.resonator import Resonator
from studies.case.table import Table


class BandsTable(Table):
    """Its keys are those of `find_bands`."""

    title: ClassVar[str] = "[bands]"

    path: Any = None
    points: int | None = None
    grid: Any = None
    charges: bool = False

    def checked(self, resonator: Resonator) -> Self:
        if self.grid is not None and self.points is not None:
            raise InputError("points goes with a path. A grid has its own counts: leave points out.")
        bloch_points(resonator, self.path, DEFAULT_POINTS if self.points is None else self.points, self.grid)
        return self
