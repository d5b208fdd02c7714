"""What a model is: a way to reduce a resonator to a mesh, with its symmetry classes and refinement rules."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from geometry.scene.capsule import Capsule
from geometry.scene.domain import Domain
from geometry.scene.scene import Scene
from geometry.scene.unit_cell import UnitCell
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.symmetry_classes import Axes, Keeps, SymmetryClass
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator


@dataclass(frozen=True)
class Rules:
    """The numbers that differ between models. They are choices, checked by docs/validation.md."""

    radians: float
    """The largest cell, in radians of a wave's phase."""
    angle: float
    """The largest cell on a body, over its radius of curvature."""
    outer_angle: float
    """The largest cell, over the radius of the domain."""
    growth: float
    """How fast cells grow with distance."""
    padding: float
    """From the bodies to the PML, over their size."""
    spare_degree: float
    """The degree of the cells' shape, beyond the three quarters of a degree that each digit takes."""
    top_order: int
    """Beyond this order the mesh is refined."""
    cheap_unknowns: int
    """Up to this size a space is solved in well under a second, and is refined everywhere."""
    star_safety: float
    """The error of ω is taken to be this times the sum of the stars' shares. See docs/method.md."""
    search_margin: float
    """How far the first space may move a mode, and so how far beyond the window it is searched."""
    neighbour_margin: float
    """How far beyond its own modes, as a factor on ω, a design looks for their neighbours."""
    lean_pml: bool
    """Whether the PML's order falls as the wave decays."""
    least_share: float
    """The least share of the last change that is taken to be left. See `refinement.estimate`."""
    least_share_at_edges: float
    most_wavelengths: float
    """The largest extent of the bodies and layers, in wavelengths inside the densest transparent medium."""
    has_multiplets: bool
    """Whether one class may hold several modes of one frequency, which each mesh splits in its own way."""
    moving_levels: int
    """How many levels a mesh that moves may climb. Each takes a reduced model of its own."""
    kept_factors: int
    """How many factorisations may be held at once."""
    sliver_share: float
    """The share of the cells that may be slivers, whose strain says little about the field."""


class Start(NamedTuple):
    """The first level, and what each later one adds. Digits are of the tolerance."""

    order: int
    edge_digits: float
    """How many digits the layers of cells at a sharp edge must resolve."""
    edge_digits_per_level: float
    reflection: float
    """What the PML may reflect."""
    reflection_per_level: float


class Model(ABC):
    name: ClassVar[str]
    meshed_in: ClassVar[str]
    """The coordinates of its meshes. See `Domain`."""
    rules: ClassVar[Rules]

    @abstractmethod
    def objection(self, resonator: Resonator) -> str:
        """Why it cannot solve this resonator, or ""."""

    def has_class(self, symmetry: Symmetry) -> bool:
        """Whether a field of this symmetry lies within its classes."""
        return True

    def survives(self, keeps: Keeps) -> bool:
        """Whether a change that has these symmetries leaves the model valid."""
        return True

    def mirrors(self, keeps: Keeps, request: Request) -> Axes:
        """The mirror planes on which its domain ends."""
        return ()

    def domain(
        self, scene: Scene, padding: float, below: float, mirrors: Axes, fitted: bool = False
    ) -> Domain:
        """The meshed region. It clears the bodies by `padding`, and is straight to `below` the layers."""
        if scene.lattice:
            return UnitCell.around(scene, padding, below, mirrors=mirrors, meshed_in=self.meshed_in)
        return Capsule.around(scene, padding, below, mirrors=mirrors, meshed_in=self.meshed_in, fitted=fitted)

    @abstractmethod
    def classes(
        self, keeps: Keeps, mirrors: Axes, request: Request, is_biased: bool = False
    ) -> list[SymmetryClass]:
        """Those that a search for modes must solve. Refuses a `parity` that it does not have."""

    @abstractmethod
    def driven_classes(self, mirrors: Axes) -> Iterator[list[Formulation]]:
        """All its classes, in groups. If these have no end, group n is the one that turns n times."""

    def orders(self, request: Request) -> tuple[int, ...] | None:
        """The azimuthal orders that it searches, if it has any."""
        return None

    def notes(self, request: Request) -> list[str]:
        """On the keys of a request that mean nothing to it."""
        return []

    @abstractmethod
    def start(self, tolerance: float) -> Start: ...

    @abstractmethod
    def usual_levels(self, tolerance: float) -> int:
        """How many levels a solve usually climbs."""

    @abstractmethod
    def orders_up_to(self, order: int) -> range:
        """The orders of the levels of a solve that is told where to stop."""
