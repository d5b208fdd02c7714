"""Refuse at once what no mesh could solve. Most often the cause is a wrong unit."""

import numpy as np

from geometry.errors import InputError
from geometry.imported.step import Step
from qnm_fem.models.choice import model_for
from qnm_fem.models.tilt import as_solved
from qnm_fem.problem.periodicity import check_bloch
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator

MIN_WAVELENGTHS = 1e-4
MAX_ASPECT = 1e5
"""The largest extent over the smallest size of a body or layer."""
MAX_WINDOW = 100.0
"""The upper end of a window over its lower end."""


def check_size(resonator: Resonator, request: Request) -> None:
    """Raises InputError if the resonator is absurdly large or small for the request."""
    resonator = as_solved(resonator, request)
    model, scene, unit = model_for(resonator, request), resonator.scene, resonator.length_unit
    check_bloch(scene, request)
    low, high = request.range_ev
    if high > MAX_WINDOW * low:
        raise InputError(
            f"window spans a factor of {high / low:.3g} in frequency, and the limit is {MAX_WINDOW:g}. "
            "Check the units of its ends, or split it."
        )
    sizes = {f"bodies.{name}": 2 * np.array(body.shape.half_size) for name, body in resonator.bodies.items()}
    sizes |= {
        f"background.layers.{i}": np.array(x.thickness) for i, x in enumerate(resonator.background.layers)
    }
    extent = max(2 * scene.size, np.ptp([*scene.bounds[:, 2], *scene.interfaces]))
    if scene.lattice:
        sizes["lattice"], extent = scene.lattice.lengths, max(extent, scene.lattice.lengths.max())
    largest = max(sizes, key=lambda name: sizes[name].max())
    what = largest if sizes[largest].max() > extent / 3 else "bodies: the space that they and the layers take"
    index = max(
        np.sqrt(max((x.indices(high * (1 - 1e-3j)) ** 2).real.max(), 1.0)) for x in resonator.materials
    )
    waves = extent * index * high * resonator.wavenumber_per_ev / (2 * np.pi)
    if not MIN_WAVELENGTHS <= waves <= model.rules.most_wavelengths:
        drawn = ' If a file was drawn in another unit than it declares, say so: unit = "nm".'
        drawn *= any(isinstance(shape, Step) for shape in scene.shapes)
        raise InputError(
            f"{what} is {extent:.3g} {unit} across, which is {waves:.3g} wavelengths. "
            f"The {model.name} model takes {MIN_WAVELENGTHS:g} to {model.rules.most_wavelengths:g}. "
            f'Check the units: length_unit is "{unit}", and the highest frequency is {high:.3g} eV.' + drawn
        )
    smallest = min(sizes, key=lambda name: sizes[name].min())
    if extent > MAX_ASPECT * sizes[smallest].min():
        raise InputError(
            f"{smallest} is {sizes[smallest].min():.3g} {unit} thin, in a resonator of {extent:.3g} {unit}. "
            f"The limit on that ratio is {MAX_ASPECT:g}. Check the units of its sizes."
        )
