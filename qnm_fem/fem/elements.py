"""Nédélec and Lagrange elements of any order, tabulated by Basix and numbered by scikit-fem."""

import math
from functools import cache
from typing import Any

import basix
import numpy as np
from skfem.element import Element
from skfem.refdom import RefTet, RefTri

from geometry.arrays import RealArray
from geometry.simplex.reference_cell import cell_type


@cache
def _nedelec(dimension: int, order: int) -> Any:
    family, variant = basix.ElementFamily.N1E, basix.LagrangeVariant.legendre
    return basix.create_element(family, cell_type(dimension), order, variant)


@cache
def _lagrange(dimension: int, order: int) -> Any:
    """Known by its values at the vertices and its Legendre moments, since nodal ones have no hierarchy."""
    cell = cell_type(dimension)
    corners, legendre = np.asarray(basix.geometry(cell)), basix.PolynomialType.legendre
    points: list[list[Any]] = [[corner[None] for corner in corners], [], [], []]
    moments: list[list[Any]] = [[np.ones((1, 1, 1, 1)) for _ in corners], [], [], []]
    for rank, entities in enumerate(basix.topology(cell)[1:], start=1):
        local, weights, degree = np.empty((0, rank)), np.empty((0, 0)), order - rank - 1
        if degree >= 0:
            own = basix.CellType.interval if rank == 1 else cell_type(rank)
            local, rule = map(np.asarray, basix.make_quadrature(own, order + degree))
            weights = np.asarray(basix.tabulate_polynomials(legendre, own, degree, local)) * rule
        for first, *others in entities:
            points[rank].append(corners[first] + local @ (corners[others] - corners[first]))
            moments[rank].append(np.ascontiguousarray(weights[:, None, :, None]))
    span = np.eye(math.comb(order + dimension, dimension))
    kind = basix.MapType.identity, basix.SobolevSpace.H1, False, order, order, basix.PolysetType.standard
    return basix.create_custom_element(cell, (), span, points, moments, 0, *kind)


_FAMILIES = {"nedelec": _nedelec, "lagrange": _lagrange}


class BasixElement(Element):
    """One or two families on the same cell. Cells with sorted vertices need no orientation fix-up.

    The basis is hierarchical: each order adds to the functions of the one below those of
    Basix's that answer its highest moments. A cell then lowers its order by leaving functions out.
    """

    def __init__(self, dimension: int, order: int, families: tuple[str, ...]) -> None:
        self.refdom, self.maxdeg = (RefTri, RefTet)[dimension - 2], order
        self.parts = {
            (name, k): _FAMILIES[name](dimension, k) for k in range(1, order + 1) for name in families
        }
        # The cell's vertices, edges, facets and interior, in scikit-fem's order.
        edges = self.refdom.edges if dimension == 3 else []
        self.entities = [[v] for v in range(dimension + 1)] + edges + self.refdom.facets
        self.entities.append(list(range(dimension + 1)))
        topology = basix.topology(cell_type(dimension))
        self.slots = {key: np.full(part.dim, -1) for key, part in self.parts.items()}
        counts: list[int] = []
        orders: list[int] = []
        for entity in self.entities:
            number, taken = topology[len(entity) - 1].index(sorted(entity)), dict.fromkeys(families, 0)
            for (name, k), part in self.parts.items():
                own = part.entity_dofs[len(entity) - 1][number][taken[name] :]
                self.slots[name, k][own] = len(orders) + np.arange(len(own))
                taken[name] += len(own)
                orders += [k] * len(own)
            counts.append(sum(taken.values()))
        self.size, self.orders = len(orders), np.array(orders)
        self.counts = np.array(counts)
        self.nodal_dofs, self.facet_dofs, self.interior_dofs = counts[0], counts[-2], counts[-1]
        self.edge_dofs = counts[dimension + 1] if edges else 0
        self.dofnames = ["u"] * (self.nodal_dofs + self.edge_dofs + self.facet_dofs + self.interior_dofs)

    def features(self, points: RealArray) -> dict[str, RealArray]:
        """The reference functions "e", "curl e", "u" and "grad u", each (points, components, functions)."""
        points = np.ascontiguousarray(points, dtype=float)
        families: dict[str, RealArray] = {}
        for (name, k), part in self.parts.items():
            own, slots = np.asarray(part.tabulate(1, points)).transpose(0, 3, 1, 2), self.slots[name, k]
            if name not in families:
                families[name] = np.zeros((*own.shape[:3], self.size))
            families[name][..., slots[slots >= 0]] = own[..., slots >= 0]
        tables: dict[str, Any] = {}
        for name, table in families.items():
            value, slope = table[0], table[1:]
            if name == "lagrange":
                tables |= {"u": value, "grad u": slope[:, 0]}
            else:
                planes = [(0, 1)] if len(value) == 2 else [(1, 2), (2, 0), (0, 1)]
                tables |= {"e": value, "curl e": np.array([slope[i, j] - slope[j, i] for i, j in planes])}
        return {name: table.transpose(1, 0, 2) for name, table in tables.items()}


@cache
def element(dimension: int, order: int, families: tuple[str, ...]) -> BasixElement:
    return BasixElement(dimension, order, families)
