"""A target as the normal shift h at the surface samples of some modes."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.deform.copies import on_own_copies
from geometry.deform.normal_shift import normal_shift, shift_series
from geometry.errors import InputError
from geometry.mesh.surface_quadrature import Surface
from pt_core.method import ShiftFunction
from qnm_fem.fem.symmetry_classes import media
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.bloch_parameter import bloch_change
from qnm_fem.problem.resonator import Resonator
from qnm_fem.surface.sampler import Sampler
from qnm_fem.surface.surface_modes import SurfaceModes

AZIMUTHS = 64
_ORDERS_PER_SET = 8
"""So many meridians for each so many orders m. A choice: two modes take a quarter, and h the rest."""
_DOUBLINGS = 2
_UNRESOLVED = 0.02
"""The meridians are doubled while the upper half of h's harmonics holds more than this. Both are choices."""
# What is taken for rounding: in the axis over the scene's size, in h's harmonics, and in h.
_SAME_AXIS = 1e-12
_ROUND = 1e-10
_SAME_SHIFT = 1e-9


@dataclass(frozen=True, eq=False)
class Deformation:
    sampler: Sampler
    target: Resonator | ShiftFunction
    h: RealArray
    azimuths: int | None
    """None if the samples need no more than the modes themselves do."""
    layers: bool = False
    """Whether the planes between layers move."""
    warnings: tuple[str, ...] = ()

    @property
    def keeps_m(self) -> bool:
        return self.sampler.is_revolved and self.azimuths is None

    def kept(self, symmetry: Symmetry) -> Symmetry:
        """What this change is sure to leave of a mode's symmetry."""
        if symmetry.ky is not None:
            return Symmetry(polarization=symmetry.polarization, ky=symmetry.ky)
        return symmetry.solved_class if self.keeps_m else Symmetry()

    @property
    def resonator(self) -> Resonator:
        """The deformed resonator. For a function h, which has no shape, the undeformed one."""
        return self.target if isinstance(self.target, Resonator) else self.sampler.resonator

    @property
    def surface(self) -> Surface:
        return self.sampler.surface(self.azimuths, self.layers)

    def samples(self, derivatives: int = 0) -> SurfaceModes:
        """The modes at the points of `h`."""
        return self.sampler.samples(self.azimuths, self.layers, derivatives)

    def series(self) -> tuple[RealArray, RealArray]:
        """The parts of h that are linear and quadratic in the change of the parameters."""
        part = self.surface.first_copy if self.keeps_m else self.surface
        terms = shift_series(part, self.sampler.resonator.scene, self.resonator.scene, self.h[: len(part)])
        return np.resize(terms[0], len(self.h)), np.resize(terms[1], len(self.h))


def deformation(
    sampler: Sampler, target: Resonator | ShiftFunction, azimuths: int | None = None
) -> Deformation:
    """`azimuths` sets the number of meridians, for integrals with fields other than the modes."""
    plenty = azimuths or AZIMUTHS * (1 + max(abs(mode.m or 0) for mode in sampler.modes) // _ORDERS_PER_SET)
    if not isinstance(target, Resonator):
        return _from_function(sampler, target, plenty, forced=azimuths is not None)
    base = sampler.resonator
    check_same_parts(base, target)
    old, new = base.scene, target.scene
    same_axis = np.allclose(new.shapes[0].center[:2], old.shapes[0].center[:2], 0, _SAME_AXIS * old.size)
    round_ = sampler.is_revolved and new.is_axisymmetric and same_axis
    layers = new.interfaces != old.interfaces
    if sampler.is_revolved and not round_:
        azimuths = plenty
    surface = sampler.surface(azimuths, layers)
    names = [f'body "{name}"' for name in base.bodies]
    names += [f"the background's {material.name or 'medium'}" for material in base.background.materials]
    h, linearised = normal_shift(surface.first_copy if round_ else surface, old, new, names, media(base))
    warning = "Some normals miss the new surface, so h is taken as linear in the parameters."
    return Deformation(sampler, target, np.resize(h, len(surface)), azimuths, layers, (warning,) * linearised)


def check_same_parts(base: Resonator, target: Resonator) -> None:
    if target.length_unit != base.length_unit:
        raise InputError(f"target is in {target.length_unit}. Give it in {base.length_unit}, like the modes.")
    if len(target.bodies) != len(base.bodies) or len(target.materials) != len(base.materials):
        raise InputError('No normal shift adds or removes a body or a layer. Use "full-wave".')
    if bloch_change(base, target).any():
        raise InputError('No normal shift changes bloch. Use "morph" or "full-wave".')
    if getattr(base.lattice, "vectors", None) != getattr(target.lattice, "vectors", None):
        raise InputError('No normal shift changes the lattice. Use "morph" or "full-wave".')
    for old, new in zip(base.materials, target.materials, strict=True):
        if old.medium != new.medium:
            raise InputError(
                f"No normal shift changes the permittivity of {old.name or 'a material'}, or its μ. "
                'Use "morph" or "full-wave".'
            )


def shift_at(function: ShiftFunction, points: RealArray, normals: RealArray) -> RealArray:
    """The values of a user's function, checked."""
    try:
        inspect.signature(function).bind(points, normals)
    except TypeError:
        raise InputError("h must take two arguments: points and normals, each of shape (n, 3).") from None
    h: Any = np.asarray(function(points.copy(), normals.copy()))
    if h.dtype.kind not in "fiu" or h.shape not in ((), (len(points),)) or not np.isfinite(h).all():
        raise InputError(
            f"h must return a finite real number for each point, not {h.dtype} of shape {h.shape}."
        )
    return np.broadcast_to(h, len(points)).astype(float)


def _from_function(sampler: Sampler, function: ShiftFunction, azimuths: int, forced: bool) -> Deformation:
    def at(count: int | None) -> Deformation:
        surface = on_own_copies(sampler.resonator.scene, sampler.surface(count))
        return Deformation(sampler, function, shift_at(function, surface.points, surface.normals), count)

    if forced or not sampler.is_revolved:
        return at(azimuths)
    for count in azimuths * 2 ** np.arange(_DOUBLINGS + 1):
        result = at(int(count))
        waves = np.abs(np.fft.rfft(result.h.reshape(count, -1), axis=0)).max(axis=1)
        # Ripples with a multiple of `count` periods would look constant, but not from other meridians.
        if waves[1:].max() <= _ROUND * waves[0]:
            few = at(None)
            if np.allclose(few.h, np.resize(result.h, len(few.h)), 0, _SAME_SHIFT * np.abs(few.h).max()):
                return few
        elif waves[count // 4 :].max() <= _UNRESOLVED * waves.max():
            break
    return result
