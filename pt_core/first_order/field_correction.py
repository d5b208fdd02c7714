"""What a sum of the given modes lacks to be the normalised field to first order in h.

The moved surface acts as a sheet of polarisation h Δε E. Eq. (2) holds the given modes that it drives. The
Green's tensor adds all others, the zero-frequency ones too, and dε/dω in the layer that has changed its
medium completes the norm.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from pt_core.first_order.deformation import Deformation
from pt_core.first_order.matrices import overlap
from pt_core.surface_green.by_symmetry import SurfaceGreen
from pt_core.surface_green.mode_sum import beside_pole, degenerate
from qnm_fem.modes.mode import Field
from qnm_fem.surface.sampler import Sampler, WireSampler
from qnm_fem.surface.surface_modes import SurfaceModes, displacement


class Corrected(NamedTuple):
    """A field as Σ coefficient · given mode + Σ weight · field of the sheet."""

    coefficients: ComplexArray
    driven: list[tuple[complex, Field]]


def obstacle(sampler: Sampler, is_at_angle: bool) -> str:
    """Where the field cannot be corrected, or nothing."""
    if sampler.walls:
        return "beside a conducting wall"
    if any(material.is_magnetic for material in sampler.resonator.materials):
        return "with a magnetic material"
    if isinstance(sampler, WireSampler):
        return "from the exact modes of a wire"
    return "at a fixed angle" if is_at_angle else ""


def dispersive_norm(
    modes: SurfaceModes, h: RealArray, energy: complex, right: ComplexArray, left: ComplexArray
) -> complex:
    """ω ∮ h [E·ε′E (inside) − E·ε′E (outside)] dS of a mixture, where ε′ = dε/dω.

    A further term undoes the change with ω of the jump that a sheet makes in the outer medium.
    """
    slopes = np.array([material.eps_law.tensor_slope(np.array([energy])) for material in modes.materials])
    inside, outside = (np.tensordot(right, x[0], 1)[None] for x in (modes.inside, modes.outside))
    left_inside, left_outside = (np.tensordot(left, x[0], 1) for x in (modes.left.inside, modes.left.outside))
    density = left_inside * displacement(slopes, modes.surface.inner, inside)
    density += left_outside * displacement(slopes, modes.surface.outer, outside - 2 * inside)
    return complex(energy * (modes.surface.weights * h) @ density[0].sum(axis=1))


def dispersive_mixing(adjoints: SurfaceModes, h: RealArray, left: ComplexArray) -> ComplexArray:
    """What a left eigenvector of Eq. (2a) lacks to be the mixture of `adjoints` in the adjoint field.

    It mixes mode m into mode n by H[n, m], which holds Δε(ω_m). But that field oscillates at ω_n.
    """
    modes, energies, weights = adjoints.left, adjoints.energies_ev, adjoints.surface.weights * h
    wanted = overlap(modes.outside[0], weights, adjoints.polarization)
    held = overlap(adjoints.outside[0], weights, modes.polarization).T
    gaps = np.where(degenerate(energies, energies), np.inf, energies[:, None] - energies)
    return np.asarray((wanted - held) / gaps @ (energies * left))


class FieldCorrection(NamedTuple):
    """For the mixture `right` of the sampled modes, whose adjoint is the mixture `left` of theirs."""

    change: Deformation
    right: ComplexArray
    left: ComplexArray
    backend: str
    is_adjoint: bool = False
    """Whether the two have changed places, so that `right` is a left eigenvector of Eq. (2a)."""

    def adjoint(self) -> "FieldCorrection":
        change = replace(self.change, sampler=self.change.sampler.adjoint)
        return FieldCorrection(change, self.left, self.right, self.backend, not self.is_adjoint)

    def solved(self) -> Corrected:
        """Two factorisations for each symmetry class that the sheet drives."""
        modes, h = self.change.samples(), self.change.h
        energy = complex(modes.energies_ev[np.abs(self.right).argmax()])
        sheet = h[:, None] * np.tensordot(self.right, modes.polarization, 1)
        scale = 1 / np.sqrt(1 + dispersive_norm(modes, h, energy, self.right, self.left))
        coefficients, driven = self.right.copy(), []
        if self.is_adjoint:
            coefficients += dispersive_mixing(modes, h, self.right)
        for green in SurfaceGreen(self.change, self.backend).driven_by(sheet[None]):
            overlaps, known = green.known_overlaps(sheet), modes.energies_ev[green.members]
            for near in beside_pole(energy):
                driven += [(scale / 2, field) for field in green.fields_of(near, sheet)]
                # The given modes are in `right` already, so their poles are taken out of those fields.
                coefficients[green.members] += near / (near - known) * overlaps / 2
        return Corrected(scale * coefficients, driven)
