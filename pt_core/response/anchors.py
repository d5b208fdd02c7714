"""Choose the meshes from which morph predicts the response of each shape to one source."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError, MeshError
from pt_core.method import ShiftFunction, Target, resolved_against, uniform_along_y
from pt_core.morph.allowed_changes import as_shift, can_follow, new_mesh_note, on_a_path
from pt_core.morph.driven_model import DrivenModel, Predicted, driven_mesh
from pt_core.morph.moving_mesh import MovingPlan
from pt_core.morph.shape_family import Family, ParametersInPlace
from pt_core.morph.shape_paths import Shifts
from pt_core.response.modal_spectrum import starting_point
from pt_core.tilted import shift_in
from qnm_fem.driven.plane_wave import Frequencies, energies_of
from qnm_fem.driven.reduced_basis import with_neighbours
from qnm_fem.driven.refine import request_for
from qnm_fem.driven.source import Source
from qnm_fem.models.choice import choose_model
from qnm_fem.models.tilt import frame_for
from qnm_fem.modes.frame import Frame
from qnm_fem.modes.mode import ModeSet
from qnm_fem.problem.bloch_parameter import without_bloch
from qnm_fem.problem.resonator import Resonator
from qnm_fem.problem.rounding_errors import with_faces_joined

log = logging.getLogger("qnm_fem")
Result = TypeVar("Result")
_SOLVES_FOR_A_MODEL = (1, 5, 15, 40)
"""By the number of parameters: about how many solves an interpolated model costs. Fewer shapes, and those
of more parameters, are each solved on the moved mesh. They are choices."""
_MOST_TESTED = 8
"""Of such shapes, those at which the mesh is refined. A choice: each still gets its own estimate."""


class _Shape(NamedTuple):
    given: Resonator
    solved: Resonator
    """Upright, if it is a lone turned body, and with its faces joined."""
    light: Hashable
    """What describes the source in the axes of `solved`."""
    notes: list[str]
    frame: Frame | None


class _Anchor(NamedTuple):
    model: DrivenModel
    light: Hashable
    note: str


class MorphedResponse(ABC, Generic[Result]):
    """A subclass says what the source is, and what is made of its observables."""

    def __init__(
        self, start: ModeSet | Resonator, frequencies: Frequencies, tolerance: float, settings: dict[str, Any]
    ) -> None:
        _, _, self.settings = starting_point(start, settings)
        # The wave sets the Bloch vector.
        self.resonator = without_bloch(start if isinstance(start, Resonator) else start.resonator)
        self.energy_ev, self.tolerance = energies_of(frequencies), tolerance
        self._request = request_for(self.resonator, self.energy_ev, tolerance, self.settings)
        self._base = self._shape(self.resonator)
        self._source(self._base.solved, self._base.light)  # refuses a bad source before any solve
        self._anchors: list[_Anchor] = []

    @abstractmethod
    def light_in(self, frame: Frame | None) -> Hashable:
        """What describes the source, in the axes of a turned body if there is one."""

    @abstractmethod
    def source_on(self, resonator: Resonator, light: Any, energies: RealArray) -> Source: ...

    @abstractmethod
    def result(self, run: Predicted, resonator: Resonator) -> Result:
        """It has the fields `converged` and `warnings`."""

    def sweep(self, targets: Iterable[Target]) -> Iterator[Result]:
        """The result for each target, from as few meshes as will do."""
        resolved = [self._resolved(target) for target in targets]
        for index, target in enumerate(resolved):
            yield self._predict(target, [x for x in resolved[index + 1 :] if isinstance(x, _Shape)])

    def cover(self, targets: Iterable[Target]) -> None:
        """Build one interpolated model, for as much of the box around the targets as a mesh can follow."""
        shapes = [x for x in map(self._resolved, targets) if isinstance(x, _Shape)]
        ends = [x.solved for x in shapes if self._joins(self._base, x)]
        family = ParametersInPlace.through(self._base.solved, [self._base.solved, *ends])
        self._anchor(self._base, self._mesh(self._base, family), [] if len(family.low) else [np.zeros(0)])

    def reaches(self, target: Target) -> bool:
        """Whether a model that is already built holds the target."""
        return isinstance(shape := self._resolved(target), _Shape) and self._covering(shape) is not None

    def can_reach(self, target: Target) -> bool:
        """Whether the parameters lead there on a moving mesh, as far as is plain without one."""
        return isinstance(shape := self._resolved(target), _Shape) and self._joins(self._base, shape)

    def within_reach(self, target: Target) -> Result:
        """From a model that is already built, even if that misses the tolerance."""
        shape = self._resolved(target)
        if not isinstance(shape, _Shape) or (covering := self._covering(shape)) is None:
            raise InputError("target lies beyond the reach of this model.")
        return self._result(*covering, shape)

    def predict(self, target: Target) -> Result:
        return self._predict(self._resolved(target), None)

    def _shape(self, given: Resonator) -> _Shape:
        frame = frame_for(given, self._request)
        solved, notes = with_faces_joined(frame.upright if frame else given)
        return _Shape(given, solved, self.light_in(frame), [*(given.notes if frame else ()), *notes], frame)

    def _resolved(self, target: Target) -> _Shape | ShiftFunction:
        resolved = resolved_against(self.resonator, target)
        if not isinstance(resolved, Resonator):
            h = uniform_along_y(resolved) if self.resonator.scene.is_planar else resolved
            return shift_in(self._base.frame, h) if self._base.frame else h
        if resolved.length_unit != self.resonator.length_unit:
            raise InputError(f"target is in {resolved.length_unit}. Give it in {self.resonator.length_unit}.")
        return self._shape(without_bloch(resolved))

    def _source(self, resonator: Resonator, light: Hashable) -> Source:
        return self.source_on(resonator, light, with_neighbours(self.energy_ev))

    def _mesh(self, start: _Shape, family: Family) -> MovingPlan:
        request = request_for(start.solved, self.energy_ev, self.tolerance, self.settings)
        return driven_mesh(family, self._source(family.base, start.light), request)

    def _model(self, start: _Shape, moving: MovingPlan, places: Sequence[RealArray]) -> DrivenModel:
        def source_of(resonator: Resonator) -> Source:
            return self._source(resonator, start.light)

        return DrivenModel(moving, source_of, len(self.energy_ev), self.tolerance, places)

    def _anchor(self, start: _Shape, moving: MovingPlan, places: Sequence[RealArray]) -> _Anchor:
        note = "" if start.given == self.resonator else new_mesh_note(self.resonator, start.given)
        if note:
            log.info(note)
        # A model that interpolates nothing serves only the sweep that it was made for.
        self._anchors = [x for x in self._anchors if x.model.interpolates]
        self._anchors.append(_Anchor(self._model(start, moving, places), start.light, note))
        return self._anchors[-1]

    def _covering(self, shape: _Shape) -> tuple[_Anchor, RealArray] | None:
        for anchor in reversed(self._anchors):
            family = anchor.model.family
            if (
                anchor.light == shape.light
                and (s := family.place(shape.solved)) is not None
                and family.holds(s)
            ):
                return anchor, s
        return None

    def _predict(self, shape: _Shape | ShiftFunction, sweep: Sequence[_Shape] | None) -> Result:
        if not isinstance(shape, _Shape):
            # A function may give other values at the next call, so its model is not kept.
            moving = self._mesh(self._base, Shifts(self._base.solved, shape))
            moving.check_shift(1.0)
            model = self._model(self._base, moving, [np.ones(1)])
            return self._result(_Anchor(model, self._base.light, ""), np.ones(1), self._base)
        anchor, s = self._covering(shape) or self._reach(shape, sweep)
        result: Any = self._result(anchor, s, shape)
        if result.converged or not s.any():
            return result
        # The moved mesh may be to blame, or a sharp line that no tested place has shown.
        moving = self._mesh(shape, ParametersInPlace.through(shape.solved, [shape.solved]))
        note = new_mesh_note(self.resonator, shape.given)
        alone = _Anchor(self._model(shape, moving, [np.zeros(0)]), shape.light, note)
        return self._result(alone, np.zeros(0), shape)

    def _result(self, anchor: _Anchor, s: RealArray, shape: _Shape) -> Result:
        result: Any = self.result(Predicted(anchor.model, s, shape.solved), shape.given)
        notes = [*result.warnings, *shape.notes, *filter(None, [anchor.note])]
        return replace(result, warnings=tuple(dict.fromkeys(notes)))

    def _joins(self, start: _Shape, end: _Shape) -> bool:
        """Whether the parameters lead one mesh, with one source, from the first shape to the second."""
        old, new = start.solved, end.solved
        if (
            start.light != end.light
            or old.lattice != new.lattice
            or old.scene.is_planar != new.scene.is_planar
        ):
            return False
        if not can_follow(old, new) or not on_a_path(old, new):
            return False
        if old.lattice:
            # The half spaces and the period fix the orders, and a spectrum has a kink where one opens.
            return all(old.background.materials[i] == new.background.materials[i] for i in (0, -1))
        # Bodies that leave their axis would take the mesh to 3D.
        sideways = np.abs(np.subtract(new.scene.center, old.scene.center)[:2]).max() > 1e-9 * old.scene.size
        return not sideways or choose_model(old, self._request.model).name != "axisymmetric"

    def _families(self, shape: _Shape, sweep: Sequence[_Shape] | None) -> Iterator[tuple[_Shape, Family]]:
        """Those that may hold a shape: from the undeformed resonator, and then from the shape itself."""
        base, pending = self._base, [x for x in sweep or () if not self._covering(x)]
        if base.light == shape.light and (displaced := as_shift(base.solved, shape.solved)) is not None:
            others = (as_shift(base.solved, x.solved) for x in pending)
            amplitudes = [displaced.amplitude, *(x.amplitude for x in others if x and x.h == displaced.h)]
            if any(amplitudes):
                yield base, Shifts(base.solved, displaced.h, amplitudes)
        for start in (base, shape):
            if self._joins(start, shape):
                ends = [x.solved for x in pending if self._joins(start, x)]
                yield start, ParametersInPlace.towards(start.solved, shape.solved, ends, spare=sweep is None)

    def _reach(self, shape: _Shape, sweep: Sequence[_Shape] | None) -> tuple[_Anchor, RealArray]:
        for start, family in self._families(shape, sweep):
            try:
                moving = self._mesh(start, family)
                if isinstance(family, Shifts):
                    moving.check_smooth()
            except (InputError, MeshError):
                continue  # No mesh moves that way. If the shape itself is at fault, its own mesh will say so.
            if (s := family.place(shape.solved)) is not None and family.holds(s):
                break
        else:
            start, s = shape, np.zeros(0)
            moving = self._mesh(start, family := ParametersInPlace.through(shape.solved, [shape.solved]))
        found = (family.place(x.solved) for x in sweep or () if x.light == start.light)
        places = [s, *(x for x in found if x is not None and family.holds(x))]
        is_worth_it = 0 < len(s) < len(_SOLVES_FOR_A_MODEL) and (
            sweep is None or len(places) > _SOLVES_FOR_A_MODEL[len(s)]
        )
        tested = [] if is_worth_it else places[:: (len(places) - 1) // _MOST_TESTED + 1]
        return self._anchor(start, moving, tested), s
