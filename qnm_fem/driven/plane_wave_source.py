"""A plane wave as the source of the scattered field, and the cross-sections of a solution.

With E = E_in + E_s, T(ω) E_s = (ω/c)² Δε E_in. The observables are extinction, scattering, absorption,
∫ |E_s|² + |E_in|² over the bodies, which betrays a sharp resonance from far outside its line, and
(ω/nc) ∫ |Δε| |E|², which is about how much the extinction changes with the logarithm of their size.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.mesh import Mesh
from geometry.simplex.reference_cell import inverse_transpose
from qnm_fem.driven.background_field import Incident
from qnm_fem.driven.meter import Integrals, Meter
from qnm_fem.driven.plane_wave import PlaneWave
from qnm_fem.driven.source import Channel, Drive
from qnm_fem.driven.total_field import (
    ABSORPTION,
    EXTINCTION,
    SCATTERING,
    SENSITIVITY,
    STORED,
    TotalFieldDrive,
    needs_total_field,
)
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import CellRule, Space, batches
from qnm_fem.fields.body_quadrature import Interior, body_cells
from qnm_fem.materials.model import Material
from qnm_fem.modes.frame import Frame
from qnm_fem.problem.resonator import Resonator
from qnm_fem.solvers.frequency_skeleton import spanning

_SPAN_ERROR = 1e-9
"""Of the wave as a sum over anchors. Chosen far below any tolerance."""
_DARK = 1e-20
"""A class with less of the wave's intensity than this holds only rounding errors."""
_STORED_CHANGE = 0.3
"""How much the field in the bodies may change in a refinement that counts as converged."""
_CLOUD_POINTS = 120  # in each slab; chosen well above the number of anchors
# These bound the memory, and change no result.
_POINTS_AT_ONCE = 20_000
_VALUES_AT_ONCE = 200_000


class Illumination:
    """The wave at all energies, as sums of the wave at a few: E_in[e] = Σ_j weights[e, j] · anchors[j]."""

    position = None
    frame: Frame | None = None
    """If the resonator and the wave are those of a turned body, in its own axes."""

    def __init__(
        self, resonator: Resonator, wave: PlaneWave, energies: RealArray, reversed_too: bool = False
    ) -> None:
        self.resonator, self.wave, self.energies, self.reversed_too = resonator, wave, energies, reversed_too
        self.index = wave.index(resonator, energies).real
        points = _cloud(resonator)
        kinds = (False, True) if any(x.is_magnetic for x in resonator.materials) else (False,)

        def sampled(which: IntArray) -> ComplexArray:
            incident = Incident.of(resonator, wave, energies[which])
            return np.vstack([incident.at(points, magnetic=kind) for kind in kinds]).reshape(-1, len(which))

        anchors, self.weights = spanning(sampled, energies, _SPAN_ERROR)
        self.anchors = Incident.of(resonator, wave, energies[anchors])
        self.intensity = 3 * float(np.mean(np.abs(self.anchors.at(points)) ** 2))

    @property
    def to_area(self) -> RealArray:
        """Turns Im ∫ E*·P dV into a power over the wave's intensity."""
        return self.energies * self.resonator.wavenumber_per_ev / self.index

    def drive(self, space: Space, at_rest: Mesh | None = None) -> "WaveDrive | TotalFieldDrive":
        if needs_total_field(space, self.resonator):
            return TotalFieldDrive(self.resonator, self.wave, self.energies, space, at_rest)
        return WaveDrive(self, space)

    def orders(self) -> tuple[float, float]:
        reach = float(np.ptp(self.resonator.scene.bounds[:, 0])) / 2
        across = (
            (self.index * self.energies).max()
            * self.resonator.wavenumber_per_ev
            * np.hypot(*self.wave.direction[:2])
        )
        return across * reach + 1, np.inf if across else 1

    def scales(self, values: RealArray, tolerance: float) -> RealArray:
        peaks = np.abs(values[:3]).max(axis=1, keepdims=True) + 0 * values[:3]
        return np.vstack([peaks, values[3] * _STORED_CHANGE / tolerance, np.full(values[4].shape, np.inf)])

    def least_errors(self, values: RealArray) -> RealArray:
        # Extinction less absorption is the flux that the elements themselves conserve.
        return np.outer([0, 1, 0, 0, 0], np.abs(values[0] - values[1] - values[2]))

    def overlaps(self, interior: Interior, energy: complex) -> ComplexArray:
        """∫ E·Δε(energy) E_in dV and ∫ E·Δε(energy) E_in* dV, shape (2, energies, 1 or 2).

        A magnetic body adds −∫ H·Δμ H_in dV and ∫ H·Δμ H_in* dV.
        The second column is for the partner of a field with m > 0.
        """
        moments, center = interior.moments(energy), interior.domain.center
        shares = interior.formulation.standing_shares
        sums: ComplexArray = np.zeros((len(shares), 2, self.weights.shape[1]), dtype=complex)
        for batch in batches(np.arange(len(moments)), _POINTS_AT_ONCE):
            parts = self.anchors.in_class(interior.formulation, center, interior.x[batch])
            for turn, part in enumerate(parts):
                sums[turn, 0] += np.tensordot(moments[batch], part, 2)
                sums[turn, 1] += np.tensordot(moments[batch].conj(), part, 2)
        if interior.magnetic is not None:
            moments = interior.magnetic_moments(energy)
            for batch in batches(np.arange(len(moments)), _POINTS_AT_ONCE):
                parts = self.anchors.in_class(interior.formulation, center, interior.x[batch], True)
                for turn, part in enumerate(parts):
                    sums[turn, 0] -= np.tensordot(moments[batch], part, 2)
                    sums[turn, 1] += np.tensordot(moments[batch].conj(), part, 2)
        if interior.turned:
            # The partner of a partner is the mode with its sign changed.
            sums = np.array([1, -1])[:, None, None] * sums[::-1]
        return np.array([self.weights @ sums[:, 0].T, (self.weights @ sums[:, 1].T).conj()]) @ shares


def _cloud(resonator: Resonator) -> RealArray:
    """Points all over the box around the bodies, with as many in a thin slab as in a thick one."""
    (low, high), random = resonator.scene.bounds, np.random.default_rng(0)
    cuts = np.unique(np.clip([low[2], *resonator.scene.interfaces, high[2]], low[2], high[2]))
    slices = zip(cuts, cuts[1:], strict=False)
    shares = [(1 - np.cos(np.pi * random.random((_CLOUD_POINTS, 3)))) / 2 for _ in cuts[1:]]
    return np.vstack(
        [
            [*low[:2], a] + share * [*(high - low)[:2], b - a]
            for (a, b), share in zip(slices, shares, strict=True)
        ]
    )


class Zone(NamedTuple):
    """The cells in which one material displaces another. There Δε = scalar(ω) + tensor."""

    cells: IntArray
    body: Material
    slab: Material

    @property
    def tensor(self) -> RealArray:
        difference = self.body.eps_tensor - self.slab.eps_tensor
        return difference - difference[0, 0] * np.eye(3)

    def scalar(self, energies: RealArray) -> ComplexArray:
        return (self.body.tensor(energies) - self.slab.tensor(energies))[:, 0, 0]


class WaveDrive(Drive):
    def __init__(self, light: Illumination, space: Space) -> None:
        self.light, self.space, self.zones = light, space, _zones(space, light.resonator)
        pieces = [self._integrals(zone) for zone in self.zones]
        loads, squares, volumes = (np.array(part) for part in zip(*pieces, strict=True))
        shares = np.einsum("ztjj->t", squares).real / (squares.shape[2] * volumes.sum() * light.intensity)
        lit = np.flatnonzero(shares > _DARK)
        self.strength = float(shares.sum())
        self.channels = [
            Channel(bool(t), back) for back in (False, True)[: 1 + light.reversed_too] for t in lit
        ]
        self._loads, self._squares = loads[:, :, :, lit], squares[:, lit]

        k2 = (light.energies * light.resonator.wavenumber_per_ev) ** 2
        factors = np.array([[k2 * zone.scalar(light.energies), k2] for zone in self.zones])
        factors = factors[:, : loads.shape[1]]
        columns = self._loads.transpose(2, 3, 0, 1, 4).reshape(space.size, -1)
        self.loads = np.hstack([columns, columns.conj()]) if light.reversed_too else columns
        weights = np.array([light.weights.conj() if c.conjugate else light.weights for c in self.channels])
        mix = (
            np.einsum("cd,zte,cej->ecdztj", np.eye(len(weights)), factors, weights)
            if len(lit)
            else np.empty(0)
        )
        self.mix = mix.reshape(len(k2), len(weights), self.loads.shape[1])

    def _integrals(self, zone: Zone) -> tuple[ComplexArray, ComplexArray, float]:
        """∫ v·E_j and ∫ v·tensor·E_j, shape (terms, size, turns, j); ∫ E_i*·E_j (turns, i, j); the volume."""
        space, anchors = self.space, self.light.anchors
        isotropic = not any(each.tensor.any() for each in self.zones)
        loads, squares, volume = 0j, 0j, 0.0
        for cells in _pieces(space, zone.cells, 2 * self.light.weights.shape[1]):
            rule = space.rule(cells)
            parts = np.stack(
                anchors.in_class(space.formulation, space.mesh.domain.center, np.vstack(rule.x)), 2
            )
            weighted = parts * rule.weights.reshape(-1, 1, 1, 1)
            left, right = (
                each.reshape(-1, *parts.shape[2:]).transpose(1, 0, 2) for each in (parts, weighted)
            )
            squares += left.conj().transpose(0, 2, 1) @ right
            sources = weighted.reshape(*rule.weights.shape, 3, -1)
            terms = [sources] if isotropic else [sources, zone.tensor @ sources]
            loads += np.array([_load(space, cells, rule, x).reshape(-1, *parts.shape[2:]) for x in terms])
            volume += rule.weights.sum()
        return np.asarray(loads), np.asarray(squares), volume

    def meter(self, vectors: ComplexArray, which: IntArray) -> Meter:
        light, sums = self.light, Integrals(5, len(which))
        energies, weights, area = light.energies[which], light.weights[which], light.to_area[which]
        for zone, loads, squares in zip(self.zones, self._loads, self._squares, strict=True):
            projected = np.tensordot(vectors, loads.conj(), (0, 1))
            plain, *with_tensor = np.einsum("ktcj,ej->teck", projected, weights.conj(), optimize=True)
            incident = ((weights.conj() @ squares.sum(axis=0)) * weights).sum(axis=1).real
            inner, outer = (x.susceptibility(energies).imag * area for x in (zone.body, zone.slab))
            contrast = (np.abs(zone.scalar(energies)) + np.abs(zone.tensor).max()) * area
            # ∫ |E|² = ∫ |E_in|² + 2 Re ∫ E_in*·E_s + ∫ |E_s|², and Im x = Re(−ix).
            of_total = {ABSORPTION: inner, SENSITIVITY: contrast}
            sums.add_constant(incident, of_total | {EXTINCTION: inner, STORED: 1})
            of_cross = {EXTINCTION: -1j * zone.scalar(energies) * area + 2 * outer}
            sums.add_probe(plain, of_cross | {quantity: 2 * x for quantity, x in of_total.items()})
            sums.add_gram(_gram(self.space, zone.cells, vectors), of_total | {STORED: 1})
            for probe in with_tensor:
                sums.add_probe(probe, {EXTINCTION: -1j * area})
        self._add_scattered(sums, vectors, energies, area)
        return sums.meter()

    def measure(self, vectors: ComplexArray, coefficients: ComplexArray, which: IntArray) -> RealArray:
        """The time-reversed wave, which only Eq. (4) needs, is not measured."""
        return self.meter(vectors, which)(coefficients[:, : self._squares.shape[1]])

    def _add_scattered(
        self, sums: Integrals, vectors: ComplexArray, energies: RealArray, area: RealArray
    ) -> None:
        """What E_s carries out of the bodies: its flux out of the mesh, and what is absorbed on the way.

        The flux is the mean −∫ ∇χ·S dV over the outermost cells, across which χ falls from 1 to 0. That
        converges twice as fast as an integral over one surface.
        """
        space, mesh, resonator = self.space, self.space.mesh, self.light.resonator
        corners = 1.0 - np.isin(mesh.cells, mesh.facets.vertices[mesh.outer])
        slopes, flux = corners[:, 1:] - corners[:, :1], np.zeros((vectors.shape[1],) * 2, dtype=complex)
        for cells in _pieces(space, np.flatnonzero(slopes.any(axis=1)), vectors.shape[1]):
            rule = space.rule(cells)
            gradient = (inverse_transpose(rule.jacobian) @ slopes[cells, None, :, None])[..., 0]
            gradient = mesh.domain.coordinates.vectors_to_space(gradient)
            turn = np.cross(np.eye(3), (gradient * rule.weights[..., None])[..., None, :])
            field, curl = (_values(space, quantity, vectors, cells, rule) for quantity in ("field", "curl"))
            flux += _products(field, turn @ curl)
        sums.add_gram(flux, {SCATTERING: -1j * area / (energies * resonator.wavenumber_per_ev) ** 2})
        cutoff = corners[:, :1] + slopes @ space.reference_rule[0].T
        for region, material in enumerate(resonator.background.materials, len(resonator.bodies)):
            if not material.is_lossless:
                gram = _gram(space, np.flatnonzero(mesh.regions == region), vectors, cutoff)
                sums.add_gram(gram, {SCATTERING: material.susceptibility(energies).imag * area})


def _zones(space: Space, resonator: Resonator) -> list[Zone]:
    cells, materials = body_cells(space, resonator), resonator.materials
    first = np.array([materials.index(material) for material in materials])
    slabs = resonator.scene.slab_at(space.mesh.nodes[cells, :, -1].mean(axis=1))
    pairs, member = np.unique(first[[space.mesh.regions[cells], slabs]], axis=1, return_inverse=True)
    return [Zone(cells[member.ravel() == i], materials[a], materials[b]) for i, (a, b) in enumerate(pairs.T)]


def _pieces(space: Space, cells: IntArray, columns: int) -> list[IntArray]:
    return batches(cells, _VALUES_AT_ONCE // (len(space.reference_rule[1]) * (columns + 3)) + 4)


def _values(
    space: Space, quantity: Quantity, vectors: ComplexArray, cells: IntArray, rule: CellRule
) -> ComplexArray:
    """`Space.values`, in real arithmetic."""
    table = space.table(quantity, space.reference_rule[0])
    local = np.ascontiguousarray(space.in_cells(vectors, cells)).view(float)
    features = (table.reshape(-1, table.shape[2]) @ local).reshape(len(cells), *table.shape[:2], -1)
    transform = np.ascontiguousarray(
        space.formulation.transform(quantity, rule.x, rule.jacobian), dtype=np.float64
    )
    return (transform @ features).view(vectors.dtype)


def _products(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    return left.reshape(-1, left.shape[-1]).conj().T @ right.reshape(-1, right.shape[-1])


def _gram(
    space: Space, cells: IntArray, vectors: ComplexArray, factor: RealArray | None = None
) -> ComplexArray:
    """∫ factor E_i*·E_j dV over some cells. `factor` is given at the points of every cell."""
    gram = np.zeros((vectors.shape[1],) * 2, dtype=complex)
    for batch in _pieces(space, cells, vectors.shape[1]):
        rule = space.rule(batch)
        values = _values(space, "field", vectors, batch, rule)
        weights = rule.weights if factor is None else rule.weights * factor[batch]
        gram += _products(values, weights[..., None, None] * values)
    return gram


def _load(space: Space, cells: IntArray, rule: CellRule, sources: ComplexArray) -> ComplexArray:
    """Σ v·source over the points of `rule`, for each function v and sources (cells, points, 3, k)."""
    transform = space.formulation.transform("field", rule.x, rule.jacobian).swapaxes(2, 3)
    pulled = np.ascontiguousarray(transform, dtype=float) @ np.ascontiguousarray(sources).view(float)
    table = np.concatenate(space.table("field", space.reference_rule[0]))
    local = table.T @ pulled.reshape(len(cells), -1, pulled.shape[3])
    dofs = space.numbering.dofs[cells].ravel()
    free = np.flatnonzero(dofs >= 0)
    gather = sparse.csr_array((np.ones(len(free)), (dofs[free], free)), (space.size, len(dofs)))
    return (gather @ local.reshape(len(dofs), -1)).view(complex)
