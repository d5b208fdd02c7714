"""How a field behaves under the symmetries of its resonator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

Polarization = Literal["", "TE", "TM", "Ey", "Hy"]


@dataclass(frozen=True)
class Symmetry:
    """What is left at its default is not known, or is no symmetry of the resonator."""

    m: int | None = None
    """The azimuthal order about a vertical axis. It has a sign if the field `circulates`."""
    polarization: Polarization = ""
    parities: tuple[int, ...] = (0, 0, 0)
    """+1 or −1 for each axis that is normal to a mirror M, as E(Mx) = ±M E(x), or else 0."""
    degree: int | None = None
    """The l of a sphere's multipole."""
    turned: bool = False
    """Of a pair with m > 0: whether E_z goes as sin mφ in place of cos mφ. Likewise with `ky`."""
    ky: float | None = None
    """Of a wire's field: the wavenumber along it. E_z goes as cos ky."""
    circulates: bool = False
    """Whether the field goes as exp(imφ), as it does with a magnetic bias along the axis."""

    @classmethod
    def asked_by(cls, parity: str | None) -> "Symmetry":
        """What the key `parity` of a checked request says."""
        if parity in ("TE", "TM"):
            return cls(0, "TE" if parity == "TE" else "TM")
        words = (parity or "").split()
        parities = tuple((f"{x}+" in words) - (f"{x}-" in words) for x in "xyz")
        return cls(None, "Ey" if "Ey" in words else "Hy" if "Hy" in words else "", parities)

    @property
    def label(self) -> str:
        """All but m, for people to read: "TE", "TM l=2" or "x+ y- z+"."""
        mirrors = [x + "-+"[sign > 0] for x, sign in zip("xyz", self.parities, strict=True) if sign]
        degree = f"l={self.degree}" if self.degree else ""
        sense = ("clockwise", "anticlockwise")[self.m > 0] if self.circulates and self.m else ""
        return " ".join(filter(None, [self.polarization, degree, sense, *mirrors]))

    def __str__(self) -> str:
        order = "" if self.m is None else f"m = {self.m} "
        return (order + self.label).strip() or "whole"

    @property
    def mirrors(self) -> tuple[int, ...]:
        return tuple(axis for axis, sign in enumerate(self.parities) if sign)

    @property
    def degeneracy(self) -> int:
        """How many modes a listed one stands for."""
        return 2 if (self.m and not self.circulates) or self.ky else 1

    @property
    def partner(self) -> "Symmetry | None":
        """That of the other mode of a degenerate pair."""
        return replace(self, turned=not self.turned) if self.degeneracy > 1 else None

    @property
    def twin(self) -> "Symmetry":
        """That of the mode (−ω*, E*). Conjugation keeps a standing wave, and reverses one that runs."""
        return replace(self, m=-self.m) if self.circulates and self.m else self

    @property
    def adjoint(self) -> "Symmetry":
        """That of the left eigenvector, which runs the other way around an axis."""
        return self.twin

    @property
    def solved_class(self) -> "Symmetry":
        """The class of finite elements that holds this field or its partner."""
        if self.ky is not None:
            return replace(self, degree=None, turned=False)
        return replace(self, polarization="" if self.m else self.polarization, degree=None, turned=False)

    def exchanged(self, axes: Sequence[int]) -> "Symmetry":
        return replace(self, parities=tuple(self.parities[i] for i in axes))

    def on_mirrors(self, mirrors: Sequence[int]) -> "Symmetry":
        """Only its parities under these mirrors."""
        return Symmetry(parities=tuple(sign * (axis in mirrors) for axis, sign in enumerate(self.parities)))

    def agrees_with(self, other: "Symmetry") -> bool:
        """False if the two solved classes are known to share no field."""
        a, b = self.solved_class, other.solved_class
        if a.m is not None and b.m is not None and a.m != b.m:
            return False
        if a.polarization and b.polarization and a.polarization != b.polarization:
            return False
        return all(p * q >= 0 for p, q in zip(a.parities, b.parities, strict=True))
