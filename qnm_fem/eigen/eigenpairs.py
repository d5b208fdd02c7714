"""Normalise the eigenpairs of one discretisation, and measure what tells a QNM from a numerical mode."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import basix
import numpy as np
from scipy.linalg import eigvalsh, sqrtm

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.simplex.reference_cell import barycentric, cell_type
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches, transformed
from qnm_fem.fem.wall_terms import wall_forms
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.modes.multiplets import multiplets

_DEGENERATE = 1e-7
"""Closer eigenvalues than the Krylov tolerance share their eigenvectors."""
_MIXED = 1e-4
"""A rough search may pair the two sides of such close eigenvalues wrongly. A choice."""
_STRETCH = 2e-5
"""Of the PML's depth, for a central difference whose own error is about 1e-10."""
_LEAST_RAISED = 1e-4
"""Cells whose μ is raised by less add under a thousandth to the shift of those in which it is doubled."""
_VALUES_PER_BATCH = 100_000
_DRIFT_PER_ERROR = 5.0
"""What the PML reflects goes as exp(2ikd), and so drifts 2kd ≈ 10 times as much as it shifts ω. This is half
of that, since the wave of a whispering gallery crosses the PML aslant: two beads in water gave under 9."""
MESH_ROUGHNESS = 0.25
"""A choice between the roughness of a resolved field, a few percent, and that of noise."""

Sides = tuple[ComplexArray, ComplexArray | None]
"""The eigenvectors, and the left ones if they differ."""


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Each array has an entry, or a column, for each pair."""

    space: Space
    energies: ComplexArray
    vectors: ComplexArray
    residuals: RealArray
    drift: RealArray
    """|d ln ω / d ln depth| as the PML deepens: near 1 for a PML mode, and the PML's error for a QNM."""
    shape_shifts: ComplexArray
    """The error of ω over |ω| from surfaces being polynomials, which a higher order does not lessen."""
    roughness: RealArray
    """The share of ∫|E|² that lies in the cells' highest polynomials."""
    blends: RealArray
    """The least roughness of any sum with the rough modes near by, among which a QNM may be split."""
    longitudinal: BoolArray
    """Whether ω is a zero of a permittivity, where any gradient in that material is a mode."""
    left: ComplexArray | None = None
    """The left eigenvectors v, where T has two sides. The norm is then vᵀT′u."""
    mu_shifts: ComplexArray = field(kw_only=True)
    """How ω over |ω| would move if the tiniest cells had their true μ. See `Space.permeability`."""
    pml_reach: RealArray = field(kw_only=True)
    """In a lattice or with ky, the mean depth of |E|² in the PML, over its whole depth. Else zero."""
    pml_phases: RealArray = field(kw_only=True)
    """That whole depth times |ω|/c."""

    @property
    def shape_errors(self) -> RealArray:
        return np.abs(self.shape_shifts)

    @property
    def pml_errors(self) -> RealArray:
        return self.drift / _DRIFT_PER_ERROR

    @property
    def unseen_errors(self) -> RealArray:
        """The errors of the cells' shape, the PML's depth and a raised μ, which no higher order shows."""
        return self.shape_errors + self.pml_errors + np.abs(self.mu_shifts)

    @property
    def unseen_losses(self) -> RealArray:
        """The same for Im ω over |ω|."""
        return np.abs(self.shape_shifts.imag) + self.pml_errors + np.abs(self.mu_shifts.imag)

    @classmethod
    def of(
        cls,
        operator: Operator,
        energies: ComplexArray,
        vectors: ComplexArray,
        left: ComplexArray | None = None,
    ) -> "Eigenpairs":
        if left is None and not operator.is_symmetric:
            raise InputError("This method takes no Bloch vector or gyrotropic medium. Use a sweep.")
        order = np.argsort(energies.real)
        energies, vectors = energies[order], np.ascontiguousarray(vectors[:, order])
        products = np.array([term @ vectors for term in operator.terms])
        if left is not None:
            left = _dual(operator, energies, left[:, order], vectors, products)
        forms = np.einsum("ni,tnj->ijt", vectors if left is None else left, products, optimize=True)
        residuals = np.empty(len(energies))
        for i, energy in enumerate(energies):
            # A Newton step on vᵀT(ω)u squares the eigensolver's error. `_dual` has made vᵀT′u = −ω/c².
            slope = forms[i, i] @ operator.slopes(energy)
            slope = slope if left is None else -energy * operator.wavenumber_per_ev**2
            step = (forms[i, i] @ operator.factors(energy)) / slope
            energies[i] -= step if abs(step) < 1e-6 * abs(energy) else 0
            residuals[i] = operator.residual(energies[i], products[:, :, i])
        for group in multiplets(energies, _DEGENERATE / 2) if left is None else ():
            gram = forms[np.ix_(group, group)] @ operator.norm_factors(energies[group].mean())
            vectors[:, group] = vectors[:, group] @ np.linalg.inv(sqrtm(gram).astype(complex))
        longitudinal, sides = operator.is_longitudinal(energies), (vectors, left)
        measures = _drift(operator, energies, sides), _shape_errors(operator, energies, sides)
        roughness = _roughness(operator, energies, vectors)
        depth = np.abs(operator.space.depths).max(initial=0)
        return cls(
            *(operator.space, energies, vectors, residuals, *measures, *roughness, longitudinal, left),
            mu_shifts=_mu_shifts(operator, energies, sides),
            pml_reach=_pml_reach(operator, vectors),
            pml_phases=depth * np.abs(energies) * operator.wavenumber_per_ev,
        )


def _dual(
    operator: Operator,
    energies: ComplexArray,
    left: ComplexArray,
    vectors: ComplexArray,
    products: ComplexArray,
) -> ComplexArray:
    """The left vectors, each with the norm 1 with its own mode and 0 with those close by.

    At a fixed angle, the walls of `vectors` get the phases of their own energies, and `products` follow.
    """
    if any(operator.space.bloch_per_ev):
        for i, energy in enumerate(energies):
            if condition := operator.space.condition(energy):
                vectors[:, i], left[:, i] = (
                    condition.spread(vectors[:, i]),
                    condition.reversed().spread(left[:, i]),
                )
        products[:] = [term @ vectors for term in operator.terms]
    for group in multiplets(energies, _MIXED):
        if operator.is_longitudinal(own := energies[group]).all():
            continue  # Such a field is no mode, and has no norm.
        forms = np.einsum("ni,tnj->ijt", left[:, group], products[:, :, group])
        slopes = (forms * operator.coefficients.differences(own[:, None], own)).sum(axis=-1)
        slopes += operator.wall_slopes(own.mean(), left[:, group], vectors[:, group])
        norms = -slopes / (own * operator.wavenumber_per_ev**2)
        left[:, group] = left[:, group] @ np.linalg.pinv(norms).T
    # Only the product of the two sides is fixed. Like sizes keep their sums accurate.
    scales = np.sqrt(np.linalg.norm(left, axis=0) / np.linalg.norm(vectors, axis=0))
    vectors *= scales
    products *= scales
    left /= scales
    return np.ascontiguousarray(left)


def _own_batches(operator: Operator, cells: IntArray, columns: int) -> Iterator[tuple[int, IntArray]]:
    """This rank's share of the cells, in batches of one order."""
    space, ranks = operator.space, operator.ranks
    for order, alike in space.by_order(cells[ranks.rank :: ranks.size]) if columns else ():
        values = len(space.rule_of_order(order)[1]) * (columns + 3)
        for batch in batches(alike, _VALUES_PER_BATCH // values + 8):
            yield order, batch


def _drift(operator: Operator, energies: ComplexArray, sides: Sides) -> RealArray:
    space = operator.space
    ends = [space.changed(depths=space.depths * (1 + x)) for x in (_STRETCH / 2, -_STRETCH / 2)]
    cells = np.arange(len(space.mesh.cells), len(space.whole.cells))
    return np.abs(_shifts(operator, energies, sides, ends, cells)) / _STRETCH


def _shape_errors(operator: Operator, energies: ComplexArray, sides: Sides) -> ComplexArray:
    """One degree less makes a surface's error 4 to 8 times as large."""
    mesh = operator.space.mesh
    blunt = mesh.blunted()
    curved = np.flatnonzero(np.abs(blunt.nodes - mesh.nodes).max(axis=(1, 2)) > 1e-13 * mesh.domain.radius)
    return (
        _shifts(operator, energies, sides, [operator.space.changed(mesh=blunt), operator.space], curved) / 2
    )


def _shifts(
    operator: Operator, energies: ComplexArray, sides: Sides, ends: list[Space], cells: IntArray
) -> ComplexArray:
    """δω/|ω| between spaces that differ a little in `cells`."""
    space, (vectors, left) = operator.space, sides
    squares = (energies * operator.wavenumber_per_ev) ** 2
    eps = np.array([material.tensor(energies) for material in operator.materials])
    inverse_mu = np.array([material.mu_law.inverse.tensor(energies) for material in operator.materials])
    tensors = {
        "curl": space.formulation.in_components("curl", inverse_mu) / squares[:, None, None],
        "field": -space.formulation.in_components("field", eps),
    }
    isotropic = all(material.is_isotropic for material in operator.materials)
    change = np.zeros(len(energies), dtype=complex)
    quantity: Quantity
    for order, batch in _own_batches(operator, cells, len(energies)):
        regions, rules = space.whole.regions[batch], [end.rule(batch, order) for end in ends]
        for quantity in ("curl", "field"):
            features = [space.reference_values(quantity, x, batch, order) for x in sides if x is not None]
            for sign, rule in zip((1, -1), rules, strict=True):
                transform = space.formulation.transform(quantity, rule.x, rule.jacobian)
                weights = rule.weights / (space.permeability[batch, None] if quantity == "curl" else 1)
                values, tensor = [transformed(transform, x) for x in features], tensors[quantity][regions]
                if isotropic:
                    integrals = weights[:, None] @ (values[-1] * values[0]).reshape(*weights.shape, -1)
                    change += sign * (tensor[..., 0, 0] * integrals.reshape(len(batch), 3, -1).sum(1)).sum(0)
                else:
                    integrals = np.einsum("cpxk,cpyk->ckxy", weights[..., None, None] * values[-1], values[0])
                    change += sign * np.einsum("ckxy,ckxy->k", tensor, integrals)
    own = cells[operator.ranks.rank :: operator.ranks.size]
    # The walls' matrices are symmetric, so vᵀAu is a difference of two squares.
    parts = [(1.0, vectors)] if left is None else [(0.25, left + vectors), (-0.25, left - vectors)]
    for factor, x in parts:
        change += factor * (wall_forms(ends[0], energies, x, own) - wall_forms(ends[1], energies, x, own))
    return operator.ranks.total(change) * energies / np.abs(energies)


def _mu_shifts(operator: Operator, energies: ComplexArray, sides: Sides) -> ComplexArray:
    """To first order at a fixed H, which is continuous along the edge that the tiny cells line."""
    space, change = operator.space, np.zeros(len(energies), dtype=complex)
    if not len(raised := np.flatnonzero(space.permeability > 1 + _LEAST_RAISED)):
        return change
    inverse_mu = np.array([material.mu_law.inverse.tensor(energies) for material in operator.materials])
    inverse_mu = space.formulation.in_components("curl", inverse_mu)
    for order, cells in _own_batches(operator, raised, len(energies)):
        rule, mu = space.rule(cells, order), space.permeability[cells, None]
        transform = space.formulation.transform("curl", rule.x, rule.jacobian)
        features = [space.reference_values("curl", x, cells, order) for x in sides if x is not None]
        curls, weights = [transformed(transform, x) for x in features], rule.weights * (mu - 1) / mu**2
        integrals = np.einsum("cpxk,cpyk->ckxy", weights[..., None, None] * curls[-1], curls[0])
        change += np.einsum("ckxy,ckxy->k", inverse_mu[space.whole.regions[cells]], integrals)
    return operator.ranks.total(change) / (energies * np.abs(energies) * operator.wavenumber_per_ev**2)


def _pml_reach(operator: Operator, vectors: ComplexArray) -> RealArray:
    space, sums = operator.space, np.zeros((2, vectors.shape[1]))
    if not len(space.depths) or not (space.mesh.domain.lattice or space.formulation.symmetry.ky):
        return sums[0]
    inner, whole = len(space.mesh.vertices), space.whole
    layers = np.abs(space.depths / space.depths[-1])
    depths = np.append(np.zeros(inner), np.repeat(layers, (len(whole.vertices) - inner) // len(layers)))
    for order, cells in _own_batches(operator, np.arange(len(whole.cells)), vectors.shape[1]):
        rule = space.rule(cells, order)
        transform = space.formulation.transform("field", rule.x, rule.jacobian)
        values = transformed(transform, space.reference_values("field", vectors, cells, order))
        squares = np.abs(rule.weights)[..., None] * (np.abs(values) ** 2).sum(axis=2)
        at = depths[whole.cells[cells]] @ barycentric(space.rule_of_order(order)[0]).T
        sums += np.tensordot(at, squares, 2), squares.sum(axis=(0, 1))
    moment, total = operator.ranks.total(sums)
    return moment / total


def _roughness(
    operator: Operator, energies: ComplexArray, vectors: ComplexArray
) -> tuple[RealArray, RealArray]:
    space, count = operator.space, vectors.shape[1]
    grams = np.zeros((2, count, count), dtype=complex)
    for order, cells in _own_batches(operator, np.arange(len(space.mesh.cells)), count):
        points, weights = space.rule_of_order(order)
        legendre, cell = basix.PolynomialType.legendre, cell_type(points.shape[1])
        smooth = np.asarray(basix.tabulate_polynomials(legendre, cell, max(order - 2, 1), points))
        remainder = np.eye(len(weights)) - smooth.T @ (smooth * weights)
        rule = space.rule(cells, order)
        transform = space.formulation.transform("field", rule.x, rule.jacobian)
        values = transformed(transform, space.reference_values("field", vectors, cells, order))
        values = np.ascontiguousarray(values).view(float).reshape(len(cells), len(weights), -1)
        for gram, part in zip(grams, (remainder @ values, values), strict=True):
            columns = (part * np.sqrt(np.abs(rule.weights))[..., None]).view(complex).reshape(-1, count)
            gram += columns.conj().T @ columns
    rough, whole = operator.ranks.total(grams)
    own = rough.diagonal().real / whole.diagonal().real
    blends = own.copy()
    for i in np.flatnonzero(own > MESH_ROUGHNESS):
        near = np.ix_(*[(own > MESH_ROUGHNESS) & (np.abs(energies / energies[i] - 1) < 0.03)] * 2)
        blends[i] = eigvalsh(rough[near], whole[near] + 1e-9 * np.diag(whole[near].diagonal()))[0]
    return own, blends
