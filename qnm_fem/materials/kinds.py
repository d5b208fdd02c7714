"""The simpler kinds of material, for which some methods have a shorter way, or their only one."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray
from geometry.errors import InputError
from qnm_fem.materials.law import Law
from qnm_fem.materials.model import Material


def have_scalar_response(materials: Iterable[Material]) -> bool:
    """Whether μ = 1, and each ε is a real tensor plus one function of ω for all directions."""
    return all(
        not x.is_magnetic and Law(x.eps_law.constant.imag, x.eps_law.parts).is_isotropic for x in materials
    )


def have_plain_poles(materials: Sequence[Material]) -> bool:
    """Whether each is a real ε∞ and isotropic poles alone, as the paper's sums over modes assume."""
    return have_scalar_response(materials) and not any(x.loss_tangent or x.conductivity for x in materials)


def check_reciprocal(materials: Iterable[Material], what: str) -> None:
    """For a method that takes each field as its own left eigenvector."""
    for material in materials:
        if material.is_gyrotropic:
            raise InputError(
                f"{what} needs reciprocal materials, and {material.name or 'one'} is gyrotropic. "
                "Its modes can be solved for, and swept."
            )


def inverse_permeabilities(materials: Sequence[Material], energy: Any) -> ComplexArray | None:
    """μ⁻¹ of each material, shape (materials, ..., 3, 3). None if μ = 1 in all."""
    if not any(material.is_magnetic for material in materials):
        return None
    return np.linalg.inv([material.mu_law.tensor(energy) for material in materials])
