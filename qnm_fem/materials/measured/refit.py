"""A fitted material again, for other frequencies, from the data that it carries. And crystals."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from geometry.errors import InputError
from qnm_fem.materials import tensors
from qnm_fem.materials.measured.data import Curve, OpticalData
from qnm_fem.materials.measured.fit import Wish, fit_data
from qnm_fem.materials.model import Material

FIT_MARGIN = 1.25
"""A fit that the user leaves to us also follows the data, less closely, this factor beyond its range."""
LEAST_RATIO = 1.2
"""Its range spans at least this factor, so that it knows the slope of ε. Both are choices."""
_ROUNDING = 1e-12


def widened(low: float, high: float) -> tuple[float, float]:
    factor = max(LEAST_RATIO * low / high, 1) ** 0.5
    return low / factor, high * factor


def crystal(by_axes: Mapping[str, Material], name: str = "") -> Material:
    """One material from an isotropic one for each group of axes, such as {"xy": ordinary, "z": other}."""
    if sorted("".join(by_axes)) != list("xyz"):
        raise InputError('each of x, y and z needs one material, as in {"xy": ordinary, "z": extraordinary}.')
    for axes, part in by_axes.items():
        if not part.is_isotropic or part.medium != Material(part.eps, part.poles).medium:
            raise InputError(f"the material along {axes} must be isotropic, and have only eps and poles.")
    projectors = {axes: np.diag([float(axis in axes) for axis in "xyz"]) for axes in by_axes}
    pairs = [(tensors.as_constant(projectors[axes]), part) for axes, part in by_axes.items()]
    ranges = [part.valid_ev for part in by_axes.values() if part.valid_ev]
    return Material(
        sum(part.eps_tensor * projectors[axes] for axes, part in by_axes.items()).tolist(),  # type: ignore[union-attr]
        [replace(pole, axes=axes) for axes, part in pairs for pole in part.poles],
        name=name,
        source=" ".join(f"Along {axes}: {part.source}" for axes, part in by_axes.items() if part.source),
        valid_ev=(max(low for low, _ in ranges), min(high for _, high in ranges)) if ranges else None,
        misfit=[replace(misfit, axes=axes) for axes, part in pairs for misfit in part.misfit],
    )


def refitted(material: Material, focus: tuple[float, float], searched: tuple[float, float]) -> Material:
    """The fit for the energies in `focus`, or the same material if it is not ours to change.

    Its poles keep clear of the range that is `searched` too.
    """
    low, high = widened(*focus)
    if len(material.misfit) != 1 or not (misfit := material.misfit[0]).may_refit:
        return material
    energy, eps = np.array(misfit.energy_ev), misfit.measured(material.eps_law)
    if high < energy[0] or low > energy[-1]:
        return material
    loss = np.where(np.abs(eps.imag) > _ROUNDING * np.abs(eps), eps.imag, 0)
    label, _, rest = material.source.removeprefix("Fit to ").partition(" from ")
    data = OpticalData(Curve(energy, eps.real), Curve(energy, loss), False, rest.partition("%. ")[2])
    whole = min(low, searched[0]), max(high, searched[1])
    fit = fit_data(data, label, material.name, Wish(whole, clip=True, margin=FIT_MARGIN, focus=(low, high)))
    return material if fit.problem else fit.material
