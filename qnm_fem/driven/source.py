"""What the solvers need to know of a source, be it a plane wave or a dipole."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.mesh import Mesh
from qnm_fem.driven.meter import Meter
from qnm_fem.fem.space import Space
from qnm_fem.problem.resonator import Resonator

Allowance = Callable[[RealArray], RealArray]
"""The errors that the tolerance allows, given the observables of one symmetry class."""


class Channel(NamedTuple):
    """One right-hand side of a class's operator."""

    turned: bool = False
    """Whether it drives the partner of a class with m > 0."""
    conjugate: bool = False
    """Whether it is the time-reversed source, which only Eq. (4) needs."""


class Drive(Protocol):
    """A source in one space. At energy e, channel c has the right-hand side `loads @ mix[e, c]`."""

    channels: list[Channel]
    loads: ComplexArray
    mix: ComplexArray
    strength: float
    """The share of the source's intensity that has this space's symmetry."""

    def meter(self, vectors: ComplexArray, which: IntArray) -> Meter:
        """For the fields `vectors @ coefficients[i, c]` at energy which[i]."""
        ...

    def measure(self, vectors: ComplexArray, coefficients: ComplexArray, which: IntArray) -> RealArray:
        """The observables (quantities, n) of those fields."""
        return self.meter(vectors, which)(coefficients)


class Source(Protocol):
    resonator: Resonator
    energies: RealArray

    @property
    def position(self) -> RealArray | None:
        """Where it lies, if it is a point."""
        ...

    def drive(self, space: Space, at_rest: Mesh | None = None) -> Drive:
        """If the space's mesh has been moved, `at_rest` is the same mesh before that."""
        ...

    def orders(self) -> tuple[float, float]:
        """The azimuthal order up to which the source is strong, and that above which it is zero."""
        ...

    def scales(self, values: RealArray, tolerance: float) -> RealArray:
        """What the errors of the observables (quantities, n) are relative to."""
        ...

    def least_errors(self, values: RealArray) -> RealArray:
        """The errors that the observables show by breaking a law that ties them."""
        ...
