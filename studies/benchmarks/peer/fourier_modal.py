"""A metasurface's reflectance by Ikarus, a Fourier modal code with the normal-vector factorisation."""

from collections.abc import Sequence

import numpy as np
from ikarus import RCWA

from studies.benchmarks.peer.problem import Disks

_METRES = 1e-9


def reflectances(disks: Disks, wavelengths: Sequence[float], orders: int, pixels: int) -> list[float]:
    """With the harmonics from −`orders` to `orders` along each axis, and `pixels` across the cell."""
    x = ((np.arange(pixels) + 0.5) / pixels - 0.5) * disks.period
    radii = np.hypot(*np.meshgrid(x, x))
    # The disk takes as many pixels as its area has, which spares most of the error of a coarse map.
    inside = radii <= np.quantile(radii, np.pi * (disks.radius / disks.period) ** 2)
    solver, found = RCWA(*[disks.period * _METRES] * 2, resolution=pixels, n_orders=orders), []
    solver.add_uniform_layer(np.inf, 1.0)
    solver.add_layer(disks.height * _METRES, inside.astype(int), [1.0, disks.disk_index])
    solver.add_uniform_layer(np.inf, disks.substrate_index)
    for wavelength in wavelengths:
        solver.set_source(wavelength=wavelength * _METRES, theta=0, polarization="linear")
        found.append(float(solver.simulate()[2].R_total))
    return found
