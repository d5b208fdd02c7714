"""A sphere that becomes a spheroid or a rounded cube, for the studies of silver and silicon."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from geometry import Box, Spheroid
from pt_core import FirstOrder, FullWave, Method, Morph
from qnm_fem import Mode, ModeSet, sphere_modes
from studies.paper.comparison import Row, swept

RATIO = "b/a"
SPHEROIDS, CUBOIDS = np.linspace(0.7, 1.5, 33), np.linspace(0.5, 1, 11)


@dataclass(frozen=True)
class Deformed:
    """The lowest multiplet of `basis`, followed in that basis."""

    basis: ModeSet

    def dipoles(self, tolerance: float) -> ModeSet:
        energy = self.basis[0].energy_ev.real
        request = replace(self.basis.request, window=(0.97 * energy, 1.03 * energy), tolerance=tolerance)
        return sphere_modes(self.basis.resonator, request, m=[0, 1])

    def _named(self, name: Callable[[Mode], str]) -> Callable[[Mode], str | None]:
        def multipole(mode: Mode) -> tuple[str, int | None]:
            return mode.symmetry.polarization, mode.symmetry.degree

        return lambda mode: name(mode) if multipole(mode) == multipole(self.basis[0]) else None

    def spheroid_rows(self, method: Method, ratios: Iterable[float] = SPHEROIDS) -> list[Row]:
        """The equatorial radius a stays, and b is the polar radius."""
        a = self.basis.resonator.scene.size
        name = self._named(lambda mode: f"m = {mode.m} ({mode.degeneracy})")
        return swept(method, RATIO, ratios, lambda x: Spheroid(a, a * x), name, rest=1)

    def cuboid_rows(self, method: Method, ratios: Iterable[float] = CUBOIDS) -> list[Row]:
        """A cube of side 2a, rounded with the radius b."""
        a, name = self.basis.resonator.scene.size, self._named(lambda mode: "dipole (3)")
        return swept(method, RATIO, ratios, lambda x: Box((2 * a,) * 3, a * x), name, rest=1)

    def spheroids(self) -> list[Row]:
        dipoles = self.dipoles(1e-5)
        rows = self.spheroid_rows(FirstOrder(self.basis)) + self.spheroid_rows(Morph(dipoles))
        return rows + self.spheroid_rows(FullWave(dipoles), [0.7, 0.8, 0.9, 1.1, 1.2, 1.3, 1.5])

    def cuboids(self) -> list[Row]:
        dipoles = self.dipoles(1e-3)
        rows = self.cuboid_rows(FirstOrder(self.basis)) + self.cuboid_rows(Morph(dipoles))
        return rows + self.cuboid_rows(FullWave(dipoles), [0.5, 0.6, 0.8])
