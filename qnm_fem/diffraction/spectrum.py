"""Reflection, transmission and absorption of a grating or a metasurface, and the part of each mode."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from geometry.errors import InputError, suggestion
from qnm_fem import units
from qnm_fem.diffraction.ports import Order
from qnm_fem.diffraction.source import LatticeLight
from qnm_fem.diffraction.tied_projection import TiedProjection
from qnm_fem.driven.direct import RitzPair, solve_at, solve_each
from qnm_fem.driven.levels import LatticePlan
from qnm_fem.driven.plane_wave import Frequencies, PlaneWave, energies_of, index_among
from qnm_fem.driven.reduced_basis import settled_poles, solve_reduced, with_neighbours
from qnm_fem.driven.refine import Refinement, request_for
from qnm_fem.driven.spectrum import checked_light
from qnm_fem.fem.space import Space
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.pattern import ModePattern
from qnm_fem.modes.mode import as_points, quality
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.diffraction import Anomaly, anomalies
from qnm_fem.problem.resonator import Resonator

TOLERANCES = {"modes": 1e-2, "direct": 1e-3}
"""The default of each method, as for a finite resonator."""


class Resonance(NamedTuple):
    """A QNM at the wave's angle of incidence, as a pole of the spectrum."""

    energy_ev: complex
    symmetry: Symmetry
    error_estimate: float
    amplitudes: ComplexArray
    """Its term of the spectrum's `amplitudes`."""
    pattern: ModePattern | None = None
    """Its field up to a factor, for `plot_field`."""

    @property
    def q(self) -> float:
        return quality(self.energy_ev)


@dataclass(frozen=True, eq=False)
class LatticeSpectrum:
    """Shares of the incident power, at each of `energy_ev`."""

    energy_ev: RealArray
    orders: tuple[Order, ...]
    """Those that are open at any of the energies."""
    amplitudes: ComplexArray = field(repr=False)
    """The s and p waves of each order, shape (energies, orders, 2), and zero where it is closed. A square is
    a share of the incident power, and a phase is that at the origin. s and p are as for a `PlaneWave`."""
    absorptance: RealArray
    """From the losses in the materials, and not from the other two."""
    error_estimate: float
    """The largest error of any of the three, relative to its own peak, or to 0.001 if that is more."""
    converged: bool
    warnings: tuple[str, ...]
    anomalies: tuple[Anomaly, ...]
    modes: tuple[Resonance, ...] = field(repr=False)
    """Those that the wave excites. The method "direct" finds none."""
    wave: PlaneWave
    resonator: Resonator = field(repr=False)
    refinement: Refinement | None = field(repr=False)
    model: str
    backend: str
    unknowns: int
    """Of the largest matrix that was factored."""
    factorizations: int
    material_error: float = field(default=0.0, kw_only=True)
    """What the fits to measured data may add to any of the three, as a share of the incident power."""

    def without_fields(self) -> "LatticeSpectrum":
        """With all but `electric` and the modes' patterns, in far less memory."""
        return replace(self, refinement=None, modes=tuple(x._replace(pattern=None) for x in self.modes))

    @property
    def _reflected(self) -> BoolArray:
        return np.array([order.reflected for order in self.orders])

    @property
    def efficiencies(self) -> RealArray:
        """Shape (energies, orders)."""
        return (np.abs(self.amplitudes) ** 2).sum(axis=2)

    @property
    def reflectance(self) -> RealArray:
        return self.efficiencies[:, self._reflected].sum(axis=1)

    @property
    def transmittance(self) -> RealArray:
        return self.efficiencies[:, ~self._reflected].sum(axis=1)

    def shares(self, reflected: bool = True) -> RealArray:
        """Each mode's part of the reflectance or transmittance, Re Σ a* a_n: shape (energies, modes).

        A share has either sign, since the mode interferes with all the rest.
        """
        own = self._reflected == reflected
        terms = [
            (self.amplitudes.conj() * mode.amplitudes)[:, own].sum(axis=(1, 2)).real for mode in self.modes
        ]
        return np.reshape(terms, (len(terms), len(self.energy_ev))).T

    def electric(self, frequency: units.Frequency, points: Any) -> ComplexArray:
        """The total E at points (..., 3) of any cell, near the lattice, for an incident wave of |E| = 1."""
        index, run, where = index_among(self.energy_ev, frequency), self.refinement, as_points(points)
        if run is None:
            raise InputError("This spectrum has dropped its fields. Solve it again.")
        energy, total = float(self.energy_ev[index]), np.zeros((where.size // 3, 3), dtype=complex)
        for solution in (each.solutions[-1] for each in run.classes):
            space = solution.space
            if solution.basis is not None and solution.coefficients is not None:
                vector = solution.basis @ solution.coefficients[index, 0]
            else:
                operator = Operator(
                    space, self.resonator.materials, self.resonator.wavenumber_per_ev, run.backend.ranks
                )
                (vector,) = solve_at(operator, run.backend, run.source.drive(space), index, energy)
                run.backend.close()
            total += FemField(space, vector, energy, self.resonator).in_mesh("field", where.reshape(-1, 3))
        if (beyond := np.isnan(total[:, 0])).any():
            raise InputError(
                f"The point {where.reshape(-1, 3)[beyond][0].tolist()} lies beyond the mesh. There the field "
                "is the sum of the orders: use amplitudes, or solve with a larger padding."
            )
        return total.reshape(where.shape)


def lattice_spectrum(
    resonator: Resonator,
    frequencies: Frequencies,
    wave: PlaneWave | None = None,
    *,
    method: str = "modes",
    tolerance: float | None = None,
    **settings: Any,
) -> LatticeSpectrum:
    """The method "modes" takes a few factorisations, and "direct" one for each frequency.

    The other arguments are those of `direct_spectrum`.
    """
    if method not in TOLERANCES:
        raise InputError(f'method cannot be "{method}". {suggestion(str(method), TOLERANCES)}')
    wave, energies = checked_light(resonator, wave), energies_of(frequencies)
    tolerance = TOLERANCES[method] if tolerance is None else tolerance
    request, count = request_for(resonator, energies, tolerance, settings), len(energies)
    light = LatticeLight(resonator, wave, with_neighbours(energies) if method == "modes" else energies, count)
    plan = partial(LatticePlan, resonator, request, light.sides)
    solver = partial(solve_reduced, projection=TiedProjection) if method == "modes" else solve_each
    run = Refinement(light, request, tolerance, solver, count, plan)
    modes = [
        Resonance(
            pole.energy,
            each.formulation.symmetry,
            error,
            pole.amplitudes[:count],
            pattern_of(pole, error, each.solutions[-1].space, resonator),
        )
        for each in run.classes
        for pole, error in settled_poles(each.solutions)
    ]
    return lattice_result(run, light, modes)


def pattern_of(pole: RitzPair, error: float, space: Space, resonator: Resonator) -> ModePattern:
    return ModePattern(pole.energy, error, FemField(space, pole.vector, pole.energy, resonator))


def lattice_result(run: Refinement, light: LatticeLight, modes: Sequence[Resonance] = ()) -> LatticeSpectrum:
    resonator, wave, energies = light.resonator, light.wave, light.energies[: light.asked]
    amplitudes, absorptance, tolerance = light.amplitudes(run.values), run.values[0], run.tolerance
    error, converged, notes = run.verdict(float(np.delete(run.relative(run.errors), 1, axis=0).max()), 1.0)
    imbalance = np.abs((np.abs(amplitudes) ** 2).sum(axis=(1, 2)) + absorptance - 1).max()
    if imbalance > tolerance:
        notes.append(f"R + T + A misses 1 by {imbalance:.1e}, which is more than the tolerance.")
    return LatticeSpectrum(
        energies,
        light.ports.orders,
        amplitudes,
        absorptance,
        max(error, float(imbalance)),
        bool(converged and imbalance <= tolerance),
        tuple(notes),
        tuple(anomalies(resonator, light.ports.wavevector, energies.min(), energies.max())),
        tuple(sorted(modes, key=lambda mode: mode.energy_ev.real)),
        wave,
        resonator,
        run,
        run.plan.model.name,
        run.backend.name,
        run.unknowns,
        run.factorizations,
        material_error=float(run.values[-1].max()),
    )
