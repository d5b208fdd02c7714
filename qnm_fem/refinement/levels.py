"""Choose the model, the domain, and a ladder of ever better discretisations for a request."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.mesh.grading import EDGE_RATIO, grade_skin, grade_towards, line_surfaces, sharp_vertices
from geometry.mesh.locate import locate
from geometry.mesh.mesh import Mesh
from geometry.meshing.mesher import mesh_scene
from geometry.meshing.sizing import Sizing
from geometry.scene.capsule import Domain
from qnm_fem.fem import symmetry_classes as classes
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.pml import DEFAULT_ANGLE, pml_layers
from qnm_fem.fem.space import Space
from qnm_fem.fields.fem_field import sample
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.parallel.mpi import ALONE, Ranks
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.problem.size_checks import choose_model
from qnm_fem.refinement.length_scales import Scales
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


class Rules(NamedTuple):
    """How each model is meshed. See `Sizing`."""

    radians: float
    """The largest cell, in radians of a wave's phase."""
    angle: float
    outer_angle: float
    growth: float
    padding: float
    """Over the size of the bodies."""
    top_order: int
    """Beyond this order the mesh is refined."""


RULES = {
    "axisymmetric": Rules(radians=1.9, angle=0.6, outer_angle=0.55, growth=0.7, padding=0.8, top_order=7),
    "3d": Rules(radians=2.9, angle=0.8, outer_angle=0.8, growth=0.9, padding=0.4, top_order=5),
}
MAX_LEVELS = 7


class Plan:
    def __init__(
        self, resonator: Resonator, request: Request, region: FrequencyRegion, ranks: Ranks = ALONE
    ) -> None:
        """`region` holds the complex frequencies that the discretisations must serve."""
        self.resonator, self.request, self.region, self.ranks = resonator, request, region, ranks
        self.model = choose_model(resonator, request.model)
        self.dimension, self.rules = (3 if self.model == "3d" else 2), RULES[self.model]
        self.scales, self.media = Scales.of(resonator, region), classes.media(resonator)
        self.mirrors = (
            classes.mirrors(resonator) if self.dimension == 3 and request.symmetry == "auto" else ()
        )
        for word in (request.parity or "").split():
            if word in ("TE", "TM") and self.dimension == 3:
                raise InputError(f'parity is "{word}", but the model is 3D. Name mirrors, as in "x+ y-".')
            if word[0] in "xyz" and "xyz".index(word[0]) not in self.mirrors:
                raise InputError(
                    f'parity has "{word}", but the solve uses no mirror plane normal to {word[0]}. It needs '
                    'a resonator with that symmetry, model = "3d" and symmetry = "auto". Or leave parity out.'
                )
        self._probes: dict[Mesh, tuple[IntArray, RealArray]] = {}
        self._bases: dict[float, Mesh] = {}
        self._graded: dict[tuple[float, int], Mesh] = {}

    @cached_property
    def classes(self) -> list[classes.SymmetryClass]:
        if self.dimension == 2:
            every = classes.azimuthal_classes(self.request.orders)
            return [group for group in every if self.request.parity in (None, group.formulation.label)]
        return classes.parity_classes(self.resonator, self.mirrors, self.request.parity)

    @cached_property
    def padding(self) -> float:
        size, wavelength = self.resonator.scene.size, 2 * np.pi / np.abs(self.scales.outgoing).max()
        default = self.rules.padding * min(size, max(wavelength, 0.2 * size))
        return max(self.request.numerics.padding or default, 0.05 * size)

    @cached_property
    def domain(self) -> Domain:
        scene, decay = self.resonator.scene, self.scales.decay[-1]
        # The PML under a metal substrate's skin would stretch that skin out of its thin cells.
        below = min(3 / decay, scene.size) if decay else 0.0
        around = Domain.around(scene, self.padding, below)
        return Domain(around.center, around.radius, around.half_length, self.mirrors)

    @cached_property
    def levels(self) -> list[Level]:
        """Each level improves elements, grading and PML at once, so a difference shows all three errors."""
        tolerance, numerics, top = self.request.tolerance, self.request.numerics, self.rules.top_order
        digits = -math.log10(tolerance)
        first = 2 if self.dimension == 3 else int(np.clip(round(0.6 * digits + 0.6), 3, 6))
        steps = range(MAX_LEVELS)
        if numerics.order is not None:
            top = max(numerics.order, 2)
            steps = range(
                max(top - 2, 1) - first if self.dimension == 3 else top - 1 - first, top + 1 - first
            )
        # At a right-angled edge E goes as distance^(ν − 1), and the error of ω as the last cell's size^(2ν).
        contrast = min(self.scales.contrast, -3.5)
        exponent = 2 / np.pi * np.arccos(0.5 + 1 / abs(contrast + 1)) if contrast > -np.inf else 0.72
        rate = math.log(10) / (-2 * exponent * math.log(EDGE_RATIO))
        levels = []
        for step in steps:
            if self.dimension == 2:
                layers, reflection = rate * (digits - 2.2 + 0.9 * step), 0.2 * tolerance * 0.1**step
            else:
                layers, reflection = rate * 0.85 * step, 2e-3 * 0.07**step
            angle = (numerics.pml_angle or DEFAULT_ANGLE) - 4 * (step % 2)
            size = numerics.mesh_scale * 0.7 ** max(first + step - top, 0)
            layers, reflection = int(np.clip(round(layers), 0, 16)), float(np.clip(reflection, 1e-14, 1e-2))
            levels.append(Level(min(first + step, top), size, layers, reflection, angle))
        return levels[::-1] if numerics.order == 1 else levels

    def sizing(self, size: float) -> Sizing:
        rules, scales, scene = self.rules, self.scales, self.resonator.scene
        with np.errstate(divide="ignore"):
            volume, surface = size * rules.radians / scales.wave, size * rules.radians / scales.surface_wave
        multipole = scales.plasmon_order + scene.size * scales.surface_wave[: len(scene.shapes)].max()
        if self.dimension == 2 and scales.plasmon_order:
            multipole = max(multipole, *self.request.orders)
        angle = min(rules.angle, rules.radians / max(min(multipole, 12), 1))
        digits = -math.log10(self.request.tolerance)
        degree = int(np.clip(math.ceil(0.75 * digits + (2 if self.dimension == 2 else 2.7)), 5, 10))
        least_m = min(self.request.orders) if self.dimension == 2 else 0
        return Sizing(
            tuple(volume),
            tuple(surface),
            size * angle,
            size * rules.outer_angle,
            rules.growth * size**0.5,
            degree,
            size**degree * max(self.request.tolerance, 1e-7),
            turning=least_m / (size * rules.radians) if least_m >= 5 else 0.0,
        )

    def base_mesh(self, level: Level) -> Mesh:
        """The mesh from which that of a level is cut."""
        if level.size not in self._bases:
            scene, sizing = self.resonator.scene, self.sizing(level.size)
            self._bases[level.size] = self.ranks.from_first(
                lambda: mesh_scene(scene, self.domain, sizing, self.dimension)
            )
        return self._bases[level.size]

    def mesh(self, level: Level) -> Mesh:
        if (lined := (level.size, 0)) not in self._graded:
            with np.errstate(divide="ignore"):
                skin = level.size * self.rules.radians / self.scales.decay
            # Where ε is near −1 times its neighbour's, unlike cells on the two sides make spurious plasmons.
            linings = np.digitize(self.scales.contrasts, [-4, -1.45]).tolist()
            mesh = line_surfaces(self.base_mesh(level), self.media, linings)
            self._graded[lined] = grade_skin(mesh, self.media, list(skin))
        if (key := (level.size, level.edge_layers)) not in self._graded:
            edges = sharp_vertices(self._graded[lined], self.media, self.resonator.scene.crease)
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
        return len(sharp_vertices(self.mesh(self.levels[0]), self.media, self.resonator.scene.crease)) > 0

    def space(self, formulation: Formulation, level: Level) -> Space:
        depths, orders = pml_layers(
            self.domain,
            self.padding,
            self.scales.outgoing,
            level.order,
            level.reflection,
            m=formulation.m or 0,
            angle=level.angle,
            strength=self.request.numerics.pml_strength,
            lean=self.dimension == 3,
        )
        return Space(self.mesh(level), depths, formulation, level.order, orders)

    @property
    def expected_level(self) -> Level:
        """The level at which a solve usually ends."""
        if self.request.numerics.order is not None:
            return self.levels[-1]
        digits = -math.log10(self.request.tolerance)
        return self.levels[1 if self.dimension == 2 else int(np.clip(math.ceil(0.7 * digits - 1), 1, 4))]
