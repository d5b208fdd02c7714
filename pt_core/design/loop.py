"""The loop of Fig. S10 of Yan, Lalanne and Qiu, Phys. Rev. Lett. 125, 013901 (2020), with a trust region."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from geometry.arrays import RealArray
from geometry.errors import InputError, MeshError, QnmError, SolverError, positive, suggestion
from pt_core.design.goals import ExceptionalPoint, Function, Goal, Score, TargetSpectrum
from pt_core.design.optimise import Optimum, search
from pt_core.design.parameter_box import NoShape, Region, Tie
from pt_core.design.result import ISOLATED, DesignResult, Step, isolation
from pt_core.first_order.coupled_modes import FirstOrder
from pt_core.method_table import method_named
from pt_core.morph.allowed_changes import check_change
from pt_core.morph.method import LocalMorph
from pt_core.morph.moving_mesh import check_fixed_bloch, window_around
from pt_core.reference.mode_tracking import follow
from pt_core.response.deformed_spectra import DeformedSpectra
from pt_core.tilted import upright_targets
from qnm_fem import units
from qnm_fem.eigen.find import find_modes
from qnm_fem.models.choice import MODELS, common_model, model_with
from qnm_fem.models.tilt import as_solved
from qnm_fem.modes.mode import ModeSet, quality
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.bloch_parameter import request_at, with_bloch, without_bloch
from qnm_fem.problem.request import Request, whole
from qnm_fem.problem.resonator import Resonator

log = logging.getLogger("qnm_fem")
FIRST_RADIUS = {"first-order": 0.1, "morph": 0.2}
"""Of the trust region, in units of each parameter's scale."""
# The usual rule of a trust region, with chosen numbers. Gains are shares of what the model promised.
_POOR_GAIN = 0.25
_GOOD_GAIN = 0.7
_FULL_STEP = 0.9  # of the radius
_SHRINK = 3
_GROW = 1.5
_WIDEST = 2  # of the first radius
# Further choices.
_FINEST_PRECISION = 1e-7  # by default: about the root of rounding, below which an optimum is flat
_SAME_MODE = 0.01  # how far a resumed mode may lie from its record, relative to ω
_Q_SHARE = 0.6  # a check searches down to this share of the expected Q
_LOWEST_Q = 0.5
_MOST_FOR_MORPHED_SPECTRA = 3  # parameters; over more, a model costs more solves than Eq. (4) wastes


class _Point(NamedTuple):
    x: RealArray
    modes: ModeSet
    score: Score


def _method_for_spectrum(name: str, goal: TargetSpectrum, region: Region, ends: Sequence[Resonator]) -> str:
    goal.check(region.start)
    reaches = name != "first-order" and all(map(goal.morphed(region.start).can_reach, ends))
    if region.start.lattice:
        if reaches:
            return "morph"
        raise InputError(
            'The spectrum of a lattice is designed only by "morph", where one mesh follows the bounds. '
            "Keep the period, the media above and below, and every edge as they are."
        )
    if reaches and (name == "morph" or len(region.names) <= _MOST_FOR_MORPHED_SPECTRA):
        return "morph"
    if name == "morph":
        for end in ends:
            check_change(region.start, end)
        raise InputError(
            'method is "morph", but one mesh cannot follow these bounds under a fixed wave, since a body '
            'turns or leaves its axis. Use "first-order".'
        )
    try:
        for end in ends:
            DeformedSpectra.check(region.start, end, goal.energy_ev)
    except InputError:
        if not reaches:
            raise
        return "morph"
    return "first-order"


def _roughly(modes: ModeSet, target: Resonator) -> ModeSet:
    """Where to seek the modes that are listed beside a spectrum, whose cost does not depend on them."""
    try:
        return FirstOrder(modes, next_order=False).modes_of(target) if modes else modes
    except InputError:
        return modes


class Design:
    """Lowers a goal's cost over some parameters, from a resonator and a request for its modes.

    `vary` gives each free parameter's bounds, and `ties` the parameters that follow them. `choose` lists
    frequencies, whose nearest modes are all that the goal sees. By default that is all the request finds.
    "auto" is morph where that can follow the bounds, or else first-order. The search ends when it would
    move no parameter by more than `precision` times its size: by default, the request's tolerance.
    """

    def __init__(
        self,
        resonator: Resonator,
        request: Request,
        vary: Mapping[str, Sequence[float]],
        goal: Goal | Callable[[ModeSet], float],
        *,
        ties: Mapping[str, Tie | str] | None = None,
        choose: Sequence[units.Frequency] | None = None,
        method: str = "auto",
        max_solves: int = 20,
        precision: float | None = None,
    ) -> None:
        if not isinstance(goal, Goal) and (not callable(goal) or isinstance(goal, type)):
            raise InputError("goal must be one such as HighestQ(), or a function from the modes to a cost.")
        self.request, self.region = request, Region(with_bloch(resonator, request), vary, ties or {})
        self.goal = goal if isinstance(goal, Goal) else Function(goal)
        listed = [choose] if isinstance(choose, str | float) else choose or ()
        self.choose = [units.energy_ev(frequency, "choose") for frequency in listed]
        self.max_solves = whole("max_solves", max_solves, 1, 1000)
        self.precision = (
            max(request.tolerance, _FINEST_PRECISION)
            if precision is None
            else positive("precision", precision)
        )
        if isinstance(goal, ExceptionalPoint) and len(vary) < 2:
            raise InputError("vary has one parameter, and an exceptional point takes two. Add another.")
        self.method = self._method(method)

    def _method(self, name: str) -> str:
        if name not in (known := ("auto", *FIRST_RADIUS)):
            raise InputError(f'method cannot be "{name}". {suggestion(str(name), known)}')
        region, goal = self.region, self.goal
        ends = [region.resonator(x) for x in region.ends(region.low, region.high)]
        if isinstance(goal, TargetSpectrum):
            return _method_for_spectrum(name, goal, region, ends)
        try:
            if name != "first-order":
                check_fixed_bloch(self.request)
            for end in ends:
                method_named("morph" if name == "auto" else name).check(region.start, end)
        except InputError:
            if name != "auto":
                raise
            return self._method("first-order")
        return "morph" if name == "auto" else name

    def run(
        self,
        start: ModeSet | None = None,
        history: Sequence[Step] = (),
        on_step: Callable[[Sequence[Step]], None] | None = None,
    ) -> DesignResult:
        """`start` spares the first solve. `on_step` gets the history after each, and `history` resumes."""
        steps = list(history)

        def record(step: Step) -> None:
            steps.append(step)
            place = ", ".join(f"{name} = {value:.6g}" for name, value in step.parameters.items())
            log.info(
                "design: solve %d at %s costs %s",
                len(steps),
                place,
                "?" if step.cost is None else f"{step.cost:.4g}",
            )
            if on_step is not None:
                on_step(tuple(steps))

        if steps:
            here = self._resumed(next(step for step in reversed(steps) if step.accepted))
        else:
            here = self._first(
                start if start is not None else find_modes(without_bloch(self.region.start), self.request)
            )
            record(self._step(here.x, here, None, True, FIRST_RADIUS[self.method]))
        fault = failure = ""
        while not fault:
            radius = steps[-1].radius
            cost, noise, _ = here.score
            (x, expected, refusals), predicted, final = self._proposal(here, radius)
            length = np.abs(x - here.x).max()
            if length < min(self.precision, radius / 2) and (self._is_met(here) or expected > cost / 2):
                break
            if len(steps) >= self.max_solves:
                fault = f"The design has not settled in {len(steps)} full solves. Raise max_solves to go on."
                break
            try:
                trial, isolated = self._checked(here, x, predicted)
            except (MeshError, SolverError) as error:
                record(self._step(x, None, expected, False, length / _SHRINK))
                failure = str(error)
            else:
                gain, noise = cost - trial.score.cost, noise + trial.score.noise
                following = self._radius(radius, length, gain, cost - expected, noise)
                record(replace(self._step(x, trial, expected, gain >= -noise, following), isolation=isolated))
                here = trial if gain >= -noise else here
                if (
                    final
                    and here is trial
                    and abs(trial.score.cost - expected) <= noise
                    and self._is_met(here)
                ):
                    break
            if steps[-1].radius < self.precision / _SHRINK:
                fault = (
                    f"The full solves do not bear out the model, however small the step. {failure}".strip()
                )
        return self._result(here, steps, fault, refusals)

    def _radius(self, radius: float, length: float, gain: float, promise: float, noise: float) -> float:
        """The next trust region, after a step of this length that gained so much of what it promised."""
        if gain < _POOR_GAIN * promise - noise:
            return length / _SHRINK
        if gain > _GOOD_GAIN * promise and length > _FULL_STEP * radius:
            return min(_GROW * radius, _WIDEST * FIRST_RADIUS[self.method])
        return radius

    def _is_met(self, point: _Point) -> bool:
        return self.goal.is_met(point.score, self.request.tolerance)

    def _step(
        self, x: RealArray, point: _Point | None, expected: float | None, accepted: bool, radius: float
    ) -> Step:
        modes = point.modes if point else ()
        found = tuple(mode.energy_ev for mode in modes), tuple(mode.m for mode in modes)
        return Step(
            self.region.parameters(x),
            point.score.cost if point else None,
            expected,
            bool(accepted),
            float(radius),
            *found,
        )

    def _point(self, x: RealArray, found: ModeSet, indices: Sequence[int]) -> _Point:
        chosen = tuple(found[i] for i in sorted(indices))
        # What is wrong with the other modes does not touch the design.
        sound = found.converged or all(
            (x.error_estimate or 0) <= self.request.tolerance
            and f"{x.energy_ev:.6g}" not in "".join(found.warnings)
            for x in chosen
        )
        warnings = found.warnings if found.converged or not sound else ()
        modes = replace(found, modes=chosen, numerical=(), converged=sound, warnings=warnings)
        return _Point(x, modes, self.goal.score(modes))

    def _first(self, found: ModeSet) -> _Point:
        if with_bloch(found.resonator, found.request) != self.region.start:
            raise InputError("start holds the modes of another resonator. Leave it out.")
        if len(found) < max(len(self.choose), not isinstance(self.goal, TargetSpectrum)):
            raise InputError(
                f"The request finds {len(found)} modes, which is too few. Widen the window, or lower min_q."
            )
        indices: Sequence[int] = range(len(found))
        if self.choose:
            indices = linear_sum_assignment(
                [[abs(x.energy_ev.real - e) for x in found] for e in self.choose]
            )[1]
        return self._point(np.zeros(len(self.region.names)), found, indices)

    def _resumed(self, step: Step) -> _Point:
        x = self.region.place(step.parameters)
        found = self._solved(x, np.array(step.energies_ev), step.orders)
        pairs = zip(step.energies_ev, step.orders, strict=True)
        costs = np.array([[abs(y.energy_ev / e - 1) + (y.m != m) for y in found] for e, m in pairs], ndmin=2)
        rows, indices = linear_sum_assignment(costs) if costs.size else ([], [])
        if len(indices) < len(step.orders) or costs[rows, indices].max(initial=0) > _SAME_MODE:
            raise InputError(
                "history lists modes that its own parameters do not give. Start the design anew."
            )
        return self._point(x, found, indices)

    def _solved(self, x: RealArray, energies: RealArray, orders: Sequence[int | None]) -> ModeSet:
        """A full solve around where the chosen modes are expected."""
        request = request_at(resonator := self.region.resonator(x), self.request)
        resonator = without_bloch(resonator)
        if not len(energies):
            return find_modes(resonator, request)
        ky = 0.0 if resonator.scene.is_planar else None
        least = model_with([Symmetry(m, ky=ky) for m in orders], MODELS.get(request.model))
        model = common_model([as_solved(resonator, request)], least)
        least_q = min(abs(quality(energy)) for energy in energies)
        return find_modes(
            resonator,
            request,
            window=window_around(resonator, energies, model.rules.neighbour_margin),
            near=None,
            count=None,
            min_q=max(min(request.min_q, _Q_SHARE * least_q), _LOWEST_Q),
            m=None if model.orders(request) is None else [abs(m or 0) for m in orders],
            model=model.name,
        )

    def _proposal(self, here: _Point, radius: float) -> tuple[Optimum, ModeSet, bool]:
        """The model's optimum in the trust region, the modes that it predicts there, and whether it is final.

        It is if the model holds the tolerance and the trust region does not hem it in.
        """
        region, goal = self.region, self.goal
        low, high = np.maximum(here.x - radius, region.low), np.minimum(here.x + radius, region.high)
        model: Any
        if self.method == "morph":
            low, high = region.drawn_in(here.x, low, high, lambda _: True)
            ends = [region.resonator(end) for end in region.ends(low, high, here.x)]
            if isinstance(goal, TargetSpectrum):
                (model := goal.morphed(region.resonator(here.x))).cover(ends)
            else:
                model = LocalMorph(here.modes, upright_targets(here.modes, ends))
            low, high = region.drawn_in(here.x, low, high, model.reaches)
        else:
            model = (
                goal.model(here.modes)
                if isinstance(goal, TargetSpectrum)
                else FirstOrder(here.modes, next_order=False)
            )

        def values(x: RealArray) -> RealArray:
            target = region.resonator(x)
            if not isinstance(goal, TargetSpectrum):
                return goal.values(model.modes_of(target))
            return goal.misfit(model.within_reach(target)) if self.method == "morph" else model(target)

        best = search(goal, values, here.x, low, high, self.precision)
        walls = np.where([low > region.low, high < region.high], np.abs([low, high] - best.x), np.inf)
        target, is_free = region.resonator(best.x), self.method == "morph" and walls.min() > self.precision
        if isinstance(goal, TargetSpectrum):
            return best, _roughly(here.modes, target), is_free and model.within_reach(target).converged
        predicted = model.modes_of(target)
        return best, predicted, is_free and predicted.converged

    def _checked(self, here: _Point, x: RealArray, predicted: ModeSet) -> tuple[_Point, float | None]:
        """The full solve at x, and the isolation of the chosen modes on the way there."""
        found = self._solved(
            x, np.array([mode.energy_ev for mode in predicted]), [mode.m for mode in predicted]
        )
        indices = [
            i for i, branch in enumerate(follow(here.modes, [found], [[1.0]])[0]) if branch is not None
        ]
        if len(indices) < len(here.modes) and not isinstance(self.goal, TargetSpectrum):
            raise SolverError(
                "The chosen modes were not found again. They may mix with others: choose those too."
            )
        return self._point(x, found, indices), isolation(found, indices, here.modes.resonator)

    def _result(
        self, here: _Point, steps: Sequence[Step], fault: str, refusals: Sequence[QnmError]
    ) -> DesignResult:
        faults = [fault] if fault else []
        bounds = self.region.at_bounds(here.x, self.precision)
        if not fault and not self._is_met(here):
            remedy = (
                "Widen the bounds" if bounds else "This is a local optimum: start elsewhere, or vary more"
            )
            faults.append(f"The goal is not reached: the least cost is {here.score.cost:.3g}. {remedy}.")
        notes = [f"{name} ends at one of its bounds." for name in bounds]
        if unseen := [error for error in refusals if not isinstance(error, NoShape)]:
            faults.append(f"A better shape may lie nearby, where the model does not reach: {unseen[0]}")
        converged = not faults and here.modes.converged and not here.score.warnings
        result = DesignResult(
            self.region.parameters(here.x),
            here.score.cost,
            here.modes,
            tuple(steps),
            self.method,
            converged,
            (),
        )
        if self.method == "first-order" and (result.isolation or 0) > ISOLATED:
            notes.append(
                f"The chosen modes are not isolated: their coupling to another is {result.isolation:.2g} of "
                "their distance. The answer is confirmed, but choosing that mode too may save solves."
            )
        return replace(result, warnings=(*faults, *notes, *here.modes.warnings, *here.score.warnings))
