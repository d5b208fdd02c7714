"""The second-order frequency shift of the paper's supplement.

Δω = −ω [H_nn − H_nn² + D_nn − S], where D holds the curvature and the normal derivatives, and S is the sum
over the other modes. In a multiplet each of these is a small matrix.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.deform.mesh_motion import OTHER_METHODS
from geometry.errors import InputError
from pt_core.first_order import matrices as coupling
from pt_core.first_order.coupled_modes import (
    SurfaceMethod,
    biorthogonal,
    groups,
    normalised,
    symmetry_classes,
)
from pt_core.first_order.deformation import Deformation
from pt_core.method import Part, Prediction, Split, Target
from pt_core.second_order.mode_sum import Sum, complete_sum, degenerate, truncated_sum
from pt_core.second_order.sharp_edges import VolumeSeries, singularity
from pt_core.second_order.split import Terms, splits
from pt_core.surface_green.by_symmetry import SurfaceGreen
from qnm_fem.materials.kinds import have_plain_poles
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.surface.green import Poles
from qnm_fem.surface.wall_fields import refuse_walls
from qnm_fem.units import Frequency, energy_ev

log = logging.getLogger("pt_core")
# All of these are choices.
_MOST_SHIFTS = 8  # independent h whose sums are kept; each costs solves
_IN_SPAN = 1e-5  # an h this near to their span needs no solve
_PREVIEWED = 50  # about so many targets of a sweep are looked at beforehand
_ROUGH = 0.05  # warn if the modes' mesh misses this share of h
_UPRIGHT = 1e-6  # the largest n_z of a vertical wall
_DOUBTFUL = 0.25  # warn if the next term may be this share of the last
_SECOND_WEIGHT = 2.5  # so a second-order term of a tenth of ω warns too


def _with_rest(known: Split, energy: complex) -> Split:
    """At an edge, the surface terms and the sum over all other modes are finite only together."""
    rest = energy - known.start_ev - sum(part.shift_ev for part in known.parts)
    parts = [*known.parts, Part("all the rest", complex(rest))]
    return Split(known.start_ev, tuple(sorted(parts, key=lambda part: -abs(part.shift_ev))))


class _Sums:
    """S is a quadratic form in h. Once it is known on a few h, any mixture of them needs no solve."""

    def __init__(self, theory: "SecondOrder", change: Deformation) -> None:
        self.theory, self.samples = theory, change.samples(1)
        self.surface_green = SurfaceGreen(change, theory.modes.request.backend)
        self.root = np.sqrt(change.surface.weights / change.surface.weights.sum())
        self.shifts: RealArray = np.empty((0, len(self.root)))
        self._forms: dict[tuple[int, ...], Sum] = {}

    def include(self, h: RealArray, make_room: bool = True) -> None:
        rest: RealArray = h - self._coordinates(h) @ self.shifts
        if np.linalg.norm(rest * self.root) <= _IN_SPAN * np.linalg.norm(h * self.root):
            return
        if len(self.shifts) == _MOST_SHIFTS:
            if not make_room:
                return
            self.shifts, rest = self.shifts[:0], h
        self.shifts, self._forms = np.vstack([self.shifts, rest / np.linalg.norm(rest * self.root)]), {}

    def _coordinates(self, h: RealArray) -> RealArray:
        return self.shifts @ (h * self.root**2)

    def __call__(self, multiplet: IntArray, h: RealArray) -> Sum:
        self.include(h)
        if (key := tuple(multiplet)) not in self._forms:
            self._forms[key] = self._form(multiplet)
        mix, shape = self._coordinates(h), (len(self.shifts), len(multiplet)) * 2
        return self._forms[key].mapped(
            lambda x: np.einsum("i,...injm,j->...nm", mix, x.reshape(x.shape[:-2] + shape), mix)
        )

    def _form(self, multiplet: IntArray) -> Sum:
        modes, cutoff = self.samples.only(multiplet), self.theory.cutoff_ev
        probes, sources = (
            (self.shifts[:, None, :, None] * fields).reshape(-1, *fields.shape[1:])
            for fields in (modes.outside[0], modes.polarization)
        )
        log.info("second order: summing the modes that couple to %.5g eV", modes.energies_ev[0].real)
        sum_rule = not any(material.poles for material in modes.materials)
        sums = []
        for green in self.surface_green.driven_by(sources) if len(sources) else ():
            if cutoff is None:
                sums.append(complete_sum(green, modes.energies_ev, probes, sources))
            else:
                sums.append(truncated_sum(green, modes.energies_ev, probes, sources, cutoff, sum_rule))
        return Sum.of(sums, len(sources))


class SecondOrder(SurfaceMethod):
    """The Taylor series of each ω up to the square of the change. Its error falls as h³.

    The sum runs over all modes of the problem, zero-frequency and numerical ones too, by solves with the
    mode's own operator. With `cutoff`, it runs over the modes with |ω| below that, as in the paper.
    Where h meets a sharp edge those terms diverge, and the series comes from a moving mesh. So it does
    beside a conducting wall, which has no field on its far side, in a lattice, and for any law but plain
    poles. The result's `route` says which, and its `splits` give each shift by its causes.
    """

    name = "second-order"
    derivatives = 1
    takes_walls = True

    def __init__(self, modes: ModeSet, cutoff: Frequency | None = None) -> None:
        super().__init__(modes)
        self.cutoff_ev = None if cutoff is None else energy_ev(cutoff, "cutoff")
        if self.cutoff_ev and self.cutoff_ev <= (top := max(abs(mode.energy_ev) for mode in modes)):
            raise InputError(
                f"cutoff is {self.cutoff_ev:g} eV, among the modes. Put it well above {top:.3g} eV."
            )
        is_plain = have_plain_poles(self.resonator.materials)
        is_lone = not (self.resonator.lattice or self.sampler.is_two_sided)
        if self.cutoff_ev:
            reason = "There the series comes from a moving mesh, and has no sum over modes. Leave cutoff out."
            refuse_walls("cutoff", reason, self.resonator, self.sampler.walls)
            if not is_lone:
                raise InputError(f"cutoff needs reciprocal media, and no lattice. {reason}")
            if not is_plain:
                raise InputError(
                    f"cutoff needs μ = 1, a real ε∞ and isotropic poles, unlike these materials. {reason}"
                )
            self.route = f"surface terms, modes below {self.cutoff_ev:g} eV"
        self._has_surface_terms = is_plain and is_lone and not self.sampler.walls
        if not self._has_surface_terms:
            self.derivatives = 0
        self._sums: dict[int, _Sums] = {}
        self._volume_series = VolumeSeries(modes)

    def _sums_for(self, change: Deformation) -> _Sums:
        if (key := id(change.surface)) not in self._sums:
            self._sums[key] = _Sums(self, change)
        return self._sums[key]

    def sweep(self, targets: Iterable[Target]) -> Iterator[ModeSet]:
        """All targets share the solves."""
        targets = list(targets)
        for target in targets[:: 1 + len(targets) // _PREVIEWED] if self._has_surface_terms else ():
            with suppress(InputError):
                change = self.deformation(target)
                self._sums_for(change).include(change.series()[0], make_room=False)
        return super().sweep(targets)

    def modes_of(self, target: Target) -> Prediction:
        change = self.deformation(target)
        linear, quadratic = change.series()
        multiplets, warnings = self._multiplets(change), list(change.warnings)
        if not self._has_surface_terms:
            return self._on_moving_mesh(target, change, linear, multiplets)
        if cause := singularity(change.surface, linear):
            try:
                return self._on_moving_mesh(target, change, linear, multiplets)
            except InputError as error:
                fault = f"{cause}, where the second-order surface terms diverge"
                regular = [each for each in multiplets if self._is_regular(change, linear, each)]
                if not regular:
                    why = str(error).replace(OTHER_METHODS, 'Use "first-order" or "full-wave".')
                    raise InputError(f"{fault}. A moving mesh cannot stand in: {why}") from None
            if len(regular) < len(multiplets):
                warnings.append(f"Modes whose E is not along φ are left out: {fault}.")
            multiplets = regular
        elif self.sampler.roughness(linear, change.azimuths, change.layers) > _ROUGH:
            warnings.append("h varies faster than the modes' mesh resolves. Lower numerics.mesh_scale.")
        first = coupling.coupling(self.samples(change), linear)
        modes: list[Mode] = []
        causes: list[Split] = []
        for multiplet in multiplets:
            own, samples = first[np.ix_(multiplet, multiplet)], self.samples(change).only(multiplet)
            total = self._sums_for(change)(multiplet, linear)
            local = coupling.coupling(samples, quadratic) + coupling.second_order_terms(samples, linear)
            second = own @ own + total.value - local
            values, vectors = np.linalg.eig((np.eye(len(own)) - own + second) * samples.energies_ev)
            modes += self._modes(change, first, multiplet, values, vectors)
            warnings += self._doubts(change, first, multiplet, second, np.abs(total.slope).max())
            named = {"first order": -own, "surface terms": own @ own - local}
            if self.cutoff_ev is None:
                others = self._given_terms(change, first, multiplet)
                named["all other modes"] = total.value - others.products.sum(axis=0)
            else:
                others = total.terms
                named["zero-frequency modes"] = total.static
                named["sum rule"] = total.value - total.static - others.products.sum(axis=0)
            causes += splits(Terms(named, others), samples.energies_ev, vectors)
        return self._result(change, modes, causes, warnings)

    def _result(
        self, change: Deformation, modes: list[Mode], causes: list[Split], warnings: list[str]
    ) -> Prediction:
        result = self.prediction(change.resonator, modes, warnings)
        fields = [id(mode.fields) for mode in modes]
        return replace(result, splits=tuple(causes[fields.index(id(mode.fields))] for mode in result))

    def _given_terms(self, change: Deformation, first: ComplexArray, multiplet: IntArray) -> Poles:
        """The terms of S that are due to the given modes and their twins. They are finite at an edge too."""
        products = -np.einsum("nk,km->knm", first[multiplet], self._mixing(change, first, multiplet))
        return Poles(self.samples(change).energies_ev, products)

    def _multiplets(self, change: Deformation) -> list[IntArray]:
        energies = np.array([mode.energy_ev for mode in self.sampler.modes])
        classes = symmetry_classes(change)
        linked = degenerate(energies, energies) & (classes[:, None] == classes)
        return [each for each in groups(linked) if classes[each[0]] >= 0]

    def _mixing(self, change: Deformation, first: ComplexArray, multiplet: IntArray) -> ComplexArray:
        """The first-order share α_m = ω H[m, n] / (ω_m − ω) of each other mode in those of a multiplet."""
        energies = self.samples(change).energies_ev
        gaps = energies / energies[multiplet].mean() - 1
        gaps[degenerate(energies, energies[multiplet]).any(axis=1)] = np.inf
        classes = symmetry_classes(change)[self.sources]
        gaps[classes != classes[multiplet[0]]] = np.inf
        return first[:, multiplet] / gaps[:, None]

    def _modes(
        self,
        change: Deformation,
        first: ComplexArray,
        multiplet: IntArray,
        values: ComplexArray,
        vectors: ComplexArray,
    ) -> list[Mode]:
        mixing, one = self._mixing(change, first, multiplet), np.eye(len(multiplet))
        mixing[multiplet] = one
        metric = one + first[np.ix_(multiplet, multiplet)]
        if self.sampler.is_two_sided:
            of_left = self._mixing(change, first.T, multiplet)
            of_left[multiplet], (right, left) = one, biorthogonal(vectors, metric)
            sides = zip(values, (mixing @ right).T, (of_left @ left).T, strict=True)
            return [self.superposition(change, *each) for each in sides]
        vectors = mixing @ normalised(values, vectors, metric)
        return [self.superposition(change, x, v) for x, v in zip(values, vectors.T, strict=True)]

    def _is_regular(self, change: Deformation, h: RealArray, multiplet: IntArray) -> bool:
        """An azimuthal E is smooth at edges and steps. If only upright walls move, no corner is left out."""
        upright = np.abs(change.surface.normals[h != 0, 2]).max() < _UPRIGHT
        modes = [self.sampler.modes[index] for index in multiplet]
        azimuthal = all(mode.symmetry.solved_class == Symmetry(0, "TE") for mode in modes)
        return bool(upright) and change.keeps_m and azimuthal

    def _on_moving_mesh(
        self, target: Target, change: Deformation, h: RealArray, multiplets: list[IntArray]
    ) -> Prediction:
        if self.cutoff_ev is not None:
            raise InputError("cutoff applies to the surface terms alone. Leave it out, or round the edge.")
        listed, samples = np.sort(np.concatenate(multiplets)), self.samples(change)
        straight, bend = self._volume_series(target, h, len(listed))
        first, modes, warnings = coupling.coupling(samples, h), [], list(change.warnings)
        causes: list[Split] = []
        for multiplet in multiplets:
            own, entries = first[np.ix_(multiplet, multiplet)], np.searchsorted(listed, multiplet)
            values, vectors = np.linalg.eig((np.eye(len(own)) - own) * samples.energies_ev[multiplet])
            entries = entries[linear_sum_assignment(np.abs(values[:, None] - straight[entries]))[1]]
            modes += self._modes(change, first, multiplet, (straight + bend)[entries], vectors)
            warnings += self._doubts(change, first, multiplet, bend[entries] / values, 0)
            terms = Terms({"first order": -own}, self._given_terms(change, first, multiplet))
            known = splits(terms, samples.energies_ev[multiplet], vectors)
            causes += map(_with_rest, known, (straight + bend)[entries])
        return replace(self._result(change, modes, causes, warnings), route="moving mesh")

    def _doubts(
        self,
        change: Deformation,
        first: ComplexArray,
        multiplet: IntArray,
        second: ComplexArray,
        slope: float,
    ) -> list[str]:
        """A warning if the next term of the series may be as large as the last."""
        mixing = np.abs(self._mixing(change, first, multiplet)).max()
        if max(slope, mixing**2, _SECOND_WEIGHT * np.abs(second).max()) <= _DOUBTFUL:
            return []
        return [
            f"The series of the mode at {self.sampler.modes[multiplet[0]].energy_ev.real:.5g} eV converges "
            'badly: the change is too large, or mixes it strongly with another. Use "morph".'
        ]
