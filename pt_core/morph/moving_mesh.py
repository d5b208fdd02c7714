"""Mesh the resonator at s = 0 of a family, with room to move and a PML for where its modes may go."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from geometry.arrays import ComplexArray, RealArray
from geometry.deform.harmonic_extension import handing_on
from geometry.deform.mesh_motion import OTHER_METHODS, Motion
from geometry.errors import InputError
from geometry.mesh.locate import locate
from geometry.mesh.mesh import Mesh
from geometry.scene.unit_cell import UnitCell
from pt_core.morph.continuation import Lost
from pt_core.morph.shape_family import Family
from qnm_fem.bloch.condition import phases_of
from qnm_fem.eigen.classify import first_look, of_kind
from qnm_fem.eigen.eigenpairs import Eigenpairs
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import SymmetryClass, exchanged
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fields.fem_field import sample
from qnm_fem.models.choice import MODELS, model_with
from qnm_fem.models.model import Model
from qnm_fem.modes.mode import Mode
from qnm_fem.modes.probe_points import probe_points
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.modes.tracking import shares_in_span
from qnm_fem.parallel.mpi import ALONE
from qnm_fem.problem.bloch_parameter import request_at
from qnm_fem.problem.diffraction import anomalies, wavevector_of
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.levels import Level, Plan, Room
from qnm_fem.refinement.local_error import Residuals, centres_of
from qnm_fem.refinement.series import limits, pile_up_of
from qnm_fem.refinement.unsearched import Unsearched
from qnm_fem.solvers.select import open_backend
from qnm_fem.solvers.window_search import FrequencyRegion, regions_around, search
from qnm_fem.surface.surface_modes import with_partners

REACH = 3.0
"""By what factor a motion may stretch or squeeze the cells."""
_FARTHEST = 0.8
"""How far a surface may move, over the size of the scene."""
_SHRINK, _MAX_SHRINKS = 0.8, 40
_SLIVER_STRAIN = 6.0
"""How many times the usual strain a sliver may take."""
_MARGINS = {False: 0.002, True: 0.01}
"""How far from its known frequency a mode is sought: farther where another mesh splits its multiplet."""


class ClassModes(NamedTuple):
    """The wanted modes of one symmetry class, on one level."""

    operator: Operator
    energies: ComplexArray
    vectors: ComplexArray
    left: ComplexArray | None = None
    """The left eigenvectors, if they are not `vectors`."""

    @property
    def residuals(self) -> Residuals:
        return Residuals(self.energies, self.vectors, centres_of(self.energies), left=self.left)

    def only(self, keep: Any) -> "ClassModes":
        left = None if self.left is None else self.left[:, keep]
        return ClassModes(self.operator, self.energies[keep], self.vectors[:, keep], left)


def check_fixed_bloch(request: Request) -> None:
    if request.angle:
        raise InputError(
            "At a fixed angle the Bloch vector follows ω, which a moving mesh leaves out. "
            'Use "first-order" or "full-wave", or give bloch in place of angle.'
        )


class MovingPlan:
    """The meshes of a plan, and their motions. It shrinks the family's box to what they can follow."""

    def __init__(self, family: Family) -> None:
        """The plan, which needs `room`, comes later by `follow`."""
        self.family, size = family, family.base.scene.size
        self._shrink(lambda s: family.travel(s)[0] <= family.slack * _FARTHEST * size)
        self.travel, outward, layers = np.array([(0, 0, 0), *map(family.travel, family.extremes())]).max(
            axis=0
        )
        # The layers end on the domain's straight part, which must reach below wherever they go.
        self.room = Room(outward=outward, downward=2 * layers + 0.25 * size * bool(layers))
        self._motions: dict[float, Motion] = {}
        self._movers: dict[Mesh, Callable[[RealArray], RealArray]] = {}
        self.strain = 0.0
        """The logarithm of the largest stretch or squeeze in the box."""

    def follow(self, plan: Plan, levels: Sequence[Level], still: RealArray | None = None) -> None:
        """The point `still`, where a dipole lies, keeps its cell."""
        self.plan, self.levels, self._still = plan, levels, still
        if self.family.extremes():
            self._shrink(self._within_reach)

    def _shrink(self, allowed: Callable[[RealArray], bool]) -> None:
        """Draw in the sides of the box at which it holds no resonator, or none that is `allowed`."""
        family, fault = self.family, None
        steps = 1e-3 * np.where(family.high > -family.low, family.high, family.low)
        speeds = np.array([family.travel(step)[0] for step in np.diag(steps)]) / np.abs(steps)
        for _ in range(_MAX_SHRINKS):
            sides = np.zeros((2, len(family.low)), dtype=bool)
            for s in family.extremes():
                own = np.array([s < 0, s > 0])
                try:
                    fits = (sides & own).any() or allowed(s)
                except InputError as error:
                    fits, fault = False, error
                if not fits:
                    # At a corner, the sides that move a surface only a little are not to blame.
                    travels = np.abs(s) * speeds
                    sides |= own & (travels >= 0.5 * travels.max())
            if not sides.any():
                return
            family.low, family.high = np.where(sides, _SHRINK, 1) * [family.low, family.high]
        raise fault or InputError(
            "Even a small part of this change inverts cells of the mesh. Most likely two surfaces meet "
            f"there, which creates an edge. {OTHER_METHODS}"
        )

    def _motion(self, level: Level) -> Motion:
        if level.size not in self._motions:
            plan, family = self.plan, self.family
            samples = [family.change(s) for s in (*family.extremes(), family.typical)]
            mesh, still = plan.base_mesh(level), []
            if self._still is not None:
                still = locate(mesh, plan.classes[0].formulation.fold(plan.domain, self._still[None]))[
                    0
                ].tolist()
            self._motions[level.size] = Motion(
                mesh, family.base.scene, samples, list(family.base.bodies), still
            )
        return self._motions[level.size]

    def distortion(self, level: Level, s: RealArray) -> float:
        """By what factor the cells are stretched or squeezed. Infinite if one is inverted.

        A change of the Bloch phase counts as a strain of as many nepers as it has radians.
        """
        motion = self._motion(level)
        factors = np.sort(motion.distortions(self.family.motion(motion, s)))
        # A few slivers strain far more than the cells around them, and hold little of the field.
        usual = factors[min(int((1 - self.plan.rules.sliver_share) * len(factors)), len(factors) - 1)]
        turn = np.exp(2 * np.pi * np.abs(self.family.bloch_change(s)).max(initial=0))
        return max(usual, factors[-1] / _SLIVER_STRAIN, turn)

    def can_move(self, level: Level) -> bool:
        """Whether a level, which may have a base mesh of its own, follows the whole box too."""
        return level.size == self.levels[0].size or all(
            self.distortion(level, s) <= 3 * REACH for s in self.family.extremes()
        )

    def _within_reach(self, s: RealArray) -> bool:
        factor = self.distortion(self.levels[0], s)
        if fits := factor <= REACH * self.family.slack:
            self.strain = max(self.strain, np.log(factor))
        return fits

    def misfit(self, s: RealArray) -> float:
        """How much worse than at rest the mesh fits the surfaces at s, over the size of their bodies."""
        motion = self._motion(self.levels[0])
        moved = self.family.motion(motion, s)
        rest = self.family.change(0 * s)
        return max(motion.misfit(self.family.change(s), moved) - motion.misfit(rest, 0 * moved), 0)

    def check_smooth(self) -> None:
        """Refuse a function h that the facets cannot follow."""
        size = min(min(shape.half_size) for shape in self.family.base.scene.shapes)
        if any(
            self.misfit(s) > 2e-3 * self.family.travel(s)[0] / size + 1e-9 for s in self.family.extremes()
        ):
            raise InputError(
                "h jumps or has a kink, which would create an edge, or else it varies faster than the mesh "
                f"can. If it is smooth, lower mesh_scale. {OTHER_METHODS}"
            )

    def check_shift(self, amplitude: float) -> None:
        """Refuse also one that is too large for the mesh."""
        self.check_smooth()
        if not (family := self.family).holds(np.array([amplitude])):
            share = np.clip(amplitude, family.low[0], family.high[0]) / amplitude
            raise InputError(
                f"h squeezes or inverts cells of the mesh, which follows about {share:.0%} of it. "
                f"Make h smaller, or give the new shape by its parameters. {OTHER_METHODS}"
            )

    def mover(self, level: Level, mesh: Mesh) -> Callable[[RealArray], RealArray]:
        """The motion of a mesh that was cut from a level's base mesh, as a function of s."""
        if mesh not in self._movers:
            motion = self._motion(level)
            hand_on = handing_on(motion.mesh, mesh)
            self._movers[mesh] = lambda s: hand_on(self.family.motion(motion, s))
        return self._movers[mesh]


class MovingMesh(MovingPlan):
    """For some modes, which it finds again on each level."""

    def __init__(self, family: Family, modes: Sequence[Mode], request: Request) -> None:
        check_fixed_bloch(request)
        super().__init__(family)
        self.modes, base = modes, family.base
        request = request_at(base, request)
        least = model_with([x.symmetry for x in modes], MODELS.get(request.model))
        model = family.model(least)
        self.request = self._request_in(model, request)
        region = self._region(self.travel / base.scene.size)
        plan = Plan(base, self.request, region, ALONE, keeps=family.keeps, room=self.room)
        self.backend = open_backend(request.backend, ALONE)
        self.splits_pairs = model.orders(self.request) is None and not base.scene.is_planar
        """Whether a mode with m > 0 and its partner are two modes here."""
        self.followed = with_partners(modes) if self.splits_pairs else tuple(modes)
        levels = plan.levels if request.numerics.order else [x for x in plan.levels if x.order >= 3]
        self.follow(plan, levels[-2:] if request.numerics.order else levels[: plan.rules.moving_levels])

    def _request_in(self, model: Model, request: Request) -> Request:
        """The request for the modes' classes in that model, with the parities that the family keeps."""
        orders = model.orders(replace(request, m=[abs(x.m or 0) for x in self.modes], parity=None))
        mirrors = model.mirrors(self.family.keeps, request)
        asked = Symmetry.asked_by(request.parity)
        polarization = asked.polarization if asked.m is None else ""
        parity = replace(asked.on_mirrors(mirrors), polarization=polarization).label
        return replace(request, model=model.name, m=orders, parity=parity or None)

    def _region(self, travel: float) -> FrequencyRegion:
        """Where the modes may go. This is only a guess: the levels' difference shows if it was too narrow."""
        base, energies = self.family.base, np.array([mode.energy_ev for mode in self.modes])
        index = np.array([np.abs(x.principal(energies.mean())).mean() for x in base.materials])
        for s in self.family.extremes():
            new = [np.abs(x.principal(energies.mean())).mean() for x in self.family.resonator(s).materials]
            travel = max(travel, np.abs(np.log(new / index)).max())
            # No band is much steeper than the light line.
            turn = np.linalg.norm(self.family.wavevector_change(s))
            travel = max(travel, turn / (energies.real.min() * base.wavenumber_per_ev))
        margin = 1.02 + min(0.5 * travel, 0.5)
        low, high = window_around(base, energies, margin)
        # A region on one side of an anomaly gets a PML whose own modes lie outside it.
        for anomaly in (x.energy_ev for x in anomalies(base, wavevector_of(base, self.request), low, high)):
            low = max(low, anomaly) if anomaly < energies.real.min() else low
            high = min(high, anomaly) if anomaly > energies.real.max() else high
        return FrequencyRegion(low, high, min(margin**2 * (-energies.imag / energies.real).max() + 0.01, 1.0))

    def classes(self) -> list[SymmetryClass]:
        """Those that may hold some of the modes."""
        return [group for group in self.plan.classes if self._modes_in(group)]

    def _modes_in(self, group: SymmetryClass) -> list[Mode]:
        return [x for x in self.modes if any(x.symmetry.agrees_with(own) for own in group.symmetries)]

    def find(self, group: SymmetryClass, space: Space, before: ComplexArray | None = None) -> ClassModes:
        """The modes of a class: those that continue the energies `before`, or else those like `modes`."""
        base, own, mixes = self.family.base, self._modes_in(group), self.plan.rules.has_multiplets
        operator, backend = Operator(space, base.materials, base.wavenumber_per_ev), self.backend
        expected = np.array([x.energy_ev for x in own]) if before is None else before
        margin = max(_MARGINS[mixes], *(min(3 * (x.error_estimate or 0), 0.05) for x in own))
        crowds = [pile_up_of(limit, self.plan.region) for limit in limits(base)]
        try:
            for widening in (1, 4):
                pairs = search(operator, backend, regions_around(expected, widening * margin), crowds, mixes)
                found = ClassModes(operator, pairs.energies, pairs.vectors, pairs.left)
                found = self._without_pml_modes(found) if base.lattice else found
                if before is None:
                    keep = self._recognised(found, group, own, widening * margin)
                else:
                    keep = linear_sum_assignment(np.abs(before[:, None] - found.energies))[1]
                if len(keep) >= len(expected) or (before is None and mixes):
                    return found.only(keep)
        finally:
            backend.close()
        raise Lost(
            f"The modes near {expected[0]:.5g} eV are not found again on the mesh that is to move. "
            'Tighten the tolerance, or use "full-wave".'
        )

    def _without_pml_modes(self, found: ClassModes) -> ClassModes:
        """Those beside an anomaly have the very field of a lattice resonance in the bodies."""
        if len(found.energies) < 2:
            return found
        found, plan = found.only(np.argsort(found.energies.real)), self.plan
        flat_limits = Unsearched(plan, found.operator.space.formulation, plan.region).flat_limits
        return found.only(~of_kind(first_look(Eigenpairs.of(*found), flat_limits, in_doubt=True), "pml"))

    def _probed(self, space: Space, found: ClassModes, points: RealArray) -> ComplexArray:
        if not isinstance(cell := space.mesh.domain, UnitCell):
            return sample(space, "field", found.vectors, points)
        points, shifts = cell.wrapped(points)
        phases = phases_of(shifts, space.bloch_at(found.energies[0]))
        return phases[:, None, None] * sample(space, "field", found.vectors, points)

    def _recognised(
        self, found: ClassModes, group: SymmetryClass, modes: Sequence[Mode], margin: float
    ) -> RealArray:
        """Which eigenvectors have the fields of `modes`."""
        if not len(found.energies):
            return np.empty(0, dtype=int)
        space, points = found.operator.space, probe_points(self.family.base.scene)[::3]
        known = with_partners(modes) if self.splits_pairs else modes
        fields = np.stack([mode.electric(points).ravel() for mode in known], axis=1)
        energies = np.array([mode.energy_ev for mode in known])
        distances = np.abs(found.energies[:, None] / energies - 1)
        shares = np.zeros(len(found.energies))
        for image in (space, *(exchanged(space, axes) for axes in group.copies)):
            values = self._probed(image, found, points)
            shares = np.maximum(shares, shares_in_span(found.energies, values, energies, fields, 2 * margin))
        if not self.plan.rules.has_multiplets:
            close = np.flatnonzero(shares > 0.5)
            return close[linear_sum_assignment(distances[close].T)[1]]
        # Another mesh mixes a multiplet in another way, so each of its modes is kept if one is wanted.
        return np.flatnonzero((shares > 0.6) | ((shares > 0.02) & (distances.min(axis=1) < margin / 5)))


def window_around(resonator: Resonator, energies: ComplexArray, margin: float) -> tuple[float, float]:
    """Wider than the energies by a factor, but well clear of where modes pile up."""
    least, most = energies.real.min(), energies.real.max()
    crowds = np.array([limit.energy.real for limit in limits(resonator)])
    low = (0.75 * least + 0.25 * crowds[crowds < least]).max(initial=least / margin)
    return float(low), float((0.75 * most + 0.25 * crowds[crowds > most]).min(initial=most * margin))
