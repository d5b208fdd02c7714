"""How far a surface impedance may be from the metal that it stands for, point by point on its wall.

The causes are the wall's curvature, the field's variation along it, its thickness, its sharp edges, and the
fit of its sheet. The first two are the next terms of Rytov's series in the skin depth.
"""

from itertools import product

import numpy as np

from geometry.arrays import BoolArray, RealArray
from geometry.mesh.facet_quadrature import facet_rule
from geometry.mesh.grading import sharp_vertices
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import media
from qnm_fem.fem.walls import Walls, is_wall
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.traces import in_cells
from qnm_fem.materials.surface_impedance import decay_rate, edge_error, sheet_rate, wall_rate
from qnm_fem.problem.resonator import Resonator

_DEPTHS = (8.0, 6.0, 4.0, 3.0, 2.0, 1.0, 0.5)
"""In skin depths: where the metal is checked to go on behind its surface."""
_RADIANS_ALONG = 3.0
"""How fast the field varies along a wall, over the least half size of a body. A choice: as an octupole."""
_BESIDE_AN_EDGE = 1e-3
"""Of the least half size of a body. Chosen above a mesh's distance from its shapes, and below any feature."""
_DIRECTIONS = np.array([x for x in product((-3, -1, 1, 3), repeat=3) if x[2] > 0]) / 3
_COUNTED = "as absorption on a body, and as scattering on a layer or the substrate."


def impedance_note(resonator: Resonator, walls: Walls, energy: float) -> list[str]:
    """Names the approximation, once for each metal."""
    metals = dict.fromkeys(resonator.materials[i] for i, wall in enumerate(walls) if wall and wall.sheet)
    depths = [1 / decay_rate(metal, energy, resonator.wavenumber_per_ev).real for metal in metals]
    return [
        f"{metal.name or 'A metal'} is a wall with a surface impedance, since its skin is only {depth:.2g} "
        f"{resonator.length_unit} deep. The error estimate includes that approximation."
        for metal, depth in zip(metals, depths, strict=True)
    ]


class ImpedanceError:
    """On the part of the walls that one space's mesh holds."""

    def __init__(self, resonator: Resonator, space: Space) -> None:
        self.resonator, self.space = resonator, space
        rule = facet_rule(space.mesh, len(resonator.bodies), media(resonator), 2 * space.order, layers=True)
        regions = np.array([rule.surface.inner, rule.surface.outer])
        has_sheet = np.array([bool(wall and wall.sheet) for wall in space.walls])[regions]
        keep = has_sheet.any(axis=0) & ~is_wall(space.walls, regions).all(axis=0)
        side, rows = has_sheet[0, keep].astype(int), np.flatnonzero(keep)
        self.surface = rule.surface.part(keep)
        self.cells, self.local, self.regions = (
            rule.cells[side, rows],
            rule.local[side, rows],
            regions[1 - side, rows],
        )
        self.inward = self.surface.normals * (1 - 2 * side[:, None])
        self.weights = self.surface.weights * np.real(space.formulation.measure(np.ones(2)))
        self.least_size = min(min(shape.half_size) for shape in resonator.scene.shapes)
        self._has_edge = self._reentrant_regions()

    def _in_wall(self, points: RealArray) -> BoolArray:
        return is_wall(self.space.walls, self.resonator.scene.region_at(points))

    def _reentrant_regions(self) -> set[int]:
        """Those with an edge that juts into the field: some line through it has the field on both sides."""
        mesh, scene = self.space.mesh, self.resonator.scene
        sharp, found = sharp_vertices(mesh, media(self.resonator), scene.crease), set()
        steps = _BESIDE_AN_EDGE * self.least_size * _DIRECTIONS
        for region in set(self.regions.tolist()):
            own = np.intersect1d(sharp, mesh.cells[mesh.regions == region])
            points = mesh.domain.coordinates.to_space(mesh.vertices[own])[:, None]
            ahead, behind = (self._in_wall((points + sign * steps).reshape(-1, 3)) for sign in (1, -1))
            if not (ahead | behind).all():
                found.add(region)
        return found

    def relative(self, energy: complex) -> RealArray:
        """|δκ / κ| at each sample."""
        resonator, surface, per_ev = self.resonator, self.surface, self.resonator.wavenumber_per_ev
        walls = self.space.walls
        densest = max(
            np.abs(x.indices(energy)).max()
            for x, wall in zip(resonator.materials, walls, strict=True)
            if not wall
        )
        along = max(densest * abs(energy) * per_ev, _RADIANS_ALONG / self.least_size)
        # Half the difference of the principal curvatures, and the greater of them.
        skew = np.sqrt(np.maximum(surface.mean_curvature**2 - surface.gaussian_curvature, 0))
        bend = np.abs(surface.mean_curvature) + skew
        errors = np.zeros(len(surface))
        for region in set(self.regions.tolist()):
            own, wall = self.regions == region, walls[region]
            assert wall and wall.sheet
            rate = decay_rate(resonator.materials[region], energy, per_ev)
            depth = 1 / rate.real
            errors[own] = abs(
                sheet_rate(wall.sheet, energy, per_ev)
                / wall_rate(resonator.materials[region], energy, per_ev)
                - 1
            )
            errors[own] += 2 * skew[own] / abs(rate) + (np.maximum(along, bend[own]) / abs(rate)) ** 2
            if region in self._has_edge:
                # An H that runs along the edges is not singular. Against meshed skins it gave 0.2 to 0.4 δ/L.
                is_along = self.space.formulation.symmetry.polarization == "TM"
                errors[own] += depth / self.least_size if is_along else edge_error(depth, self.least_size)
            leak = np.zeros(own.sum())
            for count in _DEPTHS:
                has_ended = ~self._in_wall(surface.points[own] + count * depth * self.inward[own])
                leak[has_ended] = 2 * np.exp(1 - count)
            errors[own] += leak
        return errors

    def of_mode(self, field: FemField) -> float:
        """∮ |δκ| |E_t|² dS / |ω/c|²: how far that can move ω, relative to |ω|, with no cancellation."""
        sides = np.column_stack([field.vector, field.vector if field.left is None else field.left])
        values = in_cells(self.space, "field", sides, self.cells, self.local)[0]
        squares = np.linalg.norm(np.cross(self.inward[..., None], values, axis=1), axis=1).prod(axis=1)
        sheets = [wall.sheet if wall else None for wall in self.space.walls]
        strengths = np.array([abs(x.susceptibility(field.energy_ev)) if x else 0 for x in sheets])
        return float(self.weights @ (strengths[self.regions] * self.relative(field.energy_ev) * squares))


def driven_error(
    resonator: Resonator, space: Space, energies: RealArray, sensitivity: float, tolerance: float
) -> tuple[float, list[str]]:
    """The relative error of a driven result, and notes on it.

    An error of the impedance acts like a shift of the wall by that share of the skin depth. `sensitivity`
    is about how much the result changes with the logarithm of the bodies' size.
    """
    if not space.sheets:
        return 0.0, []
    walls, lowest = ImpedanceError(resonator, space), float(energies.min())
    share = max(float(np.average(walls.relative(x), weights=walls.weights)) for x in (lowest, energies.max()))
    rate = min(abs(sheet_rate(sheet, lowest, resonator.wavenumber_per_ev)) for sheet in space.sheets)
    error = share * sensitivity / (rate * resonator.scene.size)
    notes = impedance_note(resonator, space.walls, lowest)
    if error > tolerance:
        notes.append(f'The surface impedance may cause an error of {error:.1e}. Set skin = "meshed".')
    if share > tolerance:
        notes.append(
            f"Beyond the error estimate, the power that the walls take may be off by {share:.1%}. It counts "
            + ("as absorption." if resonator.lattice else _COUNTED)
        )
    return error, notes
