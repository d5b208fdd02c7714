"""How reference functions become E and curl E: in 3D, and for one azimuthal order of a body of revolution.

Positions x and Jacobians J are complex in the PML, and that is all the PML needs.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from geometry.arrays import RealArray
from geometry.scene.capsule import Domain
from geometry.simplex.reference_cell import determinant, inverse_transpose
from qnm_fem.modes.symmetry import Symmetry

Quantity = Literal["field", "curl"]


class Formulation(ABC):
    """One symmetry class of fields."""

    dimension: ClassVar[int]
    m: int | None

    @property
    def symmetry(self) -> Symmetry:
        raise NotImplementedError

    @property
    def label(self) -> str:
        return self.symmetry.label

    @property
    @abstractmethod
    def families(self) -> tuple[str, ...]: ...

    @abstractmethod
    def features(self, quantity: Quantity) -> tuple[str, ...]:
        """The reference functions that the quantity is made of."""

    @abstractmethod
    def transform(self, quantity: Quantity, x: Any, jacobian: Any) -> Any:
        """The matrices (..., 3, features) from those functions to the quantity's three components."""

    @abstractmethod
    def measure(self, x: Any) -> Any:
        """The volume of all space that a unit of the mesh stands for."""

    @abstractmethod
    def fold(self, domain: Domain, points: RealArray) -> RealArray:
        """Where points (n, 3) lie in the mesh."""

    @abstractmethod
    def unfold(
        self, quantity: Quantity, domain: Domain, points: RealArray, turned: bool = False
    ) -> RealArray:
        """The matrices (n, 3, 3) from components in the mesh to Cartesian ones at the points."""

    @property
    def electric_walls(self) -> tuple[int, ...]:
        """The mirrors on which the tangential E vanishes."""
        return ()


@dataclass(frozen=True)
class Cartesian(Formulation):
    """E in H(curl). `parities` is +1 or −1 for each axis with a mirror M, as E(Mx) = ±M E(x), or else 0."""

    parities: tuple[int, ...] = (0, 0, 0)
    dimension = 3
    m = None

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(parities=self.parities)

    @property
    def families(self) -> tuple[str, ...]:
        return ("nedelec",)

    @property
    def electric_walls(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(3) if self.parities[axis] < 0)

    def features(self, quantity: Quantity) -> tuple[str, ...]:
        return ("e",) if quantity == "field" else ("curl e",)

    def transform(self, quantity: Quantity, x: Any, jacobian: Any) -> Any:
        if quantity == "field":
            return inverse_transpose(jacobian)
        return jacobian / determinant(jacobian)[..., None, None]

    def measure(self, x: Any) -> Any:
        return 2.0 ** np.count_nonzero(self.parities)

    def fold(self, domain: Domain, points: RealArray) -> RealArray:
        return np.where(np.array(self.parities) != 0, domain.center + np.abs(points - domain.center), points)

    def unfold(
        self, quantity: Quantity, domain: Domain, points: RealArray, turned: bool = False
    ) -> RealArray:
        parities = np.array(self.parities)
        mirrored = (parities != 0) & (points < domain.center)
        # A curl is an axial vector, which a mirror gives one more sign.
        signs = np.where(mirrored, parities if quantity == "field" else -parities, 1).prod(axis=1)
        return (signs[:, None] * np.where(mirrored, -1.0, 1.0))[:, :, None] * np.eye(3)


@dataclass(frozen=True)
class Azimuthal(Formulation):
    """E = (E_r cos mφ, E_φ sin mφ, E_z cos mφ), from e in H(curl) and u in H¹ on the (r, z) half plane.

    For m > 0, E_φ = u and (E_r, E_z) = (r e − ∇(r u)) / m. For m = 0 nothing depends on φ, and either
    E_φ = r u ("TE") or (E_r, E_z) = e ("TM"). No 1/r is left, so the axis needs no condition.
    """

    m: int
    polarization: Literal["", "TE", "TM"] = ""
    dimension = 2

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.m, self.polarization)

    @property
    def families(self) -> tuple[str, ...]:
        return {"TE": ("lagrange",), "TM": ("nedelec",), "": ("nedelec", "lagrange")}[self.polarization]

    def features(self, quantity: Quantity) -> tuple[str, ...]:
        field, curl = {
            "TE": (("u",), ("u", "grad u")),
            "TM": (("e",), ("curl e",)),
            "": (("e", "u", "grad u"), ("e", "curl e")),
        }[self.polarization]
        return field if quantity == "field" else curl

    def transform(self, quantity: Quantity, x: Any, jacobian: Any) -> Any:
        r, m, inverse, det = x[..., 0], self.m, inverse_transpose(jacobian), determinant(jacobian)
        along_r, along_z = (np.moveaxis(inverse[..., i, :], -1, 0) for i in (0, 1))
        rows: Any
        match self.polarization, quantity:
            case "TE", "field":
                rows = [0], [r], [0]
            case "TE", "curl":
                rows = [0, *(-r * along_z)], [0, 0, 0], [2, *(r * along_r)]
            case "TM", "field":
                rows = along_r, [0, 0], along_z
            case "TM", "curl":
                rows = [0], [-1 / det], [0]
            case _, "field":
                e_r, e_z = r * along_r / m, r * along_z / m
                rows = [*e_r, -1 / m, *-e_r], [0, 0, 1, 0, 0], [*e_z, 0, *-e_z]
            case _:
                rows = [*-along_z, 0], [*(-along_z / m), -r / (m * det)], [*along_r, 0]
        matrix = np.array([[np.broadcast_to(entry, r.shape) for entry in row] for row in rows])
        return np.moveaxis(matrix, (0, 1), (-2, -1))

    def measure(self, x: Any) -> Any:
        return (np.pi if self.m else 2 * np.pi) * x[..., 0]

    def fold(self, domain: Domain, points: RealArray) -> RealArray:
        return np.stack([np.hypot(*(points - domain.center)[:, :2].T), points[:, 2]], axis=1)

    def unfold(
        self, quantity: Quantity, domain: Domain, points: RealArray, turned: bool = False
    ) -> RealArray:
        phi = np.arctan2(points[:, 1] - domain.center[1], points[:, 0] - domain.center[0])
        c, s, zero = np.cos(phi), np.sin(phi), np.zeros_like(phi)
        rotation = np.array([[c, -s, zero], [s, c, zero], [zero, zero, zero + 1]])
        if self.m:
            phase = self.m * phi - turned * np.pi / 2
            even, odd = np.cos(phase), np.sin(phase)
            rotation *= [even, odd, even] if quantity == "field" else [odd, even, odd]
        return np.moveaxis(rotation, -1, 0)
