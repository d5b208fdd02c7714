"""The symmetry classes into which a resonator's modes fall, each of which is solved by itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import permutations, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from geometry.arrays import RealArray
from geometry.scene.symmetry import is_symmetry
from qnm_fem.fem.circulating import Circulating
from qnm_fem.fem.formulations import Azimuthal, Cartesian, Formulation
from qnm_fem.fem.planar import Planar
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.resonator import Resonator

if TYPE_CHECKING:
    from qnm_fem.fem.space import Space

Axes = tuple[int, ...]
Keeps = Callable[[RealArray], bool]
"""Whether a 3 × 3 matrix, acting about the centre, is a symmetry."""


class SymmetryClass(NamedTuple):
    formulation: Formulation
    copies: tuple[Axes, ...] = ()
    """The exchanges of axes that turn its modes into those of other classes, which need no solve."""

    @property
    def symmetries(self) -> list[Symmetry]:
        """Its own, then that of each copy."""
        own = self.formulation.symmetry
        return [own, *(own.exchanged(axes) for axes in self.copies)]


def formulation_of(symmetry: Symmetry) -> Formulation:
    own = symmetry.solved_class
    polarization: Any = own.polarization
    if own.ky is not None:
        return Planar(polarization, own.parities, own.ky)
    if own.circulates and own.m is not None:
        return Circulating(abs(own.m), sense=-1 if own.m < 0 else 1)
    return Cartesian(own.parities) if own.m is None else Azimuthal(own.m, polarization)


def media(resonator: Resonator) -> tuple[int, ...]:
    """A number for each region, shared by regions of the same medium."""
    keys = [material.medium for material in resonator.materials]
    return tuple(keys.index(key) for key in keys)


def symmetries_of(resonator: Resonator) -> Keeps:
    """The symmetries of both the shapes and the materials."""

    def keeps(matrix: RealArray) -> bool:
        same = all(material.is_kept_by(matrix) for material in resonator.materials)
        return same and is_symmetry(resonator.scene, media(resonator), matrix)

    return keeps


def mirrors(keeps: Keeps) -> Axes:
    """The axes normal to the mirror planes through the centre."""
    return tuple(axis for axis in range(3) if keeps(np.diag(1.0 - 2 * np.eye(3)[axis])))


def azimuthal_classes(orders: Sequence[int], is_biased: bool = False) -> list[SymmetryClass]:
    """A bias parts +m from −m, and joins TE to TM."""
    if is_biased:
        return [SymmetryClass(Circulating(m, sense=x)) for m in orders for x in (1, -1)[: 1 + bool(m)]]
    kinds = ([Azimuthal(m)] if m else [Azimuthal(0, "TE"), Azimuthal(0, "TM")] for m in orders)
    return [SymmetryClass(formulation) for group in kinds for formulation in group]


def parities_under(planes: Axes) -> list[Symmetry]:
    signs = product(*((1, -1) if axis in planes else (0,) for axis in range(3)))
    return [Symmetry(parities=parities) for parities in signs]


def parity_classes(keeps: Keeps, planes: Axes, only: Symmetry) -> list[SymmetryClass]:
    """The classes that agree with `only`."""
    exchanges = [
        axes
        for axes in permutations(range(3))
        if planes and {axes[i] for i in planes} == set(planes) and keeps(np.eye(3)[list(axes)])
    ]
    left = [symmetry for symmetry in parities_under(planes) if symmetry.agrees_with(only)]
    classes = []
    while left:
        own = left.pop(0)
        images = {own.exchanged(axes): axes for axes in reversed(exchanges)}
        copied = sorted((image for image in images if image in left), key=lambda image: image.parities)
        left = [symmetry for symmetry in left if symmetry not in copied]
        classes.append(SymmetryClass(formulation_of(own), tuple(images[image] for image in copied)))
    return classes


def exchanged(space: "Space", axes: Axes) -> "Space":
    """The space in which the same vectors are the modes with their axes exchanged."""
    centre = np.array(space.mesh.domain.center)
    mesh = replace(space.mesh, nodes=centre + (space.mesh.nodes - centre)[..., list(axes)])
    return space.changed(mesh=mesh, formulation=formulation_of(space.formulation.symmetry.exchanged(axes)))
