"""The open orders of many modes on one mesh."""

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.locate import locate
from geometry.mesh.mesh import Mesh
from qnm_fem.fem.space import Space
from qnm_fem.fields.fem_field import FemField, sample
from qnm_fem.fields.open_orders import OpenOrder, has_plane_orders, open_orders
from qnm_fem.problem.resonator import Resonator


class Radiator:
    """It keeps the places of its samples in a mesh, which are the same at every Bloch vector."""

    def __init__(self, resonator: Resonator) -> None:
        self.resonator = resonator
        self._located: dict[tuple[Mesh, float], tuple[IntArray, RealArray]] = {}

    def __call__(self, space: Space, vector: ComplexArray, energy: complex) -> tuple[OpenOrder, ...]:
        """None for a chain, a crystal or an anisotropic half space, which have no such plane waves."""
        if not has_plane_orders(self.resonator):
            return ()

        def sampled(points: RealArray) -> ComplexArray:
            if (key := (space.mesh, points[0, 2])) not in self._located:
                self._located[key] = locate(space.mesh, space.formulation.fold(space.mesh.domain, points))
            return sample(space, "field", vector[:, None], points, located=self._located[key])[..., 0]

        field = FemField(space, vector, energy, self.resonator)
        return tuple(
            map(_with_jones_vector, open_orders(field, None if space.formulation.symmetry.ky else sampled))
        )


def _with_jones_vector(order: OpenOrder) -> OpenOrder:
    """Of length 1, with its larger part real and positive."""
    larger = max(order.s, order.p, key=abs) or 1
    scale = np.hypot(abs(order.s), abs(order.p)) * larger / abs(larger) or 1
    return order._replace(s=complex(order.s / scale), p=complex(order.p / scale))
