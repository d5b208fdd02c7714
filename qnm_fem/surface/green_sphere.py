"""The exact surface Green's tensor of a sphere, from vector spherical harmonics."""

from dataclasses import replace

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem.fields.harmonics import harmonics
from qnm_fem.modes.mode import Field
from qnm_fem.sphere.exact_modes import basis_poles, dipole_of
from qnm_fem.sphere.field import SphereField
from qnm_fem.sphere.mie import Multipole
from qnm_fem.surface.green import Poles, Static, SymmetryGreen, static_energy
from qnm_fem.surface.sampler import SphereSampler

_NEGLIGIBLE = 1e-9
"""A degree with less of the probes and sources than this is skipped. Chosen well above rounding."""
_UNRESOLVED_DEGREES = 15
"""The harmonics end this far below the number of latitudes. A choice, to keep clear of aliasing."""


class SphereGreen(SymmetryGreen):
    """The harmonics cos(mφ − turn) of every degree that the samples resolve."""

    def __init__(self, sampler: SphereSampler, azimuths: int | None, m: int, turn: float) -> None:
        self.resonator, self.dipole = sampler.resonator, dipole_of(sampler.resonator)
        self.samples, self.radius = sampler.samples(azimuths), sampler.resonator.scene.shapes[0].half_size[0]
        surface = self.samples.surface
        self.degrees = np.arange(max(m, 1), max(len(surface) // surface.copies - _UNRESOLVED_DEGREES, m + 1))
        self.harmonics: RealArray = np.array(
            [harmonics(n, m, turn, surface.normals) for n in self.degrees.tolist()]
        )
        self.m, self.turn = m, turn
        self.members = np.flatnonzero([_belongs(field, m, turn) for field in sampler.fields])

    def _moments(self, fields: ComplexArray) -> ComplexArray:
        """∮ field·(Y r̂, ∇Y, X) dS, shape (degrees, 3, k)."""
        weighted = (fields * self.samples.surface.weights[:, None]).reshape(len(fields), -1).T
        table = self.harmonics.reshape(len(self.degrees), 3, -1)
        return table @ weighted.real + 1j * (table @ weighted.imag)

    def _multipole(self, degree: int, electric: bool) -> Multipole:
        return replace(self.dipole, degree=int(degree), electric=electric)

    def _numerator(self, pole: Multipole, energy: complex) -> ComplexArray:
        """From a source's moments to the harmonics of Δε E(inside), times `pole.mismatch`."""
        inner, outer = (medium.permittivity(energy) for medium in pole.media)
        if pole.electric:
            spin = pole.degree * (pole.degree + 1)
            left, right = ([spin, pole.slope(energy, side), 0] for side in (0, 1))
            kernel = np.outer(left, right) / (inner * outer)
        else:
            kernel = np.diag([0, 0, (energy * pole.size) ** 2])
        return (inner - outer) * kernel / self.radius**3

    def response(self, energy: complex, probes: ComplexArray, sources: ComplexArray) -> ComplexArray:
        total = np.zeros((len(probes), len(sources)), dtype=complex)
        moments = self._moments(sources)
        driven = np.abs(moments).max(axis=(1, 2)) > _NEGLIGIBLE * np.abs(moments).max()
        for degree, left, right in zip(
            self.degrees[driven], self._moments(probes)[driven], moments[driven], strict=True
        ):
            for pole in (self._multipole(degree, electric) for electric in (False, True)):
                total += left.T @ self._numerator(pole, energy) @ right / pole.mismatch(energy)
        return total

    def fields_of(self, energy: complex, source: ComplexArray) -> list[Field]:
        moments, size = self._moments(source[None])[..., 0] / self.radius**3, energy * self.dipole.size
        weights = [medium.permittivity(energy) for medium in self.dipole.media]
        center, fields = self.resonator.scene.shapes[0].center, list[Field]()
        least = _NEGLIGIBLE * np.abs(moments).max()
        for degree, (radial, along, across) in zip(self.degrees.tolist(), moments, strict=True):
            if max(abs(radial), abs(along)) > least:
                pole, normal = self._multipole(degree, True), degree * (degree + 1) * radial / weights[1]
                # The tangential part of the source makes H jump: each side has the slope of the other.
                inside, outside = (
                    -1j * size * (normal + along * pole.slope(energy, x) / weights[x]) / pole.mismatch(energy)
                    for x in (1, 0)
                )
                field = SphereField(pole, energy, self.m, self.radius, center, turn=self.turn)
                fields.append(replace(field, amplitudes=(inside, outside)))
            if abs(across) > least:
                pole, turn = self._multipole(degree, False), self.turn - bool(self.m) * np.pi / 2
                both = size**2 * across / pole.mismatch(energy)
                field = SphereField(pole, energy, self.m, self.radius, center, turn=turn)
                fields.append(replace(field, amplitudes=(both, both)))
        return fields

    def known_overlaps(self, source: ComplexArray) -> ComplexArray:
        weighted = self.samples.surface.weights[:, None] * source
        return np.tensordot(self.samples.outside[0, self.members], weighted, 2)

    def static_response(self, probes: ComplexArray, sources: ComplexArray) -> ComplexArray:
        energy = static_energy(self.resonator)
        inside = self.static_field(energy, sources, np.zeros(sources.shape[:2], dtype=complex)).inside
        polarization = self.samples.contrast(inside, np.full(len(sources), energy))
        return np.einsum("anx,n,bnx->ab", probes, self.samples.surface.weights, polarization, optimize=True)

    def static_field(self, energy: complex, sources: ComplexArray, charges: ComplexArray) -> Static:
        inner, outer = (medium.permittivity(energy) for medium in self.dipole.media)
        a, n, normals = self.radius, self.degrees[:, None], self.samples.surface.normals
        radial, along, _ = np.moveaxis(self._moments(sources), 1, 0) / a**2
        along = along + self._moments(charges[..., None] * normals)[:, 0] / a
        # The potential is Y r^l inside and Y r^−(l+1) outside. A dipole layer makes it jump.
        jump = n * (n + 1) * radial / outer
        within = (n + 1) * (n * along - outer * jump) / (n * inner + (n + 1) * outer)
        beyond = within + jump
        inside, outside = (
            np.einsum("cdk,dcnx->knx", -np.array([power * v, v]) / a, self.harmonics[:, :2], optimize=True)
            for power, v in ((n, within), (-n - 1, beyond))
        )
        return Static(inside, outside, within.T @ (self.harmonics[:, 0] * normals).sum(axis=2))

    def known_poles(self, probes: ComplexArray, sources: ComplexArray) -> Poles:
        modes, weights = self.samples.only(self.members), self.samples.surface.weights
        left = np.einsum("anx,n,mnx->ma", probes, weights, modes.polarization, optimize=True)
        right = np.einsum("bnx,n,mnx->mb", sources, weights, modes.outside[0], optimize=True)
        return Poles(modes.energies_ev, left[:, :, None] * right[:, None])

    def poles(self, low: float, cutoff: float, probes: ComplexArray, sources: ComplexArray) -> Poles:
        if any(not (pole.damping or pole.resonance) for pole in self.dipole.media[0].poles):
            raise InputError("A Drude metal with no damping has no complete basis. Leave cutoff out.")
        left, right = self._moments(probes), self._moments(sources)
        strength = np.abs(left).max(axis=(1, 2)) * np.abs(right).max(axis=(1, 2))
        area = self.samples.surface.weights.sum()
        degrees = self.degrees[
            strength > _NEGLIGIBLE * area**2 * np.abs(probes).max() * np.abs(sources).max()
        ]
        energies, products = [], []
        for pole, energy in basis_poles(self.resonator, cutoff, degrees.tolist()):
            residue = -self._numerator(pole, energy) / pole.mismatch_rate(energy)
            row = pole.degree - self.degrees[0]
            energies.append(energy)
            products.append(left[row].T @ residue @ right[row])
            if energy.real:
                energies.append(-energy.conjugate())
                products.append(left[row].T @ residue.conj() @ right[row])
        return Poles(np.array(energies, dtype=complex), np.reshape(products, (-1, len(probes), len(sources))))


def _belongs(field: SphereField, m: int, turn: float) -> bool:
    # Turns are multiples of π/2, so the sine is 0 or ±1.
    return field.m == m and abs(np.sin(field.harmonic_turn - turn)) < 0.5
