"""Exact modes of one isotropic sphere, or circular wire, in a uniform medium. Both may be dispersive."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from geometry.errors import InputError, positive
from geometry.shapes.outline import Arc, Outline
from geometry.shapes.wires import Wire
from qnm_fem.material_errors.of_modes import with_material_errors
from qnm_fem.modes.mode import Mode, ModeSet, quality
from qnm_fem.modes.multiplets import reach_of
from qnm_fem.modes.probe_points import probe_points, repeatable_sign
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import ALL_M, Request, whole
from qnm_fem.problem.resonator import Resonator
from qnm_fem.sphere.contour_zeros import Rectangle
from qnm_fem.sphere.field import SphereField
from qnm_fem.sphere.mie import MAX_DEGREE, Multipole, material_poles
from qnm_fem.sphere.wire_field import WireField, WireMultipole

_Poles = list[tuple[Multipole, complex]]
_Search = Callable[[float, float], Iterable[Mode]]
"""The modes between two energies."""
_ROUNDING = 1e-12  # of a length, relative to the radius
_POLE_ERROR = 1e-13  # ten times the step at which the secant method stops
_OVERDAMPED = 1e-9  # a smaller Re ω / |ω| is taken for rounding
_RIM_POINTS = 400  # on each side of the window, where ε is smooth; a choice
# A contour must not run through a pole, so it lies a little beyond what is asked for. The margins are
# arbitrary.
_SIDE_MARGIN = 1e-3
_DEPTH = 0.501  # Q = min_q lies at 0.5
_HEIGHT = 0.011
_QUADRANT = Rectangle(complex(-0.0013, -1), complex(1, 0.0017))
# Choices for a search near one energy, relative to it: the first and last half width, and the lowest energy.
_FIRST_REACH = 0.01
_LAST_REACH = 30
_LOWEST = 0.01
# Choices that end the subdivision around a pole of ε, relative to the cutoff.
_ZERO_FREQUENCY = 1e-7
_SMALL_BOX = 0.01


def dipole_of(resonator: Resonator) -> Multipole:
    """The TM dipole of a resonator, if it is a sphere that Mie theory can solve."""
    return Multipole(*_media_and_size(resonator, resonator.scene.shapes[0].outline, "sphere"), 1, True)


def wire_monopole_of(resonator: Resonator) -> WireMultipole:
    """The same for a circular wire: its Hy multipole of order 0."""
    shape = resonator.scene.shapes[0]
    section = shape.section if isinstance(shape, Wire) else None
    return WireMultipole(*_media_and_size(resonator, section, "circular wire"), 0, True)


def _media_and_size(resonator: Resonator, outline: Outline | None, name: str) -> tuple[Any, float]:
    shape, *others = resonator.scene.shapes
    radius = shape.half_size[0]
    is_round = outline is not None and all(
        isinstance(arc, Arc)
        and np.allclose((arc.a, arc.b, *arc.centre), (radius, radius, 0, 0), 0, _ROUNDING * radius)
        for arc in outline
    )
    if others or resonator.lattice or not is_round or not resonator.background.is_uniform:
        raise InputError(f"Exact modes need one {name} in a uniform background. Use find_modes for this one.")
    inner, outer = resonator.materials
    if inner.perfect_conductor or outer.perfect_conductor:
        raise InputError(
            f"Exact modes need a field on both sides of the {name}. Use find_modes for a perfect conductor."
        )
    if not (inner.is_isotropic and outer.is_isotropic):
        raise InputError("Exact modes need isotropic materials. Use find_modes for this resonator.")
    if inner.medium == outer.medium:
        raise InputError(
            f"The {name} has the permittivity of its background, so it has no modes. Change one."
        )
    return (inner, outer), radius * resonator.wavenumber_per_ev


def _checked(degrees: Iterable[int], least: int = 1) -> list[int]:
    if isinstance(degrees, str) or not isinstance(degrees, Iterable):
        raise InputError(f"degrees must be a list such as [1, 2, 3], not {degrees!r}.")
    return sorted({whole("degrees", degree, least, MAX_DEGREE) for degree in degrees})


def _poles(
    dipole: Multipole, degrees: Iterable[int], box: Rectangle, wanted: Callable[[Rectangle], bool]
) -> _Poles:
    multipoles = (replace(dipole, degree=n, electric=tm) for n, tm in product(degrees, (False, True)))
    return [(multipole, pole) for multipole in multipoles for pole in multipole.poles(box, wanted)]


def _in_window(
    dipole: Multipole, low: float, high: float, request: Request, degrees: list[int] | None
) -> _Poles:
    def inside(energy: complex) -> bool:
        return low <= energy.real <= high and -energy.imag <= energy.real / (2 * request.min_q)

    def wanted(box: Rectangle) -> bool:
        right = min(box.high.real, high)
        return box.low.real <= high and inside(complex(right, box.high.imag))

    inner, outer = dipole.media
    crowds = [
        ("a permittivity or a permeability is infinite", material_poles(inner) + material_poles(outer), "")
    ]
    for name, law in outer.laws.items():
        crowds.append((f"the background's {name} vanishes", list(law.zeros()), ""))
        if degrees is None:
            surface = inner.laws[name].mean.opposite(law.mean)
            crowds.append(("surface plasmons of every degree pile up", list(surface), " Or give degrees."))
    for reason, energies, remedy in crowds:
        for energy in filter(inside, energies):
            raise InputError(
                f"window holds {energy:.4g} eV, where {reason}, so its modes cannot be counted. "
                f"End the window before that, or raise min_q above {quality(energy):.3g}.{remedy}"
            )
    if degrees is None:
        t = np.linspace(0, 1, _RIM_POINTS)
        top, down = low + (high - low) * t, 1 - 0.5j * t / request.min_q
        last = dipole.last_degree(np.concatenate([top + 0j, low * down, high * down, top * down[-1]]))
        if last > MAX_DEGREE:
            raise InputError(
                f"window may hold modes of degree above {MAX_DEGREE}. Change it, or give degrees."
            )
        degrees = list(range(dipole.degree, last + 1))
    margin = _SIDE_MARGIN * min(low, high - low)
    box = Rectangle(
        complex(low - margin, -_DEPTH * high / request.min_q), complex(high + margin, _HEIGHT * high)
    )
    needed = [degree for degree in degrees if degree >= min(request.orders)]
    return [(multipole, pole) for multipole, pole in _poles(dipole, needed, box, wanted) if inside(pole)]


def _modes(resonator: Resonator, poles: _Poles, orders: Sequence[int] | None) -> Iterator[Mode]:
    shape, probes = resonator.scene.shapes[0], probe_points(resonator.scene)
    for multipole, pole in sorted(poles, key=lambda pair: pair[1].real):
        for m in range(multipole.degree + 1):
            if orders is None or m in orders:
                field = SphereField(multipole, pole, m, shape.half_size[0], shape.center)
                field = replace(field, sign=repeatable_sign(field.electric(probes)))
                yield Mode.of(pole, field.symmetry, _POLE_ERROR, resonator, field)


def _wire_modes(resonator: Resonator, poles: _Poles, only: Symmetry) -> Iterator[Mode]:
    shape, probes = resonator.scene.shapes[0], probe_points(resonator.scene)
    for multipole, pole in sorted(poles, key=lambda pair: pair[1].real):
        assert isinstance(multipole, WireMultipole)
        for is_odd in (False, True)[: 1 + bool(multipole.degree)]:
            field = WireField(multipole, pole, shape.half_size[0], shape.center, is_odd)
            if field.symmetry.agrees_with(only):
                field = replace(field, sign=repeatable_sign(field.electric(probes)))
                yield Mode.of(pole, field.symmetry, _POLE_ERROR, resonator, field)


def _searched(resonator: Resonator, request: Request, between: _Search) -> ModeSet:
    modes = between(*request.range_ev) if request.near is None else _nearest(request, between)
    found = ModeSet(tuple(modes), resonator, request, model="exact", backend="mie", unknowns=0)
    return with_material_errors(found, set_aside=request.near is None)


def _nearest(request: Request, between: _Search) -> list[Mode]:
    """Widen a window until no mode beyond it can be nearer than those in it."""
    target, count = request.range_ev[0], request.count or 1
    reach = _FIRST_REACH * target
    while reach < _LAST_REACH * target:
        modes = list(between(max(target - reach, _LOWEST * target), target + reach))
        energies = np.array([mode.energy_ev for mode in modes], dtype=complex)
        share = reach_of(energies, np.full(len(modes), _POLE_ERROR), target, count)
        if share * target <= reach:
            return [mode for mode in modes if abs(mode.energy_ev / target - 1) <= share]
        reach = min(share * target, 2 * reach)
    raise InputError(f"near has fewer than {count} multiplets within reach. Check its unit, or lower min_q.")


def sphere_modes(
    resonator: Resonator, request: Request | None = None, *, degrees: Iterable[int] | None = None, **keys: Any
) -> ModeSet:
    """What `find_modes` gives for a sphere, from Mie theory. It takes the same request or keys.

    `degrees` keeps only those l. Labels are like "TM l=1", the electric dipole.
    """
    request = Request(**keys) if request is None else replace(request, **keys)
    listed = None if degrees is None else _checked(degrees)
    dipole, orders = dipole_of(resonator), None if request.m == ALL_M else request.orders

    def between(low: float, high: float) -> Iterator[Mode]:
        return _modes(resonator, _in_window(dipole, low, high, request, listed), orders)

    found = _searched(resonator, request, between)
    if orders is None:
        # As in `find_modes`, the result's request lists the orders that "all" led to.
        last = max((mode.m or 0 for mode in found), default=0)
        found = replace(found, request=replace(request, m=range(last + 1)))
    return found


def wire_modes(
    resonator: Resonator, request: Request | None = None, *, degrees: Iterable[int] | None = None, **keys: Any
) -> ModeSet:
    """What `find_modes` gives for a circular wire, from Bessel functions. It takes the same request or keys.

    `degrees` keeps only those orders n about the wire. Both modes of a pair with n > 0 are listed.
    """
    request = replace(Request(**keys) if request is None else replace(request, **keys), m=None)
    listed, only = None if degrees is None else _checked(degrees, 0), Symmetry.asked_by(request.parity)
    if request.ky:
        raise InputError("ky is not 0, but the exact modes do not vary along the wire. Use find_modes.")
    lowest = wire_monopole_of(resonator)

    def between(low: float, high: float) -> Iterator[Mode]:
        return _wire_modes(resonator, _in_window(lowest, low, high, request, listed), only)

    return _searched(resonator, request, between)


def sphere_basis(
    resonator: Resonator, cutoff_ev: float, degrees: Iterable[int], m: Sequence[int] | None = None
) -> tuple[Mode, ...]:
    """For expansions: the modes with 0 ≤ Re ω < cutoff, of any Q, overdamped ones too.

    Of the modes that pile up at a pole of ε, it keeps those that vary no faster than a mode at the cutoff.
    """
    return tuple(_modes(resonator, basis_poles(resonator, cutoff_ev, degrees), m))


def basis_poles(resonator: Resonator, cutoff_ev: float, degrees: Iterable[int]) -> _Poles:
    """The multipole and the energy of each mode of `sphere_basis`, by rising Re ω."""
    dipole, cutoff = dipole_of(resonator), positive("cutoff_ev", cutoff_ev)
    if any(medium.has_constant_loss for medium in dipole.media):
        raise InputError("A constant loss is not causal, so the sphere's modes are not a basis. Use poles.")
    if dipole.media[1].is_dispersive:
        raise InputError("A dispersive background has branch cuts, so the sphere's modes are not a basis.")
    fastest = (
        np.sqrt(dipole.media[0].eps_tensor[0, 0] * dipole.media[0].mu_law.constant[0, 0])
        * cutoff
        * dipole.size
    )

    def wanted(box: Rectangle) -> bool:
        if max(abs(box.corners)) < _ZERO_FREQUENCY * cutoff:
            return False
        return (
            abs(box.high - box.low) > _SMALL_BOX * cutoff
            or np.abs(dipole.argument(box.corners, 0)).min() < fastest
        )

    box = Rectangle(_QUADRANT.low * cutoff, _QUADRANT.high * cutoff)
    poles = [
        (multipole, pole if pole.real > _OVERDAMPED * abs(pole) else complex(0, pole.imag))
        for multipole, pole in _poles(dipole, _checked(degrees), box, wanted)
        if pole.real > -_OVERDAMPED * abs(pole) and abs(multipole.argument(pole, 0)) < fastest
    ]
    return sorted(poles, key=lambda pair: pair[1].real)
