"""A good conductor seen from outside: its skin depth, and a sheet of Drude poles with its impedance.

The field decays into a metal as exp(−κz), with κ = (ω/c) √−εμ. For a Drude metal it goes as
√(ω / (ω + iγ)), which is an integral over terms ω / (ω + iγ′) with positive weights. A few of those
serve a window. They are Drude poles, so the sheet is passive, and the eigenproblem stays linear.
"""

from typing import Any

import numpy as np

from geometry.arrays import BoolArray, ComplexArray
from qnm_fem.materials.model import Material, Pole

LEAST_CONTRAST = 1e3
"""Of a good conductor's |ε|. A choice: the field in it then runs within 2° of the normal, seen from air."""
_OPAQUE = 0.7
"""The least Im n / Re n of a conductor. It is 1 where conduction outweighs all else, and more in a plasma."""
_SPACINGS = (6.0, 4.0, 2.8, 2.0, 1.5)
"""The ratios between neighbouring dampings that are tried. Each gains about a digit, for two more poles."""
_REACH = 300.0
"""How far the dampings reach beyond the window. A choice: farther poles act like the outermost two."""
_EDGE_SHARE = 0.6
"""See `edge_error`. Against meshed skins it was 0.1 in a groove, and 0.3 at a post in a cavity."""


def conducts(eps: ComplexArray) -> BoolArray:
    """Where ε is that of a good conductor."""
    index = np.sqrt(eps + 0j)
    return (np.abs(eps) >= LEAST_CONTRAST) & (np.abs(index.imag) >= _OPAQUE * np.abs(index.real))


def decay_rate(metal: Material, energy: Any, wavenumber_per_ev: float) -> Any:
    """κ in the inverse length unit. The skin depth is 1 / Re κ."""
    return wavenumber_per_ev * np.sqrt(-(energy**2) * metal.permittivity(energy) * metal.permeability(energy))


def wall_rate(metal: Material, energy: Any, wavenumber_per_ev: float) -> Any:
    """κ / μ = −i (ω/c) / Z, which multiplies ∮ v_t·E_t dS in the wave operator."""
    return decay_rate(metal, energy, wavenumber_per_ev) / metal.permeability(energy)


def edge_error(depth: float, size: float) -> float:
    """The share of its own effect by which an impedance errs, on a body of this size with sharp edges.

    At a right angle H goes as distance^(−1/3), so this is the share of ∮ |H|² dS within a skin depth of it.
    """
    return _EDGE_SHARE * (depth / size) ** (1 / 3)


def sheet_rate(sheet: Material, energy: Any, wavenumber_per_ev: float) -> Any:
    """The `wall_rate` that a sheet stands for."""
    return -((wavenumber_per_ev * energy) ** 2) * sheet.susceptibility(energy)


def sheet_of(metal: Material, energies: ComplexArray, wavenumber_per_ev: float, misfit: float) -> Material:
    """The sheet with few poles whose rate is the metal's at these energies, within a relative `misfit`."""
    from scipy.optimize import nnls  # late, since a case is checked without SciPy

    rates = wall_rate(metal, energies, wavenumber_per_ev)
    low, high = np.abs(energies).min() / _REACH, np.abs(energies).max() * _REACH
    for spacing in _SPACINGS:
        count = int(np.log(high / low) / np.log(spacing)) + 2
        dampings = np.append(0, np.geomspace(low, high, count))
        terms = (energies / rates)[:, None] / (energies[:, None] + 1j * dampings)
        sizes = np.linalg.norm(terms, axis=0)
        target = np.append(np.ones(len(terms)), np.zeros(len(terms)))
        weights = nnls(np.vstack([terms.real, terms.imag]) / sizes, target, maxiter=100 * count)[0] / sizes
        if np.abs(terms @ weights - 1).max() <= misfit:
            break
    plasmas = np.sqrt(weights) / wavenumber_per_ev
    poles = [Pole(float(plasma), float(x)) for plasma, x in zip(plasmas, dampings, strict=True) if plasma > 0]
    return Material(1.0, poles, name=f"surface of {metal.name or 'a metal'}")
