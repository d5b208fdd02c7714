"""The second-order frequency shift of the paper's supplement.

Δω = −ω [H_nn − H_nn² + D_nn − S], where D holds the curvature and the normal derivatives, and S is the sum
over the other modes. In a multiplet each of these is a small matrix.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.deform.mesh_motion import OTHER_METHODS
from geometry.errors import InputError
from pt_core.first_order import matrices as coupling
from pt_core.first_order import trust
from pt_core.first_order.coupled_modes import (
    SurfaceMethod,
    biorthogonal,
    classes_with_twins,
    mixture_of,
    multiplets_in,
    normalised,
)
from pt_core.first_order.deformation import Deformation
from pt_core.first_order.next_order import has_surface_terms
from pt_core.first_order.smoothness import singularity
from pt_core.first_order.term_sizes import Sizes
from pt_core.method import Part, Prediction, Split, Target
from pt_core.second_order.sharp_edges import VolumeSeries
from pt_core.second_order.split import Terms, splits
from pt_core.surface_green.mode_sum import degenerate
from pt_core.surface_green.shared_sums import SharedSums
from qnm_fem.materials.kinds import have_plain_poles
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.surface.green import Poles
from qnm_fem.surface.wall_fields import refuse_walls
from qnm_fem.units import Frequency, energy_ev

# All of these are choices.
_PREVIEWED = 50  # about so many targets of a sweep are looked at beforehand
_ROUGH = 0.05  # warn if the modes' mesh misses this share of h
_UPRIGHT = 1e-6  # the largest n_z of a vertical wall
_BEYOND_CUTOFF = 1.0  # the modes above the cutoff add about this many ω / cutoff of the second order
_DOUBTFUL = 0.25  # warn if the next term may be this share of the last
_SECOND_WEIGHT = 2.5  # so a second-order term of a tenth of ω warns too


def _with_rest(known: Split, energy: complex) -> Split:
    """At an edge, the surface terms and the sum over all other modes are finite only together."""
    rest = energy - known.start_ev - sum(part.shift_ev for part in known.parts)
    parts = [*known.parts, Part("all the rest", complex(rest))]
    return Split(known.start_ev, tuple(sorted(parts, key=lambda part: -abs(part.shift_ev))))


class SecondOrder(SurfaceMethod):
    """The Taylor series of each ω up to the square of the change. Its error falls as h³, and is estimated.

    The sum runs over all modes of the problem, zero-frequency and numerical ones too, by solves with the
    mode's own operator. With `cutoff`, it runs over the modes with |ω| below that, as in the paper.
    Where h meets a sharp edge those terms diverge, and the series comes from a moving mesh. So it does
    beside a conducting wall, which has no field on its far side, in a lattice, and for any law but plain
    poles. The result's `route` says which, and its `splits` give each shift by its causes.
    """

    name = "second-order"
    derivatives = 1
    takes_walls = corrects_fields = True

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
        self._has_surface_terms = has_surface_terms(self.sampler)
        if not self._has_surface_terms:
            self.derivatives = 0
        self._sums: dict[int, SharedSums] = {}
        self._volume_series = VolumeSeries(modes)

    def _sums_for(self, change: Deformation) -> SharedSums:
        if (key := id(change.surface)) not in self._sums:
            self._sums[key] = SharedSums(change, self.modes.request.backend, self.cutoff_ev)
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
        multiplets, warnings = multiplets_in(change), list(change.warnings)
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
            warnings.append("h varies faster than the modes' mesh resolves. Lower mesh_scale.")
        first, sizes = coupling.coupling(self.samples(change), linear), self.term_sizes(change)
        modes: list[Mode] = []
        causes: list[Split] = []
        for multiplet in multiplets:
            own, samples = first[np.ix_(multiplet, multiplet)], self.samples(change).only(multiplet)
            total = self._sums_for(change)(multiplet, linear)
            local = coupling.coupling(samples, quadratic) + coupling.second_order_terms(samples, linear)
            second = own @ own + total.value - local
            values, vectors = np.linalg.eig((np.eye(len(own)) - own + second) * samples.energies_ev)
            found = self._modes(change, first, multiplet, values, vectors)
            bends = np.diagonal(np.linalg.solve(vectors, second * samples.energies_ev @ vectors))
            modes += self._with_errors(found, sizes, multiplet, bends, np.abs(total.slope).max())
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
        result = self.judged(change, modes, warnings, trust.THIRD)
        fields = [id(mode.fields) for mode in modes]
        return replace(result, splits=tuple(causes[fields.index(id(mode.fields))] for mode in result))

    def _given_terms(self, change: Deformation, first: ComplexArray, multiplet: IntArray) -> Poles:
        """The terms of S that are due to the given modes and their twins. They are finite at an edge too."""
        products = -np.einsum("nk,km->knm", first[multiplet], self._mixing(change, first, multiplet))
        return Poles(self.samples(change).energies_ev, products)

    def _mixing(self, change: Deformation, first: ComplexArray, multiplet: IntArray) -> ComplexArray:
        """The first-order share α_m = ω H[m, n] / (ω_m − ω) of each other mode in those of a multiplet."""
        energies = self.samples(change).energies_ev
        gaps = energies / energies[multiplet].mean() - 1
        gaps[degenerate(energies, energies[multiplet]).any(axis=1)] = np.inf
        classes = classes_with_twins(change, self.sources)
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

    def _with_errors(
        self, modes: list[Mode], sizes: Sizes, multiplet: IntArray, bends: ComplexArray, to_unknown: float
    ) -> list[Mode]:
        """`bends` are the second-order shifts, and `to_unknown` the share that passes to modes not given."""
        estimated, is_own = [], np.isin(np.arange(len(self.sampler.modes)), multiplet)
        for mode, bend in zip(modes, bends, strict=True):
            whole = mixture_of(mode.fields)
            own, mixing = trust.Mixture(*(x * is_own for x in whole)), to_unknown + whole.shares @ ~is_own
            start = self.sampler.modes[own.main].energy_ev
            first, second = (trust.Error.of(x, start) for x in (mode.energy_ev - bend - start, bend))
            error = trust.third_order(sizes, own, first, second, float(mixing))
            if self.cutoff_ev:
                lacking = _BEYOND_CUTOFF * abs(mode.energy_ev) / self.cutoff_ev
                error = error.plus(trust.rough_second_order(sizes, own), lacking)
            estimated.append(trust.with_errors(mode, self.sampler.modes, sizes, own, error))
        return estimated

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
        sizes = self.term_sizes(change)
        for multiplet in multiplets:
            own, entries = first[np.ix_(multiplet, multiplet)], np.searchsorted(listed, multiplet)
            values, vectors = np.linalg.eig((np.eye(len(own)) - own) * samples.energies_ev[multiplet])
            entries = entries[linear_sum_assignment(np.abs(values[:, None] - straight[entries]))[1]]
            found = self._modes(change, first, multiplet, (straight + bend)[entries], vectors)
            modes += self._with_errors(found, sizes, multiplet, bend[entries], 0)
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
