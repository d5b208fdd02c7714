"""One symmetry class on one level, projected on a few vectors and interpolated over a family's box."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from pt_core.morph.continuation import continued, continues, followed
from pt_core.morph.interpolation import Interpolant
from pt_core.morph.moving_mesh import ClassModes, MovingMesh
from pt_core.morph.operator_change import Change, Terms
from pt_core.morph.two_sides import TwoSidedBasis, left_vectors
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.materials.model import Material
from qnm_fem.parallel.mpi import ALONE
from qnm_fem.refinement.levels import Level
from qnm_fem.solvers.backend import Solve
from qnm_fem.solvers.reduced_basis import ReducedBasis
from qnm_fem.solvers.select import open_backend
from qnm_fem.solvers.small_eigenproblem import Pairs, ProjectedEigenproblem

# These numbers are choices. The residual at each stop, and the difference of two levels, check the outcome.
_MAX_ROUNDS = 30
"""Of corrections at one stop."""
_MAX_HALVINGS = 4
"""Of the way to a stop."""
_MOST_INTERPOLATED = 3
"""Over more parameters a polynomial takes more projections than a search or a sweep asks for."""
_STRIDE = 0.3
"""The strain between the places at which the basis is tested."""
_JITTER = 0.3
"""Of those places, in strides."""
_DIFFERENCE_STEP = 1e-4
"""For ∂T/∂s, over the side of the box. Only the direction of the result is used."""
_RANDOM_STOPS, _CANDIDATES = 12, 12
"""The most stops inside the box for each parameter, and the random points of which each is the loneliest."""
_CALM_STOPS = 3
"""So many in a row that add no vector end the search."""
_LEAST_UNCANCELLED = 0.01
"""The share of the sizes of its terms below which a sum is taken to have cancelled by chance."""
_SHIFT_REACH = 0.15
"""How far from its shift, relative to it, T⁻¹ still gives good corrections."""
_OFF_THE_POLE = 1 + 1e-3j
_REMAINDER_SHARE = 0.3
"""How much of the size of the interpolant's last terms is taken to lie beyond them."""


@contextmanager
def factored(
    operator: Operator, shifts: Sequence[complex] | ComplexArray, backend: str
) -> Iterator[list[Solve]]:
    """T⁻¹ at each shift."""
    backends = [open_backend(backend, ALONE) for _ in shifts]
    try:
        yield [each.factor(operator.matrix(shift)) for each, shift in zip(backends, shifts, strict=True)]
    finally:
        for each in backends:
            each.close()


class _Training:
    """Grows a basis until it holds the modes all over the box, with no factorisation but those at s = 0.

    The first vectors are the modes and T⁻¹ (∂T/∂s) u, their derivatives. Each further one is T⁻¹ of the
    residual at some s, which near s = 0 is the next derivative, and farther out does more than that would.
    """

    def __init__(self, moving: MovingMesh, level: Level, found: ClassModes, accuracy: float) -> None:
        self.moving, self.family, self.accuracy = moving, moving.family, accuracy
        self.move = moving.mover(level, found.operator.space.mesh)
        # With the diagonal of the mass matrix as weights, lengths are about those of L².
        weights, samples = np.abs(found.operator.mass.upper.diagonal()), self.family.extremes()
        self.terms = Terms(found.operator, self.family, self.move, samples)
        self.basis = (TwoSidedBasis if self.terms.is_two_sided else ReducedBasis)(
            found.operator, weights=weights
        )
        self.basis.add(found.vectors)
        left = found.vectors if found.left is None else found.left
        if self.terms.is_two_sided:
            self.basis.add(left.conj())
        start = self.basis.coordinates(found.vectors)
        self.stops = [
            (np.zeros(len(self.family.low)), Pairs(found.energies, start / np.linalg.norm(start, axis=0)))
        ]
        self.left = [left_vectors(self.basis.problem(), self.stops[0][1])] if self.terms.is_two_sided else []
        """With two sides, the left vectors at each stop."""
        self.worst = 0.0
        """The largest error that was left at a stop."""
        if samples:
            self.shifts = _shifts(found.energies, moving.plan.rules.kept_factors)
            with factored(found.operator, self.shifts, moving.request.backend) as self.solves:
                self._differentiate(found.energies, found.vectors)
                if self.terms.is_two_sided:
                    self._differentiate(found.energies, left, transposed=True)
                self._explore(np.random.default_rng(found.operator.space.size))
            del self.solves

    def _solved(self, energies: ComplexArray, sources: ComplexArray, transposed: bool) -> ComplexArray:
        """T⁻¹ of each source. On the left side it is the conjugate of T⁻ᵀ, which the basis can hold."""
        nearest = np.abs(energies[:, None] - self.shifts).argmin(axis=1)
        columns = zip(nearest, np.ascontiguousarray(sources.T), strict=True)
        solved = np.stack([self.solves[i](x, transposed) for i, x in columns], axis=1)
        return solved.conj() if transposed else solved

    def _differentiate(self, energies: ComplexArray, vectors: ComplexArray, transposed: bool = False) -> None:
        family, rest = self.family, self.terms.at_rest(vectors, transposed)
        at_rest = self.basis.operator.coefficients.factors(energies)
        # T⁻¹ M u is a step of inverse iteration, along which the modes turn as ω moves.
        self.basis.add(self._solved(energies, rest[1], transposed))
        for step in _DIFFERENCE_STEP * np.diag(np.where(family.high > -family.low, family.high, family.low)):
            change, coefficients = self.terms.at(step)
            weights = coefficients.factors(energies)
            products = np.einsum("it,tni->ni", weights, self.terms.apply(change, vectors, transposed))
            products += np.einsum("it,tni->ni", weights - at_rest, rest)
            self.basis.add(self._solved(energies, products, transposed))

    def _residuals(
        self, change: Change, weights: ComplexArray, vectors: ComplexArray, transposed: bool = False
    ) -> ComplexArray:
        products = self.terms.at_rest(vectors, transposed) + self.terms.apply(change, vectors, transposed)
        residuals = np.einsum("it,tni->ni", weights, products)
        # The fluxes through opposite walls cancel.
        if (condition := self.terms.space.condition(1.0)) is None:
            return residuals
        return (condition.reversed() if transposed else condition).gathered(residuals)

    def _explore(self, random: np.random.Generator) -> None:
        family = self.family
        strides = max(1, int(np.ceil(self.moving.strain / _STRIDE)))
        for end in family.extremes():
            # Each level stops at other places, so that two levels have no blind spot in common.
            places = np.arange(1, strides + 1) + random.uniform(0, _JITTER)
            for share in np.minimum(places / strides, 1):
                self._visit(share * end)
        calm = 0
        for _ in range(_RANDOM_STOPS * len(family.low)):
            size = len(self.basis)
            candidates = random.uniform(family.low, family.high, (_CANDIDATES, len(family.low)))
            self._visit(self._farthest(candidates))
            calm = calm + 1 if len(self.basis) == size else 0
            if calm >= min(len(family.low), _CALM_STOPS):
                break

    def _distances(self, points: RealArray) -> RealArray:
        offsets = points[:, None] - np.array([s for s, _ in self.stops])
        return np.linalg.norm(offsets / (self.family.high - self.family.low), axis=2)

    def _farthest(self, points: RealArray) -> RealArray:
        return points[self._distances(points).min(axis=1).argmax()]

    def _visit(self, s: RealArray) -> None:
        start, pairs = self.stops[self._distances(s[None]).argmin()]
        followed(self._converged, pairs, start, s, depth=_MAX_HALVINGS)

    def _converged(self, s: RealArray, start: Pairs) -> Pairs | None:
        """The modes at s, for which the basis grows as it must."""
        basis, (change, coefficients) = self.basis, self.terms.at(s)
        forms, pairs = self.terms.project(change, basis.vectors), start
        for rounds in range(_MAX_ROUNDS, -1, -1):
            problem = ProjectedEigenproblem(basis.terms + forms, coefficients)
            if (found := continued(problem, pairs.padded(len(basis)))) is None:
                return None
            pairs = found
            weights = coefficients.factors(pairs.energies)
            residuals = self._residuals(change, weights, basis.expanded(pairs.vectors))
            corrections = self._solved(pairs.energies, residuals, False)
            if self.terms.is_two_sided:
                left = basis.expanded(left_vectors(problem, pairs).conj()).conj()
                residuals, slopes = self._residuals(change, weights, left, True), 1.0
            else:
                slopes = np.abs(problem.slopes(pairs)).max(axis=1)
            # The error of ω is about rᵀT⁻¹r / uᵀT′u. That sum may cancel by chance, so its terms count too.
            overlaps = residuals * corrections
            errors = np.maximum(
                np.abs(overlaps.sum(axis=0)), _LEAST_UNCANCELLED * np.abs(overlaps).sum(axis=0)
            )
            errors /= np.abs(pairs.energies) * slopes
            if errors.max() <= self.accuracy or not rounds:
                break
            wanted = corrections[:, (poor := errors > self.accuracy)]
            if self.terms.is_two_sided:
                wanted = np.hstack([wanted, self._solved(pairs.energies[poor], residuals[:, poor], True)])
            if not (new := basis.add(wanted).vectors).size:
                break
            products = self.terms.apply(change, new)
            if isinstance(basis, TwoSidedBasis):
                forms = basis.bordered(forms, products, self.terms.apply(change, new.conj(), True))
            else:
                forms = basis.bordered(forms, products)
        if not continues(start, pairs):
            return None
        self.worst = max(self.worst, errors.max())
        self.stops.append((s, pairs))
        if self.terms.is_two_sided:
            self.left.append(left_vectors(problem, pairs))
        return pairs


def _shifts(energies: ComplexArray, most: int) -> ComplexArray:
    """Few shifts, with every energy near one of them but not on it."""
    shifts = [energies[np.abs(energies - energies.mean()).argmin()]]
    while len(shifts) < most:
        distances = np.abs(energies[:, None] / shifts - 1).min(axis=1)
        if distances.max() <= _SHIFT_REACH:
            break
        shifts.append(energies[distances.argmax()])
    return np.array(shifts) * _OFF_THE_POLE


class Reduced:
    """Gives the modes anywhere in the box, at a cost that does not grow with the mesh."""

    def __init__(self, moving: MovingMesh, level: Level, found: ClassModes, accuracy: float) -> None:
        """`accuracy` is what the basis and the interpolation may each add to the relative error of ω."""
        training, family = _Training(moving, level, found, accuracy), moving.family
        basis, terms = training.basis, training.terms
        self.space, self.level = found.operator.space, level
        self.vectors = np.ascontiguousarray(basis.vectors)
        self.coefficients, self.move = terms.coefficients, training.move
        self.places = np.array([s for s, _ in training.stops])
        self.groups = [pairs.padded(len(basis)) for _, pairs in training.stops]
        self._scale = 1 / (family.high - family.low)

        # A term of the interpolant counts by how far it would shift the modes at the stops.
        at_rest = basis.problem()
        vectors = np.array([pairs.vectors for pairs in self.groups])
        weights = np.array([at_rest.coefficients.factors(pairs.energies) for pairs in self.groups])
        self.is_two_sided = terms.is_two_sided
        if self.is_two_sided:
            left = np.array([np.pad(x, ((0, len(basis) - len(x)), (0, 0))) for x in training.left])
            norms = np.abs(found.energies).min()
        else:
            left, norms = vectors, np.abs(found.energies * at_rest.slopes(self.groups[0])).max(axis=1).min()

        def size(surplus: ComplexArray) -> float:
            forms = left.transpose(0, 2, 1)[:, None] @ surplus @ vectors[:, None]
            return np.abs(np.einsum("sjt,stij->sij", weights, forms)).max() / (norms * accuracy)

        def projected(s: RealArray) -> ComplexArray:
            return basis.terms + terms.project(terms.at(s)[0], self.vectors) if s.any() else basis.terms

        # T⁻¹ at rest understates the error on a strained mesh, by about the stretch.
        self.error = (2 + np.exp(moving.strain)) * training.worst
        """What the basis and the interpolation were seen to leave."""
        self.terms: Callable[[RealArray], ComplexArray] = projected
        if len(family.low) <= _MOST_INTERPOLATED:
            polynomial = Interpolant(projected, family.low, family.high, size)
            if polynomial.is_complete:
                self.terms = polynomial
                self.error += _REMAINDER_SHARE * accuracy * polynomial.remainder
        self._materials = lambda s: family.resonator(s).materials
        self.space.numbering.forget_patterns()

    def problem(self, s: RealArray, materials: Sequence[Material]) -> ProjectedEigenproblem:
        return ProjectedEigenproblem(self.terms(s), self.coefficients(materials))

    def solve(self, s: RealArray, materials: Sequence[Material]) -> Pairs:
        """The modes at s, where the regions have these materials."""
        nearest = (((self.places - s) * self._scale) ** 2).sum(axis=1).argmin()

        def step(x: RealArray, pairs: Pairs) -> Pairs | None:
            return continued(self.problem(x, materials if x is s else self._materials(x)), pairs)

        return followed(step, self.groups[nearest], self.places[nearest], s)
