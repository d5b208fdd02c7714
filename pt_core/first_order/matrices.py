"""The perturbation matrices of Yan, Lalanne and Qiu, Phys. Rev. Lett. 125, 013901 (2020), and of two rivals.

Each takes surface samples and the shift h at them. Unless it says so, nothing is conjugated.
"""

from math import factorial

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.mesh.surface_quadrature import Surface
from qnm_fem.surface.surface_modes import SurfaceModes, displacement


def overlap(left: ComplexArray, weights: RealArray, right: ComplexArray) -> ComplexArray:
    """Σ over the samples of left_n · weight · right_m, for fields (modes, n, 3)."""
    return left.reshape(len(left), -1) @ (weights[:, None] * right).reshape(len(right), -1).T


def coupling(modes: SurfaceModes, h: RealArray) -> ComplexArray:
    """Eq. (2b): H[n, m] = ∮ E_n(outside) · h Δε(ω_m) E_m(inside) dS.

    With a Bloch vector or a gyrotropic medium, E_n is the left eigenvector.
    Where μ jumps, the same of H and Δμ is taken from it. On a conductor it is Slater's.
    """
    return np.sum([overlap(left, modes.surface.weights * h, right) for left, right in modes.factors], axis=0)


def single_mode_shifts(modes: SurfaceModes, h: RealArray) -> ComplexArray:
    """Eq. (3): Δω_n = −ω_n H[n, n], in eV."""
    return -modes.energies_ev * (modes.density @ (modes.surface.weights * h))


def layer_moment(surface: Surface, h: RealArray, j: int, k: int, order: int | None = None) -> RealArray:
    """c_jk of Eq. (1b): ∫ l^(j+k) / (j! k!) (1 + 2 κ_m l + κ_g l²) dl from 0 to h, up to h^order."""
    terms = enumerate(
        [np.ones_like(h), 2 * surface.mean_curvature, surface.gaussian_curvature], start=j + k + 1
    )
    kept = [factor * h**power / power for power, factor in terms if order is None or power <= order]
    return sum(kept, np.zeros_like(h)) / (factorial(j) * factorial(k))


def _sides(modes: SurfaceModes, h: RealArray) -> tuple[ComplexArray, ComplexArray]:
    """The fields on the side into which the surface moves, and on the side from which it comes."""
    outward = (h > 0)[:, None]
    return np.where(outward, modes.outside, modes.inside), np.where(outward, modes.inside, modes.outside)


def coupling_to_order(modes: SurfaceModes, h: RealArray, order: int) -> ComplexArray:
    """H[n, m] = Σ_jk ∮ ∂ᵏE_n(ahead) · c_jk Δε(ω_m) ∂ʲE_m(behind) dS, with all terms up to h^order."""
    ahead, behind = _sides(modes, h)
    matrix = np.zeros((len(modes.energies_ev),) * 2, dtype=complex)
    for j in range(order):
        left = sum(layer_moment(modes.surface, h, j, k, order)[:, None] * ahead[k] for k in range(order - j))
        matrix += overlap(np.asarray(left), modes.surface.weights, modes.contrast(behind[j]))
    return matrix


def second_order_terms(modes: SurfaceModes, h: RealArray) -> ComplexArray:
    """∮ h² [κ_m E_n(outside) · Δε E_m(inside) + ½ ∂(E_n(outside) · Δε E_m(inside))] dS, for any sign of h."""
    weights, mean = modes.surface.weights * h**2, modes.surface.mean_curvature[:, None]
    outer = overlap(mean * modes.outside[0] + modes.outside[1] / 2, weights, modes.polarization)
    return outer + overlap(modes.outside[0], weights, modes.contrast(modes.inside[1])) / 2


def resonant_state_coupling(modes: SurfaceModes, h: RealArray) -> ComplexArray:
    """The resonant-state expansion, which takes both fields from the side into which the surface moves."""
    ahead = _sides(modes, h)[0][0]
    matrix = overlap(_sides(modes.left, h)[0][0], modes.surface.weights * h, modes.contrast(ahead))
    if modes.magnetic is None or modes.left.magnetic is None:
        return matrix
    left, right = (np.where((h > 0)[:, None], x[1], x[0]) for x in (modes.left.magnetic, modes.magnetic))
    return matrix - overlap(left, modes.surface.weights * h, _magnetic_contrast(modes, right))


def _magnetic_contrast(modes: SurfaceModes, fields: ComplexArray) -> ComplexArray:
    """Δμ(ω_m) · field, for fields (modes, n, 3)."""
    mu = np.array([material.mu_law.tensor(modes.energies_ev) for material in modes.materials])
    return displacement(mu, modes.surface.inner, fields) - displacement(mu, modes.surface.outer, fields)


def normal_mode_coupling(modes: SurfaceModes, h: RealArray) -> ComplexArray:
    """The Hermitian theory of closed cavities: Eq. (2b) with E_n conjugated, and H_n* in place of −H_n."""
    weights = modes.surface.weights * h
    matrix = overlap(modes.outside[0].conj(), weights, modes.polarization)
    if modes.magnetic is None:
        return matrix
    return matrix + overlap(modes.magnetic[1].conj(), weights, _magnetic_contrast(modes, modes.magnetic[0]))
