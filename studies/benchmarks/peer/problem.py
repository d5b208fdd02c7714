"""A case and its settings as plain numbers, which travel to the peer's process as JSON."""

from typing import Any, NamedTuple


class Tuning(NamedTuple):
    """NGSolve's mesh and PML. Lengths are in units of the body's half width."""

    order: int
    inside: float
    """The mesh size in the body."""
    outside: float
    """The mesh size in the background and the PML."""
    padding: float
    thickness: float
    stretch: complex
    corner_layers: int = 0


class Medium(NamedTuple):
    eps: float
    poles: list[list[float]]
    """The plasma frequency, damping and resonance of each, in eV."""

    def permittivity(self, energy: complex) -> complex:
        terms = (plasma**2 / (rest**2 - energy * (energy + 1j * rate)) for plasma, rate, rest in self.poles)
        return self.eps + sum(terms)


class Solid(NamedTuple):
    """A sphere, cylinder, cube or strip on the z axis, of half width 1."""

    kind: str
    low: float
    high: float
    rounding: float
    medium: Medium


class Problem(NamedTuple):
    solids: list[Solid]
    slabs: list[Medium]
    interfaces: list[float]
    """Both from the top down."""
    wavenumber: float
    """At 1 eV."""
    guess: complex
    m: int | None
    parity: str | None
    multiplet: int
    period: float = 0.0
    bloch: float = 0.0
    """Both of a grating."""

    @classmethod
    def read(cls, values: list[Any]) -> "Problem":
        raw = cls(*values)
        solids: list[Any] = [Solid(*x)._replace(medium=Medium(*x[-1])) for x in raw.solids]
        return raw._replace(solids=solids, slabs=[Medium(*x) for x in raw.slabs], guess=complex(raw.guess))


class Disks(NamedTuple):
    """A square lattice of disks in air on a substrate, lit from above with E along x. Lengths are in nm."""

    period: float
    radius: float
    height: float
    disk_index: float
    substrate_index: float
