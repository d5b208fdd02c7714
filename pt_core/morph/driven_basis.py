"""The response of one symmetry class on one level, anywhere in a family's box.

The driven solver runs on the moved mesh at a few places. One basis is made of its solutions, and the small
system on that basis is interpolated. The basis is smooth in the shape because the mesh moves, and the
system has no resonances in the shape, although its solutions have.
"""

import logging
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from pt_core.morph.interpolation import Interpolant
from pt_core.morph.operator_change import moved
from pt_core.morph.shape_family import Family
from qnm_fem.diffraction.tied_projection import TiedProjection
from qnm_fem.driven.direct import Solution
from qnm_fem.driven.reduced_basis import Projection, solve_reduced
from qnm_fem.driven.small_system import SmallSystem
from qnm_fem.driven.source import Drive, Source
from qnm_fem.fem.space import Space
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.modes.mode import quality
from qnm_fem.parallel.threads import one_blas_thread, one_numpy_thread
from qnm_fem.solvers.backend import Backend

log = logging.getLogger("qnm_fem")
# All are choices. They set the cost, since solves at places that the basis has not seen check the outcome.
_FIRST_CUT = 0.5
"""Over the tolerance: a part of the solutions that is smaller is at first left out of the basis."""
_TIGHTENING = 4
"""Of that cut, whenever the basis misses a solution. Near a sharp line, small parts of it count."""
_KEPT = 1e-3
"""Over the first cut: what is stored of the solutions, for tighter cuts."""
_CALM, _TERM_SIZE, _WORST = 0.1, 0.2, 0.4
"""Over the allowed error: the most for the basis at a new place, the last term, and the finished model."""
_CALM_STOPS = 2
"""So many in a row end the training."""
_CANDIDATES = 3
"""The next stop is drawn from so many of the loneliest places, so that two levels stop at different ones."""
_HIGHEST_Q = 1e4
"""Sharper lines ask no more of the interpolation. Two levels' difference shows one that matters."""
_RESIDUAL = 1e-3
"""Over the tolerance, for the solutions of the small system."""


class Setting(NamedTuple):
    """What all levels of all classes share."""

    family: Family
    source_at: Callable[[RealArray], Source]
    asked: int
    """Only so many of the source's energies are measured."""
    tolerance: float
    places: RealArray
    """Where the model is tested. The origin and the extremes of the box come first."""

    def nearest(self, s: RealArray) -> int:
        return int(self.distances(s).argmin())

    def distances(self, s: RealArray) -> RealArray:
        return np.linalg.norm((self.places - s) / (self.family.high - self.family.low), axis=1)


class _OtherLayout(Exception):
    """The small system has other terms here, as where a material begins to absorb."""


class Response:
    def __init__(
        self,
        setting: Setting,
        space: Space,
        move: Callable[[RealArray], RealArray],
        backend: Backend,
        allowed: Callable[[int, RealArray], RealArray],
    ) -> None:
        """`allowed` gives the errors that this class's values may have, near one of the setting's places."""
        self.setting, self.space, self.move, self.backend, self.allowed = (
            setting,
            space,
            move,
            backend,
            allowed,
        )
        self.projection = TiedProjection if setting.family.base.lattice else Projection
        self.factorizations = 0
        self.misses: dict[int, RealArray] = {}
        """What the interpolated model was seen to miss, at some of the places."""
        self._solved: dict[bytes, tuple[RealArray, RealArray]] = {}
        self._system: Callable[[RealArray], SmallSystem] | None = None

    @property
    def is_interpolated(self) -> bool:
        return self._system is not None

    def problem(self, s: RealArray) -> tuple[Operator, Drive]:
        source = self.setting.source_at(s)
        space, resonator = moved(self.space, self.move(s)) if s.any() else self.space, source.resonator
        operator = Operator(space, resonator.materials, resonator.wavenumber_per_ev, self.backend.ranks)
        return operator, source.drive(space, self.space.mesh)

    def solve(self, s: RealArray, operator: Operator, drive: Drive) -> Solution:
        """With factorisations of its own."""
        asked, near = self.setting.asked, self.setting.nearest(s)

        def allowed(values: RealArray) -> RealArray:
            errors = np.full(values.shape, np.inf)
            errors[:, :asked] = self.allowed(near, values[:, :asked])
            return errors

        try:
            energies = self.setting.source_at(s).energies
            solution = solve_reduced(operator, self.backend, drive, energies, allowed, self.projection)
        finally:
            self.backend.close()
        self.factorizations += solution.factorizations
        self._solved[s.tobytes()] = solution.values[:, :asked], solution.errors[:, :asked]
        return solution

    def at(self, s: RealArray) -> tuple[RealArray, RealArray]:
        """The observables, and what is known at this very place of their errors in this space."""
        if self._system is not None:
            with one_numpy_thread():
                values = self._values(self._system(s))
            return values, np.zeros_like(values)
        if s.tobytes() not in self._solved:
            with one_blas_thread():
                self.solve(s, *self.problem(s))
        return self._solved[s.tobytes()]

    def _values(self, system: SmallSystem) -> RealArray:
        return system.values(_RESIDUAL * self.setting.tolerance)

    def _projected(self, operator: Operator, drive: Drive, vectors: RealArray) -> SmallSystem:
        energies = self.setting.source_at(self.setting.places[0]).energies
        return self.projection(operator, drive, energies).on(vectors, np.arange(self.setting.asked))

    def _excess(self, place: int, exact: RealArray, values: RealArray) -> float:
        return float((np.abs(values - exact) / self.allowed(place, exact)).max())

    def interpolate(self) -> None:
        """Where this fails, each shape is solved on the moved mesh."""
        basis = _Snapshots(self.space, _FIRST_CUT * self.setting.tolerance)
        try:
            system = self._interpolated(basis) if self._train(basis) else None
        except _OtherLayout:
            system = None
        for place in self.misses if system else ():
            exact, errors = self._solved[(s := self.setting.places[place]).tobytes()]
            values = self._values(system(s))  # type: ignore[misc]
            self.misses[place] = np.maximum(self.misses[place], np.abs(values - exact)) + errors
            if self._excess(place, exact, values) > _WORST:
                return
        self._system = system

    def _stops(self) -> Iterator[int]:
        setting, random = self.setting, np.random.default_rng(self.space.size)
        loneliness = np.full(len(setting.places), np.inf)
        for number in range(len(setting.places)):
            if number > len(setting.family.extremes()):
                number = random.choice(
                    np.argsort(-loneliness)[: min(_CANDIDATES, np.count_nonzero(loneliness))]
                )
            loneliness = np.minimum(loneliness, setting.distances(setting.places[number]))
            yield int(number)

    def _train(self, basis: "_Snapshots") -> bool:
        """Take in solutions until the basis predicts the next ones. False if it never does."""
        calm, corners = 0, len(self.setting.family.extremes())
        for count, place in enumerate(self._stops()):
            operator, drive = self.problem(s := self.setting.places[place])
            solution = self.solve(s, operator, drive)
            exact = solution.values[:, : self.setting.asked]
            self.misses[place], excess = np.zeros_like(exact), 0.0
            if count > corners:
                values = self._values(self._projected(operator, drive, basis.vectors))
                excess = self._excess(place, exact, values)
                calm = calm + 1 if excess <= _CALM else 0
                self.misses[place] = np.abs(values - exact) * bool(calm)
            basis.add(solution)
            log.debug("stop %s: %.2g of the allowed error, then %d vectors", s, excess, len(basis))
            if calm == _CALM_STOPS:
                return True
            if excess > _CALM:
                basis.tighten()
        return False

    def _interpolated(self, basis: "_Snapshots") -> Callable[[RealArray], SmallSystem] | None:
        setting, vectors = self.setting, basis.vectors
        last: tuple[RealArray, SmallSystem]
        layouts = set()

        def projected(s: RealArray) -> ComplexArray:
            nonlocal last
            last = s, self._projected(*self.problem(s), vectors)
            layouts.add(tuple(x.shape for x in _arrays(last[1])))
            if len(layouts) > 1:
                raise _OtherLayout
            return _flat(last[1])

        def size(surplus: ComplexArray) -> float:
            """What the new term mends: in the observables at its node, and in the place of any sharp line."""
            s, system = last
            before = _shaped(system, _flat(system) - surplus)
            seen = self._excess(setting.nearest(s), self._values(system), self._values(before))
            change, whole = (
                np.linalg.norm(x, axis=(1, 2)) for x in (system.terms - before.terms, system.terms)
            )
            shift = (change / np.maximum(whole, 1e-9 * whole.max())).max()
            return max(seen / _TERM_SIZE, shift * min(basis.highest_q, _HIGHEST_Q) / setting.tolerance)

        polynomial = Interpolant(projected, setting.family.low, setting.family.high, size)
        log.debug("%d vectors, %d terms", len(basis), len(polynomial))
        pattern = last[1]  # noqa: F821
        return (lambda s: _shaped(pattern, polynomial(s))) if polynomial.is_complete else None


class _Snapshots:
    """A real orthonormal basis for the solutions at several places, and for the QNMs that they excite."""

    def __init__(self, space: Space, cut: float) -> None:
        self.cut, self._least, self._copies = cut, _KEPT * cut, space.numbering.ties.copies
        self.vectors: RealArray = np.empty((space.size, 0))
        self.highest_q = 1.0
        self._stored: list[RealArray] = []

    def __len__(self) -> int:
        return self.vectors.shape[1]

    def add(self, solution: Solution) -> None:
        assert solution.basis is not None and solution.coefficients is not None
        rows = solution.coefficients / (
            np.linalg.norm(solution.coefficients, axis=(1, 2), keepdims=True) + 1e-300
        )
        _, sizes, directions = np.linalg.svd(rows.reshape(-1, rows.shape[2]), full_matrices=False)
        fields = solution.basis @ (directions.T * sizes)[:, sizes > self._least]
        # A sharp line may lie between the energies here, and on one of them for another shape.
        fields = np.column_stack([fields, *(x.vector / np.linalg.norm(x.vector) for x in solution.poles)])
        fields[self._copies] = 0
        self.highest_q = max([self.highest_q, *(abs(quality(x.energy)) for x in solution.poles)])
        self._stored.append(np.hstack([fields.real, fields.imag]))
        self._take(self._stored[-1])

    def tighten(self) -> None:
        self.cut = max(self.cut / _TIGHTENING, self._least)
        for fields in self._stored:
            self._take(fields)

    def _take(self, fields: RealArray) -> None:
        # The second pass of Gram–Schmidt takes out what rounding left of the first.
        for _ in range(2):
            fields = fields - self.vectors @ (self.vectors.T @ fields)
        directions, sizes, _ = np.linalg.svd(fields, full_matrices=False)
        self.vectors = np.hstack([self.vectors, directions[:, sizes > self.cut]])


def _arrays(node: Any) -> Iterator[Any]:
    """The numbers of a small system that depend on the shape. Its arrays of indices do not."""
    if isinstance(node, tuple | list):
        for child in node:
            yield from _arrays(child)
    elif np.issubdtype(node.dtype, np.inexact):
        yield node


def _flat(system: SmallSystem) -> ComplexArray:
    return np.concatenate([x.ravel() for x in _arrays(system)], dtype=complex)


def _shaped(pattern: SmallSystem, flat: ComplexArray) -> SmallSystem:
    """The inverse of `_flat`."""
    parts = iter(np.split(flat, np.cumsum([x.size for x in _arrays(pattern)])))

    def rebuilt(node: Any) -> Any:
        if isinstance(node, list):
            return [rebuilt(child) for child in node]
        if isinstance(node, tuple):
            return type(node)(*map(rebuilt, node))
        if not np.issubdtype(node.dtype, np.inexact):
            return node
        part = next(parts).reshape(node.shape)
        return part if np.iscomplexobj(node) else part.real

    return rebuilt(pattern)
