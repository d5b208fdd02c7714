"""What the fits to measured data add to the error of a result at real frequencies."""

import numpy as np

from geometry.arrays import RealArray
from qnm_fem.material_errors.of_modes import SAFETY
from qnm_fem.materials.model import Material
from qnm_fem.problem.resonator import Resonator


def misfit_at(material: Material, energies: RealArray) -> RealArray:
    """The largest |Δε| that the data allow at each energy, along any axis."""
    sizes = [[np.abs(x.around(e, material.eps_law)).max() for e in energies] for x in material.misfit]
    return SAFETY * np.reshape(sizes, (-1, len(energies))).max(axis=0, initial=0)


def relative_misfit(resonator: Resonator, energies: RealArray) -> RealArray:
    """The largest |Δε| of any material, over what scatters: a body's contrast, or a layer's own ε.

    To first order the extinction changes by (ω/nc) Im ∫ E_back·Δε·E dV, where E_back is the field of the
    reversed wave. With both fields of one size, that is at most this share of (ω/nc) ∫ |contrast| |E|² dV.
    """
    scene, materials, shares = resonator.scene, resonator.materials, [np.zeros(len(energies))]
    for region, material in enumerate(materials):
        if not material.misfit:
            continue
        own = material.tensor(energies)
        if region < len(scene.shapes):
            slabs = np.unique(scene.slab_at(scene.shapes[region].surface_points()[:, 2]))
            others = [materials[slab].tensor(energies) for slab in slabs]
        else:
            others = [0 * own, *(body.material.tensor(energies) for body in resonator.bodies.values())]
        contrasts = [np.abs(own - other).max(axis=(1, 2)) for other in others if (own != other).any()]
        if contrasts:
            shares.append(misfit_at(material, energies) / np.maximum(np.min(contrasts, axis=0), 1e-300))
    return np.max(shares, axis=0)
