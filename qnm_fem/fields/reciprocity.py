"""What currents send into a wave of the layers is their overlap with the wave that runs the other way.

So e·F = (ω/c)² μ / 4π ∫ (E_in·P − H_in·M) dV, where E_in is what the layers make of a plane wave that
arrives from the direction of F with the polarisation e.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.mesh.mesh import Mesh
from qnm_fem.fem.space import Space
from qnm_fem.fem.wall_terms import WallRule, wall_rules
from qnm_fem.fem.walls import WallFacets, is_wall
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.layer_waves import DOWN, POLARIZATIONS, UP, Layers
from qnm_fem.fields.source_grids import Grid, grids_of
from qnm_fem.materials.kinds import inverse_permeabilities
from qnm_fem.problem.resonator import Resonator

_BESIDE = 1e-9  # of the domain's radius: so far outside a wall lie the currents on its holes
_GRAZING = 1e-7  # the least |cos θ|. Exactly along a background with no contrast, the waves are singular

Excess = Callable[[WallRule], ComplexArray]
"""What the curl of a solution holds on some facets beyond that of the total field."""


@dataclass(frozen=True, eq=False)
class Currents:
    """All that radiates into the layers."""

    layers: Layers
    grids: list[Grid]
    center: RealArray
    """From where distances count. It lies on the axis of the grids."""
    is_planar: bool

    def overlaps(
        self, q: ComplexArray, phi: RealArray, waves: Callable[[RealArray], ComplexArray]
    ) -> ComplexArray:
        """∫ E·P − H·M dV (kinds, n, azimuths) with `waves` (kinds, n, heights, 6) of effective indices q."""
        k = np.real_if_close(q * self.layers.wavenumber)
        heights, where = np.unique(np.concatenate([grid.z for grid in self.grids]), return_inverse=True)
        fields = waves(heights) * np.repeat([1, -1], 3)
        own = np.split(where, np.cumsum([len(grid.z) for grid in self.grids])[:-1])
        return np.sum(
            [x.overlaps(k, phi, fields[:, :, at]) for x, at in zip(self.grids, own, strict=True)], 0
        )

    def azimuths(self, q: float, spare: int = 0) -> RealArray:
        """Even angles that integrate the square of an overlap. Wires radiate to the right and to the left."""
        top = max(grid.harmonics(q * abs(self.layers.wavenumber)) for grid in self.grids)
        count = 2 if self.is_planar else 2 * (top + spare) + 1
        return 2 * np.pi * np.arange(count) / count

    def amplitudes(self, side: int, angles: RealArray, phi: RealArray) -> ComplexArray:
        """F along φ̂ and θ̂ (2, n, azimuths), at angles (n) from the vertical in one half space."""
        layers = self.layers.without_loss_in(side)
        index, vacuum = layers.index(side), layers.wavenumber
        cos = np.maximum(np.cos(angles), _GRAZING)
        q, outward = index * np.sqrt(1 - cos**2), 1 if side == UP else -1
        values = self.overlaps(
            q, phi, lambda z: np.array([layers.arriving(x, q, side, z) for x in POLARIZATIONS])
        )
        values[1] *= -layers.eps[side, 0] / index
        path = outward * (layers.interfaces[side] - self.center[2]) * cos
        of_green = np.sqrt(1j / (8 * np.pi * index * vacuum)) if self.is_planar else 1 / (4 * np.pi)
        return (
            vacuum**2 * layers.mu[side, 0] * of_green * np.exp(-1j * index * vacuum * path)[:, None] * values
        )

    def far_field(self, directions: RealArray) -> ComplexArray:
        """F along unit vectors (n, 3). It is zero in an opaque half space."""
        values = np.zeros(directions.shape, dtype=complex)
        x, y, z = directions.T
        sin, phi, is_up = np.hypot(x, y), np.arctan2(y, x), (z > 0) | ((z == 0) & self.layers.clear[UP])
        for side, chosen in ((UP, is_up), (DOWN, ~is_up)):
            if self.layers.clear[side] and chosen.any():
                s, p = self._scattered_about(side, np.arctan2(sin, np.abs(z))[chosen], phi[chosen])
                east, north, cos = np.cos(phi[chosen]), np.sin(phi[chosen]), z[chosen]
                parts = p * cos * east - s * north, p * cos * north + s * east, -p * sin[chosen]
                values[chosen] = np.stack(parts, axis=1)
        return values

    def _scattered_about(self, side: int, angles: RealArray, phi: RealArray) -> ComplexArray:
        """`amplitudes` for pairs of angles. Those on one cone share their waves, as on a polar grid."""
        cones, member, counts = np.unique(angles.round(12), return_inverse=True, return_counts=True)
        order, starts = np.argsort(member, kind="stable"), np.cumsum(counts) - counts
        values = np.empty((2, len(angles)), dtype=complex)
        for count in np.unique(counts):
            rows = order[starts[counts == count, None] + np.arange(count)]
            values[:, rows] = self.amplitudes(side, cones[counts == count], phi[rows])
        return values


def grids_in(
    interior: Interior,
    field: object,
    energy: complex,
    layers: Layers,
    reach: float,
    excess: Excess | None = None,
) -> list[Grid]:
    """The currents of a field at its own `energy`, for waves of `layers` up to the index `reach`."""
    x, moments = interior.x, interior.moments(energy)
    if interior.magnetic is not None:
        moments = np.hstack([moments, interior.magnetic_moments(energy)])
    if isinstance(field, FemField) and (holes := list(_on_holes(field, excess))):
        outside = ~is_wall(field.space.walls, interior.resonator.scene.slab_at(x[:, -1]))
        moments = np.pad(moments[outside], ((0, 0), (0, 6 - moments.shape[1])))
        x, moments = (np.concatenate(each) for each in zip((x[outside], moments), *holes, strict=True))
    return list(grids_of(x, moments, interior.formulation, interior.domain, interior.turned, layers, reach))


def _openings(space: Space, resonator: Resonator) -> WallFacets:
    """The facets across which a hole in a conducting layer opens, with their cells outside the hole."""
    mesh: Mesh = space.mesh
    vertices, cells, opposite = mesh.facets
    in_wall = is_wall(space.walls, resonator.scene.slab_at(mesh.nodes[:, :, -1].mean(axis=1)))[cells]
    is_open = (cells[:, 1] >= 0) & space.has_field[cells].all(axis=1) & (in_wall[:, 0] != in_wall[:, 1])
    rows = np.flatnonzero(is_open)
    side = in_wall[rows, 0].astype(int)
    return WallFacets(
        vertices[rows], cells[rows, side], opposite[rows, side], mesh.regions[cells[rows, 1 - side]]
    )


def _on_holes(field: FemField, excess: Excess | None) -> Iterator[tuple[RealArray, ComplexArray]]:
    """No wave enters a wall, so Huygens's currents on a hole's opening stand in for all that is behind it."""
    space, resonator = field.space, field.resonator
    if not any(space.walls[len(resonator.bodies) :]):
        return
    vacuum = field.energy_ev * resonator.wavenumber_per_ev
    inverse_mu = inverse_permeabilities(resonator.materials, field.energy_ev)
    for rule in wall_rules(space, _openings(space, resonator)):
        local = space.in_cells(field.vector, rule.facets.cells)[:, None, :, None]
        electric = (rule.functions(space, "field") @ local)[..., 0]
        curl = (rule.functions(space, "curl") @ local)[..., 0] - (excess(rule) if excess else 0)
        if inverse_mu is not None:
            curl = curl @ inverse_mu[space.mesh.regions[rule.facets.cells]].swapaxes(1, 2)
        sheets = np.cross(rule.normals, curl) / vacuum**2, np.cross(rule.normals, electric) / (1j * vacuum)
        x = rule.x.copy()
        x[..., -1] += _BESIDE * space.mesh.domain.radius * rule.normals[..., 2]
        yield np.concatenate(x), np.concatenate(np.concatenate(sheets, axis=-1) * rule.weights[..., None])


def reach_of(layers: Layers) -> float:
    """The greatest effective index of a wave that reaches the far field."""
    indices = np.sqrt(np.abs(layers.eps * layers.mu)).max(axis=1)
    return max((float(indices[side]) for side in (UP, DOWN) if layers.clear[side]), default=1.0)
