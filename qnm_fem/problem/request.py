"""What to solve for: the keys of a case file's [solve] table, checked."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from geometry.errors import InputError, finite, positive, suggestion
from qnm_fem import units
from qnm_fem.units import Frequency

DEFAULT_M, ALL_M = (0, 1, 2), "all"
# The limits below are choices. They catch a slip of the pen before it costs a long solve.
MAX_ORDER, MAX_COUNT, MAX_M = 10, 200, 2000
RANGES = {"mesh_scale": (0.02, 10), "pml_strength": (0.1, 10), "pml_angle": (10, 85)}
LEAST_TOLERANCE, MOST_TOLERANCE = 1e-10, 0.1
LEAST_Q = 0.5
"""Here |Im ω| = Re ω. A lower Q lies too near the PML's own modes."""
SKINS = ("auto", "meshed", "impedance")
CHOICES = {
    "model": ("auto", "axisymmetric", "planar", "3d"),
    "symmetry": ("auto", "none"),
    "backend": ("auto", "slepc", "scipy"),
    "assembly": ("kernel", "scikit-fem"),
}


def whole(name: str, value: Any, least: int, most: int) -> int:
    """`value`, if it is a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Numerics:
    """Choices that the solver makes by itself, for those who want to make them."""

    order: int | None = None
    """Stop at this element order, whether the tolerance holds or not. The error is still estimated."""
    mesh_scale: float = 1.0
    """Multiplies every mesh size."""
    padding: float | None = None
    """The least distance from the bodies to the PML, in the length unit."""
    pml_angle: float | None = None
    """The argument of the complex stretch, in degrees."""
    pml_strength: float = 1.0
    """Multiplies the decay, in nepers, across the PML."""
    max_memory_gb: float | None = None
    """The memory that a factorisation may take. The default is what the machine has free."""
    max_minutes: float | None = None
    """After this time a search for modes ends, with the best result so far."""
    skin: str | None = None
    """A good conductor is "meshed", or a wall with an "impedance". By default its skin depth decides."""

    def __post_init__(self) -> None:
        if self.skin is not None and self.skin not in SKINS:
            raise InputError(f'skin cannot be "{self.skin}". {suggestion(str(self.skin), SKINS)}')
        if self.order is not None:
            whole("order", self.order, 1, MAX_ORDER)
        for name in ("mesh_scale", "padding", "pml_angle", "pml_strength", "max_memory_gb", "max_minutes"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
        for name, (least, most) in RANGES.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError(f"{name} must lie between {least} and {most}, not {value:g}.")


@dataclass(frozen=True)
class Request:
    """Every QNM with Q ≥ `min_q` and Re ω in `window`, or the `count` multiplets nearest to `near`."""

    window: Sequence[Frequency] | None = None
    """Two frequencies in either order, such as ("600 nm", "900 nm"). A bare number is in eV."""
    near: Frequency | None = None
    count: int | None = None
    min_q: float = 2.0
    m: int | Sequence[int] | str | None = None
    """Azimuthal orders of the axisymmetric model. The default is 0, 1 and 2. "all" finds them."""
    tolerance: float = 1e-4
    """The error of ω to reach, relative to |ω|."""
    model: str = "auto"
    """By default the cheapest that fits. Or "axisymmetric", "planar" or "3d"."""
    symmetry: str = "auto"
    """With "none", mirror planes are not used."""
    backend: str = "auto"
    """The eigensolver: "slepc" or "scipy"."""
    parity: str | None = None
    """Only some classes of modes: "TE" or "TM" for m = 0, "Ey" or "Hy" for wires, or mirrors, as "x+ z-"."""
    numerics: Numerics = field(default_factory=Numerics)
    assembly: str = "kernel"
    """With "scikit-fem", it assembles the weak forms. The "kernel" gives the same matrices, faster."""
    ky: float | None = None
    """Of wires: the wavenumber along them, in radians per length unit."""
    bloch: Sequence[float] | None = None
    """Of a lattice with vectors a_i: E(r + a_i) = exp(2πi bloch_i) E(r). The default is zero."""
    angle: float | None = None
    """In place of `bloch`, in degrees: k_x = n ω sin(angle) / c, at each mode's own complex ω."""

    def __post_init__(self) -> None:
        if (self.window is None) == (self.near is None):
            raise InputError('window or near is needed, but not both: window = ["0.65 eV", "1.15 eV"].')
        if self.window is not None:
            units.energy_range(self.window)
            object.__setattr__(self, "window", tuple(self.window))
            if self.count is not None:
                raise InputError("count goes with near. A window returns all its modes: leave count out.")
        elif self.near is not None:
            units.energy_ev(self.near, "near")
            count = 1 if self.count is None else self.count
            object.__setattr__(self, "count", whole("count", count, 1, MAX_COUNT))
        if positive("min_q", self.min_q) < LEAST_Q:
            raise InputError(
                f"min_q is {self.min_q:g}, but a PML uncovers no mode below {LEAST_Q}. Raise it."
            )
        if not LEAST_TOLERANCE <= positive("tolerance", self.tolerance) <= MOST_TOLERANCE:
            raise InputError(
                f"tolerance must lie between {LEAST_TOLERANCE} and {MOST_TOLERANCE}, not {self.tolerance:g}."
            )
        if isinstance(self.m, str) and self.m.strip().lower() == ALL_M:
            object.__setattr__(self, "m", ALL_M)
        elif self.m is not None:
            listed: Any = self.m if hasattr(self.m, "__len__") and not isinstance(self.m, str) else [self.m]
            if len(listed) == 0:
                raise InputError("m is empty. List azimuthal orders, such as [0, 1], or leave it out.")
            orders = {whole("m", m, 0, MAX_M) for m in listed}
            object.__setattr__(self, "m", tuple(sorted(orders)))
        for name, choices in CHOICES.items():
            if (value := str(getattr(self, name)).strip().lower()) not in choices:
                raise InputError(f'{name} cannot be "{getattr(self, name)}". {suggestion(value, choices)}')
            object.__setattr__(self, name, value)
        if self.ky is not None:
            object.__setattr__(self, "ky", abs(finite("ky", self.ky)))
        self._check_wavevector()
        if str(self.parity).strip().upper() in ("TE", "TM"):
            object.__setattr__(self, "parity", str(self.parity).strip().upper())
            if self.orders != (0,):
                raise InputError(f'parity is "{self.parity}", which only modes with m = 0 have. Set m = 0.')
        elif self.parity is not None:
            text = "".join(str(self.parity).lower().replace("−", "-").replace(",", " ").split())
            words = sorted(word.replace("ey", "Ey").replace("hy", "Hy") for word in re.findall("..", text))
            axes = [word.strip("EH+-") for word in words]
            if not re.fullmatch(r"([xyz][+-]|[eh]y)+", text) or len(set(axes)) < len(axes):
                raise InputError(
                    f'parity cannot be {self.parity!r}. Give "TE", "TM", "Ey", "Hy", or each axis once: '
                    '"x+ y- z-".'
                )
            object.__setattr__(self, "parity", " ".join(words))

    def _check_wavevector(self) -> None:
        if self.bloch is not None and self.angle is not None:
            raise InputError("bloch and angle are both given, and each sets the wavevector. Leave one out.")
        if self.bloch is not None:
            is_list = hasattr(self.bloch, "__len__") and not isinstance(self.bloch, str | dict)
            listed: Any = self.bloch if is_list else [self.bloch]
            object.__setattr__(self, "bloch", tuple(finite("bloch", x) for x in listed))
        if self.angle is not None:
            if not abs(angle := finite("angle", self.angle)) < 90:
                raise InputError(f"angle must lie between −90 and 90 degrees from the normal, not {angle:g}.")
            object.__setattr__(self, "angle", angle)

    @property
    def orders(self) -> tuple[int, ...]:
        """The azimuthal orders, with the default filled in."""
        return self.m if isinstance(self.m, tuple) else DEFAULT_M

    @property
    def range_ev(self) -> tuple[float, float]:
        """The window in eV, or `near` twice."""
        if self.near is not None:
            return (units.energy_ev(self.near),) * 2
        return units.energy_range(self.window)

    @property
    def unit(self) -> str:
        """The unit in which the user gave frequencies."""
        return units.split_frequency(self.window[0] if self.window else self.near or 0.0)[1]
