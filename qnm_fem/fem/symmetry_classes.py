"""The symmetry classes into which a resonator's modes fall, each of which is solved by itself."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from geometry.arrays import RealArray
from geometry.scene.symmetry import is_symmetry
from qnm_fem.fem.formulations import Azimuthal, Cartesian, Formulation
from qnm_fem.fem.space import Space
from qnm_fem.problem.resonator import Resonator

Axes = tuple[int, ...]


class SymmetryClass(NamedTuple):
    formulation: Formulation
    copies: tuple[Axes, ...] = ()
    """The exchanges of axes that turn its modes into those of other classes, which need no solve."""


def media(resonator: Resonator) -> tuple[int, ...]:
    """A number for each region, shared by regions of equal permittivity."""
    keys = [(material.eps, material.poles) for material in resonator.materials]
    return tuple(keys.index(key) for key in keys)


def _holds(resonator: Resonator, matrix: RealArray) -> bool:
    tensors = [material.eps_tensor for material in resonator.materials]
    same = all(np.allclose(matrix @ tensor @ matrix.T, tensor, rtol=0, atol=1e-12) for tensor in tensors)
    return same and is_symmetry(resonator.scene, media(resonator), matrix)


def mirrors(resonator: Resonator) -> Axes:
    """The axes normal to the mirror planes through the centre, of both the shapes and the materials."""
    return tuple(axis for axis in range(3) if _holds(resonator, np.diag(1.0 - 2 * np.eye(3)[axis])))


def azimuthal_classes(orders: Sequence[int]) -> list[SymmetryClass]:
    kinds = ([Azimuthal(m)] if m else [Azimuthal(0, "TE"), Azimuthal(0, "TM")] for m in orders)
    return [SymmetryClass(formulation) for group in kinds for formulation in group]


def parity_classes(resonator: Resonator, planes: Axes, only: str | None = None) -> list[SymmetryClass]:
    """`only` is a request's `parity`."""
    wanted = set((only or "").split())
    exchanges = [
        axes
        for axes in permutations(range(3))
        if planes and {axes[i] for i in planes} == set(planes) and _holds(resonator, np.eye(3)[list(axes)])
    ]
    classes: list[SymmetryClass] = []
    every = list(product(*((1, -1) if axis in planes else (0,) for axis in range(3))))
    seen = {parities for parities in every if not wanted <= set(Cartesian(parities).label.split())}
    for parities in every:
        if parities not in seen:
            images = {tuple(parities[i] for i in axes): axes for axes in reversed(exchanges)}
            seen.add(parities)
            copies = tuple(axes for image, axes in sorted(images.items()) if image not in seen)
            seen |= images.keys()
            classes.append(SymmetryClass(Cartesian(parities), copies))
    return classes


def exchanged(space: Space, axes: Axes) -> Space:
    """The space in which the same vectors are the modes with their axes exchanged."""
    assert isinstance(space.formulation, Cartesian)
    centre = np.array(space.mesh.domain.center)
    mesh = replace(space.mesh, nodes=centre + (space.mesh.nodes - centre)[..., list(axes)])
    return space.changed(mesh=mesh, formulation=Cartesian(tuple(space.formulation.parities[i] for i in axes)))
