"""Any finite resonator, solved in space. Each mirror plane halves the domain and doubles the classes."""

import math
from collections.abc import Iterator

import numpy as np

from geometry.errors import InputError
from geometry.shapes.wires import is_wire
from qnm_fem.fem import symmetry_classes
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.symmetry_classes import Axes, Keeps, SymmetryClass
from qnm_fem.models.model import Model, Rules, Start
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator

_LEVELS_PER_DIGIT = 0.7
"""On these meshes one more level gains about 1.4 digits."""


class ThreeDimensional(Model):
    name = "3d"
    meshed_in = "space"
    # A level is dear here, so the estimate extrapolates where the changes fall fast.
    rules = Rules(
        radians=2.9,
        angle=0.8,
        outer_angle=0.8,
        growth=0.9,
        padding=0.4,
        spare_degree=2.7,
        top_order=5,
        cheap_unknowns=5_000,
        star_safety=0.8,
        search_margin=0.04,
        neighbour_margin=1.1,
        lean_pml=True,
        least_share=0.3,
        least_share_at_edges=0.5,
        most_wavelengths=30.0,
        has_multiplets=True,
        moving_levels=3,
        kept_factors=2,
        sliver_share=0.15,
    )

    def objection(self, resonator: Resonator) -> str:
        return "a body is a wire" if any(map(is_wire, resonator.scene.shapes)) else ""

    def has_class(self, symmetry: Symmetry) -> bool:
        return symmetry.ky is None

    def mirrors(self, keeps: Keeps, request: Request) -> Axes:
        return symmetry_classes.mirrors(keeps) if request.symmetry == "auto" else ()

    def classes(
        self, keeps: Keeps, mirrors: Axes, request: Request, is_biased: bool = False
    ) -> list[SymmetryClass]:
        only = Symmetry.asked_by(request.parity)
        if only.polarization:
            raise InputError(f'parity is "{only.label}", but the model is 3D. Name mirrors, as in "x+ y-".')
        for axis in sorted(set(only.mirrors) - set(mirrors)):
            raise InputError(
                f'parity has "{only.on_mirrors([axis]).label}", but the solve uses no mirror plane normal to '
                f'{"xyz"[axis]}. It needs a resonator with that symmetry, model = "3d" and '
                'symmetry = "auto". Or leave parity out.'
            )
        return symmetry_classes.parity_classes(keeps, mirrors, only)

    def driven_classes(self, mirrors: Axes) -> Iterator[list[Formulation]]:
        yield [symmetry_classes.formulation_of(x) for x in symmetry_classes.parities_under(mirrors)]

    def notes(self, request: Request) -> list[str]:
        if request.m is None:
            return []
        return ["m has no meaning in the 3D model, which returns the modes of every symmetry."]

    def start(self, tolerance: float) -> Start:
        return Start(
            order=2, edge_digits=0.0, edge_digits_per_level=0.85, reflection=2e-3, reflection_per_level=0.07
        )

    def usual_levels(self, tolerance: float) -> int:
        return int(np.clip(math.ceil(-_LEVELS_PER_DIGIT * math.log10(tolerance)), 2, 5))

    def orders_up_to(self, order: int) -> range:
        return range(max(order - 2, 1), order + 1)
