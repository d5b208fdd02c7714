"""A scikit-fem basis on our curved cells and complex PML, and the assembly of the weak forms on it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy import sparse
from skfem.mapping import Mapping

from geometry.arrays import IntArray, RealArray
from geometry.mesh.mesh import Mesh
from qnm_fem.fem import weak_forms
from qnm_fem.fem.assembly import Entries, Integrand
from qnm_fem.fem.numbering import Pattern, topology_of
from qnm_fem.fem.space import Space

_POINTS_PER_BATCH = 8000
"""A choice: enough to hide the cost of a call to a form, while its arrays stay in the processor's cache."""


class CurvedMapping(Mapping):
    """The map from the reference cell to some cells, at the points of one rule. It is complex in the PML."""

    def __init__(self, mesh: Mesh, topology: Any, cells: IntArray, points: RealArray) -> None:
        self.mesh = topology
        x, jacobian = mesh.map_all(points, cells)
        # scikit-fem puts components first, then cells and points.
        self._x = np.ascontiguousarray(x.transpose(2, 0, 1))
        self._jacobian = np.ascontiguousarray(jacobian.transpose(2, 3, 0, 1))
        self._inverse = np.ascontiguousarray(np.linalg.inv(jacobian).transpose(2, 3, 0, 1))
        self._determinant = np.linalg.det(jacobian)

    def F(self, points: Any, tind: Any = None) -> Any:
        return self._x

    def DF(self, points: Any, tind: Any = None) -> Any:
        return self._jacobian

    def invDF(self, points: Any, tind: Any = None) -> Any:
        return self._inverse

    def detDF(self, points: Any, tind: Any = None) -> Any:
        return self._determinant


class _Tabulated:
    """Reference functions and their derivatives from tables (points, components, functions)."""

    def __init__(self, values: RealArray, derivatives: RealArray) -> None:
        self.tables = [table[:, 0].T if table.shape[1] == 1 else table.T for table in (values, derivatives)]

    def lbasis(self, points: Any, i: int) -> tuple[Any, Any]:
        return self.tables[0][i], self.tables[1][i]


class _Lagrange(_Tabulated, skfem.ElementH1):
    pass


class _Nedelec(_Tabulated, skfem.ElementHcurl):
    def orient(self, mapping: Any, i: int, tind: Any = None) -> Any:
        """Cells have sorted vertices, so neighbours agree on every sign."""
        return np.ones(len(tind))


class FieldElement(skfem.Element):
    """Each function is a model's E with its curl. scikit-fem carries e and u from the reference cell."""

    def __init__(self, space: Space, functions: IntArray, points: RealArray) -> None:
        self.refdom, self.formulation = space.element.refdom, space.formulation
        d = space.mesh.dimension
        components = {"e": d, "curl e": 3 if d == 3 else 1, "u": 1, "grad u": d}
        # A family that the class does not use is zero.
        tables = {name: np.zeros((len(points), n, len(functions))) for name, n in components.items()}
        tables |= {name: table[..., functions] for name, table in space.element.features(points).items()}
        self.parts = _Nedelec(tables["e"], tables["curl e"]), _Lagrange(tables["u"], tables["grad u"])

    def gbasis(self, mapping: Any, points: Any, i: int, tind: Any = None) -> tuple[skfem.DiscreteField]:
        (e,), (u,) = (part.gbasis(mapping, points, i, tind) for part in self.parts)
        forms = weak_forms.FORMS[type(self.formulation)]
        field = forms.field(self.formulation, e, u, mapping.F(points, tind))
        return (skfem.DiscreteField(np.ascontiguousarray(field), curl=np.ascontiguousarray(field.curl)),)


class _Unknowns(NamedTuple):
    """What a basis reads of scikit-fem's `Dofs`."""

    element_dofs: IntArray
    N: int


class FormAssembler:
    """The weak forms on the cells of one order, assembled by scikit-fem."""

    def __init__(self, space: Space, pattern: Pattern, order: int) -> None:
        self.space, self.pattern, self.topology = space, pattern, topology_of(space.whole)
        self.points, self.weights = space.rule_of_order(order)
        self.batch_size = max(_POINTS_PER_BATCH // len(self.weights), 1)
        functions = np.flatnonzero(space.element.orders <= order)
        self.element = FieldElement(space, functions, self.points)
        # Functions on a wall, or above a neighbour's order, go to one spare unknown, which is dropped.
        dofs = space.numbering.dofs[:, functions].T
        self.unknowns = _Unknowns(np.where(dofs < 0, space.size, dofs), space.size + 1)

    def basis(self, cells: IntArray) -> skfem.CellBasis:
        """Its dx is the model's dV."""
        space, formulation = self.space, self.space.formulation
        # Physical cells keep to real arithmetic.
        mesh = space.mesh if cells.max() < len(space.mesh.cells) else space.whole
        mapping, points = CurvedMapping(mesh, self.topology, cells, self.points), self.points.T
        basis = skfem.CellBasis(
            self.topology,
            self.element,
            mapping,
            elements=cells,
            quadrature=(points, self.weights),
            dofs=self.unknowns,
            disable_doflocs=True,
        )
        # scikit-fem takes |det J|, which would lose the phase of the PML's stretch.
        determinant = mapping.detDF(points) * space.whole.orientation[cells, None]
        volume = weak_forms.FORMS[type(formulation)].volume(formulation, mapping.F(points))
        basis.dx = self.weights * determinant * volume
        return basis

    def __call__(self, cells: IntArray, integrands: Sequence[Integrand]) -> list[Entries]:
        basis, mu = self.basis(cells), self.space.permeability[cells, None]
        matrices = []
        for quantity, tensor in integrands:
            if tensor is None:
                form = weak_forms.stiffness if quantity == "curl" else weak_forms.mass
                matrices.append(form.assemble(basis, mu=mu))
            else:
                form = weak_forms.anisotropic_stiffness if quantity == "curl" else weak_forms.anisotropic_mass
                matrices.append(form.assemble(basis, mu=mu, tensor=tensor[..., None, None]))
        return [self._own_entries(x, each.is_symmetric) for x, each in zip(matrices, integrands, strict=True)]

    def _own_entries(self, matrix: Any, is_symmetric: bool) -> Entries:
        places, upper = self._own_triangle(matrix)
        if is_symmetric:
            return Entries(places, upper)
        more, lower = self._own_triangle(matrix.T)
        return Entries(np.r_[places, more], np.r_[upper, lower] / 2, np.r_[upper, -lower] / 2)

    def _own_triangle(self, matrix: Any) -> tuple[IntArray, Any]:
        """The places and the values in this rank's rows of the upper triangle."""
        upper, rows = sparse.triu(matrix, format="coo"), self.pattern.rows
        own = (upper.row >= rows.start) & (upper.row < rows.stop) & (upper.col < self.space.size)
        return self.pattern.find(upper.row[own], upper.col[own]), upper.data[own]
