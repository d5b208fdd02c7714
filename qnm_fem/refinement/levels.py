"""Choose the model, the domain, and a ladder of ever better discretisations for a request."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.grading import EDGE_RATIO, grade_skin, grade_towards, line_surfaces, sharp_vertices
from geometry.mesh.locate import locate
from geometry.mesh.mesh import Mesh
from geometry.meshing.mesher import mesh_scene
from geometry.meshing.sizing import Sizing
from geometry.scene.domain import Domain
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import Keeps, media, symmetries_of
from qnm_fem.fields.fem_field import sample
from qnm_fem.models.choice import model_for
from qnm_fem.models.open_sides import OpenSides
from qnm_fem.models.pml import DEFAULT_ANGLE, pml_layers
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.parallel.mpi import ALONE, Ranks
from qnm_fem.problem.bloch_vector import bloch_vector
from qnm_fem.problem.diffraction import wavevector_of
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.adapt import CONTACT_RATIO, junctions, refined_at
from qnm_fem.refinement.length_scales import Scales
from qnm_fem.refinement.wall_choice import choose_walls, is_closed
from qnm_fem.solvers.window_search import FrequencyRegion


class Level(NamedTuple):
    order: int
    size: float
    """Multiplies the mesh sizes."""
    edge_layers: int
    reflection: float
    """What the PML may reflect."""
    angle: float
    """Of the PML's stretch, in degrees."""
    pml_order: int = 0
    """The order that the PML's layers are made for, if it is above `order`."""
    band: FrequencyRegion | None = None
    """The frequencies that the PML serves, if not all of the plan's."""


MAX_LEVELS = 7
ANOMALY_ORDER = 3
"""In 3D this order finds a lattice resonance 3e-4 from its anomaly. Order 2 misses one at 6e-4."""
_SHRINK = 0.7
"""Past the model's top order, cells shrink by this each level, which gains about what one order does."""
_TURN = 4.0
"""Every other level turns the PML by this many degrees, so that its own modes move."""
_MOST_EDGE_LAYERS = 16
"""The innermost is then 2e-10 of a cell thick, and rounding errors would spoil a thinner one."""
_CRITICAL_CONTRAST = -3.5
"""The exponent at a right-angled edge vanishes at −3. Nearer than this, no number of layers is enough."""
_DIELECTRIC_EXPONENT = 0.72
"""At a right-angled edge of ε ≈ 12 in air."""
_SKIN_DEPTHS = 3.0
"""How far under a metal substrate the domain stays straight. The field has fallen to 5% there."""
_LEAST_PADDING = 0.05
"""Over the size of the bodies. A thinner shell of cells would be all slivers."""
_HIGHEST_MULTIPOLE = 12
"""The mesh follows plasmons up to this order."""
_LININGS = (-4.0, -1.45)
"""The contrasts of ε beyond which a metal's surface gets one, and two, thin layers on each side."""
_REFLECTED_SHARE = 0.1
"""Of the tolerance. A choice: a deeper PML is cheap, since its outer layers are of low order."""
_LEAST_PML_ORDER = 3
"""Layers that are made for order 2 are too many and too thin."""
_QUARTER_TURN = 1.7
"""On the dielectric parts of a large device, a cell may span a quarter of a hole. The wave sets the rest."""
_LARGE = 2
"""Times a cheap space. Beyond it a dry run counts on refinement in part of the mesh only."""
_HIGH_M = 5
"""From this order on, the field near the axis is too weak to need small cells."""


class Room(NamedTuple):
    """How far the domain must reach beyond what the resonator at rest needs."""

    outward: float = 0.0
    downward: float = 0.0


_AT_REST = Room()


class Plan:
    def __init__(
        self,
        resonator: Resonator,
        request: Request,
        region: FrequencyRegion,
        ranks: Ranks = ALONE,
        *,
        keeps: Keeps | None = None,
        room: Room = _AT_REST,
        sides: OpenSides | None = None,
    ) -> None:
        """`region` holds the complex frequencies that the discretisations must serve.

        A mesh that is to move `keeps` fewer symmetries than its resonator has, and needs more `room`.
        `sides` are those of a wavevector other than the request's.
        """
        self.resonator, self.request, self.region, self.ranks = resonator, request, region, ranks
        self.model = model_for(resonator, request)
        self.rules, self._room = self.model.rules, room
        self.scales, self.media = Scales.of(resonator, region), media(resonator)
        self.walls = choose_walls(resonator, region, request.tolerance, request.numerics.skin or "auto")
        if self.walls:
            self.scales = replace(self.scales, decay=self.scales.decay * [not wall for wall in self.walls])
        self.bloch = bloch_vector(resonator, request)
        self.sides = sides or OpenSides(resonator, wavevector_of(resonator, request))
        keeps = self.sides.keeping(keeps or symmetries_of(resonator))
        self.mirrors = self.model.mirrors(keeps, request)
        self.classes = self.model.classes(keeps, self.mirrors, request, resonator.is_biased)
        self._probes: dict[Mesh, tuple[IntArray, RealArray]] = {}
        self._bases: dict[float, Mesh] = {}
        self._graded: dict[tuple[float, int], Mesh] = {}

    def at_anomaly(self, close_up: float | None) -> "Plan":
        """On the same meshes, for a region that ends at a Rayleigh anomaly. See `OpenSides.close_up`.

        A 3D space of order 2 misplaces the anomaly by 1%, in the outer layers of a lean PML too.
        """
        other = copy.copy(self)
        other.sides = replace(self.sides, close_up=close_up)
        if self.rules.lean_pml and self.request.numerics.order is None:
            other.rules = replace(self.rules, lean_pml=False)
            other.levels = [level for level in self.levels if level.order >= ANOMALY_ORDER]
        return other

    @cached_property
    def _mean_wavelength(self) -> float:
        sizes = np.abs(self.scales.outgoing)
        return float(2 * np.pi / np.sqrt(sizes.min() * sizes.max()))

    @cached_property
    def is_extended(self) -> bool:
        """Whether the domain follows the box of a flat or long device, in place of a ball or capsule."""
        return self.resonator.scene.is_extended(self._mean_wavelength)

    @cached_property
    def padding(self) -> float:
        if self.resonator.lattice:
            return self.request.numerics.padding or self.sides.padding(self._mean_wavelength)
        if self.is_extended:
            reach = min(self._mean_wavelength, self.resonator.scene.size)
            return max(self.request.numerics.padding or self.rules.padding * reach, _LEAST_PADDING * reach)
        size, wavelength = self.resonator.scene.size, 2 * np.pi / np.abs(self.scales.outgoing).max()
        # The near field reaches as far as the bodies are large, or around large ones a wavelength.
        reach = np.clip(wavelength, 0.2 * size, size)
        return max(self.request.numerics.padding or self.rules.padding * float(reach), _LEAST_PADDING * size)

    @cached_property
    def domain(self) -> Domain:
        scene, decay = self.resonator.scene, self.scales.decay[-1]
        # The PML under a metal substrate's skin would stretch that skin out of its thin cells.
        below = min(_SKIN_DEPTHS / decay, scene.size) if decay else 0.0
        domain = self.model.domain(scene, self.padding, below, self.mirrors, self.is_extended)
        (x, y, z), (outward, downward) = domain.center, self._room
        return replace(
            domain,
            center=(x, y, z - downward / 2),
            radius=domain.radius + outward,
            half_length=domain.half_length + downward / 2,
        )

    @cached_property
    def _layers_per_digit(self) -> float:
        """At a right angle E goes as distance^(ν − 1), and the error of ω as the last cell's size^(2ν)."""
        contrast = min(self.scales.contrast, _CRITICAL_CONTRAST)
        exponent = _DIELECTRIC_EXPONENT
        if contrast > -np.inf:
            exponent = 2 / np.pi * np.arccos(0.5 + 1 / abs(contrast + 1))
        return math.log(10) / (-2 * exponent * math.log(EDGE_RATIO))

    @cached_property
    def levels(self) -> list[Level]:
        """Each level improves elements, grading and PML at once, so a difference shows all three errors."""
        numerics, start = self.request.numerics, self.model.start(self.request.tolerance)
        top, orders = self.rules.top_order, range(start.order, start.order + MAX_LEVELS)
        if numerics.order is not None:
            top = max(numerics.order, 2)
            orders = self.model.orders_up_to(top)
        levels = []
        for order in orders:
            step = order - start.order
            layers = self._layers_per_digit * (start.edge_digits + step * start.edge_digits_per_level)
            reflection = start.reflection * start.reflection_per_level**step
            level = Level(
                order=min(order, top),
                size=numerics.mesh_scale * _SHRINK ** max(order - top, 0),
                edge_layers=int(np.clip(round(layers), 0, _MOST_EDGE_LAYERS)),
                reflection=float(np.clip(reflection, 1e-14, 1e-2)),
                angle=(numerics.pml_angle or DEFAULT_ANGLE) - _TURN * (step % 2),
            )
            levels.append(level)
        return levels[::-1] if numerics.order == 1 else levels

    def is_cheap(self, space: Space) -> bool:
        """Whether to refine everywhere costs less than to find out where."""
        return space.size <= self.rules.cheap_unknowns

    def adaptable(self, level: Level) -> Level:
        """The same with a PML whose depth serves the tolerance, so that its orders alone need raising."""
        reflection = min(level.reflection, _REFLECTED_SHARE * self.request.tolerance)
        return level._replace(reflection=reflection, pml_order=_LEAST_PML_ORDER)

    def smaller(self, level: Level) -> Level:
        return level._replace(size=level.size * _SHRINK)

    def singular_vertices(self, mesh: Mesh) -> IntArray:
        return sharp_vertices(mesh, self.media, self.resonator.scene.crease)

    @property
    def grades_at_once(self) -> bool:
        """A dielectric's edge is only weakly singular. In 3D it gets layers once it shows a need."""
        has_metal = self.scales.contrast > -np.inf or any(self.walls)
        return has_metal or self.domain.coordinates.dimension == 2

    @property
    def least_share(self) -> float:
        """The floor of `estimate.share_left`."""
        return self.rules.least_share_at_edges if self.has_edges else self.rules.least_share

    def sizing(self, size: float) -> Sizing:
        rules, scales, scene = self.rules, self.scales, self.resonator.scene
        with np.errstate(divide="ignore"):
            volume, surface = size * rules.radians / scales.wave, size * rules.radians / scales.surface_wave
        multipole = scales.plasmon_order + scene.size * scales.surface_wave[: len(scene.shapes)].max()
        orders = self.model.orders(self.request) or (0,)
        if scales.plasmon_order:
            multipole = max(multipole, *orders)
        angle = min(rules.angle, rules.radians / max(min(multipole, _HIGHEST_MULTIPOLE), 1))
        if self.is_extended and not scales.decay.any():
            angle = max(angle, _QUARTER_TURN)
        digits = -math.log10(self.request.tolerance)
        degree = int(np.clip(math.ceil(0.75 * digits + rules.spare_degree), 5, 10))
        least_m = min(orders)
        return Sizing(
            tuple(volume),
            tuple(surface),
            size * angle,
            size * rules.outer_angle,
            rules.growth * size**0.5,
            degree,
            size**degree * max(self.request.tolerance, 1e-7),
            turning=least_m / (size * rules.radians) if least_m >= _HIGH_M else 0.0,
        )

    def base_mesh(self, level: Level) -> Mesh:
        """The mesh from which that of a level is cut."""
        if level.size not in self._bases:
            scene, sizing = self.resonator.scene, self.sizing(level.size)
            mesh = self.ranks.from_first(lambda: mesh_scene(scene, self.domain, sizing))
            for *point, size in sizing.spots:
                mesh = refined_at(mesh, np.array(point), size, sizing.growth)
            self._bases[level.size] = mesh
        return self._bases[level.size]

    def mesh(self, level: Level) -> Mesh:
        if (lined := (level.size, 0)) not in self._graded:
            with np.errstate(divide="ignore"):
                skin = level.size * self.rules.radians / self.scales.decay
            # Where ε is near −1 times its neighbour's, unlike cells on the two sides make spurious plasmons.
            linings = np.digitize(self.scales.contrasts, _LININGS).tolist()
            mesh = self.base_mesh(level)
            if self.scales.plasmon_order:
                contacts = np.setdiff1d(junctions(mesh, self.media), self.singular_vertices(mesh))
                mesh = grade_towards(mesh, contacts, 1, CONTACT_RATIO)
            mesh = line_surfaces(mesh, self.media, linings)
            self._graded[lined] = grade_skin(mesh, self.media, list(skin))
        if (key := (level.size, level.edge_layers)) not in self._graded:
            edges = self.singular_vertices(self._graded[lined])
            self._graded[key] = grade_towards(self._graded[lined], edges, level.edge_layers)
        return self._graded[key]

    def probe(self, space: Space, vectors: ComplexArray) -> ComplexArray:
        """E at the resonator's probe points, which are located once in each mesh."""
        points = probe_points(self.resonator.scene)
        if vectors.shape[1] == 0:
            return np.empty((len(points), 3, 0), dtype=complex)
        if space.mesh not in self._probes:
            self._probes[space.mesh] = locate(space.mesh, space.formulation.fold(self.domain, points))
        return sample(space, "field", vectors, points, located=self._probes[space.mesh])

    @cached_property
    def has_edges(self) -> bool:
        return len(self.singular_vertices(self.mesh(self.levels[0]._replace(edge_layers=0)))) > 0

    def _pml(self, formulation: Formulation, level: Level) -> tuple[ComplexArray, tuple[int, ...]]:
        order, strength = max(level.order, level.pml_order), self.request.numerics.pml_strength
        if self.resonator.lattice or self.request.ky:
            band, quality = level.band or self.region, (order, level.reflection, level.angle, strength)
            return self.sides.layers(
                self.domain, self.padding, band, formulation, *quality, self.rules.lean_pml
            )
        return pml_layers(
            self.domain,
            self.padding,
            Scales.of(self.resonator, level.band).outgoing if level.band else self.scales.outgoing,
            order,
            level.reflection,
            m=formulation.m or 0,
            angle=level.angle,
            strength=strength,
            lean=self.rules.lean_pml,
        )

    def space(self, formulation: Formulation, level: Level) -> Space:
        depths, orders = self._pml(formulation, level)
        orders = tuple(min(order, level.order) for order in orders)
        if is_closed(self.resonator, self.walls):
            depths, orders = depths[:0], ()
        parts = self.mesh(level), depths, formulation, level.order, orders
        fixed, per_ev = self.bloch
        return Space(
            *parts, assembly=self.request.assembly, walls=self.walls, bloch=fixed, bloch_per_ev=per_ev
        )

    def usual_space(self, formulation: Formulation) -> Space:
        """A uniform space of about the size at which a solve ends. A large one is refined only in part."""
        level, first = self.expected_level, self.space(formulation, self.levels[0]._replace(edge_layers=0))
        if self.request.numerics.order is None and first.size > _LARGE * self.rules.cheap_unknowns:
            level = level._replace(
                edge_layers=0, size=self.levels[0].size, order=min(level.order, first.order + 2)
            )
        return self.space(formulation, level)

    @property
    def expected_level(self) -> Level:
        """The level at which a solve usually ends."""
        if self.request.numerics.order is not None:
            return self.levels[-1]
        return self.levels[self.model.usual_levels(self.request.tolerance) - 1]
