"""The weak form of Maxwell's equations in each model, as scikit-fem assembles it.

A mode is a field E and a frequency ω with which, for every test field v,

    ∫ curl v · μ(ω)⁻¹ curl E dV  −  (ω/c)² ∫ v · ε(ω) E dV  =  0.

Nothing is conjugated. The PML needs no term of its own: positions, derivatives and dV are complex in it.
A model says what E, curl E and dV are on its mesh. Its fields are made of e in H(curl) and u in H¹.

The fast kernel has its own derivation, in `formulations.py`. This file uses none of it, so that a test can
hold one against the other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from skfem import BilinearForm, DiscreteField
from skfem.helpers import dot, mul

from qnm_fem.fem.circulating import Circulating
from qnm_fem.fem.formulations import Azimuthal, Cartesian, Formulation
from qnm_fem.fem.gradient_space import Gradients
from qnm_fem.fem.planar import Planar


@BilinearForm(dtype=complex)
def stiffness(field: Any, test: Any, w: Any) -> Any:
    """A scalar 1/μ multiplies this. `w.mu` is 1 but in the tiniest cells, to guard against rounding."""
    return dot(test.curl, field.curl) / w.mu


@BilinearForm(dtype=complex)
def anisotropic_stiffness(field: Any, test: Any, w: Any) -> Any:
    return dot(test.curl, mul(w.tensor, field.curl)) / w.mu


@BilinearForm(dtype=complex)
def mass(field: Any, test: Any, w: Any) -> Any:
    """A scalar ε multiplies this, as does the susceptibility χ(ω) of a material's poles."""
    return dot(test, field)


@BilinearForm(dtype=complex)
def anisotropic_mass(field: Any, test: Any, w: Any) -> Any:
    return dot(test, mul(w.tensor, field))


# Three dimensions.


def cartesian_field(symmetry: Cartesian, e: Any, u: Any, x: Any) -> DiscreteField:
    return DiscreteField(e, curl=e.curl)


def cartesian_volume(symmetry: Cartesian, x: Any) -> Any:
    """Each mirror halves the mesh."""
    return 2 ** np.count_nonzero(symmetry.parities)


# Bodies of revolution: E = (E_r cos mφ, E_φ sin mφ, E_z cos mφ) on the half plane x = (r, z).
# For m = 0, no component depends on φ. Fields that circulate have the same forms, with other tensors.


def azimuthal_field(symmetry: Azimuthal, e: Any, u: Any, x: Any) -> DiscreteField:
    """`rot` is ∂E_z/∂r − ∂E_r/∂z, and `swirl` is the gradient of r E_φ in the half plane."""
    r, m = x[0], symmetry.m
    grad_ru = np.array([u + r * u.grad[0], r * u.grad[1]])
    if symmetry.polarization == "TM":
        (e_r, e_z), rot = e, e.curl
        e_phi, swirl = 0 * r, 0 * x
    elif m == 0:
        (e_r, e_z), rot = (0 * x, 0 * r) if symmetry.polarization == "TE" else (e, e.curl)
        e_phi, swirl = r * u, np.array([2 * r * u + r**2 * u.grad[0], r**2 * u.grad[1]])
    else:
        # This choice makes every field regular on the axis, with no condition there.
        (e_r, e_z), rot = (r * e - grad_ru) / m, (r * e.curl + e[1]) / m
        e_phi, swirl = u, grad_ru
    curl = [-(m * e_z + swirl[1]) / r, -rot, (m * e_r + swirl[0]) / r]
    return DiscreteField(np.array([e_r, e_phi, e_z]), curl=np.array(curl))


def azimuthal_volume(symmetry: Azimuthal, x: Any) -> Any:
    """∫ r dφ, over which cos² mφ and sin² mφ average to one half."""
    return 2 * np.pi * x[0] * (0.5 if symmetry.m else 1)


# Wires: E = (E_x cos ky, E_y sin ky, E_z cos ky) on the section x = (x, z).
# For k = 0, no component depends on y.


def planar_field(symmetry: Planar, e: Any, u: Any, x: Any) -> DiscreteField:
    k = symmetry.ky
    curl = [-k * e[1] - u.grad[1], -e.curl, u.grad[0] + k * e[0]]
    return DiscreteField(np.array([e[0], u, e[1]]), curl=np.array(curl))


def planar_volume(symmetry: Planar, x: Any) -> Any:
    """Per unit of length. Each mirror halves the mesh, and cos² ky and sin² ky average to one half."""
    return 2 ** np.count_nonzero(symmetry.parities) * (0.5 if symmetry.ky else 1)


# Electrostatics in any model: E = ∇Ψ, with Ψ = u, u cos ky, or −r u cos(mφ) / m for m > 0.


def gradient_field(symmetry: Gradients, e: Any, u: Any, x: Any) -> DiscreteField:
    r, m = x[0], symmetry.m
    if isinstance(symmetry.of, Planar):
        gradient = np.array([u.grad[0], -symmetry.of.ky * u, u.grad[1]])
    elif m is None:
        gradient = u.grad
    elif m == 0:
        gradient = np.array([u.grad[0], 0 * r, u.grad[1]])
    else:
        gradient = np.array([-(u + r * u.grad[0]) / m, u, -r * u.grad[1] / m])
    return DiscreteField(gradient, curl=np.zeros_like(gradient))


def gradient_volume(symmetry: Gradients, x: Any) -> Any:
    return FORMS[type(symmetry.of)].volume(symmetry.of, x)


class ModelForms(NamedTuple):
    field: Callable[[Any, Any, Any, Any], DiscreteField]
    """E with its curl, from the symmetry class, e, u and the position."""
    volume: Callable[[Any, Any], Any]
    """The volume of all space that a unit of the mesh stands for, from the class and the position."""


FORMS: dict[type[Formulation], ModelForms] = {
    Cartesian: ModelForms(cartesian_field, cartesian_volume),
    Azimuthal: ModelForms(azimuthal_field, azimuthal_volume),
    Circulating: ModelForms(azimuthal_field, azimuthal_volume),
    Planar: ModelForms(planar_field, planar_volume),
    Gradients: ModelForms(gradient_field, gradient_volume),
}
