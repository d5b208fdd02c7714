"""Refuse a lattice that the bodies or the layers contradict, and a Bloch vector that does not fit it."""

from collections.abc import Sequence

import numpy as np

from geometry.errors import InputError
from geometry.scene.lattice import ROUNDING
from geometry.scene.scene import Scene
from geometry.scene.unit_cell import fractions_of
from qnm_fem.problem.request import Request

MOST_PERIODS = 6
"""How many cells a body may span. A choice: a slanted tooth spans a few, and a wrong unit hundreds."""


def check_lattice(scene: Scene, names: Sequence[str]) -> None:
    """`names` are those of the scene's shapes."""
    if (lattice := scene.lattice) is None:
        return
    if scene.interfaces and not lattice.is_level:
        raise InputError(
            "lattice has a vector that rises along z, but the layers of the background do not repeat that "
            "way. Keep the vectors level, or draw the layers as bodies that fill the cell."
        )
    if scene.is_planar and (np.abs(lattice.edges[:, 1]) > ROUNDING * lattice.lengths).any():
        raise InputError(
            "lattice has a vector with a part along y, but the bodies are wires, which run along y without "
            "end. Give period = 600 for a grating, or vectors = [[600, 0, 0], [0, 0, 500]] for a crystal."
        )
    for index, _ in scene.endless:
        raise InputError(
            f"bodies.{names[index]} is endless, which a lattice does not allow. "
            "A body that is one period long joins its copies, and so has no end."
        )
    for edge, period in enumerate(lattice.lengths):
        spans = [x[1] - x[0] for x in fractions_of(scene, edge)]
        if max(spans) > MOST_PERIODS:
            raise InputError(
                f"bodies.{names[int(np.argmax(spans))]} spans {max(spans):.3g} cells of the lattice, whose "
                f"period is {period:g}, and the limit is {MOST_PERIODS}. Check the units of both."
            )


def check_bloch(scene: Scene, request: Request) -> None:
    if not scene.is_planar and (request.ky is not None or {"Ey", "Hy"} & set((request.parity or "").split())):
        key = "ky" if request.ky is not None else f'parity = "{request.parity}"'
        raise InputError(
            f"{key} is for wires, and these bodies are finite. Leave it out, or use a circle, an ellipse, "
            "a rectangle or a polygon."
        )
    if (lattice := scene.lattice) is None:
        for key in ("bloch", "angle"):
            if getattr(request, key) is not None:
                raise InputError(f"{key} needs a lattice. Add [lattice] with a period, or leave {key} out.")
    elif request.bloch is not None and len(request.bloch) != len(lattice):
        raise InputError(
            f"bloch has {len(request.bloch)} entries, and the lattice {len(lattice)} "
            f"vector{'s' * (len(lattice) > 1)}. Give one for each."
        )
    elif request.angle is not None:
        is_along_x = np.allclose(lattice.edges.T @ lattice.across[:, 0], (1, 0, 0))
        if not lattice.is_level or not is_along_x:
            raise InputError(
                "angle is that of a wave from above in the (x, z) plane, so the lattice must be level, and "
                "repeat along x. Give bloch in its place."
            )
