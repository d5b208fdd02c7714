"""The [sweep] table: a grid over any keys of the case."""

from contextlib import suppress
from typing import Any, ClassVar

from geometry.errors import InputError
from qnm_fem import units
from studies.case.table import Table, as_list
from studies.case.tables.grid import Grid


class SweepTable(Table):
    title: ClassVar[str] = "[sweep]"

    vary: Grid

    def energies_ev(self) -> list[float]:
        energies = []
        for name, values in self.vary.items():
            for value in _flat(values) if name.lower().startswith(("solve.window", "solve.near")) else ():
                with suppress(InputError):  # that point will fail, and say why
                    energies.append(units.energy_ev(value))
        return energies


def _flat(values: list[Any]) -> list[Any]:
    return [item for value in values for item in as_list(value)]
