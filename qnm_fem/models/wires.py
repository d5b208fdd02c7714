"""Wires along y, solved on their section. Integrals over space are per unit of their length."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geometry.errors import InputError
from qnm_fem.fem import symmetry_classes
from qnm_fem.fem.formulations import Formulation
from qnm_fem.fem.planar import Planar
from qnm_fem.fem.symmetry_classes import Axes, Keeps, SymmetryClass, parities_under
from qnm_fem.models.axisymmetric import Axisymmetric
from qnm_fem.models.model import Model, Start
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator

_MIRROR_Y = np.diag([1.0, -1.0, 1.0])
_ON_TRIANGLES = Axisymmetric()
"""Its rules of refinement are those of any mesh of triangles."""


class Wires(Model):
    name = "planar"
    meshed_in = "plane"
    # Without its mirrors, a round or square wire has pairs of modes in one class.
    rules = replace(_ON_TRIANGLES.rules, has_multiplets=True)

    def objection(self, resonator: Resonator) -> str:
        return "" if resonator.scene.is_planar else "the bodies are not all wires"

    def has_class(self, symmetry: Symmetry) -> bool:
        return symmetry.ky is not None

    def mirrors(self, keeps: Keeps, request: Request) -> Axes:
        planes = symmetry_classes.mirrors(keeps) if request.symmetry == "auto" else ()
        return tuple(axis for axis in planes if axis != 1)

    def classes(
        self, keeps: Keeps, mirrors: Axes, request: Request, is_biased: bool = False
    ) -> list[SymmetryClass]:
        only, ky = Symmetry.asked_by(request.parity), request.ky or 0.0
        if only.m is not None:
            raise InputError(f'parity is "{only.label}", but the bodies are wires. Give "Ey" or "Hy".')
        for axis in sorted(set(only.mirrors) - set(mirrors)):
            raise InputError(
                f'parity has "{only.on_mirrors([axis]).label}", but the solve uses no mirror plane normal to '
                f'{"xyz"[axis]}. Wires have "Ey" or "Hy", and x and z where these are symmetries.'
            )
        is_split = keeps(_MIRROR_Y)
        if ky and not is_split:
            raise InputError(
                "ky is not 0, and a material tells +y from −y. Its axes must lie along and across the wires."
            )
        if only.polarization and (ky or not is_split):
            cause = "ky" if ky else "a material whose axes are oblique to the wires"
            raise InputError(f'parity has "{only.polarization}", but {cause} mixes Ey and Hy. Leave it out.')
        kinds = [Planar("Ey"), Planar("Hy")] if is_split and not ky else [Planar(ky=ky)]
        classes = (replace(kind, parities=x.parities) for kind in kinds for x in parities_under(mirrors))
        return [SymmetryClass(x) for x in classes if x.symmetry.agrees_with(only)]

    def driven_classes(self, mirrors: Axes) -> Iterator[list[Formulation]]:
        yield [Planar(kind, x.parities) for kind in ("Ey", "Hy") for x in parities_under(mirrors)]

    def notes(self, request: Request) -> list[str]:
        if request.m is None:
            return []
        return ["m has no meaning for wires, whose modes of every order are returned."]

    def start(self, tolerance: float) -> Start:
        return _ON_TRIANGLES.start(tolerance)

    def usual_levels(self, tolerance: float) -> int:
        return _ON_TRIANGLES.usual_levels(tolerance)

    def orders_up_to(self, order: int) -> range:
        return _ON_TRIANGLES.orders_up_to(order)
