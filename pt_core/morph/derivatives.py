"""Exact first and second derivatives of ω and Q, from the operator on a moving mesh.

With T(ω, s) u = 0, uᵀ T_ω u = 1 and r_a = (T_a + ω_a T_ω) u:

    ω_a  = −uᵀ T_a u
    ω_ab = −uᵀ (T_ab + ω_a T_ωb + ω_b T_ωa + ω_a ω_b T_ωω) u + 2 r_aᵀ T⁻¹ r_b

Where T is not symmetric, the left eigenvector and its residuals stand on the left.
These are integrals over volumes, so unlike the surface terms of a normal shift they converge at sharp edges.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import sqrtm
from scipy.optimize import linear_sum_assignment

from geometry.arrays import ComplexArray, RealArray
from geometry.deform.mesh_motion import OTHER_METHODS
from geometry.errors import InputError
from pt_core.method import Target
from pt_core.morph.allowed_changes import as_shift, check_change, in_terms_of, numbers_of, on_a_path
from pt_core.morph.method import Morph
from pt_core.morph.moving_mesh import ClassModes, MovingMesh
from pt_core.morph.operator_change import Terms
from pt_core.morph.reduced_basis import factored
from pt_core.morph.shape_family import Family, Parameters
from pt_core.morph.shape_paths import Shifts
from pt_core.tilted import InOwnAxes, reshapes
from qnm_fem.fem.coefficients import Coefficients
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import SymmetryClass
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.modes.multiplets import groups
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.parallel.threads import one_blas_thread
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.estimate import share_after
from qnm_fem.refinement.levels import Level
from qnm_fem.refinement.local_error import Residuals
from qnm_fem.refinement.loop import ClassRefinement, refine

_STRAIN = 0.004
"""Of one step of the differences that give T_a and T_ab. They err by about its fourth power."""
_MOST_LEVELS = 4
_LOOSER = 10.0
"""Over a large change of a parameter, the derivatives may add this many tolerances to the error of ω."""


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Each array starts with an entry for each mode, and goes on with one for each parameter."""

    energies_ev: ComplexArray
    gradient: ComplexArray
    """d(ħω)/dp, in eV over the parameter's unit."""
    hessian: ComplexArray
    gradient_error: RealArray
    """An estimate of each entry's error, in its own unit."""
    hessian_error: RealArray

    @property
    def q_gradient(self) -> RealArray:
        re, im = self.energies_ev.real[:, None], self.energies_ev.imag[:, None]
        return (re * self.gradient.imag / im - self.gradient.real) / (2 * im)

    @property
    def q_hessian(self) -> RealArray:
        re, im = self.energies_ev.real[:, None, None], self.energies_ev.imag[:, None, None]
        cross = self.q_gradient[:, :, None] * self.gradient.imag[:, None]
        return (re * self.hessian.imag / im - self.hessian.real - 2 * (cross + cross.swapaxes(1, 2))) / (
            2 * im
        )


class _Series(NamedTuple):
    energies: ComplexArray
    gradient: ComplexArray
    hessian: ComplexArray


def derivatives(modes: ModeSet, by: str | Sequence[str] | Target) -> Derivatives:
    """By parameters such as "rod.radius" or "materials.silicon.eps", or along the way to a target.

    Along that way s goes from 0 to 1, and a function h stands for s·h. The entries follow `modes`. A
    multiplet gives the branches into which it splits. If the change breaks the symmetry of revolution, a mode
    with m > 0 gives two entries, next to each other.
    """
    method: Any = Morph(modes)
    if isinstance(method, InOwnAxes):
        return _in_own_axes(method, by)
    family = _family(method, by)
    count = len(family.low)
    if not modes:
        return Derivatives(*(np.zeros((0,) + (count,) * rank) for rank in (0, 1, 2, 1, 2)))
    moving = MovingMesh(family, modes.modes, modes.request)
    if isinstance(family, Shifts):
        moving.check_smooth()
    strains = np.log([moving.distortion(moving.levels[0], end) for end in np.diag(family.high)])
    steps = np.minimum(family.high, np.where(family.low < 0, -family.low, np.inf)) / 5
    steps = np.minimum(steps, family.high * _STRAIN / np.maximum(strains, 1e-30))
    # The change of each parameter that would be a large one.
    scales = np.minimum(steps / _STRAIN, 100 * family.high)
    classes = [_ClassDerivatives(moving, group, steps, scales) for group in moving.classes()]
    with one_blas_thread():
        refine(classes)
    rows = [row for each in classes for row in each.rows()]
    costs = [
        [_unlikeness(mode, symmetry, energy) for symmetry, energy, *_ in rows] for mode in moving.followed
    ]
    order = linear_sum_assignment(costs)[1]
    return Derivatives(*map(np.array, zip(*(rows[i][1:] for i in order), strict=True)))


def _unlikeness(mode: Mode, symmetry: Symmetry, energy: complex) -> float:
    return abs(energy / mode.energy_ev - 1) + (not symmetry.agrees_with(mode.symmetry))


class _ClassDerivatives(ClassRefinement):
    def __init__(self, moving: MovingMesh, group: SymmetryClass, steps: RealArray, scales: RealArray) -> None:
        """`scales` has the change of each parameter that would be a large one."""
        super().__init__(moving.plan, group.formulation, moving.backend, moving.levels[:_MOST_LEVELS])
        self.moving, self.group, self.steps, self.scales = moving, group, steps, scales
        self.series: list[_Series] = []
        self.errors: list[RealArray] = []
        self._changes: list[float] = []

    def solve(self, level: Level, space: Space) -> bool:
        found = self.moving.find(self.group, space, self.series[-1].energies if self.series else None)
        if len(found.energies):
            self.series.append(_series(self.moving, level, found, self.steps))
        self._residuals = found.residuals
        return len(found.energies) > 0

    def residuals(self, rich: Space) -> Residuals:
        return self._residuals

    def excess(self) -> float:
        coarse, fine = self.series[-2:]
        first, second = _changes(fine, coarse, self.scales)
        sizes = np.abs(fine.energies)[:, None]
        by_slope = first * self.scales / sizes
        by_bend = second * np.outer(self.scales, self.scales) / sizes[..., None]
        self._changes.append(max(by_slope.max(), by_bend.max()))
        share = share_after(self._changes, self.plan.least_share)
        self.errors = [share * first, share * second]
        return share * self._changes[-1] / (_LOOSER * self.moving.request.tolerance)

    def rows(self) -> list[tuple[Any, ...]]:
        """For each mode of the class and of its copies: its symmetry, then the fields of `Derivatives`."""
        entries = list(zip(*self.series[-1], *self.errors, strict=True)) if self.errors else []
        return [(symmetry, *entry) for entry in entries for symmetry in self.group.symmetries]


def along(modes: ModeSet, target: Target) -> tuple[ComplexArray, ComplexArray]:
    """dω/ds and d²ω/ds² of each mode on the way to a target, in eV."""
    found = derivatives(modes, target)
    return found.gradient[:, 0], found.hessian[:, 0, 0]


def _in_own_axes(method: InOwnAxes, by: str | Sequence[str] | Target) -> Derivatives:
    """Of a lone turned body. They are zero by a parameter that only turns or moves it."""
    modes = method.upright.modes
    if not isinstance(by, Sequence):
        return derivatives(modes, method.turned_in(by)[0])
    names = [by] if isinstance(by, str) else list(by)
    felt = [i for i, name in enumerate(names) if not isinstance(name, str) or reshapes(method.frame, name)]
    if names and not felt:
        first, second = np.zeros((len(modes), len(names))), np.zeros((len(modes), len(names), len(names)))
        return Derivatives(np.array([x.energy_ev for x in modes]), first + 0j, second + 0j, first, second)
    own, spread = derivatives(modes, [names[i] for i in felt]), np.eye(len(names))[felt]
    return Derivatives(
        own.energies_ev,
        own.gradient @ spread,
        spread.T @ own.hessian @ spread,
        own.gradient_error @ spread,
        spread.T @ own.hessian_error @ spread,
    )


def _family(method: Morph, by: str | Sequence[str] | Target) -> Family:
    """A small box, in which s is the change of each parameter."""
    base, size = method.resonator, min(min(shape.half_size) for shape in method.resonator.scene.shapes)
    if isinstance(by, str) or (isinstance(by, Sequence) and not isinstance(by, Mapping)):
        names = [by] if isinstance(by, str) else list(by)
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError('by must list different parameters, such as ["rod.radius", "rod.height"].')
        # A size that a formula ties is freed.
        base = base.with_parameters({name: base.parameter(name) for name in names})
        ends = [_nudged(base, name, size) for name in names]
    else:
        target = method.resolved(by)
        shape = as_shift(base, target) if isinstance(target, Resonator) else None
        if not isinstance(target, Resonator) or shape is not None:
            h: Any = target if shape is None else lambda x, n: shape.amplitude * np.asarray(shape.h(x, n))
            family = Shifts(base, h)
            family.high = np.array([0.02 * size / max(family.travel(family.high)[0], 1e-9 * size)])
            family.low = -family.high
            return family
        base, ends = in_terms_of(base, target), [(in_terms_of(target, base), 1.0)]
    for end, _ in ends:
        check_change(base, end)
        if not on_a_path(base, end):
            raise InputError(
                f"A face of a body appears or vanishes, so ω has no Taylor series. {OTHER_METHODS}"
            )
    origin = np.array(numbers_of(base))
    directions = np.array([(numbers_of(end) - origin) / change for end, change in ends])
    # No number changes by more than 2%, of itself or of the bodies' size.
    room = np.where(origin != 0, np.abs(origin), np.inf)
    high = 0.02 / np.maximum(np.abs(directions) / np.minimum(room, size), 1e-12 / size).max(axis=1)
    box = Parameters(base, directions, -high, high)
    box.trim()
    if not box.high.all():
        raise InputError(
            f"This parameter is at the upper end of its range, so ω has no Taylor series. {OTHER_METHODS}"
        )
    return box


def _nudged(base: Resonator, name: str, size: float) -> tuple[Resonator, float]:
    value = base.parameter(name)
    change = 1e-3 * (abs(value) or size * (not name.startswith("materials.")) or 1)
    try:
        return base.with_parameters({name: value + change}), change
    except InputError:
        return base.with_parameters({name: value - change}), -change


def _changes(fine: _Series, coarse: _Series, scales: RealArray) -> tuple[RealArray, RealArray]:
    first, second = (
        np.abs(fine.gradient[:, None] - coarse.gradient),
        np.abs(fine.hessian[:, None] - coarse.hessian),
    )
    pairs = linear_sum_assignment(
        10 * np.abs(fine.energies[:, None] - coarse.energies) + first @ scales + second @ scales @ scales / 10
    )
    return first[pairs], second[pairs]


class _Products(NamedTuple):
    """Derivatives of T times the eigenvectors of one side. Each array's last axis runs over those."""

    vectors: ComplexArray
    by_energy: ComplexArray
    """T_ω u and T_ωω u."""
    first: ComplexArray
    """T_a u and T_ωa u, for each parameter a."""
    second: ComplexArray
    """T_ab u."""

    def mixed(self, turn: ComplexArray) -> "_Products":
        return _Products(*(x @ turn for x in self))


def _products(
    terms: Terms, energies: ComplexArray, vectors: ComplexArray, steps: RealArray, transposed: bool = False
) -> _Products:
    """A parameter at the end of its range gets one-sided differences. The left side needs no T_ab."""
    at_rest, rest, count = terms.operator.coefficients, terms.at_rest(vectors, transposed), len(steps)

    def weights(coefficients: Coefficients) -> ComplexArray:
        """Of T and T_ω: shape (2, modes, terms)."""
        return np.array([coefficients.factors(energies), coefficients.slopes(energies)])

    first = np.zeros((count, 2, *vectors.shape), dtype=complex)
    second = np.zeros((count, count, *vectors.shape), dtype=complex)
    pairs = sorted(combinations_with_replacement(range(count), 2), key=np.ptp)
    for a, b in pairs[:count] if transposed else pairs:
        step = steps * np.isin(range(count), (a, b))
        multiples = np.array([-2, -1, 1, 2] if max(terms.family.low[[a, b]]) < 0 else [1, 2, 3, 4, 5])
        slope, bend = np.zeros((2, 2, *vectors.shape), dtype=complex)
        for multiple, column in zip(
            multiples, np.linalg.inv(multiples[:, None] ** np.arange(1.0, len(multiples) + 1)).T, strict=True
        ):
            moved, coefficients = terms.at(multiple * step)
            products, new = terms.apply(moved, vectors, transposed), weights(coefficients)
            change = np.einsum("dit,tni->dni", new, products) + np.einsum(
                "dit,tni->dni", new - weights(at_rest), rest
            )
            slope, bend = slope + column[0] * change, bend + 2 * column[1] * change
        if a == b:
            first[a], second[a, a] = slope / steps[a], bend[0] / steps[a] ** 2
        else:
            mixed = bend[0] - second[a, a] * steps[a] ** 2 - second[b, b] * steps[b] ** 2
            second[a, b] = second[b, a] = mixed / (2 * steps[a] * steps[b])

    ahead, behind = (at_rest.slopes(energies * x) for x in (1 + 1e-5, 1 - 1e-5))
    by_energy = np.einsum(
        "dit,tni->dni", [weights(at_rest)[1], (ahead - behind) / (2e-5 * energies[:, None])], rest
    )
    return _Products(vectors, by_energy, first, second)


def _series(moving: MovingMesh, level: Level, found: ClassModes, steps: RealArray) -> _Series:
    operator, energies, count = found.operator, found.energies, len(steps)
    terms = Terms(operator, moving.family, moving.mover(level, operator.space.mesh), np.diag(steps))
    sides = [_products(terms, energies, found.vectors, steps)]
    if terms.is_two_sided:
        left = found.vectors if found.left is None else found.left
        sides.append(_products(terms, energies, left, steps, transposed=True))
    # A mesh splits a multiplet by about its error.
    width = 1e-7
    if moving.plan.rules.has_multiplets:
        of_mesh = (3e-3 if operator.space.mesh.dimension == 3 else 1e-4) / 4 ** (level.order - 3)
        width = max(width, *(3 * (x.error_estimate or 0) for x in moving.modes), of_mesh)
    gradient, hessian = (
        np.zeros((len(energies), count), dtype=complex),
        np.zeros((len(energies), count, count), dtype=complex),
    )
    for own in groups(np.abs(energies[:, None] / energies - 1) < width):
        with factored(operator, [energies[own].mean() * (1 + 1e-7j)], moving.request.backend) as (solve,):
            parts = (_Products(*(x[..., own] for x in side)) for side in sides)
            gradient[own], hessian[own] = _multiplet(solve, steps, *parts)
    return _Series(energies, gradient, hessian)


def _multiplet(
    solve: Any, steps: RealArray, right: _Products, left: _Products | None = None
) -> tuple[ComplexArray, ComplexArray]:
    """The gradients and Hessians of modes that share a frequency."""
    mix, is_symmetric = steps / np.sqrt(np.arange(len(steps)) + 1.7), left is None

    def axes_of(matrix: ComplexArray) -> ComplexArray:
        return _axes(matrix) if is_symmetric else np.linalg.eig(matrix)[1]

    left = left or right
    gram = left.vectors.T @ right.by_energy[0]
    turn = np.linalg.inv(sqrtm(gram).astype(complex))
    turn = turn @ axes_of(np.tensordot(mix, turn @ left.vectors.T @ right.first[:, 0] @ turn, 1))
    u, (t_w, t_ww), first, second = right.mixed(turn)
    v, (left_w, _), left_first, _ = left.mixed(np.linalg.inv(gram @ turn).T)
    slopes = -v.T @ first[:, 0]
    gradient = np.diagonal(slopes, axis1=1, axis2=2)[:, None]
    scaled = np.abs(slopes) * steps[:, None, None]
    if (scaled * (1 - np.eye(len(turn)))).max() > 0.02 * scaled.max() and len(steps) > 1:
        raise InputError(
            "A multiplet splits into other modes along each of these parameters, so it has no gradient by "
            "them together. Ask for one parameter at a time."
        )
    residuals, left_residuals = first[:, 0] + gradient * t_w, left_first[:, 0] + gradient * left_w
    residuals -= t_w @ (v.T @ residuals)
    left_residuals -= left_w @ (u.T @ left_residuals)
    responses = np.array(
        [[solve(np.ascontiguousarray(column)) for column in r.T] for r in residuals]
    ).swapaxes(1, 2)
    responses -= u @ (left_w.T @ responses)
    half = gradient[:, None] * (v.T @ first[None, :, 1]) + gradient[:, None] * gradient * (v.T @ t_ww) / 2
    half = half - left_residuals.swapaxes(1, 2)[:, None] @ responses
    bends = -(v.T @ second + half + half.swapaxes(0, 1))
    # Modes that the first order leaves together are parted by the second.
    speeds = mix @ gradient[:, 0]
    limit = 2e-3 * np.abs(speeds).max() + 1e-2 * np.abs(np.einsum("a,b,abij->ij", mix, mix, bends)).max()
    for own in groups(np.abs(speeds[:, None] - speeds) <= limit):
        block = (..., own[:, None], own)
        axes = axes_of(np.einsum("a,b,abij->ij", mix, mix, bends[block]))
        bends[block] = np.linalg.solve(axes, bends[block] @ axes)
    return gradient[:, 0].T, np.diagonal(bends, axis1=2, axis2=3).transpose(2, 0, 1)


def _axes(matrix: ComplexArray) -> ComplexArray:
    """The eigenvectors of a complex symmetric matrix, with XᵀX = 1."""
    vectors = np.linalg.eig((matrix + matrix.T) / 2)[1]
    return vectors @ np.linalg.inv(sqrtm(vectors.T @ vectors).astype(complex))
