"""A finite element space: a mesh, its PML, a symmetry class and an order."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from geometry.mesh.mesh import Mesh
from geometry.mesh.pml_cells import extrude
from geometry.scene.boundaries import MIRRORS, OUTER
from geometry.simplex.reference_cell import determinant, quadrature
from qnm_fem.bloch.condition import BlochCondition
from qnm_fem.fem.elements import BasixElement, element
from qnm_fem.fem.formulations import Formulation, Quantity
from qnm_fem.fem.numbering import Numbering
from qnm_fem.fem.walls import Wall, WallFacets, Walls, is_wall, wall_facets
from qnm_fem.materials.model import Material

_FINEST = 1e-5
"""The size of a cell, over the PML's depth, below which μ is raised. It is a choice between the rounding
error of smaller cells and the shift that a raised μ causes. See `Space.permeability`."""
_MOST_REACH = 5
"""Over half the size of a cell, the most depth that counts: a grazing order needs far more. A choice."""
_BLEND = 4
"""How sharply μ turns from 1 to its raised value. A choice: cells of ten times that size keep 1 to 1e-8."""
_SPARE_DEGREES = {2: 4, 3: 1}
"""The degree of quadrature beyond twice the order, by dimension. A half plane's weight r and the r² of its
fields take three. One more is a choice, for the curved cells."""


class CellRule(NamedTuple):
    """Quadrature in some cells. Each array starts with (cells, points)."""

    x: Any
    jacobian: Any
    weights: Any
    """With the formulation's measure, so that a sum is an integral over all of space."""


@dataclass(frozen=True, eq=False)
class Space:
    mesh: Mesh
    """The physical cells."""
    depths: ComplexArray
    """The complex depth at which each layer of the PML ends. With none, the mesh is a closed metal cavity."""
    formulation: Formulation
    order: int
    pml_orders: tuple[int, ...] = ()
    """The order in each layer of a 3D PML, if lower than `order`."""
    _numbering: Numbering | None = field(default=None, repr=False)
    assembly: str = field(default="kernel", kw_only=True)
    """Who integrates its matrices: the fast "kernel", or "scikit-fem" from the weak forms."""
    orders: IntArray | None = field(default=None, kw_only=True, repr=False)
    """The order of each cell of `whole`, in place of `pml_orders`. `order` is the highest."""
    walls: Walls = field(default=(), kw_only=True, repr=False)
    """The regions that are conductors. Their cells hold no field."""
    bloch: tuple[float, ...] = field(default=(), kw_only=True)
    """E(r + a_i) = exp(2πi bloch_i) E(r), for each vector of the mesh's lattice. () stands for zeros."""
    bloch_per_ev: tuple[float, ...] = field(default=(), kw_only=True)
    """At a fixed angle of incidence, this times ħω is added to `bloch`."""

    @cached_property
    def whole(self) -> Mesh:
        """The physical cells, then those of the PML."""
        return extrude(self.mesh, self.depths)

    @property
    def element(self) -> BasixElement:
        return element(self.mesh.dimension, self.order, self.formulation.families)

    @cached_property
    def cell_orders(self) -> IntArray:
        if self.orders is not None:
            return self.orders
        orders = np.full(len(self.whole.cells), self.order)
        if self.pml_orders:
            first = len(self.mesh.cells)
            cells_per_layer = (len(orders) - first) // len(self.depths)
            orders[first:] = np.repeat(self.pml_orders, cells_per_layer)
        return orders

    @cached_property
    def has_field(self) -> BoolArray:
        """For each cell of `whole`."""
        return ~is_wall(self.walls, self.whole.regions)

    @cached_property
    def wall_facets(self) -> WallFacets:
        return wall_facets(self.whole, self.walls)

    @cached_property
    def sheets(self) -> tuple[Material, ...]:
        """Those of the walls that have a surface impedance."""
        return tuple(dict.fromkeys(wall.sheet for wall in self.walls if wall and wall.sheet))

    @cached_property
    def numbering(self) -> Numbering:
        if self._numbering is not None:
            return self._numbering
        walls = self.whole.boundary(OUTER, *(MIRRORS[axis] for axis in self.formulation.electric_walls))
        perfect = self.wall_facets.of_kind(self.walls, Wall())
        fixed = np.vstack([self.whole.facets.vertices[walls], perfect.vertices])
        return Numbering(self.whole, self.element, fixed, self.cell_orders, self.has_field)

    @property
    def is_closed(self) -> bool:
        """Whether walls stand in the place of the PML."""
        return bool(self.walls) and len(self.depths) == 0

    @property
    def size(self) -> int:
        return self.numbering.size

    def bloch_at(self, energy: Any) -> ComplexArray:
        """The Bloch vector, shape (lattice vectors, ...) for energies of any shape."""
        zeros = np.zeros(self.numbering.ties.shifts.shape[1])
        fixed, slope = (np.array(x or zeros) for x in (self.bloch, self.bloch_per_ev))
        return (np.multiply.outer(slope, np.add(energy, 0j)).T + fixed).T

    def condition(self, energy: complex) -> BlochCondition | None:
        """What ties opposite walls, if any are tied."""
        if not len((ties := self.numbering.ties).copies):
            return None
        bloch = self.bloch_at(energy)
        return BlochCondition(ties, bloch, np.array(self.bloch_per_ev or np.zeros(len(bloch))))

    def reversed(self) -> "Space":
        """At the opposite Bloch vector or sense of rotation, where the left eigenvectors lie."""
        if self.formulation.sense:
            return self.changed(formulation=self.formulation.reversed())
        if not any(self.bloch + self.bloch_per_ev):
            return self
        fixed, slope = (tuple(-x for x in values) for values in (self.bloch, self.bloch_per_ev))
        return self.changed(bloch=fixed, bloch_per_ev=slope)

    def changed(self, **parts: Any) -> "Space":
        """The same unknowns with other `depths`, or on a `mesh` whose nodes have moved."""
        return replace(self, **parts, _numbering=self.numbering)

    def of_class(self, formulation: Formulation) -> "Space":
        """The same discretisation for another class of fields."""
        return replace(self, formulation=formulation, _numbering=None)

    def with_orders(self, orders: IntArray, **parts: Any) -> "Space":
        """With an order for each cell, perhaps of another `mesh` or other `depths`."""
        return replace(self, **parts, order=int(orders.max()), orders=orders, pml_orders=(), _numbering=None)

    def by_order(self, cells: IntArray) -> Iterator[tuple[int, IntArray]]:
        """The cells with a field, by order. Physical ones go by themselves: their arithmetic is real."""
        cells = cells[self.has_field[cells]]
        for part in np.split(cells, [np.searchsorted(cells, len(self.mesh.cells))]):
            for order in np.unique(self.cell_orders[part]).tolist():
                yield order, part[self.cell_orders[part] == order]

    @property
    def reference_rule(self) -> tuple[RealArray, RealArray]:
        return self.rule_of_order(self.order)

    def rule_of_order(self, order: int) -> tuple[RealArray, RealArray]:
        return reference_rule(self.mesh.dimension, order)

    def rule(self, cells: IntArray, order: int | None = None) -> CellRule:
        points, weights = self.rule_of_order(order or self.order)
        mesh = self.mesh if cells.max(initial=0) < len(self.mesh.cells) else self.whole
        x, jacobian = mesh.map_all(points, cells)
        weights = weights * self._volume_factor(cells, jacobian) * self.formulation.measure(x)
        return CellRule(x, jacobian, weights)

    def _volume_factor(self, cells: IntArray, jacobian: Any) -> Any:
        """|det J|, continued analytically into the PML."""
        det = determinant(jacobian)
        if not np.iscomplexobj(det):
            return det * np.sign(det.sum(axis=1, keepdims=True))
        first = determinant(self.mesh.map_all(quadrature(self.mesh.dimension, 1)[0], [0])[1])
        return det * (np.sign(first) * self.numbering.orientation[cells, None])

    @cached_property
    def permeability(self) -> RealArray:
        """μ of each cell, which is 1 but for the tiniest cells at a sharp edge.

        There the curl term outweighs the mass term by 1/(kh)², and its rounding errors would turn gradients
        into modes. A raised μ caps that ratio, and shifts a true mode by about the cap's inverse, 1e-8.
        """
        d, corners = self.mesh.dimension, self.mesh.vertices[self.mesh.cells]
        sides = corners[:, 1:] - corners[:, :1]
        lengths = np.sqrt((sides**2).sum(axis=2).mean(axis=1))
        sections = np.abs(determinant(sides)) / lengths ** (d - 2)
        # The PML is about a wavelength deep, and a closed cavity or a crystal's cell about as wide.
        has_no_pml = self.is_closed or (self.mesh.ties is not None and len(self.depths) == 0)
        domain = self.mesh.domain
        reach = np.abs(self.depths).max(initial=2 * domain.radius * has_no_pml)
        if domain.lattice or self.formulation.symmetry.ky:
            reach = min(reach, _MOST_REACH * max(domain.radius, domain.half_core.max()))
        floor = _FINEST * reach
        physical = (1 + (floor**2 / sections) ** _BLEND) ** (1 / _BLEND)
        return np.append(physical, np.ones(len(self.whole.cells) - len(physical)))

    def table(self, quantity: Quantity, points: RealArray) -> RealArray:
        """The reference functions of a quantity, shape (points, features, functions)."""
        features = self.element.features(points)
        return np.concatenate([features[name] for name in self.formulation.features(quantity)], axis=1)

    def in_cells(self, vectors: ComplexArray, cells: Any = slice(None)) -> ComplexArray:
        """The coefficients (cells, functions, ...) of vectors (size, ...)."""
        dofs = self.numbering.dofs[cells]
        values = vectors[dofs]
        values[dofs < 0] = 0
        return values

    def from_cells(self, values: ComplexArray) -> ComplexArray:
        """The inverse of `in_cells`."""
        dofs = self.numbering.dofs
        vectors = np.zeros((self.size, *values.shape[2:]), dtype=complex)
        vectors[dofs[dofs >= 0]] = values[dofs >= 0]
        return vectors

    def reference_values(
        self, quantity: Quantity, vectors: ComplexArray, cells: IntArray, order: int | None = None
    ) -> ComplexArray:
        """The features of vectors (size, k) at the points of `rule`: shape (cells, points, features, k)."""
        order = order or self.order
        table = table_of_order(self.formulation, quantity, order)
        dofs = self.numbering.dofs[cells][:, self.element.orders <= order].T
        local = np.ascontiguousarray(vectors[dofs], dtype=complex)
        local[dofs < 0] = 0
        # The table is real, so a real product with both parts takes half the work of a complex one.
        parts = local.reshape(len(local), -1).view(float)
        values = table.reshape(-1, len(local)) @ parts
        return values.view(complex).reshape(*table.shape[:2], len(cells), -1).transpose(2, 0, 1, 3)

    def values(
        self, quantity: Quantity, vectors: ComplexArray, cells: IntArray, rule: CellRule
    ) -> ComplexArray:
        """E or curl E of vectors (size, k) at the points of `rule`: shape (cells, points, 3, k)."""
        transform = self.formulation.transform(quantity, rule.x, rule.jacobian)
        return transformed(transform, self.reference_values(quantity, vectors, cells))

    def functions_at(self, quantity: Quantity, cells: IntArray, points: RealArray) -> RealArray:
        """E or curl E of each function of physical cells, at one reference point each: (n, 3, functions)."""
        transform = self.formulation.transform(quantity, *self.mesh.map_each(cells, points))
        return transform @ self.table(quantity, points)


def reference_rule(dimension: int, order: int) -> tuple[RealArray, RealArray]:
    return quadrature(dimension, 2 * order + _SPARE_DEGREES[dimension])


@lru_cache(maxsize=64)
def table_of_order(formulation: Formulation, quantity: Quantity, order: int) -> RealArray:
    """`Space.table` for the functions up to an order, at the points of that order's rule."""
    dimension = formulation.dimension
    points = reference_rule(dimension, order)[0]
    features = element(dimension, order, formulation.families).features(points)
    return np.concatenate([features[name] for name in formulation.features(quantity)], axis=1)


def transformed(transform: Any, features: ComplexArray) -> Any:
    """transform @ features. NumPy's own product is slow for many tiny matrices."""
    return sum(transform[..., i, None] * features[:, :, None, i] for i in range(features.shape[2]))


def batches(cells: IntArray, size: int) -> list[IntArray]:
    """`cells` in pieces of at most `size`, which keeps temporary arrays small."""
    return [cells[start : start + size] for start in range(0, len(cells), max(size, 1))]
