"""A normalised mode, and the set of modes that a solve returns.

With ε0 = μ0 = c = 1 and lengths in the resonator's unit, ∫ E·∂(ωε)/∂ω·E − H·H dV = 1 over all space.
So E and H (which is Z0 times the SI field) are both in unit^(−3/2), and curl E = i (ω/c) H.
In a lattice the integral is over one cell. With a Bloch vector or a gyrotropic medium, its first factors are
those of the mode's `adjoint`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, overload

import numpy as np
from numpy.typing import ArrayLike

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.display import Displayed
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.modes.series import Series
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator

Kind = Literal["qnm", "pml", "mesh", "gradient", "undecided"]
Bound = Literal["", "guided", "continuum"]


class Field(Protocol):
    """The Cartesian components (n, 3) of a field at points (n, 3)."""

    def electric(self, points: RealArray) -> ComplexArray: ...

    def magnetic(self, points: RealArray) -> ComplexArray: ...

    def partner(self) -> "Field":
        """For m > 0, this field turned by 90°/m about the axis: E_z goes as sin mφ in place of cos mφ."""
        ...


def quality(energy: complex) -> float:
    """Q = −Re ω / (2 Im ω)."""
    return -energy.real / (2 * energy.imag) if energy.imag else math.inf


def as_points(points: ArrayLike) -> RealArray:
    array = np.asarray(points, dtype=float)
    if array.shape[-1:] != (3,) or not np.isfinite(array).all():
        raise InputError(f"points must be finite (x, y, z) with shape (..., 3), not shape {array.shape}.")
    return array


def _sampled(field: Callable[[RealArray], ComplexArray], points: ArrayLike) -> ComplexArray:
    where = as_points(points)
    with np.errstate(over="ignore", invalid="ignore"):
        values = field(flat := where.reshape(-1, 3))
    if (lost := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(
            f"The field at {flat[lost][0].tolist()} is too large for a floating-point number, since a QNM "
            "grows exponentially with distance. Check the unit of the points, or use far_field."
        )
    return values.reshape(where.shape)


@dataclass(frozen=True, eq=False)
class Mode:
    """One quasinormal mode: its complex frequency, its normalised fields and their errors."""

    energy_ev: complex
    """ħω, with Im ω < 0."""
    m: int | None
    """The azimuthal order, or None in the 3D model. With a bias along the axis it has a sign."""
    error_estimate: float | None
    """Of ω, relative to |ω|."""
    resonator: Resonator = field(repr=False)
    fields: Field = field(repr=False)
    residual: float = 0.0
    """‖T(ω) u‖ relative to the size of its terms: how well the discrete problem is solved."""
    kind: Kind = "qnm"
    label: str = ""
    """The symmetry class, such as "TE" or "x+ y- z+"."""
    symmetry: Symmetry = field(default=Symmetry(), repr=False)
    """What `m` and `label` say, for programs."""
    q_error: float | None = None
    """Of Q, relative to Q. It holds `material_error` too."""
    q_at_least: float | None = None
    """A lower bound on Q, where the loss is too small to be told from its error. `q` is then this bound."""
    material_error: float = 0.0
    """What the fits to measured data add to the error of ω, relative to |ω|."""
    bloch: tuple[complex, ...] = field(default=(), repr=False)
    """In a lattice, E(r + a_i) = exp(2πi bloch_i) E(r). At a fixed angle it is complex, as ω is."""
    bound: Bound = field(default="", repr=False)
    """With no loss: "guided" below the light line, and above it a bound state in the "continuum"."""

    def __post_init__(self) -> None:
        if self.symmetry.m != self.m:
            object.__setattr__(self, "symmetry", Symmetry(self.m))

    @classmethod
    def of(
        cls,
        energy_ev: complex,
        symmetry: Symmetry,
        error_estimate: float | None,
        resonator: Resonator,
        fields: Field,
        **others: Any,
    ) -> "Mode":
        """A mode whose `m` and `label` follow from its symmetry."""
        others |= {"label": symmetry.label, "symmetry": symmetry}
        return cls(energy_ev, symmetry.m, error_estimate, resonator, fields, **others)

    @property
    def q(self) -> float:
        """−Re ω / (2 Im ω), or `q_at_least` where the loss is too small to be resolved."""
        return self.q_at_least or quality(self.energy_ev)

    @property
    def degeneracy(self) -> int:
        """2 for m > 0, where `partner` gives the other mode. In 3D or with a bias, each mode is listed."""
        return self.symmetry.degeneracy

    def frequency(self, unit: str) -> complex:
        """The complex frequency in eV, THz, rad/s and so on, or the complex wavelength 2πc/ω."""
        return units.from_ev(self.energy_ev, units.frequency_unit(unit, "unit"))

    def electric(self, points: ArrayLike) -> ComplexArray:
        """The normalised E at points (..., 3)."""
        return _sampled(self.fields.electric, points)

    def magnetic(self, points: ArrayLike) -> ComplexArray:
        """The normalised Z0·H at points (..., 3)."""
        return _sampled(self.fields.magnetic, points)

    def partner(self) -> "Mode":
        """The other mode of a pair with m > 0."""
        if (symmetry := self.symmetry.partner) is None:
            raise InputError("Only an axisymmetric mode with m > 0, and with no bias, has a partner.")
        return replace(self, fields=self.fields.partner(), symmetry=symmetry)

    def adjoint(self) -> "Mode":
        """The left eigenvector: the mode of the same ω at the opposite Bloch vector and bias.

        It stands on the left in the norm and in every overlap. With neither of those it is the mode itself.
        """
        fields: Any = self.fields.adjoint() if hasattr(self.fields, "adjoint") else self.fields
        if fields is self.fields:
            return self
        symmetry, bloch = self.symmetry.adjoint, tuple(-x for x in self.bloch)
        other = replace(self, fields=fields, resonator=fields.resonator, bloch=bloch)
        if symmetry == self.symmetry:
            return other
        return replace(other, m=symmetry.m, symmetry=symmetry, label=symmetry.label)

    @cached_property
    def hot_spot(self) -> RealArray:
        """Where |E| is largest among points that the shapes fix. The true maximum may be infinite."""
        scene, wavenumber = self.resonator.scene, abs(self.energy_ev) * self.resonator.wavenumber_per_ev
        points = probe_points(scene, min(2 * np.pi / wavenumber, scene.size))
        strength = np.linalg.norm(self.electric(points), axis=1)
        return points[np.argmax(strength >= 0.999 * strength.max())]

    def volume(self, point: ArrayLike | None = None, direction: ArrayLike | None = None) -> complex:
        """The complex mode volume 1 / (2 ε (E·u)²) in unit³, for a dipole at `point` along u.

        The defaults are `hot_spot`, and the direction in which E is strongest there.
        """
        where = self.hot_spot if point is None else as_points(point).reshape(3)
        e = self.electric(where)
        along = np.linalg.eigh(np.outer(e, e.conj()).real)[1][:, -1] if direction is None else direction
        u = as_points(along).reshape(3)
        if not u.any():
            raise InputError("direction is zero. Give the direction of the dipole, such as (0, 0, 1).")
        u = u / np.linalg.norm(u)
        material = self.resonator.materials[self.resonator.scene.region_at(where[None])[0]]
        left = e if (adjoint := self.adjoint()) is self else adjoint.electric(where)
        inverse = complex(2 * (u @ material.tensor(self.energy_ev) @ u) * (left @ u) * (e @ u))
        return 1 / inverse if inverse else complex(math.inf)


@dataclass(frozen=True, eq=False)
class ModeSet(Sequence[Mode], Displayed):
    """The QNMs of one solve, by rising Re ω."""

    modes: tuple[Mode, ...]
    resonator: Resonator = field(repr=False)
    request: Request = field(repr=False)
    model: str
    """One of "axisymmetric", "planar", "3d" and "exact"."""
    backend: str
    unknowns: int
    """Of the largest matrix that was factored."""
    converged: bool = True
    """False if the tolerance was missed or a QNM may be lacking. `warnings` says why."""
    warnings: tuple[str, ...] = ()
    numerical: tuple[Mode, ...] = field(default=(), repr=False)
    """The other eigenvectors that the search met, labelled by `kind`."""
    series: tuple[Series, ...] = field(default=(), repr=False)
    """The endless series that reach into the request, each with the narrow range left unsearched."""
    stopped: str = ""
    """Why the solve ended early with the best result so far: "interrupt", "time" or "memory"."""

    @property
    def is_exact(self) -> bool:
        """Whether the modes come from a formula, and so have no mesh."""
        return self.model == "exact"

    @overload
    def __getitem__(self, index: int) -> Mode: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Mode]: ...

    def __getitem__(self, index: Any) -> Any:
        return self.modes[index]

    def __len__(self) -> int:
        return len(self.modes)

    def __iter__(self) -> Iterator[Mode]:
        return iter(self.modes)

    def nearest(self, frequency: units.Frequency | complex, m: int | None = None) -> Mode:
        """The mode closest to a frequency or a complex energy in eV, among those of order `m` if given."""
        target = units.energy_ev(frequency) if isinstance(frequency, str) else frequency
        pool = [mode for mode in self.modes if m is None or mode.m == m]
        if not pool:
            raise InputError(f"There is no mode{'' if m is None else f' with m = {m}'}. Widen the search.")
        return min(pool, key=lambda mode: abs(mode.energy_ev - target))
