"""Normalise the eigenpairs of one discretisation, and measure what tells a QNM from a numerical mode."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
from scipy.linalg import eigvalsh, sqrtm

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from geometry.simplex.reference_cell import cell_type
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.space import Space, batches, transformed
from qnm_fem.fem.wall_terms import wall_forms
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.modes.multiplets import multiplets

_DEGENERATE = 1e-7
"""Closer eigenvalues than the Krylov tolerance share their eigenvectors."""
_STRETCH = 2e-5
"""Of the PML's depth, for a central difference whose own error is about 1e-10."""
_VALUES_PER_BATCH = 100_000
_DRIFT_PER_ERROR = 10.0
"""What the PML reflects goes as exp(2ikd), and so drifts 2kd ≈ 10 times as much as it shifts ω."""
MESH_ROUGHNESS = 0.25
"""A choice between the roughness of a resolved field, a few percent, and that of noise."""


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

    @property
    def shape_errors(self) -> RealArray:
        return np.abs(self.shape_shifts)

    @property
    def pml_errors(self) -> RealArray:
        return self.drift / _DRIFT_PER_ERROR

    @property
    def unseen_errors(self) -> RealArray:
        """The errors of the cells' shape and the PML's depth, which a higher order does not show."""
        return self.shape_errors + self.pml_errors

    @property
    def unseen_losses(self) -> RealArray:
        """The same for Im ω over |ω|."""
        return np.abs(self.shape_shifts.imag) + self.pml_errors

    @classmethod
    def of(cls, operator: Operator, energies: ComplexArray, vectors: ComplexArray) -> "Eigenpairs":
        order = np.argsort(energies.real)
        energies, vectors = energies[order], np.ascontiguousarray(vectors[:, order])
        products = np.array([term @ vectors for term in operator.terms])
        forms = np.einsum("ni,tnj->ijt", vectors, products, optimize=True)
        residuals = np.empty(len(energies))
        for i, energy in enumerate(energies):
            # T is symmetric, so a Newton step on uᵀT(ω)u squares the eigensolver's error.
            step = (forms[i, i] @ operator.factors(energy)) / (forms[i, i] @ operator.slopes(energy))
            energies[i] -= step if abs(step) < 1e-6 * abs(energy) else 0
            terms = operator.factors(energies[i])[:, None] * products[:, :, i]
            residuals[i] = np.linalg.norm(terms.sum(axis=0)) / np.linalg.norm(terms, axis=1).sum()
        for group in multiplets(energies, _DEGENERATE / 2):
            gram = forms[np.ix_(group, group)] @ operator.norm_factors(energies[group].mean())
            vectors[:, group] = vectors[:, group] @ np.linalg.inv(sqrtm(gram).astype(complex))
        longitudinal = operator.is_longitudinal(energies)
        measures = _drift(operator, energies, vectors), _shape_errors(operator, energies, vectors)
        roughness = _roughness(operator, energies, vectors)
        return cls(operator.space, energies, vectors, residuals, *measures, *roughness, longitudinal)


def _own_batches(operator: Operator, cells: IntArray, columns: int) -> Iterator[tuple[int, IntArray]]:
    """This rank's share of the cells, in batches of one order."""
    space, ranks = operator.space, operator.ranks
    for order, alike in space.by_order(cells[ranks.rank :: ranks.size]) if columns else ():
        values = len(space.rule_of_order(order)[1]) * (columns + 3)
        for batch in batches(alike, _VALUES_PER_BATCH // values + 8):
            yield order, batch


def _drift(operator: Operator, energies: ComplexArray, vectors: ComplexArray) -> RealArray:
    space = operator.space
    ends = [space.changed(depths=space.depths * (1 + x)) for x in (_STRETCH / 2, -_STRETCH / 2)]
    cells = np.arange(len(space.mesh.cells), len(space.whole.cells))
    return np.abs(_shifts(operator, energies, vectors, ends, cells)) / _STRETCH


def _shape_errors(operator: Operator, energies: ComplexArray, vectors: ComplexArray) -> ComplexArray:
    """One degree less makes a surface's error 4 to 8 times as large."""
    mesh = operator.space.mesh
    blunt = mesh.blunted()
    curved = np.flatnonzero(np.abs(blunt.nodes - mesh.nodes).max(axis=(1, 2)) > 1e-13 * mesh.domain.radius)
    return (
        _shifts(operator, energies, vectors, [operator.space.changed(mesh=blunt), operator.space], curved) / 2
    )


def _shifts(
    operator: Operator, energies: ComplexArray, vectors: ComplexArray, ends: list[Space], cells: IntArray
) -> ComplexArray:
    """δω/|ω| between spaces that differ a little in `cells`."""
    space = operator.space
    squares = (energies * operator.wavenumber_per_ev) ** 2
    eps = np.array([material.tensor(energies) for material in operator.materials])
    inverse_mu = np.array([material.mu_law.inverse.tensor(energies) for material in operator.materials])
    tensors = {"curl": inverse_mu / squares[:, None, None], "field": -eps}
    isotropic = all(material.is_isotropic for material in operator.materials)
    change = np.zeros(len(energies), dtype=complex)
    quantity: Quantity
    for order, batch in _own_batches(operator, cells, len(energies)):
        regions, rules = space.whole.regions[batch], [end.rule(batch, order) for end in ends]
        for quantity in ("curl", "field"):
            features = space.reference_values(quantity, vectors, batch, order)
            for sign, rule in zip((1, -1), rules, strict=True):
                transform = space.formulation.transform(quantity, rule.x, rule.jacobian)
                weights = rule.weights / (space.permeability[batch, None] if quantity == "curl" else 1)
                values, tensor = transformed(transform, features), tensors[quantity][regions]
                if isotropic:
                    integrals = (weights[:, None] @ (values**2).reshape(*weights.shape, -1))[:, 0]
                    change += sign * (tensor[:, None, :, 0, 0] * integrals.reshape(len(batch), 3, -1)).sum(
                        axis=(0, 1)
                    )
                else:
                    weighted = weights[..., None, None] * values
                    change += sign * np.einsum(
                        "ckxy,ckxy->k", tensor, np.einsum("cpxk,cpyk->ckxy", weighted, values)
                    )
    own = cells[operator.ranks.rank :: operator.ranks.size]
    change += wall_forms(ends[0], energies, vectors, own) - wall_forms(ends[1], energies, vectors, own)
    return operator.ranks.total(change) * energies / np.abs(energies)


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
