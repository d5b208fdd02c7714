"""Quadrature throughout the bodies, where they differ from the background and so act as sources."""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.scene.domain import Domain
from qnm_fem.fem.formulations import Formulation, Quantity
from qnm_fem.fem.space import Space, batches
from qnm_fem.fem.wall_terms import wall_rules
from qnm_fem.materials.kinds import inverse_permeabilities
from qnm_fem.problem.resonator import Resonator

_CELLS_AT_ONCE = 500  # bounds the memory, and changes no result


@dataclass(frozen=True, eq=False)
class Interior:
    """A field of one symmetry class at n points of that class's mesh, in the mesh's components."""

    resonator: Resonator
    formulation: Formulation
    domain: Domain
    x: RealArray
    weights: RealArray
    """With the formulation's measure."""
    bodies: IntArray
    electric: ComplexArray
    turned: bool = False
    wall_curls: ComplexArray | None = None
    """n × curl E at the points that lie on a conducting body, whose weights are areas. Zero at the others."""
    magnetic: ComplexArray | None = None
    """H, if any material is magnetic."""

    def magnetic_moments(self, energy: complex) -> ComplexArray:
        """Δμ(ω) H dV, shape (n, 3)."""
        tensors = np.array([material.mu_law.tensor(energy) for material in self.resonator.materials])
        tensors = self.formulation.in_components("curl", tensors)
        contrast = tensors[self.bodies] - tensors[self.resonator.scene.slab_at(self.x[:, -1])]
        assert self.magnetic is not None
        return np.einsum("nij,nj->ni", contrast, self.magnetic) * self.weights[:, None]

    def sources(self, quantity: Quantity, energy: complex) -> ComplexArray:
        """The moments that have the symmetry of E, or those that have that of its curl."""
        return self.moments(energy) if quantity == "field" else self.magnetic_moments(energy)

    def moments(self, energy: complex) -> ComplexArray:
        """Δε(ω) E dV, shape (n, 3). Δε is the body's ε less that of the slab which it displaces.

        On a conductor the surface current n × H takes its place, as the moment i n × H dS / (ω/c).
        """
        tensors = np.array([material.tensor(energy) for material in self.resonator.materials])
        tensors = self.formulation.in_components("field", tensors)
        contrast = tensors[self.bodies] - tensors[self.resonator.scene.slab_at(self.x[:, -1])]
        density = np.einsum("nij,nj->ni", contrast, self.electric)
        if self.wall_curls is not None:
            density = density + self.wall_curls / (energy * self.resonator.wavenumber_per_ev) ** 2
        return density * self.weights[:, None]


def body_cells(space: Space, resonator: Resonator) -> IntArray:
    return np.flatnonzero(
        (space.mesh.regions < len(resonator.bodies)) & space.has_field[: len(space.mesh.cells)]
    )


def interior_in(
    space: Space, vector: ComplexArray, resonator: Resonator, turned: bool, energy: complex
) -> Interior:
    """The field of a vector, at the quadrature points of the bodies' cells."""
    x, weights, bodies, electric, magnetic = [], [], [], [], []
    inverse_mu = inverse_permeabilities(resonator.materials, energy)
    if inverse_mu is not None:
        inverse_mu = space.formulation.in_components("curl", inverse_mu)
    for cells in batches(body_cells(space, resonator), _CELLS_AT_ONCE):
        rule = space.rule(cells)
        values = space.values("field", vector[:, None], cells, rule)[..., 0]
        x.append(np.concatenate(rule.x))
        weights.append(rule.weights.ravel())
        bodies.append(np.repeat(space.mesh.regions[cells], values.shape[1]))
        electric.append(values.reshape(-1, 3))
        if inverse_mu is not None:
            curl = space.values("curl", vector[:, None], cells, rule)[..., 0]
            curl = (
                curl
                @ inverse_mu[space.mesh.regions[cells]].swapaxes(1, 2)
                / space.permeability[cells, None, None]
            )
            magnetic.append(curl.reshape(-1, 3) / (1j * energy * resonator.wavenumber_per_ev))
    curls = [np.zeros_like(values) for values in electric]
    facets = space.wall_facets
    for wall in wall_rules(space, facets.part(facets.regions < len(resonator.bodies))):
        cells = wall.facets.cells
        curl = (wall.functions(space, "curl") @ space.in_cells(vector, cells)[:, None, :, None])[..., 0]
        if inverse_mu is not None:
            curl = curl @ inverse_mu[space.mesh.regions[cells]].swapaxes(1, 2)
        curls.append(np.cross(wall.normals, curl / space.permeability[cells, None, None]).reshape(-1, 3))
        x.append(np.concatenate(wall.x))
        weights.append(wall.weights.ravel())
        bodies.append(np.repeat(wall.facets.regions, curl.shape[1]))
        electric.append(np.zeros_like(curls[-1]))
        magnetic.append(electric[-1])
    return Interior(
        resonator,
        space.formulation,
        space.mesh.domain,
        np.concatenate(x),
        np.concatenate(weights),
        np.concatenate(bodies),
        np.concatenate(electric),
        turned,
        np.concatenate(curls) if space.walls else None,
        None if inverse_mu is None else np.concatenate(magnetic),
    )
