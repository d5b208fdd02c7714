"""The surface Green's tensor of a finite element problem. One solve sums over all of its modes."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray
from geometry.mesh.surface_quadrature import Surface
from qnm_fem.fem.gradient_space import as_fields
from qnm_fem.fem.space import Space
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.modes.mode import Field
from qnm_fem.parallel.mpi import ALONE
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.solvers.select import open_backend
from qnm_fem.solvers.source_krylov import ritz_modes
from qnm_fem.surface.green import Poles, Static, SymmetryGreen, static_energy
from qnm_fem.surface.mesh_transfer import carried
from qnm_fem.surface.sampler import FemSampler
from qnm_fem.surface.sheet_field import SheetField

# Choices for the Krylov basis of a truncated sum. The complete sum uses none of them.
_STATIC_MULTIPLES = np.array([1, 30])
"""Of `static_energy`. A Drude metal's static field still depends on ω, so the basis holds two."""
_LOAD_SAMPLES = 7
_REACH_BELOW = 30
"""The load depends on ε(ω). So many are taken, from this factor below the mode's ω to the cutoff."""
_LOAD_ANGLE = 0.2
"""The phase of those energies, which keeps them clear of the poles of ε."""
_STATIC_BELOW = 1e-4
"""A Ritz value below this share of the mode's energy is a zero-frequency mode."""


class SurfaceDrivenProblem:
    """What a class of fields shares with its turned partner: the loads and the operators."""

    def __init__(self, sampler: FemSampler, space: Space, layers: bool, backend: str) -> None:
        _, self.to_own, self.to_common = sampler.placed(space, layers)
        self.sampler, self.backend = sampler, backend
        self.polarization = sampler.polarization(space, layers)
        self._operators: dict[int, Operator] = {}

    def operator(self, space: Space) -> Operator:
        if id(space) not in self._operators:
            resonator = self.sampler.resonator
            self._operators[id(space)] = Operator(space, resonator.materials, resonator.wavenumber_per_ev)
        return self._operators[id(space)]

    @contextmanager
    def driven(self, space: Space, energy: complex) -> Iterator[Callable[[ComplexArray], ComplexArray]]:
        """The map from the loads of polarisations to their fields, as columns."""
        operator = self.operator(space)
        with closing(open_backend(self.backend, ALONE)) as backend, one_blas_thread():
            solve = backend.factor(operator.matrix(energy))
            square = (energy * operator.wavenumber_per_ev) ** 2
            yield lambda loads: square * np.column_stack([solve(np.ascontiguousarray(x)) for x in loads.T])


class FemGreen(SymmetryGreen):
    def __init__(self, problem: SurfaceDrivenProblem, surface: Surface, turned: bool) -> None:
        self.problem, self.surface = problem, surface
        self.polarization = problem.polarization
        self.space = self.polarization.space
        fields = problem.sampler.fields
        self.members = np.flatnonzero([x.space is self.space and x.turned == turned for x in fields])
        self.fields, self.turned = [fields[index] for index in self.members], turned
        unfold = self.space.formulation.unfold("field", self.space.mesh.domain, surface.points, turned)
        self.unfold = unfold.reshape(surface.copies, -1, 3, 3)

    def _folded(self, fields: ComplexArray) -> ComplexArray:
        """This class's part of fields at all samples, at the space's own."""
        own = self.space.formulation.symmetry
        share = (2 if own.m or own.ky else 1) / self.surface.copies
        copies = fields.reshape(len(fields), self.surface.copies, -1, 3)
        return carried(self.problem.to_own, share * np.einsum("kcnx,cnxi->kni", copies, self.unfold.conj()))

    def _unfolded(self, fields: ComplexArray) -> ComplexArray:
        copies = np.einsum("kni,cnxi->kcnx", carried(self.problem.to_common, fields), self.unfold)
        return copies.reshape(len(fields), -1, 3)

    def _response(
        self, space: Space, energy: complex, probes: ComplexArray, sources: ComplexArray
    ) -> ComplexArray:
        left = self.polarization.load(
            space, energy, self.polarization.contrast(energy, self._folded(probes)), 0
        )
        right = self.polarization.load(space, energy, self._folded(sources), 1)
        with self.problem.driven(space, energy) as solve:
            total = left.vectors.T @ solve(right.vectors)
        for medium in left.lifts.keys() & right.lifts.keys():
            assert self.polarization.potentials is not None
            flux = self.polarization.displacement(
                self.polarization.potentials, medium, energy, right.lifts[medium]
            )
            total += left.lifts[medium].T @ flux
        return total

    def response(self, energy: complex, probes: ComplexArray, sources: ComplexArray) -> ComplexArray:
        return self._response(self.space, energy, probes, sources)

    def fields_of(self, energy: complex, source: ComplexArray) -> list[Field]:
        own, space, folded = self.polarization, self.space, self._folded(source[None])
        load = own.load(space, energy, folded, 1)
        with self.problem.driven(space, energy) as solve:
            smooth = solve(load.vectors)[:, 0]
        lifts = {
            x: as_fields(own.potentials, space, load.lifts[x])[:, 0] for x in load.lifts if own.potentials
        }
        sheet: dict[str, Any] = {"polarization": own, "source": folded[0], "lifts": lifts}
        return [SheetField(space, smooth, energy, self.problem.sampler.resonator, self.turned, **sheet)]

    def known_overlaps(self, source: ComplexArray) -> ComplexArray:
        folded = self._folded(source[None])
        loads = [
            self.polarization.load(self.space, x.energy_ev, folded, 1).vectors[:, 0] for x in self.fields
        ]
        return np.array([x.adjoint().vector @ load for x, load in zip(self.fields, loads, strict=True)])

    def static_response(self, probes: ComplexArray, sources: ComplexArray) -> ComplexArray:
        if self.polarization.potentials is None:
            return np.zeros((len(probes), len(sources)), dtype=complex)
        energy = static_energy(self.problem.sampler.resonator)
        return self._response(self.polarization.potentials, energy, probes, sources)

    def static_field(self, energy: complex, sources: ComplexArray, charges: ComplexArray) -> Static:
        own, potentials, normals = self.polarization, self.polarization.potentials, self.surface.normals
        if potentials is None:
            return Static(0 * sources, 0 * sources, 0 * charges)
        load = own.load(potentials, energy, self._folded(sources), 1)
        density = (self._folded(charges[..., None] * normals) * own.normals).sum(axis=2)
        with self.problem.driven(potentials, energy) as solve:
            smooth = solve(load.vectors + own.values.T @ (density * own.weights).T)
        sides = []
        for side in (0, 1):
            values = (own.trace(potentials, side) @ smooth).T.reshape(len(sources), -1, 3)
            for medium, lift in load.lifts.items():
                extra = (own.trace(potentials, side) @ lift).T.reshape(values.shape)
                values += extra * (own.sides[side] == medium)[:, None]
            sides.append(self._unfolded(values))
        potential = self._unfolded(-(own.values @ smooth).T[..., None] * own.normals)
        return Static(sides[0], sides[1], (potential * normals).sum(axis=2))

    def _poles(
        self, energies: ComplexArray, vectors: ComplexArray, probes: ComplexArray, sources: ComplexArray
    ) -> Poles:
        probes, sources, own = self._folded(probes), self._folded(sources), self.polarization
        products = np.empty((len(energies), len(probes), len(sources)), dtype=complex)
        for index, (energy, vector) in enumerate(zip(energies, vectors, strict=True)):
            if index == 0 or any(material.poles for material in own.materials):
                left = own.load(self.space, energy, own.contrast(energy, probes), 0).vectors
                right = own.load(self.space, energy, sources, 1).vectors
            products[index] = np.outer(vector @ left, vector @ right)
        return Poles(energies, products)

    def known_poles(self, probes: ComplexArray, sources: ComplexArray) -> Poles:
        energies = np.array([field.energy_ev for field in self.fields], dtype=complex)
        return self._poles(energies, np.array([field.vector for field in self.fields]), probes, sources)

    def poles(self, low: float, cutoff: float, probes: ComplexArray, sources: ComplexArray) -> Poles:
        own, space, folded = self.polarization, self.space, self._folded(sources)
        start = [field.vector[:, None] for field in self.fields]
        if own.potentials is not None:
            # Static fields in the basis come out at ω = 0, and then no other mode stands in for them.
            for energy in static_energy(self.problem.sampler.resonator) * _STATIC_MULTIPLES:
                with self.problem.driven(own.potentials, energy) as solve:
                    static = solve(own.load(own.potentials, energy, folded, 1).vectors)
                start.append(as_fields(own.potentials, space, static))
        shift = np.sqrt(low * max(cutoff, low)) * np.exp(0.25j * np.pi)
        with self.problem.driven(space, shift) as solve:
            energies, vectors = ritz_modes(
                self.problem.operator(space),
                solve,
                lambda energy: own.load(space, energy, folded, 1).vectors,
                start,
                np.geomspace(low / _REACH_BELOW, max(cutoff, low), _LOAD_SAMPLES) * np.exp(1j * _LOAD_ANGLE),
            )
        kept = (np.abs(energies) > _STATIC_BELOW * low) & (np.abs(energies) < cutoff)
        return self._poles(energies[kept], vectors[:, kept].T, probes, sources)
