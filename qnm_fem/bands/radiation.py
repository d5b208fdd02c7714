"""The open orders of many modes on one mesh."""

from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.locate import locate
from qnm_fem.fem.space import Space
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.open_orders import OpenOrder, has_plane_orders, open_orders
from qnm_fem.problem.resonator import Resonator


def _functions_at(space: Space, points: RealArray) -> tuple[IntArray, RealArray]:
    """The cell of each point, and E of that cell's functions there: shape (points, 3, functions)."""
    formulation, domain = space.formulation, space.mesh.domain
    cells, local = locate(space.mesh, formulation.fold(domain, points))
    assert (cells >= 0).all(), "the samples lie inside the mesh"
    return cells, formulation.unfold("field", domain, points) @ space.functions_at("field", cells, local)


class Radiator:
    """It keeps a space's functions at its samples, which are the same at every Bloch vector."""

    def __init__(self, resonator: Resonator) -> None:
        self.resonator = resonator
        self._numbering: Any = None
        self._functions: dict[float, tuple[IntArray, RealArray]] = {}

    def __call__(self, space: Space, vector: ComplexArray, energy: complex) -> tuple[OpenOrder, ...]:
        """None for a chain, a crystal or an anisotropic half space, which have no such plane waves."""
        if not has_plane_orders(self.resonator):
            return ()

        if space.numbering is not self._numbering:
            self._numbering, self._functions = space.numbering, {}

        def sampled(points: RealArray) -> ComplexArray:
            if (height := points[0, 2]) not in self._functions:
                self._functions[height] = _functions_at(space, points)
            cells, functions = self._functions[height]
            return (functions @ space.in_cells(vector[:, None], cells))[..., 0]

        field = FemField(space, vector, energy, self.resonator)
        return tuple(
            map(_with_jones_vector, open_orders(field, None if space.formulation.symmetry.ky else sampled))
        )


def _with_jones_vector(order: OpenOrder) -> OpenOrder:
    """Of length 1, with its larger part real and positive."""
    larger = max(order.s, order.p, key=abs) or 1
    scale = np.hypot(abs(order.s), abs(order.p)) * larger / abs(larger) or 1
    return order._replace(s=complex(order.s / scale), p=complex(order.p / scale))
