"""The [deform] table: shapes to predict from the modes of [solve]."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from geometry.errors import InputError
from pt_core.method_table import METHODS
from qnm_fem.problem.resonator import Resonator
from studies.case.keys import at
from studies.case.table import FrequencyText, Listed, Table, one_of
from studies.case.tables.grid import Grid, grid_points

_READ_BY = {"cutoff": "second-order", "split": "second-order", "order": "higher-order"}
_MESH_ORDER, _EXACT_ORDER = 2, 40
"""The highest powers of h for which finite elements, and Mie theory, give the fields' derivatives."""


class DeformTable(Table):
    title: ClassVar[str] = "[deform]"

    vary: Grid
    methods: Listed[Annotated[str, one_of(*METHODS)]] = ["first-order"]
    cutoff: FrequencyText | None = None
    """Second order sums the modes below this, as the paper does, in place of all of them."""
    split: bool | None = None
    """Whether to list the causes of each second-order shift."""
    order: Annotated[int, Field(ge=1, le=_EXACT_ORDER)] | None = None
    basis: Annotated[str, one_of("solved", "exact")] | None = None
    """With "exact", the modes of [solve] come from Mie theory."""

    @model_validator(mode="after")
    def _keys_have_their_methods(self) -> Self:
        for key, method in _READ_BY.items():
            if getattr(self, key) and method not in self.methods:
                raise InputError(
                    f'{key} applies only to "{method}". Add that to methods, or leave {key} out.'
                )
        if (self.order or 0) > _MESH_ORDER and self.basis != "exact":
            raise InputError(
                f"order is {self.order}, but finite element modes allow only {_MESH_ORDER}. "
                'Lower it, or for a sphere or a round wire set basis = "exact".'
            )
        return self

    def arguments(self, method: str) -> dict[str, Any]:
        """What this method's class takes besides the modes."""
        given = self.model_dump(include={"cutoff", "order"}, exclude_none=True)
        return {key: value for key, value in given.items() if _READ_BY[key] == method}

    def points(self) -> list[dict[str, float]]:
        """The arguments of `Resonator.with_parameters`, one for each shape."""
        return list(grid_points(self.vary))

    def checked(self, resonator: Resonator) -> Self:
        if self.basis == "exact":
            from qnm_fem.sphere.exact_modes import dipole_of, wire_monopole_of

            try:
                (wire_monopole_of if resonator.scene.is_planar else dipole_of)(resonator)
            except InputError as error:
                cause = str(error).partition(" Use ")[0]
                raise InputError(f'basis cannot be "exact". {cause} Leave basis out.') from None
        with at("vary"):
            for point in self.points():
                resonator.with_parameters(point)
        return self
