"""Quadrature throughout the bodies, where they differ from the background and so act as sources."""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.scene.capsule import Domain
from qnm_fem.fem.formulations import Azimuthal, Formulation
from qnm_fem.fem.space import Space, batches
from qnm_fem.fields.fem_field import FemField
from qnm_fem.modes.mode import Field
from qnm_fem.problem.resonator import Resonator
from qnm_fem.sphere.field import SphereField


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


def interior_of(field: Field, resonator: Resonator) -> Interior:
    if isinstance(field, SphereField):
        return _in_sphere(field, resonator)
    if not isinstance(field, FemField):
        raise InputError("modes must come from find_modes or sphere_modes, not from a prediction.")
    space, parts = field.space, []
    for cells in batches(body_cells(space, resonator), 500):
        rule = space.rule(cells)
        values = space.values("field", field.vector[:, None], cells, rule)[..., 0]
        parts.append(
            (rule.x, rule.weights, np.broadcast_to(space.mesh.regions[cells, None], values.shape[:2]), values)
        )
    x, weights, bodies, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    arrays = np.concatenate(x), weights.ravel(), bodies.ravel(), np.concatenate(values)
    return Interior(resonator, space.formulation, space.mesh.domain, *arrays, field.turned)


def _in_sphere(field: SphereField, resonator: Resonator) -> Interior:
    """Gauss points in the radius and in cos θ."""
    pole, m, radius = field.multipole, field.m, field.radius
    formulation = Azimuthal(m, "" if m else "TM" if pole.electric else "TE")
    count = int(pole.degree + abs(pole.argument(field.energy_ev, 0))) + 14
    nodes, weights = np.polynomial.legendre.leggauss(count)
    distance = radius * (nodes + 1) / 2
    r, z = np.outer(distance, np.sqrt(1 - nodes**2)).ravel(), np.outer(distance, nodes).ravel()
    volumes = np.outer(distance**2 * weights * radius / 2, weights).ravel() * (np.pi if m else 2 * np.pi)
    # On this meridian neither cos mφ nor sin mφ vanishes. Each quarter turn makes a partner, and two a sign.
    phi, turned = np.pi / 4 / max(m, 1), bool(round(2 * field.turn / np.pi) % 2)
    points = field.center + np.stack([r * np.cos(phi), r * np.sin(phi), z], axis=1)
    domain = Domain(field.center, 2 * radius)
    values = np.linalg.solve(
        formulation.unfold("field", domain, points, turned), field.electric(points)[..., None]
    )
    x, bodies = np.stack([r, points[:, 2]], axis=1), np.zeros(len(r), dtype=int)
    return Interior(resonator, formulation, domain, x, volumes, bodies, values[..., 0], turned)
