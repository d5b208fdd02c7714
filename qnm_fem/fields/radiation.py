"""What the bodies' polarisation radiates into a uniform background: beyond the mesh, and at infinity."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import jv

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fem.planar import Planar
from qnm_fem.fem.space import batches
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.line_sources import green_of_lines

# Pairs of a source and a point that are held at once. They bound the memory, and change no result.
_NEAR_PAIRS = 200_000
_FAR_PAIRS = 1_000_000
# Choices for the Chebyshev grids that stand in for the sources. Near by, a box is small and its grid fixed.
_BOX_RADIANS = 2
_NEAR_NODES = 7
# Far away one box holds all. Interpolation starts to converge at 0.5 nodes for each radian of the wave.
_NODES_PER_RADIAN = 0.7
_SPARE_NODES = 9


def outgoing_index(eps: Any) -> Any:
    """√ε on the branch that radiates in a dielectric and decays in a metal."""
    return np.exp(0.25j * np.pi) * np.sqrt(-1j * eps)


def wavenumbers(interior: Interior, energy: complex) -> tuple[complex, complex]:
    """ω/c, and k in the background."""
    vacuum = energy * interior.resonator.wavenumber_per_ev
    medium = interior.resonator.background.material
    eps, mu = medium.permittivity(energy), medium.permeability(energy)
    # Where both are negative, the wave that carries power outwards has Re k < 0.
    return vacuum, vacuum * complex(outgoing_index(eps) * (outgoing_index(mu) if medium.is_magnetic else 1))


def dipoles(
    interior: Interior, energy: complex, near: bool, kind: Quantity = "field"
) -> tuple[RealArray, ComplexArray]:
    """Points (n, 3) and moments with the field of `Interior.sources`: beyond the mesh if `near`, or far."""
    formulation, domain, x = interior.formulation, interior.domain, interior.x
    k = abs(wavenumbers(interior, energy)[1])
    if near:
        clearance = domain.radius * (1 - np.linalg.norm(domain.outward(x), axis=1).max())
        side, nodes = min(clearance, _BOX_RADIANS / k), _NEAR_NODES
    else:
        clearance, (side, nodes) = np.inf, _far_grid(interior, k)
    x, moments = _compressed(x, interior.sources(kind, energy), side, nodes)
    copies, share = formulation.images(domain, x, k, clearance)
    if isinstance(formulation, Planar):
        # The lines' moments are the factors of cos ky and sin ky, whose mean square the measure holds.
        formulation, share = replace(formulation, ky=0.0), 2.0 if formulation.ky else 1.0
    parts = [formulation.unfold(kind, domain, copy, interior.turned) @ moments[..., None] for copy in copies]
    return np.concatenate(copies), np.concatenate(parts)[..., 0] * share / len(copies)


def _far_grid(interior: Interior, k: float) -> tuple[float, int]:
    """The side of a box that holds all sources, and the nodes along it."""
    extent = float(np.ptp(interior.x, axis=0).max())
    # A high order m radiates through a barrier, and so little that it needs more digits.
    nodes = int(_NODES_PER_RADIAN * k * extent + (interior.formulation.m or 0) / 2) + _SPARE_NODES
    return 2 * extent, nodes


def _compressed(
    points: RealArray, moments: ComplexArray, side: float, nodes: int, always: bool = False
) -> tuple[RealArray, ComplexArray]:
    """Fewer dipoles with the same distant field: those in each box, moved to its Chebyshev grid."""
    boxes = ((points - points.min(axis=0)) // side).astype(int)
    member = np.unique(boxes, axis=0, return_inverse=True)[1].ravel()
    grid, dimension = chebyshev.chebpts1(nodes), points.shape[1]
    to_lagrange = np.linalg.inv(chebyshev.chebvander(grid, nodes - 1))
    all_points, all_moments = [], []
    for box in range(member.max() + 1):
        x, p = points[member == box], moments[member == box]
        if always or len(x) > nodes**dimension:
            centre, half = (x.max(axis=0) + x.min(axis=0)) / 2, np.ptp(x, axis=0) / 2 + 1e-12 * side
            first, *others = chebyshev.chebvander(((x - centre) / half).T, nodes - 1) @ to_lagrange
            spread = first if dimension == 2 else (first[:, :, None] * others[0][:, None]).reshape(len(x), -1)
            p = (spread.T @ (others[-1][:, :, None] * p[:, None]).reshape(len(x), -1)).reshape(-1, 3)
            x = centre + half * np.array(list(product(grid, repeat=dimension)))
        all_points.append(x)
        all_moments.append(p)
    return np.concatenate(all_points), np.concatenate(all_moments)


def radiated_by(interior: Interior, energy: complex, quantity: Quantity, points: RealArray) -> ComplexArray:
    """E = (ω/c)² μ ∫ G Δε E dV + i (ω/c) curl ∫ G Δμ H dV, or μ⁻¹ curl E, at points beyond the mesh."""
    (vacuum, k), mu = (
        wavenumbers(interior, energy),
        interior.resonator.background.material.permeability(energy),
    )
    is_curl = quantity == "curl"
    values = vacuum**2 * (1 if is_curl else mu) * _green_sum(interior, energy, "field", is_curl, points)
    if interior.magnetic is not None:
        # curl curl G = k² G
        factor = 1j * vacuum * (k**2 / mu if is_curl else 1)
        values += factor * _green_sum(interior, energy, "curl", not is_curl, points)
    return values


def _green_sum(
    interior: Interior, energy: complex, kind: Quantity, curl: bool, points: RealArray
) -> ComplexArray:
    """The Green's tensor, or its curl, times one kind of sources."""
    sources, moments = dipoles(interior, energy, True, kind)
    k = wavenumbers(interior, energy)[1]
    if isinstance(wire := interior.formulation, Planar):
        result: Quantity = "curl" if (kind == "curl") != curl else "field"
        along_y = Planar(ky=wire.ky).unfold(result, interior.domain, points, interior.turned)
        return (along_y @ green_of_lines(wire.ky, k, (sources, moments), kind, result, points)[..., None])[
            ..., 0
        ]
    values = np.empty(points.shape, dtype=complex)
    for batch in batches(np.arange(len(points)), _NEAR_PAIRS // len(sources) + 1):
        offset = points[batch, None] - sources
        distance = np.linalg.norm(offset, axis=2)
        unit, near = offset / distance[..., None], 1j / (k * distance)
        green = np.exp(1j * k * distance) / (4 * np.pi * distance)
        if curl:
            values[batch] = np.einsum("ns,nsi->ni", green * 1j * k * (1 + near), np.cross(unit, moments))
        else:
            along = green * (1 + 3 * near + 3 * near**2) * np.einsum("nsi,si->ns", unit, moments)
            values[batch] = (green * (1 + near + near**2)) @ moments - np.einsum("ns,nsi->ni", along, unit)
    return values


def far_amplitude(interior: Interior, energy: complex, directions: RealArray) -> ComplexArray:
    """F along unit vectors (n, 3), where E → F exp(ikr) / r with r from the centre of the bodies.

    For wires, E → F exp(ikr) / √r in the plane of their section.
    """
    summed = _sum_of_dipoles if interior.formulation.symmetry.m is None else _sum_of_rings
    vacuum, k = wavenumbers(interior, energy)
    values = summed(interior, energy, directions, "field")
    if interior.magnetic is not None:
        values *= interior.resonator.background.material.permeability(energy)
        values -= k / vacuum * np.cross(directions, summed(interior, energy, directions, "curl"))
    of_green = np.sqrt(1j / (8 * np.pi * k)) if isinstance(interior.formulation, Planar) else 1 / (4 * np.pi)
    return vacuum**2 * of_green * (values - directions * (directions * values).sum(axis=1, keepdims=True))


def _sum_of_dipoles(
    interior: Interior, energy: complex, directions: RealArray, kind: Quantity
) -> ComplexArray:
    """∫ exp(−ik r̂·x) Δε E dV, or the same of Δμ H, for each direction r̂."""
    sources, moments = dipoles(interior, energy, False, kind)
    k = wavenumbers(interior, energy)[1]
    offsets = (sources - interior.resonator.scene.center).T
    values = np.empty(directions.shape, dtype=complex)
    for batch in batches(np.arange(len(directions)), _FAR_PAIRS // len(sources) + 1):
        values[batch] = np.exp(-1j * k * (directions[batch] @ offsets)) @ moments
    return values


def _sum_of_rings(interior: Interior, energy: complex, directions: RealArray, kind: Quantity) -> ComplexArray:
    """The same for a body of revolution: the mean of exp(inφ − ia cos(φ − α)) is (−i)ⁿ J_n(a) exp(inα)."""
    formulation, domain, k = interior.formulation, interior.domain, wavenumbers(interior, energy)[1]
    m, (side, nodes) = formulation.m or 0, _far_grid(interior, abs(k))
    x, moments = _compressed(interior.x, interior.sources(kind, energy), side, nodes, always=True)
    radii, heights = x[::nodes, 0], x[:nodes, 1]
    # The Cartesian components of a field of order m have the harmonics ±(m − 1), ±m and ±(m + 1).
    count = 2 * m + 3
    phi = 2 * np.pi * np.arange(count) / count
    ring = domain.center + domain.radius * np.stack([np.cos(phi), np.sin(phi), 0 * phi], axis=1)
    harmonics = np.fft.fft(formulation.unfold(kind, domain, ring, interior.turned), axis=0) / count
    across, alpha = np.hypot(*directions[:, :2].T), np.arctan2(directions[:, 1], directions[:, 0])
    values = np.zeros(directions.shape, dtype=complex)
    for batch in batches(np.arange(len(directions)), _FAR_PAIRS // nodes + 1):
        vertical = np.exp(-1j * k * np.outer(directions[batch, 2], heights - domain.center[2]))
        rings = np.tensordot(vertical, moments.reshape(nodes, nodes, 3), axes=(1, 1))
        for order in {abs(m - 1), m, m + 1}:
            bessel = (-1j) ** (order % 4) * jv(order, k * np.outer(across[batch], radii))
            summed = np.einsum("dr,dri->di", bessel, rings)
            for n in {order, -order}:
                values[batch] += np.exp(1j * n * alpha[batch, None]) * (summed @ harmonics[n].T)
    shift = np.exp(-1j * k * (directions @ np.subtract(domain.center, interior.resonator.scene.center)))
    # For m > 0 the measure holds the mean of cos² mφ.
    return (2 if m else 1) * shift[:, None] * values
