"""The resonators that one mesh is to follow, as the points s of a box around its own, which is s = 0."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from geometry.arrays import RealArray
from geometry.deform.mesh_motion import OTHER_METHODS, Motion
from geometry.deform.moving_faces import Change
from geometry.deform.surface_maps import alike
from geometry.displaced.shape import Displaced
from geometry.errors import InputError
from geometry.scene.scene import Scene
from geometry.shapes.placed import sources
from pt_core.morph.allowed_changes import check_bias, in_terms_of, numbers_of, on_a_path, rebuilt, skeleton
from qnm_fem.fem.symmetry_classes import symmetries_of
from qnm_fem.models.choice import common_model
from qnm_fem.models.model import Model
from qnm_fem.problem.bloch_parameter import bloch_change
from qnm_fem.problem.resonator import Resonator


class Family(ABC):
    base: Resonator
    low: RealArray
    high: RealArray
    slack = 1.0
    """How much more than usual its mesh may strain, since no other anchor can take over."""

    @abstractmethod
    def resonator(self, s: RealArray) -> Resonator:
        """Raises InputError where the box holds none."""

    def change(self, s: RealArray) -> Change:
        return self.scene(self.resonator(s))

    def place(self, target: Resonator) -> RealArray | None:
        """The s of a target, in the box or not. None if it is not of this family."""
        return None

    def travel(self, s: RealArray) -> tuple[float, float, float]:
        """How far the bodies' surfaces move, how far outward, and how far the layers do."""
        old, new = self.base.scene, self.scene(self.resonator(s))
        pairs = [(a, b) for a, b in zip(old.shapes, new.shapes, strict=True) if a != b]
        outward = max((a.level(b.surface_points()).max() for a, b in pairs), default=0)
        inward = max((b.level(a.surface_points()).max() for a, b in pairs), default=0)
        layers = np.abs(np.subtract(new.interfaces, old.interfaces)).max(initial=0)
        walls = np.abs(new.lattice.edges - old.lattice.edges).max() / 2 if old.lattice and new.lattice else 0
        return max(outward, inward, walls), max(outward, 0), layers

    def bloch_change(self, s: RealArray) -> RealArray:
        return bloch_change(self.base, self.resonator(s))

    def wavevector_change(self, s: RealArray) -> RealArray:
        """What the change of the Bloch vector adds to k, in the lattice at rest."""
        steps, lattice = self.bloch_change(s), self.base.lattice
        return steps @ lattice.reciprocal if lattice and steps.any() else np.zeros(3)

    def motion(self, motion: Motion, s: RealArray) -> RealArray:
        return motion(self.change(s))

    def drift(self, resonator: Resonator) -> RealArray:
        """The part of the bodies' motion that only shifts the whole. The mesh follows it with no strain."""
        if any(isinstance(x, Displaced) for shape in resonator.scene.shapes for x in sources(shape)):
            return np.zeros(3)
        centres = [np.mean([x.center for x in each.scene.shapes], axis=0) for each in (resonator, self.base)]
        return (centres[0] - centres[1]) * (1, 1, self.base.background.is_uniform)

    def scene(self, resonator: Resonator) -> Scene:
        if not (drift := self.drift(resonator)).any():
            return resonator.scene
        shapes = tuple(x.moved(-drift) for x in resonator.scene.shapes)
        return replace(resonator.scene, shapes=shapes)

    def holds(self, s: RealArray) -> bool:
        slack = 1e-9 * (self.high - self.low)
        return bool(((self.low - slack <= s) & (s <= self.high + slack)).all())

    def extremes(self) -> list[RealArray]:
        """The ends of the box's axes, and its corners: all of them, or 16 drawn at random."""
        count = len(self.low)
        ends = [side * axis for axis in np.eye(count) for side in (self.high, self.low)]
        signs = (
            list(product((0, 1), repeat=count))
            if count <= 4
            else np.random.default_rng(0).integers(2, size=(16, count))
        )
        points = ends + [np.where(sign, self.high, self.low) for sign in signs]
        return list({tuple(s): s for s in points if s.any()}.values())

    @property
    def typical(self) -> RealArray:
        """A point with no more symmetry than the whole family has."""
        return (
            np.where(self.high > -self.low, self.high, self.low)
            * 0.3
            / np.sqrt(np.arange(len(self.low)) + 1.7)
        )

    def keeps(self, matrix: RealArray) -> bool:
        """Whether all its resonators have this symmetry."""
        layers_move = self.resonator(self.typical).scene.interfaces != self.base.scene.interfaces
        if layers_move and matrix[2, 2] != 1:
            return False  # a membrane's mirror plane would move with its layers
        if np.abs(matrix @ (turn := self.wavevector_change(self.typical)) - turn).any():
            return False
        return all(symmetries_of(x)(matrix) for x in (self.base, self.resonator(self.typical)))

    def model(self, least: Model | None) -> Model:
        """The cheapest model that holds all its resonators, and is no cheaper than `least`."""
        check_bias(self.base, typical := self.resonator(self.typical))
        return common_model([self.base, typical], least)


class Parameters(Family):
    """The numbers of `base`, plus s times each of `directions`."""

    def __init__(self, base: Resonator, directions: RealArray, low: RealArray, high: RealArray) -> None:
        self.base, self.directions, self.low, self.high = base, directions, low, high
        self._origin = np.array(numbers_of(base))
        self._known: dict[bytes, Resonator] = {}
        self._scales = np.abs(self._origin) + 1e-3 * np.abs(self._origin).max()
        self._inverse = np.linalg.pinv(directions) if len(directions) else directions.T

    @classmethod
    def through(cls, base: Resonator, targets: Sequence[Resonator]) -> Self:
        """The least box that holds the targets. Numbers that change in step share one side of it."""
        for target in targets:
            base = in_terms_of(base, target)
        origin = np.array(numbers_of(base))
        steps = np.array([numbers_of(in_terms_of(target, base)) for target in targets]) - origin
        steps[np.abs(steps) <= 1e-13 * np.abs(origin)] = 0
        chosen: list[int] = []
        for column in np.flatnonzero(steps.any(axis=0)):
            part = steps[:, [*chosen, column]]
            if np.linalg.matrix_rank(part / np.abs(part).max(axis=0), tol=1e-7) > len(chosen):
                chosen.append(int(column))
        places = steps[:, chosen]
        directions = np.linalg.pinv(places) @ steps if chosen else steps[:0]
        directions[np.abs(directions) < 1e-11 * np.abs(directions).max(axis=1, keepdims=True, initial=0)] = 0
        return cls(base, directions, places.min(axis=0, initial=0), places.max(axis=0, initial=0))

    @classmethod
    def towards(cls, base: Resonator, target: Resonator, others: Sequence[Resonator], spare: bool) -> Self:
        """A box that holds the target, and perhaps the others. A `spare` one goes farther both ways."""
        others = [x for x in others if on_a_path(base, x)]
        family = cls.through(base, [target, *others])
        # Scattered targets are reached more cheaply one by one than through the box around them.
        if len(family.low) > 1 and (len(others) < 2 * len(family.low) or family.place(target) is None):
            family = cls.through(base, [target])
        if spare and len(family.low):
            family.high = 1.5 * np.maximum(family.high, -family.low)
            family.low = -family.high
            family.trim()
        return family

    def resonator(self, s: RealArray) -> Resonator:
        if (key := s.tobytes()) not in self._known:
            resonator = rebuilt(self.base, iter((self._origin + s @ self.directions).tolist()))
            if not all(map(alike, self.base.scene.shapes, resonator.scene.shapes)):
                raise InputError(f"A face of a body appears or vanishes on the way. {OTHER_METHODS}")
            self._known[key] = resonator
        return self._known[key]

    def trim(self) -> None:
        """Where a number is at the end of its range, end the box there."""
        for side in (self.low, self.high):
            for axis, end in enumerate(np.diag(side)):
                try:
                    self.resonator(1e-3 * end)
                except InputError:
                    side[axis] = 0

    def place(self, target: Resonator) -> RealArray | None:
        if len(target.bodies) != len(self.base.bodies):
            return None
        target = in_terms_of(target, self.base)
        numbers = np.array(numbers_of(target))
        if numbers.shape != self._origin.shape or skeleton(target) != self._skeleton:
            return None
        s = (step := numbers - self._origin) @ self._inverse
        return s if (np.abs(s @ self.directions - step) <= 1e-9 * self._scales).all() else None

    @cached_property
    def _skeleton(self) -> list[Any]:
        return skeleton(self.base)


class ParametersInPlace(Parameters):
    """For a source, which does not move with the bodies. So the mesh follows their shift too."""

    def drift(self, resonator: Resonator) -> RealArray:
        return np.zeros(3)

    def keeps(self, matrix: RealArray) -> bool:
        shift = np.subtract(self.resonator(self.typical).scene.center, self.base.scene.center)
        return np.abs(matrix @ shift - shift).max() <= 1e-9 * self.base.scene.size and super().keeps(matrix)
