"""The part of a driven field on the bodies' surfaces that the QNMs of Eq. (4) do not carry."""

from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.mesh.surface_quadrature import Surface
from pt_core.first_order.deformation import Deformation
from pt_core.surface_green.zero_frequency import ZeroFrequency
from qnm_fem.driven.direct import Solution
from qnm_fem.driven.plane_wave_source import Illumination
from qnm_fem.fields.traces import in_cells, located
from qnm_fem.solvers.frequency_skeleton import spanning
from qnm_fem.surface.surface_modes import SurfaceModes

_SPAN_ERROR = 1e-6  # of the drive as a sum over a few energies; chosen well below the tolerance
_BESIDE = 1e-9  # of the scene's size: just clear of rounding


class SurfaceDrive(NamedTuple):
    """At energy e the field is Σ_j weights[e, j] · fields[j], with fields of shape (j, n, 3)."""

    forward_weights: ComplexArray
    forward: ComplexArray
    """Under the wave E_in, on the inner side."""
    backward_weights: ComplexArray
    backward: ComplexArray
    """Under the reversed wave E_in*, on the outer side. By reciprocity it turns a source into extinction."""


def _slabs(light: Illumination, surface: Surface) -> IntArray:
    """The slab just inside and just outside each sample, counted from the top."""
    step = _BESIDE * light.resonator.scene.size * surface.normals[:, 2]
    return np.array([light.anchors.slabs_at(surface.points[:, 2] + sign * step) for sign in (-1, 1)])


def _incident(light: Illumination, surface: Surface) -> list[ComplexArray]:
    return [light.anchors.at(surface.points, slabs).transpose(2, 0, 1) for slabs in _slabs(light, surface)]


def incident_alone(light: Illumination, surface: Surface) -> SurfaceDrive:
    inside, outside = _incident(light, surface)
    return SurfaceDrive(light.weights, inside, light.weights.conj(), outside.conj())


def with_zero_frequency(light: Illumination, change: Deformation, backend: str) -> SurfaceDrive:
    """E_in and the electrostatic field of Δε(0) E_in, whose only charges lie on the surfaces."""
    surface, resonator, statics = change.surface, light.resonator, ZeroFrequency(change, backend=backend)
    tensors = np.array([material.tensor(statics.energy_ev) for material in resonator.materials])
    sides, slabs = _incident(light, surface), _slabs(light, surface) + len(resonator.bodies)
    inner, outer = (
        np.einsum(
            "nx,nxy,jny->jn", surface.normals, tensors[regions] - tensors[displaced], field, optimize=True
        )
        for regions, displaced, field in zip((surface.inner, surface.outer), slabs, sides, strict=True)
    )
    static = statics.field(charges=inner - outer)
    inside, outside = sides[0] + static.inside, sides[1] + static.outside
    return SurfaceDrive(light.weights, inside, light.weights.conj(), outside.conj())


def all_but_the_modes(
    light: Illumination, solutions: list[Solution], modes: SurfaceModes, excitations: ComplexArray
) -> SurfaceDrive:
    """The solved fields less Σ β_n E_n, for β (2, energies, modes) under each wave. `forward` includes Δε."""
    surface, count = modes.surface, excitations.shape[1]
    energies, weights = light.energies[:count], light.weights[:count]
    blocks = [weights, weights.conj(), np.hstack(list(excitations))]
    blocks += [np.asarray(solution.coefficients)[:count].reshape(count, -1) for solution in solutions]
    table = np.hstack([_scaled(block) for block in blocks])
    chis = [x.susceptibility(energies)[:, None] for x in dict.fromkeys(modes.materials) if x.is_dispersive]
    table = np.hstack([table, *(table * _scaled(chi) for chi in chis)])
    anchors, spread = spanning(lambda which: table[which].T, energies, _SPAN_ERROR)

    inside, outside = _incident(light, surface)
    forward, backward = (
        np.tensordot(weights[anchors], inside, 1),
        np.tensordot(weights[anchors], outside, 1).conj(),
    )
    for solution in solutions:
        for index, channel in enumerate(solution.channels):
            vectors = np.asarray(solution.basis) @ np.asarray(solution.coefficients)[anchors, index].T
            total = backward if channel.conjugate else forward
            total += _on_surface(solution, vectors, surface, channel.turned, outside=channel.conjugate)
    forward = modes.contrast(forward, energies[anchors] + 0j)
    forward -= np.tensordot(excitations[0, anchors], modes.polarization, 1)
    backward -= np.tensordot(excitations[1, anchors], modes.outside[0], 1)
    return SurfaceDrive(spread, forward, spread, backward)


def _scaled(values: ComplexArray | RealArray) -> ComplexArray:
    return np.asarray(values / max(np.abs(values).max(initial=0), 1e-300), dtype=complex)


def _on_surface(
    solution: Solution, vectors: ComplexArray, surface: Surface, turned: bool, outside: bool
) -> ComplexArray:
    space, part = solution.space, surface.first_copy
    cells, local = located(space, part.points, part.outer if outside else part.inner)
    values = in_cells(space, "field", vectors, cells, local)[0]
    unfold = space.formulation.unfold("field", space.mesh.domain, surface.points, turned)
    return (unfold.reshape(surface.copies, -1, 3, 3) @ values).reshape(len(surface), 3, -1).transpose(2, 0, 1)
