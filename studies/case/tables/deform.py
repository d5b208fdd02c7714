"""The [deform] table: shapes to predict from the modes of [solve]."""

from typing import Annotated, ClassVar, Self

from pt_core.method_table import METHODS
from qnm_fem.problem.resonator import Resonator
from studies.case.keys import at
from studies.case.table import Listed, Table, one_of
from studies.case.tables.grid import Grid, grid_points


class DeformTable(Table):
    title: ClassVar[str] = "[deform]"

    vary: Grid
    methods: Listed[Annotated[str, one_of(*METHODS)]] = ["first-order"]

    def points(self) -> list[dict[str, float]]:
        """The arguments of `Resonator.with_parameters`, one for each shape."""
        return list(grid_points(self.vary))

    def checked(self, resonator: Resonator) -> Self:
        with at("vary"):
            for point in self.points():
                resonator.with_parameters(point)
        return self
