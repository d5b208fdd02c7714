"""How reference functions become E and curl E on the section of a wire."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal

import numpy as np

from geometry.arrays import ComplexArray, RealArray, Vector
from geometry.scene.domain import Domain
from geometry.simplex.reference_cell import determinant, inverse_transpose
from qnm_fem.fem.formulations import Cartesian, Formulation, Profile, Quantity
from qnm_fem.modes.symmetry import Symmetry

_FEATURES = {
    "Ey": (("u",), ("grad u",)),
    "Hy": (("e",), ("curl e",)),
    "": (("e", "u"), ("e", "curl e", "grad u")),
}


@dataclass(frozen=True)
class Planar(Formulation):
    """E = (E_x cos ky, E_y sin ky, E_z cos ky), from (E_x, E_z) = e in H(curl) and E_y = u in H¹.

    With `ky` = 0 nothing depends on y. Most media then keep "Ey", which has only u, apart from "Hy",
    which has only e. `parities` are those of `Cartesian`, under the mirrors normal to x and z.
    """

    polarization: Literal["", "Ey", "Hy"] = ""
    parities: tuple[int, ...] = (0, 0, 0)
    ky: float = 0.0
    dimension = 2
    m = None

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(polarization=self.polarization, parities=self.parities, ky=self.ky)

    @property
    def _in_space(self) -> Cartesian:
        """The mirrors act as they do in 3D."""
        return Cartesian(self.parities)

    @property
    def families(self) -> tuple[str, ...]:
        return {"Ey": ("lagrange",), "Hy": ("nedelec",), "": ("nedelec", "lagrange")}[self.polarization]

    @property
    def electric_walls(self) -> tuple[int, ...]:
        return self._in_space.electric_walls

    @property
    def components(self) -> tuple[int, ...]:
        return {"Ey": (1,), "Hy": (0, 2), "": (0, 1, 2)}[self.polarization]

    @property
    def has_gradients(self) -> bool:
        return self.polarization != "Ey"

    def features(self, quantity: Quantity) -> tuple[str, ...]:
        return _FEATURES[self.polarization][quantity == "curl"]

    def transform(self, quantity: Quantity, x: Any, jacobian: Any) -> Any:
        k, inverse, det = self.ky, inverse_transpose(jacobian), determinant(jacobian)
        along_x, along_z = (np.moveaxis(inverse[..., i, :], -1, 0) for i in (0, 1))
        rows: Any
        match self.polarization, quantity:
            case "Ey", "field":
                rows = [0], [1.0], [0]
            case "Ey", "curl":
                rows = -along_z, [0, 0], along_x
            case "Hy", "field":
                rows = along_x, [0, 0], along_z
            case "Hy", "curl":
                rows = [0], [-1 / det], [0]
            case _, "field":
                rows = [*along_x, 0], [0, 0, 1], [*along_z, 0]
            case _:
                rows = [*(-k * along_z), 0, *-along_z], [0, 0, -1 / det, 0, 0], [*(k * along_x), 0, *along_x]
        matrix = np.array([[np.broadcast_to(entry, det.shape) for entry in row] for row in rows], det.dtype)
        return np.moveaxis(matrix, (0, 1), (-2, -1))

    def measure(self, x: Any) -> Any:
        """Per unit of length along y, over which cos² ky and sin² ky average to one half."""
        return self._in_space.measure(x) * (0.5 if self.ky else 1.0)

    def fold(self, domain: Domain, points: RealArray) -> RealArray:
        return self._in_space.fold(domain, points)[:, ::2]

    def unfold(
        self, quantity: Quantity, domain: Domain, points: RealArray, turned: bool = False
    ) -> RealArray:
        matrices = self._in_space.unfold(quantity, domain, points)
        if not self.ky:
            return matrices
        phase = self.ky * points[:, 1] - turned * np.pi / 2
        even, odd = np.cos(phase), np.sin(phase)
        along_y = [even, odd, even] if quantity == "field" else [odd, even, odd]
        return matrices * np.transpose(along_y)[:, None]

    def images(
        self, domain: Domain, x: RealArray, wavenumber: float, clearance: float
    ) -> tuple[list[RealArray], float]:
        """In the section y = 0. The Green function of a line takes care of the rest."""
        points = domain.coordinates.to_space(x)
        flips = product(*([1, -1] if axis in domain.mirrors else [1] for axis in range(3)))
        return [domain.center + (points - domain.center) * flip for flip in flips], 1.0

    def parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        """For a wave that travels in the plane of the section."""
        (values,) = self._in_space.parts_of_wave(profile, transverse, center, np.insert(x, 1, 0, axis=1))
        return [values * np.isin(np.arange(3), self.components)[:, None]]

    def magnetic_parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        other: Any = {"Ey": "Hy", "Hy": "Ey", "": ""}[self.polarization]
        dual = replace(self, polarization=other, parities=tuple(-sign for sign in self.parities))
        return dual.parts_of_wave(profile, transverse, center, x)
