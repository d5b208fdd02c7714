"""Which lattices have a reflectance, and under which waves."""

from geometry.arrays import RealArray
from geometry.errors import InputError
from qnm_fem.driven.plane_wave import PlaneWave
from qnm_fem.problem.resonator import Resonator

_GRAZING = 1e-3
"""The least cosine of the angle of incidence. A choice."""


def check_lit(resonator: Resonator, wave: PlaneWave, energies: RealArray) -> None:
    """Refuses a resonator, or a wave, that has no reflectance."""
    lattice, planar = resonator.lattice, resonator.scene.is_planar
    if lattice is None:
        raise InputError("lattice is missing, and only a lattice has diffraction orders. Add one.")
    if len(lattice) != 2 - planar or not lattice.is_level:
        kind = "a chain" if lattice.is_level else "a crystal, or tilted"
        raise InputError(
            f"lattice is {kind}, so it has no side from which a plane wave could be reflected. A spectrum "
            "needs wires with one period along x, or bodies with two vectors in the (x, y) plane."
        )
    if abs(wave.direction[2]) < _GRAZING:
        raise InputError("direction runs along the lattice. Let the wave come from above or from below.")
    if planar and abs(wave.direction[1]) > 1e-12:
        raise InputError(
            "direction has a part along the wires. Keep it in the (x, z) plane, or draw each wire as a box "
            "or a prism that fills a second, short period along y."
        )
    medium = wave.medium(resonator)
    wave.index(resonator, energies)
    if not medium.is_lossless:
        raise InputError(
            "direction: the wave comes through a medium that absorbs, where no reflectance is defined. "
            "Make that medium lossless."
        )
    if medium.is_dispersive and any(wave.direction[:2]):
        raise InputError(
            "direction is oblique, so the medium that the wave comes through needs a constant index."
        )
    if not resonator.background.materials[0 if wave.direction[2] > 0 else -1].is_isotropic:
        raise InputError(
            "The half space behind the lattice is anisotropic, so its orders are not s and p waves. "
            "Give it as a layer, on an isotropic substrate."
        )
