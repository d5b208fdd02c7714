"""The zero-frequency modes, summed by an electrostatic solve."""

import numpy as np

from geometry.arrays import ComplexArray
from pt_core.surface_green.by_symmetry import Sampled, SurfaceGreen
from qnm_fem.surface.green import Static, static_energy

_STRAY_CHARGE = 1e-4
"""A smaller net share of a body's charge is put down to the quadrature. A choice."""


class ZeroFrequency:
    """Electrostatics at the samples of `change`, with the permittivities of `energy_ev`.

    The default is the limit ω → 0, in which a Drude metal's ε is about 10⁶.
    """

    def __init__(self, change: Sampled, energy_ev: complex | None = None, backend: str = "auto") -> None:
        self.surface_green = SurfaceGreen(change, backend)
        self.energy_ev = static_energy(change.sampler.resonator) if energy_ev is None else energy_ev

    def field(self, sources: ComplexArray | None = None, charges: ComplexArray | None = None) -> Static:
        """−Σ E_0 ⟨E_0|source⟩ for polarisations (k, n, 3) on the outer side, plus surface charges (k, n)."""
        surface = self.surface_green.surface
        shape = max(len(source) for source in (sources, charges) if source is not None), len(surface)
        sources = np.zeros((*shape, 3), dtype=complex) if sources is None else sources
        charges = np.zeros(shape, dtype=complex) if charges is None else charges.astype(complex)
        for body in np.unique(surface.inner):
            # A conductor's ε would blow up the net charge that the quadrature leaves on it.
            area = surface.weights * (surface.inner == body)
            net = charges @ area
            net[np.abs(net) > _STRAY_CHARGE * (np.abs(charges) @ area)] = 0
            charges -= np.outer(net / area.sum(), area > 0)
        total = [np.zeros(each, dtype=complex) for each in (sources.shape, sources.shape, shape)]
        for green in self.surface_green.driven_by(np.vstack([sources, charges[..., None] * surface.normals])):
            for whole, part in zip(total, green.static_field(self.energy_ev, sources, charges), strict=True):
                whole += part
        return Static(*total)
