"""A plane wave as a sheet of current where the mesh ends, and the orders of the field that it drives.

The sheet sends the incident wave inward, and another outward into the PML. So the mesh holds the total field,
and its layers may be of any material. By reciprocity an order's amplitude is the overlap of the field with
the sheet that would send that order back, and so converges as fast as a frequency does.

The observables add over symmetry classes: the absorbed share, ∫ |E|² in the resonator, which betrays a sharp
line from far outside it, the real and imaginary parts of the s and p amplitudes of each order, and last what
fits to measured data may change.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.mesh import Mesh
from qnm_fem.diffraction.losses import add_absorbed, add_misfit, stored
from qnm_fem.diffraction.ports import Ports, Side
from qnm_fem.driven.meter import Integrals, Meter, QuadraticMeter
from qnm_fem.driven.plane_wave import PlaneWave
from qnm_fem.driven.source import Channel, Drive
from qnm_fem.fem.space import Space
from qnm_fem.fem.wall_terms import wall_rules
from qnm_fem.fem.walls import WallFacets
from qnm_fem.models.open_sides import OpenSides
from qnm_fem.problem.resonator import Resonator
from qnm_fem.solvers.frequency_skeleton import spanning

# All are choices.
_SPAN_ERROR = 1e-10
"""Of the wave as a sum over anchors, far below any tolerance."""
_DARK = 1e-20
"""A class with less of the wave's intensity than this holds only rounding errors."""
_STORED_CHANGE = 0.3
"""How much the field in the resonator may change in a refinement that counts as converged."""
_FAINT = 1e-3
"""Of the incident power. The error of a smaller peak is taken relative to this."""
_SLOWEST = (1e-4, 0.1)
"""The range of `OpenSides.slowest`, which follows how near an order comes to grazing."""


class Plane:
    """Quadrature over the whole cell, on the plane where the mesh ends above or below."""

    def __init__(self, space: Space, sign: int, along: RealArray, energies: RealArray) -> None:
        """`along` (energies, 3) is the incident wavevector's level part."""
        mesh, formulation, domain = space.mesh, space.formulation, space.mesh.domain
        vertices, cells, opposite = (part[mesh.outer] for part in mesh.facets)
        facets = WallFacets(vertices, cells[:, 0], opposite[:, 0], mesh.regions[cells[:, 0]])
        points, weights, blocks = [], [], []
        for rule in wall_rules(space, facets):
            functions = np.concatenate(rule.functions(space, "field"))
            dofs = np.repeat(space.numbering.dofs[rule.facets.cells], rule.weights.shape[1], axis=0)
            images = formulation.images(domain, np.concatenate(rule.x), 0.0, np.inf)[0]
            for image in images:
                if not (own := sign * (image[:, 2] - domain.center[2]) > 0).any():
                    continue
                values = (formulation.unfold("field", domain, image[own]) @ functions[own])[:, :2]
                rows, columns = np.broadcast_arrays(
                    np.arange(2 * own.sum()).reshape(-1, 2, 1), dofs[own][:, None]
                )
                used = (columns >= 0) & (values != 0)
                shape = 2 * own.sum(), space.size
                blocks.append(sparse.csr_array((values[used], (rows[used], columns[used])), shape))
                points.append(image[own])
                weights.append(rule.weights.ravel()[own] / len(images))
        self.points, self.weights = np.concatenate(points), np.concatenate(weights)
        self.level_field = sparse.vstack(blocks, format="csr")
        """From the unknowns to E_x and E_y at each point."""
        self.height, self.area = float(self.points[:, 2].mean()), float(self.weights.sum())

        def phases(which: IntArray) -> ComplexArray:
            return np.exp(1j * self.points @ along[which].T)

        anchors, self.mix = spanning(phases, energies, _SPAN_ERROR)
        self.phases = phases(anchors)
        """The wave's phase factor at the points is `phases @ mix[e]` at energy e."""

    def orders_of(self, side: Side, vectors: ComplexArray) -> ComplexArray:
        """The E_x and E_y of each order in each vector, at each anchor: (anchors, orders, 2, k)."""
        values = (self.level_field @ vectors).reshape(len(self.points), -1)
        harmonics = np.exp(-1j * side.steps @ self.points.T) * self.weights / self.area
        found = np.array([(harmonics * phase.conj()) @ values for phase in self.phases.T])
        return found.reshape(*found.shape[:2], 2, vectors.shape[1])


class _Outlet(NamedTuple):
    """Takes coordinates to the orders on one side."""

    fields: ComplexArray
    """From `Plane.orders_of`."""
    mix: ComplexArray
    bases: RealArray
    to_amplitudes: ComplexArray
    listed: IntArray

    def level_fields(self, coefficients: ComplexArray) -> ComplexArray:
        """The s and p fields, shape (n, orders, 2)."""
        parts = zip(self.mix.conj().T, self.fields, strict=True)
        fields = sum(x[:, None, None] * np.tensordot(coefficients, own, (1, 2)) for x, own in parts)
        return np.einsum("eopx,eox->eop", self.bases, fields)


def _amplitudes(outlets: list[_Outlet], fields: list[ComplexArray]) -> ComplexArray:
    return np.concatenate(
        [(own * x.to_amplitudes)[:, x.listed] for x, own in zip(outlets, fields, strict=True)], axis=1
    )


class _Meter(NamedTuple):
    outlets: list[_Outlet]
    arriving: ComplexArray
    """The incident wave among the level fields of the lit side."""
    taken: RealArray
    """What a lossy half space behind absorbs, over the square of each of its level fields."""
    sums: QuadraticMeter

    def __call__(self, coefficients: ComplexArray) -> RealArray:
        lit, dark = (outlet.level_fields(coefficients[:, 0]) for outlet in self.outlets)
        flat = _amplitudes(self.outlets, [lit - self.arriving, dark]).reshape(len(coefficients), -1).T
        lost, energy, misfit = self.sums(coefficients)
        return np.vstack(
            [lost + (self.taken * np.abs(dark) ** 2).sum(axis=(1, 2)), energy, flat.real, flat.imag, misfit]
        )


class LatticeLight:
    """A `Source`."""

    position = None

    def __init__(self, resonator: Resonator, wave: PlaneWave, energies: RealArray, asked: int) -> None:
        """Only the first `asked` energies must hold the tolerance."""
        self.resonator, self.wave, self.energies = resonator, wave, energies
        self.ports, self.asked = Ports(resonator, wave, energies), asked
        slowest = float(np.clip(self.ports.least_normal(asked) / 2, *_SLOWEST))
        self.sides = OpenSides(resonator, self.ports.wavevector, slowest)

    def drive(self, space: Space, at_rest: Mesh | None = None) -> "SheetDrive":
        return SheetDrive(self, space)

    def orders(self) -> tuple[float, float]:
        return 0, 0

    def amplitudes(self, values: RealArray) -> ComplexArray:
        """From observables (quantities, n) to (n, orders, 2)."""
        real, imaginary = np.split(values[2:-1], 2)
        return (real + 1j * imaginary).T.reshape(values.shape[1], -1, 2)

    def scales(self, values: RealArray, tolerance: float) -> RealArray:
        """An amplitude's error counts twice in its side's power."""
        powers = (np.abs(self.amplitudes(values)) ** 2).sum(axis=2)
        reflected = np.array([order.reflected for order in self.ports.orders])
        peaks = [powers[:, reflected == own].sum(axis=1).max() for own in reflected]
        of_parts = np.tile(np.repeat(np.sqrt(np.maximum(peaks, _FAINT)) / 2, 2), 2)
        scales = np.concatenate([[max(values[0].max(), _FAINT), 0], of_parts, [np.inf]])[:, None] + 0 * values
        scales[1] = values[1] * _STORED_CHANGE / tolerance
        return scales

    def least_errors(self, values: RealArray) -> RealArray:
        return np.zeros_like(values)


class SheetDrive(Drive):
    def __init__(self, light: LatticeLight, space: Space) -> None:
        self.light, self.space, ports = light, space, light.ports
        self.planes = [Plane(space, side.sign, ports.along, light.energies) for side in ports.sides]
        plane, lit, zeroth = self.planes[0], ports.lit, ports.zeroth
        # The level E of the wave that arrives, and the current that sends it.
        self._arriving = ports.incident * np.exp(-1j * lit.sign * lit.normal[:, zeroth, None] * plane.height)
        wavenumbers = light.energies * light.resonator.wavenumber_per_ev
        currents = -2j * wavenumbers[:, None] * lit.admittances[:, zeroth] * self._arriving
        currents = np.einsum("ep,epx->ex", currents, lit.bases[:, zeroth, :, :2])
        self.loads = plane.level_field.T @ np.kron(plane.weights[:, None] * plane.phases, np.eye(2))
        self.mix = (plane.mix[:, :, None] * currents[:, None]).reshape(len(wavenumbers), 1, -1)
        self._own = self._part_of_wave()
        self.strength = float((np.abs(self._own) ** 2).sum() / (np.abs(self._arriving) ** 2).sum())
        self.channels = [Channel()] if self.strength > _DARK else []

    def _part_of_wave(self) -> ComplexArray:
        """The part of the arriving wave that lies in this class, by its level s and p fields."""
        ports, formulation, domain = self.light.ports, self.space.formulation, self.space.mesh.domain
        kept = np.isin((0, 1), formulation.components).astype(float)
        for axis in set(domain.mirrors) - {2}:
            # No wavevector crosses a mirror, so the level E along its normal is odd, and the other even.
            kept *= (np.arange(2) == axis) == (axis in formulation.electric_walls)
        bases = ports.lit.bases[:, ports.zeroth, :, :2]
        part = np.einsum("epx,x,eqx,eq->ep", bases, kept, bases, self._arriving)
        return part / 2 if 2 in domain.mirrors else part

    def _outlets(self, vectors: ComplexArray, which: IntArray) -> list[_Outlet]:
        ports = self.light.ports
        return [
            _Outlet(
                plane.orders_of(side, vectors),
                plane.mix[which],
                side.bases[which, ..., :2],
                side.to_amplitudes(plane.height)[which] / np.sqrt(ports.power[which])[:, None, None],
                side.listed,
            )
            for plane, side in zip(self.planes, ports.sides, strict=True)
        ]

    def amplitudes_of(
        self, vectors: ComplexArray, coefficients: ComplexArray, which: IntArray
    ) -> ComplexArray:
        """Of fields that hold no incident wave, shape (n, orders, 2)."""
        outlets = self._outlets(vectors, which)
        return _amplitudes(outlets, [outlet.level_fields(coefficients) for outlet in outlets])

    def meter(self, vectors: ComplexArray, which: IntArray) -> Meter:
        light, ports, outlets = self.light, self.light.ports, self._outlets(vectors, which)
        # With a level mirror, each of its two classes has half a sheet on either side. Those behind cancel.
        arriving = np.zeros(outlets[0].to_amplitudes.shape, dtype=complex)
        arriving[:, ports.zeroth] = self._own[which]
        # What the half space takes from an open order has been transmitted, and the rest absorbed.
        power = ports.power[which]
        taken = (
            ports.dark.admittances[which].real / power[:, None, None] - np.abs(outlets[1].to_amplitudes) ** 2
        )
        sums = Integrals(3, len(which))
        for add in (add_absorbed, add_misfit):
            add(
                sums, self.space, light.resonator, vectors, light.energies[which], self.planes[0].area * power
            )
        sums.add_gram(stored(self.space, vectors), {1: 1})
        return _Meter(outlets, arriving, taken * ports.dark.is_lossy, sums.meter())
