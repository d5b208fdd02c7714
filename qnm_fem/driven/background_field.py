"""The field that a plane wave sets up in the background alone, with every reflection from its layers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from geometry.arrays import ComplexArray, IntArray, RealArray, Vector
from qnm_fem.driven.plane_wave import PlaneWave
from qnm_fem.fem.formulations import Formulation
from qnm_fem.problem.resonator import Resonator

_TRACE_OF_LOSS = 1e-12j
"""Added to ε in layers, so that Im k_z tells which way a wave goes."""
_PERFECT = -1e20
"""The ε that stands for a perfect conductor among the layers. Its reflection is off by 2 / √|ε|."""


@dataclass(frozen=True, eq=False)
class Incident:
    """In each slab, Σ amplitude · exp(i [k_x x + k_y y + k_z (z − origin)]), at each of some energies."""

    interfaces: RealArray
    transverse: ComplexArray
    """k_x and k_y, shape (2, energies)."""
    vertical: ComplexArray
    """k_z, shape (slabs, waves, energies)."""
    origins: RealArray
    """Shape (slabs, waves). Each wave decays away from its origin, so that nothing overflows."""
    amplitudes: ComplexArray
    """E and H, shape (slabs, waves, 6, energies)."""

    @classmethod
    def of(cls, resonator: Resonator, wave: PlaneWave, energies: RealArray) -> "Incident":
        index, vacuum = wave.index(resonator, energies), energies * resonator.wavenumber_per_ev
        if not resonator.background.is_uniform:
            return _layered(resonator, wave, energies, index.real)
        k, magnetic = np.outer(wave.direction, index * vacuum), np.cross(wave.direction, wave.polarization)
        fields = np.vstack([np.outer(wave.polarization, np.ones(len(index))), np.outer(magnetic, index)])
        # In a lossy medium the wave has unit strength where the bodies are.
        fields *= np.exp(resonator.scene.center @ k.imag)
        return cls(np.empty(0), k[:2], k[None, 2:], np.zeros((1, 1)), fields[None, None])

    def slabs_at(self, z: RealArray) -> IntArray:
        return (z[:, None] < self.interfaces).sum(axis=1)

    def profile(self, z: RealArray, slabs: IntArray | None = None, magnetic: bool = False) -> ComplexArray:
        """E or H on the line x = y = 0, shape (n, 3, energies). `slabs` picks the side on an interface."""
        slabs = self.slabs_at(z) if slabs is None else slabs
        values = np.empty((len(z), 3, self.vertical.shape[2]), dtype=complex)
        for slab in np.unique(slabs):
            heights = z[slabs == slab, None, None]
            fields = self.amplitudes[slab, :, 3:] if magnetic else self.amplitudes[slab, :, :3]
            waves = zip(fields, self.vertical[slab], self.origins[slab], strict=True)
            values[slabs == slab] = sum(
                field * np.exp(1j * k * (heights - origin)) for field, k, origin in waves
            )
        return values

    def at(self, points: RealArray, slabs: IntArray | None = None, magnetic: bool = False) -> ComplexArray:
        """Cartesian E or H at points (n, 3), shape (n, 3, energies)."""
        return (
            self.profile(points[:, 2], slabs, magnetic)
            * np.exp(1j * points[:, :2] @ self.transverse)[:, None]
        )

    def in_class(
        self, formulation: Formulation, center: Vector, x: RealArray, magnetic: bool = False
    ) -> list[ComplexArray]:
        """The part of E or H in a class, at points (n, dimension) of its mesh, in its components.

        For m > 0 the part that goes as the class's turned partner follows.
        """
        phase = np.exp(1j * np.array(center[:2]) @ self.transverse)
        parts_of = formulation.magnetic_parts_of_wave if magnetic else formulation.parts_of_wave
        parts = parts_of(partial(self.profile, magnetic=magnetic), self.transverse, center, x)
        return [phase * part for part in parts]


def _slab_waves(eps: ComplexArray, along: RealArray) -> tuple[ComplexArray, ComplexArray]:
    """k_z / k0 (..., 4) and (E, H) (..., 6, 4) of the waves with k_x / k0 = `along`, downward ones first.

    They are the eigenpairs of Berreman's matrix for (E_x, H_y, E_y, H_x), which takes any tensor ε.
    """
    along = along[:, None]
    fields = np.zeros((*eps.shape[:-2], 6, 4), dtype=complex)
    fields[..., [0, 4, 1, 3], [0, 1, 2, 3]] = 1
    e_x, e_y, e_z, h_x, h_y, h_z = np.moveaxis(fields, -2, 0)
    h_z[...] = along * e_y
    e_z[...] = -(along * h_y + eps[..., 2, :1] * e_x + eps[..., 2, 1:2] * e_y) / eps[..., 2, 2:]
    d_x, d_y, _ = np.moveaxis(eps @ fields[..., :3, :], -2, 0)
    values, vectors = np.linalg.eig(np.stack([h_y + along * e_z, d_x, -h_x, along * h_z - d_y], axis=-2))
    order = np.argsort(values.imag, axis=-1)
    return np.take_along_axis(values, order, -1), fields @ np.take_along_axis(
        vectors, order[..., None, :], -1
    )


def _layered(resonator: Resonator, wave: PlaneWave, energies: RealArray, index: RealArray) -> Incident:
    """Match the tangential fields across all interfaces at once, in a frame whose x is the wave's heading."""
    heights, vacuum = np.array(resonator.background.interfaces), energies * resonator.wavenumber_per_ev
    (x, y, z), count = wave.direction, len(heights) + 1
    cos, sin = (x / np.hypot(x, y), y / np.hypot(x, y)) if x or y else (1.0, 0.0)
    frame = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    eps = np.array([material.tensor(energies) for material in resonator.background.materials])
    eps[[material.perfect_conductor for material in resonator.background.materials]] *= _PERFECT
    # Turning a tensor that is round about z would leave rounding errors, which mix its degenerate waves.
    round_part = eps[..., :1, :1] * np.diag([1, 1, 0])
    eps = round_part + frame @ (eps - round_part) @ frame.T + _TRACE_OF_LOSS * np.eye(3)
    vertical, fields = _slab_waves(eps, index * np.hypot(x, y))
    vertical *= vacuum[:, None]
    origins = np.repeat([np.append(heights[0], heights), np.append(heights, heights[-1])], 2, axis=0).T

    matrix = np.zeros((len(energies), count, 4, count, 4), dtype=complex)
    for i, height in enumerate(heights):
        for slab, sign in ((i, 1), (i + 1, -1)):
            phases = np.exp(1j * vertical[slab] * (height - origins[slab]))
            matrix[:, i, :, slab] = sign * fields[slab][:, [0, 1, 3, 4]] * phases[:, None]
    # The last rows give the tangential E of what comes down from above, and up from below.
    matrix[:, -1, :2, 0, :2], matrix[:, -1, 2:, -1, 2:] = fields[0][:, :2, :2], fields[-1][:, :2, 2:]
    lit, dark = (np.s_[:2], np.s_[2:]) if z < 0 else (np.s_[2:], np.s_[:2])
    near, far = (0, -1) if z < 0 else (-1, 0)
    given = np.zeros((len(energies), count, 4), dtype=complex)
    given[:, -1, lit] = np.outer(
        np.exp(1j * index * vacuum * z * heights[near]), frame[:2] @ wave.polarization
    )
    weights = np.linalg.solve(
        matrix.reshape(len(energies), 4 * count, -1), given.reshape(len(energies), -1, 1)
    )
    weights = weights.reshape(given.shape).transpose(1, 0, 2)
    weights[far, :, dark] = vertical[far, :, dark] = 0
    amplitudes = np.kron(np.eye(2), frame.T) @ fields * weights[:, :, None]
    transverse = np.outer([x, y], index * vacuum).astype(complex)
    return Incident(
        heights, transverse, vertical.transpose(0, 2, 1), origins, amplitudes.transpose(0, 3, 2, 1)
    )
