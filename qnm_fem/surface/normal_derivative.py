"""A mode's normal derivative on the surface, from Maxwell's equations rather than from its polynomials.

Differentiating a finite element field across a facet costs an order of accuracy. With W = ∇n,

    ∂E_t = curl E × n + ∇_t E_n − W E_t        n·∂D = −div_t D_t − 2 κ_m D_n

need only derivatives along the surface. D_n itself comes from Gauss's law, which gains an order.
"""

import numpy as np

from geometry.arrays import ComplexArray
from qnm_fem.fields.traces import in_cells
from qnm_fem.surface.surface_polarization import SurfacePolarization


def recovered(
    polarization: SurfacePolarization, vectors: ComplexArray, energies: ComplexArray, side: int
) -> ComplexArray:
    """E and ∂E/∂n on one side, in the mesh's components, for modes (size, k): shape (2, n, 3, k)."""
    rule, normals, potentials = polarization.rule, polarization.normals, polarization.potentials
    root = np.sqrt(rule.phase)[:, None, None]
    field, curl = (
        root * in_cells(polarization.space, quantity, vectors, rule.cells[side], rule.local[side])[0]
        for quantity in ("field", "curl")
    )
    n = normals[..., None]

    def across(vector: ComplexArray) -> ComplexArray:
        return (n * vector).sum(axis=1, keepdims=True)

    along = field - n * across(field)
    slope = np.cross(curl, n, axis=1) - rule.weingarten @ along
    if potentials is None:
        return np.array([field, slope])

    result, gradient = np.zeros((2, *field.shape), dtype=complex), polarization.trace(potentials, 0)
    for medium, rows in polarization.bounded(side):
        material = polarization.materials[medium]
        eps = material.tensor(energies)
        stiffness = np.einsum("nx,kxy,ny->nk", normals, eps, normals)[:, None]

        def times_eps(vector: ComplexArray, eps: ComplexArray = eps) -> ComplexArray:
            return np.einsum("kxy,nyk->nxk", eps, vector)

        full, plain = polarization.pairings(polarization.space, medium)
        gauss = full.T @ vectors + material.susceptibility(energies) * (plain.T @ vectors)
        flux = (1 - 2 * side) * (polarization.values @ polarization.with_moments(medium, gauss))[:, None]
        normal = (flux - across(times_eps(along))) / stiffness
        whole = along + n * normal

        rise = (gradient @ polarization.lifted(medium, normal[:, 0] * rows[:, None])).reshape(field.shape)
        tangential = slope + rise - n * across(rise)
        spread = (times_eps(whole) - n * flux) * (polarization.weights * rows)[:, None, None]
        moments = -gradient.T @ spread.reshape(-1, len(energies))
        divergence = (polarization.values @ polarization.with_moments(medium, moments))[:, None]
        growth = -divergence - 2 * rule.surface.mean_curvature[:, None, None] * flux
        result[:, rows] = np.array(
            [whole, tangential + n * (growth - across(times_eps(tangential))) / stiffness]
        )[:, rows]
    return result
