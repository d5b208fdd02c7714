"""Quadrature throughout the bodies, where they differ from the background and so act as sources."""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.scene.domain import Domain
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.space import Space, batches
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

    def moments(self, energy: complex) -> ComplexArray:
        """Δε(ω) E dV, shape (n, 3). Δε is the body's ε less that of the slab which it displaces."""
        tensors = np.array([material.tensor(energy) for material in self.resonator.materials])
        contrast = tensors[self.bodies] - tensors[self.resonator.scene.slab_at(self.x[:, -1])]
        return np.einsum("nij,nj->ni", contrast, self.electric * self.weights[:, None])


def body_cells(space: Space, resonator: Resonator) -> IntArray:
    return np.flatnonzero(space.mesh.regions < len(resonator.bodies))


def interior_in(space: Space, vector: ComplexArray, resonator: Resonator, turned: bool) -> Interior:
    """The field of a vector, at the quadrature points of the bodies' cells."""
    x, weights, bodies, electric = [], [], [], []
    for cells in batches(body_cells(space, resonator), _CELLS_AT_ONCE):
        rule = space.rule(cells)
        values = space.values("field", vector[:, None], cells, rule)[..., 0]
        x.append(np.concatenate(rule.x))
        weights.append(rule.weights.ravel())
        bodies.append(np.repeat(space.mesh.regions[cells], values.shape[1]))
        electric.append(values.reshape(-1, 3))
    return Interior(
        resonator,
        space.formulation,
        space.mesh.domain,
        np.concatenate(x),
        np.concatenate(weights),
        np.concatenate(bodies),
        np.concatenate(electric),
        turned,
    )
