"""The Bloch vector that a request asks of a lattice: a fixed one, or one that follows ω at a fixed angle."""

import math
from typing import NamedTuple

from geometry.errors import InputError
from qnm_fem.problem.diffraction import open_media
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator


class BlochVector(NamedTuple):
    """`fixed` + ħω `per_ev`, in units of the reciprocal vectors. () stands for zeros."""

    fixed: tuple[float, ...] = ()
    per_ev: tuple[float, ...] = ()


def bloch_vector(resonator: Resonator, request: Request) -> BlochVector:
    """For a request that has passed `check_bloch`."""
    if (lattice := resonator.lattice) is None or not request.angle:
        return BlochVector(tuple(request.bloch or ()))
    if not open_media(resonator):
        raise InputError("angle is that of a wave from above, and a crystal fills all space. Give bloch.")
    above = resonator.background.material
    if not above.is_isotropic or above.is_dispersive or not above.is_lossless or above.perfect_conductor:
        raise InputError("angle needs a background with one real, constant index. Give bloch here.")
    index = float(above.indices(1.0 + 0j)[0].real)
    along_x = index * resonator.wavenumber_per_ev * math.sin(math.radians(request.angle))
    return BlochVector(per_ev=tuple((along_x * lattice.matrix[:, 0] / (2 * math.pi)).tolist()))
