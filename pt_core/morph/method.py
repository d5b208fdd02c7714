"""The method "morph": choose the meshes on which to anchor, and predict from them."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import RealArray
from geometry.deform.normal_shift import between
from geometry.errors import InputError
from pt_core.method import Method, Prediction, ShiftFunction, Target
from pt_core.morph.allowed_changes import (
    as_shift,
    can_follow,
    check_change,
    differences,
    new_mesh_note,
    on_a_path,
    with_shapes,
)
from pt_core.morph.moving_mesh import MovingMesh
from pt_core.morph.shape_family import Parameters
from pt_core.morph.shape_paths import Blend, Shifts
from pt_core.morph.two_level_model import TwoLevelModel
from qnm_fem.eigen.find import outside_data
from qnm_fem.material_errors.of_modes import with_material_errors
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.problem.bloch_parameter import bloch_change
from qnm_fem.problem.resonator import Resonator

log = logging.getLogger("qnm_fem")
MAX_ANCHORS = 12
"""On the way to one target."""


class _Start(NamedTuple):
    """A resonator whose modes are known, well enough to find them on a new mesh."""

    resonator: Resonator
    modes: Sequence[Mode]


class Morph(Method):
    """Moves the mesh with the shape, and solves the moved problem in a small basis.

    Its predictions hold the tolerance of the modes' request, and carry an error estimate. A sweep builds one
    model for all its targets. A lone target builds one that reaches somewhat beyond it, for later calls.
    """

    name = "morph"
    route = "moving mesh"
    check = staticmethod(check_change)

    def __init__(self, modes: ModeSet) -> None:
        super().__init__(modes)
        self._starts = [_Start(self.resonator, modes.modes)]
        self._anchors: list[TwoLevelModel] = []

    def modes_of(self, target: Target) -> Prediction:
        return self._predict(self.resolved(target), None)

    def sweep(self, targets: Iterable[Target]) -> Iterator[Prediction]:
        resolved = [self.resolved(target) for target in targets]
        for index, target in enumerate(resolved):
            yield self._predict(target, resolved, index)

    def _predict(
        self,
        target: Resonator | ShiftFunction,
        sweep: Sequence[Resonator | ShiftFunction] | None,
        index: int = 0,
    ) -> Prediction:
        if not self.modes:
            return self.prediction(target if isinstance(target, Resonator) else self.resonator, [])
        if not isinstance(target, Resonator):
            # A function may give other values at the next call, so its model is not kept.
            return self._result(self._shifted(target, [1.0]), np.ones(1), self.resonator)[0]
        if (covering := self._covering(target)) is None:
            rest = None if sweep is None else [x for x in sweep[index:] if isinstance(x, Resonator)]
            covering = self._displace(target, rest or []) or self._reach(target, rest)
        result, excess = self._result(*covering, target)
        if excess > 1 and covering[0].is_strained and covering[1].any():
            self._starts.append(_Start(target, result.modes))
            anchor = self._anchor(
                MovingMesh(Parameters.through(target, [target]), result.modes, self.modes.request)
            )
            result, _ = self._result(anchor, np.zeros(0), target)
        return result

    def _covering(self, target: Resonator) -> tuple[TwoLevelModel, RealArray] | None:
        for anchor in reversed(self._anchors):
            if (s := anchor.family.place(target)) is not None and anchor.family.holds(s):
                return anchor, s
        return None

    def _result(self, anchor: TwoLevelModel, s: RealArray, resonator: Resonator) -> tuple[Prediction, float]:
        modes, excess = anchor.predict(s, resonator)
        warnings = [] if self.modes.converged else [*self.modes.warnings]
        if anchor.note:
            warnings.append(anchor.note)
        if excess > 1:
            worst = max(modes, key=lambda mode: mode.error_estimate or 0)
            warnings.append(
                f"The mode at {worst.energy_ev:.6g} eV has an error of {worst.error_estimate:.1e}, "
                "above the tolerance."
                if (worst.error_estimate or 0) > anchor.tolerance
                else "The modes hold the tolerance, but their loss and Q are not right to 1%."
            )
        converged = self.modes.converged and excess <= 1
        result = with_material_errors(self.prediction(resonator, modes, warnings), set_aside=False)
        warnings = list(dict.fromkeys([*result.warnings, *outside_data(result)]))
        own: dict[str, Any] = {"model": anchor.model, "unknowns": anchor.unknowns, "converged": converged}
        return replace(result, warnings=tuple(warnings), **own), excess

    def _anchor(self, moving: MovingMesh) -> TwoLevelModel:
        note = ""
        if moving.modes is not self.modes.modes:
            log.info(note := new_mesh_note(self.resonator, moving.family.base))
        self._anchors.append(anchor := TwoLevelModel(moving, note))
        return anchor

    def _shifted(self, h: ShiftFunction, amplitudes: Sequence[float]) -> TwoLevelModel:
        """A model that holds the first of the amplitudes, and as many of the others as it can."""
        family = Shifts(self.resonator, h, amplitudes)
        moving = MovingMesh(family, self.modes.modes, self.modes.request)
        moving.check_shift(amplitudes[0])
        return TwoLevelModel(moving, "")

    def _displace(
        self, target: Resonator, sweep: Sequence[Resonator]
    ) -> tuple[TwoLevelModel, RealArray] | None:
        """If the target is the body displaced by some h, a model for the sweep's amplitudes of that h."""
        if (shape := as_shift(self.resonator, target)) is None:
            return None
        others = (as_shift(self.resonator, other) for other in sweep)
        amplitudes = [shape.amplitude, *(x.amplitude for x in others if x is not None and x.h == shape.h)]
        self._anchors.append(self._shifted(shape.h, amplitudes if any(amplitudes) else [0, 1e-9]))
        return self._anchors[-1], np.array(amplitudes[:1])

    def _reach(self, target: Resonator, sweep: Sequence[Resonator] | None) -> tuple[TwoLevelModel, RealArray]:
        """Build models, each from the end of the last, until one holds the target."""
        check_change(self.resonator, target)
        others = [x for x in sweep or () if can_follow(self.resonator, x) and not self._covering(x)]
        start = min(
            self._starts, key=lambda x: (not on_a_path(x.resonator, target), _distance(x.resonator, target))
        )
        for _ in range(MAX_ANCHORS):
            if on_a_path(start.resonator, target):
                pending = [x for x in others if not self._covering(x)]
                family = Parameters.towards(start.resonator, target, pending, spare=sweep is None)
                anchor = self._anchor(MovingMesh(family, start.modes, self.modes.request))
                s = family.place(target)
                assert s is not None
                if family.holds(s):
                    return anchor, s
                # Straight towards the target, since a corner of the box may hold no resonator.
                s = s * np.min(np.clip(s, family.low, family.high)[s != 0] / s[s != 0])
                end = family.resonator(s)
            else:
                anchor, end = self._bridge(start, target)
                s = np.ones(1)
                if end is target:
                    return anchor, s
            self._starts.append(start := _Start(end, anchor.predict(s, end)[0]))
        raise InputError(
            f"morph gets no farther than {differences(self.resonator, start.resonator)} on {MAX_ANCHORS} "
            'meshes. Most likely two surfaces meet or part, which creates an edge. Use "full-wave".'
        )

    def _bridge(self, start: _Start, target: Resonator) -> tuple[TwoLevelModel, Resonator]:
        """A model towards a shape with other faces, as far as the mesh can follow."""
        end, share = target, 1.0
        while True:
            moving = MovingMesh(family := Blend(start.resonator, end), start.modes, self.modes.request)
            if family.high[0] == 1:
                return self._anchor(moving), end
            share *= 0.6 * family.high[0]
            pairs = zip(start.resonator.scene.shapes, target.scene.shapes, strict=True)
            shapes = [shape for a, b in pairs if (shape := between(a, b, float(share))) is not None]
            if len(shapes) < len(target.bodies) or share < 0.01:
                raise InputError(
                    "The mesh cannot follow so large a change into another kind of shape: its cells would "
                    'invert. Start from a shape of that kind, or use "full-wave".'
                )
            end = with_shapes(start.resonator, shapes)


class LocalMorph(Morph):
    """One model on the first mesh, for as much of the box around some targets as that can follow."""

    def __init__(self, modes: ModeSet, ends: Sequence[Resonator]) -> None:
        super().__init__(modes)
        self._anchor(MovingMesh(Parameters.through(self.resonator, ends), modes.modes, modes.request))

    def reaches(self, target: Resonator) -> bool:
        return self._covering(target) is not None

    def modes_of(self, target: Target) -> Prediction:
        resonator = self.resolved(target)
        if not isinstance(resonator, Resonator) or (covering := self._covering(resonator)) is None:
            raise InputError("target lies beyond the reach of this model.")
        return self._result(*covering, resonator)[0]


def _distance(a: Resonator, b: Resonator) -> float:
    """A rough measure of how unlike two resonators are."""
    shapes = [
        np.abs(x.level(y.surface_points())).max() for x, y in zip(a.scene.shapes, b.scene.shapes, strict=True)
    ]
    layers = np.abs(np.subtract(a.scene.interfaces, b.scene.interfaces)).sum()
    media = [
        np.abs(np.log(x.principal(1 + 0.5j) / y.principal(1 + 0.5j))).max()
        for x, y in zip(a.materials, b.materials, strict=True)
    ]
    cells = np.abs(a.lattice.edges - b.lattice.edges).sum() if a.lattice and b.lattice else 0.0
    return (sum(shapes) + layers + cells) / a.scene.size + sum(media) + np.abs(bloch_change(a, b)).sum()
