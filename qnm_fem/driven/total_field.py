"""A plane wave on conducting walls, or on materials for which no scalar Δε(ω) can be its source.

The unknown is w = E_s + χ E_in, with χ = 1 in the bodies and χ = 0 at the PML. So w is the total field on the
bodies' walls, and obeys their condition as a mode does. Its source lies in the shell where χ falls:

    T(ω) w = ∫ curl v·(∇χ × E_in) + i (ω/c) v·(∇χ × H_in) dV.

The observables are those of `plane_wave_source`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.locate import locate
from geometry.mesh.mesh import Mesh
from geometry.simplex.reference_cell import barycentric, inverse_transpose
from qnm_fem.driven.background_field import Incident
from qnm_fem.driven.meter import Integrals, Meter, QuadraticMeter, component_gram
from qnm_fem.driven.plane_wave import PlaneWave
from qnm_fem.driven.source import Channel, Drive
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches
from qnm_fem.fem.wall_terms import sheet_facets, wall_rules
from qnm_fem.fem.walls import is_wall
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.fem_field import FemField
from qnm_fem.materials.kinds import have_scalar_response
from qnm_fem.problem.resonator import Resonator
from qnm_fem.solvers.frequency_skeleton import spanning

EXTINCTION, SCATTERING, ABSORPTION, STORED, SENSITIVITY = range(5)
"""The rows of a plane wave's observables."""
_STEEPNESS = 1.5
"""χ stays 1 for the first third of the way to the PML. A choice, which keeps the source off sharp edges."""
_SPAN_ERROR = 1e-9
"""Of the wave as a sum over anchors. Chosen far below any tolerance."""
_DARK = 1e-20
"""A class with less of the wave's intensity than this holds only rounding errors."""
_RAYLEIGH = 6
"""d ln σ / d ln size of a small scatterer, which stands in for that of a conductor."""
_CLOUD_POINTS = 300  # chosen well above the number of anchors
_POINTS_AT_ONCE = 5000  # bounds the memory, and changes no result


def cuts_a_wall(space: Space, resonator: Resonator) -> bool:
    """Whether a body is a hole or a groove in a conducting layer."""
    cells = (space.mesh.regions < len(resonator.bodies)) & space.has_field[: len(space.mesh.cells)]
    return bool(
        is_wall(space.walls, resonator.scene.slab_at(space.mesh.nodes[cells, :, -1].mean(axis=1))).any()
    )


def needs_total_field(space: Space, resonator: Resonator) -> bool:
    """Not for dielectric bodies that only stand on a perfect conductor, whose E_in obeys its condition."""
    if not have_scalar_response(resonator.materials):
        return True
    return any(space.walls[: len(resonator.bodies)]) or bool(space.sheets) or cuts_a_wall(space, resonator)


class Cutoff:
    """χ, which is linear in each cell."""

    def __init__(self, space: Space, resonator: Resonator, at_rest: Mesh | None = None) -> None:
        """On a mesh that has moved, each vertex keeps the χ that it had `at_rest`."""
        self.space, mesh = space, at_rest or space.mesh
        in_bodies = np.unique(mesh.cells[mesh.regions < len(resonator.bodies)])
        distances = cKDTree(mesh.vertices[in_bodies]).query(mesh.vertices)[0]
        clearance = distances[mesh.facets.vertices[mesh.outer]].min()
        self.corners = np.clip(_STEEPNESS * (1 - distances / clearance), 0, 1)[mesh.cells]

    def at(self, cells: IntArray, local: RealArray) -> RealArray:
        """At the same reference points of each cell."""
        return self.corners[cells] @ barycentric(local).T

    def gradient(self, cells: IntArray, jacobian: RealArray) -> RealArray:
        """In the mesh's three components, from Jacobians (cells, points, d, d)."""
        slopes = self.corners[cells, 1:] - self.corners[cells, :1]
        in_mesh = (inverse_transpose(jacobian) @ slopes[:, None, :, None])[..., 0]
        return self.space.mesh.domain.coordinates.vectors_to_space(in_mesh)


def _in_class(incident: Incident, space: Space, x: RealArray, magnetic: bool = False) -> ComplexArray:
    """E_in or H_in at points (..., dimension) of the mesh, shape (..., 3, turns, energies)."""
    parts = incident.in_class(
        space.formulation, space.mesh.domain.center, x.reshape(-1, x.shape[-1]), magnetic
    )
    return np.stack(parts, axis=2).reshape(*x.shape[:-1], 3, len(parts), -1)


def carried_wave(part: FemField, incident: Incident, quantity: Quantity, points: RealArray) -> ComplexArray:
    """χ E_in or its curl, in the class of a solution w. Less that, w is the scattered field."""
    wavenumber = part.energy_ev * part.resonator.wavenumber_per_ev if quantity == "curl" else None
    return carried_waves(part.space, part.resonator, part.turned, incident, points, wavenumber)[..., 0]


def carried_waves(
    space: Space,
    resonator: Resonator,
    turned: bool,
    incident: Incident,
    points: RealArray,
    wavenumber: complex | None = None,
) -> ComplexArray:
    """χ E_in at each energy of the wave, shape (n, 3, energies). With the vacuum's `wavenumber`, its curl."""
    domain, turn = space.mesh.domain, int(turned)
    values = np.zeros((*points.shape, incident.transverse.shape[1]), dtype=complex)
    x = space.formulation.fold(domain, points)
    cells, local = locate(space.mesh, x)
    if not (inside := cells >= 0).any():
        return values
    cells, local, x, cutoff = cells[inside], local[inside], x[inside], Cutoff(space, resonator)
    share = (cutoff.corners[cells] * barycentric(local)).sum(axis=1)[:, None, None]
    electric = _in_class(incident, space, x)[:, :, turn]
    own = share * electric
    if wavenumber is not None:
        gradient = cutoff.gradient(cells, space.mesh.map_each(cells, local)[1][:, None])[:, 0]
        magnetic = _in_class(incident, space, x, True)[:, :, turn]
        own = np.cross(gradient[..., None], electric, axis=1) + 1j * wavenumber * share * magnetic
    quantity: Quantity = "field" if wavenumber is None else "curl"
    values[inside] = space.formulation.unfold(quantity, domain, points[inside], turned) @ own
    return values


def total_interior(part: FemField, incident: Incident) -> Interior:
    """The sources of a solution w. On the walls its curl differs from the total field's by ∇χ × E_in."""
    space, interior, cutoff = part.space, part.interior(part.resonator), Cutoff(part.space, part.resonator)
    facets, excess = space.wall_facets, [np.empty((0, 3))]
    for rule in wall_rules(space, facets.part(facets.regions < len(part.resonator.bodies))):
        electric = _in_class(incident, space, rule.x)[..., int(part.turned), 0]
        curl = np.cross(cutoff.gradient(rule.facets.cells, rule.jacobian), electric)
        excess.append(np.cross(rule.normals, curl).reshape(-1, 3))
    tail = np.concatenate(excess)
    if interior.wall_curls is None:
        return interior
    return replace(
        interior, wall_curls=interior.wall_curls - np.pad(tail, ((len(interior.x) - len(tail), 0), (0, 0)))
    )


class _Piece(NamedTuple):
    """Some fields at quadrature points of one material, which takes the power Im E*·response·E from each."""

    kind: tuple[object, ...]
    """Pieces of one kind have the same response."""
    values: ComplexArray
    """Shape (points, 3, fields)."""
    weights: RealArray
    response: ComplexArray
    """Shape (energies, 3, 3)."""
    carried: ComplexArray | None = None
    """Outside the bodies, χ E_in of each anchor: shape (points, 3, turns, anchors)."""


class _Meter(NamedTuple):
    sums: QuadraticMeter

    def __call__(self, coefficients: ComplexArray) -> RealArray:
        values = self.sums(coefficients)
        values[SCATTERING] = values[EXTINCTION] - values[ABSORPTION]
        values[SENSITIVITY] = np.maximum(values[SENSITIVITY], _RAYLEIGH * np.abs(values[EXTINCTION]))
        return values


def loss_of(response: ComplexArray) -> ComplexArray:
    """The anti-Hermitian part of tensors (n, 3, 3), which is the imaginary part of a symmetric one."""
    return (response - response.conj().swapaxes(1, 2)) / 2j


def _grams(pieces: Iterator[_Piece]) -> list[tuple[ComplexArray, ComplexArray, bool]]:
    """For each kind: the gram of the fields and of any carried wave, the response, and if it is a body's."""
    sums: dict[object, tuple[ComplexArray, ComplexArray, bool]] = {}
    for kind, values, weights, response, carried in pieces:
        if carried is not None and loss_of(response).any():
            values = np.concatenate([values, carried.reshape(len(values), 3, -1)], axis=2)
        known = sums[kind][0] if kind in sums else 0
        sums[kind] = known + component_gram(values, weights), response, carried is None
    return list(sums.values())


class TotalFieldDrive(Drive):
    def __init__(
        self,
        resonator: Resonator,
        wave: PlaneWave,
        energies: RealArray,
        space: Space,
        at_rest: Mesh | None = None,
    ) -> None:
        self.resonator, self.energies, self.space = resonator, energies, space
        self.cutoff = Cutoff(space, resonator, at_rest)
        self.wavenumbers = energies * resonator.wavenumber_per_ev
        self.to_area = self.wavenumbers / wave.index(resonator, energies).real
        self.cells = np.flatnonzero(
            self.cutoff.corners.any(axis=1) & space.has_field[: len(space.mesh.cells)]
        )
        points = self._cloud()

        def sampled(which: IntArray) -> ComplexArray:
            incident = Incident.of(resonator, wave, energies[which])
            return np.vstack([incident.at(points), incident.at(points, magnetic=True)]).reshape(
                -1, len(which)
            )

        anchors, self.weights = spanning(sampled, energies, _SPAN_ERROR)
        self.anchors = Incident.of(resonator, wave, energies[anchors])
        self._loads, shares = self._integrals()
        shares /= 3 * np.mean(np.abs(self.anchors.at(points)) ** 2)
        self.strength, self._lit = float(shares.sum()), np.flatnonzero(shares > _DARK)
        self.channels = [Channel(bool(turn)) for turn in self._lit]
        self.loads = self._loads[:, self._lit].reshape(space.size, -1)
        self._factors = np.hstack([self.weights, 1j * self.wavenumbers[:, None] * self.weights])
        self.mix = np.einsum("cd,ej->ecdj", np.eye(len(self._lit)), self._factors)
        self.mix = self.mix.reshape(len(energies), len(self._lit), self.loads.shape[1])

    def _cloud(self) -> RealArray:
        """Points all over the cells where χ is not zero, and on all sides of the bodies."""
        mesh, random = self.space.mesh, np.random.default_rng(0)
        nodes = mesh.nodes[random.choice(self.cells, _CLOUD_POINTS)]
        x = (
            nodes.mean(axis=1)
            + 9 * nodes[np.arange(len(nodes)), random.integers(nodes.shape[1], size=len(nodes))]
        ) / 10
        copies = self.space.formulation.images(mesh.domain, x, 0.0, np.inf)[0]
        return np.array(copies)[random.integers(len(copies), size=len(x)), np.arange(len(x))]

    def _batches(self, cells: IntArray) -> list[IntArray]:
        return batches(cells, _POINTS_AT_ONCE // len(self.space.reference_rule[1]) + 1)

    def _integrals(self) -> tuple[ComplexArray, RealArray]:
        """The loads of E_in, then H_in, of each anchor (size, turns, 2 × anchors), and the mean |E_in|²."""
        space, turns = self.space, len(self.space.formulation.standing_shares)
        loads = np.zeros((space.size + 1, turns, 2, self.weights.shape[1]), dtype=complex)
        squares, volume = np.zeros(turns), 0.0
        sources: tuple[tuple[Quantity, bool], ...] = ("curl", False), ("field", True)
        for cells in self._batches(self.cells[np.ptp(self.cutoff.corners[self.cells], axis=1) > 0]):
            rule = space.rule(cells)
            gradient = self.cutoff.gradient(cells, rule.jacobian) * rule.weights[..., None]
            for term, (quantity, magnetic) in enumerate(sources):
                wave = _in_class(self.anchors, space, rule.x, magnetic)
                source = np.cross(gradient[..., None, None], wave, axis=2).reshape(*gradient.shape, -1)
                pulled = space.formulation.transform(quantity, rule.x, rule.jacobian).swapaxes(2, 3) @ source
                table = np.concatenate(space.table(quantity, space.reference_rule[0]))
                local = table.T @ pulled.reshape(len(cells), len(table), -1)
                np.add.at(
                    loads[:, :, term], space.numbering.dofs[cells], local.reshape(*local.shape[:2], turns, -1)
                )
                if not magnetic:
                    squares += np.tensordot(rule.weights, (np.abs(wave) ** 2).sum(axis=2).mean(axis=-1), 2)
            volume += rule.weights.sum()
        return loads[:-1].reshape(space.size, turns, -1), squares / volume

    def overlaps(self, field: FemField) -> ComplexArray:
        """As `Illumination.overlaps`, from the source itself: uᵀ b and uᵀ b*, over (ω/c)²."""
        forward, backward = (
            np.tensordot(u, self._loads, 1) @ self._factors.T for u in (field.vector, field.vector.conj())
        )
        sums = np.array([forward.T, backward.T.conj()]) / self.wavenumbers[:, None] ** 2
        sums = sums @ field.space.formulation.standing_shares
        # The partner of a partner is the mode with its sign changed.
        return sums[..., ::-1] * [1, -1] if field.turned else sums

    def _carried(self, cells: IntArray, local: RealArray, x: RealArray) -> ComplexArray:
        wave = _in_class(self.anchors, self.space, x)[..., self._lit, :]
        return np.concatenate(self.cutoff.at(cells, local)[..., None, None, None] * wave)

    def _in_cells(self, vectors: ComplexArray, energies: RealArray) -> Iterator[_Piece]:
        space, bodies = self.space, len(self.resonator.bodies)
        for region, material in enumerate(self.resonator.materials):
            for cells in self._batches(self.cells[space.mesh.regions[self.cells] == region]):
                rule = space.rule(cells)
                values = np.concatenate(space.values("field", vectors, cells, rule))
                carried = None if region < bodies else self._carried(cells, space.reference_rule[0], rule.x)
                yield _Piece(
                    (region, "field"), values, rule.weights.ravel(), material.tensor(energies), carried
                )
                if material.is_magnetic:
                    curls = np.concatenate(space.values("curl", vectors, cells, rule))
                    squares = (energies[:, None, None] * self.resonator.wavenumber_per_ev) ** 2
                    yield _Piece(
                        (region, "curl"),
                        curls,
                        rule.weights.ravel(),
                        -np.linalg.inv(material.mu_law.tensor(energies)) / squares,
                    )

    def _on_walls(self, vectors: ComplexArray, energies: RealArray) -> Iterator[_Piece]:
        space = self.space
        for number, facets in sheet_facets(space, self.cells):
            response = space.sheets[number].susceptibility(energies)[:, None, None] * np.eye(3)
            in_slab = facets.regions >= len(self.resonator.bodies)
            for is_slab in (False, True):
                for rule in wall_rules(space, facets.part(in_slab == is_slab)):
                    cells, along = rule.facets.cells, np.concatenate(rule.tangential)
                    values = np.concatenate(
                        rule.functions(space, "field") @ space.in_cells(vectors, cells)[:, None]
                    )
                    carried = None
                    if is_slab:
                        carried = np.einsum("nxy,nytj->nxtj", along, self._carried(cells, rule.local, rule.x))
                    yield _Piece((number, is_slab), along @ values, rule.weights.ravel(), response, carried)

    def meter(self, vectors: ComplexArray, which: IntArray) -> Meter:
        energies, area, count = self.energies[which], self.to_area[which], vectors.shape[1]
        sums, areas = Integrals(5, len(which)), area[:, None, None]
        # All that w loses, by radiation or in any material, is the work of its source.
        work = self.mix[which].conj() @ (self.loads.conj().T @ vectors)
        sums.add_probe(work, {EXTINCTION: -1j * area / self.wavenumbers[which] ** 2})
        in_cells, on_walls = (
            _grams(self._in_cells(vectors, energies)),
            _grams(self._on_walls(vectors, energies)),
        )
        for number, (gram, response, is_body) in enumerate(in_cells + on_walls):
            tensors = {ABSORPTION: loss_of(response) * areas} if is_body else {}
            if number < len(in_cells):
                tensors |= {STORED: np.abs(response), SENSITIVITY: np.abs(response) * areas * is_body}
            if tensors:
                sums.add_tensor(gram[:, :count, :, :count], tensors)
            if gram.shape[1] > count:
                self._add_carried(sums, gram[:, count:], loss_of(response) * areas, self.weights[which])
        return _Meter(sums.meter())

    def _add_carried(
        self, sums: Integrals, gram: ComplexArray, loss: ComplexArray, weights: ComplexArray
    ) -> None:
        """What the background takes from the scattered field w − χ E_in counts, less what it takes from w."""
        turns, anchors, count = len(self._lit), weights.shape[1], gram.shape[3] - gram.shape[1]
        gram = gram.reshape(3, turns, anchors, 3, -1)
        tested = np.tensordot(weights.conj()[:, :, None, None] * loss[:, None], gram, ((1, 2, 3), (2, 0, 3)))
        sums.add_probe(tested[..., :count], {EXTINCTION: -2})
        with_itself = tested[..., count:].reshape(len(weights), turns, turns, anchors)
        sums.add_constant(np.einsum("eccj,ej->e", with_itself, weights).real, {EXTINCTION: 1})
