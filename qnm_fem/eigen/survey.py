"""All the classes of one search for modes, and the result that they give at any moment."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qnm_fem.eigen.bound_states import HIGHEST_Q, kind_of_bound
from qnm_fem.eigen.refine import ModeRefinement
from qnm_fem.fem.symmetry_classes import SymmetryClass, exchanged
from qnm_fem.fields.fem_field import FemField, balancing_factors
from qnm_fem.models.choice import model_for
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.probe_points import repeatable_sign
from qnm_fem.modes.series import Series
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.anomaly_parts import Part, named, parts_of
from qnm_fem.refinement.levels import Plan
from qnm_fem.refinement.loop import Deadline, refine
from qnm_fem.refinement.series import EDGE, HYPERBOLIC
from qnm_fem.solvers.backend import Backend
from qnm_fem.solvers.window_search import FrequencyRegion

log = logging.getLogger("qnm_fem")
_MAX_FAULTS = 4
_WIDEST_BAND = 4.0
"""A choice. One PML for a wider range has many layers, which every shift pays for."""
_LEAST_PHASE = 0.25
"""n k times the half diagonal of the scene, below which only negative ε can resonate. A sphere's first
mode lies at π, and this leaves room for a coiled wire of a dielectric."""


def _bands(resonator: Resonator, region: FrequencyRegion) -> list[FrequencyRegion]:
    """The region in bands from the top down, without those in which nothing can resonate."""
    scene = resonator.scene
    heights = [*scene.bounds[:, 2], *scene.interfaces]
    size = np.hypot(np.linalg.norm(np.ptp(scene.bounds[:, :2], axis=0)), np.ptp(heights)) / 2
    bands = [region]
    while bands[-1].high > _WIDEST_BAND * 1.1 * bands[-1].low:
        rest = bands.pop()
        bands += [replace(rest, low=rest.high / _WIDEST_BAND), replace(rest, high=rest.high / _WIDEST_BAND)]
        is_plain = not any(material.is_dispersive for material in resonator.materials)
        index = max(np.abs(x.indices(bands[-1].high + 0j)).max() for x in resonator.materials)
        if is_plain and index * bands[-1].high * resonator.wavenumber_per_ev * size < _LEAST_PHASE:
            return bands[:-1]
    return bands


_WITHOUT_MODES = {
    EDGE: ("A sharp metal edge has no converged modes", "Round the edge, or keep the window clear of it."),
    HYPERBOLIC: ("A hyperbolic medium has no isolated modes", "Compute a spectrum there instead."),
}


def _refusals(every: tuple[Series, ...]) -> list[str]:
    """For the ranges that are left out whole, since no first members can be listed."""
    texts = []
    for series in (x for x in every if x.kind in _WITHOUT_MODES):
        (fact, remedy), (low, high) = _WITHOUT_MODES[series.kind], series.unsearched_ev
        where = f"from {low:.4g} to {high:.4g} eV, around where {series.cause}"
        texts.append(f"{fact} {where}. That range is not searched. {remedy}")
    return texts


class Survey:
    def __init__(self, resonator: Resonator, request: Request, backend: Backend, deadline: Deadline) -> None:
        self.notes: list[str] = []
        """On the input."""
        self.resonator, self.request, self.backend, self.deadline = resonator, request, backend, deadline
        self.classes: list[ModeRefinement] = []
        self._blind: list[Series] = []

    def search(self, region: FrequencyRegion, request: Request) -> list[ModeRefinement]:
        """Add the classes of a request, each searched on its first space."""
        plan = Plan(self.resonator, request, region, self.backend.ranks)
        parts = [part for band in _bands(self.resonator, region) for part in parts_of(plan, band)]
        tasks = [(part, group) for part in parts for group in plan.classes]
        self.classes += (added := [self._refinement(*task) for task in tasks])
        for warning in _refusals(self._series()):
            log.warning(warning)
        self._blind = named(plan, {blind for part in parts for blind in part.blind})
        refine(added, lambda _: None)
        return added + self._close_ups(plan, [(x, each) for (x, _), each in zip(tasks, added, strict=True)])

    def _close_ups(self, plan: Plan, searched: list[tuple[Part, ModeRefinement]]) -> list[ModeRefinement]:
        """Search ever nearer to the anomalies of a lattice, and name the slivers that stay blind."""
        queue, added, left = [(part, each) for part, each in searched if part.blind], [], set()
        while queue:
            part, each = queue.pop()
            close_ups, blind = part.closer(each.result.pairs.energies, each.result.pairs.drift)
            left.update(blind)
            for close_up in close_ups:
                # It comes first, since it resolves a mode that both have the better.
                self.classes.insert(0, closer := self._refinement(close_up, each.group))
                refine([closer], lambda _: None)
                added.append(closer)
                queue.append((close_up, closer))
        self._blind = named(plan, left)
        return added

    def _refinement(self, part: Part, group: SymmetryClass) -> ModeRefinement:
        return ModeRefinement(part.plan, group, part.window, self.backend, self.deadline)

    def _series(self) -> tuple[Series, ...]:
        """Each with the widest range that any class left out."""
        found = [series for each in self.classes for series in each.unsearched.series]
        found.sort(key=lambda series: np.ptp(series.unsearched_ev))
        found = [*{x.limit_ev: x for x in found}.values(), *self._blind]
        return tuple(sorted(found, key=lambda series: series.limit_ev.real))

    def result(self) -> ModeSet:
        """With every mode of every class's last space that lies in its window."""
        solved = [each for each in self.classes if each.solved]
        modes: list[Mode] = []
        faults = []
        for each in solved:
            modes += _own_modes(each, modes)
            shown = each.faults()[-_MAX_FAULTS:]
            if hidden := len(each.faults()) - len(shown):
                shown.append(f"{hidden} more modes fail likewise.")
            faults += [f"{each.formulation.symmetry}: {fault}" for fault in shown]
        if unsolved := [str(each.formulation.symmetry) for each in self.classes if not each.solved]:
            faults.append(f"These classes were not searched: {', '.join(dict.fromkeys(unsolved))}.")
        faults += _gaps([part for each in solved for part in each.unsearched.missed])
        faults += _refusals(self._series())
        modes.sort(key=lambda mode: mode.energy_ev.real)
        return ModeSet(
            modes=tuple(mode for mode in modes if mode.kind == "qnm"),
            resonator=self.resonator,
            request=self.request,
            model=model_for(self.resonator, self.request).name,
            backend=self.backend.name,
            unknowns=max((each.space.size for each in solved), default=0),
            converged=not faults,
            warnings=tuple(faults),
            numerical=tuple(mode for mode in modes if mode.kind != "qnm"),
            series=self._series(),
            stopped="memory" if any(each.is_out_of_memory for each in solved) else "",
        )


def _own_modes(each: ModeRefinement, known: list[Mode]) -> list[Mode]:
    """A mode on the border of two bands belongs to the one that has it first."""

    def is_own(mode: Mode) -> bool:
        energy, error = mode.energy_ev, mode.error_estimate or 0
        if not each.plan.region.holds(np.array(energy)) or each.window.distance(energy) > error * abs(energy):
            return False
        rivals = (x for x in known if x.symmetry == mode.symmetry and x.kind == mode.kind)
        return not any(abs(x.energy_ev / energy - 1) <= error + (x.error_estimate or 0) for x in rivals)

    return list(filter(is_own, modes_of(each)))


def modes_of(each: ModeRefinement) -> Iterator[Mode]:
    """All the pairs of a class's last space, and their copies."""
    result, plan, pairs = each.result, each.plan, each.result.pairs
    for space in (pairs.space, *(exchanged(pairs.space, axes) for axes in each.group.copies)):
        samples = result.samples if space is pairs.space else plan.probe(space, pairs.vectors)
        if pairs.left is not None:
            factors = balancing_factors(pairs.space, plan.resonator, pairs.vectors, pairs.left, samples)
        for i, (energy, kind) in enumerate(zip(pairs.energies.tolist(), result.kinds, strict=True)):
            energy = complex(energy.real) if result.is_protected[i] else energy
            factor = repeatable_sign(np.nan_to_num(samples[..., i])) if pairs.left is None else factors[i]
            left = None if pairs.left is None else pairs.left[:, i] / factor
            field = FemField(space, pairs.vectors[:, i] * factor, energy, plan.resonator, left=left)
            mode = Mode.of(
                energy,
                space.formulation.symmetry,
                None,
                plan.resonator,
                field,
                residual=float(pairs.residuals[i]),
                kind=kind,
                bloch=tuple(space.bloch_at(energy).tolist()),
            )
            error = float(result.estimate.errors[i])
            if kind != "qnm":
                yield mode
            elif result.is_lossless[i]:
                least, bound = min(float(result.least_q[i]), HIGHEST_Q), kind_of_bound(plan, energy.real)
                yield replace(mode, error_estimate=error, q_at_least=least, bound=bound)
            elif result.highest_q < HIGHEST_Q and result.estimate.losses[i] > abs(result.losses[i]):
                yield replace(mode, error_estimate=error, q_at_least=float(result.least_q[i]))
            else:
                yield replace(mode, error_estimate=error, q_error=float(result.loss_errors[i]) + error)


def _gaps(missed: list[FrequencyRegion]) -> list[str]:
    """A warning for each stretch of the window in which modes may be lacking."""
    spans: list[list[float]] = []
    for part in sorted(missed, key=lambda part: part.low):
        if spans and part.low <= 1.02 * spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], part.high)
        else:
            spans.append([part.low, part.high])
    return [
        f"Modes may be lacking from {low:.4g} to {high:.4g} eV: eigenvalues lie too densely there. "
        "Keep the window clear of that range, or raise min_q."
        for low, high in spans
    ]
