"""How reference functions become E and curl E: in 3D, and for one azimuthal order of a body of revolution.

Positions x and Jacobians J are complex in the PML, and that is all the PML needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, Literal

import numpy as np

from geometry.arrays import ComplexArray, RealArray, Vector
from geometry.errors import InputError
from geometry.scene.domain import Domain
from geometry.simplex.reference_cell import determinant, inverse_transpose
from qnm_fem.modes.symmetry import Symmetry

Quantity = Literal["field", "curl"]
Profile = Callable[[RealArray], ComplexArray]
"""A wave's E on the line x = y = 0, from heights (n) to shape (n, 3, energies)."""

_ON_SYMMETRY = 1e-9
"""A point this near to a mirror or the axis, over the domain's radius, lies on it but for rounding."""
_LEAST_GYRATION = 1e-9
"""Of a tensor's diagonal. A choice, far above the rounding of a symmetric one."""
_SPARE_MERIDIANS = 12
"""Beyond the harmonics of the field and of the wave, where the trapezoidal rule converges fast. A choice."""
_POLE_DECAY = 14
"""The error that a nearby pole leaves in that rule is exp(−14), about 1e-6."""


class Formulation(ABC):
    """One symmetry class of fields."""

    dimension: ClassVar[int]
    m: int | None
    sense = 0
    """+1 or −1 if its fields circulate about an axis, and 0 if they stand."""

    @property
    @abstractmethod
    def symmetry(self) -> Symmetry: ...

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

    def in_components(self, quantity: Quantity, tensor: Any) -> Any:
        """Cartesian tensors (..., 3, 3) of a medium, as they act on the quantity's components in the mesh."""
        return tensor

    def reversed(self) -> "Formulation":
        """The class of the adjoint fields."""
        return self

    @property
    def standing_shares(self) -> ComplexArray:
        """Its fields, one for each of `turns`, as sums of the standing waves of `parts_of_wave`."""
        return np.eye(len(self.turns), dtype=complex)

    @property
    def electric_walls(self) -> tuple[int, ...]:
        """The mirrors on which the tangential E vanishes."""
        return ()

    @property
    def turns(self) -> tuple[bool, ...]:
        """The values of `turned` that give a field: both, if the class has a partner."""
        return (False, True)[: self.symmetry.degeneracy]

    @property
    def components(self) -> tuple[int, ...]:
        """Which of the mesh's three components its E has."""
        return (0, 1, 2)

    @property
    def has_gradients(self) -> bool:
        """Whether it holds electrostatic fields."""
        return True

    def images(
        self, domain: Domain, x: RealArray, wavenumber: float, clearance: float
    ) -> tuple[list[RealArray], float]:
        """The copies (n, 3) in space of points of the mesh, and a factor for their mean.

        Together they integrate the field times a Green function whose pole is `clearance` away.
        """
        raise NotImplementedError(f"{type(self).__name__} cannot radiate.")

    def seen_at(self, domain: Domain, point: RealArray, moment: RealArray) -> RealArray:
        """A dipole's moment, less the components of E that symmetry forbids at its place."""
        return moment

    def parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        """This class's part of profile(z) exp(i k·(r − center)), for horizontal k (2, energies).

        It is given at points of the mesh, in its components, once for each row of `standing_shares`.
        """
        raise NotImplementedError(f"A plane wave cannot drive {type(self).__name__}.")

    def magnetic_parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        """The same for a profile of H, which has the symmetry of a curl."""
        raise NotImplementedError(f"A plane wave cannot drive {type(self).__name__}.")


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

    def images(
        self, domain: Domain, x: RealArray, wavenumber: float, clearance: float
    ) -> tuple[list[RealArray], float]:
        flips = product(*([1, -1] if axis in domain.mirrors else [1] for axis in range(3)))
        return [domain.center + (x - domain.center) * flip for flip in flips], 1.0

    @property
    def _evenness(self) -> Any:
        """[axis, component] is +1 where that is even along the axis, −1 where odd, and 0 with no mirror."""
        return np.array(self.parities)[:, None] * (1 - 2 * np.eye(3, dtype=int))

    def seen_at(self, domain: Domain, point: RealArray, moment: RealArray) -> RealArray:
        on_plane = np.abs(point - domain.center) < _ON_SYMMETRY * domain.radius
        return moment * (self._evenness[on_plane] >= 0).all(axis=0)

    def parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        even, values = self._evenness, profile(x[:, 2])
        if self.parities[2]:
            values = (values + even[2, :, None] * profile(2 * center[2] - x[:, 2])) / 2
        for axis in (0, 1):
            if transverse[axis].any():
                wave = np.exp(1j * np.outer(x[:, axis] - center[axis], transverse[axis]))[:, None]
            else:
                wave = np.ones((1, 1, 1))
            values *= (wave + even[axis, :, None] / wave) / 2 if self.parities[axis] else wave
        return [values]

    def magnetic_parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        return Cartesian(tuple(-sign for sign in self.parities)).parts_of_wave(profile, transverse, center, x)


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

    def in_components(self, quantity: Quantity, tensor: Any) -> Any:
        if (
            np.abs(tensor[..., 0, 1] - tensor[..., 1, 0]) > _LEAST_GYRATION * np.abs(tensor[..., 0, 0])
        ).any():
            raise InputError('A gyrotropic medium has no standing waves around its axis. Use model = "3d".')
        return tensor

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

    @property
    def components(self) -> tuple[int, ...]:
        return {"TE": (1,), "TM": (0, 2), "": (0, 1, 2)}[self.polarization]

    @property
    def has_gradients(self) -> bool:
        return self.polarization != "TE"

    def images(
        self, domain: Domain, x: RealArray, wavenumber: float, clearance: float
    ) -> tuple[list[RealArray], float]:
        r, z = x.T
        # The trapezoidal rule must follow the wave, and the pole of the Green function.
        for_wave = 2 * self.m + 2 * wavenumber * r.max() + _SPARE_MERIDIANS
        for_pole = _POLE_DECAY / np.log1p(clearance / r.max())
        count = int(for_wave + for_pole)
        angles = 2 * np.pi * np.arange(count) / count
        cx, cy, _ = domain.center
        meridians = [np.stack([cx + r * np.cos(phi), cy + r * np.sin(phi), z], axis=1) for phi in angles]
        # For m > 0 the measure holds the mean of cos² mφ.
        return meridians, 2.0 if self.m else 1.0

    def seen_at(self, domain: Domain, point: RealArray, moment: RealArray) -> RealArray:
        if np.hypot(*(point - domain.center)[:2]) > _ON_SYMMETRY * domain.radius:
            return moment
        return moment * ([1, 1, 0] if self.m else [0, 0, 1])

    def parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        """By exp(i κ r cos(φ − α)) = Σ iⁿ J_n(κ r) exp(i n (φ − α))."""
        from scipy.special import jv  # late, since a case is checked without SciPy

        m = self.m
        e_x, e_y, e_z = profile(x[:, 1]).transpose(1, 0, 2)
        alpha = np.arctan2(*transverse[::-1].real.sum(axis=1))
        kappa = np.real_if_close(np.array([np.cos(alpha), np.sin(alpha)]) @ transverse)
        argument = np.outer(x[:, 0], kappa) if kappa.any() else np.zeros((1, 1))
        bessel = {n: 1j**n * jv(n, argument) for n in {abs(m - 1), m, m + 1}}

        def harmonic(n: int) -> ComplexArray:
            """The factors of exp(i n φ) in E_r, E_φ and E_z."""
            below, level, above = (bessel[abs(j)] * np.exp(-1j * j * alpha) for j in (n - 1, n, n + 1))
            plus, minus = (e_x + 1j * e_y) * above / 2, (e_x - 1j * e_y) * below / 2
            return np.stack([plus + minus, -1j * (plus - minus), e_z * level], axis=1)

        around = np.array([False, True, False])[:, None]
        if m == 0:
            return [harmonic(0) * (around == (self.polarization == "TE"))]
        forward, backward = harmonic(m), harmonic(-m)
        cos, sin = forward + backward, 1j * (forward - backward)
        return [np.where(around, sin, cos), np.where(around, -cos, sin)]

    def magnetic_parts_of_wave(
        self, profile: Profile, transverse: ComplexArray, center: Vector, x: RealArray
    ) -> list[ComplexArray]:
        if self.m == 0:
            other = Azimuthal(0, "TM" if self.polarization == "TE" else "TE")
            return other.parts_of_wave(profile, transverse, center, x)
        # Where E has cos mφ, a curl has sin mφ.
        plain, turned = self.parts_of_wave(profile, transverse, center, x)
        signs = np.array([1, -1, 1])[:, None]
        return [signs * turned, -signs * plain]
