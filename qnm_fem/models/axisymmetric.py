"""Bodies of revolution, solved in the (r, z) half plane, one azimuthal order at a time."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from geometry.errors import InputError
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.symmetry_classes import Axes, Keeps, SymmetryClass, azimuthal_classes
from qnm_fem.models.model import Model, Rules, Start
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator

_ORDERS_PER_DIGIT = 0.6
"""On these meshes one more order gains about 1.7 digits."""
_DIGITS_WITHOUT_GRADING = 2.2
"""What a mesh reaches at a sharp edge with no layers of cells."""


class Axisymmetric(Model):
    name = "axisymmetric"
    meshed_in = "meridian"
    # Levels are cheap here, so all of the last change counts as error.
    rules = Rules(
        radians=1.9,
        angle=0.6,
        outer_angle=0.55,
        growth=0.7,
        padding=0.8,
        spare_degree=2.0,
        top_order=7,
        cheap_unknowns=12_000,
        star_safety=2.0,
        search_margin=0.01,
        neighbour_margin=1.25,
        lean_pml=False,
        least_share=1.0,
        least_share_at_edges=1.0,
        most_wavelengths=200.0,
        has_multiplets=False,
        moving_levels=5,
        kept_factors=4,
        sliver_share=0.0,
    )

    def objection(self, resonator: Resonator) -> str:
        if resonator.lattice:
            return "the bodies repeat on a lattice"
        # One radian is no fraction of a full turn, so only a uniaxial material is kept by it.
        turn = np.array([[math.cos(1), -math.sin(1), 0], [math.sin(1), math.cos(1), 0], [0, 0, 1]])
        if any(x.is_gyrotropic and not x.is_kept_by(turn) for x in resonator.materials):
            return "a gyrotropic material has its bias or another axis off z"
        if not all(material.mu_law.is_kept_by(turn) for material in resonator.materials):
            return "a permeability is not uniaxial along z"
        if not all(material.eps_law.is_kept_by(turn) for material in resonator.materials):
            return "a permittivity is not uniaxial along z"
        if not resonator.scene.is_axisymmetric:
            return "the bodies are not of revolution about one vertical axis"
        return ""

    def has_class(self, symmetry: Symmetry) -> bool:
        return symmetry.m is not None

    def survives(self, keeps: Keeps) -> bool:
        # One radian is no fraction of a full turn, so only a body of revolution is kept by it.
        c, s = math.cos(1.0), math.sin(1.0)
        return keeps(np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]]))

    def classes(
        self, keeps: Keeps, mirrors: Axes, request: Request, is_biased: bool = False
    ) -> list[SymmetryClass]:
        only = Symmetry.asked_by(request.parity)
        if is_biased and only.polarization:
            raise InputError(f'parity is "{request.parity}", but a bias mixes TE and TM. Leave parity out.')
        if only.mirrors:
            raise InputError(
                f'parity is "{request.parity}", but the axisymmetric model uses no mirror plane. It needs '
                'a resonator with that symmetry, model = "3d" and symmetry = "auto". Or leave parity out.'
            )
        classes = azimuthal_classes(request.orders, is_biased)
        return [x for x in classes if x.formulation.symmetry.agrees_with(only)]

    def driven_classes(self, mirrors: Axes) -> Iterator[list[Formulation]]:
        for m in count():
            yield [group.formulation for group in azimuthal_classes([m])]

    def orders(self, request: Request) -> tuple[int, ...]:
        return request.orders

    def start(self, tolerance: float) -> Start:
        digits = -math.log10(tolerance)
        return Start(
            order=int(np.clip(round(_ORDERS_PER_DIGIT * (digits + 1)), 3, 6)),
            edge_digits=digits - _DIGITS_WITHOUT_GRADING,
            edge_digits_per_level=0.9,
            reflection=0.2 * tolerance,
            reflection_per_level=0.1,
        )

    def usual_levels(self, tolerance: float) -> int:
        return 2

    def orders_up_to(self, order: int) -> range:
        return range(order - 1, order + 1)
